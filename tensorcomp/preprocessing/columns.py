"""A table's columns as numbers that can be fitted: logarithms, indicators for categories, and no identifiers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.models.coding import Coding
from tensorcomp.models.forms import Dense
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Arrangement, Axis, Observations, Pattern, assemble, densify, with_axes
from tensorcomp.observations.times import read_coordinates
from tensorcomp.observations.variables import NUMERIC, UNTOUCHED, Variable, describe_kinds
from tensorcomp.preprocessing.discriminants import discriminant_for
from tensorcomp.preprocessing.transform import Transform
from tensorcomp.preprocessing.units import has_labels
from tensorcomp.preprocessing.variables import Variables
from tensorcomp.support.errors import DataWarning, warn

# Positive values span powers of ten if the 95th percentile is this many times the 5th.
SPAN = 100.0
# A category with more levels has indicators only for those that hold the second share of the rows.
MOST_LEVELS, COMMON = 32, 1 / 64
# So many rows tell the percentiles.
SAMPLED = 20_000


@dataclass(frozen=True)
class Columns(Transform):
    """See `Coding`."""

    coding: Coding
    axis: Axis
    labels: tuple[Tensor, ...]  # for each category of many levels: each row's level, or NaN

    @classmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        """A named solver takes a table of numbers as it stands."""
        mode = data.order - 1
        axis = data.axes[mode] if data.axes else None
        if axis is None or axis.variables is None:
            return None
        mixed = any(variable.levels or variable.kind in ("text", "time") for variable in axis.variables)
        if not mixed and (not automatic or has_labels(data) or {each.kind for each in axis.variables} <= {"real"}):
            return None
        table = densify(data).view(-1, len(axis))
        variables = _without_empty(axis, mixed or Variables.fit(data, automatic) is not None)
        coding = _coding(
            table, variables, mode, alike=not isinstance(axis.labels, range) and read_coordinates(axis) is not None
        )
        if coding is None:
            return None
        many = [variable for variable in coding.categories if len(variables[variable].levels) > MOST_LEVELS]
        return cls(coding, axis, tuple(table[:, variable].clone() for variable in many))

    @property
    def changes_values(self) -> bool:
        return bool(self.coding.categories) or bool(self.coding.logarithmic.any())

    def apply(self, data: Observations) -> Observations:
        if self._is_identity:
            return data
        coding, mode = self.coding, self.coding.mode
        widths = torch.bincount(coding.variables, minlength=len(self.axis))[data.indices[mode]]
        entries = torch.repeat_interleave(widths)
        indices = data.indices.index_select(1, entries)
        variables = indices[mode].long()
        indices[mode] = (
            coding.firsts[variables]
            + torch.arange(len(entries), device=data.device)
            - (widths.cumsum(0) - widths)[entries]
        )
        values, levels = coding.logged(data.values[entries], variables).nan_to_num_(0), coding.levels[indices[mode]]
        values = torch.where(levels < 0, values, (values == levels).to(values))

        leaders = tuple(coding.firsts[coding.variables].tolist()) if self.changes_values else None
        shape = (*data.shape[:mode], len(coding.variables))
        weights = None if data.weights is None else data.weights[entries]
        coded = assemble(Pattern(indices, shape, None, Arrangement(leaders=leaders)), values, weights)
        axis = Axis(
            self.axis.name, tuple(str(self.axis.labels[each]) for each in coding.variables.tolist()), "variable"
        )
        return with_axes(coded, data.axes and (*data.axes[:mode], axis))

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """Each indicator starts from the first of its category."""
        if self._is_identity:
            return earlier
        mode, variables = self.coding.mode, self.coding.variables
        calibration = earlier.calibration.take_slices(
            mode, variables.clamp(max=len(earlier.calibration.noises[mode]) - 1)
        )
        return earlier._replace(form=earlier.form.low_rank.take_slices(mode, variables), calibration=calibration)

    def invert_indices(self, indices: Tensor) -> Tensor:
        return torch.cat([indices[:-1], self.coding.variables[indices[-1:]].to(indices)])

    def invert(self, fitted: FittedParts) -> FittedParts:
        coding, mode = self.coding, self.coding.mode
        assert self.axis.variables is not None
        summary = fitted.summary.noting(f"Columns are {describe_kinds(self.axis.labels, self.axis.variables)}.")
        if self._is_identity:
            return fitted._replace(summary=summary, coding=coding)
        if coding.categories:
            coded = Dense(fitted.scaling.undo(fitted.form.dense()).float(), fitted.form.ranks)
            many = (each for each in coding.categories if len(self.axis.variables[each].levels) > MOST_LEVELS)
            discriminants = tuple(
                discriminant_for(variable, labels, coded.tensor, coding.variables != variable)
                for variable, labels in zip(many, self.labels, strict=True)
            )
            coding = replace(coding, coded=coded, discriminants=discriminants)
        if logged := [str(self.axis.labels[each]) for each in coding.logarithmic.nonzero()[:8, 0].tolist()]:
            summary = summary.noting(f"Logarithms were fitted for values that span powers of ten: {', '.join(logged)}.")
        calibration = replace(fitted.calibration.take_slices(mode, coding.firsts), sample=_sample(fitted, coding))
        form = fitted.form.take_slices(mode, coding.firsts)
        return fitted._replace(form=form, summary=summary, calibration=calibration, coding=coding)

    @property
    def _is_identity(self) -> bool:
        return len(self.coding.variables) == len(self.axis) and not self.changes_values


def as_fitted(data: Observations, coding: Coding | None) -> Observations:
    """The entries in the units of a model's errors."""
    if coding is not None and data.axes is not None:
        data = Columns(coding, data.axes[-1], ()).apply(data)
    variables = Variables.fit(data, automatic=True)
    return data if variables is None else variables.apply(data)


