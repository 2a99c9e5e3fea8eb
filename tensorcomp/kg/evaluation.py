"""The protocol of link prediction, for our models and for any function that scores triples."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tensorcomp.kg import ranking
from tensorcomp.kg.graph import SPLITS, Graph, get_tensor_shape
from tensorcomp.kg.model import Model, find_label_numbers, get_scorer
from tensorcomp.kg.ogb import number_negatives
from tensorcomp.kg.propagation.network import Network
from tensorcomp.kg.scorers import COLUMNS, RELATION, Scorer
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import require_flag

# A user's function gets at most this many triples at once, since it may gather a long vector for each.
MOST_TRIPLES = 2**16


@compute_exactly
@torch.no_grad()
def evaluate(
    model: Model | Callable[[Tensor], Any],
    graph: Graph,
    split: str = "test",
    *,
    targets: Sequence[str] = ("head", "tail"),
    filtered: bool = True,
    by_relation: bool = False,
    negatives: Any = None,
) -> dict[str, Any]:
    """Rank the true answers of a split among the candidates. Tied candidates share their mean rank.

    Args:
        model: what `fit` returns, whose entities and relations are matched with the graph's by label. One of
            `Propagation` alone reasons from the graph's training facts if that has new entities. Or any function
            from triples (count, 3) in the graph's numbers to scores (count,), where higher is likelier.
        graph: what `load` returns.
        split: "train", "valid" or "test".
        targets: what is predicted of each triple: any of "head", "relation" and "tail", and "time" if it has one.
        filtered: whether the true triples of all three splits are taken out of the rivals; only those of its own time.
        by_relation: gives the figures, and the "triples" counted, under each relation's label.
        negatives: the only rivals, which are not filtered: an array (triples, rivals) of the graph's numbers, or one
            under the name of each target. OGB's dictionary for the split serves as it is.

    Returns:
        The figures "mrr", "hits@1", "hits@3", "hits@10" and "mean_rank".

    Raises:
        TypeError: if `model` or `graph` is of another type.
        ValueError: if the split is empty, a target is unknown, the graph has labels that the model lacks, or the
            negatives do not suit the split.

    Example:
        >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
        >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
        >>> tc.kg.evaluate(predictor, graph, "train")["mrr"]
        1.0
        >>> tc.kg.evaluate(lambda triples: triples[:, 2], graph, "train", targets=["tail"])["mrr"]
        0.75
    """
    if not (callable(model) and isinstance(graph, Graph)):
        raise TypeError(f"evaluate takes what kg.fit and kg.load return, got {type(model)} and {type(graph)}")
    require_flag("filtered", filtered)
    targets = [targets] if isinstance(targets, str) else list(targets)
    columns = list(COLUMNS)[: graph.train.shape[1]]
    if not targets or set(targets) - set(columns):
        raise ValueError(f"targets must be some of {', '.join(columns)}, got {targets}")
    if split not in SPLITS or len(getattr(graph, split)) == 0:
        raise ValueError(f"split must be one of {', '.join(SPLITS)} that has triples, got {split!r} for {graph}")

    judged = _match_model(model, graph) if isinstance(model, Model) else _wrap_function(model, graph)
    facts = getattr(graph, split)
    if negatives is None:
        known = torch.cat([graph.train, graph.valid, graph.test]) if filtered else facts[:0]
        found = [judged.rank_among_all(facts, COLUMNS[each], known) for each in targets]
    else:
        rivals = (_convert_negatives(negatives, each, graph, len(facts)) for each in targets)
        found = [judged.rank_among(facts, COLUMNS[each], theirs) for each, theirs in zip(targets, rivals, strict=True)]
    ranks = torch.stack(found).cpu()
    if not by_relation:
        return ranking.summarise_ranks(ranks)
    relations = facts[:, RELATION]
    groups = {graph.relations[number]: ranks[:, relations == number] for number in relations.unique().tolist()}
    return {label: ranking.summarise_ranks(group) | {"triples": group.shape[1]} for label, group in groups.items()}


class _Function(NamedTuple):
    """A user's function of triples, as a scorer."""

    function: Callable[[Tensor], Any]
    shape: tuple[int, ...]
    device: torch.device

    def score(self, triples: Tensor, column: int) -> Tensor:
        """Score each triple with every candidate in its `column`, and return (count, candidates)."""
        everyone = torch.arange(self.shape[column], device=self.device)
        return self.score_candidates(triples, column, everyone.expand(len(triples), -1))

    def score_candidates(self, triples: Tensor, column: int, candidates: Tensor) -> Tensor:
        """Score each triple with its own row of `candidates` in its `column`, in their shape."""
        scores = []
        for places in torch.arange(candidates.numel(), device=self.device).split(MOST_TRIPLES):
            rows = places // candidates.shape[1]
            changed = triples[rows]
            changed[:, column] = candidates[rows, places % candidates.shape[1]]
            given = torch.as_tensor(self.function(changed), device=self.device)
            if given.shape not in ((len(changed),), (len(changed), 1)):
                raise ValueError(
                    f"the function must give a score for each of {len(changed)} triples, got {given.shape}"
                )
            scores.append(given.flatten().double())
        return torch.cat(scores).view(candidates.shape)


