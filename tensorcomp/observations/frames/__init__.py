"""Tables of pandas, polars and Arrow: to numbers with axes, and back with their gaps filled."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np
from numpy import ndarray

from tensorcomp.observations import foreign
from tensorcomp.observations.axes import Axis
from tensorcomp.observations.frames import arrow_tables, pandas_frames
from tensorcomp.observations.frames.dating import date_rows
from tensorcomp.observations.kinds import Column, GivenKinds, Kind, convert_column, infer_kinds


def is_frame(thing: object) -> bool:
    return foreign.is_instance_of(thing, "pandas", "DataFrame") or arrow_tables.is_table(thing)


def read_columns(frame: Any) -> list[Column]:
    if 0 in frame.shape:
        raise ValueError(f"a table needs rows and columns, got one of shape {tuple(frame.shape)}")
    return _library(frame).read_columns(frame)


def read_axes(frame: Any) -> tuple[Axis, Axis]:
    """The labels of the rows and of the columns."""
    return _library(frame).read_axes(frame)


def read_frame(frame: Any, kinds: GivenKinds | None = None) -> tuple[ndarray, tuple[Axis, Axis]]:
    """A matrix of the frame's shape, with the numbers of the levels in place of categories."""
    columns, (rows, names) = read_columns(frame), read_axes(frame)
    rows, variables = date_rows(rows, columns, infer_kinds(columns, kinds), declared=set(map(str, kinds or ())))
    return stack_columns(columns, variables), (rows, replace(names, variables=variables))


def stack_columns(columns: Sequence[Column], variables: Sequence[Kind]) -> ndarray:
    """In float32 if all the columns are."""
    return np.stack([convert_column(column, variable) for column, variable in zip(columns, variables, strict=True)], 1)


def write_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Kind]) -> Any:
    """A copy with the same dtypes. `fills` has a number for each row of some columns, or NaN where it is to stay."""
    return _library(frame).write_fills(frame, fills, variables)


def _library(frame: Any) -> ModuleType:
    return arrow_tables if arrow_tables.is_table(frame) else pandas_frames
