"""What a variable may hold, with one class for each kind."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.support.packing import Saved

# A category with more levels than this has indicators only for its common ones.
MOST_LEVELS = 32
# A level is common if it holds this share of the rows.
COMMON = 1 / 64
# In place of a level's number, this marks a coded column that holds the variable's own value.
NO_LEVEL = -1
# And these mark the two coded columns of an angle.
SINE = -2
COSINE = -3


class Column(NamedTuple):
    """One column of a table, from any library or file."""

    name: str
    holds: Literal["numbers", "booleans", "text", "categories", "grades", "dates", "other"]
    values: ndarray  # floats with NaN for a gap; for text, categories and grades, the numbers of the levels
    levels: tuple[str, ...] = ()
    moments: ndarray | None = None  # for dates


@dataclass(frozen=True)
class Kind(Saved, tag=None):
    """What one variable may hold, and the scale on which it is fitted.

    A new kind is a frozen dataclass, declared with the name that it has in saved files. It overrides any of `check`,
    `limits`, and the pair `encode` and `decode`. Pass an instance for a column in `complete(kinds=...)`.

    Attributes:
        levels: the names of the values, if the variable's values are their numbers.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Percentage(tc.extend.Kind, tag="example.percentage"):
        ...     def limits(self, least, most):
        ...         return 0, 100
        >>> Percentage().name
        'percentage'
    """

    levels: tuple[str, ...] = ()

    is_fitted: ClassVar[bool] = True  # otherwise the column is given back as it came
    is_quantity: ClassVar[bool] = True  # whether its values vary, and their differences mean something
    may_be_logged: ClassVar[bool] = False  # whether its logarithm is fitted if it spans powers of ten

    @property
    def name(self) -> str:
        """The kind's name in messages and in `kinds=`, which is the last part of its tag."""
        return str(self.tag).rpartition(".")[2]

    @property
    def is_discrete(self) -> bool:
        """Whether a fraction means nothing, whatever type holds the values."""
        return bool(self.levels)

    @property
    def takes_bounds(self) -> bool:
        """Whether the user's `bounds` can apply to the variable."""
        return self.is_fitted and not self.levels

    @property
    def changes_values(self) -> bool:
        """Whether `encode` does anything."""
        return type(self).encode is not Kind.encode

    @property
    def needs_coding(self) -> bool:
        """Whether a fit to the values as they stand would be wrong, and not merely worse."""
        return bool(self.levels) or self.changes_values or type(self) not in BUILT_IN_KINDS

    def check(self, values: ndarray, name: str) -> None:
        """Raise a ValueError if the observed values of the column with this name cannot be of this kind."""
        return

    def limits(self, least: float, most: float) -> tuple[float, float]:
        """Return the lowest and the highest fill, given the least and the largest observed value."""
        return -math.inf, math.inf

    def encode(self, values: Tensor) -> Tensor:
        """Map values to the scale on which they are fitted, by a rising function. An impossible value becomes NaN."""
        return values

    def decode(self, encoded: Tensor) -> Tensor:
        """Map fitted numbers back to values. This is the inverse of `encode`."""
        return encoded

    def list_coded_columns(self, values: Tensor) -> list[int]:
        """Return, for each column that the variable gets in the fit, the level that it indicates or `NO_LEVEL`."""
        return [NO_LEVEL]

    def declare(self, column: Column) -> "Kind":
        """Return this kind for a column that the user says is of it, with the column's levels if it keeps them."""
        if column.holds in ("dates", "other"):
            raise ValueError(
                f'column "{column.name}" holds neither numbers nor categories, so it cannot be {self.name}'
            )
        if np.isnan(column.values).all():
            return Empty()
        kind = replace(self, levels=self._choose_levels(column))
        values = convert_column(column, kind)
        kind.check(values[~np.isnan(values)], column.name)
        return kind

    def _choose_levels(self, column: Column) -> tuple[str, ...]:
        return self.levels


class Real(Kind, tag="kind.real"):
    """Any number."""


