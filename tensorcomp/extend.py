"""The base classes for solvers, losses, methods, structures and other parts of your own. See docs/extending.md."""

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State
from tensorcomp.losses.base import Loss
from tensorcomp.losses.links import IdentityLink, Link, LogLink
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.models.forms import CP, Form
from tensorcomp.models.structure import Structure
from tensorcomp.observations.kinds import Kind
from tensorcomp.regularizers import Regularizer

__all__ = [
    "CP",
    "Context",
    "Fit",
    "Form",
    "IdentityLink",
    "Kind",
    "Link",
    "LogLink",
    "Loss",
    "Method",
    "Problem",
    "Regularizer",
    "Solver",
    "State",
    "Structure",
]
