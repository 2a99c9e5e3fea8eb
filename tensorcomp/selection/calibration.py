"""Split conformal calibration: the sizes of a model's errors, from entries that it had not seen."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.losses.links import Link
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, get_pattern
from tensorcomp.observations.shards import gather_from_processes
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns
from tensorcomp.observations.splits import HeldOut
from tensorcomp.selection.cold_start import Blank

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


def begin_calibration(data: Observations, variances: Sequence[Tensor] | None) -> Calibration:
    """Return a calibration that knows only the slices' posterior variances, if a method gave any."""
    noises = tuple(data.values.new_ones(size) for size in data.shape)
    return Calibration(noises, tuple(variances or ()), 2.0, data.values[:0], 0.0)


def calibrate(begun: Calibration, form: Form, link: Link, data: Observations, held_out: HeldOut | None) -> Calibration:
    """Finish a calibration: its shape comes from the fitted `data` unless it is local, and its size from `held_out`.

    With nothing held out, the fitted entries' residuals stand in, and local errors are taken to be normal.
    """
    if begun.local is None:
        return _calibrate_by_slices(begun, form, link, data, held_out)
    if held_out is None:
        return begun
    errors = link.measure_errors(held_out.predicted, held_out.entries.values)
    sizes = begun.compute_sizes(held_out.entries.indices) if held_out.sizes is None else held_out.sizes
    return _set_quantiles(replace(begun, sample=_sample_held_out(held_out, link)), errors, sizes)


def calibrate_blank(blank: Blank, link: Link) -> Calibration:
    """Return the calibration of the errors in the empty slices of one mode. In any other slice, its sizes are zero."""
    entries, mode = blank.entries, blank.mode
    errors = link.measure_errors(blank.predicted, entries.values)
    indices = entries.indices.clone()
    indices[mode] = 0  # nothing tells which of the observed slices an empty one is like
    noises = list(_estimate_noise_levels(indices, errors, entries.shape))
    noises[mode] = torch.ones_like(noises[mode])
    calibration = Calibration(tuple(noises), tuple(map(torch.zeros_like, noises)), 1.0, errors[:0], 0.0)
    calibration = _set_quantiles(calibration, errors, calibration.compute_sizes(indices))
    return calibration.with_slices(mode, blank.is_empty.to(errors), calibration.variances[mode])


def _calibrate_by_slices(
    begun: Calibration, form: Form, link: Link, data: Observations, held_out: HeldOut | None
) -> Calibration:
    calibration = replace(begun, variances=begun.variances or _estimate_leverages(form, data))
    indices, values = _gather_evenly(data)
    # Leaving an entry out would raise its residual by about this much.
    residuals = link.measure_errors(form.values(indices), values) * calibration.compute_sizes(indices)
    if held_out is None:
        calibration = replace(calibration, power=1.0)
        return _set_quantiles(calibration, residuals, calibration.compute_sizes(indices))

    noises = calibration.noises
    if link.is_additive:
        noises = _estimate_noise_levels(indices, residuals, data.shape)
    indices = held_out.entries.indices
    errors = link.measure_errors(held_out.predicted, held_out.entries.values)
    rivals = (
        replace(calibration, noises=tuple(noise**noise_power for noise in noises), power=power)
        for noise_power, power in itertools.product(NOISE_POWERS, VARIANCE_POWERS)
    )
    best = min(rivals, key=lambda rival: _measure_laplace_cost(errors, rival.compute_sizes(indices)))
    return _set_quantiles(replace(best, sample=_sample_held_out(held_out, link)), errors, best.compute_sizes(indices))


def _estimate_leverages(form: Form, data: Observations) -> tuple[Tensor, ...]:
    """Return stand-ins for posterior variances: a slice has about as many parameters as the rank."""
    counts = [get_pattern(data).count_slice_entries(mode).to(data.dtype) for mode in range(data.order)]
    return tuple((rank + 1) / (count + (rank + 1) / 2) for rank, count in zip(form.ranks, counts, strict=True))


def _gather_evenly(data: Observations) -> tuple[Tensor, Tensor]:
    """Return the indices and the values of evenly spaced entries, from all the processes."""
    stride, shard = math.ceil(data.count / MOST_ENTRIES), get_pattern(data).shard
    first = 0 if shard is None else -shard.first % stride
    indices, values = data.indices[:, first::stride], data.values[first::stride]
    return gather_from_processes(indices.contiguous(), shard), gather_from_processes(values.contiguous(), shard)


def _set_quantiles(calibration: Calibration, errors: Tensor, sizes: Tensor) -> Calibration:
    """Return the calibration with the quantiles of these errors over their expected sizes."""
    ordered = (errors / sizes).sort().values
    if len(ordered) > MOST_QUANTILES:
        levels = torch.arange(1, MOST_QUANTILES + 1, device=errors.device)
        ordered = ordered[levels * len(ordered) // (MOST_QUANTILES + 1)]
    return replace(calibration, quantiles=ordered, variance=float(errors.square().mean()))


def _sample_held_out(held_out: HeldOut, link: Link) -> tuple[Tensor, ...]:
    """Return some held-out indices, values and predictions. They are whole blocks, so a rival faces the same gaps."""
    held = held_out.entries
    corners = held.indices // held.indices.new_tensor(held_out.block or [1] * held.order)[:, None]
    order = sort_lexicographically(corners, held.shape, range(held.order))
    blocks = mark_group_starts(take_columns(corners, order), range(held.order)).cumsum(0) - 1
    kept = order[blocks % math.ceil(held.count / SAMPLE_SIZE) == 0]
    return held.indices[:, kept], link.restore(held.values[kept]), link.mean(held_out.predicted[kept])


def _estimate_noise_levels(indices: Tensor, errors: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Return each slice's relative noise variance, by one round of proportional fitting.

    It works on absolute errors, since squares would follow the outliers.
    """
    errors, levels = errors / errors.mean().clamp(min=torch.finfo(errors.dtype).tiny), []
    for index, size in zip(indices, shape, strict=True):
        sums, counts = (kernels.sum_groups(index, each, size) for each in (errors, torch.ones_like(errors)))
        level = (sums + PRIOR_ENTRIES) / (counts + PRIOR_ENTRIES)
        errors = errors / level.index_select(0, index)
        levels.append(level.square())
    return tuple(levels)


def _measure_laplace_cost(errors: Tensor, sizes: Tensor) -> float:
    """Return the negative log-likelihood of the errors under Laplace distributions in proportion to `sizes`."""
    return float((errors / sizes).mean().log() + sizes.log().mean())
