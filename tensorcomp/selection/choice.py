"""The solver for data that come without one."""

import math

from tensorcomp.losses import Laplacian, Loss
from tensorcomp.observations import Observations
from tensorcomp.solvers import ADMM, CoreNORT, Solver

# Well-observed real tensors have unfoldings of nearly full rank, which ADMM holds more cheaply than a core does.
DENSE_ENOUGH = 0.25
# Up to this many multiplications in its Gram matrices, an ADMM iteration takes a fraction of a second.
SMALL_ENOUGH = 2e9


def choose_solver(data: Observations, loss: Loss | Laplacian | None = None) -> Solver:
    cells = math.prod(data.shape)
    work = sum(cells * min(size, cells // size) for size in data.shape)
    dense = data.density >= DENSE_ENOUGH and work <= SMALL_ENOUGH
    return ADMM() if dense and not isinstance(loss, Laplacian) else CoreNORT()
