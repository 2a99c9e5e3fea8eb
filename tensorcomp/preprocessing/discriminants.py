"""Linear discriminant analysis, for a category with too many levels to give each a column."""

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.linalg.factorisations import gram
from tensorcomp.models.coding import Discriminant

# The columns that tell the levels apart best are used.
MOST_COLUMNS = 64
# Added to the covariance within levels, as a share of each column's variance.
RIDGE = 1e-3


def discriminant_for(variable: int, labels: Tensor, table: Tensor, usable: Tensor) -> Discriminant:
    """From each row's level, or NaN, and the filled `table`, of whose columns some are `usable`.

    A level's centre is shrunk towards the mean by how few its rows are, beside how far the levels lie apart.
    """
    known = ~labels.isnan()
    levels, columns = labels[known].long(), usable.nonzero()[:, 0]
    rows = table[known][:, columns].double()
    mean, deviation = rows.mean(0), rows.std(0, correction=0).clamp(min=1e-30)
    rows = (rows - mean) / deviation
    counts = torch.bincount(levels).double()[:, None]
    centres = add_by_group(rows.new_zeros((len(counts), len(columns))), levels, rows) / counts.clamp(min=1)
    residuals, freedom = rows - centres[levels], max(len(rows) - int((counts > 0).sum()), 1)
    within = residuals.square().sum(0) / freedom

    best = within.argsort(stable=True)[:MOST_COLUMNS]
    between = (1 - within[best]).clamp(min=0)
    centres = centres[:, best] * between / (between + (within[best] + RIDGE) / counts.clamp(min=1))
    covariance = gram(residuals[:, best]) / freedom
    covariance.diagonal().add_(RIDGE + len(best) / freedom * within[best])
    weights = torch.linalg.solve(covariance, centres.T)
    constants = counts[:, 0].log() - (weights * centres.T).sum(0) / 2
    weights = weights / deviation[best, None]
    return Discriminant(variable, columns[best], torch.cat([weights, (constants - mean[best] @ weights)[None]]))
