"""The short paths that lead from some entities, along the facts and their reciprocals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kg.ranking import spans
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, TIME, reciprocals

# A path goes on only while a walk that knows its relations would take it with a chance of one in so many.
MOST_BRANCHES = 200
# The gaps between two times are told apart as 0, 1, up to 3, up to 7 and so on, in so many classes.
LAGS = 9


class Walks(NamedTuple):
    """Paths of one length."""

    queries: Tensor  # the number of the query that each began from
    ends: Tensor
    kinds: Tensor  # its sequence of relations as a number; for facts with a time, its relation and its lag


@dataclass(frozen=True)
class Edges:
    """Each fact in both directions, sorted by its subject and then by how many edges share that and its relation."""

    facts: Tensor
    branches: Tensor
    keys: Tensor  # rising
    relations: int  # with the reciprocals

    @classmethod
    def of(cls, facts: Tensor, relations: int) -> Self:
        """For a graph with so many `relations`."""
        facts = torch.cat([facts, reciprocals(facts, relations)])
        groups = facts[:, HEAD] * 2 * relations + facts[:, RELATION]
        _, places, sizes = groups.unique(return_inverse=True, return_counts=True)
        branches = sizes[places].clamp_(max=MOST_BRANCHES + 1)
        keys, order = _key(facts[:, HEAD], branches).sort(stable=True)
        return cls(facts[order], branches[order], keys, 2 * relations)

    @property
    def are_timed(self) -> bool:
        return self.facts.shape[1] > TIME

    def kinds(self, length: int) -> int:
        """How many kinds of path of this length there can be."""
        return self.relations**length * (LAGS if self.are_timed else 1)

    def walks(self, queries: Tensor, longest: int) -> Iterator[Walks]:
        """From each query's head, one length after another. No path meets an entity twice."""
        numbers = torch.arange(len(queries), device=queries.device)
        trail, kinds, branches = [queries[:, HEAD]], torch.zeros_like(numbers), torch.ones_like(numbers)
        room = torch.full_like(numbers, MOST_BRANCHES + 1)  # every first step is taken
        for _ in range(longest):
            walks, edges = self._steps(trail, room)
            trail = [*(each[walks] for each in trail), self.facts[edges, TAIL]]
            numbers, branches = numbers[walks], branches[walks] * self.branches[edges]
            kinds = kinds[walks] * self.relations + self.facts[edges, RELATION]
            room = MOST_BRANCHES // branches
            if self.are_timed:
                kinds = kinds * LAGS + _lag_classes(self.facts[edges, TIME] - queries[numbers, TIME])
            yield Walks(numbers, trail[-1], kinds)

    def _steps(self, trail: list[Tensor], room: Tensor) -> tuple[Tensor, Tensor]:
        """Each walk with each edge that has at most `room` branches, and that leads somewhere new."""
        firsts = torch.searchsorted(self.keys, _key(trail[-1], 0))
        walks, edges = spans(firsts, torch.searchsorted(self.keys, _key(trail[-1], room), right=True))
        ends = self.facts[edges, TAIL]
        new = torch.stack([each[walks] != ends for each in trail]).all(0).nonzero()[:, 0]
        return walks[new], edges[new]


def _key(subjects: Tensor, branches: Tensor | int) -> Tensor:
    return subjects * (MOST_BRANCHES + 2) + branches


def _lag_classes(lags: Tensor) -> Tensor:
    return torch.bucketize(lags.abs(), 2 ** torch.arange(LAGS - 1, device=lags.device), right=True)
