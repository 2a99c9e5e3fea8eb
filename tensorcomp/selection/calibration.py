"""The sizes of a model's errors, from its residuals."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.models.forms import Form
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.spread import Spread
from tensorcomp.observations import Observations, pattern_of
from tensorcomp.observations.shards import gathered
from tensorcomp.observations.sorting import begins_group, lexicographic_order, take

# A slice's noise level is shrunk to the common one as if it had this many more entries.
PRIOR_ENTRIES = 10
# The powers of the noise levels and of the doubts that held-out entries choose among.
NOISE_POWERS = (0.0, 0.5, 1.0)
DOUBT_POWERS = (0.25, 0.5, 1.0, 2.0)
MOST_QUANTILES = 1999
MOST_ENTRIES = 1_000_000
SAMPLE_SIZE = 4000

HeldOut = tuple[Tensor, Observations]


def calibrate(
    form: Form,
    scaling: Scaling,
    data: Observations,
    held_out: HeldOut | None,
    doubts: Sequence[Tensor] | None,
    sides: Sequence[int] = (),
) -> Spread:
    """The shape comes from the fitted entries and any posterior `doubts`, and the size from the held-out entries.

    Those lie in blocks with these `sides`.
    """
    counts = [pattern_of(data).slice_counts(mode).to(data.dtype) for mode in range(data.order)]
    if doubts is None:  # a slice has about as many parameters as the rank
        doubts = [(rank + 1) / (count + (rank + 1) / 2) for rank, count in zip(form.ranks, counts, strict=True)]
    ones = tuple(map(torch.ones_like, counts))
    spread = Spread(ones, tuple(doubts), 2.0, data.values[:0], 0.0)
    stride = -(-data.count // MOST_ENTRIES)
    shard = pattern_of(data).shard
    first = -shard.first % stride if shard else 0
    indices, values = (gathered(each[..., first::stride].contiguous(), shard) for each in (data.indices, data.values))
    # Leaving an entry out would raise its residual by about this much.
    fitted = _errors(form.values(indices), values, scaling) * spread.sizes(indices)
    if held_out is None:
        errors, spread = fitted, replace(spread, power=1.0)
    else:
        spread = replace(spread, sample=_sample(held_out, scaling, sides or [1] * data.order))
        noises = ones if scaling.labels else _noise_levels(indices, fitted, data.shape)
        indices, errors = held_out[1].indices, _errors(held_out[0], held_out[1].values, scaling)
        rivals = (
            replace(spread, noises=tuple(noise**first for noise in noises), power=second)
            for first, second in itertools.product(NOISE_POWERS, DOUBT_POWERS)
        )
        spread = min(rivals, key=lambda rival: _laplace_cost(errors, rival.sizes(indices)))
    ordered = (errors / spread.sizes(indices)).sort().values
    if len(ordered) > MOST_QUANTILES:
        levels = torch.arange(1, MOST_QUANTILES + 1, device=data.device) * len(ordered) // (MOST_QUANTILES + 1)
        ordered = ordered[levels]
    return replace(spread, quantiles=ordered, variance=float(errors.square().mean()))


def _sample(held_out: HeldOut, scaling: Scaling, sides: Sequence[int]) -> tuple[Tensor, ...]:
    """Whole blocks, so that a rival which is scored on them faces the same gaps."""
    predicted, held = held_out
    corners = held.indices // held.indices.new_tensor(sides)[:, None]
    order = lexicographic_order(corners, held.shape, range(held.order))
    blocks = begins_group(take(corners, order), range(held.order)).cumsum(0) - 1
    kept = order[blocks % -(-held.count // SAMPLE_SIZE) == 0]
    values = held.values[kept]
    values = (
        (values > 0).to(scaling.dtype) if scaling.labels else replace(scaling, low=None, high=None).undo(values, False)
    )
    return held.indices[:, kept], values, scaling.undo(predicted[kept])


def _errors(predicted: Tensor, values: Tensor, scaling: Scaling) -> Tensor:
    return (
        (predicted + scaling.offset).sigmoid() - (values > 0).to(values) if scaling.labels else predicted - values
    ).abs()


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
    return float((errors / sizes).mean().log() + sizes.log().mean())
