"""What it takes to add a solver, a regularizer, a loss, a method or a form. See docs/extending.md."""

from tensorcomp.engine.problem import Problem
from tensorcomp.engine.solver import Solver, State
from tensorcomp.losses.base import Loss
from tensorcomp.methods.base import Fit, Method
from tensorcomp.methods.context import Context
from tensorcomp.models.forms import CP, Form
from tensorcomp.regularizers import Regularizer

__all__ = ["CP", "Context", "Fit", "Form", "Loss", "Method", "Problem", "Regularizer", "Solver", "State"]
