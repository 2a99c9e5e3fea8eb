"""The method that fits each solver."""

from tensorcomp.methods.penalised.method import SolverMethod
from tensorcomp.methods.variational.method import VariationalMethod
from tensorcomp.solvers import Solver, VariationalCP


def method_of(solver: Solver) -> SolverMethod:
    """The solver with its search: for the strength, or for the rank of a variational fit."""
    if isinstance(solver, VariationalCP):
        return VariationalMethod(solver)
    return SolverMethod(solver)
