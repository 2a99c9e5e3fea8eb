"""From a model's scores to its answers in the user's terms: predictions, intervals, and valid draws."""

from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.models.draws import Field, densify_or_blank
from tensorcomp.models.overrides import LEVELS, Distributions, Overrides, Rule
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Observations, with_axes
from tensorcomp.observations.kinds import Count
from tensorcomp.observations.sorting import mark_known_positions

# A prediction this near a whole number is that number, but for rounding.
ROUNDING = 1e-3


def decode_scores(parts: FittedParts, scores: Tensor, indices: Tensor) -> Tensor:
    """Map the form's scores at `indices` to the user's values."""
    values = parts.link.mean(scores)
    if parts.coding is not None:
        values = parts.coding.decode(values, indices)
    for own in parts.overrides.distributions if parts.overrides else ():
        values = own.replace_means(values, indices, parts.form.shape)
    return values


def predict_every_cell(parts: FittedParts) -> Tensor:
    """Return the dense tensor of the predictions."""
    dense = parts.link.mean(parts.form.dense())
    if parts.coding is not None:
        dense = parts.coding.decode_dense(dense)
    for own in parts.overrides.distributions if parts.overrides else ():
        dense[tuple(own.cells)] = own.means.to(dense)
    return dense


def compute_interval(parts: FittedParts, indices: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return the ends of the interval at each position. Those of counts are counts, on both sides of the mean."""
    scores = parts.form.values(indices)
    low, high = _bound_fit(parts, scores, indices, level)
    reach = NormalDist().inv_cdf((1 + level) / 2)
    for own in parts.overrides.distributions if parts.overrides else ():
        low = own.replace_quantiles(low, indices, parts.form.shape, -reach)
        high = own.replace_quantiles(high, indices, parts.form.shape, reach)
    is_whole = _mark_whole(parts, indices)
    if is_whole is None:
        return low, high
    means = decode_scores(parts, scores, indices)
    lowest, highest = low.ceil().minimum((means + ROUNDING).floor()), high.floor().maximum((means - ROUNDING).ceil())
    return lowest.where(is_whole, low), highest.where(is_whole, high)


def draw_imputation(parts: FittedParts, entries: Observations | None, generator: torch.Generator) -> Field:
    """Return one imputation of the user's entries. The censored gaps are drawn first, and the others given those."""
    overrides, shape = parts.overrides or Overrides(), parts.form.shape
    if (censored := overrides.censored) is not None:
        drawn = censored.interpolate(draw_gaussian(len(censored.means), 1, censored.means, generator)[:, 0])
        censored = replace(censored, means=drawn)
        entries = add_entries(entries, censored.cells, drawn, shape)
    draw_fit = parts.structure.draw(parts, entries, generator)

    def draw_values(indices: Tensor) -> Tensor:
        values = draw_fit(indices)
        if censored is not None:
            values = censored.replace_means(values, indices, shape)
        is_whole = _mark_whole(parts, indices)
        return values if is_whole is None else values.round().where(is_whole, values)

    if not overrides.rules:
        return draw_values
    table = densify_or_blank(entries, parts.form).double()
    cells = torch.ones_like(table, dtype=torch.bool).nonzero().T.int()
    dense = _impose_all(overrides.rules, parts, table, draw_values(cells).view(shape)).to(parts.link.dtype)
    return lambda indices: dense[tuple(indices)]


def apply_rules(parts: FittedParts, rules: tuple[Rule, ...], entries: Observations | None) -> FittedParts:
    """Return the model with fills of the user's entries that obey the rules, and with intervals to match."""
    if not rules:
        return parts
    overrides = replace(parts.overrides or Overrides(), rules=rules, ruled=None)
    parts, table = parts._replace(overrides=overrides), densify_or_blank(entries, parts.form).double()
    marks = torch.stack([rule.mark_cells(table) for rule in rules]).any(0)
    cells = marks.nonzero().T.int()
    if cells.shape[1] == 0:
        return parts
    free = predict_every_cell(parts).double()
    means = _impose_all(rules, parts, table, free)[marks]
    limits = [rule.find_limits(table, parts.structure) for rule in rules]
    lows = torch.stack([low[marks] for low, _ in limits]).amax(0)
    highs = torch.stack([high[marks] for _, high in limits]).amin(0)

    scores = parts.form.values(cells)
    lower, upper = zip(*(_bound_fit(parts, scores, cells, level) for level in LEVELS), strict=True)
    quantiles = torch.stack([*reversed(lower), *upper], 1) + (means - free[marks])[:, None]
    ruled = Distributions(cells, means, quantiles.clamp(lows[:, None], highs[:, None]))
    return parts._replace(overrides=replace(overrides, ruled=ruled))


def add_entries(entries: Observations | None, cells: Tensor, values: Tensor, shape: tuple[int, ...]) -> Observations:
    """Return the entries with these values in those of the `cells` that are gaps. None stands for no entry at all."""
    if entries is None:
        return Observations(cells, values, shape)
    is_new = ~mark_known_positions(cells, entries.indices, shape)
    cells, values, weights = cells[:, is_new], values[is_new].to(entries.values), entries.weights
    if weights is not None:
        weights = torch.cat([weights, weights.mean().expand(len(values))])
    joined = Observations(torch.cat([entries.indices, cells], 1), torch.cat([entries.values, values]), shape, weights)
    joined._listed = entries._listed
    return with_axes(joined, entries.axes)


def _impose_all(rules: tuple[Rule, ...], parts: FittedParts, table: Tensor, filled: Tensor) -> Tensor:
    filled = filled.double().where(table.isnan(), table)
    for rule in rules:
        filled = rule.impose(table, filled, parts.structure)
    return filled


def _bound_fit(parts: FittedParts, scores: Tensor, indices: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """Return the interval that the calibration gives. That of an angle may pass the end of its turn."""
    link, coding = parts.link, parts.coding
    reach = parts.calibration.compute_reach(indices, level)
    low = link.add_errors(scores, -reach)
    high = link.add_errors(scores, reach).maximum(link.mean(scores))
    if coding is None:
        return low, high
    variables = indices[coding.mode]
    is_category = torch.isin(variables, variables.new_tensor(coding.categories))
    low, high = (coding.decode_within_limits(end, variables).masked_fill(is_category, torch.nan) for end in (low, high))
    for variable, angle in coding.angles.items():
        assert coding.gains is not None
        cells = (variables == variable).nonzero()[:, 0]
        centres = coding.read_angles(variable, indices[: coding.mode, cells])
        turns = (reach[cells] * link.scale * coding.gains[variable]).clamp(max=angle.period / 2)
        low[cells], high[cells] = (centres - turns).to(low), (centres + turns).to(high)
    return low, high


def _mark_whole(parts: FittedParts, indices: Tensor) -> Tensor | None:
    """Mark the positions that hold counts, or return None if the model has none."""
    if parts.link.is_whole:
        return torch.ones_like(indices[0], dtype=torch.bool)
    if parts.coding is None or parts.axes is None:
        return None
    are_counts = [isinstance(kind, Count) for kind in parts.axes[-1].variables or ()]
    if not any(are_counts):
        return None
    return indices.new_tensor(are_counts, dtype=torch.bool)[indices[-1]]
