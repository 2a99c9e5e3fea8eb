"""Writing predictions for some cells only: those that a file asks for by label, or the highest in each row."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from numpy import ndarray

from tensorcomp.io import prefix_errors
from tensorcomp.io.source import Extras, ReadOptions
from tensorcomp.io.tables.keys import Spellings, fold_time_key, read_label_key
from tensorcomp.io.tables.reading import get_full_suffix, open_table
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.text_tables import format_cells, write_rows
from tensorcomp.io.tables.writing import make_extra_columns
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.observations import Axis, Observations
from tensorcomp.observations.tables.modes import Key
from tensorcomp.support.errors import require_integer

# The top of each row is found by scoring this many cells at once, which bounds the memory.
CELLS_AT_ONCE = 2**23
# Scoring more cells than this in all would take too long.
MOST_SCORED = 10**10

Write = Callable[[Model, Path, Extras], None]


def read_queries(path: Path, axes: tuple[Axis, ...], options: ReadOptions) -> tuple[str, Write]:
    """Read a table whose rows name cells by their labels on the `axes`.

    Returns:
        The suffix of the answers, and a function that writes them: the file's own rows, with predictions beside them.
    """
    names = [axis.name.removesuffix(" (day)") for axis in axes if not axis.name.endswith(" (time)")]
    path.open("rb").close()
    with prefix_errors(path):
        table = open_table(path, options)
        if table.header is None and set(names[:1]) <= {column[0].as_py() for column in table.columns}:
            table = open_table(path, replace(options, header=True))
        named = [table.header.index(name) for name in names if table.header and name in table.header]
        least = len(names)
        if axes[-1].kind == "variable":  # with no column for the variable, all are predicted
            least -= 1
        columns = named if len(named) >= least else list(range(min(len(names), len(table.columns))))
        if len(columns) < least or (named and named != columns[: len(named)]):
            raise ValueError(f"it needs a column for each of {', '.join(names[:least])}")
        indices = _locate_rows(table, columns, axes, options)

    def write(model: Model, target: Path, extras: Extras) -> None:
        answers = {}
        variables = axes[-1].labels if len(indices) < len(axes) else [None]
        for slot, variable in enumerate(variables):
            wanted = np.pad(indices, ((0, len(axes) - len(indices)), (0, 0)), constant_values=slot)
            prefix = "" if variable is None else f"{variable}_"
            answers[f"{prefix}prediction"] = model.predict(wanted).cpu().numpy()
            answers |= make_extra_columns(model, wanted, np.ones(len(table), bool), extras._replace(mark=False), prefix)
        table.save(target, Changes(0, {}, {}, answers))

    return get_full_suffix(path), write


def make_top_writer(shape: tuple[int, ...], k: int, data: Observations | None) -> Write:
    """Return a function that writes the `k` highest predictions for each slice of the first mode.

    The cells that `data` has entries for are left out.
    """
    require_integer("top", k, at_least=1)
    width = math.prod(shape[1:])
    if math.prod(shape) > MOST_SCORED or width > 8 * CELLS_AT_ONCE:
        raise ValueError(f"top would have to score all the cells of shape {shape}, which are too many. Use queries.")

    def write(model: Model, target: Path, extras: Extras) -> None:
        step = max(CELLS_AT_ONCE // width, 1)
        blocks = (slice(first, first + step) for first in range(0, shape[0], step))
        found = [_find_top_cells(model, block, min(k, width), data) for block in blocks]
        rows, places, cells = np.concatenate(found, 1)
        indices = np.stack([rows, *np.unravel_index(cells, shape[1:])])
        numbers = {"rank": places + 1.0, "prediction": model.predict(indices).cpu().numpy()}
        numbers |= make_extra_columns(model, indices, np.ones(len(rows), bool), extras._replace(mark=False), "")
        labels = [
            pa.array(map(str, axis.labels), pa.string()).take(index)
            for axis, index in zip(model.axes, indices, strict=True)
        ]
        with target.open("w", encoding="utf-8", newline="") as stream:
            header = [*(axis.name for axis in model.axes), *numbers]
            write_rows(stream, header, [*labels, *(format_cells(each, ".") for each in numbers.values())])

    return write


def _find_top_cells(model: Model, rows: slice, k: int, data: Observations | None) -> ndarray:
    """Return the row, the rank from 0 and the flat position of the `k` best cells in each row, as (3, count).

    Scores are taken before any bounds, which would tie the best.
    """
    scores = get_parts(model).form.mixed(0, lambda slices: slices[rows]).dense().to("cpu", copy=True)
    if data is not None:
        firsts = data.indices[0].contiguous()
        begin, end = torch.searchsorted(firsts, firsts.new_tensor([rows.start, rows.stop])).tolist()
        scores[firsts[begin:end] - rows.start, *data.indices[1:, begin:end]] = -math.inf
    values, cells = scores.flatten(1).topk(k)
    row, place = values.isfinite().nonzero().T
    return torch.stack([row + rows.start, place, cells[row, place]]).numpy()


def _locate_rows(table: Table, columns: list[int], axes: tuple[Axis, ...], options: ReadOptions) -> ndarray:
    """Return the indices (modes, rows) of the labels in the `columns`. Raise at a label that the `axes` lack."""
    indices: list[ndarray] = []
    for column in columns:
        axis = axes[len(indices)]
        if axis.kind in ("text", "variable"):
            codes, cells = Spellings.from_column(table, column)
            keys = [Key(codes, Axis("", tuple(cells.to_pylist())))]
        elif axis.kind == "day":
            keys = fold_time_key(table, column, options)
        else:
            keys = [read_label_key(table, column, options)]
        for key, axis in zip(keys, axes[len(indices) :], strict=False):
            indices.append(np.array(axis.find_labels(key.axis.labels))[key.indices])
            if indices[-1].min() < 0:
                row = int(indices[-1].argmin())
                label = key.axis.labels[key.indices[row]]
                raise ValueError(f'{table.describe_cell(column, row)}: the model has no {axis.name} "{label}"')
    return np.stack(indices)
