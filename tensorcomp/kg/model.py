"""A fitted link predictor, and its evaluation."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tensorcomp import models
from tensorcomp.containers import Container
from tensorcomp.errors import require_flag, require_integer
from tensorcomp.kg import ranking
from tensorcomp.kg.graph import SPLITS, Graph
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, Completed, Embeddings
from tensorcomp.kg.summary import Summary
from tensorcomp.models import storage
from tensorcomp.models.model import contents_of
from tensorcomp.observations.axes import label_text

MODEL_FILE = Container("tensorcomp.kg-model", 1)
COLUMNS = {"head": HEAD, "relation": RELATION, "tail": TAIL}


@dataclass(frozen=True, eq=False)
class Model:
    """From `fit` or `load_model`. It answers by label."""

    entities: tuple[str, ...]
    relations: tuple[str, ...]
    summary: Summary
    _scorer: Embeddings | Completed
    _known: Tensor = field(repr=False)  # the triples that it was fitted to

    def top_tails(self, head: Any, relation: Any, k: int = 10, *, new: bool = False) -> list[tuple[str, float]]:
        """The `k` likeliest tails and their scores. With `new`, those of the training triples are left out."""
        return self._top((head, relation, None), TAIL, k, new)

    def top_heads(self, relation: Any, tail: Any, k: int = 10, *, new: bool = False) -> list[tuple[str, float]]:
        """The `k` likeliest heads and their scores. See `top_tails`."""
        return self._top((None, relation, tail), HEAD, k, new)

    def top_relations(self, head: Any, tail: Any, k: int = 10, *, new: bool = False) -> list[tuple[str, float]]:
        """The `k` likeliest relations and their scores. See `top_tails`."""
        return self._top((head, None, tail), RELATION, k, new)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file for `load_model`. It appears whole or not at all."""
        if isinstance(scorer := self._scorer, Completed):
            kind, tensors = storage.described(contents_of(scorer.model))
            tensors |= {f"{name}_priors": each for name, each in zip(COLUMNS, scorer.priors, strict=True)}
        else:
            kind, tensors = {"complex": scorer.complex}, {"entities": scorer.entities, "relations": scorer.relations}
        description = {"entities": self.entities, "relations": self.relations, "summary": asdict(self.summary)}
        MODEL_FILE.write(path, description | {"scorer": kind}, tensors | {"known": self._known.int()})

    def __repr__(self) -> str:
        return (
            f"Model({len(self.entities):,} entities, {len(self.relations):,} relations, solver={self.summary.solver})"
        )

    @cached_property
    def _numbers(self) -> tuple[dict[str, int], ...]:
        entities, relations = (
            dict(zip(each, range(len(each)), strict=True)) for each in (self.entities, self.relations)
        )
        return entities, relations, entities

    def _top(self, labels: Sequence[Any], column: int, k: int, new: bool) -> list[tuple[str, float]]:
        require_integer("k", k, at_least=1)
        numbers = [
            0 if place == column else self._number(label_text(label), place) for place, label in enumerate(labels)
        ]
        triple = torch.tensor([numbers], device="cpu")
        scores = self._scorer.scores(triple.to(self._scorer.device), column)[0].cpu()
        order = scores.argsort(descending=True, stable=True)
        if new:
            matches = (self._known == triple).index_fill_(1, triple.new_tensor([column]), True).all(1)
            order = order[~torch.isin(order, self._known[matches, column])]
        names = self.relations if column == RELATION else self.entities
        return [(names[number], float(scores[number])) for number in order[:k].tolist()]

    def _number(self, label: str, column: int) -> int:
        if label not in (known := self._numbers[column]):
            hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(label, known, 1))
            raise ValueError(f"there is no {'relation' if column == RELATION else 'entity'} {label!r}.{hint}")
        return known[label]


def load_model(path: str | os.PathLike[str]) -> Model:
    """The model that `Model.save` wrote, on the CPU."""
    with MODEL_FILE.reading(path) as (description, tensors):
        scorer: Embeddings | Completed
        if "complex" in (kind := description["scorer"]):
            scorer = Embeddings(tensors["entities"], tensors["relations"], kind["complex"])
        else:
            scorer = Completed(
                models.Model(*storage.restored(kind, tensors)), tuple(tensors[f"{name}_priors"] for name in COLUMNS)
            )
        labels = tuple(description["entities"]), tuple(description["relations"])
        return Model(*labels, Summary.restored(description["summary"]), scorer, tensors["known"].long())


def scorer_of(model: Model) -> Embeddings | Completed:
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
        targets: what is predicted of each triple: any of "head", "relation" and "tail".
        filtered: whether the true triples of all three splits are taken out of the rivals.
        by_relation: gives those figures, and the "triples" counted, under each relation's label.
    """
    if not (isinstance(model, Model) and isinstance(graph, Graph)):
        raise TypeError(f"evaluate takes what kg.fit and kg.load return, got {type(model)} and {type(graph)}")
    require_flag("filtered", filtered)
    targets = [targets] if isinstance(targets, str) else list(targets)
    if not targets or set(targets) - set(COLUMNS):
        raise ValueError(f"targets must be some of {', '.join(COLUMNS)}, got {targets}")
    if split not in SPLITS or len(getattr(graph, split)) == 0:
        raise ValueError(f"split must be one of {', '.join(SPLITS)} that has triples, got {split!r} for {graph}")
    entities, relations = renumbering(model, graph.entities, HEAD), renumbering(model, graph.relations, RELATION)

    def renumbered(triples: Tensor) -> Tensor:
        heads, links, tails = triples.to(entities.device).T
        return torch.stack([entities[heads], relations[links], entities[tails]], 1)

    triples = renumbered(getattr(graph, split))
    known = renumbered(torch.cat([graph.train, graph.valid, graph.test])) if filtered else triples[:0]
    found = torch.stack(
        [ranking.ranks(model._scorer, triples, ranking.Answers(known, COLUMNS[each])) for each in targets]
    )
    if not by_relation:
        return ranking.measures(found)
    groups = {model.relations[number]: found[:, triples[:, 1] == number] for number in triples[:, 1].unique().tolist()}
    return {label: ranking.measures(group) | {"triples": group.shape[1]} for label, group in groups.items()}
