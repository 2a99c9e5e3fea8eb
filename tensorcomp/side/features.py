"""Turning a table of features into standardised numbers, in the same way for the slices that come later."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from tensorcomp.linalg.factorisations import compute_eigenpairs, compute_qr
from tensorcomp.observations.axes import format_label
from tensorcomp.observations.kinds import Column
from tensorcomp.side.tables import SideTable, convert_to_numbers
from tensorcomp.support.packing import Saved, Words, convert_tensors

# More numbers than the first, or more than the last in all, give way to so many principal components.
MOST_NUMBERS = 1024
COMPONENTS = 192
MOST_CELLS = 2**27
# A category has an indicator for so many of its commonest levels. A level of one slice says nothing of the others.
MOST_LEVELS = 256
# Up to so many numbers get waves of these frequencies too, for effects that are not straight.
MOST_CURVED = 32
FREQUENCIES = (1.0, 2.0)
# No number counts as further from its mean than so many deviations.
FURTHEST = 5.0


@dataclass(frozen=True)
class Category(Saved, tag="side.category"):
    """A feature of levels."""

    name: str
    levels: Words

    @classmethod
    def fit(cls, column: Column) -> Self:
        """Return the category with the column's commonest levels."""
        counts = np.bincount(column.values[~np.isnan(column.values)].astype(int), minlength=len(column.levels))
        common = [code for code in np.argsort(-counts, kind="stable")[:MOST_LEVELS] if counts[code] > 1]
        return cls(column.name, Words.join([column.levels[code] for code in common]))

    def encode(self, column: Column) -> Tensor:
        """Return the indicators (rows, levels). A gap, or a level that it does not have, has none."""
        places = {level: place for place, level in enumerate(self.levels.split())}
        levels, codes = column.levels, np.nan_to_num(column.values, nan=-1).astype(int)
        if not levels:  # categories that look like numbers may come back as numbers
            distinct, codes = np.unique(column.values, return_inverse=True)
            levels = tuple(map(format_label, distinct))
        own = np.array([*(places.get(level, -1) for level in levels), -1])[codes]
        return torch.from_numpy(own[:, None] == np.arange(len(places))).float()


