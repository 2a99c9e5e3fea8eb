"""A knowledge graph: labelled entities and relations, and three sets of facts, which may each have a time."""

from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from tensorcomp.kg.numbering import Numbering, Triples
from tensorcomp.support.errors import DataWarning, require_integer, warn

SPLITS = ("train", "valid", "test")
# A split that is not given takes this share of the training triples, and at most so many.
SPLIT_SHARE, LARGEST_SPLIT = 0.1, 20_000


@dataclass(frozen=True, eq=False)
class Graph:
    """A knowledge graph, as `load` returns it.

    Args:
        entities, relations: their labels.
        train, valid, test: each (count, 3): the numbers of the head, the relation and the tail.
        times: their labels, earliest first. If there are any, a fourth column has the number of each fact's.
    """

    entities: tuple[str, ...] = field(repr=False)
    relations: tuple[str, ...] = field(repr=False)
    train: Tensor
    valid: Tensor
    test: Tensor
    times: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        sizes = torch.tensor(shape_of(self), device="cpu")
        for name in SPLITS:
            triples = getattr(self, name)
            if not (isinstance(triples, Tensor) and triples.dtype == torch.int64 and triples.shape[1:] == sizes.shape):
                shape = f"(count, {len(sizes)})"
                raise TypeError(f"{name} must be an int64 tensor of shape {shape}. For labels, use from_triples.")
            triples = triples.cpu()
            object.__setattr__(self, name, triples)  # a fit moves what it needs to its own device
            if (wrong := ((triples < 0) | (triples >= sizes)).any(1)).any():
                raise ValueError(f"{name} has the triple {triples[wrong][0].tolist()}, but there are {_counts(self)}")
        if len(self.train) == 0:
            raise ValueError("there are no triples to train on")
        for kind, labels in (("entities", self.entities), ("relations", self.relations), ("times", self.times)):
            if len(set(labels)) < len(labels):
                raise ValueError(f"two {kind} have the same label")
        for name in ("valid", "test"):
            if leaked := int(among(getattr(self, name), self.train).sum()):
                warn(f"{leaked} of the {name} triples are also in train, so their ranks flatter a model", DataWarning)

    @classmethod
    def from_triples(
        cls, train: Triples, valid: Triples | None = None, test: Triples | None = None, seed: int = 0
    ) -> Self:
        """From (head, relation, tail) labels, or those and a time, which is a number or a date.

        With no `valid`, some are taken from `train`; with neither, both are.
        """
        numbering, given = Numbering(), zip(SPLITS, (train, valid, test), strict=True)
        splits = {name: numbering.numbered(name, facts) for name, facts in given if facts is not None}
        times, splits = numbering.in_order_of_time(splits)
        return cls(tuple(numbering.entities), tuple(numbering.relations), *with_all_splits(splits, seed), times=times)

    @classmethod
    def from_pykeen(cls, dataset: Any, seed: int = 0) -> Self:
        """From a PyKEEN dataset, with its numbering."""
        factories = dict(zip(SPLITS, (dataset.training, dataset.validation, dataset.testing), strict=True))
        splits = {name: factory.mapped_triples.cpu() for name, factory in factories.items() if factory is not None}
        return cls(*pykeen_labels(dataset.training), *with_all_splits(splits, seed))

    def most_frequent(self, count: int) -> Self:
        """The triples among the `count` entities that are in most training triples, and the relations that they use."""
        require_integer("count", count, at_least=1)
        degrees = torch.bincount(self.train[:, ::2].flatten(), minlength=len(self.entities))
        entities = degrees.argsort(descending=True, stable=True)[:count].sort().values
        train, valid, test = (
            each[torch.isin(each[:, ::2], entities).all(1)] for each in (self.train, self.valid, self.test)
        )
        splits = train, valid, test
        relations = torch.cat(splits)[:, 1].unique()
        for triples in splits:
            for column, kept in enumerate((entities, relations, entities)):
                triples[:, column] = torch.searchsorted(kept, triples[:, column].contiguous())
        return type(self)(
            tuple(self.entities[each] for each in entities.tolist()),
            tuple(self.relations[each] for each in relations.tolist()),
            *splits,
            times=self.times,
        )

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(getattr(self, name)):,} {name}" for name in SPLITS)
        return f"Graph({_counts(self)}; triples: {counts})"


def shape_of(graph: Graph) -> tuple[int, ...]:
    """Of its tensor."""
    shape = len(graph.entities), len(graph.relations), len(graph.entities)
    if graph.times:
        return *shape, len(graph.times)
    return shape


def _counts(graph: Graph) -> str:
    counts = f"{len(graph.entities):,} entities, {len(graph.relations):,} relations"
    if graph.times:
        return f"{counts}, {len(graph.times):,} times"
    return counts


def pykeen_labels(factory: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Entities and relations in the order of their numbers, which serve as labels where there are none."""
    entities, relations = (getattr(factory, f"{kind}_id_to_label", {}) for kind in ("entity", "relation"))
    return (
        tuple(str(entities.get(number, number)) for number in range(factory.num_entities)),
        tuple(str(relations.get(number, number)) for number in range(factory.real_num_relations)),
    )


def with_all_splits(splits: dict[str, Tensor], seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Train, valid and test. Those that are drawn leave each entity and relation at least one training triple."""
    require_integer("seed", seed, at_least=0)
    train = splits["train"]
    if "valid" in splits or len(train) == 0:
        return train, splits.get("valid", train[:0]), splits.get("test", train[:0])
    train = train.unique(dim=0)
    train = train[torch.randperm(len(train), generator=torch.Generator("cpu").manual_seed(seed), device="cpu")]
    spare = torch.ones(len(train), dtype=torch.bool, device="cpu")
    for columns in (train[:, ::2], train[:, 1:2]):
        rows = torch.arange(len(train), device="cpu").repeat_interleave(columns.shape[1])
        lasts = rows.new_full((int(columns.max()) + 1,), -1).scatter_reduce_(0, columns.flatten(), rows, "amax")
        spare[lasts[lasts >= 0]] = False
    parts = 1 if "test" in splits else 2
    size = min(round(SPLIT_SHARE * len(train)), LARGEST_SPLIT, int(spare.sum()) // parts)
    taken = spare & (spare.cumsum(0) <= parts * size)
    return train[~taken], train[taken][:size], splits.get("test", train[taken][size:])


def among(triples: Tensor, known: Tensor) -> Tensor:
    """Which of `triples` are `known`. The keys are numbered anew after each column, so that none can overflow."""
    keys, *columns = torch.cat([triples, known]).T
    for column in columns:
        keys = (keys * (int(column.max()) + 1) + column).unique(return_inverse=True)[1]
    return torch.isin(keys[: len(triples)], keys[len(triples) :])
