"""From the error on held-out entries to the error to expect in the gaps that the data really have."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tensorcomp.losses import Loss
from tensorcomp.losses.links import Link
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Structure
from tensorcomp.observations import (
    Observations,
    Pattern,
    assemble,
    is_sharded,
    mark_observed,
    thin_entries,
)
from tensorcomp.observations.pattern import unravel_cells
from tensorcomp.observations.splits import SPARSEST, HeldOut, is_sparse_list
from tensorcomp.selection.cold_start import Blank

# So many cells are searched for gaps, and so many of the gaps stand for them all.
SEARCHED_CELLS = 2**20
MOST_GAPS = 20_000
# The powers of a prediction's distance from the usual value that an error's size may grow with.
LEVEL_POWERS = (0.0, 0.25, 0.5, 0.75, 1.0)
# Large errors that are expected so many times among the gaps count half, on a logarithmic scale.
SURE_RECURRENCES = 5.0


def sample_gaps(data: Observations) -> Observations | None:
    """Return evenly chosen gaps as entries, whose values mean nothing. None if the user will not ask for them all."""
    if is_sharded(data) or not SPARSEST <= data.density < 1 or is_sparse_list(data):
        return None
    observed = mark_observed(data).reshape(-1)
    cells = torch.arange(len(observed), device="cpu") if len(observed) <= SEARCHED_CELLS else _draw_cells(len(observed))
    cells = cells.to(data.device)
    cells = cells[~observed[cells]]
    if len(cells) == 0:
        return None
    pattern = Pattern(unravel_cells(cells, data.shape), data.shape, None, data.axes)
    return thin_entries(assemble(pattern, data.values.new_zeros(len(cells)), None), MOST_GAPS)


def measure_gap_factor(
    gaps: Tensor, held_out: HeldOut, parts: FittedParts, blanks: Sequence[Blank], loss: Loss
) -> float:
    """Return the error to expect at the positions `gaps` (order, count), over the error on the held-out entries.

    A gap in an empty slice errs as its `Blank` does. The others err as the held-out entries do, but by as much more
    or less as their calibrated sizes and their predicted levels differ.
    """
    held, link, calibration = held_out.entries, parts.link, parts.calibration
    held_error = _measure_mean_error(loss, link, held_out.predicted, held)
    if gaps.shape[1] == 0 or not 0 < held_error < math.inf:
        return 1.0
    errors = held.values.new_full((gaps.shape[1],), held_error, dtype=torch.float64)
    if link.is_additive:
        held_sizes = calibration.compute_sizes(held.indices) if held_out.sizes is None else held_out.sizes
        held_sizes, sizes = held_sizes.double(), calibration.compute_sizes(gaps).double()
        if loss.gaussian and held.weights is None:
            held_means, actual = link.compare(held_out.predicted, held)
            misses = (held_means - actual.values).abs().double()
            widen = _fit_level_effect(held_means, actual.values, misses / held_sizes)
            held_sizes = held_sizes * widen(held_means)
            sizes = sizes * widen(link.compare(parts.form.values(gaps), held)[0])
            errors *= _discount_rare_errors(misses, gaps.shape[1]) ** 2
        errors *= sizes.square() / held_sizes.square().mean()
    for blank in blanks:
        errors[blank.is_empty[gaps[blank.mode]]] = _measure_mean_error(loss, link, blank.predicted, blank.entries)
    factor = loss.report_error(float(errors.mean()), held) / loss.report_error(held_error, held)
    return factor if math.isfinite(factor) else 1.0


def select_inside(gaps: Tensor, structure: Structure) -> Tensor:
    """Return those of the positions (order, count) that lie within the data, unlike land in a map of the sea."""
    outside = structure.mark_outside_cells()
    if outside is None:
        return gaps
    places = [index.clamp(max=size - 1) for index, size in zip(gaps, outside.shape, strict=True)]
    return gaps[:, ~outside[tuple(places)]]


def _fit_level_effect(predicted: Tensor, values: Tensor, ratios: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function by which an error's size grows with the distance of its prediction from the usual value.

    It is the likeliest power, under Laplace's distribution, for the held-out errors' `ratios` to their sizes.
    """
    median = values.median()
    spread = (values - median).abs().mean().clamp(min=torch.finfo(values.dtype).eps)
    distances = (predicted - median).abs().double() / spread + 1
    costs = [(ratios / distances**power).mean().log() + power * distances.log().mean() for power in LEVEL_POWERS]
    best = LEVEL_POWERS[int(torch.stack(costs).argmin())]
    return lambda scores: ((scores - median).abs().double() / spread + 1) ** best


def _discount_rare_errors(misses: Tensor, gaps: int) -> float:
    """Return the share of the held-out RMSE to expect in so many gaps.

    If a few errors make up the RMSE, and the gaps are too few to be sure of their like, it is moved towards the RMSE
    of normal errors with the same mean size.
    """
    misses = misses / misses.max()
    squares = misses.square()
    recurring = squares.sum().square() / squares.square().sum() * gaps / len(misses)
    normal_share = (math.sqrt(math.pi / 2) * misses.mean() / squares.mean().sqrt()).clamp(max=1)
    return float(normal_share ** (SURE_RECURRENCES / (SURE_RECURRENCES + recurring)))


def _measure_mean_error(loss: Loss, link: Link, predicted: Tensor, entries: Observations) -> float:
    return float(loss.pointwise_error(*link.compare(predicted, entries)).double().mean())


def _draw_cells(count: int) -> Tensor:
    """Return distinct cells among so many, in rising order. They are the same in every call."""
    return torch.randint(
        count, (SEARCHED_CELLS,), generator=torch.Generator("cpu").manual_seed(0), device="cpu"
    ).unique()
