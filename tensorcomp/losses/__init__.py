"""How far a prediction is from an observed value."""

from tensorcomp.losses.base import Loss as Loss
from tensorcomp.losses.counts import NegativeBinomial, Poisson
from tensorcomp.losses.laplacian import Laplacian
from tensorcomp.losses.robust import CappedL1, Huber
from tensorcomp.losses.robust import estimate_robust_scale as estimate_robust_scale
from tensorcomp.losses.standard import Implicit, Logistic, Square

__all__ = ["CappedL1", "Huber", "Implicit", "Laplacian", "Logistic", "NegativeBinomial", "Poisson", "Square"]
