"""Listed cells beside unlisted ones of the same row, for a model to tell apart."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, get_pattern, select_entries
from tensorcomp.observations.shards import hash_positions
from tensorcomp.observations.splits import Split

# A listed cell is missed if this share of its row's unlisted cells score higher.
TOP_SHARE = 0.1
# So many rows give one entry each, which meets so many rivals.
MOST_ROWS, RIVALS = 4000, 100
# The table that tells listed cells has this many places for each, within a bound. An unlisted cell that shares a place
# is passed over, which biases nothing.
PLACES_EACH, MOST_PLACES = 16, 2**30


@dataclass(frozen=True)
class Contests:
    """Each has a listed cell first, and then its rivals, drawn at random."""

    indices: Tensor  # (order, contests * (1 + RIVALS))
    unlisted: Tensor  # (contests, RIVALS): which rivals count

    @classmethod
    def of(cls, cells: Tensor, listed: Observations, generator: torch.Generator) -> Self:
        """For the `cells` (order, count). No rival is among the `listed` entries."""
        indices = cells[..., None].repeat(1, 1, 1 + RIVALS)
        for mode in range(1, listed.order):
            drawn = torch.randint(listed.shape[mode], (cells.shape[1], RIVALS), generator=generator, device="cpu")
            indices[mode, :, 1:] = drawn.to(indices)
        size = min(PLACES_EACH * listed.count, MOST_PLACES) + 1
        taken = listed.values.new_zeros(size, dtype=torch.bool)
        taken.index_fill_(0, hash_positions(torch.cat([listed.indices, cells], 1)) % size, True)
        return cls(indices.flatten(1), ~taken[hash_positions(indices[..., 1:]) % size])

    def shares_above(self, form: Form) -> Tensor:
        """For each contest, the share of its rivals that beat the listed cell. A tie counts as half."""
        scores = form.values(self.indices).view(-1, 1 + RIVALS)
        above = ((scores[:, 1:] - scores[:, :1]).sign_() + 1) / 2
        return (above * self.unlisted).sum(1) / self.unlisted.sum(1).clamp(min=1)

    def miss_rate(self, form: Form) -> float:
        """The share of the listed cells that are not at the top of their rows."""
        return float((self.shares_above(form) >= TOP_SHARE).float().mean())

    def gain(self, form: Form) -> float:
        """The mean discounted gain of their ranks, which has less noise than the miss rate."""
        return float((math.log(2) / (2 + RIVALS * self.shares_above(form)).log()).mean())


def one_of_each_row(data: Observations, generator: torch.Generator, fewest: int) -> Tensor:
    """The numbers of random entries, from rows that have at least `fewest`."""
    counts, starts = get_pattern(data).count_slice_entries(0), kernels.rows_of(data, 0).starts
    rows = (counts >= fewest).nonzero()[:, 0]
    rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")[:MOST_ROWS].to(rows.device)]
    draws = torch.randint(2**31 - 1, rows.shape, generator=generator, device="cpu").to(rows.device)
    return starts[rows] + draws % counts[rows]


def leave_one_out(data: Observations, generator: torch.Generator) -> Split:
    """The entries to fit, and one from each of some rows that have another. There may be none of the second."""
    held = torch.zeros_like(data.values, dtype=torch.bool).index_fill_(0, one_of_each_row(data, generator, 2), True)
    return select_entries(data, ~held), select_entries(data, held)
