"""A table's columns as numbers that can be fitted: on their kinds' scales, with indicators, and with no identifiers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.linalg.factorisations import compute_gram
from tensorcomp.models.coding import OWN_SCALE, Coding, Discriminant, Lookup
from tensorcomp.models.forms import Dense
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, Pattern, assemble, densify, get_axes
from tensorcomp.observations.axes import find_twin_modes
from tensorcomp.observations.kind_inference import TELLING
from tensorcomp.observations.kinds import (
    NO_LEVEL,
    Categorical,
    Constant,
    Empty,
    Kind,
    Logarithmic,
    Real,
    Text,
    describe_kinds,
)
from tensorcomp.observations.times import has_ordered_labels
from tensorcomp.observations.totals import has_labels
from tensorcomp.support.errors import DataWarning, warn
from tensorcomp.transforms.base import Transform
from tensorcomp.transforms.standardisation import Standardisation

# Positive values span powers of ten if the 95th percentile is this many times the 5th.
SPAN = 100.0
# So many rows tell the percentiles.
SAMPLED = 20_000
# A discriminant uses at most so many columns: those that tell the levels apart best.
MOST_TELLING_COLUMNS = 64
# This share of each column's variance is added to its variance within a level.
RIDGE = 1e-3
# A variable gives a category away if it makes at most this share of the errors that the commonest level does.
GIVEN_AWAY = 0.2


@dataclass(frozen=True)
class Columns(Transform):
    """Turns the variables of the last mode into the coded columns that `Coding` describes."""

    coding: Coding
    axes: tuple[Axis, ...]  # of the data
    many_levels: dict[int, Tensor]  # for each category of many levels: each row's level, or NaN
    table: Tensor | None = None  # the data, if they are a matrix with such a category

    @classmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        """Return the transform if the data are a table that needs it, and otherwise None.

        A fit that is not `automatic`, as with a named solver, takes a table of numbers as it stands.
        """
        axis = get_axes(data)[-1]
        if axis.variables is None:
            return None
        needs_coding = any(kind.needs_coding for kind in axis.variables)
        if not needs_coding and (not automatic or has_labels(data) or set(axis.variables) == {Real()}):
            return None
        table = densify(data).view(-1, len(axis))
        are_unlike = needs_coding or Standardisation.fit(data, automatic) is not None
        kinds = _replace_empty_kinds(axis, are_unlike)
        are_alike = has_ordered_labels(axis) or find_twin_modes(get_axes(data)) is not None
        coding = _choose_coding(table, kinds, data.order - 1, are_alike)
        if coding is None:
            return None
        many = [place for place, kind in enumerate(kinds) if isinstance(kind, Categorical) and kind.has_many_levels]
        levels = {variable: table[:, variable].clone() for variable in many}
        return cls(coding, get_axes(data), levels, table if many and data.order == 2 else None)

    @property
    def changes_values(self) -> bool:
        return self.coding.changes_values

    def apply(self, data: Observations) -> Observations:
        if self._is_identity:
            return data
        coding, mode, axis = self.coding, self.coding.mode, self.axes[-1]
        widths = torch.bincount(coding.variables, minlength=len(axis))[data.indices[mode]]
        sources = torch.repeat_interleave(widths)  # the entry that each coded one comes from
        indices = data.indices.index_select(1, sources)
        variables = indices[mode].long()
        places = torch.arange(len(sources), device=data.device) - (widths.cumsum(0) - widths)[sources]
        indices[mode] = coding.first_columns[variables] + places

        values = coding.encode_columns(data.values[sources], indices[mode].long()).nan_to_num_(0)
        weights = None if data.weights is None else data.weights[sources]
        axes = (*self.axes[:mode], make_coded_axis(axis, coding))
        if mode == 1 and self.many_levels:
            by_column = {int(coding.first_columns[variable]): own for variable, own in self.many_levels.items()}
            axes = (replace(axes[0], levels=by_column), axes[1])
        return assemble(Pattern(indices, tuple(map(len, axes)), None, axes), values, weights)

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """Each indicator starts from the first of its category."""
        if self._is_identity:
            return earlier
        mode, variables = self.coding.mode, self.coding.variables
        known = len(earlier.calibration.noises[mode])
        calibration = earlier.calibration.take_slices(mode, variables.clamp(max=known - 1))
        return earlier._replace(form=earlier.form.low_rank.take_slices(mode, variables), calibration=calibration)

    def invert_indices(self, indices: Tensor) -> Tensor:
        return torch.cat([indices[:-1], self.coding.variables[indices[-1:]].to(indices)])

    def invert(self, fitted: FittedParts) -> FittedParts:
        coding, axis = self.coding, self.axes[-1]
        assert axis.variables is not None
        fitted = fitted.add_note(f"Columns are {describe_kinds(axis.labels, axis.variables)}.")
        if self._is_identity:
            return fitted._replace(coding=coding)
        if Logarithmic() in coding.kinds:
            logged = (coding.scales == coding.kinds.index(Logarithmic())).nonzero()[:8, 0].tolist()
            names = ", ".join(str(axis.labels[variable]) for variable in logged)
            fitted = fitted.add_note(f"Logarithms were fitted for values that span powers of ten: {names}.")
        if coding.categories or coding.angles:
            coded = Dense(fitted.link.mean(fitted.form.dense()).float(), fitted.form.ranks)
            discriminants = [
                fit_discriminant(variable, levels, coded.tensor.flatten(0, -2), coding.variables != variable)
                for variable, levels in self.many_levels.items()
            ]
            if self.table is not None:
                discriminants = [
                    replace(each, lookups=fit_lookups(each.variable, self.table)) for each in discriminants
                ]
            coding = replace(coding, coded=coded, discriminants=tuple(discriminants)).look_up_levels(self.table)
        sample = _decode_sample(fitted.calibration.sample, coding)
        if coding.angles:
            coding = replace(coding, gains=_measure_gains(fitted.calibration.sample, sample, coding))
        calibration = fitted.calibration.take_slices(coding.mode, coding.first_columns)
        return fitted._replace(
            form=fitted.form.take_slices(coding.mode, coding.first_columns),
            calibration=replace(calibration, sample=sample),
            coding=coding,
        )

    @property
    def _is_identity(self) -> bool:
        return len(self.coding.variables) == len(self.axes[-1]) and not self.changes_values


def make_coded_axis(axis: Axis, coding: Coding) -> Axis:
    """Return the axis of a table's coded columns, each with the label of its variable."""
    variables = coding.variables.cpu()
    first_columns = coding.first_columns.cpu()[variables].numpy() if coding.changes_values else None
    return replace(axis.take(variables.numpy()), first_columns=first_columns)


