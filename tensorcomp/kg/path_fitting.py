"""Counting the paths' confidences on the training facts, and weighing them on the validation facts."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg import ranking
from tensorcomp.kg.graph import shape_of
from tensorcomp.kg.paths import FEATURES_A_LENGTH, FIRST_FEATURES, Confidences, WithPaths
from tensorcomp.kg.runs import Setup, generator_for
from tensorcomp.kg.scorers import RELATION, TAIL, Embeddings
from tensorcomp.kg.walks import Edges

# Paths are as long as they can be, up to this, while a query has on average at most so many, of at most so many kinds.
LONGEST, MOST_PATHS, MOST_KINDS = 3, 10_000, 2**22
PROBED_QUERIES = 32
# About so many paths are counted in all, at an effort of 1.
COUNTED_PATHS = 1e8
# A confidence is shrunk as if so many more paths had led nowhere.
PRIOR_PATHS = 10
# The weights are fitted to so many validation facts, each among its strongest rivals.
MOST_FACTS, RIVALS = 10_000, 100
# The precisions of the priors on the shared weights, and on each relation's departure from them.
SHARED_PRECISION, OWN_PRECISION = 1.0, 30.0
FIRST_WEIGHT = 0.3
QUASI_NEWTON_STEPS = 40


def with_paths(embeddings: Embeddings, setup: Setup, effort: float, late: Callable[[], bool]) -> WithPaths | None:
    """None if it gets `late`."""
    edges = Edges.of(setup.train, len(setup.graph.relations))
    order = torch.randperm(len(edges.facts), generator=generator_for(setup.seed, "paths"), device="cpu")
    facts = edges.facts[order.to(embeddings.device)]
    longest, paths_a_query = _affordable_length(edges, facts[:PROBED_QUERIES])
    most = max(round(effort * COUNTED_PATHS / paths_a_query / edges.relations), 1)
    confidences = _counted(edges, facts, longest, most, shape_of(setup.graph), late)
    if late():
        return None
    weights = embeddings.entities.new_full(
        (edges.relations, FIRST_FEATURES + FEATURES_A_LENGTH * longest), FIRST_WEIGHT
    )
    weights[:, 0], weights[:, 1] = 1, 0
    return _weighed(WithPaths(embeddings, edges, confidences, weights), setup, late)


def _affordable_length(edges: Edges, queries: Tensor) -> tuple[int, float]:
    """And the mean number of paths from a query. With times, what matters is when the same two entities met."""
    longest = 1 if edges.are_timed else max(n for n in range(1, LONGEST + 1) if n == 1 or edges.kinds(n) <= MOST_KINDS)
    total = 1.0
    for length, walks in enumerate(edges.walks(queries, longest), 1):
        count = len(walks.ends) / len(queries)
        if length > 1 and total + count > MOST_PATHS:
            return length - 1, total
        total += count
    return longest, total


def _counted(
    edges: Edges, facts: Tensor, longest: int, most: int, shape: tuple[int, ...], late: Callable[[], bool]
) -> tuple[Confidences, ...]:
    """From the queries of the first `most` of each relation's `facts`."""
    shape = (shape[0], edges.relations, *shape[2:])
    answers, batch = (
        ranking.Answers(edges.facts, TAIL, shape),
        max(ranking.BATCH_SCORES // max(shape[0], MOST_PATHS), 1),
    )
    found: list[list[Confidences]] = [[] for _ in range(longest)]
    for relation in range(edges.relations):
        if late():
            break
        queries = facts[facts[:, RELATION] == relation][:most]
        queries[:, TAIL] = 0
        counts = [facts.new_zeros((2, edges.kinds(length + 1))) for length in range(longest)]
        for part in queries.unique(dim=0).split(batch) if len(queries) else ():
            true = part.new_zeros((len(part), shape[0]))
            true[answers.of(part)] = 1
            for (tried, hits), walks in zip(counts, edges.walks(part, longest), strict=True):
                tried.index_add_(0, walks.kinds, torch.ones_like(walks.kinds))
                hits.index_add_(0, walks.kinds, true[walks.queries, walks.ends])
        for each, (tried, hits) in zip(found, counts, strict=True):
            kinds = hits.nonzero()[:, 0]
            each.append(Confidences(relation * len(hits) + kinds, hits[kinds] / (tried[kinds] + PRIOR_PATHS)))
    last = Confidences(facts.new_full((1,), torch.iinfo(torch.int64).max), facts.new_zeros(1).float())
    return tuple(Confidences(*map(torch.cat, zip(*each, last, strict=True))) for each in found)


def _weighed(first: WithPaths, setup: Setup, late: Callable[[], bool]) -> WithPaths | None:
    """With the weights that are likeliest under a softmax over each validation fact and its rivals."""
    order = torch.randperm(len(setup.graph.valid), generator=generator_for(setup.seed, "weights"), device="cpu")
    facts = setup.graph.valid[order[:MOST_FACTS]].to(first.device)
    contests = []
    for answers in setup.answers:
        for part in facts.split(max(ranking.BATCH_SCORES // len(setup.graph.entities), 1)):
            if late():
                return None
            contests.append(_contests(first, part, answers))
    features, barred, relations = map(torch.cat, zip(*contests, strict=True))
    return replace(first, weights=_likeliest(features, barred, relations, first.weights))


def _contests(model: WithPaths, facts: Tensor, answers: ranking.Answers) -> tuple[Tensor, Tensor, Tensor]:
    """The features (facts, 1 + rivals, features), with the answer first; which rivals are none; and the relations.

    A fact is left out if all the rivals beat it, since no weights would bring it near the top.
    """
    queries = model.as_queries(facts, answers.column)
    features, true = model.features(queries), queries[:, TAIL, None]
    scores = sum((weight * each for weight, each in zip(model.weights[0, 1:], features[1:], strict=True)), features[0])
    own = scores.gather(1, true)
    scores[answers.of(facts)] = -torch.inf
    best, rivals = scores.topk(min(RIVALS, scores.shape[1]))
    chosen = torch.cat([true, rivals], 1)
    near = own[:, 0] >= best[:, -1]
    gathered = torch.stack([each.gather(1, chosen) for each in features], 2)
    return gathered[near], torch.cat([own, best], 1).isinf()[near], queries[near, RELATION]


def _likeliest(features: Tensor, barred: Tensor, relations: Tensor, first: Tensor) -> Tensor:
    """The weights are the `first`, plus a change that all relations share, plus one of each relation's own."""
    features = features - features[:, :1]
    shared, own = torch.zeros_like(first[0]), torch.zeros_like(first)
    optimiser = torch.optim.LBFGS([shared, own], max_iter=QUASI_NEWTON_STEPS, line_search_fn="strong_wolfe")

    def evaluate() -> float:
        scores = (features @ (first + shared + own)[relations, :, None])[..., 0].masked_fill_(barred, -torch.inf)
        slopes = add_by_group(torch.zeros_like(own), relations, (scores.softmax(1)[:, None] @ features)[:, 0])
        shared.grad, own.grad = slopes.sum(0) + SHARED_PRECISION * shared, slopes + OWN_PRECISION * own
        priors = SHARED_PRECISION * shared.square().sum() + OWN_PRECISION * own.square().sum()
        return float(scores.logsumexp(1).sum() + priors / 2)

    optimiser.step(evaluate)
    return first + shared + own
