"""Rows that share a key, such as a shop or a pay grade: the general location model (Olkin and Tate 1961)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.structures.records.mixtures import RowModel, draw_indicators
from tensorcomp.support.packing import Saved

# A key that the mixtures see too serves a variable if its groups' means leave at most this share of the variance.
LEFT_BY_SEEN = 0.5
# A key of numbers must also leave at most this share of what a straight line in it does.
BEYOND_LINE = 0.8
# A category of many levels is used by no other method, so it serves if it leaves this share.
LEFT_BY_UNSEEN = 0.97
# A column with less than this share of its variance left follows from the key, and tells nothing more of the row.
DETERMINED = 1e-4
# A group's variance is pulled towards the common one as if by so many rows.
PRIOR_ROWS = 2.0

# For each category of many levels, by its first coded column: each row's level, or NaN.
Levels = Mapping[int, Tensor]


class GroupMeans(NamedTuple):
    """Each column's mean in the groups of one key, shrunk towards its mean in all of them."""

    values: Tensor  # (groups,): of the key, in rising order
    means: Tensor  # (groups, columns)
    variances: (
        Tensor  # (groups, columns): of a new cell about its mean, over the column's; infinite if there is no cell
    )
    residuals: Tensor  # (rows with the key, columns): each cell less the mean that its group has without it
    left: Tensor  # (columns,): the share of its variable's variance that the residuals have
    serves: Tensor  # (columns,): whether the key is worth using for the column


@dataclass(frozen=True)
class Grouping(Saved, tag="grouping"):
    """A row is the mean of its key's group, plus deviations that have one distribution in all the groups."""

    key: Tensor  # its coded columns
    is_number: bool  # otherwise the key is a category
    values: Tensor  # see `GroupMeans` for these two
    means: Tensor
    weights: Tensor  # (groups, columns): how far the group's mean is to be trusted; zero where it is not used
    free: Tensor  # the columns that vary within a group
    deviations: RowModel | None  # of those columns

    def fill(self, rows: Tensor, levels: Levels, generator: torch.Generator | None = None) -> tuple[Tensor, Tensor]:
        """Return the rows with their gaps filled, or with a `generator` drawn, and the weight of each cell."""
        keys = read_key(rows, self.key, levels).to(self.values).contiguous()
        groups = torch.bucketize(keys, (self.values[1:] + self.values[:-1]) / 2)
        is_known = (keys - self.values[groups]).abs() <= self.values.diff().min() / 4
        filled, weights = self.means[groups].to(rows), self.weights[groups] * is_known[:, None] * rows.isnan()
        if self.deviations is not None:
            asked = weights.any(1).nonzero()
            deviations = rows[asked, self.free] - filled[asked, self.free]
            if generator is None:
                filled[asked, self.free] += self.deviations.fill(deviations)
            else:
                filled[asked, self.free] += self.deviations.draw(deviations, (), generator)
        return filled, weights.to(rows)

    def rescale(self, gains: Tensor | float, shifts: Tensor | float) -> Self:
        """Return the same for the table in other units."""
        ones = torch.ones_like(self.means[0], dtype=torch.float64)
        gains, shifts = ones * gains, ones * shifts
        values = self.values * gains[self.key] + shifts[self.key] if self.is_number else self.values
        deviations = self.deviations and self.deviations.rescale(gains[self.free], 0.0)
        return replace(self, values=values, means=self.means * gains + shifts, deviations=deviations)


@dataclass(frozen=True)
class GroupModel(Saved, tag="group_model"):
    """The groupings by several keys, and the distribution of the rows that fills what they leave."""

    groupings: tuple[Grouping, ...]
    rows: RowModel

    def improve_fills(self, filled: Tensor, rows: Tensor, levels: Levels) -> Tensor:
        """Return the `filled` rows, with the groupings' weighted mean in the gaps that any of them serves."""
        sums, totals = torch.zeros_like(filled), torch.zeros_like(filled)
        for grouping in self.groupings:
            own, weights = grouping.fill(rows, levels)
            sums += weights * own
            totals += weights
        return torch.where(totals > 0, sums / totals, filled)

    def draw_gaps(
        self, rows: Tensor, levels: Levels, categories: Sequence[Tensor], generator: torch.Generator
    ) -> Tensor:
        """Return the rows with the gaps that a grouping serves drawn, each by the most trusted. Other gaps stay."""
        drawn, best = rows, torch.zeros_like(rows)
        for grouping in self.groupings:
            own, weights = grouping.fill(rows, levels, generator)
            chances = grouping.fill(rows, levels)[0].clamp_(1e-6, 1)
            for columns in categories:
                own[:, columns] = draw_indicators(chances[:, columns], generator)
            drawn, best = torch.where(weights > best, own, drawn), best.maximum(weights)
        return drawn

    def keep_columns(self, marks: Tensor) -> Self:
        """Return the model that serves only the marked columns."""
        return replace(self, groupings=tuple(replace(each, weights=each.weights * marks) for each in self.groupings))

    def rescale(self, gains: Tensor | float, shifts: Tensor | float) -> Self:
        """Return the model of the same table in other units."""
        return replace(self, groupings=tuple(each.rescale(gains, shifts) for each in self.groupings))


