"""How a table's columns were turned into numbers for the fit, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.losses.links import Bounds
from tensorcomp.models.forms import Form
from tensorcomp.observations.kinds import NO_LEVEL, Kind
from tensorcomp.support.packing import Saved

# The scores of rows and levels that are held at once.
MOST_SCORES = 2**22
# The scale of a variable that is fitted as it stands.
OWN_SCALE = -1


@dataclass(frozen=True)
class Discriminant(Saved, tag="discriminant"):
    """Tells a category of very many levels from the row's other columns: each level's score is linear in them."""

    variable: int
    columns: Tensor  # of the coded table
    weights: Tensor  # (columns + 1, levels), with the constant last


@dataclass(frozen=True)
class Coding(Saved, tag="coding"):
    """A coded table has a column for each variable of numbers, and an indicator for each level of a category."""

    mode: int  # the last, whose slices are the variables
    scales: Tensor  # for each variable, the place in `kinds` of the kind that encodes it, or OWN_SCALE
    lows: Tensor  # for each variable, the limits of its fills; NaN if nothing is predicted
    highs: Tensor
    variables: Tensor  # for each coded column, its variable
    levels: Tensor  # for each coded column, the level that it indicates, or NO_LEVEL
    categories: tuple[int, ...] = ()  # the variables that are categories
    coded: Form | None = None  # the fitted table, if it has categories
    discriminants: tuple[Discriminant, ...] = ()
    kinds: tuple[Kind, ...] = ()  # those that change the values of some variable

    @classmethod
    def identity(cls, mode: int, size: int, device: torch.device) -> Self:
        """Return the coding of so many variables that changes nothing."""
        highs = torch.full((size,), math.inf, dtype=torch.float64, device=device)
        own = torch.arange(size, device=device)
        return cls(mode, torch.full_like(own, OWN_SCALE), -highs, highs, own, torch.full_like(own, NO_LEVEL))

    @property
    def changes_values(self) -> bool:
        """Whether any variable is fitted as something other than its own values."""
        return bool(self.categories or self.kinds)

    @property
    def first_columns(self) -> Tensor:
        """Each variable's first coded column. A variable that has none gets a neighbour's."""
        every = torch.arange(len(self.lows), device=self.variables.device)
        return torch.searchsorted(self.variables, every).clamp_(max=len(self.variables) - 1)

    @property
    def is_number(self) -> Tensor:
        """For each variable, whether it is fitted as one number."""
        numbers = torch.zeros_like(self.scales, dtype=torch.bool).index_fill_(0, self.variables, True)
        numbers[list(self.categories)] = False
        return numbers

    def with_bounds(self, bounds: Mapping[int, Bounds]) -> Self:
        """Return the coding with the user's bounds, by variable, in place of the limits that were inferred."""
        lows, highs = self.lows.clone(), self.highs.clone()
        for variable, (low, high) in bounds.items():
            if low is not None:
                lows[variable], highs[variable] = low, highs[variable].clamp(min=low)
            if high is not None:
                lows[variable], highs[variable] = lows[variable].clamp(max=high), high
        return replace(self, lows=lows, highs=highs)

    def encode_numbers(self, values: Tensor, variables: Tensor) -> Tensor:
        """Map values of these variables, which broadcast, to their kinds' scales. An impossible one becomes NaN."""
        for scale, kind in enumerate(self.kinds):
            values = torch.where(self.scales[variables] == scale, kind.encode(values), values)
        return values

    def decode_numbers(self, encoded: Tensor, variables: Tensor) -> Tensor:
        """Map numbers on the scales of their kinds back to values of these variables, which broadcast."""
        for scale, kind in enumerate(self.kinds):
            own = self.scales[variables] == scale
            # The others are hidden from the kind, since an overflow there would spoil the gradient.
            encoded = torch.where(own, kind.decode(encoded * own), encoded)
        return encoded

    def decode_within_limits(self, encoded: Tensor, variables: Tensor) -> Tensor:
        """Map fitted numbers to valid values of these variables. Categories are left to `choose_levels`."""
        values = self.decode_numbers(encoded, variables)
        return values.maximum(self.lows[variables].to(values)).minimum(self.highs[variables].to(values))

    def encode_table(self, table: Tensor) -> Tensor:
        """Turn a table (..., variables) with NaN in its gaps into a coded one (..., coded columns)."""
        values = self.encode_numbers(table[..., self.variables], self.variables)
        return torch.where((self.levels == NO_LEVEL) | values.isnan(), values, (values == self.levels).to(values))

    def decode(self, fitted: Tensor, indices: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Map the fitted numbers at `indices` to the table's values. With a `generator`, categories are drawn."""
        values = self.decode_within_limits(fitted, indices[self.mode])
        for variable in self.categories:
            cells = (indices[self.mode] == variable).nonzero()[:, 0]
            if len(cells):
                levels = self.choose_levels(variable, indices[: self.mode, cells], generator)
                values = values.index_copy(0, cells, levels.to(values))
        return values

    def decode_dense(self, fitted: Tensor) -> Tensor:
        """Map the fitted numbers of every cell to the table's values."""
        dense = self.decode_within_limits(fitted, torch.arange(fitted.shape[-1], device=fitted.device))
        for variable in self.categories:
            rows = torch.ones_like(dense[..., variable], dtype=torch.bool).nonzero().T
            dense[..., variable] = self.choose_levels(variable, rows).view(dense.shape[:-1]).to(dense)
        return dense

    def choose_levels(self, variable: int, rows: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return the likeliest level of a category in each row; or with a `generator`, a random one.

        The `rows` are indices (order - 1, count) along the modes before that of the variables.
        """
        discriminant = next((each for each in self.discriminants if each.variable == variable), None)
        if discriminant is None:
            columns = (self.variables == variable).nonzero()[:, 0]
            levels = self.levels[columns]
        else:
            columns = discriminant.columns
            levels = torch.arange(discriminant.weights.shape[1], device=rows.device)
        chosen = []
        for part in rows.split(max(MOST_SCORES // max(len(levels), len(columns)), 1), 1):
            scores = self._read_coded(part, columns)
            if discriminant is not None:
                scores = discriminant.weights[-1].addmm(scores.to(discriminant.weights), discriminant.weights[:-1])
            elif generator is not None:
                scores = scores.clamp(min=1e-6).log()
            if generator is not None:  # Gumbel's trick
                noise = torch.empty(scores.shape, device="cpu").exponential_(generator=generator).log_()
                scores = scores - noise.to(scores)
            chosen.append(levels[scores.argmax(1)])
        return torch.cat(chosen)

    def _read_coded(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return these rows and columns of the fitted coded table."""
        assert self.coded is not None
        count = rows.shape[1]
        cells = torch.cat([rows.repeat_interleave(len(columns), 1), columns.repeat(count)[None].to(rows)])
        return self.coded.values(cells.int()).view(count, len(columns))
