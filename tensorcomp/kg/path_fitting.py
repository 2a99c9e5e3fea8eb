"""Counting the paths' confidences on the training facts."""

from collections.abc import Callable

import torch
from torch import Tensor

from tensorcomp.kg import ranking
from tensorcomp.kg.graph import get_tensor_shape
from tensorcomp.kg.paths import Confidences, Edges, Paths
from tensorcomp.kg.runs import Setup, make_generator
from tensorcomp.kg.scorers import RELATION, TAIL

# Paths are as long as the next two limits allow, up to this.
LONGEST = 3
# A query may have this many paths on average, which bounds the time to score it.
MOST_PATHS = 10_000
# There may be this many kinds of path of one length, which bounds the memory of their counts.
MOST_KINDS = 2**22
# The average number of paths is estimated from this many queries.
PROBED_QUERIES = 32
# About so many paths are counted in all, at an effort of 1.
COUNTED_PATHS = 1e8
# A confidence is shrunk as if so many more paths had led nowhere.
PRIOR_PATHS = 10


def fit_paths(setup: Setup, effort: float, is_late: Callable[[], bool]) -> Paths | None:
    """Return the paths of the training facts with their confidences, or None if time runs out."""
    if is_late():
        return None
    edges = Edges.from_facts(setup.train, len(setup.graph.relations))
    order = torch.randperm(len(edges.facts), generator=make_generator(setup.seed, "paths"), device="cpu")
    facts = edges.facts[order.to(edges.facts.device)]
    longest, paths_a_query = _choose_length(edges, facts[:PROBED_QUERIES])
    most = max(round(effort * COUNTED_PATHS / paths_a_query / edges.relations), 1)
    confidences = _count_confidences(edges, facts, longest, most, get_tensor_shape(setup.graph), is_late)
    return None if is_late() else Paths(edges, confidences)


def _choose_length(edges: Edges, queries: Tensor) -> tuple[int, float]:
    """Return the greatest length of path that is affordable, and the mean number of paths from a query."""
    longest = 1
    if not edges.are_timed:  # with times, what matters is when the same two entities met
        longest = max((n for n in range(1, LONGEST + 1) if edges.count_kinds(n) <= MOST_KINDS), default=1)
    total = 1.0
    for length, walks in enumerate(edges.walk_from(queries, longest), 1):
        count = len(walks.ends) / len(queries)
        if length > 1 and total + count > MOST_PATHS:
            return length - 1, total
        total += count
    return longest, total


def _count_confidences(
    edges: Edges, facts: Tensor, longest: int, most: int, shape: tuple[int, ...], is_late: Callable[[], bool]
) -> tuple[Confidences, ...]:
    """Return the confidences for each length, from the queries of the first `most` of each relation's `facts`."""
    shape = (shape[0], edges.relations, *shape[2:])
    answers = ranking.Answers(edges.facts, TAIL, shape)
    batch = max(ranking.BATCH_SCORES // max(shape[0], MOST_PATHS), 1)
    found: list[list[Confidences]] = [[] for _ in range(longest)]
    for relation in range(edges.relations):
        if is_late():
            break
        queries = facts[facts[:, RELATION] == relation][:most]
        queries[:, TAIL] = 0
        counts = [facts.new_zeros((2, edges.count_kinds(length + 1))) for length in range(longest)]
        for part in queries.unique(dim=0).split(batch) if len(queries) else ():
            true = part.new_zeros((len(part), shape[0]))
            true[answers.look_up(part)] = 1
            for (tried, hits), walks in zip(counts, edges.walk_from(part, longest), strict=True):
                tried.index_add_(0, walks.kinds, torch.ones_like(walks.kinds))
                hits.index_add_(0, walks.kinds, true[walks.queries, walks.ends])
        for each, (tried, hits) in zip(found, counts, strict=True):
            kinds = hits.nonzero()[:, 0]
            each.append(Confidences(relation * len(hits) + kinds, hits[kinds] / (tried[kinds] + PRIOR_PATHS)))
    last = Confidences(facts.new_full((1,), torch.iinfo(torch.int64).max), facts.new_zeros(1).float())
    return tuple(Confidences(*map(torch.cat, zip(*each, last, strict=True))) for each in found)
