"""Every pass over the observed entries, once for each back end."""

from tensorcomp.kernels.passes import (
    all_row_systems,
    cp_design,
    cp_values,
    hollow_gram,
    mttkrp,
    row_systems,
    solve_rows,
    unfolding_times,
    unfolding_transposed_times,
    unfolding_values,
)
from tensorcomp.kernels.slices import best_slice, group_sums, slice_sums
from tensorcomp.kernels.tucker import core_adjoint, tucker_design, tucker_values

__all__ = [
    "all_row_systems",
    "best_slice",
    "core_adjoint",
    "cp_design",
    "cp_values",
    "group_sums",
    "hollow_gram",
    "mttkrp",
    "row_systems",
    "slice_sums",
    "solve_rows",
    "tucker_design",
    "tucker_values",
    "unfolding_times",
    "unfolding_transposed_times",
    "unfolding_values",
]
