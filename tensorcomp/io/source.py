"""What a reader returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import BinaryIO

from tensorcomp.models import Model
from tensorcomp.observations import Observations


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file may leave open. `tensorcomp.read` describes each."""

    key_columns: Sequence[str | int] | None = None
    value_column: str | int | None = None
    variable: str | None = None
    missing: str | float | Sequence[str | float] | None = None
    shape: Sequence[int] | None = None
    index_base: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.index_base not in (None, 0, 1):
            raise ValueError(f"index_base must be 0 or 1, got {self.index_base!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", got {self.decimal!r}')
        if self.delimiter is not None and not (isinstance(self.delimiter, str) and len(self.delimiter) == 1):
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}")
        if isinstance(self.key_columns, str | int):
            raise TypeError(f"key_columns must be a list of two columns or more, got {self.key_columns!r}")

    @property
    def missing_marks(self) -> list[str]:
        marks = [self.missing] if isinstance(self.missing, str | int | float) else self.missing or []
        return [str(mark) for mark in marks]

    @property
    def missing_numbers(self) -> list[float]:
        return [float(mark) for mark in self.missing_marks if _is_float(mark)]


@dataclass(frozen=True)
class Source:
    """Entries, and the way back to the format that they came in."""

    data: Observations
    suffix: str  # of the completed file
    write: Callable[[Model, BinaryIO], None] | None  # None if there are too many cells to write
    notes: tuple[str, ...] = ()  # what was inferred
    test: Observations | None = None  # true values that the fit must not see


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
