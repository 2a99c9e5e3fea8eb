"""Profiling a file's columns for the choice of its keys and values, and reading the values with their kinds."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from tensorcomp.io.marks import find_gap_marks
from tensorcomp.io.source import ReadOptions
from tensorcomp.io.tables.keys import normalise_accents, warn_of_similar_labels
from tensorcomp.io.tables.numbers import (
    GAP_SIGNS,
    MISSING_WORDS,
    Notation,
    is_text,
    nullify_marks,
    read_affixed_numbers,
    split_limits,
)
from tensorcomp.io.tables.table import Table, sample_rows
from tensorcomp.observations import frames
from tensorcomp.observations.frames import read_column
from tensorcomp.observations.kinds import Column, Kind
from tensorcomp.observations.tables.dates import looks_like_date
from tensorcomp.observations.tables.layout import Choices, Layout, choose_layout
from tensorcomp.observations.tables.modes import infer_value_kinds
from tensorcomp.observations.tables.rules import Profile

# "None" is a likely level, and a dash may be one.
MISSING_LEVELS = (*(word for word in MISSING_WORDS if word != "none"), "?", "..")
# A column with limits, such as <0.5, is of measurements if it has so many distinct numbers too.
FEWEST_MEASURED = 3


def choose_columns(table: Table, options: ReadOptions) -> Layout:
    """Return which columns are keys and which hold values. Raise if that is not plain."""
    named = [options.value_columns] if isinstance(options.value_columns, str | int) else options.value_columns
    choices = Choices(
        keys=None if options.key_columns is None else [table.find_column(name) for name in options.key_columns],
        values=None if named is None else [table.find_column(name) for name in named],
        declared=[table.find_column(name) for name in options.kinds or ()],
        folded=None if options.fold_time is None else table.find_column(options.fold_time),
        has_indices=options.shape is not None or options.index_base is not None,
    )
    return choose_layout(_profile_columns(table, skipped=set(choices.keys or ())), table.header is not None, choices)


def _profile_columns(table: Table, skipped: set[int]) -> list[Profile]:
    """Return the profile of each column that is neither nested nor `skipped`, from a sample of the rows."""
    flat = [at for at, column in enumerate(table.columns) if not (pa.types.is_nested(column.type) or at in skipped)]
    samples = sample_rows([table.columns[place] for place in flat]) if flat else []
    names = table.header or [""] * len(table.columns)
    return [_profile_cells(at, names[at], cells, table.notation) for at, cells in zip(flat, samples, strict=True)]


def _profile_cells(place: int, name: str, cells: pa.Array, notation: Notation) -> Profile:
    """Profile a sample of a column. It is of numbers if they are most of its cells, or of its distinct cells."""
    encoded = pc.dictionary_encode(cells.cast(pa.string()) if pa.types.is_null(cells.type) else cells, "encode")
    spellings, codes = encoded.dictionary, np.asarray(encoded.indices)
    numbers, wrong = read_affixed_numbers(spellings, notation)
    known = ~np.isnan(numbers)
    if wrong.any() and known.sum() >= FEWEST_MEASURED:  # then a limit is a gap, and no level of a category
        wrong = wrong & (split_limits(spellings)[1] == 0)
    if wrong[codes].sum() < max(known[codes].sum(), 1) or 2 * wrong.sum() < known.sum():
        return Profile(place, name, codes, len(spellings), numbers[codes][known[codes]], not (known | wrong).all())
    if not is_text(spellings):
        return Profile(place, name, codes, len(spellings), None, cells.null_count > 0, pa.types.is_temporal(cells.type))
    blank = pc.is_in(spellings.fill_null(""), pa.array(["", "?"])).true_count > 0
    return Profile(place, name, codes, len(spellings), None, blank, looks_like_date(spellings[0].as_py() or ""))


class Values(NamedTuple):
    """A table's columns of values, which are the slices of its last mode."""

    places: list[int]
    variables: tuple[Kind, ...]
    matrix: ndarray  # (rows, columns), with NaN in the gaps
    notes: list[str]
    limits: tuple[ndarray, ndarray] | None = None  # the cells such as <0.5 and those such as >90, as two such matrices


def read_values(table: Table, layout: Layout, options: ReadOptions) -> Values:
    """Read the columns of values and infer their kinds. Marks for gaps become NaN, and free text is left out."""
    numbers = [place for place in layout.values if place not in layout.texts]
    parsed = {place: table.parse_values(place) for place in numbers}
    limited = {place: pair for place, pair in parsed.items() if pair[1].any()}
    arrays = [np.where(sides, np.nan, each) if place in limited else each for place, (each, sides) in parsed.items()]
    marks, notes = find_gap_marks(arrays, [table.describe_column(place) for place in numbers], options)
    if marks:
        arrays = [np.where(np.isin(each, marks), np.nan, each) for each in arrays]
    read = {place: Column(table.get_label(place), "numbers", each) for place, each in zip(numbers, arrays, strict=True)}
    columns = {place: read[place] if place in read else read_categories(table, place) for place in layout.values}

    kinds = {table.get_label(table.find_column(name)): kind for name, kind in (options.kinds or {}).items()}
    chosen = infer_value_kinds(columns, layout, kinds)
    kept, variables = [columns[place] for place in chosen], tuple(chosen.values())
    for column, variable in zip(kept, variables, strict=True):
        if variable.levels:
            warn_of_similar_labels(pa.array(variable.levels), f'column "{column.name}"')
    notes += _note_gap_signs(table, numbers)
    values = Values(list(chosen), variables, frames.stack_columns(kept, variables), notes)
    return _add_limits(values, {place: pair for place, pair in limited.items() if place in chosen})


def _add_limits(values: Values, limited: dict[int, tuple[ndarray, ndarray]]) -> Values:
    """Return the values with the numbers and the sides of the columns that hold limits, by their places."""
    if not limited:
        return values
    below, above = np.full((2, *values.matrix.shape), np.nan)
    for place, (numbers, sides) in limited.items():
        slot = values.places.index(place)
        below[sides < 0, slot], above[sides > 0, slot] = numbers[sides < 0], numbers[sides > 0]
    count = sum(np.count_nonzero(sides) for _, sides in limited.values())
    note = f"{count:,} cells such as <0.5 or >90 are taken as gaps that lie beyond those limits"
    return values._replace(limits=(below, above), notes=[*values.notes, note])


def read_categories(table: Table, place: int) -> Column:
    """Read a column as levels, with its marks for gaps as gaps, and with one spelling for each accent."""
    cells = table.columns[place]
    if is_text(cells):
        cells = nullify_marks(cells, [*MISSING_LEVELS, *table.notation.missing])
        cells = pa.chunked_array([normalise_accents(cells.combine_chunks())])
    return read_column(table.get_label(place), cells)


def _note_gap_signs(table: Table, places: list[int]) -> list[str]:
    """Return a note on each sign, such as a dash, that was taken as missing without the user's word."""
    texts = [table.columns[place] for place in places[:200] if is_text(table.columns[place])]
    if not texts:
        return []
    cells = pa.concat_arrays([each.cast(pa.string()) for each in sample_rows(texts)])
    signs = cells.filter(pc.is_in(cells, pa.array(GAP_SIGNS))).unique().to_pylist()
    return [f'"{sign}" is taken as missing' for sign in signs if sign not in table.notation.missing]
