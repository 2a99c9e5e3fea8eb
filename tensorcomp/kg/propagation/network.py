"""The network that passes messages from a query's head, and scores the entities by what they receive.

It follows NBFNet (Zhu et al. 2021) with a pruned frontier (Zhang et al. 2023). Most nodes only receive, so they only
add up their messages. The few that send, and the finalists, go through a small perceptron.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import layer_norm

from tensorcomp.kernels import Picked
from tensorcomp.kg.propagation.frontier import (
    PROFILE_FEATURES,
    PROFILES,
    EdgeFilter,
    Frontier,
    Neighbours,
    Routes,
    describe_profiles,
)
from tensorcomp.kg.propagation.inboxes import Inboxes
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, reverse_facts

# Beside its profile, a perceptron sees the size of a node's sum, its evidence, and whether it has sent before.
NODE_FEATURES = PROFILE_FEATURES + 3
# A perceptron's hidden layer is this much wider than a state.
WIDENING = 1.5
# Any sender but the head takes at most this many edges, so that one hub does not use up a layer's.
MOST_EDGES_A_SENDER = 60
# With up to so many relations and reciprocals, each pair of a query's and an edge's has a vector of its own.
MOST_PAIRED = 64
# A node that has sent starts this far behind the others, so that the frontier moves on.
FIRST_REPEAT_PENALTY = 4.0
# A gate goes no further than this, since the slopes behind it would become subnormal numbers, which are slow.
WIDEST_GATE = 15.0
# Sums whose mean square is below this are not scaled up to 1.
FAINTEST = 1e-4
# What a relation has of its own is scaled by this, so that it is learned more slowly than what all share.
OWN = 0.4
# So many queries are passed at once: enough to hide the cost of each operation's call.
BATCH = 64


class Layout(NamedTuple):
    """The sizes of a network."""

    relations: int  # with the reciprocals
    layers: int
    width: int  # of a state
    senders: int  # of a query in a layer; as many are finalists
    edges: int  # the most of a query in a layer


class Reached(NamedTuple):
    """What a batch of queries has found."""

    frontier: Frontier
    scores: Tensor  # of its nodes
    priors: Tensor  # (queries, PROFILES): the score of an entity that was not reached
    routes: list[Routes]  # by layer


def draw_weights(layout: Layout, generator: torch.Generator) -> dict[str, Tensor]:
    """Return the first weights, on the CPU. Those of a layer end in its number, and the last layer judges finalists."""
    relations, layers, width = layout[:3]
    hidden = round(WIDENING * width)

    def draw(size: float, *shape: int, mean: float = 0.0) -> Tensor:
        return mean + size * torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)

    weights = {"queries": draw(1, relations, width), "links": draw(0.3, relations, width, mean=0.5)}
    weights |= {
        "evidence": draw(width**-0.5, width),
        "verdict": draw(0, hidden),
        "verdicts": draw(0, relations, hidden),
    }
    for layer in range(layers + 1):
        own = {
            "prior": draw(0, PROFILE_FEATURES),
            "priors": draw(0, relations, PROFILE_FEATURES),
            "trust": draw(0, 1, mean=1),
            "from_sum": draw(width**-0.5, width, hidden),
            "from_features": draw(0.1, NODE_FEATURES, hidden),
            "from_query": draw(0.5 * width**-0.5, width, hidden),
            "bias": draw(0, hidden),
            "tuning": draw(0.3 * width**-0.5, width, width),
        }
        if layer < layers:
            own |= {"evidence": draw(0, width), "repeat": draw(0, 1, mean=-FIRST_REPEAT_PENALTY)}
            own |= {"to_state": draw(0.5 * hidden**-0.5, hidden, width), "links": draw(0.3, relations, width)}
        if layer < layers and relations <= MOST_PAIRED:
            own["pairs"] = draw(0, relations, relations, width)
        weights |= {f"{name}_{layer}": each for name, each in own.items()}
    return weights


@dataclass(frozen=True)
class Network:
    """A scorer whose weights say nothing of any entity, so that they serve on any graph of the same relations."""

    layout: Layout
    weights: dict[str, Tensor]
    graph: Neighbours

    @property
    def device(self) -> torch.device:
        """The device of the weights."""
        return self.weights["queries"].device

    def score(self, triples: Tensor, column: int) -> Tensor:
        """Score each triple with every candidate in its `column`, and return (count, candidates)."""
        relations = self.layout.relations // 2
        if column == RELATION:
            return torch.stack([self._score_relations(triple) for triple in triples])
        queries = triples if column == TAIL else reverse_facts(triples, relations)
        return torch.cat([self.score_tails(batch) for batch in queries.split(BATCH)])

    def score_tails(self, queries: Tensor, allows: EdgeFilter | None = None) -> Tensor:
        """Score every entity as the tail of each of a batch of queries, and return (queries, entities)."""
        profiles = self.graph.profiles.index_select(0, queries[:, RELATION])
        frontier, scores, priors, _ = self.propagate(queries, profiles, allows)
        return priors.gather(1, profiles.long()).index_put((frontier.queries, frontier.entities), scores)

    def propagate(self, queries: Tensor, profiles: Tensor, allows: EdgeFilter | None) -> Reached:
        """Pass messages from the heads of the `queries`, given every entity's profile for each of them."""
        frontier = Frontier(self.graph, queries[:, HEAD], profiles, allows)
        walk = _Walk(self, queries[:, RELATION], frontier)
        routes = [walk.pass_messages(layer) for layer in range(self.layout.layers)]
        return Reached(frontier, *walk.score_nodes(), routes)

    def _score_relations(self, triple: Tensor) -> Tensor:
        """Return for each relation how many facts it would be expected to have between the triple's two entities.

        That is the chance of the tail times the head's facts of that relation, of which it has half a fact more than
        it is seen to have. The result is the mean of its logarithm over the two directions.
        """
        relations = self.layout.relations // 2
        forward = triple.repeat(relations, 1)
        forward[:, RELATION] = torch.arange(relations, device=triple.device)
        queries = torch.cat([forward, reverse_facts(forward, relations)])
        chances = torch.cat([self._measure_chances(batch) for batch in queries.split(BATCH)])
        heads, kinds = self.graph.edges[:TAIL]
        counts = [torch.bincount(kinds[heads == end], minlength=2 * relations) for end in (triple[HEAD], triple[TAIL])]
        seen = torch.cat([counts[0][:relations], counts[1][relations:]])
        return (chances + (seen + 0.5).log()).view(2, relations).mean(0)

    def _measure_chances(self, queries: Tensor) -> Tensor:
        """Return the logarithm of each query's chance of having its own tail."""
        return self.score_tails(queries).log_softmax(1).gather(1, queries[:, TAIL, None])[:, 0]


