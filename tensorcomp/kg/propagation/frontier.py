"""The graph as messages cross it, and the entities that each query of a batch has reached so far."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.kg.ranking import count_equals, expand_ranges
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, reverse_facts
from tensorcomp.support.devices import require_memory

# Counts are told apart in so many levels, two for each doubling, which reach beyond 700.
LEVELS = 20
# An entity's profile is two levels: of how often it is a tail of the query's relation, and of its degree.
PROFILES = LEVELS**2
# The columns of `describe_profiles`.
PROFILE_FEATURES = 8

# Given the numbers of queries and beside them those of edges, it marks the pairs that may carry a message.
EdgeFilter = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Neighbours:
    """Each fact as an edge in both directions, sorted by the head.

    A head's edges begin with its rarest relations, so that a hub that sends along a few of them takes the telling ones.
    """

    edges: Tensor  # (3, edges): heads, relations and tails
    fact_numbers: Tensor  # of the fact that each edge came from
    branches: Tensor  # for each edge, how many share its head and its relation
    degrees: Tensor
    firsts: Tensor  # each entity's first edge
    profiles: Tensor  # (2 * relations, entities), int16
    census: Tensor  # (2 * relations, PROFILES): how many entities have each profile

    @classmethod
    def from_facts(cls, facts: Tensor, entities: int, relations: int) -> Self:
        """Index the distinct `facts` of a graph that has so many `entities` and `relations`."""
        require_memory(4 * relations * entities, facts.device, "Propagation", "Use N3.")
        facts = facts.unique(dim=0)
        edges = torch.cat([facts, reverse_facts(facts, relations)])
        branches = count_equals(edges[:, HEAD] * 2 * relations + edges[:, RELATION])
        order = (edges[:, HEAD] * (len(facts) + 1) + branches).argsort(stable=True)
        degrees = torch.bincount(edges[:, HEAD], minlength=entities)

        profiles = find_profiles(0 * degrees, degrees).short().repeat(2 * relations, 1)
        reciprocals = (edges[:, RELATION] + relations) % (2 * relations)  # of which an edge's head is a tail
        profiles[reciprocals, edges[:, HEAD]] = find_profiles(branches, degrees[edges[:, HEAD]]).short()
        census = torch.stack([torch.bincount(row.long(), minlength=PROFILES) for row in profiles])
        firsts = degrees.cumsum(0) - degrees
        return cls(edges[order].T.contiguous(), order % len(facts), branches[order], degrees, firsts, profiles, census)


def find_profiles(counts: Tensor, degrees: Tensor) -> Tensor:
    """Return the profiles of entities that have these `counts` as a tail of a relation, and these `degrees`."""
    levels = torch.stack([counts, degrees]).add_(1).float().log2_().mul_(2).round_().long().clamp_(max=LEVELS - 1)
    return levels[0] * LEVELS + levels[1]


def describe_profiles(like: Tensor) -> Tensor:
    """Return the features of every profile, of shape (PROFILES, PROFILE_FEATURES). All are about 1 in size."""
    levels = torch.arange(LEVELS, device=like.device, dtype=like.dtype)
    count, degree = levels.repeat_interleave(LEVELS), levels.repeat(LEVELS)
    none, one = 0, 2  # the levels of those counts
    others = (degree - count).clamp(min=0).add(1).log2() - 1.5
    flags = [count == none, count == one, degree == none, degree == one]
    return torch.stack([count / 4, degree / 4 - 1, *(flag.to(like) for flag in flags), others, (count / 8) ** 2], 1)


class Routes(NamedTuple):
    """The messages of one layer."""

    senders: Tensor  # places in the flattened (queries, senders)
    queries: Tensor
    edges: Tensor
    nodes: Tensor  # that receive them


class Frontier:
    """The nodes of a batch of queries. A node is an entity that one query has reached; the first are the heads."""

    def __init__(self, graph: Neighbours, heads: Tensor, profiles: Tensor, allows: EdgeFilter | None) -> None:
        """`profiles` is (queries, entities)."""
        self._graph = graph
        self._all_profiles = profiles.view(-1)
        self._allows = allows
        self._numbers = heads.new_zeros(profiles.numel(), dtype=torch.int32)  # of each key's node, from 1
        self._counts = torch.zeros_like(heads)  # of each query's nodes
        self._columns = heads[:0]  # each node's number among its query's
        self.queries = self.entities = self.profiles = heads[:0]  # of each node
        self._add_nodes(torch.arange(len(heads), device=heads.device), heads)

    def __len__(self) -> int:
        return len(self.entities)

    def find_nodes(self, queries: Tensor, entities: Tensor) -> Tensor:
        """Return the node of each pair of a query and an entity, or -1 where it has not been reached."""
        return self._numbers.index_select(0, self._compute_keys(queries, entities)).long() - 1

    def pad_by_query(self, values: Tensor, padding: float) -> Tensor:
        """Lay out a number for each node in a row for each query."""
        padded = values.new_full((len(self._counts) * self._width,), padding)
        return padded.scatter(0, self._cells, values).view(-1, self._width)

    def choose_best(self, scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Choose each query's nodes of highest score, best first.

        Returns:
            The nodes, of shape (queries, up to `count`); and flags that are False where a query has too few.
        """
        best, columns = self.pad_by_query(scores.detach(), -torch.inf).topk(min(count, self._width))
        nodes = self.pad_by_query(torch.arange(len(self), device=scores.device), 0).gather(1, columns)
        return nodes, best > -torch.inf

    def expand(self, senders: Tensor, are_real: Tensor, most_each: int, most_in_all: int) -> tuple[Routes, Tensor]:
        """Follow the edges of the `senders` that `choose_best` gave, and add the nodes that they lead to.

        Each takes at most `most_each` edges in its turn, until its query has `most_in_all`.

        Returns:
            The routes, and for each sender whether it got a turn.
        """
        entities = self.entities.index_select(0, senders.view(-1))
        wanted = self._graph.degrees.index_select(0, entities).view_as(senders).clamp_(max=most_each).mul_(are_real)
        room = (most_in_all + wanted - wanted.cumsum(1)).clamp_(min=0)  # at each sender's turn
        taken = wanted.minimum(room).view(-1)
        firsts = self._graph.firsts.index_select(0, entities)
        places, edges = expand_ranges(firsts, firsts + taken)
        queries = places // senders.shape[1]
        if self._allows is not None:
            kept = self._allows(queries, edges).nonzero()[:, 0]
            places, edges, queries = (each.index_select(0, kept) for each in (places, edges, queries))
        tails = self._graph.edges[TAIL].index_select(0, edges)
        new = self._find_first_arrivals(self._compute_keys(queries, tails))
        self._add_nodes(queries.index_select(0, new), tails.index_select(0, new))
        return Routes(places, queries, edges, self.find_nodes(queries, tails)), (are_real & (room > 0)).view(-1)

    def _compute_keys(self, queries: Tensor, entities: Tensor) -> Tensor:
        return torch.add(entities, queries, alpha=len(self._graph.degrees))

    def _find_first_arrivals(self, keys: Tensor) -> Tensor:
        """Return one place for each distinct key that has no node yet. It takes no sort: the keys' cells decide."""
        places = (self._numbers.index_select(0, keys) == 0).nonzero()[:, 0]
        keys, tickets = keys.index_select(0, places), -1 - places.int()
        self._numbers.scatter_reduce_(0, keys, tickets, "amin")
        return places.masked_select(self._numbers.index_select(0, keys) == tickets)

    def _add_nodes(self, queries: Tensor, entities: Tensor) -> None:
        """Add nodes that are distinct and new, and sorted by query."""
        keys, places = self._compute_keys(queries, entities), torch.arange(len(queries), device=queries.device)
        self._numbers.scatter_(0, keys, (places + (len(self) + 1)).int())
        added = torch.bincount(queries, minlength=len(self._counts))
        self._counts += added
        self._columns = torch.cat([self._columns, places + (self._counts - added.cumsum(0)).index_select(0, queries)])
        self.queries = torch.cat([self.queries, queries])
        self.entities = torch.cat([self.entities, entities])
        self.profiles = torch.cat([self.profiles, self._all_profiles.index_select(0, keys).long()])
        self._width = int(self._counts.max())
        self._cells = torch.add(self._columns, self.queries, alpha=self._width)
