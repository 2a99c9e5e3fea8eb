"""The splits of the Open Graph Benchmark: dictionaries of arrays, whose entities may be numbered within their types."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tensorcomp.kg.graph import SPLITS, Graph, complete_splits
from tensorcomp.kg.ranking import convert_numbers

ENDS = ("head", "tail")
# The type of every entity in a graph that has no types.
UNTYPED = ""

Split = Mapping[str, Any]


def convert_splits(splits: Mapping[str, Split], seed: int) -> Graph:
    """Return the graph in OGB's own numbering. With types, an entity's label is such as "drug:7"."""
    for name, split in splits.items():
        if lacking := [key for key in ("head", "relation", "tail") if key not in split]:
            raise ValueError(f'the split "{name}" has no "{lacking[0]}"; it has {", ".join(map(str, split))}')
        if len({len(split[key]) for key in ("head", "relation", "tail")}) > 1:
            raise ValueError(f'the heads, relations and tails of the split "{name}" must be equally many')
    sizes = _count_entities(splits)
    entities = tuple(
        f"{kind}:{number}" if kind else str(number) for kind, size in sizes.items() for number in range(size)
    )
    firsts = _find_firsts(entities)
    facts = {}
    for name, split in splits.items():
        heads, tails = (_read_numbers(split, end) + _find_offsets(split, end, firsts) for end in ENDS)
        facts[name] = torch.stack([heads, _read_numbers(split, "relation"), tails], 1)
    relations = 1 + max((int(each[:, 1].max()) for each in facts.values() if len(each)), default=0)
    given = {name: facts[name] for name in SPLITS if name in facts}
    return Graph(entities, tuple(map(str, range(relations))), *complete_splits(given, seed))


def number_negatives(split: Split, end: str, graph: Graph) -> Tensor:
    """Return a split's negatives for its "head" or its "tail", in the numbers of the graph that was made from it."""
    negatives = _read_numbers(split, f"{end}_neg")
    if f"{end}_type" not in split:
        return negatives
    return negatives + _find_offsets(split, end, _find_firsts(graph.entities))[:, None]


def _read_numbers(split: Split, key: str) -> Tensor:
    numbers = convert_numbers(split[key], f'"{key}"', torch.device("cpu"))
    if (numbers < 0).any():
        raise ValueError(f'"{key}" has a negative number')
    return numbers


def _read_types(split: Split, end: str) -> tuple[list[str], Tensor]:
    """Return the distinct types of a split's heads or tails, and each one's place among them."""
    if f"{end}_type" not in split:
        return [UNTYPED], torch.zeros(len(split[end]), dtype=torch.int64, device="cpu")
    kinds, places = np.unique(np.asarray(split[f"{end}_type"], str), return_inverse=True)
    return kinds.tolist(), torch.from_numpy(places)


def _count_entities(splits: Mapping[str, Split]) -> dict[str, int]:
    """Count the entities of each type, up to the highest number in a fact or among the negatives."""
    sizes: dict[str, int] = {}
    for split, end in ((split, end) for split in splits.values() for end in ENDS if len(split[end])):
        highest = _read_numbers(split, end)
        if f"{end}_neg" in split:
            highest = highest.maximum(_read_numbers(split, f"{end}_neg").amax(1))
        kinds, places = _read_types(split, end)
        for place, kind in enumerate(kinds):
            sizes[kind] = max(sizes.get(kind, 0), int(highest[places == place].max()) + 1)
    return dict(sorted(sizes.items()))


def _find_firsts(entities: tuple[str, ...]) -> dict[str, int]:
    """Return the number of the first entity of each type."""
    return {UNTYPED: 0} | {label[:-2]: number for number, label in enumerate(entities) if label.endswith(":0")}


def _find_offsets(split: Split, end: str, firsts: Mapping[str, int]) -> Tensor:
    kinds, places = _read_types(split, end)
    if lacking := set(kinds) - set(firsts):
        raise ValueError(f'the graph has no entities of the type "{lacking.pop()}"')
    return torch.tensor([firsts[kind] for kind in kinds], dtype=torch.int64, device="cpu")[places]
