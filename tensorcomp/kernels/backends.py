"""What a back end provides, and the choice of back end."""

import functools
import importlib.util
import os
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Design, Hadamard, Lookup, Picked, Rows, Systems
from tensorcomp.support import clock

# Both names mean the default back end. The second is its former name.
TUNED = ("llvm", "numba")


class Backend(Protocol):
    """The functions that each back end's module provides.

    Below, z is the design's vector at an entry. Indices are int32 of shape (order, count), and ranks are positive.
    """

    def round_up_rank(self, rank: int, dtype: torch.dtype) -> int:
        """Return the length to which the back end pads rows with zeros."""

    def evaluate_entries(self, indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
        """Return the dot product of z with each entry's row of `factor`, of shape (count,)."""

    def sum_rows(self, rows: Rows, design: Hadamard) -> Tensor:
        """Return each row's sum of value * z, of shape (rows, rank)."""

    def sum_row_terms(self, starts: Tensor, terms: Tensor) -> Tensor:
        """Return each row's sum of one number an entry, in float64 and of shape (rows,)."""

    def build_row_systems(self, rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
        """Return each row's sums of weight * z z^T (rows, rank, rank) and of weight * value * z (rows, rank)."""

    def scatter(
        self,
        indices: Tensor,
        coefficients: Tensor,
        source: Lookup,
        size: int,
        strides: tuple[int, ...],
        inner: Mapping[int, Tensor],
        dtype: torch.dtype,
    ) -> Tensor:
        """Apply the adjoint of a lookup with these `strides` and `inner` factors. Return its table of `size` rows.

        Each entry adds the outer product of its Kronecker row with coefficient * z to its row of the table. `source`
        has no inner factors, and the entries are sorted by mode 0. The sums are made in `dtype`.
        """

    def add_products(self, totals: Picked, left: Picked, right: Picked) -> None:
        """Add the elementwise product of each pair of picked rows to the picked row of `totals`, in place."""

    def make_hollow_gram(self, rows: Tensor, begins: Tensor, entries: Tensor, size: int) -> Callable[[Tensor], Tensor]:
        """Return a function that multiplies by A A^T less its diagonal.

        A has `size` rows, and `begins` marks the first entry of each of its columns.
        """

    def make_sorter(self, keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
        """Prepare a stable sort by `keys`, which are below `size`.

        Return where each key begins, and a function that copies a source array to a target in that order.
        """

    def invert(self, systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return the systems' solutions, packed inverses and pivots.

        The solutions are one step from the `guesses`, so the `jitter` on the diagonal slows but does not bias them.
        """

    def solve(self, systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
        """Return the new `rows`, which are the solutions plus L^-T draw, and the solutions themselves.

        L L^T is the matrix of a row's system.
        """

    def fit_chains(self, means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
        """Return the best AR(1) prior for each column of independent rows with these moments."""

    def draw_chains(self, rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
        """Draw each column's AR(1) prior, as `rows.draw_chains` describes."""


def choose_backend(tensor: Tensor) -> Backend:
    """Return the back end for the tensor's device, or the one that TENSORCOMP_BACKEND names.

    The default is compiled loops on the CPU, and Triton on a GPU if it is installed.
    """
    return _import_backend(os.environ.get("TENSORCOMP_BACKEND") or "llvm", tensor.is_cpu)


def find_compiled_loops(tensor: Tensor) -> Any:
    """Return the CPU's back end if it serves the tensor, and otherwise None. It has loops that the others do not."""
    backend = choose_backend(tensor)
    return backend if getattr(backend, "__name__", "") == "tensorcomp.kernels.cpu" else None


@functools.cache
def _import_backend(name: str, on_cpu: bool) -> Backend:
    """Import a back end when it is first needed, since that takes a noticeable time."""
    if name not in (*TUNED, "torch", "triton"):
        raise ValueError(f'TENSORCOMP_BACKEND must be "llvm", "torch" or "triton", got {name!r}')
    if name in TUNED and on_cpu:
        with clock.pause_clock():
            from tensorcomp.kernels import cpu

        return cpu
    if name == "triton" or (name in TUNED and importlib.util.find_spec("triton")):
        from tensorcomp.kernels import gpu

        return gpu
    return portable
