"""The user's table of features or coordinates, and which of its rows belongs to which slice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy import ndarray

from tensorcomp.observations import checks, foreign, frames
from tensorcomp.observations.axes import Axis, format_dates, format_label
from tensorcomp.observations.entries import Observations
from tensorcomp.observations.frames import read_column
from tensorcomp.observations.kinds import Column


@dataclass(frozen=True)
class SideTable:
    """A row for each slice: named columns, or one matrix of numbers that may be sparse."""

    count: int
    columns: Sequence[Column] = ()
    matrix: Any = None  # an array with NaN in its gaps, or a sparse array of SciPy
    labels: Sequence[str] | range | None = None  # of the rows, if they have any

    @classmethod
    def convert(cls, given: Any, option: str) -> Self:
        """Return the table in an array, a sparse matrix, a series or a frame. `option` names it in errors."""
        if isinstance(given, cls):
            return given
        if foreign.is_instance_of(given, "xarray", "DataArray") and given.ndim in (1, 2):
            given = given.to_pandas()
        if hasattr(given, "to_frame") and not frames.is_frame(given):
            given = given.to_frame()
        if frames.is_frame(given):
            rows = frames.read_axes(given)[0]
            is_counting = rows.labels == range(len(rows))
            return cls(len(rows), frames.read_columns(given), labels=None if is_counting else rows.labels)
        if isinstance(given, Observations) or foreign.is_sparse(given):
            matrix = _convert_sparse(given, option)
            return cls(matrix.shape[0], matrix=matrix)
        array = given.detach().cpu().numpy() if hasattr(given, "detach") else np.asanyarray(given)
        if array.ndim not in (1, 2) or 0 in array.shape:
            raise ValueError(f"{option} must have a row for each slice, got {type(given).__name__} of {array.shape}")
        array = array.reshape(len(array), -1)
        if array.dtype.kind in "biuf":
            floats = array if array.dtype == np.float32 else array.astype(float)
            return cls(len(array), matrix=np.ma.filled(floats, np.nan))
        return cls(len(array), [_convert_column(str(place), each) for place, each in enumerate(array.T)])

    def take_labels_from(self, axis: Axis) -> Self:
        """Return the table with a column as its labels, if one has the mode's name or holds labels of its text."""
        for place, column in enumerate(self.columns):
            is_text = axis.kind == "text" and self.labels is None and len(column.levels) == self.count
            if column.name == axis.name or (is_text and max(axis.find_labels(column.levels)) >= 0):
                others = [*self.columns[:place], *self.columns[place + 1 :]]
                return replace(self, columns=others, labels=_format_cells(column)) if others else self
        return self


class Matching(NamedTuple):
    """Where a table's rows go."""

    rows: ndarray  # for each slice, its row or -1; and then the rows of other labels
    spare_labels: Sequence[str]  # those other labels


def match_rows(table: SideTable, axis: Axis, has_labels: bool, option: str) -> Matching:
    """Match the rows to the slices: by label if both have labels, and otherwise in order.

    Raises:
        ValueError: if the lengths differ where the order counts, a label repeats, or no label matches.
    """
    if table.labels is None or not has_labels:
        if table.count != len(axis):
            advice = f' To match them by label, give it a column "{axis.name}".' if has_labels else ""
            raise ValueError(f"{option} has {table.count:,} rows, but {axis.name} has {len(axis):,} slices.{advice}")
        return Matching(np.arange(table.count), ())
    labels = list(map(str, table.labels))
    if len(set(labels)) < len(labels):
        distinct, counts = np.unique(labels, return_counts=True)
        raise ValueError(f'{option} has {counts.max()} rows with the label "{distinct[counts.argmax()]}". Keep one.')
    slices = np.array(axis.find_labels(labels))
    if slices.max() < 0:
        raise ValueError(
            f'none of the labels of {option}, such as "{labels[0]}", is one of {axis.name}, such as '
            f'"{axis.labels[0]}". To match its rows in order, pass an array.'
        )
    rows, spare = np.full(len(axis), -1), np.flatnonzero(slices < 0)
    rows[slices[slices >= 0]] = np.flatnonzero(slices >= 0)
    return Matching(np.concatenate([rows, spare]), [labels[row] for row in spare])


def _convert_sparse(given: Any, option: str) -> Any:
    """Return a sparse matrix as SciPy's. The absent cells of `Observations` are gaps, so their values are centred."""
    from scipy import sparse

    if isinstance(given, Observations):
        indices, values, shape = given.indices, given.values - given.values.mean(), given.shape
    else:
        indices, values, shape = foreign.read_stored_entries(given)
    if len(shape) != 2:
        raise ValueError(f"{option} must be a matrix with a row for each slice, got the shape {tuple(shape)}")
    cells, numbers = (checks.as_tensor(each, option).cpu().numpy() for each in (indices, values))
    return sparse.csr_array((np.where(np.isnan(numbers), 0, numbers).astype(np.float32), tuple(cells)), tuple(shape))


def _convert_column(name: str, cells: ndarray) -> Column:
    """Return an array of dates, text or objects as a column."""
    import pyarrow as pa

    return read_column(name, pa.chunked_array([pa.array(cells, from_pandas=True)]))


def _format_cells(column: Column) -> Sequence[str]:
    """Return a column's cells as labels."""
    if np.isnan(column.values).any():
        raise ValueError(f'row {int(np.isnan(column.values).argmax())}, column "{column.name}": a label is missing')
    if column.moments is not None:
        return format_dates(column.moments)
    if column.levels:
        return [column.levels[code] for code in column.values.astype(int)]
    return list(map(format_label, column.values))


def convert_to_numbers(column: Column, option: str) -> ndarray:
    """Return a column of numbers or dates as floats, with dates in seconds. Raise for any other."""
    if column.moments is not None:
        return column.values + count_seconds(column.moments)
    if column.holds in ("numbers", "booleans") or np.isnan(column.values).all():
        return column.values
    raise TypeError(f'column "{column.name}" of {option} must hold numbers or dates')


def count_seconds(moments: ndarray) -> ndarray:
    """Return the seconds since 1970 of each datetime64."""
    return (moments - np.datetime64(0, "s")) / np.timedelta64(1, "s")