class _Walk:
    """The messages of one batch of queries."""

    def __init__(self, network: Network, relations: Tensor, frontier: Frontier) -> None:
        self._layout, self._weights, self._graph = network.layout, network.weights, network.graph
        self._relations = relations
        self._frontier = frontier
        self._queries = _pick_rows(self._weights["queries"], relations)
        self._features = describe_profiles(self._queries)
        most_nodes = min(1 + self._layout.layers * self._layout.edges, len(self._graph.degrees))
        self._has_sent = self._queries.new_zeros(len(relations) * most_nodes)
        self._inboxes = Inboxes(len(self._has_sent), self._layout.width, self._queries)
        heads, ones = frontier.queries, torch.ones_like(self._queries)
        self._inboxes.send(heads, Picked(self._queries, heads), Picked(ones, heads), len(frontier))

    def pass_messages(self, layer: int) -> Routes:
        """Let the nodes of highest priority send along their edges."""
        weights, frontier = self._weights, self._frontier
        direction, priors = weights["evidence"] + weights[f"evidence_{layer}"], self._compute_priors(layer)
        trust, repeat = weights[f"trust_{layer}"], weights[f"repeat_{layer}"]
        with torch.no_grad():
            priorities = _compress(self._inboxes.sums @ direction).mul_(trust).add_(self._pick_priors(priors))
            priorities.addcmul_(self._has_sent[: len(frontier)], repeat)
        senders, are_real = frontier.choose_best(priorities, self._layout.senders)

        sums, profiles, has_sent = self._inboxes.read(senders), frontier.profiles[senders], self._has_sent[senders]
        evidence = _compress(sums @ direction)
        places = profiles + PROFILES * frontier.queries[: len(profiles), None]
        priorities = trust * evidence + _pick_rows(priors.view(-1), places.view(-1)).view_as(places) + repeat * has_sent
        gates = priorities.clamp(-WIDEST_GATE, WIDEST_GATE).sigmoid()  # their gradients train the choice of senders
        normalised, hidden = self._run_perceptron(layer, sums, profiles, evidence, has_sent)
        states = torch.addmm(normalised.flatten(0, 1), hidden.flatten(0, 1), weights[f"to_state_{layer}"]).view_as(sums)
        states = self._tune_to_query(layer, states) * gates[..., None]

        most_each = MOST_EDGES_A_SENDER if layer else self._layout.edges
        routes, had_turn = frontier.expand(senders, are_real, most_each, self._layout.edges)
        self._has_sent.scatter_reduce_(0, senders.view(-1), had_turn.to(self._has_sent), "amax")
        sent = Picked(states.flatten(0, 1), routes.senders)
        self._inboxes.send(routes.nodes, sent, self._pick_links(layer, routes), len(frontier))
        return routes

    def score_nodes(self) -> tuple[Tensor, Tensor]:
        """Return the score of each node, and each query's scores by profile for the entities that it did not reach."""
        weights, frontier, layer = self._weights, self._frontier, self._layout.layers
        evidence, priors = _compress(self._inboxes.project(weights["evidence"])), self._compute_priors(layer)
        scores = 2 * weights[f"trust_{layer}"] * evidence + self._pick_priors(priors)

        finalists, are_real = frontier.choose_best(scores, self._layout.senders)
        sums = self._tune_to_query(layer, self._inboxes.read(finalists))
        theirs = evidence.index_select(0, finalists.view(-1)).view_as(finalists)
        _, hidden = self._run_perceptron(layer, sums, frontier.profiles[finalists], theirs, self._has_sent[finalists])
        verdicts = weights["verdict"] + OWN * _pick_rows(weights["verdicts"], self._relations)
        corrections = (verdicts[:, None] @ hidden.mT)[:, 0] * are_real
        return self._inboxes.close(scores.scatter_add(0, finalists.view(-1), corrections.view(-1))), priors

    def _compute_priors(self, layer: int) -> Tensor:
        """Return a score for each query and each profile."""
        own = _pick_rows(self._weights[f"priors_{layer}"], self._relations)
        return (self._weights[f"prior_{layer}"] + OWN * own) @ self._features.T

    def _pick_priors(self, priors: Tensor) -> Tensor:
        """Return each node's among the `priors`."""
        return _pick_rows(priors.view(-1), torch.add(self._frontier.profiles, self._frontier.queries, alpha=PROFILES))

    def _pick_links(self, layer: int, routes: Routes) -> Picked:
        """Return the vector of each message's relation."""
        links = self._weights["links"] + self._weights[f"links_{layer}"]
        kinds = self._graph.edges[RELATION].index_select(0, routes.edges)
        if (pairs := self._weights.get(f"pairs_{layer}")) is None:
            return Picked(links, kinds)
        asked = self._relations.index_select(0, routes.queries)
        return Picked((links + pairs).flatten(0, 1), kinds.add_(asked, alpha=len(links)))

    def _tune_to_query(self, layer: int, vectors: Tensor) -> Tensor:
        return vectors * (1 + self._queries @ self._weights[f"tuning_{layer}"])[:, None]

    def _run_perceptron(
        self, layer: int, sums: Tensor, profiles: Tensor, evidence: Tensor, has_sent: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the normalised `sums`, which are (queries, nodes, width), and the hidden layer for each of them."""
        weights = self._weights
        normalised = layer_norm(sums, sums.shape[-1:], eps=FAINTEST)
        others = torch.stack([_measure_sizes(sums) / 4, evidence / 2, has_sent], 2).flatten(0, 1)
        from_profile, from_others = weights[f"from_features_{layer}"].split(PROFILE_FEATURES)
        hidden = (normalised.flatten(0, 1) @ weights[f"from_sum_{layer}"]).addmm_(others, from_others)
        hidden.addmm_(self._features.index_select(0, profiles.view(-1)), from_profile)
        biases = torch.addmm(weights[f"bias_{layer}"], self._queries, weights[f"from_query_{layer}"])
        return normalised, (hidden.view(*profiles.shape, -1) + biases[:, None]).relu_()


def _pick_rows(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`, whose gradient is summed in a fixed order. On a GPU, that of the faster way is not."""
    if not table.is_cpu:
        return table[rows]
    return table.gather(0, rows) if table.ndim == 1 else table.index_select(0, rows)


def _measure_sizes(sums: Tensor) -> Tensor:
    """Return the logarithm of each sum's mean square. It passes no gradient back, which saves several passes."""
    return torch.linalg.vector_norm(sums.detach(), dim=2).square_().div_(sums.shape[2]).add_(FAINTEST).log_()


def _compress(evidence: Tensor) -> Tensor:
    """Return a signed logarithm, so that many paths count for more than one, but not in proportion."""
    return evidence.abs().log1p().copysign(evidence.detach())
