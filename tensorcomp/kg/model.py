"""A fitted link predictor, its file, and its evaluation."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from tensorcomp import models
from tensorcomp.kg import ranking
from tensorcomp.kg.graph import SPLITS, Graph, parse_time
from tensorcomp.kg.paths import Confidences, Edges, WithPaths
from tensorcomp.kg.runs import Check
from tensorcomp.kg.scorers import COLUMNS, HEAD, RELATION, TABLES, TAIL, TIME, Completed, Embeddings
from tensorcomp.models import storage
from tensorcomp.models.model import get_parts
from tensorcomp.models.summary import Status
from tensorcomp.observations.axes import format_label
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import require_flag, require_integer
from tensorcomp.support.files import Container

MODEL_FILE = Container("tensorcomp.kg-model", 2)

Ranked = list[tuple[str, float]]
AnyScorer = Embeddings | WithPaths | Completed


@dataclass(frozen=True)
class Summary:
    """What happened while a link predictor was fitted.

    `valid_mrr` is of a sample, and is not filtered with the test triples, so it is below what `evaluate` gives.
    """

    solver: str
    settings: dict[str, Any]
    status: Status
    seconds: float
    valid_mrr: float | None
    history: tuple[Check, ...] = field(default=(), repr=False)

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Restore a summary from the `fields` that a saved model holds."""
        fields["history"] = tuple(Check(**check) for check in fields["history"])
        return cls(**fields)

    def __str__(self) -> str:
        valid = "" if self.valid_mrr is None else f", validation MRR {self.valid_mrr:.4f}"
        name = f"{self.solver} with paths" if self.settings.get("paths") else self.solver
        return f"{name}: {self.status.replace('_', ' ')} after {self.seconds:.1f} s{valid}"


