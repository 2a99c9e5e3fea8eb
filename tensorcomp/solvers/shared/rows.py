"""Fitting all the rows of one factor by least squares."""

from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.smoothing import Roughness
from tensorcomp.kernels.designs import Design
from tensorcomp.linalg.factorisations import conjugate_gradient, positive_solver
from tensorcomp.observations import Observations

# Conjugate-gradient steps for rows that a graph couples. Each sweep goes on from the last.
COUPLED_STEPS = 8


class Coupling(NamedTuple):
    """The penalty trace(A^T roughness.matrix A gram) / 2 on the factor A, whose current value is `start`."""

    roughness: Roughness
    gram: Tensor
    start: Tensor


def solve_rows(data: Observations, design: Design, mode: int, ridge: Tensor, coupling: Coupling | None) -> Tensor:
    """The factor of `mode` under the penalty a @ ridge @ a / 2 on each row a."""
    systems = kernels.row_systems(data, design, mode)
    if coupling is None:
        return torch.cat(
            [kernels.solve_rows(kernels.Systems(grams.add_(ridge), moments)) for grams, moments in systems]
        )
    roughness, gram, start = coupling
    grams, moments = map(torch.cat, zip(*systems, strict=True))
    grams = grams + ridge

    def curvature(rows: Tensor) -> Tensor:
        return (grams @ rows[..., None])[..., 0] + roughness.matrix @ rows @ gram

    precondition = positive_solver(grams + roughness.diagonal[:, None, None] * gram)
    return start + conjugate_gradient(curvature, moments - curvature(start), precondition, COUPLED_STEPS)
