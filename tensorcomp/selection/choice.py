"""The solver for data that come without one."""

import math

from tensorcomp.observations import Observations
from tensorcomp.solvers import ADMM, CoreNORT, Solver


def choose_solver(data: Observations) -> Solver:
    return ADMM() if math.prod(data.shape) < 1e6 and data.density > 0.08 else CoreNORT()
