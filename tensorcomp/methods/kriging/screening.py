"""Telling cheaply whether neighbouring entries share detail that a low-rank model misses."""

import math

import torch
from torch import Tensor

from tensorcomp.methods.context import Context
from tensorcomp.methods.kriging.grid import Grid
from tensorcomp.methods.kriging.process import product_work
from tensorcomp.methods.variational.base_model import TREND_RANK, base_model
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, arrangement_of, mark_observed
from tensorcomp.preprocessing.damage import is_clustered
from tensorcomp.preprocessing.planes import planes_of
from tensorcomp.support.memory import count_free_bytes

# The most multiplications in a product with the covariance, at an effort of 1.
PRODUCT_WORK = 1e10
# The dense tensors that are alive in a solve.
DENSE_COPIES = 14
# Adjacent residuals of the trend must be this much alike.
LEAST_CORRELATION = 0.1
# Local detail cannot make up for a trend whose error is beyond this multiple of the best.
WORST_TREND = 5.0
# In a plane with more of its cells observed, near neighbours tell all that a covariance could.
SPARSE_PLANE = 0.35


def has_local_detail(data: Observations, context: Context) -> bool:
    """Also False if the tensor is too large to be held whole."""
    return context.cached(("local detail", context.seed), lambda: _has_local_detail(data, context))


def residuals_of(form: Form, data: Observations) -> Tensor:
    """The values less the form's."""
    return data.values - form.values(data.indices)


def _has_local_detail(data: Observations, context: Context) -> bool:
    if product_work(data.shape) > context.effort * PRODUCT_WORK:
        return False
    if DENSE_COPIES * math.prod(data.shape) * data.dtype.itemsize > count_free_bytes(data.device):
        return False
    base = base_model(data, context)
    if base.is_outrun:  # it needs only a trend, and on a plane with few, scattered entries it may still be the best
        sparse = arrangement_of(data).plane is not None and data.density < SPARSE_PLANE
        return sparse and not is_clustered(planes_of(~mark_observed(data), data))
    if base.is_pinned_down and neighbour_correlation(data, residuals_of(base.form, data)) < LEAST_CORRELATION:
        return False
    # The leading components are a free but crude trend, which screens out most data without a fit.
    components = base.form.normalise()
    leading = components.select(components.weights.argsort(descending=True)[:TREND_RANK])
    if neighbour_correlation(data, residuals_of(leading, data)) < LEAST_CORRELATION:
        return False
    if context.error(context.predict(base.trend)) > WORST_TREND * context.best_error:
        return False
    return neighbour_correlation(data, residuals_of(base.trend, data)) > LEAST_CORRELATION


def neighbour_correlation(data: Observations, values: Tensor) -> float:
    """The highest correlation along any mode between the values of adjacent entries, less twice its standard error."""
    grid = Grid.of(data, values)
    dense, seen = (grid.spread(each) for each in (values, torch.ones_like(values)))
    found = [values.new_zeros(())]
    for mode, size in enumerate(grid.shape):
        stride = math.prod(grid.shape[mode + 1 :])
        followed = grid.cells // stride % size < size - 1
        neighbours = grid.cells + stride * followed
        products, pairs = (values * followed) @ dense[neighbours], (seen[neighbours] * followed).sum()
        found.append(products / pairs.clamp(min=1) / values.square().mean() - 2 / pairs.sqrt())
    return float(torch.stack(found).nan_to_num(0).max())