def fit_discriminant(variable: int, levels: Tensor, table: Tensor, usable: Tensor) -> Discriminant:
    """Fit a linear discriminant for a category, from each row's level (or NaN) and the usable columns of the table.

    A level's centre is shrunk towards the mean by how few its rows are, beside how far the levels lie apart.
    """
    known = ~levels.isnan()
    levels, columns = levels[known].long(), usable.nonzero()[:, 0]
    rows = table[known][:, columns].double()
    mean, deviation = rows.mean(0), rows.std(0, correction=0).clamp(min=1e-30)
    rows = (rows - mean) / deviation
    counts = torch.bincount(levels).double()[:, None]
    centres = add_by_group(rows.new_zeros((len(counts), len(columns))), levels, rows) / counts.clamp(min=1)
    residuals, freedom = rows - centres[levels], max(len(rows) - int((counts > 0).sum()), 1)
    within = residuals.square().sum(0) / freedom

    best = within.argsort(stable=True)[:MOST_TELLING_COLUMNS]
    between = (1 - within[best]).clamp(min=0)
    centres = centres[:, best] * between / (between + (within[best] + RIDGE) / counts.clamp(min=1))
    covariance = compute_gram(residuals[:, best]) / freedom
    covariance.diagonal().add_(RIDGE + len(best) / freedom * within[best])
    weights = torch.linalg.solve(covariance, centres.T)
    constants = counts[:, 0].log() - (weights * centres.T).sum(0) / 2
    weights = weights / deviation[best, None]
    return Discriminant(variable, columns[best], torch.cat([weights, (constants - mean[best] @ weights)[None]]))