def _without_empty(axis: Axis, unlike: bool) -> Sequence[Variable]:
    """Like columns stand in for one with no value. Otherwise it is left as it is, and named."""
    assert axis.variables is not None
    empty = [str(label) for label, each in zip(axis.labels, axis.variables, strict=True) if each.kind == "empty"]
    if empty and unlike:
        names = ", ".join(f'"{name}"' for name in empty[:10])
        warn(f"there is no value at all in column {names}, which stays empty", DataWarning)
    replacement = Variable("text" if unlike else "real")
    return [replacement if each.kind == "empty" else each for each in axis.variables]


def _coding(table: Tensor, variables: Sequence[Variable], mode: int, alike: bool) -> Coding | None:
    """None if nothing varies. Columns that are `alike`, such as years, are all coded in one way."""
    kinds = [variable.kind for variable in variables]

    def among(*wanted: str) -> Tensor:
        return torch.tensor([kind in wanted for kind in kinds], device=table.device)

    least, most = table.nan_to_num(math.inf).amin(0).double(), table.nan_to_num(-math.inf).amax(0).double()
    lows = torch.where(
        among("positive", "count", "boolean"), 0, torch.where(among("ordinal", "constant"), least, -math.inf)
    )
    highs = torch.where(among("boolean"), 1, torch.where(among("ordinal", "constant"), most, math.inf))
    low, high = table[:: math.ceil(len(table) / SAMPLED)].nanquantile(table.new_tensor([0.05, 0.95]), 0)
    logarithmic = among("positive", "count") & (least > 0) & (high > SPAN * low)
    if alike:
        logarithmic = (least > 0) & (least > 0).all() & (2 * logarithmic.sum() > len(kinds))

    columns: list[tuple[int, int]] = []
    for place, variable in enumerate(variables):
        if variable.kind == "categorical":
            columns += [(place, level) for level in _indicated(table[:, place], len(variable.levels))]
        elif variable.kind in (*NUMERIC, "boolean") or (alike and variable.kind == "constant"):
            columns.append((place, 1 if variable.kind == "boolean" else -1))
    if not columns:
        return None
    untouched, coded = among(*UNTOUCHED), torch.tensor(columns, device=table.device).T.contiguous()
    categories = tuple(place for place, kind in enumerate(kinds) if kind == "categorical")
    lows, highs = (each.masked_fill(untouched, math.nan) for each in (lows, highs))
    return Coding(mode, logarithmic, lows, highs, coded[0], coded[1], categories)


def _indicated(values: Tensor, levels: int) -> list[int]:
    known = values[~values.isnan()]
    counts = kernels.group_sums(known.long(), torch.ones_like(known), levels)
    least = 1 if levels <= MOST_LEVELS else COMMON * len(known)
    return (counts >= least).nonzero()[:, 0].tolist()


def _sample(fitted: FittedParts, coding: Coding) -> tuple[Tensor, ...]:
    """The held-out cells as the table holds them. A category's are its true level and its likeliest."""
    if not fitted.calibration.sample:
        return ()
    indices, actual, predicted = fitted.calibration.sample
    variables, levels = coding.variables[indices[coding.mode]], coding.levels[indices[coding.mode]]
    placed = torch.cat([indices[: coding.mode], variables[None].int()])
    numbers = coding.is_number[variables]
    actual = torch.where(coding.logarithmic[variables], actual.exp(), actual)
    parts = [(placed[:, numbers], actual[numbers], coding.numbers(predicted, variables)[numbers])]
    for variable in set(coding.categories) - {each.variable for each in coding.discriminants}:
        own = (variables == variable).nonzero()[:, 0]
        cells, order = (indices[0, own].long() * len(coding.levels) + indices[1, own]).sort(stable=True)
        own = own[order][cells.diff(prepend=cells[:1] - 1) > 0]  # several folds may have held a cell out
        width = int((coding.variables == variable).sum())
        if len(own) % width == 0 and len(own):
            own = own.view(-1, width)
            true, likeliest = (levels[own[0]][each[own].argmax(1)].to(actual) for each in (actual, predicted))
            parts.append((placed[:, own[:, 0]], true, likeliest))
    return tuple(torch.cat(each, -1) for each in zip(*parts, strict=True))
