"""The kind of each column of a table, from its type and its values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy import ndarray

VariableKind = Literal[
    "real", "positive", "count", "ordinal", "boolean", "categorical", "constant", "identifier", "text", "time", "empty"
]
KINDS: tuple[VariableKind, ...] = get_args(VariableKind)
NUMERIC = ("real", "positive", "count", "ordinal")
# These are not fitted, and are given back as they are.
UNTOUCHED = ("identifier", "text", "time")

# So many values tell that a column has no other sign, or no other values; and so many that it has no other grades.
TELLING, TELLING_GRADES = 10, 50
MOST_GRADES = 10
# Text is free if most of its cells differ, or if they are this long.
LONG_TEXT = 60
# Sparser tables are matrices of like columns, such as ratings.
SPARSEST = 0.3
ID_NAME = re.compile(r"(?i)(^|[^a-z])(id|index|key|no|nr|row)\.?$|[a-z](?-i:I[Dd])$|^unnamed: 0$")


@dataclass(frozen=True)
class Variable:
    """If a variable has `levels`, its values are their numbers."""

    kind: VariableKind
    levels: tuple[str, ...] = ()

    @property
    def is_discrete(self) -> bool:
        """Whether a fraction means nothing, whatever type holds the values."""
        return self.kind == "boolean" or bool(self.levels)


class Column(NamedTuple):
    """One column of a table of any library or file."""

    name: str
    holds: Literal["numbers", "booleans", "text", "categories", "grades", "dates", "other"]
    values: ndarray  # floats with NaN for a gap; for text, categories and grades, the numbers of the levels
    levels: tuple[str, ...] = ()
    moments: ndarray | None = None  # for dates


def infer_kinds(columns: Sequence[Column], kinds: Mapping[str, str] | None = None) -> tuple[Variable, ...]:
    """`kinds` overrule what is inferred, by name."""
    kinds = checked_kinds(kinds, [column.name for column in columns])
    observed = sum(np.count_nonzero(~np.isnan(column.values)) for column in columns)
    is_matrix = observed < SPARSEST * len(columns) * len(columns[0].values)
    variables = []
    for column in columns:
        if column.name in kinds:
            variables.append(_declared(column, kinds[column.name]))
        elif column.holds == "numbers" and is_matrix and not np.isnan(column.values).all():
            variables.append(Variable("real"))
        else:
            variables.append(_inferred(column))
    return tuple(variables)


def checked_kinds(kinds: Mapping[str, str] | None, names: Sequence[str]) -> dict[str, VariableKind]:
    """Raises unless each is a kind, for one of the `names`."""
    if kinds is not None and not isinstance(kinds, Mapping):
        raise TypeError(f'kinds must map columns to kinds, such as {{"zip": "categorical"}}, got {kinds!r}')
    checked = {}
    for name, kind in (kinds or {}).items():
        if str(name) not in names:
            raise ValueError(f'kinds names "{name}", which is not among the columns {", ".join(names[:30])}')
        if kind not in KINDS[:-1]:
            raise ValueError(f'the kind of "{name}" must be one of {", ".join(KINDS[:-1])}, got {kind!r}')
        checked[str(name)] = KINDS[KINDS.index(kind)]
    return checked


def values_for(column: Column, variable: Variable) -> ndarray:
    """The column as the variable's numbers. A level that it does not have, and all free text, is NaN."""
    if column.holds != "numbers" and variable.kind in UNTOUCHED:
        return np.full(len(column.values), np.nan)
    if not variable.levels and column.levels:
        return _renumbered(column.values, [_number(level, column.name) for level in column.levels])
    if not variable.levels or variable.levels == column.levels:
        return column.values
    column = _with_levels(column)
    numbers = {level: float(number) for number, level in enumerate(variable.levels)}
    return _renumbered(column.values, [numbers.get(level, np.nan) for level in column.levels])


def describe_kinds(names: Sequence[object], variables: Sequence[Variable]) -> str:
    """Such as "real: a, b; categorical: c"."""
    parts = []
    for kind in KINDS:
        own = [str(name) for name, variable in zip(names, variables, strict=True) if variable.kind == kind]
        if own:
            parts.append(f"{kind}: {', '.join(own if len(own) <= 8 else [*own[:3], f'... ({len(own)} columns)'])}")
    return "; ".join(parts)


def _inferred(column: Column) -> Variable:
    known = column.values[~np.isnan(column.values)]
    if column.holds == "dates":
        return Variable("time")
    if column.holds == "other":
        return Variable("text")
    if len(known) == 0:
        return Variable("empty")
    if column.holds == "booleans":
        return Variable("boolean")
    if column.holds == "numbers":
        return Variable(_kind_of_numbers(known, column))
    return _of_levels(known, column)


def _kind_of_numbers(known: ndarray, column: Column) -> VariableKind:
    if len(known) < TELLING:
        return "real"
    least, largest = known.min(), known.max()
    if least == largest:
        return "constant"
    if not np.isfinite(known).all() or (known != np.floor(known)).any():
        return "positive" if least >= 0 else "real"
    if (least, largest) == (0, 1):
        return "boolean"
    if ID_NAME.search(column.name) and len(np.unique(known)) == len(column.values):
        return "identifier"
    if least >= 1 and largest - least < MOST_GRADES and len(known) >= TELLING_GRADES:
        return "ordinal"
    return "count" if least >= 0 else "real"


def _of_levels(known: ndarray, column: Column) -> Variable:
    if column.holds == "grades":
        return Variable("ordinal", column.levels)
    distinct = len(np.unique(known))
    if distinct == 1:
        return Variable("constant", column.levels)
    if distinct == len(known) > 2:
        return Variable("identifier")
    varied = distinct > max(len(known) / 2, TELLING)
    if column.holds == "text" and (varied or np.mean([len(level) for level in column.levels]) > LONG_TEXT):
        return Variable("text")
    return Variable("categorical", column.levels)


def _declared(column: Column, kind: VariableKind) -> Variable:
    if kind in UNTOUCHED:
        return Variable(kind)
    if column.holds in ("dates", "other"):
        raise ValueError(f'column "{column.name}" holds neither numbers nor categories, so it cannot be {kind}')
    if np.isnan(column.values).all():
        return Variable("empty")
    if kind == "categorical" or (column.holds == "grades" and kind == "ordinal"):
        return Variable(kind, _with_levels(column).levels)
    if kind == "boolean" and not np.isin(column.values[~np.isnan(column.values)], (0, 1)).all():
        raise ValueError(f'column "{column.name}" has more values than 0 and 1. Make it categorical.')
    if kind in ("boolean", "constant"):
        return Variable(kind, column.levels)
    if kind in ("positive", "count") and np.nanmin(values_for(column, Variable(kind))) < 0:
        raise ValueError(f'column "{column.name}" has negative values, so it cannot be {kind}')
    return Variable(kind)


def _with_levels(column: Column) -> Column:
    """Numbers as the levels of a category."""
    if column.levels:
        return column
    distinct = np.unique(column.values[~np.isnan(column.values)])
    numbers = np.where(np.isnan(column.values), np.nan, np.searchsorted(distinct, column.values))
    levels = tuple(str(int(each)) if each.is_integer() else str(each) for each in distinct.tolist())
    return column._replace(values=numbers, levels=levels)


def _renumbered(values: ndarray, numbers: Sequence[float]) -> ndarray:
    return np.array([*numbers, np.nan])[np.nan_to_num(values, nan=-1).astype(np.int64)]


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f'column "{name}" must hold numbers, but it has "{text}"') from None
