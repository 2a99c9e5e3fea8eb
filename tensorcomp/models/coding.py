"""How a table's columns were turned into numbers for the fit, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.losses.links import Bounds
from tensorcomp.models.forms import Form
from tensorcomp.observations.kinds import COSINE, NO_LEVEL, SINE, Angle, Kind
from tensorcomp.support.packing import Saved

# The scores of rows and levels that are held at once.
MOST_SCORES = 2**22
# The scale of a variable that is fitted as it stands.
OWN_SCALE = -1


@dataclass(frozen=True)
class Lookup(Saved, tag="lookup"):
    """The level of a category that goes with each value of another variable, such as a town with a postcode."""

    key: int  # the other variable
    values: Tensor  # in rising order
    levels: Tensor

    def find_levels(self, table: Tensor) -> Tensor:
        """Return the level of each row of the table (rows, variables), or NO_LEVEL if its key is missing or new."""
        keys = table[:, self.key].to(self.values).contiguous()
        places = torch.searchsorted(self.values, keys).clamp_(max=len(self.values) - 1)
        return torch.where(self.values[places] == keys, self.levels[places], NO_LEVEL)


@dataclass(frozen=True)
class Discriminant(Saved, tag="discriminant"):
    """Tells a category of very many levels from the row's other columns: each level's score is linear in them."""

    variable: int
    columns: Tensor  # of the coded table
    weights: Tensor  # (columns + 1, levels), with the constant last
    lookups: tuple[Lookup, ...] = ()  # which overrule the scores, the surest first
    found: Tensor | None = None  # the level that those give each of the model's rows, or NO_LEVEL

    def look_up_levels(self, table: Tensor | None) -> Self:
        """Return the discriminant for the rows of this table (rows, variables), or for rows that are not known."""
        if table is None or not self.lookups:
            return replace(self, found=None)
        found = self.lookups[0].find_levels(table)
        for lookup in self.lookups[1:]:
            found = torch.where(found == NO_LEVEL, lookup.find_levels(table), found)
        return replace(self, found=found)


@dataclass(frozen=True)
class Coding(Saved, tag="coding"):
    """A coded table has a column for each variable of numbers, and an indicator for each level of a category."""

    mode: int  # the last, whose slices are the variables
    scales: Tensor  # for each variable, the place in `kinds` of the kind that encodes it, or OWN_SCALE
    lows: Tensor  # for each variable, the limits of its fills; NaN if nothing is predicted
    highs: Tensor
    variables: Tensor  # for each coded column, its variable
    levels: Tensor  # for each coded column, the level that it indicates, or NO_LEVEL, SINE or COSINE
    categories: tuple[int, ...] = ()  # the variables that are categories
    coded: Form | None = None  # the fitted table, if it has categories or angles
    discriminants: tuple[Discriminant, ...] = ()
    kinds: tuple[Kind, ...] = ()  # those that change the values of some variable
    # If there are angles: for each variable, the size of its errors over that in its first coded column.
    gains: Tensor | None = None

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

    @property
    def angles(self) -> dict[int, Angle]:
        """The kind of each variable that is an angle."""
        if not any(isinstance(kind, Angle) for kind in self.kinds):
            return {}
        kinds = {variable: self.kinds[scale] for variable, scale in enumerate(self.scales.tolist()) if scale >= 0}
        return {variable: kind for variable, kind in kinds.items() if isinstance(kind, Angle)}

    @property
    def is_angle(self) -> Tensor:
        """For each variable, whether it is an angle."""
        return self.is_number & (self.levels[self.first_columns] == SINE)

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
        every = torch.arange(len(self.variables), device=table.device)
        return self.encode_columns(table[..., self.variables], every)

    def encode_columns(self, values: Tensor, columns: Tensor) -> Tensor:
        """Map values of the variables to those of their coded `columns`, which broadcast. NaN stays NaN."""
        variables, levels = self.variables[columns], self.levels[columns]
        values = self.encode_numbers(values, variables)
        for variable, angle in self.angles.items():
            phases = values * (math.tau / angle.period) + (levels == COSINE) * (math.pi / 2)
            values = torch.where(variables == variable, phases.sin(), values)
        return torch.where((levels < 0) | values.isnan(), values, (values == levels).to(values))

    def wrap_angles(self, values: Tensor, variables: Tensor) -> Tensor:
        """Move those of the values that are angles into their own turn."""
        for variable, angle in self.angles.items():
            values = torch.where(variables == variable, (values - angle.start) % angle.period + angle.start, values)
        return values

    def subtract(self, values: Tensor, others: Tensor, variables: Tensor) -> Tensor:
        """Return the differences between values of these variables. Those of angles go the shorter way round."""
        differences = values - others
        for variable, angle in self.angles.items():
            shorter = differences - (differences / angle.period).round() * angle.period
            differences = torch.where(variables == variable, shorter, differences)
        return differences

    def look_up_levels(self, table: Tensor | None) -> Self:
        """Return the coding for the rows of this table (rows, variables), or for rows that are not known."""
        return replace(self, discriminants=tuple(each.look_up_levels(table) for each in self.discriminants))

    def read_many_levels(self, table: Tensor) -> dict[int, Tensor]:
        """Return the column of the table (rows, variables) for each category of many levels, by its first coded one."""
        return {int(self.first_columns[each.variable]): table[:, each.variable] for each in self.discriminants}

    def decode(self, fitted: Tensor, indices: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Map the fitted numbers at `indices` to the table's values. With a `generator`, categories are drawn."""
        values = self.decode_within_limits(fitted, indices[self.mode])
        for variable in self.categories:
            cells = (indices[self.mode] == variable).nonzero()[:, 0]
            if len(cells):
                levels = self.choose_levels(variable, indices[: self.mode, cells], generator)
                values = values.index_copy(0, cells, levels.to(values))
        for variable in self.angles:
            cells = (indices[self.mode] == variable).nonzero()[:, 0]
            values = values.index_copy(0, cells, self.read_angles(variable, indices[: self.mode, cells]).to(values))
        return values

    def read_angles(self, variable: int, rows: Tensor) -> Tensor:
        """Return the fitted angle in each of the `rows`, which are as for `choose_levels`."""
        sines, cosines = self._read_coded(rows, (self.variables == variable).nonzero()[:, 0]).double().T
        angle = self.angles[variable]
        return (sines.atan2(cosines) * (angle.period / math.tau) - angle.start) % angle.period + angle.start

    def decode_dense(self, fitted: Tensor) -> Tensor:
        """Map the fitted numbers of every cell to the table's values."""
        dense = self.decode_within_limits(fitted, torch.arange(fitted.shape[-1], device=fitted.device))
        for variable in self.categories:
            rows = torch.ones_like(dense[..., variable], dtype=torch.bool).nonzero().T
            dense[..., variable] = self.choose_levels(variable, rows).view(dense.shape[:-1]).to(dense)
        for variable in self.angles:
            rows = torch.ones_like(dense[..., variable], dtype=torch.bool).nonzero().T
            dense[..., variable] = self.read_angles(variable, rows).view(dense.shape[:-1]).to(dense)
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
        if discriminant is None or discriminant.found is None:
            return torch.cat(chosen)
        found = discriminant.found[rows[0]]
        return torch.where(found == NO_LEVEL, torch.cat(chosen), found)

    def _read_coded(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return these rows and columns of the fitted coded table."""
        assert self.coded is not None
        count = rows.shape[1]
        cells = torch.cat([rows.repeat_interleave(len(columns), 1), columns.repeat(count)[None].to(rows)])
        return self.coded.values(cells.int()).view(count, len(columns))
