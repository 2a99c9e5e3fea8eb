"""Every pass over the observed entries, once for each back end."""

from tensorcomp.kernels.passes import (
    cp_design,
    cp_values,
    hollow_gram,
    mttkrp,
    row_systems,
    unfolding_times,
    unfolding_transposed_times,
    unfolding_values,
)
from tensorcomp.kernels.slices import best_slice, slice_sums
from tensorcomp.kernels.tucker import core_adjoint, tucker_design, tucker_values

__all__ = [
    "best_slice",
    "core_adjoint",
    "cp_design",
    "cp_values",
    "hollow_gram",
    "mttkrp",
    "row_systems",
    "slice_sums",
    "tucker_design",
    "tucker_values",
    "unfolding_times",
    "unfolding_transposed_times",
    "unfolding_values",
]
