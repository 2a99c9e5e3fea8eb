"""One module for each algorithm, and the loop that drives them all."""

from tensorcomp.solvers.admm import ADMM
from tensorcomp.solvers.base import Solver
from tensorcomp.solvers.core_nort import CoreNORT
from tensorcomp.solvers.nort import NORT

__all__ = ["ADMM", "NORT", "CoreNORT", "Solver"]
