"""The solver for a penalty or a loss that comes without one."""

import math

from tensorcomp.losses import Laplacian, Loss
from tensorcomp.observations import Observations
from tensorcomp.solvers import ADMM, CoreNORT, Solver

# Well-observed real tensors have unfoldings of nearly full rank, which ADMM holds more cheaply than a core does.
DENSE_ENOUGH = 0.25
# Up to this many multiplications in its Gram matrices, an ADMM iteration takes a fraction of a second.
SMALL_ENOUGH = 2e9
# In a race, ADMM may take this share of that.
RACED = 0.015


def choose_solver(data: Observations, loss: Loss | Laplacian | None = None) -> Solver:
    return ADMM() if suits_admm(data, 1 / RACED) and not isinstance(loss, Laplacian) else CoreNORT()


def suits_admm(data: Observations, effort: float) -> bool:
    cells = math.prod(data.shape)
    work = sum(cells * min(size, cells // size) for size in data.shape)
    return data.density >= DENSE_ENOUGH and work <= effort * RACED * SMALL_ENOUGH