@dataclass(frozen=True)
class FeatureEncoding(Saved, tag="side.features"):
    """Numbers as standard scores, with waves and marks of their gaps; and categories as indicators."""

    names: Words  # of the numbers
    is_named: bool  # whether those are a frame's columns
    means: Tensor
    deviations: Tensor
    projection: Tensor | None  # (numbers, components), if they are too many
    curved: Tensor  # the places of the numbers that have waves
    gapped: Tensor  # and of those whose gaps are marked
    categories: tuple[Category, ...]

    @classmethod
    def fit(cls, table: SideTable, option: str) -> Self:
        """Return the encoding for the table. `option` names it in errors."""
        for column in table.columns:
            if column.holds == "other":
                raise TypeError(f'column "{column.name}" of {option} must hold numbers, text or dates')
        names = [column.name for column in table.columns if not _is_category(column)]
        numbers = _stack_numbers(table, names, option)
        means, deviations = _measure_columns(numbers)
        none = torch.zeros(0, dtype=torch.int64, device="cpu")
        categories = tuple(Category.fit(column) for column in table.columns if _is_category(column))
        words = Words.join(names if table.columns else [f"column {place}" for place in range(numbers.shape[1])])
        encoding = cls(words, bool(table.columns), means, deviations, None, none, none, categories)
        if numbers.shape[1] > max(min(MOST_NUMBERS, MOST_CELLS // table.count), 1):
            return replace(encoding, projection=_find_components(encoding._standardise(numbers)))
        if not isinstance(numbers, ndarray) or numbers.shape[1] > MOST_CURVED:
            return encoding
        is_varied = [len(np.unique(column[~np.isnan(column)])) > 2 for column in numbers.T]
        curved, gapped = (torch.from_numpy(np.flatnonzero(each)) for each in (is_varied, np.isnan(numbers).any(0)))
        return replace(encoding, curved=curved, gapped=gapped)

    def encode(self, table: SideTable, option: str) -> Tensor:
        """Return the features (rows, count) on the CPU. Raise if the table lacks a column that the first one had."""
        if not self.means.is_cpu:
            return convert_tensors(self, Tensor.cpu).encode(table, option)
        numbers = _stack_numbers(table, self.names.split() if self.is_named else None, option)
        if numbers.shape[1] != len(self.means):
            raise ValueError(f"{option} must have {len(self.means):,} columns, as in the fit, got {numbers.shape[1]:,}")
        scores = self._standardise(numbers)
        if self.projection is not None:
            blocks = [torch.from_numpy(scores @ self.projection.float().numpy())]
        else:
            blocks = [torch.from_numpy(scores if isinstance(scores, ndarray) else scores.toarray())]
        phases = blocks[0][:, self.curved]
        blocks += [wave(frequency * phases) for frequency in FREQUENCIES for wave in (torch.sin, torch.cos)]
        if len(self.gapped):
            chosen = numbers[:, self.gapped.numpy()]
            blocks.append(torch.from_numpy(np.isnan(chosen if isinstance(chosen, ndarray) else chosen.toarray())))
        blocks += [each.encode(_find_column(table, each.name, option)) for each in self.categories]
        return torch.cat([block.float() for block in blocks], 1)

    def list_sources(self) -> list[str]:
        """Return the name of the user's column that each feature comes from. It is empty for a component."""
        names = self.names.split()
        sources = list(names) if self.projection is None else [""] * self.projection.shape[1]
        sources += [names[place] for place in self.curved.tolist()] * (2 * len(FREQUENCIES))
        sources += [names[place] for place in self.gapped.tolist()]
        return sources + [each.name for each in self.categories for _ in each.levels.split()]

    def _standardise(self, numbers: Any) -> Any:
        """Return the numbers in float32, with zero in their gaps. A sparse matrix is not centred, and stays sparse."""
        if not isinstance(numbers, ndarray):
            return numbers.multiply(1 / self.deviations.float().numpy()).tocsr()
        scores = torch.tensor(numbers, device="cpu")
        scores = scores.sub_(self.means.to(scores)).div_(self.deviations.to(scores))
        return scores.float().nan_to_num_(0).clamp_(-FURTHEST, FURTHEST).numpy()


def _is_category(column: Column) -> bool:
    return column.holds in ("text", "categories", "grades")


def _find_column(table: SideTable, name: str, option: str) -> Column:
    for column in table.columns:
        if column.name == name:
            return column
    raise ValueError(f'{option} needs the column "{name}", as in the fit')


def _stack_numbers(table: SideTable, names: Sequence[str] | None, option: str) -> Any:
    """Return the table's matrix, or its columns of these names as one; with None, all. Raise if one is infinite."""
    matrix = table.matrix
    if matrix is None:
        columns = table.columns if names is None else [_find_column(table, name, option) for name in names]
        matrix = np.empty((table.count, len(columns)))
        for place, column in enumerate(columns):
            matrix[:, place] = convert_to_numbers(column, option)
    if np.isinf(matrix if isinstance(matrix, ndarray) else matrix.data).any():
        raise ValueError(f"{option} has an infinite value. For a gap, use NaN.")
    return matrix


def _measure_columns(numbers: Any) -> tuple[Tensor, Tensor]:
    """Return each column's mean and deviation. Those of a sparse matrix share the size of its stored values."""
    if not isinstance(numbers, ndarray):
        size = math.sqrt(np.square(numbers.data, dtype=float).sum() / max(numbers.nnz, 1)) or 1.0
        zeros = torch.zeros(numbers.shape[1], dtype=torch.float64, device="cpu")
        return zeros, zeros + size
    means, deviations = [], []
    for part in np.array_split(numbers, max(numbers.shape[1] // MOST_CURVED, 1), 1):
        values = torch.tensor(part, dtype=torch.float64, device="cpu")
        means.append(values.nanmean(0).nan_to_num(0))
        deviations.append((values - means[-1]).square().nanmean(0).sqrt())
    mean, deviation = torch.cat(means), torch.cat(deviations)
    return mean, deviation.where(deviation > 1e-12 * mean.abs(), 1)


def _find_components(scores: Any) -> Tensor:
    """Return the map (columns, components) onto the leading principal components, by a randomised SVD."""
    count = max(min(COMPONENTS, MOST_CELLS // max(scores.shape), *scores.shape), 1)
    generator = torch.Generator("cpu").manual_seed(0)
    basis = torch.randn((scores.shape[1], count), generator=generator, device="cpu")
    for _ in range(2):
        basis = compute_qr(torch.from_numpy(scores.T @ (scores @ basis.numpy())))[0]
    projected = torch.from_numpy(scores @ basis.numpy()).double()
    values, vectors = compute_eigenpairs(projected.T @ projected / len(projected))
    return (basis.double() @ vectors / values.mean().clamp(min=1e-30).sqrt()).float()
