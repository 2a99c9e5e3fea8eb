"""What a reader takes and returns."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from tensorcomp.models import Model
from tensorcomp.observations import Observations
from tensorcomp.observations.kinds import GivenKinds
from tensorcomp.support.advice import advise_for_command_line, format_option
from tensorcomp.support.errors import require_flag

__all__ = ["Extras", "ReadOptions", "Source", "advise_for_command_line", "format_option"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The options that settle what a file leaves open. `tensorcomp.read` describes each."""

    key_columns: Sequence[str | int] | None = None
    value_columns: str | int | Sequence[str | int] | None = None
    fold_time: str | int | None = None
    variable: str | None = None
    mask: str | os.PathLike[str] | None = None
    mask_marks: str | None = None
    missing: str | float | Sequence[str | float] | None = None
    shape: Sequence[int] | None = None
    index_base: int | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    kinds: GivenKinds | None = None
    add_rows: bool | None = None
    fill_unobserved: bool | None = None  # only for writing

    def __post_init__(self) -> None:
        if self.index_base not in (None, 0, 1):
            raise ValueError(f"index_base must be 0 or 1, got {self.index_base!r}")
        if self.mask_marks not in (None, "observed", "gaps"):
            raise ValueError(f'mask_marks must be "observed" or "gaps", got {self.mask_marks!r}')
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        if self.delimiter is not None and not (isinstance(self.delimiter, str) and len(self.delimiter) == 1):
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}")
        if isinstance(self.key_columns, str | int):
            raise TypeError(f"key_columns must be a list of columns, got {self.key_columns!r}")
        if self.kinds is not None and not isinstance(self.kinds, Mapping):
            raise TypeError(f"kinds must map columns to kinds, as in {format_option('kinds', {'zip': 'categorical'})}")
        for name in ("header", "day_first", "add_rows", "fill_unobserved"):
            if getattr(self, name) is not None:
                require_flag(name, getattr(self, name))

    @property
    def missing_marks(self) -> list[str]:
        """The words and numbers that the user says mean missing, as text."""
        marks = [self.missing] if isinstance(self.missing, str | int | float) else self.missing or []
        return [str(mark) for mark in marks]

    @property
    def missing_numbers(self) -> list[float]:
        """The `missing_marks` that are numbers."""
        return [float(mark) for mark in self.missing_marks if _is_float(mark)]


class Extras(NamedTuple):
    """The marks and intervals that are to be written beside the filled values."""

    mark: bool = False
    interval: float | None = None  # its level


@dataclass(frozen=True)
class Source:
    """A file's entries, and the way back to the format that they came in."""

    data: Observations
    suffix: str  # of the completed file
    write: Callable[[Model, Path, Extras], None] | None  # None if there are too many cells to write
    notes: tuple[str, ...] = ()  # what was inferred
    test: Observations | None = None  # true values that the fit must not see
    bounds: tuple[float, float] | None = None  # of what the format can hold
    tabular: bool = False  # whether the extras go into the completed file
    reading: dict[str, Any] = field(default_factory=dict)  # the options that read another such file in the same way
    whole: Observations | None = None  # all that is known, if `data` and `test` are only its usual split
    valid: Observations | None = None  # entries to choose settings on, which the fit must not see either
    peak: float | None = None  # for a picture, the range of its values
    factor: Tensor | None = None  # the true one, of a generated symmetric tensor


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
