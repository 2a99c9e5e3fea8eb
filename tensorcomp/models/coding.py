"""How a table's columns were turned into numbers for the fit, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms import Form
from tensorcomp.models.scaling import Bounds
from tensorcomp.support.packing import Saved

# The scores of rows and levels that are held at once.
MOST_SCORES = 2**22


@dataclass(frozen=True)
class Discriminant(Saved, tag="discriminant"):
    """Tells a category of very many levels from the row's other columns: the level's score is linear in them."""

    variable: int
    columns: Tensor  # of the coded table
    weights: Tensor  # (columns + 1, levels), with the constant last


@dataclass(frozen=True)
class Coding(Saved, tag="coding"):
    """A coded table has a column for each variable of numbers, and an indicator for each level of a category."""

    mode: int
    logarithmic: Tensor  # these three have one element a variable
    lows: Tensor  # NaN if nothing is predicted
    highs: Tensor
    variables: Tensor  # of each coded column
    levels: Tensor  # that each coded column indicates, or -1
    categories: tuple[int, ...] = ()
    coded: Form | None = None  # the fitted table, if it has categories
    discriminants: tuple[Discriminant, ...] = ()

    @classmethod
    def plain(cls, mode: int, size: int, device: torch.device) -> Self:
        """Changes nothing."""
        highs = torch.full((size,), math.inf, dtype=torch.float64, device=device)
        own = torch.arange(size, device=device)
        return cls(mode, own < 0, -highs, highs, own, torch.full_like(own, -1))

    @property
    def firsts(self) -> Tensor:
        """Each variable's first coded column. One that has none gets a neighbour's."""
        every = torch.arange(len(self.lows), device=self.variables.device)
        return torch.searchsorted(self.variables, every).clamp_(max=len(self.variables) - 1)

    @property
    def is_number(self) -> Tensor:
        """For each variable, whether it is fitted as it stands, or as its logarithm."""
        numbers = torch.zeros_like(self.logarithmic).index_fill_(0, self.variables, True)
        numbers[list(self.categories)] = False
        return numbers

    def bounded(self, bounds: Mapping[int, Bounds]) -> Self:
        """The user's bounds take the place of those that were inferred."""
        lows, highs = self.lows.clone(), self.highs.clone()
        for variable, (low, high) in bounds.items():
            if low is not None:
                lows[variable], highs[variable] = low, highs[variable].clamp(min=low)
            if high is not None:
                lows[variable], highs[variable] = lows[variable].clamp(max=high), high
        return replace(self, lows=lows, highs=highs)

    def logged(self, values: Tensor, variables: Tensor) -> Tensor:
        """A value that has no logarithm, as a new row may bring, becomes NaN."""
        logs = torch.where(values > 0, values.log(), torch.nan)
        return torch.where(self.logarithmic[variables], logs, values)

    def encoded(self, rows: Tensor) -> Tensor:
        """A table (rows, variables) with NaN in its gaps as a coded one."""
        values = self.logged(rows[:, self.variables], self.variables)
        return torch.where((self.levels < 0) | values.isnan(), values, (values == self.levels).to(values))

    def numbers(self, values: Tensor, variables: Tensor) -> Tensor:
        """Fitted values as valid ones of their `variables`, which broadcast. Categories are left to `chosen`."""
        logarithmic = self.logarithmic[variables]
        values = torch.where(logarithmic, (values * logarithmic).exp(), values)
        return values.maximum(self.lows[variables].to(values)).minimum(self.highs[variables].to(values))

    def chosen(self, variable: int, rows: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The likeliest level of a category in each of these rows; or with a `generator`, a draw."""
        discriminant = next((each for each in self.discriminants if each.variable == variable), None)
        columns = (self.variables == variable).nonzero()[:, 0] if discriminant is None else discriminant.columns
        levels = (
            self.levels[columns]
            if discriminant is None
            else torch.arange(discriminant.weights.shape[1], device=rows.device)
        )
        found = []
        for part in rows.split(max(MOST_SCORES // max(len(levels), len(columns)), 1)):
            scores = self._coded_values(part, columns)
            if discriminant is None:
                scores = scores if generator is None else scores.clamp(min=1e-6).log()
            else:
                scores = discriminant.weights[-1].addmm(scores.to(discriminant.weights), discriminant.weights[:-1])
            if generator is not None:  # Gumbel's trick
                scores = scores - torch.empty(scores.shape, device="cpu").exponential_(generator=generator).log_().to(
                    scores
                )
            found.append(levels[scores.argmax(1)])
        return torch.cat(found)

    def decoded(self, values: Tensor, indices: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """The fitted `values` at `indices`, as the table holds them."""
        values = self.numbers(values, indices[self.mode])
        for variable in self.categories:
            cells = (indices[1] == variable).nonzero()[:, 0]
            if len(cells):
                values = values.index_copy(0, cells, self.chosen(variable, indices[0, cells], generator).to(values))
        return values

    def _coded_values(self, rows: Tensor, columns: Tensor) -> Tensor:
        assert self.coded is not None
        cells = torch.stack([rows.repeat_interleave(len(columns)), columns.repeat(len(rows)).to(rows)])
        return self.coded.values(cells.int()).view(len(rows), len(columns))