class Positive(Kind, tag="kind.positive"):
    """A number that is not negative."""

    may_be_logged = True

    def check(self, values: ndarray, name: str) -> None:
        if values.min() < 0:
            raise ValueError(f'column "{name}" has negative values, so it cannot be {self.name}')

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return 0.0, math.inf


class Count(Positive, tag="kind.count"):
    """A whole number that is not negative."""


class Logarithmic(Positive, tag="kind.logarithmic"):
    """A positive number that spans powers of ten. A fit chooses this itself, so it has no name in `kinds=`."""

    def encode(self, values: Tensor) -> Tensor:
        return torch.where(values > 0, values.log(), torch.nan)

    def decode(self, encoded: Tensor) -> Tensor:
        return encoded.exp()


class RunningTotal(Real, tag="kind.running_total"):
    """A total that only falls when its meter is reset. In a series, its fills rise between the readings around them."""


@dataclass(frozen=True)
class Angle(Kind, tag="kind.angle"):
    """A direction, fitted as its sine and its cosine. Its fills lie within a `period` from the `start`."""

    period: float = 360.0
    start: float = 0.0

    @classmethod
    def measure(cls, values: ndarray) -> "Angle":
        """Return the kind in degrees or radians, from zero or around it, as the observed values show."""
        are_radians = np.abs(values).max() <= round(math.tau, 1) and (values != np.round(values)).any()
        period = math.tau if are_radians else 360.0
        return cls(period=period, start=-period / 2 if values.min() < 0 else 0.0)

    @property
    def changes_values(self) -> bool:
        return True

    def covers(self, values: ndarray) -> bool:
        """Return whether the values lie within one turn, which may have been rounded up."""
        slack = self.period / 300
        return bool(self.start - slack <= values.min() and values.max() <= self.start + self.period + slack)

    def list_coded_columns(self, values: Tensor) -> list[int]:
        return [SINE, COSINE]

    def declare(self, column: Column) -> Kind:
        kind = super().declare(column)
        if kind != Angle():
            return kind
        values = convert_column(column, kind)
        return self.measure(values[~np.isnan(values)])


class Ordinal(Kind, tag="kind.ordinal"):
    """A grade on a short scale, which no fill leaves."""

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return least, most

    def _choose_levels(self, column: Column) -> tuple[str, ...]:
        if column.holds == "grades":
            return column.levels
        return ()


class Boolean(Kind, tag="kind.boolean"):
    """Yes or no, fitted as the probability of yes."""

    is_quantity = False
    is_discrete = True

    def check(self, values: ndarray, name: str) -> None:
        if not np.isin(values, (0, 1)).all():
            raise ValueError(f'column "{name}" has more values than 0 and 1. Make it categorical.')

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return 0.0, 1.0

    def list_coded_columns(self, values: Tensor) -> list[int]:
        return [1]

    def _choose_levels(self, column: Column) -> tuple[str, ...]:
        return column.levels


class Categorical(Kind, tag="kind.categorical"):
    """One of several levels with no order, fitted as an indicator for each."""

    is_quantity = False

    @property
    def has_many_levels(self) -> bool:
        """Whether only its common levels get an indicator."""
        return len(self.levels) > MOST_LEVELS

    def list_coded_columns(self, values: Tensor) -> list[int]:
        known = values[~values.isnan()]
        counts = torch.bincount(known.long(), minlength=len(self.levels))
        fewest = COMMON * len(known) if self.has_many_levels else 1
        # With no indicator at all, a row that has only this value would pass for an empty one.
        return (counts >= fewest).nonzero()[:, 0].tolist() or [int(counts.argmax())]

    def _choose_levels(self, column: Column) -> tuple[str, ...]:
        return _make_levels(column).levels


class Constant(Kind, tag="kind.constant"):
    """The same value in every row. It takes no part in the fit, and its gaps get that value."""

    is_quantity = False

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return least, most

    def list_coded_columns(self, values: Tensor) -> list[int]:
        return []

    def _choose_levels(self, column: Column) -> tuple[str, ...]:
        return column.levels


class Empty(Kind, tag="kind.empty"):
    """A column with no value at all."""

    is_quantity = False


