"""The tuned CPU back end: loops over explicit SIMD vectors, compiled by LLVM. See `backends.Backend`."""

from tensorcomp.kernels.cpu.designs import padded_rank
from tensorcomp.kernels.cpu.entries import scatter, values
from tensorcomp.kernels.cpu.sorting import sorter
from tensorcomp.kernels.cpu.sums import hollow_gram, row_sums, row_totals
from tensorcomp.kernels.cpu.systems import row_systems
from tensorcomp.kernels.cpu.triangles import invert, solve
from tensorcomp.kernels.portable_rows import best_chains, drawn_chains

__all__ = [
    "best_chains",
    "drawn_chains",
    "hollow_gram",
    "invert",
    "padded_rank",
    "row_sums",
    "row_systems",
    "row_totals",
    "scatter",
    "solve",
    "sorter",
    "values",
]
