"""Inferring the kind of a table's column from its name and its values."""

import re
from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from tensorcomp.observations.kinds import (
    Angle,
    Boolean,
    Categorical,
    Column,
    Constant,
    Count,
    Empty,
    GivenKinds,
    Identifier,
    Kind,
    Ordinal,
    Positive,
    Real,
    Text,
    Time,
    parse_kinds,
)

# So many values tell that a column has no other sign, or no other values.
TELLING = 10
# So many values tell that a column has no other grades.
TELLING_GRADES = 50
MOST_GRADES = 10
# Text is free if most of its cells differ, or if they are this long.
LONG_TEXT = 60
# Sparser tables are matrices of like columns, such as ratings.
SPARSEST = 0.3
# A column with such a name holds angles if its values cover this share of a circle.
ANGLE_NAME = re.compile(
    r"(?i)direction|azimuth|bearing|heading|angle|(^|[^a-z])(w(ind)?_?dir|dir|wd|aspect|phase)($|[^a-z])"
)
CIRCLE_SHARE = 0.75
ID_NAME = re.compile(r"(?i)(^|[^a-z])(id|index|key|no|nr|row)\.?$|[a-z](?-i:I[Dd])$|^unnamed: 0$")


def infer_kinds(columns: Sequence[Column], given: GivenKinds | None = None) -> tuple[Kind, ...]:
    """Return the kind of each column. The `given` kinds, by the columns' names, overrule what would be inferred."""
    declared = parse_kinds(given, [column.name for column in columns])
    observed = sum(np.count_nonzero(~np.isnan(column.values)) for column in columns)
    is_matrix = observed < SPARSEST * len(columns) * len(columns[0].values)
    kinds = []
    for column in columns:
        if column.name in declared:
            kinds.append(declared[column.name].declare(column))
        elif column.holds == "numbers" and is_matrix and not np.isnan(column.values).all():
            kinds.append(Real())
        else:
            kinds.append(_infer_kind(column))
    return tuple(kinds)


def _infer_kind(column: Column) -> Kind:
    known = column.values[~np.isnan(column.values)]
    if column.holds == "dates":
        return Time()
    if column.holds == "other":
        return Text()
    if len(known) == 0:
        return Empty()
    if column.holds == "booleans":
        return Boolean()
    if column.holds == "numbers":
        return _infer_from_numbers(known, column)
    return _infer_from_levels(known, column)


def _infer_from_numbers(known: ndarray, column: Column) -> Kind:
    if len(known) < TELLING:
        return Real()
    least, largest = known.min(), known.max()
    if least == largest:
        return Constant()
    if ANGLE_NAME.search(column.name) and _go_round(known):
        return Angle.measure(known)
    if not np.isfinite(known).all() or (known != np.floor(known)).any():
        return Positive() if least >= 0 else Real()
    if (least, largest) == (0, 1):
        return Boolean()
    if ID_NAME.search(column.name) and len(np.unique(known)) == len(column.values):
        return Identifier()
    if least >= 1 and largest - least < MOST_GRADES and len(known) >= TELLING_GRADES:
        return Ordinal()
    return Count() if least >= 0 else Real()


def _go_round(known: ndarray) -> bool:
    """Return whether the values cover most of one turn, so that its two ends may meet."""
    angle = Angle.measure(known)
    return angle.covers(known) and np.ptp(known) > CIRCLE_SHARE * angle.period


def _infer_from_levels(known: ndarray, column: Column) -> Kind:
    if column.holds == "grades":
        return Ordinal(column.levels)
    distinct = len(np.unique(known))
    if distinct == 1:
        return Constant(column.levels)
    if distinct == len(known) > 2:
        return Identifier()
    varied = distinct > max(len(known) / 2, TELLING)
    if column.holds == "text" and (varied or np.mean([len(level) for level in column.levels]) > LONG_TEXT):
        return Text()
    return Categorical(column.levels)
