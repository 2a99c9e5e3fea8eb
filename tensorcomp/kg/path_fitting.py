"""Counting the paths' confidences on the training facts, and weighing them on the validation facts."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg import ranking
from tensorcomp.kg.graph import get_tensor_shape
from tensorcomp.kg.paths import FEATURES_A_LENGTH, FIRST_FEATURES, Confidences, Edges, WithPaths
from tensorcomp.kg.runs import Setup, make_generator
from tensorcomp.kg.scorers import RELATION, TAIL, Embeddings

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
# The weights are fitted to at most this many validation facts.
MOST_FACTS = 10_000
# Each fact competes with this many of its strongest rivals, which stand for all the entities in its softmax.
RIVALS = 100
# The precision of the prior on the weights that all relations share.
SHARED_PRECISION = 1.0
# That on a relation's departure from them is higher, since one relation has few facts.
OWN_PRECISION = 30.0
# The weight of each confidence starts here, beside a weight of 1 for the embeddings' score.
FIRST_WEIGHT = 0.3
# The iterations of L-BFGS on the weights.
QUASI_NEWTON_STEPS = 40


def fit_paths(embeddings: Embeddings, setup: Setup, effort: float, is_late: Callable[[], bool]) -> WithPaths | None:
    """Add the evidence of paths to the `embeddings`, and return that scorer, or None if time runs out."""
    edges = Edges.from_facts(setup.train, len(setup.graph.relations))
    order = torch.randperm(len(edges.facts), generator=make_generator(setup.seed, "paths"), device="cpu")
    facts = edges.facts[order.to(embeddings.device)]
    longest, paths_a_query = _choose_length(edges, facts[:PROBED_QUERIES])
    most = max(round(effort * COUNTED_PATHS / paths_a_query / edges.relations), 1)
    confidences = _count_confidences(edges, facts, longest, most, get_tensor_shape(setup.graph), is_late)
    if is_late():
        return None
    features = FIRST_FEATURES + FEATURES_A_LENGTH * longest
    weights = embeddings.entities.new_full((edges.relations, features), FIRST_WEIGHT)
    weights[:, 0], weights[:, 1] = 1, 0
    return _weigh_features(WithPaths(embeddings, edges, confidences, weights), setup, is_late)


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


def _weigh_features(first: WithPaths, setup: Setup, is_late: Callable[[], bool]) -> WithPaths | None:
    """Return the scorer with its weights fitted to the validation facts, or None if time runs out."""
    order = torch.randperm(len(setup.graph.valid), generator=make_generator(setup.seed, "weights"), device="cpu")
    facts = setup.graph.valid[order[:MOST_FACTS]].to(first.device)
    contests = []
    for answers in setup.answers:
        for part in facts.split(max(ranking.BATCH_SCORES // len(setup.graph.entities), 1)):
            if is_late():
                return None
            contests.append(_gather_rivals(first, part, answers))
    features, barred, relations = map(torch.cat, zip(*contests, strict=True))
    return replace(first, weights=_optimise_weights(features, barred, relations, first.weights))


def _gather_rivals(model: WithPaths, facts: Tensor, answers: ranking.Answers) -> tuple[Tensor, Tensor, Tensor]:
    """Set each fact against its strongest rivals.

    A fact is left out if all the rivals beat it, since no weights would bring it near the top.

    Returns:
        The features (facts, 1 + rivals, features), with the answer first; flags (facts, 1 + rivals) for the
        candidates that are known answers, and so no rivals; and each fact's relation.
    """
    queries = model.as_queries(facts, answers.column)
    features = model.compute_features(queries)
    true = queries[:, TAIL, None]
    scores = sum((weight * each for weight, each in zip(model.weights[0, 1:], features[1:], strict=True)), features[0])
    own = scores.gather(1, true)
    scores[answers.look_up(facts)] = -torch.inf
    best, rivals = scores.topk(min(RIVALS, scores.shape[1]))
    chosen = torch.cat([true, rivals], 1)
    near = own[:, 0] >= best[:, -1]
    gathered = torch.stack([each.gather(1, chosen) for each in features], 2)
    return gathered[near], torch.cat([own, best], 1).isinf()[near], queries[near, RELATION]


def _optimise_weights(features: Tensor, barred: Tensor, relations: Tensor, first: Tensor) -> Tensor:
    """Return the weights that are likeliest under a softmax over each fact and its rivals.

    They are the `first`, plus a change that all relations share, plus one of each relation's own.
    """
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
