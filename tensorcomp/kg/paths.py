"""Evidence for a link from the paths between its ends.

Embeddings of low rank blur what is near an entity, which paths state exactly (Lao and Cohen 2010; Meilicke, Betz and
Stuckenschmidt 2021). A kind of path has a confidence for each relation: how often it leads to a training fact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg.ranking import count_equals, expand_ranges
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, TIME, reverse_facts

# A confidence counts by its logarithm, from about this one up.
FAINT = 0.01
# A path goes on only while a walk that knows its relations would take it with a chance of one in so many.
MOST_BRANCHES = 200
# The gaps between two times are told apart as 0, 1, up to 3, up to 7 and so on, in so many classes.
LAGS = 9


class Walks(NamedTuple):
    """The paths of one length that lead from some queries' heads."""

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
    def from_facts(cls, facts: Tensor, relations: int) -> Self:
        """Index the `facts` of a graph that has this many `relations`."""
        facts = torch.cat([facts, reverse_facts(facts, relations)])
        branches = count_equals(facts[:, HEAD] * 2 * relations + facts[:, RELATION]).clamp_(max=MOST_BRANCHES + 1)
        keys, order = _compute_keys(facts[:, HEAD], branches).sort(stable=True)
        return cls(facts[order], branches[order], keys, 2 * relations)

    @property
    def are_timed(self) -> bool:
        """Whether the facts have times."""
        return self.facts.shape[1] > TIME

    def count_kinds(self, length: int) -> int:
        """Count the kinds of path of this length that there can be."""
        return self.relations**length * (LAGS if self.are_timed else 1)

    def walk_from(self, queries: Tensor, longest: int) -> Iterator[Walks]:
        """Yield the paths from each query's head, one length after another. No path meets an entity twice."""
        numbers = torch.arange(len(queries), device=queries.device)
        trail = [queries[:, HEAD]]
        kinds = torch.zeros_like(numbers)
        branches = torch.ones_like(numbers)
        room = torch.full_like(numbers, MOST_BRANCHES + 1)  # every first step is taken
        for _ in range(longest):
            walks, edges = self._find_steps(trail, room)
            trail = [*(each[walks] for each in trail), self.facts[edges, TAIL]]
            numbers, branches = numbers[walks], branches[walks] * self.branches[edges]
            kinds = kinds[walks] * self.relations + self.facts[edges, RELATION]
            room = MOST_BRANCHES // branches
            if self.are_timed:
                kinds = kinds * LAGS + _classify_lags(self.facts[edges, TIME] - queries[numbers, TIME])
            yield Walks(numbers, trail[-1], kinds)

    def _find_steps(self, trail: list[Tensor], room: Tensor) -> tuple[Tensor, Tensor]:
        """Pair each walk with each edge that has at most `room` branches and leads somewhere new.

        Returns:
            The numbers of the walks, and beside them those of the edges.
        """
        firsts = torch.searchsorted(self.keys, _compute_keys(trail[-1], 0))
        walks, edges = expand_ranges(firsts, torch.searchsorted(self.keys, _compute_keys(trail[-1], room), right=True))
        ends = self.facts[edges, TAIL]
        new = torch.stack([each[walks] != ends for each in trail]).all(0).nonzero()[:, 0]
        return walks[new], edges[new]


class Confidences(NamedTuple):
    """The confidences of the kinds of path of one length. A kind that is not listed has none."""

    keys: Tensor  # relation * the number of kinds + kind, rising. The last is beyond them all.
    values: Tensor

    def look_up(self, keys: Tensor) -> Tensor:
        """Return the confidence of each of the `keys`, or zero for one that is not listed."""
        places = torch.searchsorted(self.keys, keys)
        return self.values[places] * (self.keys[places] == keys)


@dataclass(frozen=True)
class Paths:
    """A graph's edges, and the confidences of the kinds of path that they form."""

    edges: Edges
    confidences: tuple[Confidences, ...]  # by length

    def compute_features(self, queries: Tensor, like: Tensor) -> list[Tensor]:
        """Return the features of every candidate tail, each in the shape of `like`, which is (queries, entities).

        The first says whether it is a neighbour. Then come its best and its summed confidence, for each length.
        """
        features = [torch.zeros_like(like)]
        for length, walks in enumerate(self.edges.walk_from(queries, len(self.confidences)), 1):
            cells = walks.queries * like.shape[1] + walks.ends
            if length == 1:
                features[0].view(-1).index_fill_(0, cells, 1)
            keys = queries[walks.queries, RELATION] * self.edges.count_kinds(length) + walks.kinds
            confidences = self.confidences[length - 1].look_up(keys).detach() / FAINT
            best = like.new_zeros(like.numel()).scatter_reduce_(0, cells, confidences, "amax")
            for pooled in (best, add_by_group(torch.zeros_like(best), cells, confidences)):
                pooled[cells] = pooled[cells].log1p_()
                features.append(pooled.view_as(like))
        return features


def _compute_keys(subjects: Tensor, branches: Tensor | int) -> Tensor:
    return subjects * (MOST_BRANCHES + 2) + branches


def _classify_lags(lags: Tensor) -> Tensor:
    """Return the class of each gap between two times, as `LAGS` describes."""
    return torch.bucketize(lags.abs(), 2 ** torch.arange(LAGS - 1, device=lags.device), right=True)
