"""What a back end provides, and the choice of back end."""

import functools
import importlib.util
import os
from collections.abc import Callable, Mapping
from typing import Protocol

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.designs import ChainDraws, Chains, ChainTable, Design, Hadamard, Lookup, Rows, Systems
from tensorcomp.support import clock

# Both names mean the default.
TUNED = ("llvm", "numba")


class Backend(Protocol):
    """Below, z is the design's vector at an entry. Indices are int32 of shape (order, count); ranks are positive."""

    def padded_rank(self, rank: int, dtype: torch.dtype) -> int:
        """The length to which it pads rows with zeros."""

    def values(self, indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
        """The dot product of z with the entry's row of `factor`: (count,)."""

    def row_sums(self, rows: Rows, design: Hadamard) -> Tensor:
        """Each row's sum of value * z: (rows, rank)."""

    def row_totals(self, starts: Tensor, terms: Tensor) -> Tensor:
        """Each row's sum of one number an entry, in float64: (rows,)."""

    def row_systems(self, rows: Rows, design: Design) -> tuple[Tensor, Tensor]:
        """Each row's sums of weight * z z^T and of weight * value * z: (rows, rank, rank) and (rows, rank)."""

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
        """The adjoint of a lookup with these `strides` and `inner` factors, in a table of `size` rows.

        Each entry adds the outer product of its Kronecker row with coefficient * z to its row of the table.
        `source` has no inner factors, and the entries are sorted by mode 0. The sums are made in `dtype`.
        """

    def hollow_gram(self, rows: Tensor, begins: Tensor, entries: Tensor, size: int) -> Callable[[Tensor], Tensor]:
        """Multiplication by A A^T less its diagonal. A has `size` rows; `begins` marks each column's first entry."""

    def sorter(self, keys: Tensor, size: int) -> tuple[Tensor, Callable[[Tensor, Tensor], None]]:
        """For a stable sort by `keys` below `size`: where each key begins, and what copies an array into that order."""

    def invert(self, systems: Systems, guesses: Tensor, jitter: float) -> tuple[Tensor, Tensor, Tensor]:
        """Solutions, packed inverses and pivots.

        The solutions are one step from the `guesses`, so the `jitter` on the diagonal slows but does not bias them.
        """

    def solve(self, systems: Systems, rows: Tensor, draws: Tensor | None, jitter: float) -> tuple[Tensor, Tensor]:
        """With L L^T a row's matrix: the solutions plus L^-T draw, which replace `rows`; and the solutions."""

    def best_chains(self, means: Tensor, variances: Tensor, table: ChainTable) -> Chains:
        """For independent rows with these moments."""

    def drawn_chains(self, rows: Tensor, typical: Tensor, draws: ChainDraws, table: ChainTable) -> Tensor:
        """See `rows.drawn_chains`."""


def backend_for(tensor: Tensor) -> Backend:
    """Compiled loops on the CPU, and Triton on a GPU if it is installed; unless TENSORCOMP_BACKEND names another."""
    return _backend(os.environ.get("TENSORCOMP_BACKEND") or "llvm", tensor.is_cpu)


@functools.cache
def _backend(name: str, on_cpu: bool) -> Backend:
    """Each is imported when it is first needed, which takes a noticeable time."""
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
