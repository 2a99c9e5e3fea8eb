"""Multiple imputation: values for the gaps that differ as much as they are uncertain, and that err together."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kernels import compute_running_sums, sum_groups
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.models.calibration import Calibration, LocalErrors
from tensorcomp.models.folding import find_slice_directions
from tensorcomp.models.forms import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, densify

# A function from indices (order, count) to values (count,).
Field = Callable[[Tensor], Tensor]

# So many random cells tell the size of a field.
PROBES = 4096
# Each width of smoothing is this many times the last.
GROWTH = 3
# So many of the data's own changes lend a field its correlations across the modes that have no order.
CHANGES = 64
# It takes so many values of a variable to tell its range.
FEWEST_FOR_RANGE = 10
# A draw may always lie within the interval of this level.
USUAL_LEVEL = 0.9


class Ranges(NamedTuple):
    """The least and the greatest observed value of each variable, and their deviation, on the scale of the fit.

    All cells share the quantiles of the errors. The rare large multiple of a small error, drawn for a cell whose
    errors are large, would lie far from any value that the variable has had. So draws stop a deviation beyond those.
    """

    mode: int | None  # of the variables; None if all cells are of one
    lows: Tensor
    highs: Tensor
    deviations: Tensor

    @classmethod
    def measure(cls, parts: FittedParts, entries: Observations) -> Self:
        """Return the ranges of the user's entries."""
        mode = parts.summary.variable_mode if parts.coding is None else parts.coding.mode
        variables, size, values = torch.zeros_like(entries.indices[0]), 1, entries.values.double()
        if mode is not None:
            variables, size = entries.indices[mode], entries.shape[mode]
        if parts.coding is not None:
            values = parts.coding.encode_numbers(values, variables)
            variables, values = variables[~values.isnan()], values[~values.isnan()]
        counts = sum_groups(variables, torch.ones_like(values), size)
        means = sum_groups(variables, values, size) / counts
        deviations = (sum_groups(variables, (values - means[variables]).square(), size) / counts).sqrt()
        lows, highs = (
            values.new_zeros(size).scatter_reduce(0, variables.long(), values, end, include_self=False)
            for end in ("amin", "amax")
        )
        return cls(mode, lows, highs, deviations.where(counts >= FEWEST_FOR_RANGE, torch.inf))

    def clamp(self, drawn: Tensor, indices: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Move the values at `indices` to within a deviation of their range, or of their own interval."""
        variables = torch.zeros_like(indices[0]) if self.mode is None else indices[self.mode]
        lows, highs, deviations = (each[variables].to(drawn) for each in (self.lows, self.highs, self.deviations))
        return drawn.clamp(lows.minimum(low) - deviations, highs.maximum(high) + deviations)


def draw_around_predictions(parts: FittedParts, entries: Observations | None, generator: torch.Generator) -> Field:
    """Return one imputation by a Gaussian copula: a normal field ties together errors of the calibrated sizes."""
    form, link, calibration, coding = parts.form, parts.link, parts.calibration, parts.coding
    if calibration.local is not None and calibration.local.ordered_modes:
        gaps = densify_or_blank(entries, form).isnan()
        normal_field = _draw_gap_field(form.dense(), gaps, calibration.local, generator)
    else:
        normal_field = _draw_slice_field(form, calibration, generator)

    ranges = Ranges.measure(parts, entries) if link.is_additive and entries is not None else None

    def draw_values(indices: Tensor) -> Tensor:
        scores, normal = form.values(indices), normal_field(indices)
        errors = calibration.draw_errors(indices, normal)
        drawn = link.draw(scores, normal, errors)
        if ranges is not None:
            reach = calibration.compute_reach(indices, USUAL_LEVEL)
            drawn = ranges.clamp(drawn, indices, link.add_errors(scores, -reach), link.add_errors(scores, reach))
        if coding is None:
            return drawn
        is_boolean = coding.is_number & (coding.levels[coding.first_columns] >= 0)
        coins = (torch.special.ndtr(normal) < link.mean(scores)).to(drawn)
        variables = indices[coding.mode]
        values = coding.decode(torch.where(is_boolean[variables], coins, drawn), indices, generator)
        if coding.gains is None:
            return values
        turns = errors * link.scale * (coding.gains * coding.is_angle)[variables]
        return coding.wrap_angles(values + turns.to(values), variables)

    return draw_values


def densify_or_blank(entries: Observations | None, form: Form) -> Tensor:
    """Return the entries as a tensor of the form's shape, with NaN in its gaps. None stands for no entry at all."""
    if entries is None:
        return form.like.new_full(form.shape, torch.nan)
    return densify(entries)


def _draw_slice_field(form: Form, calibration: Calibration, generator: torch.Generator) -> Field:
    """Draw a standard normal field in which each slice moves as the slices differ, by its share of the variance."""
    form, like = form.smooth, form.like
    probes = torch.stack([torch.randint(size, (PROBES,), generator=generator, device="cpu") for size in form.shape])
    moves = []
    for mode, size in enumerate(form.shape):
        directions = find_slice_directions(form, mode)
        amounts = draw_gaussian(size, directions.shape[1], like, generator)
        move = form.low_rank.mixed(mode, partial(_combine_directions, amounts, directions))
        moves.append((move, move.values(probes.to(like.device, torch.int32)).square().mean().sqrt()))

    def field(indices: Tensor) -> Tensor:
        total = draw_gaussian(indices.shape[1], 1, like, generator)[:, 0]
        variance = torch.ones_like(total)
        for (move, size), variances, index in zip(moves, calibration.variances, indices, strict=True):
            share = variances.to(like)[index] * (size > 0)
            total = total + share.sqrt() * move.values(indices) / size.clamp(min=1e-30)
            variance += share
        return total / variance.sqrt()

    return field


def _combine_directions(amounts: Tensor, directions: Tensor, slices: Tensor) -> Tensor:
    return (amounts @ (directions.T @ slices.reshape(len(slices), -1))).view(slices.shape)


def _draw_gap_field(dense: Tensor, gaps: Tensor, local: LocalErrors, generator: torch.Generator) -> Field:
    """Draw a standard normal field that is smooth over about each gap's distance from an observation.

    As much of it is white as an observed cell's expected error is of the gap's.
    """
    modes, count = local.ordered_modes, len(local.ordered_modes)
    orders = [places.argsort(stable=True) for places in local.places]

    def put_in_order(tensor: Tensor) -> Tensor:
        for mode, order in zip(modes, orders, strict=True):
            tensor = tensor.index_select(mode, order)
        return tensor.movedim(modes, tuple(range(count)))

    dense, gaps, sizes = put_in_order(dense), put_in_order(gaps), put_in_order(local.sizes.dense())
    white = _draw_correlated(dense, count, generator)
    source = _draw_correlated(dense, count, generator)
    noise = sizes.min() if gaps.all() else sizes[~gaps].median()
    smooth_share = (1 - (noise / sizes).square()).clamp_(0, 1).to(white)
    field, pending, width = white, gaps, GROWTH
    while pending.any():
        blurred, reached = source, (~gaps).to(white)
        for mode in range(count):
            reach = min(width, dense.shape[mode])
            blurred = _sum_windows(blurred, mode, reach) / reach**0.5
            reached = _sum_windows(reached, mode, reach)
        now = pending & ((reached > 0.5) | (width >= max(dense.shape[:count])))
        field = torch.where(now, smooth_share.sqrt() * blurred + (1 - smooth_share).sqrt() * white, field)
        pending, width = pending & ~now, GROWTH * width

    field = field.movedim(tuple(range(count)), modes)
    for mode, order in zip(modes, orders, strict=True):
        field = field.index_select(mode, order.argsort())
    return lambda indices: field[tuple(indices)]


def _draw_correlated(dense: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw noise that is white along the first `count` modes, and across the rest like the changes along mode 0."""
    changes = dense.diff(dim=0) if len(dense) > 1 else torch.zeros_like(dense)
    changes = changes.flatten(0, count - 1).reshape(-1, dense[(0,) * count].numel())
    changes = changes[torch.randint(len(changes), (CHANGES,), generator=generator, device="cpu").to(dense.device)]
    sizes = changes.abs().mean(0)
    # The jitter gives a fibre that never changes noise of its own.
    changes = changes / sizes.where(sizes > 0, 1) + 1e-3 * draw_gaussian(CHANGES, changes.shape[1], dense, generator)
    amounts = draw_gaussian(dense.shape[:count].numel(), CHANGES, dense, generator)
    return (amounts @ (changes / changes.norm(dim=0))).view(dense.shape)


def _sum_windows(tensor: Tensor, mode: int, width: int) -> Tensor:
    """Sum over a centred window along `mode`. It wraps around, so that every sum has as many terms."""
    size = tensor.shape[mode]
    places = torch.arange(-(width // 2) - 1, size + width - 1 - width // 2, device=tensor.device) % size
    totals = compute_running_sums(tensor.index_select(mode, places), mode)
    return (totals.narrow(mode, width, size) - totals.narrow(mode, 0, size)).to(tensor)