class _Judged(NamedTuple):
    """A scorer, with its own number for each of the graph's labels in each column, and how many it has."""

    scorer: Scorer
    numbers: list[Tensor]
    shape: tuple[int, ...]

    def rank_among_all(self, facts: Tensor, column: int, known: Tensor) -> Tensor:
        """Rank each fact's answer in a `column` among all the labels, but those of the `known` facts."""
        answers = ranking.Answers(self._renumber(known), column, self.shape)
        return ranking.rank_answers(self.scorer, self._renumber(facts), answers)

    def rank_among(self, facts: Tensor, column: int, rivals: Tensor) -> Tensor:
        """Rank each fact's answer in a `column` among its own row of `rivals`."""
        batch, found = max(ranking.BATCH_SCORES // rivals.shape[1], 1), []
        for part, theirs in zip(facts.split(batch), rivals.split(batch), strict=True):
            triples = self._renumber(part)
            candidates = torch.cat([triples[:, column, None], self.numbers[column][theirs.to(triples.device)]], 1)
            if isinstance(self.scorer, _Function):
                scores = self.scorer.score_candidates(triples, column, candidates)
            else:
                scores = ranking.score_candidates(self.scorer, triples, column, candidates, self.shape[column])
            found.append(ranking.rank_first(scores))
        return torch.cat(found)

    def _renumber(self, facts: Tensor) -> Tensor:
        given = facts.to(self.scorer.device).T
        return torch.stack([ours[theirs] for ours, theirs in zip(self.numbers, given, strict=True)], 1)


def _match_model(model: Model, graph: Graph) -> _Judged:
    if bool(model.times) != bool(graph.times):
        raise ValueError("the model and the graph must both have times, or neither")
    if isinstance(get_scorer(model), Network) and not set(graph.entities) <= set(model.entities):
        model = model.with_facts(graph, keep=False)
    labels = (graph.entities, graph.relations, graph.entities, graph.times)[: graph.train.shape[1]]
    numbers = [find_label_numbers(model, each, column) for column, each in enumerate(labels)]
    shape = tuple(map(len, (model.entities, model.relations, model.entities, model.times)))
    return _Judged(get_scorer(model), numbers, shape[: len(labels)])


def _wrap_function(function: Callable[[Tensor], Any], graph: Graph) -> _Judged:
    """The triples go to the device of a module, or of a method's module, and otherwise stay on the CPU."""
    owner, device = getattr(function, "__self__", function), torch.device("cpu")
    if isinstance(owner, nn.Module):
        device = next((each.device for each in owner.parameters()), device)
    shape = get_tensor_shape(graph)
    return _Judged(_Function(function, shape, device), [torch.arange(size, device=device) for size in shape], shape)


def _convert_negatives(negatives: Any, target: str, graph: Graph, count: int) -> Tensor:
    """Return the rivals (count, rivals) for one target, checked."""
    if isinstance(negatives, Mapping) and f"{target}_neg" in negatives:
        negatives = number_negatives(negatives, target, graph)
    elif isinstance(negatives, Mapping):
        if target not in negatives:
            raise ValueError(f'negatives has none for the target "{target}". Add them, or leave it out of targets.')
        negatives = negatives[target]
    rivals = ranking.convert_numbers(negatives, "negatives", torch.device("cpu"))
    if rivals.ndim != 2 or len(rivals) != count or rivals.numel() == 0:
        raise ValueError(
            f"the negatives of the {target}s must have the shape ({count}, rivals), got {tuple(rivals.shape)}"
        )
    size = get_tensor_shape(graph)[COLUMNS[target]]
    if rivals.min() < 0 or rivals.max() >= size:
        raise ValueError(f"the negatives of the {target}s must be numbers from 0 to {size - 1}")
    return rivals
