"""Every pass over the observed entries, once for each back end."""

from tensorcomp.kernels.designs import ChainDraws, ChainTable, Systems
from tensorcomp.kernels.orderings import fibres_of, own_indices, rows_of, with_mode_first
from tensorcomp.kernels.passes import (
    all_row_systems,
    cp_design,
    cp_values,
    hollow_gram,
    mttkrp,
    own_row_systems,
    row_systems,
    row_totals,
    unfolding_times,
    unfolding_transposed_times,
    unfolding_values,
)
from tensorcomp.kernels.rows import best_chains, draw_rows, drawn_chains, invert_rows, solve_rows
from tensorcomp.kernels.segments import add_by_group, running_sums
from tensorcomp.kernels.slices import best_slice, group_sums, slice_products, slice_sums
from tensorcomp.kernels.tucker import core_adjoint, tucker_design, tucker_values

__all__ = [
    "ChainDraws",
    "ChainTable",
    "Systems",
    "add_by_group",
    "all_row_systems",
    "best_chains",
    "best_slice",
    "core_adjoint",
    "cp_design",
    "cp_values",
    "draw_rows",
    "drawn_chains",
    "fibres_of",
    "group_sums",
    "hollow_gram",
    "invert_rows",
    "mttkrp",
    "own_indices",
    "own_row_systems",
    "row_systems",
    "row_totals",
    "rows_of",
    "running_sums",
    "slice_products",
    "slice_sums",
    "solve_rows",
    "tucker_design",
    "tucker_values",
    "unfolding_times",
    "unfolding_transposed_times",
    "unfolding_values",
    "with_mode_first",
]
