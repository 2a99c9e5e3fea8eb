"""Writing predictions for some cells only: those that a file asks for by label, or the highest in each row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.io import is_table, open_source, prefix_errors
from tensorcomp.io.source import Extras, ReadOptions
from tensorcomp.io.tables.keys import read_column_keys
from tensorcomp.io.tables.reading import get_full_suffix, open_table
from tensorcomp.io.tables.table import Changes, Table
from tensorcomp.io.tables.text_tables import format_cells, write_rows
from tensorcomp.io.tables.writing import make_extra_columns
from tensorcomp.models import Model
from tensorcomp.models.model import get_parts
from tensorcomp.models.new_labels import append_labels, get_side
from tensorcomp.observations import Axis, Observations
from tensorcomp.observations.tables.modes import Key
from tensorcomp.support.errors import DataWarning, require_integer, warn

# The best cells of so many rows' tops are chosen at once, which bounds the memory.
CANDIDATES_AT_ONCE = 2**22
# Scoring more cells than this in all would take too long, and more than this in one slice too much memory.
MOST_SCORED = 10**10
MOST_IN_SLICE = 2**26

# The column that marks the answers for labels of which nothing is known.
UNKNOWN = "unknown_label"

Write = Callable[[Model, Path, Extras], None]


def read_queries(path: Path, axes: tuple[Axis, ...], options: ReadOptions) -> tuple[str, Write]:
    """Read a table whose rows name cells by their labels on the `axes`.

    Returns:
        The suffix of the answers, and a function that writes them: the file's own rows, with predictions beside them.
        A label that the model has not seen is predicted from its coordinate or its features, or else is marked.
    """
    table, keys = _read_keys(path, axes, options)
    for (column, key), axis in zip(keys, axes, strict=False):
        if axis.kind == "variable" and -1 in (places := axis.find_labels(key.axis.labels)):
            row = int((key.indices == places.index(-1)).argmax())
            label = key.axis.labels[key.indices[row]]
            raise ValueError(f'{path}: {table.describe_cell(column, row)}: the model has no {axis.name} "{label}"')

    def write(model: Model, target: Path, extras: Extras) -> None:
        answers = {}
        model, indices, is_unknown = _place_queries(model, [key for _, key in keys])
        variables = axes[-1].labels if len(indices) < len(axes) else [None]
        for slot, variable in enumerate(variables):
            wanted = np.pad(indices, ((0, len(axes) - len(indices)), (0, 0)), constant_values=slot)
            prefix = "" if variable is None else f"{variable}_"
            answers[f"{prefix}prediction"] = model.predict(wanted).cpu().numpy()
            answers |= make_extra_columns(model, wanted, np.ones(len(table), bool), extras._replace(mark=False), prefix)
        if is_unknown.any():
            answers[UNKNOWN] = is_unknown
            warn(
                f"{path}: {is_unknown.sum():,} of its {len(table):,} rows have a label that the model does not know, "
                f"the first at {table.describe_row(int(is_unknown.argmax()))}. They are answered as for a typical "
                f'slice, and marked in the column "{UNKNOWN}".',
                DataWarning,
            )
        table.save(target, Changes(0, {}, {}, answers))

    return get_full_suffix(path), write


def read_seen_cells(path: Path, axes: tuple[Axis, ...], options: ReadOptions) -> Observations:
    """Read a file of what was seen as entries on a model's axes. Labels that the model lacks are passed over."""
    shape = tuple(map(len, axes))
    if not is_table(path):
        seen = open_source(path).data
        if seen.shape != shape:
            raise ValueError(f"{path}: what was seen must have the model's shape {shape}, got {seen.shape}")
        return seen
    keys = zip(_read_keys(path, axes, options)[1], axes, strict=False)
    indices = np.stack([np.array(axis.find_labels(key.axis.labels))[key.indices] for (_, key), axis in keys])
    if len(indices) < len(axes):
        raise ValueError(f"{path}: it needs a column for each of {', '.join(axis.name for axis in axes)}")
    is_known = (indices >= 0).all(0)
    if not is_known.any():
        raise ValueError(f"{path}: none of its rows has labels that the model knows")
    return Observations(np.unique(indices[:, is_known], axis=1), None, shape)


