"""Fill in the missing entries of matrices and tensors."""

from tensorcomp import losses, regularizers
from tensorcomp.completion import complete
from tensorcomp.errors import ConvergenceWarning, DataWarning
from tensorcomp.io import read
from tensorcomp.models import Model, load
from tensorcomp.observations import Observations
from tensorcomp.solvers import ADMM, NORT, CoreNORT

__all__ = [
    "ADMM",
    "NORT",
    "ConvergenceWarning",
    "CoreNORT",
    "DataWarning",
    "Model",
    "Observations",
    "complete",
    "load",
    "losses",
    "read",
    "regularizers",
]