class Unfitted(Kind, tag=None):
    """A column that takes no part in the fit, and keeps its gaps."""

    is_fitted = False
    is_quantity = False
    needs_coding = True

    def limits(self, least: float, most: float) -> tuple[float, float]:
        return math.nan, math.nan

    def list_coded_columns(self, values: Tensor) -> list[int]:
        return []

    def declare(self, column: Column) -> Kind:
        return self


class Identifier(Unfitted, tag="kind.identifier"):
    """A name or a number that tells the rows apart."""

    needs_coding = False


class Text(Unfitted, tag="kind.text"):
    """Free text."""


class Time(Unfitted, tag="kind.time"):
    """A date, or a part of one."""


BUILT_IN_KINDS = (
    *(Real, Positive, Count, RunningTotal, Angle, Ordinal, Boolean, Categorical),
    *(Constant, Identifier, Text, Time, Empty),
)
KINDS_BY_NAME: dict[str, Kind] = {kind().name: kind() for kind in BUILT_IN_KINDS if kind is not Empty}

GivenKinds = Mapping[str, str | Kind]


def parse_kinds(given: GivenKinds | None, names: Sequence[str]) -> dict[str, Kind]:
    """Return the user's kinds as objects. Raise unless each is a kind, for one of the columns with these names."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f'kinds must map columns to kinds, such as {{"zip": "categorical"}}, got {given!r}')
    kinds = {}
    for name, kind in (given or {}).items():
        if str(name) not in names:
            raise ValueError(f'kinds names "{name}", which is not among the columns {", ".join(names[:30])}')
        kinds[str(name)] = parse_kind(kind, f'the kind of "{name}"')
    return kinds


def parse_kind(given: object, whose: str) -> Kind:
    """Return a kind that the user gave by its name or as an object. Raise if it is neither."""
    if isinstance(given, Kind):
        return given
    if isinstance(given, str) and given in KINDS_BY_NAME:
        return KINDS_BY_NAME[given]
    raise ValueError(f"{whose} must be one of {', '.join(KINDS_BY_NAME)}, got {given!r}")


def convert_column(column: Column, kind: Kind) -> ndarray:
    """Return the column as numbers of this kind. A level that the kind does not have, and all free text, is NaN."""
    if column.holds != "numbers" and not kind.is_fitted:
        return np.full(len(column.values), np.nan)
    if not kind.levels and column.levels:
        return _replace_levels(column.values, [_parse_number(level, column.name) for level in column.levels])
    if not kind.levels or kind.levels == column.levels:
        return column.values
    column = _make_levels(column)
    numbers = {level: float(number) for number, level in enumerate(kind.levels)}
    return _replace_levels(column.values, [numbers.get(level, np.nan) for level in column.levels])


def describe_kinds(names: Sequence[object], kinds: Sequence[Kind]) -> str:
    """Return the columns' names grouped by their kinds, such as "real: a, b; categorical: c"."""
    groups: dict[str, list[str]] = {kind().name: [] for kind in BUILT_IN_KINDS}
    for name, kind in zip(names, kinds, strict=True):
        groups.setdefault(kind.name, []).append(str(name))
    parts = []
    for kind_name, own in groups.items():
        if len(own) > 8:
            own = [*own[:3], f"... ({len(own)} columns)"]
        if own:
            parts.append(f"{kind_name}: {', '.join(own)}")
    return "; ".join(parts)


def _make_levels(column: Column) -> Column:
    """Return a column of numbers as one whose distinct numbers are the levels of a category."""
    if column.levels:
        return column
    distinct = np.unique(column.values[~np.isnan(column.values)])
    numbers = np.where(np.isnan(column.values), np.nan, np.searchsorted(distinct, column.values))
    levels = tuple(str(int(each)) if each.is_integer() else str(each) for each in distinct.tolist())
    return column._replace(values=numbers, levels=levels)


def _replace_levels(values: ndarray, numbers: Sequence[float]) -> ndarray:
    """Replace each level's number in `values` by its element of `numbers`. Gaps stay NaN."""
    return np.array([*numbers, np.nan])[np.nan_to_num(values, nan=-1).astype(np.int64)]


def _parse_number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f'column "{name}" must hold numbers, but it has "{text}"') from None
