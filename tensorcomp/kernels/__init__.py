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
from tensorcomp.kernels.tucker import core_adjoint, tucker_design, tucker_values

__all__ = [
    "core_adjoint",
    "cp_design",
    "cp_values",
    "hollow_gram",
    "mttkrp",
    "row_systems",
    "tucker_design",
    "tucker_values",
    "unfolding_times",
    "unfolding_transposed_times",
    "unfolding_values",
]
