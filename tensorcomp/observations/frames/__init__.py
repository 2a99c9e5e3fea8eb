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
from tensorcomp.observations.frames.dating import dated
from tensorcomp.observations.variables import Column, Variable, values_for, variables_of


def is_frame(thing: object) -> bool:
    return foreign.is_of(thing, "pandas", "DataFrame") or arrow_tables.is_table(thing)


def columns_of(frame: Any) -> list[Column]:
    if 0 in frame.shape:
        raise ValueError(f"a table needs rows and columns, got one of shape {tuple(frame.shape)}")
    return _library(frame).columns_of(frame)


def plain_axes(frame: Any) -> tuple[Axis, Axis]:
    """The labels of the rows and of the columns."""
    return _library(frame).axes_of(frame)


def numbers_and_axes(frame: Any, kinds: Mapping[str, str] | None = None) -> tuple[ndarray, tuple[Axis, Axis]]:
    """A matrix of the frame's shape, with the numbers of the levels in place of categories."""
    columns, (rows, names) = columns_of(frame), plain_axes(frame)
    rows, variables = dated(rows, columns, variables_of(columns, kinds), declared=set(map(str, kinds or ())))
    return matrix_of(columns, variables), (rows, replace(names, variables=variables))


def matrix_of(columns: Sequence[Column], variables: Sequence[Variable]) -> ndarray:
    """In float32 if all the columns are."""
    return np.stack([values_for(column, variable) for column, variable in zip(columns, variables, strict=True)], 1)


def with_fills(frame: Any, fills: Mapping[int, ndarray], variables: Sequence[Variable]) -> Any:
    """A copy with the same dtypes. `fills` has a number for each row of some columns, or NaN where it is to stay."""
    return _library(frame).with_fills(frame, fills, variables)


def _library(frame: Any) -> ModuleType:
    return arrow_tables if arrow_tables.is_table(frame) else pandas_frames
