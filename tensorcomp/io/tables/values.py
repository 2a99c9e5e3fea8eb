"""A table's columns of values, with their kinds, and without the marks that stand for gaps."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.marks import found_marks
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.keys import composed, warn_of_near_twins
from tensorcomp.io.tables.layout import Layout
from tensorcomp.io.tables.numbers import GAP_SIGNS, MISSING_WORDS, is_text
from tensorcomp.io.tables.table import Table, sampled
from tensorcomp.observations import frames
from tensorcomp.observations.frames.arrow_tables import read_column
from tensorcomp.observations.kinds import Column, Kind, Real, infer_kinds

# "None" is a likely level, and a dash may be one.
MISSING_LEVELS = (*(word for word in MISSING_WORDS if word != "none"), "?", "..")


class Values(NamedTuple):
    """The columns that are slices of the last mode."""

    places: list[int]
    variables: tuple[Kind, ...]
    matrix: ndarray  # (rows, columns), with NaN in the gaps
    notes: list[str]


def values_of(table: Table, layout: Layout, options: ReadOptions) -> Values:
    """Free text is left out."""
    numbers = [place for place in layout.values if place not in layout.texts]
    arrays = [table.numbers(place) for place in numbers]
    marks, notes = found_marks(arrays, [table.name(place) for place in numbers], options)
    if marks:
        arrays = [np.where(np.isin(each, marks), np.nan, each) for each in arrays]
    read = {place: Column(table.label(place), "numbers", each) for place, each in zip(numbers, arrays, strict=True)}
    columns = [read[place] if place in read else _levels(table, place) for place in layout.values]

    kinds = {table.label(table.find(name)): kind for name, kind in (options.kinds or {}).items()}
    single = len(columns) == 1 and len(layout.keys) > 1 and not kinds
    variables = (Real(),) if single else infer_kinds(columns, kinds)
    if len(layout.keys) > 1 and any(variable.levels for variable in variables):
        raise ValueError("a category can be filled only in a table with one key column or none")
    kept = [slot for slot, place in enumerate(layout.values) if place in read or variables[slot].is_fitted]
    if not kept:
        raise ValueError("it has no column of numbers or categories")
    columns, variables = [columns[slot] for slot in kept], tuple(variables[slot] for slot in kept)
    for column, variable in zip(columns, variables, strict=True):
        if variable.levels:
            warn_of_near_twins(pa.array(variable.levels), f'column "{column.name}"')
    notes += _signs_taken(table, numbers)
    return Values([layout.values[slot] for slot in kept], variables, frames.stack_columns(columns, variables), notes)


def _levels(table: Table, place: int) -> Column:
    cells = table.columns[place]
    if is_text(cells):
        marks = pa.array([*MISSING_LEVELS, *(mark.lower() for mark in table.notation.missing)])
        cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), marks), None, cells)
        cells = pa.chunked_array([composed(cells.combine_chunks())])
    return read_column(table.label(place), cells)


def _signs_taken(table: Table, places: list[int]) -> list[str]:
    texts = [table.columns[place] for place in places[:200] if is_text(table.columns[place])]
    cells = (
        pa.concat_arrays([each.cast(pa.string()) for each in sampled(texts)]) if texts else pa.array([], pa.string())
    )
    signs = cells.filter(pc.is_in(cells, pa.array(GAP_SIGNS))).unique().to_pylist()
    return [f'"{sign}" is taken as missing' for sign in signs if sign not in table.notation.missing]
