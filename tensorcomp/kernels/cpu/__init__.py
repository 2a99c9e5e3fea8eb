"""The tuned CPU back end: loops over explicit SIMD vectors, compiled by LLVM. See `backends.Backend`."""

from tensorcomp.kernels.cpu.designs import round_up_rank
from tensorcomp.kernels.cpu.entries import add_products, evaluate_entries, make_sorter, scatter
from tensorcomp.kernels.cpu.gaps import condition_gaps, sum_completed_moments
from tensorcomp.kernels.cpu.lags import subtract_lagged
from tensorcomp.kernels.cpu.patches import add_filtered_patches, compute_patch_grams, find_similar_patches
from tensorcomp.kernels.cpu.sums import build_row_systems, make_hollow_gram, sum_row_terms, sum_rows
from tensorcomp.kernels.cpu.systems import invert, solve
from tensorcomp.kernels.portable import draw_chains, fit_chains

__all__ = [
    "add_filtered_patches",
    "add_products",
    "build_row_systems",
    "compute_patch_grams",
    "condition_gaps",
    "draw_chains",
    "evaluate_entries",
    "find_similar_patches",
    "fit_chains",
    "invert",
    "make_hollow_gram",
    "make_sorter",
    "round_up_rank",
    "scatter",
    "solve",
    "subtract_lagged",
    "sum_completed_moments",
    "sum_row_terms",
    "sum_rows",
]
