"""A knowledge graph: labelled entities and relations, and three sets of facts, which may each have a time."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Self

import torch
from torch import Tensor

from tensorcomp.observations.axes import format_label
from tensorcomp.support.errors import DataWarning, require_integer, warn

SPLITS = ("train", "valid", "test")
# A split that is not given takes this share of the training triples.
SPLIT_SHARE = 0.1
# It takes at most this many, since each of them is ranked against every entity.
LARGEST_SPLIT = 20_000
Triples = Iterable[Sequence[Any]]
Moment = float | datetime
FACT_FORMATS = {3: "(head, relation, tail)", 4: "(head, relation, tail, time)"}


@dataclass(frozen=True, eq=False)
class Graph:
    """A knowledge graph, as `load` returns it.

    Args:
        entities, relations: their labels.
        train, valid, test: int64 tensors (count, 3) with the numbers of each fact's head, relation and tail.
        times: their labels, earliest first. If there are any, a fourth column has the number of each fact's time.
        notes: lines on how its files were read.

    Raises:
        TypeError: if a split has another type or shape.
        ValueError: if a number is out of range, a label is repeated, or `train` is empty.

    Example:
        >>> facts = torch.tensor([[0, 0, 1], [1, 0, 2]])
        >>> tc.kg.Graph(("Ann", "Bob", "Cy"), ("knows",), facts, facts[:0], facts[:0])
        Graph(3 entities, 1 relations; triples: 2 train, 0 valid, 0 test)
    """

    entities: tuple[str, ...] = field(repr=False)
    relations: tuple[str, ...] = field(repr=False)
    train: Tensor
    valid: Tensor
    test: Tensor
    times: tuple[str, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        sizes = torch.tensor(get_tensor_shape(self), device="cpu")
        for name in SPLITS:
            triples = getattr(self, name)
            if not (isinstance(triples, Tensor) and triples.dtype == torch.int64 and triples.shape[1:] == sizes.shape):
                shape = f"(count, {len(sizes)})"
                raise TypeError(f"{name} must be an int64 tensor of shape {shape}. For labels, use from_triples.")
            triples = triples.cpu()
            object.__setattr__(self, name, triples)  # a fit moves what it needs to its own device
            if (wrong := ((triples < 0) | (triples >= sizes)).any(1)).any():
                raise ValueError(
                    f"{name} has the triple {triples[wrong][0].tolist()}, but there are {_describe_sizes(self)}"
                )
        if len(self.train) == 0:
            raise ValueError("there are no triples to train on")
        for kind, labels in (("entities", self.entities), ("relations", self.relations), ("times", self.times)):
            if len(set(labels)) < len(labels):
                raise ValueError(f"two {kind} have the same label")
        for name in ("valid", "test"):
            if leaked := int(mark_known(getattr(self, name), self.train).sum()):
                warn(f"{leaked} of the {name} triples are also in train, so their ranks flatter a model", DataWarning)

    @classmethod
    def from_triples(
        cls, train: Triples, valid: Triples | None = None, test: Triples | None = None, seed: int = 0
    ) -> Self:
        """Build a graph from facts that are given by their labels.

        Args:
            train, valid, test: facts as (head, relation, tail), or as those and a time, which is a number or a date.
                Without `valid`, some are taken from `train`. Without `valid` and `test`, both are.
            seed: decides which facts are taken from `train`.

        Returns:
            The graph, with its entities and relations numbered as they first appear.

        Raises:
            ValueError: if a fact has a missing label or the wrong length, or the times cannot be ordered.

        Example:
            >>> tc.kg.Graph.from_triples([("Ann", "knows", "Bob")], [("Bob", "knows", "Cy")]).entities
            ('Ann', 'Bob', 'Cy')
        """
        given = zip(SPLITS, (train, valid, test), strict=True)
        return cls(**_number_splits({name: facts for name, facts in given if facts is not None}, seed))

    @classmethod
    def from_pykeen(cls, dataset: Any, seed: int = 0) -> Self:
        """Build a graph from a PyKEEN dataset.

        Args:
            dataset: has the triples factories `training`, `validation` and `testing`.
            seed: decides the splits that the dataset lacks, as in `from_triples`.

        Returns:
            The graph, in the dataset's own numbering.

        Example:
            >>> from pykeen.datasets import Nations
            >>> len(tc.kg.Graph.from_pykeen(Nations()).entities)
            14
        """
        factories = dict(zip(SPLITS, (dataset.training, dataset.validation, dataset.testing), strict=True))
        splits = {name: factory.mapped_triples.cpu() for name, factory in factories.items() if factory is not None}
        return cls(*read_pykeen_labels(dataset.training), *complete_splits(splits, seed))

    def most_frequent(self, count: int) -> Self:
        """Cut the graph down to the entities that are in the most training triples.

        Args:
            count: how many entities to keep.

        Returns:
            A graph of the triples among those entities, and of the relations that they use.

        Raises:
            ValueError: if `count` is below 1, or no training triple is left.

        Example:
            >>> facts = [("Ann", "knows", "Bob"), ("Bob", "knows", "Cy"), ("Cy", "likes", "Bob")]
            >>> tc.kg.Graph.from_triples(facts, []).most_frequent(2).entities
            ('Bob', 'Cy')
        """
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
        return f"Graph({_describe_sizes(self)}; triples: {counts})"


def make_graph(given: Mapping[str, Triples], seed: int, notes: tuple[str, ...]) -> Graph:
    """Build a graph as `Graph.from_triples` does, from each split's facts by its name, and with notes."""
    return Graph(**_number_splits(given, seed), notes=notes)


