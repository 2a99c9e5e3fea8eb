"""A fitted link predictor, and its evaluation."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tensorcomp.kg import ranking, storage
from tensorcomp.kg.graph import SPLITS, Graph
from tensorcomp.kg.numbering import moment_of
from tensorcomp.kg.scorers import COLUMNS, HEAD, RELATION, TAIL, TIME
from tensorcomp.kg.summary import Summary
from tensorcomp.observations.axes import format_label
from tensorcomp.support.errors import require_flag, require_integer
from tensorcomp.support.files import Container

MODEL_FILE = Container("tensorcomp.kg-model", 2)

Ranked = list[tuple[str, float]]


@dataclass(frozen=True, eq=False)
class Model:
    """From `fit` or `load_model`. It answers by label; and if its facts have times, for one of those `times`.

    Attributes:
        entities, relations, times: their labels.
        summary: how it was fitted: `solver`, `settings`, `status`, `seconds`, `valid_mrr` and `history`.
    """

    entities: tuple[str, ...]
    relations: tuple[str, ...]
    summary: Summary
    _scorer: storage.AnyScorer
    _known: Tensor = field(repr=False)  # the facts that it was fitted to
    times: tuple[str, ...] = field(default_factory=tuple)

    def top_tails(self, head: Any, relation: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """The `k` likeliest tails and their scores. With `new`, those of the training triples are left out."""
        return self._top((head, relation, None, time), TAIL, k, new)

    def top_heads(self, relation: Any, tail: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """The `k` likeliest heads and their scores. See `top_tails`."""
        return self._top((None, relation, tail, time), HEAD, k, new)

    def top_relations(self, head: Any, tail: Any, k: int = 10, *, new: bool = False, time: Any = None) -> Ranked:
        """The `k` likeliest relations and their scores. See `top_tails`."""
        return self._top((head, None, tail, time), RELATION, k, new)

    def top_times(self, head: Any, relation: Any, tail: Any, k: int = 10, *, new: bool = False) -> Ranked:
        """The `k` likeliest times of a fact and their scores. See `top_tails`."""
        return self._top((head, relation, tail, None), TIME, k, new)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load_model`. It appears whole or not at all."""
        scorer, tensors = storage.described(self._scorer)
        labels = {"entities": self.entities, "relations": self.relations, "times": self.times}
        description = labels | {"summary": asdict(self.summary), "scorer": scorer}
        MODEL_FILE.write(path, description, tensors | {"known": self._known.int()})

    def __repr__(self) -> str:
        return (
            f"Model({len(self.entities):,} entities, {len(self.relations):,} relations, solver={self.summary.solver})"
        )

    @cached_property
    def _numbers(self) -> tuple[dict[str, int], ...]:
        entities, relations, times = (
            dict(zip(each, range(len(each)), strict=True)) for each in (self.entities, self.relations, self.times)
        )
        return entities, relations, entities, times

    def _top(self, labels: Sequence[Any], column: int, k: int, new: bool) -> Ranked:
        require_integer("k", k, at_least=1)
        timed = column == TIME or labels[TIME] is not None
        if timed and not self.times:
            raise ValueError("this model was fitted to facts with no times")
        if self.times and not timed:
            raise ValueError(f"this model's facts have times, so it needs one, such as time={self.times[-1]!r}")
        given = enumerate(labels if timed else labels[:TIME])
        numbers = [0 if place == column else self._number(format_label(label), place) for place, label in given]
        triple = torch.tensor([numbers], device="cpu")
        scores = self._scorer.scores(triple.to(self._scorer.device), column)[0].cpu()
        order = scores.argsort(descending=True, stable=True)
        if new:
            matches = (self._known == triple).index_fill_(1, triple.new_tensor([column]), True).all(1)
            order = order[~torch.isin(order, self._known[matches, column])]
        names = (self.entities, self.relations, self.entities, self.times)[column]
        return [(names[number], float(scores[number])) for number in order[:k].tolist()]

    def _number(self, label: str, column: int) -> int:
        known = self._numbers[column]
        if column == TIME and label not in known:
            label = format_label(moment_of(label))
        if label in known:
            return known[label]
        if column == TIME:
            raise ValueError(f"no fact has the time {label!r}. The times run from {self.times[0]} to {self.times[-1]}.")
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(label, known, 1))
        raise ValueError(f"there is no {'relation' if column == RELATION else 'entity'} {label!r}.{hint}")


def load_model(path: str | os.PathLike[str]) -> Model:
    """The model that `Model.save` wrote, on the CPU."""
    with MODEL_FILE.reading(path) as (description, tensors):
        known = tensors["known"].long()
        entities, relations = tuple(description["entities"]), tuple(description["relations"])
        summary, scorer = (
            Summary.restored(description["summary"]),
            storage.restored(description["scorer"], tensors, known),
        )
        return Model(entities, relations, summary, scorer, known, tuple(description.get("times", ())))


def scorer_of(model: Model) -> storage.AnyScorer:
    return model._scorer


def renumbering(model: Model, labels: Sequence[str], column: int) -> Tensor:
    """The model's number for each label."""
    return torch.tensor([model._number(label, column) for label in labels], device=model._scorer.device)


def evaluate(
    model: Model,
    graph: Graph,
    split: str = "test",
    *,
    targets: Sequence[str] = ("head", "tail"),
    filtered: bool = True,
    by_relation: bool = False,
) -> dict[str, Any]:
    """The "mrr", "hits@1", "hits@3", "hits@10" and "mean_rank" of a split. Tied candidates share their mean rank.

    Args:
        targets: what is predicted of each triple: any of "head", "relation" and "tail", and "time" if it has one.
        filtered: whether the true triples of all three splits are taken out of the rivals; only those of its own time.
        by_relation: gives those figures, and the "triples" counted, under each relation's label.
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
    numbers = [renumbering(model, each, column) for column, each in enumerate(labels)]
    shape = tuple(len(each) for each in model._numbers[: len(labels)])

    def renumbered(triples: Tensor) -> Tensor:
        given = triples.to(model._scorer.device).T
        return torch.stack([ours[theirs] for ours, theirs in zip(numbers, given, strict=True)], 1)

    triples = renumbered(getattr(graph, split))
    known = renumbered(torch.cat([graph.train, graph.valid, graph.test])) if filtered else triples[:0]
    found = torch.stack(
        [ranking.ranks(model._scorer, triples, ranking.Answers(known, COLUMNS[each], shape)) for each in targets]
    )
    if not by_relation:
        return ranking.measures(found)
    groups = {model.relations[number]: found[:, triples[:, 1] == number] for number in triples[:, 1].unique().tolist()}
    return {label: ranking.measures(group) | {"triples": group.shape[1]} for label, group in groups.items()}