def make_top_writer(shape: tuple[int, ...], k: int, seen: Observations | None) -> Write:
    """Return a function that writes the `k` highest predictions in each first-mode slice, but for the `seen`."""
    require_integer("top", k, at_least=1)
    if math.prod(shape) > MOST_SCORED or math.prod(shape[1:]) > MOST_IN_SLICE:
        raise ValueError(f"top would have to score all the cells of shape {shape}, which are too many. Use queries.")

    def write(model: Model, target: Path, extras: Extras) -> None:
        step = max(CANDIDATES_AT_ONCE // (math.prod(shape[1:-1]) * min(k, shape[-1])), 1)
        blocks = torch.arange(shape[0], device="cpu").split(step)
        found = np.concatenate([_find_top_cells(model, block, k, seen) for block in blocks], 1)
        places, indices = found[0], found[1:]
        numbers = {"rank": places + 1.0, "prediction": model.predict(indices).cpu().numpy()}
        numbers |= make_extra_columns(model, indices, np.ones(len(places), bool), extras._replace(mark=False), "")
        labels = [
            pa.array(map(str, axis.labels), pa.string()).take(index)
            for axis, index in zip(model.axes, indices, strict=True)
        ]
        with target.open("w", encoding="utf-8", newline="") as stream:
            header = [*(axis.name for axis in model.axes), *numbers]
            write_rows(stream, header, [*labels, *(format_cells(each, ".") for each in numbers.values())])

    return write


def _find_top_cells(model: Model, slices: Tensor, k: int, seen: Observations | None) -> ndarray:
    """Return the rank from 0 and the indices of the `k` best cells in each of these slices, as (1 + order, count).

    They are among the best of the slice's rows. Of cells that bounds have tied, those that lead their rows come first.
    """
    inner = (torch.arange(size, device="cpu") for size in model.shape[1:-1])
    rows = torch.cartesian_prod(slices, *inner).view(len(slices), -1, len(model.shape) - 1)
    found = model.top_k(rows.flatten(0, 1), min(k, model.shape[-1]), seen)
    scores, columns = (each.cpu().view(*rows.shape[:2], -1).mT.flatten(1) for each in found)
    order = scores.argsort(dim=1, descending=True, stable=True)[:, :k]
    own, place = (columns.gather(1, order) >= 0).nonzero().T
    best = order[own, place]
    return torch.stack([place, *rows[own, best % rows.shape[1]].T, columns[own, best]]).numpy()


def _place_queries(model: Model, keys: Sequence[Key]) -> tuple[Model, ndarray, ndarray]:
    """Return the model with a slice for each new label, the rows' indices in it, and marks of the rows it knows not."""
    parts = known = get_parts(model)
    indices, is_unknown = [], np.zeros(len(keys[0].indices), bool)
    for mode, (key, axis) in enumerate(zip(keys, model.axes, strict=False)):
        places = np.array(axis.find_labels(key.axis.labels))
        if (is_new := places < 0).any():
            labels = [str(key.axis.labels[place]) for place in np.flatnonzero(is_new).tolist()]
            is_placed = ~is_new
            is_placed[is_new] = get_side(parts, mode).find_clues(labels).mark_known(parts.form.like.device).tolist()
            is_unknown |= ~is_placed[key.indices]
            parts = append_labels(parts, mode, labels)
            places[is_new] = len(axis) + np.arange(len(labels))
        indices.append(places[key.indices])
    return model if parts is known else Model(parts), np.stack(indices), is_unknown


def _read_keys(path: Path, axes: tuple[Axis, ...], options: ReadOptions) -> tuple[Table, list[tuple[int, Key]]]:
    """Return a table whose rows name cells by their labels, and for each mode its column and its key."""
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
        keys: list[tuple[int, Key]] = []
        for column in columns:
            keys += [(column, key) for key in read_column_keys(table, column, axes[len(keys)], options)]
        return table, keys