def _number_splits(given: Mapping[str, Triples], seed: int) -> dict[str, Any]:
    """Return the fields of the graph that has these splits' facts."""
    numbering = Numbering()
    splits = {name: numbering.number_facts(name, given[name]) for name in SPLITS if name in given}
    times, splits = numbering.order_times(splits)
    labels = {"entities": tuple(numbering.entities), "relations": tuple(numbering.relations), "times": times}
    return labels | dict(zip(SPLITS, complete_splits(splits, seed), strict=True))


def get_tensor_shape(graph: Graph) -> tuple[int, ...]:
    """Return the shape of the graph's tensor: (entities, relations, entities), and the times if there are any."""
    shape = len(graph.entities), len(graph.relations), len(graph.entities)
    if graph.times:
        return *shape, len(graph.times)
    return shape


def _describe_sizes(graph: Graph) -> str:
    counts = f"{len(graph.entities):,} entities, {len(graph.relations):,} relations"
    if graph.times:
        return f"{counts}, {len(graph.times):,} times"
    return counts


def read_pykeen_labels(factory: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the labels of a PyKEEN factory's entities and relations, in order. Numbers stand in for missing labels."""
    entities, relations = (getattr(factory, f"{kind}_id_to_label", {}) for kind in ("entity", "relation"))
    return (
        tuple(str(entities.get(number, number)) for number in range(factory.num_entities)),
        tuple(str(relations.get(number, number)) for number in range(factory.real_num_relations)),
    )


def complete_splits(splits: dict[str, Tensor], seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the train, valid and test facts, drawing the splits that are not given from the training facts.

    The draw leaves each entity and each relation at least one training triple.
    """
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


def mark_known(triples: Tensor, known: Tensor) -> Tensor:
    """Mark which of the `triples` are `known`, and return a flag for each.

    The keys are numbered anew after each column, so that none can overflow.
    """
    keys, *columns = torch.cat([triples, known]).T
    for column in columns:
        keys = (keys * (int(column.max()) + 1) + column).unique(return_inverse=True)[1]
    return torch.isin(keys[: len(triples)], keys[len(triples) :])


@dataclass
class Numbering:
    """The numbers of the entities, relations and times so far. Labels are numbered as they first appear."""

    entities: dict[str, int] = field(default_factory=dict)
    relations: dict[str, int] = field(default_factory=dict)
    times: dict[str, int] = field(default_factory=dict)
    width: int | None = None  # that of the first fact

    def number_facts(self, split: str, facts: Triples) -> Tensor:
        """Number the labels of one split's facts, and return the facts as a tensor (count, width)."""
        if hasattr(facts, "itertuples"):
            facts = facts.itertuples(index=False)
        tables = self.entities, self.relations, self.entities, self.times
        numbers = []
        for place, fact in enumerate(facts):
            if self.width is None:
                self.width = 4 if len(fact) == 4 else 3
            if isinstance(fact, str) or len(fact) != self.width or any(each is None or each != each for each in fact):
                raise ValueError(f"triple {place} of {split} must be {FACT_FORMATS[self.width]}, got {fact!r}")
            for label, known in zip(fact, tables, strict=False):
                numbers.append(known.setdefault(format_label(label), len(known)))
        return torch.tensor(numbers, dtype=torch.int64, device="cpu").view(-1, self.width or 3)

    def order_times(self, splits: Mapping[str, Tensor]) -> tuple[tuple[str, ...], dict[str, Tensor]]:
        """Return the labels of the distinct times, earliest first, and the splits with their times so numbered."""
        if not self.times:
            return (), dict(splits)
        moments = [parse_time(label) for label in self.times]
        for label, moment in zip(self.times, moments, strict=True):
            if type(moment) is not type(moments[0]):
                first = next(iter(self.times))
                raise ValueError(f'the times "{first}" and "{label}" cannot be ordered: use numbers or dates, not both')
        places = {moment: place for place, moment in enumerate(sorted(set(moments)))}
        numbers = torch.tensor([places[moment] for moment in moments], device="cpu")
        ordered = {name: torch.cat([facts[:, :3], numbers[facts[:, 3:]]], 1) for name, facts in splits.items()}
        return tuple(map(format_label, places)), ordered


def parse_time(label: str) -> Moment:
    """Parse a number, or a date as in ISO 8601. A date with a zone is converted to UTC."""
    try:
        if math.isfinite(number := float(label)):
            return number
    except ValueError:
        pass
    try:
        date = datetime.fromisoformat(f"{label}-01" if re.fullmatch(r"\d{4}-\d\d", label) else label)
    except ValueError:
        raise ValueError(f'the time "{label}" cannot be ordered. Use a number, or a date such as 2014-05-31.') from None
    if date.tzinfo is None:
        return date
    return date.astimezone(UTC).replace(tzinfo=None)