def read_key(rows: Tensor, columns: Tensor, levels: Levels) -> Tensor:
    """Return each row's value of the variable with these coded columns, which for a category is its level; or NaN."""
    first = int(columns[0])
    if first in levels:
        keys = levels[first].to(rows)
    elif len(columns) > 1:
        keys = rows[:, columns].argmax(1).to(rows)
    else:
        keys = rows[:, first]
    return keys.masked_fill(rows[:, first].isnan(), torch.nan)


def mark_repeating_columns(rows: Tensor) -> Tensor:
    """Mark the columns whose values make groups: more than two, of two rows or more on average."""
    distinct = (rows.sort(0).values.diff(dim=0) > 0).sum(0) + 1
    return (distinct > 2) & (2 * distinct <= (~rows.isnan()).sum(0))


def average_groups(rows: Tensor, first_columns: Tensor, key: Tensor, levels: Levels) -> GroupMeans | None:
    """Return the means in the groups of the variable with the coded columns `key`, or None if it makes no groups."""
    keys = read_key(rows, key, levels)
    rows, keys = rows[~keys.isnan()].double(), keys[~keys.isnan()].double()  # float64: sums of squares are subtracted
    values, groups = keys.unique(return_inverse=True)
    if not 2 < len(values) <= len(keys) / 2:  # a straight line serves two groups
        return None

    def sum_groups(terms: Tensor) -> Tensor:
        return add_by_group(terms.new_zeros((len(values), terms.shape[1])), groups, terms)

    def sum_variables(terms: Tensor) -> Tensor:
        return terms @ (first_columns[:, None] == first_columns).to(terms)

    centres, seen = rows.nanmean(0).nan_to_num_(0), (~rows.isnan()).to(rows)
    known = (rows - centres).nan_to_num_(0)
    counts, sums, squares = sum_groups(seen), sum_groups(known), sum_groups(known.square())
    scatters = sum_variables(squares - sums.square() / counts.clamp(min=1)).clamp_(min=0)
    freedoms, totals = (counts - 1).clamp(min=0), sum_variables(squares.sum(0)).clamp_(min=1e-30)
    variances = totals / counts.sum(0).clamp(min=1)
    within = ((scatters.sum(0) + variances) / (freedoms.sum(0) + 1) / variances).clamp_(1e-6, 1 - 1e-6)
    prior = within / (1 - within)  # the rows that the common mean is worth

    residuals = known - (sums[groups] - known) / (freedoms[groups] + prior)
    left = sum_variables((residuals.square() * seen).sum(0)) / totals
    own_within = (scatters / variances + PRIOR_ROWS * within) / (freedoms + PRIOR_ROWS)
    errors = (own_within * (1 + 1 / (counts + prior))).masked_fill_(counts == 0, torch.inf)

    serves = left < (LEFT_BY_UNSEEN if int(key[0]) in levels else LEFT_BY_SEEN)
    if is_number(key, levels):
        line = (keys - keys.mean())[:, None] * seen
        explained = sum_variables((line * known).sum(0).square() / line.square().sum(0).clamp(min=1e-30))
        serves &= left < BEYOND_LINE * (1 - explained / totals)
    serves &= totals > 1e-30
    serves[key] = False
    residuals = residuals.masked_fill_(seen == 0, torch.nan)
    return GroupMeans(values, centres + sums / (counts + prior), errors, residuals, left, serves)


def is_number(key: Tensor, levels: Levels) -> bool:
    """Return whether the variable with these coded columns is no category."""
    return len(key) == 1 and int(key[0]) not in levels
