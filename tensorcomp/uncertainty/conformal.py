"""Split conformal calibration: the sizes of a model's errors, from entries that it had not seen."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form
from tensorcomp.models.gates import LocalFit
from tensorcomp.models.scaling import Scaling
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.observations.shards import gather_from_processes
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns
from tensorcomp.preprocessing.holdout import HeldOut

# A slice's noise level is shrunk to the common one as if it had this many more entries.
PRIOR_ENTRIES = 10
# The powers of the noise levels and of the posterior variances that held-out entries choose among.
NOISE_POWERS = (0.0, 0.5, 1.0)
VARIANCE_POWERS = (0.25, 0.5, 1.0, 2.0)
# Enough for levels up to 0.9995.
MOST_QUANTILES = 1999
# More fitted entries than this sharpen no slice's noise level.
MOST_ENTRIES = 1_000_000
# The held-out entries that a model keeps, for the report's plots.
SAMPLE_SIZE = 4000


def calibrate(
    form: Form,
    scaling: Scaling,
    data: Observations,
    held_out: HeldOut | None,
    variances: Sequence[Tensor] | None,
    block: Sequence[int] | None = None,
) -> Calibration:
    """The shape comes from the fitted entries and any posterior `variances`, and the size from the held-out entries.

    Those lie in blocks with the sides `block`.
    """
    if variances is None:
        variances = _leverages(form, data)
    ones = tuple(data.values.new_ones(size) for size in data.shape)
    calibration = Calibration(ones, tuple(variances), 2.0, data.values[:0], 0.0)
    indices, values = _thinned(data)
    # Leaving an entry out would raise its residual by about this much.
    fitted = _errors(form.values(indices), values, scaling) * calibration.sizes(indices)
    if held_out is None:
        return _with_quantiles(replace(calibration, power=1.0), fitted, indices)

    noises = ones if scaling.labels else _noise_levels(indices, fitted, data.shape)
    indices = held_out.entries.indices
    errors = _errors(held_out.predicted, held_out.entries.values, scaling)
    rivals = (
        replace(calibration, noises=tuple(noise**noise_power for noise in noises), power=power)
        for noise_power, power in itertools.product(NOISE_POWERS, VARIANCE_POWERS)
    )
    best = min(rivals, key=lambda rival: _laplace_cost(errors, rival.sizes(indices)))
    sample = _sample(held_out, scaling, block or [1] * data.order)
    return _with_quantiles(replace(best, sample=sample), errors, indices)


def calibrate_locally(
    fit: LocalFit, scaling: Scaling, held_out: HeldOut | None, block: Sequence[int] | None
) -> Calibration:
    """The shape is known from the surroundings of the gaps. With nothing held out, it is taken as a normal's."""
    plain = Calibration.normal(fit.local.sizes.shape, 1.0, fit.noises[0])
    calibration = replace(plain, noises=fit.noises, local=fit.local)
    if held_out is None:
        return calibration
    held = held_out.entries
    calibration = replace(calibration, sample=_sample(held_out, scaling, block or [1] * held.order))
    return _with_quantiles(calibration, _errors(held_out.predicted, held.values, scaling), held.indices, fit.held_sizes)


def _leverages(form: Form, data: Observations) -> list[Tensor]:
    """Stand-ins for posterior variances: a slice has about as many parameters as the rank."""
    counts = [get_pattern(data).count_slice_entries(mode).to(data.dtype) for mode in range(data.order)]
    return [(rank + 1) / (count + (rank + 1) / 2) for rank, count in zip(form.ranks, counts, strict=True)]


def _thinned(data: Observations) -> tuple[Tensor, Tensor]:
    """The indices and values of evenly spaced entries, from all the processes."""
    stride, shard = math.ceil(data.count / MOST_ENTRIES), get_pattern(data).shard
    first = 0 if shard is None else -shard.first % stride
    indices, values = data.indices[:, first::stride], data.values[first::stride]
    return gather_from_processes(indices.contiguous(), shard), gather_from_processes(values.contiguous(), shard)


def _with_quantiles(
    calibration: Calibration, errors: Tensor, indices: Tensor, sizes: Tensor | None = None
) -> Calibration:
    ordered = (errors / (calibration.sizes(indices) if sizes is None else sizes)).sort().values
    if len(ordered) > MOST_QUANTILES:
        levels = torch.arange(1, MOST_QUANTILES + 1, device=errors.device)
        ordered = ordered[levels * len(ordered) // (MOST_QUANTILES + 1)]
    return replace(calibration, quantiles=ordered, variance=float(errors.square().mean()))


def _sample(held_out: HeldOut, scaling: Scaling, block: Sequence[int]) -> tuple[Tensor, ...]:
    """Whole blocks, so that a rival which is scored on them faces the same gaps."""
    predicted, held = held_out
    corners = held.indices // held.indices.new_tensor(block)[:, None]
    order = sort_lexicographically(corners, held.shape, range(held.order))
    blocks = mark_group_starts(take_columns(corners, order), range(held.order)).cumsum(0) - 1
    kept = order[blocks % math.ceil(held.count / SAMPLE_SIZE) == 0]
    if scaling.labels:
        values = (held.values[kept] > 0).to(scaling.dtype)
    else:
        values = scaling.bounded((None, None)).undo(held.values[kept], unbiased=False)
    return held.indices[:, kept], values, scaling.undo(predicted[kept])


def _errors(predicted: Tensor, values: Tensor, scaling: Scaling) -> Tensor:
    if scaling.labels:
        return ((predicted + scaling.offset).sigmoid() - (values > 0).to(values)).abs()
    return (predicted - values).abs()


def _noise_levels(indices: Tensor, errors: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """One round of proportional fitting, on absolute errors since squares would follow the outliers."""
    errors, levels = errors / errors.mean().clamp(min=torch.finfo(errors.dtype).tiny), []
    for index, size in zip(indices, shape, strict=True):
        sums, counts = (kernels.group_sums(index, each, size) for each in (errors, torch.ones_like(errors)))
        level = (sums + PRIOR_ENTRIES) / (counts + PRIOR_ENTRIES)
        errors = errors / level.index_select(0, index)
        levels.append(level.square())
    return tuple(levels)


def _laplace_cost(errors: Tensor, sizes: Tensor) -> float:
    """The negative log-likelihood of the errors under Laplace distributions in proportion to `sizes`."""
    return float((errors / sizes).mean().log() + sizes.log().mean())
