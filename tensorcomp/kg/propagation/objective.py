"""The queries that a network trains on: each training fact, with itself hidden from the graph. And their loss."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import compute_running_sums
from tensorcomp.kg import ranking
from tensorcomp.kg.graph import get_tensor_shape
from tensorcomp.kg.n3 import LOWEST_SCORE
from tensorcomp.kg.propagation.frontier import LEVELS, PROFILES, EdgeFilter, Neighbours, find_profiles
from tensorcomp.kg.propagation.network import Network
from tensorcomp.kg.runs import Setup, make_generator
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL

# Multiples of this, less their whole parts, cover the range from 0 to 1 more evenly than random numbers do.
GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Batch(NamedTuple):
    """Some training queries, each with the graph as it would be without its fact."""

    queries: Tensor  # (queries, 3), with the answers as tails
    profiles: Tensor  # (queries, entities)
    census: Tensor  # (queries, PROFILES)
    allows: EdgeFilter
    other_answers: tuple[Tensor, Tensor]  # the numbers of queries, and beside them entities


class TrainingQueries:
    """An endless series of queries, which depends on the seed alone."""

    def __init__(self, graph: Neighbours, setup: Setup) -> None:
        self._graph = graph
        self._seed = setup.seed
        edges, (entities, relations, _) = graph.edges.T, get_tensor_shape(setup.graph)
        self._answers = ranking.Answers(edges, TAIL, (entities, 2 * relations, entities))
        self._tail_counts = ranking.count_equals(edges[:, TAIL] * 2 * relations + edges[:, RELATION])
        pairs = _number_pairs(edges, entities)
        self._pair_facts = ranking.count_equals(pairs) // 2
        self._groups = torch.cat([graph.fact_numbers, pairs])  # what an edge is hidden with: its fact, or its pair
        self.pair_share = _estimate_pair_share(self._pair_facts, pairs, _number_pairs(setup.valid, entities))
        # A head's many answers for one relation teach much the same, so each is asked for less often.
        self._bounds = compute_running_sums(graph.branches.double().rsqrt(), 0)

    def draw_batch(self, first: int, count: int) -> Batch:
        """Return `count` queries, from the one that has the number `first`."""
        graph, device = self._graph, self._bounds.device
        start = torch.rand((), generator=make_generator(self._seed, "queries"), dtype=torch.float64, device="cpu")
        numbers = torch.arange(first, first + count, dtype=torch.float64, device=device)
        edges = torch.searchsorted(self._bounds, (float(start) + GOLDEN_RATIO * numbers).frac() * self._bounds[-1])
        chances = torch.rand(count, generator=make_generator(self._seed, "pairs", first), device="cpu")
        hides_pair = (chances < self.pair_share).to(device)
        queries = graph.edges[:, edges].T

        offsets = hides_pair * graph.edges.shape[1]
        hidden = self._groups[offsets + edges]

        def allows(asked: Tensor, taken: Tensor) -> Tensor:
            return self._groups.index_select(0, offsets.index_select(0, asked) + taken) != hidden.index_select(0, asked)

        lost = torch.where(hides_pair, self._pair_facts[edges], 1)
        profiles, census = self._correct_profiles(queries, lost, self._tail_counts[edges] - 1)
        rows, answers = self._answers.look_up(queries)
        is_other = answers != queries[rows, TAIL]
        return Batch(queries, profiles, census, allows, (rows[is_other], answers[is_other]))

    def _correct_profiles(self, queries: Tensor, lost: Tensor, tail_counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return the profiles and their census, with the `lost` edges taken out, which would give the answers away."""
        profiles, census = (
            table.index_select(0, queries[:, RELATION]) for table in (self._graph.profiles, self._graph.census)
        )
        rows, ones = torch.arange(len(queries), device=queries.device), torch.ones_like(lost)[:, None]
        lost = torch.where(queries[:, HEAD] == queries[:, TAIL], 2 * lost, lost)  # a loop adds two to a degree
        for column in (HEAD, TAIL):
            ends = queries[:, column]
            before = profiles[rows, ends].long()
            after = find_profiles(tail_counts, self._graph.degrees[ends] - lost)
            if column == HEAD:
                after = before - before % LEVELS + after % LEVELS  # only its degree changes
            profiles[rows, ends] = after.short()
            census.scatter_add_(1, before[:, None], -ones).scatter_add_(1, after[:, None], ones)
        return profiles, census


def _number_pairs(facts: Tensor, entities: int) -> Tensor:
    """Return a number for each fact's two entities, which is the same in either order."""
    heads, tails = facts[:, HEAD], facts[:, TAIL]
    return torch.minimum(heads, tails) * entities + torch.maximum(heads, tails)


def _estimate_pair_share(pair_facts: Tensor, pairs: Tensor, valid_pairs: Tensor) -> float:
    """Return the share of the queries that should hide all the facts between their two entities.

    It makes a training query's answer a neighbour as often as a validation query's is. Some splits keep linked pairs
    out of validation, and a network that had learned to rely on them would then be lost.
    """
    in_training = float((pair_facts > 1).float().mean())
    if len(valid_pairs) == 0 or in_training == 0:
        return 0.0
    return max(1 - float(torch.isin(valid_pairs, pairs).float().mean()) / in_training, 0.0)


def compute_losses(network: Network, batch: Batch) -> Tensor:
    """Return each query's cross-entropy, under a softmax over all the entities but its other answers.

    Those that it did not reach have one score for each profile, so they are counted and not listed.
    """
    frontier, scores, priors, _ = network.propagate(batch.queries, batch.profiles, batch.allows)
    rows, others = batch.other_answers
    nodes = frontier.find_nodes(rows, others)
    rivals = frontier.pad_by_query(scores.index_fill(0, nodes[nodes >= 0], -torch.inf), -torch.inf)

    missed = (rows * PROFILES + batch.profiles[rows, others])[nodes < 0]
    listed = torch.cat([frontier.queries * PROFILES + frontier.profiles, missed])
    unreached = batch.census - torch.bincount(listed, minlength=batch.census.numel()).view(-1, PROFILES)
    logits = torch.cat([rivals, priors + unreached.to(priors).log()], 1)
    totals = logits.maximum(logits.detach().amax(1, keepdim=True) + LOWEST_SCORE).logsumexp(1)

    rows, answers = torch.arange(len(priors), device=priors.device), batch.queries[:, TAIL]
    nodes = frontier.find_nodes(rows, answers)
    if_missed = priors.gather(1, batch.profiles[rows, answers].long()[:, None])[:, 0]
    return totals - torch.where(nodes >= 0, scores.gather(0, nodes.clamp(min=0)), if_missed)
