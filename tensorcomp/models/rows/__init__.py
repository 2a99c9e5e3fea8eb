"""Distributions of a table's rows. They complete rows that they were not fitted to, and draw from them."""

from tensorcomp.models.rows.factors import FactorMixture
from tensorcomp.models.rows.gaussians import GaussianMixture
from tensorcomp.models.rows.model import Mixture, RowModel
from tensorcomp.models.rows.warp import Warp

__all__ = ["FactorMixture", "GaussianMixture", "Mixture", "RowModel", "Warp"]
