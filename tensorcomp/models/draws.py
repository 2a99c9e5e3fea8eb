"""Multiple imputation: values for the gaps that differ as much as they are uncertain, and together."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import gaussian
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.coding import Coding
from tensorcomp.models.fields import gap_field
from tensorcomp.models.forms import Dense, Form
from tensorcomp.models.new_slices import slice_directions
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations, densify

# indices -> values
Field = Callable[[Tensor], Tensor]
# So many random cells tell the size of a field.
PROBES = 4096


def imputation(contents: FittedParts, entries: Observations | None, generator: torch.Generator) -> Field:
    """One draw, in the data's units."""
    local = contents.calibration.local
    if contents.rows is not None and not (local and local.ordered_modes):
        table = _drawn_rows(contents, _dense(entries, contents), generator)
        return lambda indices: table[tuple(indices)]
    if local is not None and local.ordered_modes:
        field = gap_field(contents.form.dense(), _dense(entries, contents).isnan(), local, generator)
        return _around_predictions(contents, lambda indices: field[tuple(indices)], generator)
    return _around_predictions(contents, _slice_field(contents.form, contents.calibration, generator), generator)


def _dense(entries: Observations | None, contents: FittedParts) -> Tensor:
    if entries is None:
        return contents.form.like.new_full(contents.form.shape, torch.nan)
    return densify(entries)


def _drawn_rows(contents: FittedParts, table: Tensor, generator: torch.Generator) -> Tensor:
    assert contents.rows is not None
    coding = contents.coding or Coding.plain(1, table.shape[1], table.device)
    indicated = coding.variables[coding.levels >= 0].unique().tolist()
    categories = [(coding.variables == variable).nonzero()[:, 0] for variable in indicated]
    coded = contents.rows.drawn(coding.encoded(table.double()), categories, generator)
    coding = replace(coding, coded=Dense(coded, table.shape))
    drawn = coding.numbers(coded[:, coding.firsts], torch.arange(table.shape[1], device=table.device))
    many = [each.variable for each in coding.discriminants]
    for variable in coding.categories:
        gappy = table[:, variable].isnan().nonzero()[:, 0]
        drawn[gappy, variable] = coding.chosen(variable, gappy, generator if variable in many else None).to(drawn)
    scaling = contents.scaling
    return (drawn.clamp(scaling.low, scaling.high) if scaling.is_bounded else drawn).to(scaling.dtype)


def _around_predictions(contents: FittedParts, normal: Field, generator: torch.Generator) -> Field:
    """A Gaussian copula: each error has the calibrated distribution, and the `normal` field ties them together."""
    form, scaling, calibration, coding = contents.form, contents.scaling, contents.calibration, contents.coding

    def values(indices: Tensor) -> Tensor:
        predicted, scores = form.values(indices), normal(indices)
        if scaling.labels:
            return (torch.special.ndtr(scores) < scaling.undo(predicted)).to(scaling.dtype)
        quantiles = calibration.quantiles
        places = (torch.special.erf(scores.abs() / math.sqrt(2)) * len(quantiles)).long().clamp_(max=len(quantiles) - 1)
        drawn = scaling.undo(predicted + scores.sign() * quantiles[places] * calibration.sizes(indices), unbiased=False)
        if coding is None:
            return drawn
        variables = indices[coding.mode]
        booleans = (coding.is_number & (coding.levels[coding.firsts] >= 0))[variables]
        drawn = torch.where(booleans, (torch.special.ndtr(scores) < scaling.undo(predicted)).to(drawn), drawn)
        return coding.decoded(drawn, indices, generator)

    return values


def _slice_field(form: Form, calibration: Calibration, generator: torch.Generator) -> Field:
    """Standard normal. Each slice moves as the slices differ from each other, by its share of the variance."""
    form, like = form.smooth, form.like
    probes = torch.stack([torch.randint(size, (PROBES,), generator=generator, device="cpu") for size in form.shape])
    moves = []
    for mode, size in enumerate(form.shape):
        directions = slice_directions(form, mode)
        amounts = gaussian(size, directions.shape[1], like, generator)
        base = form.low_rank.mixed(mode, partial(_combined, amounts, directions))
        moves.append((base, base.values(probes.to(like.device, torch.int32)).square().mean().sqrt()))

    def field(indices: Tensor) -> Tensor:
        total = gaussian(indices.shape[1], 1, like, generator)[:, 0]
        variance = torch.ones_like(total)
        for (move, size), variances, index in zip(moves, calibration.variances, indices, strict=True):
            share = variances.to(like)[index] * (size > 0)
            total = total + share.sqrt() * move.values(indices) / size.clamp(min=1e-30)
            variance += share
        return total / variance.sqrt()

    return field


def _combined(amounts: Tensor, directions: Tensor, slices: Tensor) -> Tensor:
    return (amounts @ (directions.T @ slices.reshape(len(slices), -1))).view(slices.shape)
