"""The blend of embeddings with paths and message passing, and its weights, which are fitted to the validation facts."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg import ranking
from tensorcomp.kg.paths import FAINT, Paths
from tensorcomp.kg.propagation.frontier import describe_profiles
from tensorcomp.kg.propagation.network import Network
from tensorcomp.kg.runs import FACTS_AT_A_TIME, Setup, make_generator
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, Embeddings, reverse_facts

# The weights are fitted to at most this many validation facts.
MOST_FACTS = 10_000
# Each fact competes with this many of its strongest rivals, which stand for all the entities in its softmax.
RIVALS = 100
# The precision of the prior on the weights that all relations share.
SHARED_PRECISION = 1.0
# That on a relation's departure from them is higher, since one relation has few facts.
OWN_PRECISION = 30.0
# The weight of each confidence starts here, beside a weight of 1 for the embeddings' score.
FIRST_PATH_WEIGHT = 0.3
# A network's score starts with this weight, and the others with what is left of theirs.
FIRST_NETWORK_WEIGHT = 0.6
# So many of a profile's features are used: its count, its degree, and whether the count is zero.
PROFILE_TRAITS = 3
# The iterations of L-BFGS on the weights.
QUASI_NEWTON_STEPS = 40


@dataclass(frozen=True)
class Blend:
    """A scorer for which an entity's score is linear in its features, with weights for each relation.

    Relations and times are scored by the embeddings alone.
    """

    embeddings: Embeddings
    paths: Paths | None
    network: Network | None
    weights: Tensor  # (2 * relations, features)

    @property
    def device(self) -> torch.device:
        """The device of the embeddings."""
        return self.embeddings.device

    def score(self, triples: Tensor, column: int) -> Tensor:
        """Score each triple with every candidate in its `column`, and return (count, candidates)."""
        if column not in (HEAD, TAIL):
            return self.embeddings.score(triples, column)
        queries = self.as_queries(triples, column)
        return _add_features(self.compute_features(queries), self.weights[queries[:, RELATION]])

    def as_queries(self, triples: Tensor, column: int) -> Tensor:
        """Return the `triples` as facts that have the wanted entity as their tail."""
        if column == TAIL:
            return triples
        return reverse_facts(triples, len(self.weights) // 2)

    def compute_features(self, queries: Tensor) -> list[Tensor]:
        """Return the features of every candidate tail, each of shape (queries, entities)."""
        features = [self.embeddings.score(queries, TAIL)]
        if self.paths is not None:
            features += self.paths.compute_features(queries, features[0])
        if self.network is not None:
            features += _compute_network_features(self.network, queries, features[0])
        return features


def _compute_network_features(network: Network, queries: Tensor, embedded: Tensor) -> list[Tensor]:
    """Return the network's scores, and the features that say how to join them to the `embedded` ones.

    A model that is sure of an answer may count for more than its score says. And both favour common answers, which
    the profile's features keep from being counted twice.
    """
    scores = network.score(queries, TAIL)
    chances = [(each.softmax(1) / FAINT).log1p() for each in (embedded, scores)]
    profiles = network.graph.profiles.index_select(0, queries[:, RELATION]).long()
    traits = describe_profiles(scores).T[:PROFILE_TRAITS]
    return [scores, *chances, *(trait.expand(len(queries), -1).gather(1, profiles) for trait in traits)]


def fit_blend(
    embeddings: Embeddings, paths: Paths | None, network: Network | None, setup: Setup, is_late: Callable[[], bool]
) -> Blend:
    """Return the blend, with its weights fitted to as many validation facts as there is time for."""
    guesses = [1.0]
    if paths is not None:
        guesses += [0.0] + [FIRST_PATH_WEIGHT] * 2 * len(paths.confidences)
    if network is not None:
        guesses = [(1 - FIRST_NETWORK_WEIGHT) * each for each in guesses] + [FIRST_NETWORK_WEIGHT]
        guesses += [0.0] * (2 + PROFILE_TRAITS)
    first = Blend(
        embeddings, paths, network, embeddings.entities.new_tensor(guesses).repeat(len(embeddings.relations), 1)
    )

    order = torch.randperm(len(setup.graph.valid), generator=make_generator(setup.seed, "weights"), device="cpu")
    facts = setup.graph.valid[order[:MOST_FACTS]].to(first.device)
    contests = []
    for part in facts.split(min(max(ranking.BATCH_SCORES // len(setup.graph.entities), 1), FACTS_AT_A_TIME)):
        contests += [_gather_rivals(first, part, answers) for answers in setup.answers]
        if is_late():
            break
    features, barred, relations = map(torch.cat, zip(*contests, strict=True))
    return replace(first, weights=_optimise_weights(features, barred, relations, first.weights))


def _add_features(features: list[Tensor], weights: Tensor) -> Tensor:
    """Return the sum of the `features`, under `weights` of shape (queries, features)."""
    scores = torch.zeros_like(features[0])
    for place, feature in enumerate(features):
        scores.addcmul_(feature, weights[:, place, None])
    return scores


def _gather_rivals(model: Blend, facts: Tensor, answers: ranking.Answers) -> tuple[Tensor, Tensor, Tensor]:
    """Set each fact against its strongest rivals.

    A fact is left out if all the rivals beat it, since no weights would bring it near the top.

    Returns:
        The features (facts, 1 + rivals, features), with the answer first; flags (facts, 1 + rivals) for the
        candidates that are known answers, and so no rivals; and each fact's relation.
    """
    queries = model.as_queries(facts, answers.column)
    features = model.compute_features(queries)
    true = queries[:, TAIL, None]
    scores = _add_features(features, model.weights[:1])
    own = scores.gather(1, true)
    scores[answers.look_up(facts)] = -torch.inf
    best, rivals = scores.topk(min(RIVALS, scores.shape[1]))
    chosen = torch.cat([true, rivals], 1)
    near = own[:, 0] >= best[:, -1]
    gathered = torch.stack([each.gather(1, chosen) for each in features], 2)
    return gathered[near], torch.cat([own, best], 1).isinf()[near], queries[near, RELATION]


def _optimise_weights(features: Tensor, barred: Tensor, relations: Tensor, first: Tensor) -> Tensor:
    """Return the weights that are likeliest under a softmax over each fact and its rivals.

    They are the `first`, plus a change that all relations share, plus one of each relation's own. The changes are
    few, and stay on the host, because torch's L-BFGS reads a number back for each step in its history.
    """
    features = features - features[:, :1]
    start = first.cpu()
    shared, own = torch.zeros_like(start[0]), torch.zeros_like(start)
    optimiser = torch.optim.LBFGS([shared, own], max_iter=QUASI_NEWTON_STEPS, line_search_fn="strong_wolfe")

    def evaluate() -> float:
        weights = (start + shared + own).to(first.device)
        scores = (features @ weights[relations, :, None])[..., 0].masked_fill_(barred, -torch.inf)
        means = (scores.softmax(1)[:, None] @ features)[:, 0]
        slopes = add_by_group(torch.zeros_like(weights), relations, means).cpu()
        shared.grad, own.grad = slopes.sum(0) + SHARED_PRECISION * shared, slopes + OWN_PRECISION * own
        priors = SHARED_PRECISION * shared.square().sum() + OWN_PRECISION * own.square().sum()
        return float(scores.logsumexp(1).sum().cpu() + priors / 2)

    optimiser.step(evaluate)
    return (start + shared + own).to(first.device)