@dataclass(frozen=True, eq=False)
class Model:
    """A link predictor, from `fit` or `load_model`. It answers by label, and for one of its `times` if it has any.

    Attributes:
        entities, relations, times: their labels.
        summary: how it was fitted: `solver`, `settings`, `status`, `seconds`, `valid_mrr` and `history`.

    Example:
        >>> graph = tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, max_epochs=2))
        >>> predictor.relations, predictor.summary.solver
        (('precedes',), 'N3')
    """

    entities: tuple[str, ...]
    relations: tuple[str, ...]
    summary: Summary
    _scorer: AnyScorer
    _known: Tensor = field(repr=False)  # the facts that it was fitted to
    times: tuple[str, ...] = field(default_factory=tuple)

    @compute_exactly
    def top_tails(self, head: Any, relation: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """Find the likeliest tails of a head and a relation.

        Args:
            head, relation: their labels.
            k: the most answers to give.
            new: whether to leave out the answers that are in the training triples.
            time: the time of the fact. It is needed if the model's facts have times, and refused otherwise.

        Returns:
            Pairs of a label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or `time` does not suit the model.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.top_tails("Ann", "knows", k=1)
            [('Bob', ...)]
        """
        return self._find_likeliest((head, relation, None, time), TAIL, k, new)

    @compute_exactly
    def top_heads(self, relation: Any, tail: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """Find the likeliest heads of a relation and a tail.

        Args:
            relation, tail: their labels.
            k, new, time: as for `top_tails`.

        Returns:
            Pairs of a label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or `time` does not suit the model.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.top_heads("knows", "Bob", k=1)
            [('Ann', ...)]
        """
        return self._find_likeliest((None, relation, tail, time), HEAD, k, new)

    @compute_exactly
    def top_relations(self, head: Any, tail: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """Find the likeliest relations from a head to a tail.

        Args:
            head, tail: their labels.
            k, new, time: as for `top_tails`.

        Returns:
            Pairs of a label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or `time` does not suit the model.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, relation_weight=1, max_epochs=20))
            >>> predictor.top_relations("Bob", "Cy", k=1)
            [('likes', ...)]
        """
        return self._find_likeliest((head, None, tail, time), RELATION, k, new)

    @compute_exactly
    def top_times(self, head: Any, relation: Any, tail: Any, k: int = 10, *, new: bool = False) -> Ranked:
        """Find the likeliest times of a fact.

        Args:
            head, relation, tail: their labels.
            k, new: as for `top_tails`.

        Returns:
            Pairs of a time's label and its score, likeliest first.

        Raises:
            ValueError: if a label is unknown, or the model's facts have no times.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "meets", "Bob", 2020), ("Ann", "meets", "Cy", 2021)], [])
            >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
            >>> predictor.top_times("Ann", "meets", "Cy", k=1)
            [('2021', ...)]
        """
        return self._find_likeliest((head, relation, tail, None), TIME, k, new)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a safetensors file for `load_model`. The file appears whole or not at all.

        Args:
            path: the file to write.

        Example:
            >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob")], [])
            >>> tc.kg.fit(graph, tc.kg.N3(strength=0.01, max_epochs=1)).save("links.safetensors")
        """
        scorer, tensors = _describe_scorer(self._scorer)
        labels = {"entities": self.entities, "relations": self.relations, "times": self.times}
        description = labels | {"summary": asdict(self.summary), "scorer": scorer}
        MODEL_FILE.write(path, description, tensors | {"known": self._known.int()})

    def __repr__(self) -> str:
        return (
            f"Model({len(self.entities):,} entities, {len(self.relations):,} relations, solver={self.summary.solver})"
        )

    @cached_property
    def _numbers(self) -> tuple[dict[str, int], ...]:
        """The number of each label, for each of the four columns of a fact."""
        entities, relations, times = (
            dict(zip(each, range(len(each)), strict=True)) for each in (self.entities, self.relations, self.times)
        )
        return entities, relations, entities, times

    def _find_likeliest(self, labels: Sequence[Any], column: int, k: int, new: bool) -> Ranked:
        """Return the `k` likeliest labels for one `column` of a fact, whose other columns have these `labels`."""
        require_integer("k", k, at_least=1)
        timed = column == TIME or labels[TIME] is not None
        if timed and not self.times:
            raise ValueError("this model was fitted to facts with no times")
        if self.times and not timed:
            raise ValueError(f"this model's facts have times, so it needs one, such as time={self.times[-1]!r}")
        given = enumerate(labels if timed else labels[:TIME])
        numbers = [0 if place == column else self._find_number(format_label(label), place) for place, label in given]
        triple = torch.tensor([numbers], device="cpu")
        scores = self._scorer.score(triple.to(self._scorer.device), column)[0].cpu()
        order = scores.argsort(descending=True, stable=True)
        if new:
            matches = (self._known == triple).index_fill_(1, triple.new_tensor([column]), True).all(1)
            order = order[~torch.isin(order, self._known[matches, column])]
        names = (self.entities, self.relations, self.entities, self.times)[column]
        return [(names[number], float(scores[number])) for number in order[:k].tolist()]

    def _find_number(self, label: str, column: int) -> int:
        """Return the number of a label in this `column`, or raise a ValueError that suggests another label."""
        known = self._numbers[column]
        if column == TIME and label not in known:
            label = format_label(parse_time(label))
        if label in known:
            return known[label]
        if column == TIME:
            raise ValueError(f"no fact has the time {label!r}. The times run from {self.times[0]} to {self.times[-1]}.")
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(label, known, 1))
        raise ValueError(f"there is no {'relation' if column == RELATION else 'entity'} {label!r}.{hint}")


def load_model(path: str | os.PathLike[str]) -> Model:
    """Load a link predictor.

    Args:
        path: a file that `Model.save` wrote.

    Returns:
        The model, on the CPU.

    Raises:
        ValueError: if the file is damaged, or holds something else.

    Example:
        >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob")], [])
        >>> tc.kg.fit(graph, tc.kg.N3(strength=0.01, max_epochs=1)).save("links.safetensors")
        >>> tc.kg.load_model("links.safetensors").entities
        ('Ann', 'Bob')
    """
    with MODEL_FILE.open_contents(path) as (description, tensors):
        known = tensors["known"].long()
        entities, relations = tuple(description["entities"]), tuple(description["relations"])
        summary = Summary.from_fields(description["summary"])
        scorer = _restore_scorer(description["scorer"], tensors, known)
        return Model(entities, relations, summary, scorer, known, tuple(description.get("times", ())))


def get_scorer(model: Model) -> AnyScorer:
    """Return the scorer of a model, which works on numbers in place of labels."""
    return model._scorer


def find_label_numbers(model: Model, labels: Sequence[str], column: int) -> Tensor:
    """Return the model's number for each of the `labels` of one column."""
    return torch.tensor([model._find_number(label, column) for label in labels], device=model._scorer.device)


@compute_exactly
def evaluate(
    model: Model,
    graph: Graph,
    split: str = "test",
    *,
    targets: Sequence[str] = ("head", "tail"),
    filtered: bool = True,
    by_relation: bool = False,
) -> dict[str, Any]:
    """Rank the true answers of a split among all the candidates. Tied candidates share their mean rank.

    Args:
        model, graph: what `fit` and `load` return. Their entities and relations are matched by label.
        split: "train", "valid" or "test".
        targets: what is predicted of each triple: any of "head", "relation" and "tail", and "time" if it has one.
        filtered: whether the true triples of all three splits are taken out of the rivals; only those of its own time.
        by_relation: gives the figures, and the "triples" counted, under each relation's label.

    Returns:
        The figures "mrr", "hits@1", "hits@3", "hits@10" and "mean_rank".

    Raises:
        TypeError: if `model` or `graph` is of another type.
        ValueError: if the split is empty, a target is unknown, or the graph has labels that the model lacks.

    Example:
        >>> graph = tc.kg.Graph.from_triples([("Ann", "knows", "Bob"), ("Bob", "likes", "Cy")], [])
        >>> predictor = tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=20))
        >>> tc.kg.evaluate(predictor, graph, "train")["mrr"]
        1.0
    """
    if not (isinstance(model, Model) and isinstance(graph, Graph)):
        raise TypeError(f"evaluate takes what kg.fit and kg.load return, got {type(model)} and {type(graph)}")
    require_flag("filtered", filtered)
    targets = [targets] if isinstance(targets, str) else list(targets)
    if bool(model.times) != bool(graph.times):
        raise ValueError("the model and the graph must both have times, or neither")
    labels = (graph.entities, graph.relations, graph.entities, graph.times)[: graph.train.shape[1]]
    columns = list(COLUMNS)[: len(labels)]
    if not targets or set(targets) - set(columns):
        raise ValueError(f"targets must be some of {', '.join(columns)}, got {targets}")
    if split not in SPLITS or len(getattr(graph, split)) == 0:
        raise ValueError(f"split must be one of {', '.join(SPLITS)} that has triples, got {split!r} for {graph}")
    numbers = [find_label_numbers(model, each, column) for column, each in enumerate(labels)]
    shape = tuple(len(each) for each in model._numbers[: len(labels)])

    def renumber(triples: Tensor) -> Tensor:
        given = triples.to(model._scorer.device).T
        return torch.stack([ours[theirs] for ours, theirs in zip(numbers, given, strict=True)], 1)

    triples = renumber(getattr(graph, split))
    known = renumber(torch.cat([graph.train, graph.valid, graph.test])) if filtered else triples[:0]
    found = torch.stack(
        [ranking.rank_answers(model._scorer, triples, ranking.Answers(known, COLUMNS[each], shape)) for each in targets]
    )
    if not by_relation:
        return ranking.summarise_ranks(found)
    groups = {model.relations[number]: found[:, triples[:, 1] == number] for number in triples[:, 1].unique().tolist()}
    return {label: ranking.summarise_ranks(group) | {"triples": group.shape[1]} for label, group in groups.items()}


def _describe_scorer(scorer: AnyScorer) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return a scorer as JSON and tensors. The edges of paths are left out, since they follow from the known facts."""
    if isinstance(scorer, Embeddings):
        return {"complex": scorer.complex, "times": scorer.times}, scorer.tables
    if isinstance(scorer, Completed):
        description, tensors = storage.describe_model(get_parts(scorer.model))
        priors = {f"{name}_priors": each for name, each in zip(COLUMNS, scorer.priors, strict=False)}
        return description, tensors | priors
    description, tensors = _describe_scorer(scorer.embeddings)
    for length, (keys, values) in enumerate(scorer.confidences, 1):
        tensors |= {f"path_keys_{length}": keys, f"path_confidences_{length}": values}
    return description | {"longest_path": len(scorer.confidences)}, tensors | {"path_weights": scorer.weights}


def _restore_scorer(description: Mapping[str, Any], tensors: Mapping[str, Tensor], known: Tensor) -> AnyScorer:
    """Restore a scorer from what `_describe_scorer` gave, in any version of the format."""
    if "complex" not in description:
        priors = tuple(tensors[f"{name}_priors"] for name in list(COLUMNS)[: known.shape[1]])
        return Completed(models.Model(storage.restore_model(description, tensors)), priors)
    tables = {name: tensors[name] for name in TABLES if name in tensors}
    embeddings = Embeddings(**tables, complex=description["complex"], times=description.get("times", 0))
    if "longest_path" not in description:
        return embeddings
    lengths = range(1, description["longest_path"] + 1)
    confidences = (Confidences(tensors[f"path_keys_{n}"], tensors[f"path_confidences_{n}"]) for n in lengths)
    edges = Edges.from_facts(known, len(embeddings.relations) // 2)
    return WithPaths(embeddings, edges, tuple(confidences), tensors["path_weights"])
