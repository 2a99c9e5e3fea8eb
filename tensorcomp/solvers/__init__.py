"""The eight public solvers, one module each."""

from tensorcomp.engine.solver import Solver
from tensorcomp.solvers.admm import ADMM
from tensorcomp.solvers.core_nort import CoreNORT
from tensorcomp.solvers.fancl import FaNCL
from tensorcomp.solvers.gcg import GCG
from tensorcomp.solvers.ghoi import GHOI
from tensorcomp.solvers.nort import NORT
from tensorcomp.solvers.symmetric import SymmetricGD
from tensorcomp.solvers.variational import VariationalCP

__all__ = ["ADMM", "GCG", "GHOI", "NORT", "CoreNORT", "FaNCL", "Solver", "SymmetricGD", "VariationalCP"]