def fit_lookups(variable: int, table: Tensor) -> tuple[Lookup, ...]:
    """Return a lookup for each column of the table that gives the category away, the surest first."""
    table, found = table[~table[:, variable].isnan()], []
    totals = torch.bincount(table[:, variable].long())
    size, guessed_wrong = len(totals), 1 - int(totals.max()) / len(table)
    for key in range(table.shape[1]):
        known = ~table[:, key].isnan()
        values, groups = table[known, key].unique(return_inverse=True)
        if key == variable or not 0 < len(values) <= len(groups) - TELLING:
            continue
        pairs, counts = (groups * size + table[known, variable].long()).unique(return_counts=True)
        # The commonest pair of each group has the largest of these numbers, which holds its count and its level.
        best = pairs.new_zeros(len(values)).scatter_reduce_(0, pairs // size, counts * size + pairs % size, "amax")
        right = int((best // size - 1).sum()) / (
            len(groups) - len(values)
        )  # one row of each group only names its level
        if 1 - right <= GIVEN_AWAY * guessed_wrong:
            found.append((right, Lookup(key, values, best % size)))
    return tuple(lookup for _, lookup in sorted(found, key=lambda pair: -pair[0]))


def _replace_empty_kinds(axis: Axis, are_unlike: bool) -> Sequence[Kind]:
    """Return the columns' kinds. A column with no value is filled from the others, unless they are unlike it."""
    assert axis.variables is not None
    empty = [str(label) for label, kind in zip(axis.labels, axis.variables, strict=True) if kind == Empty()]
    if empty and are_unlike:
        names = ", ".join(f'"{name}"' for name in empty[:10])
        warn(f"there is no value at all in column {names}, which stays empty", DataWarning)
    replacement = Text() if are_unlike else Real()
    return [replacement if kind == Empty() else kind for kind in axis.variables]


def _choose_coding(table: Tensor, kinds: Sequence[Kind], mode: int, are_alike: bool) -> Coding | None:
    """Return the coding of the table, or None if nothing varies. Columns such as years `are_alike`, and coded so."""
    least, most = table.nan_to_num(math.inf).amin(0).double(), table.nan_to_num(-math.inf).amax(0).double()
    limits = [kind.limits(*ends) for kind, *ends in zip(kinds, least.tolist(), most.tolist(), strict=True)]
    lows, highs = least.new_tensor(limits).T.contiguous()

    columns: list[tuple[int, int]] = []
    for variable, kind in enumerate(kinds):
        levels = [NO_LEVEL] if are_alike and isinstance(kind, Constant) else kind.list_coded_columns(table[:, variable])
        columns += [(variable, level) for level in levels]
    if not columns:
        return None
    variables, indicated = torch.tensor(columns, device=table.device).T.contiguous()

    logged = _mark_logarithmic(table, kinds, least > 0, are_alike).tolist()
    encoders = [Logarithmic() if is_logged else kind for kind, is_logged in zip(kinds, logged, strict=True)]
    changing = tuple(dict.fromkeys(kind for kind in encoders if kind.changes_values))
    scales = variables.new_tensor([changing.index(kind) if kind.changes_values else OWN_SCALE for kind in encoders])
    categories = tuple(variable for variable, kind in enumerate(kinds) if isinstance(kind, Categorical))
    return Coding(mode, scales, lows, highs, variables, indicated, categories, kinds=changing)


def _mark_logarithmic(table: Tensor, kinds: Sequence[Kind], positive: Tensor, are_alike: bool) -> Tensor:
    """Mark the columns whose logarithms are to be fitted. Of those that are alike, all or none are."""
    low, high = table[:: math.ceil(len(table) / SAMPLED)].nanquantile(table.new_tensor([0.05, 0.95]), 0)
    logarithmic = positive.new_tensor([kind.may_be_logged for kind in kinds]) & positive & (high > SPAN * low)
    if are_alike:
        return positive & positive.all() & (2 * logarithmic.sum() > len(kinds))
    return logarithmic


def _decode_sample(sample: tuple[Tensor, ...], coding: Coding) -> tuple[Tensor, ...]:
    """Return held-out coded cells as the table holds them. A category's are its true level and its likeliest."""
    if not sample:
        return ()
    indices, actual, predicted = sample
    variables, levels = coding.variables[indices[coding.mode]], coding.levels[indices[coding.mode]]
    positions = torch.cat([indices[: coding.mode], variables[None].int()])
    numbers = (coding.is_number & ~coding.is_angle)[variables]
    actual = coding.decode_numbers(actual, variables)
    parts = [(positions[:, numbers], actual[numbers], coding.decode_within_limits(predicted, variables)[numbers])]
    for variable in set(coding.categories) - {each.variable for each in coding.discriminants}:
        width = int((coding.variables == variable).sum())
        own = _group_indicators(indices, (variables == variable).nonzero()[:, 0], width)
        true, likeliest = (levels[own].gather(1, each[own].argmax(1, keepdim=True)) for each in (actual, predicted))
        parts.append((positions[:, own[:, 0]], true[:, 0].to(actual), likeliest[:, 0].to(predicted)))
    for variable, angle in coding.angles.items():
        own = _group_indicators(indices, (variables == variable).nonzero()[:, 0], 2)
        true, guess = (torch.atan2(*each[own].T) * (angle.period / math.tau) for each in (actual, predicted))
        true = coding.wrap_angles(true, variables[own[:, 0]])
        parts.append((positions[:, own[:, 0]], true, true + coding.subtract(guess, true, variables[own[:, 0]])))
    return tuple(torch.cat(each, -1) for each in zip(*parts, strict=True))


def _measure_gains(coded: tuple[Tensor, ...], decoded: tuple[Tensor, ...], coding: Coding) -> Tensor:
    """Return each variable's mean held-out error over that in its first coded column. It is 1 but for angles."""
    gains = torch.ones_like(coding.lows)
    for variable, angle in coding.angles.items():
        gains[variable] = angle.period / math.tau
        if not coded:
            continue
        errors = (decoded[1] - decoded[2])[decoded[0][coding.mode] == variable].abs()
        sine_errors = (coded[1] - coded[2])[coded[0][coding.mode] == coding.first_columns[variable]].abs()
        if len(errors) >= TELLING and sine_errors.any():
            gains[variable] = errors.mean() / sine_errors.mean()
    return gains


def _group_indicators(indices: Tensor, places: Tensor, width: int) -> Tensor:
    """Arrange the places in `indices` of one category's indicators as (cells, width). Incomplete cells are dropped.

    Of a cell that several folds held out, the first fold's copy is kept.
    """
    for index in indices.flip(0):
        places = places[index[places].argsort(stable=True)]
    cells = indices[:, places]
    changes = cells.diff(dim=1, prepend=cells[:, :1] - 1) != 0
    is_first = changes.any(0)
    rows = changes[:-1].any(0).cumsum(0)[is_first]
    return places[is_first][torch.bincount(rows)[rows] == width].view(-1, width)
