"""What a back end provides, and the choice of back end."""

import functools
import importlib.util
import os
from collections.abc import Mapping
from typing import Protocol

import torch
from torch import Tensor

from tensorcomp.kernels import portable
from tensorcomp.kernels.designs import Design, Hadamard, Lookup
from tensorcomp.observations import Rows


class Backend(Protocol):
    """Below, z is the design's vector at an entry. Indices are int32 of shape (order, count); ranks are positive."""

    def padded_rank(self, rank: int, dtype: torch.dtype) -> int:
        """The length to which it pads rows with zeros."""

    def values(self, indices: Tensor, design: Design, mode: int, factor: Tensor) -> Tensor:
        """The dot product of z with the entry's row of `factor`: (count,)."""

    def row_sums(self, rows: Rows, design: Hadamard) -> Tensor:
        """Each row's sum of value * z: (rows, rank)."""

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
    ) -> Tensor:
        """The adjoint of a lookup with these `strides` and `inner` factors, in a table of `size` rows.

        Each entry adds the outer product of its Kronecker row with coefficient * z to its row of the table.
        `source` has no inner factors, and the entries are sorted by mode 0.
        """

    def hollow_gram(self, rows: Tensor, starts: Tensor, entries: Tensor, block: Tensor) -> Tensor:
        """(A A^T less its diagonal) @ block, for A in compressed columns."""

    def invert(
        self, matrices: Tensor, ridges: Tensor, targets: Tensor, guesses: Tensor, jitter: float
    ) -> tuple[Tensor, ...]:
        """Inverses, solutions and pivots for packed positive matrices plus diag(ridges), one system a row.

        The solutions are one step from the `guesses`, so the `jitter` on the diagonal slows but does not bias them.
        """

    def solve(
        self, matrices: Tensor, ridges: Tensor, targets: Tensor, draws: Tensor, jitter: float
    ) -> tuple[Tensor, Tensor]:
        """With L L^T = matrix + diag(ridge), for each square matrix: L^-T L^-1 target and L^-T draw."""

    def add_outer(self, matrices: Tensor, vectors: Tensor) -> None:
        """Add to each contiguous packed matrix the outer product of a vector with itself."""


def backend_for(tensor: Tensor) -> Backend:
    """numba on the CPU and Triton, if it is installed, on a GPU; unless TENSORCOMP_BACKEND names another."""
    name = os.environ.get("TENSORCOMP_BACKEND") or "numba"
    if name not in ("numba", "torch", "triton"):
        raise ValueError(f'TENSORCOMP_BACKEND must be "numba", "torch" or "triton", got {name!r}')
    return _backend(name, tensor.is_cpu)


@functools.cache
def _backend(name: str, on_cpu: bool) -> Backend:
    """Each is imported when it is first needed, which takes a noticeable time."""
    if name == "numba" and on_cpu:
        from tensorcomp.kernels import cpu

        return cpu
    if name == "triton" or (name == "numba" and importlib.util.find_spec("triton")):
        from tensorcomp.kernels import gpu

        return gpu
    return portable
