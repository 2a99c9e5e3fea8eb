"""A scorer as JSON and named tensors. A saved file holds it so, and so does a `Model` as a torch module."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from tensorcomp import models
from tensorcomp.kg.blend import Blend
from tensorcomp.kg.paths import Confidences, Edges, Paths
from tensorcomp.kg.propagation.frontier import Neighbours
from tensorcomp.kg.propagation.network import Layout, Network
from tensorcomp.kg.scorers import COLUMNS, TABLES, Completed, Embeddings
from tensorcomp.models import storage
from tensorcomp.models.model import get_parts
from tensorcomp.support.files import Container

MODEL_FILE = Container("tensorcomp.kg-model", 3)
# The names of a network's weights begin so.
NETWORK = "network_"

AnyScorer = Embeddings | Network | Blend | Completed


@dataclass(frozen=True)
class KnownFacts:
    """The facts that a model reasons from, and their indices, which are made when they are first needed."""

    facts: Tensor
    entities: int
    relations: int

    @cached_property
    def edges(self) -> Edges:
        """The index for paths."""
        return Edges.from_facts(self.facts, self.relations)

    @cached_property
    def neighbours(self) -> Neighbours:
        """The index for messages."""
        return Neighbours.from_facts(self.facts, self.entities, self.relations)


def describe_scorer(scorer: AnyScorer) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return a scorer as JSON and tensors. What follows from the known facts is left out."""
    if isinstance(scorer, Embeddings):
        return {"complex": scorer.complex, "times": scorer.times}, scorer.tables
    if isinstance(scorer, Network):
        return {"network": scorer.layout._asdict()}, {NETWORK + name: each for name, each in scorer.weights.items()}
    if isinstance(scorer, Completed):
        description, tensors = storage.describe_model(get_parts(scorer.model))
        return description, tensors | name_priors(scorer)
    description, tensors = describe_scorer(scorer.embeddings)
    if scorer.paths is not None:
        description["longest_path"] = len(scorer.paths.confidences)
        for length, (keys, values) in enumerate(scorer.paths.confidences, 1):
            tensors |= {f"path_keys_{length}": keys, f"path_confidences_{length}": values}
    if scorer.network is not None:
        layout, weights = describe_scorer(scorer.network)
        description, tensors = description | layout, tensors | weights
    return description, tensors | {"blend_weights": scorer.weights}


def restore_scorer(description: Mapping[str, Any], tensors: Mapping[str, Tensor], known: KnownFacts) -> AnyScorer:
    """Restore a scorer from what `describe_scorer` gave, in any version of the format."""
    network = None
    if "network" in description:
        weights = {name.removeprefix(NETWORK): each for name, each in tensors.items() if name.startswith(NETWORK)}
        network = Network(Layout(**description["network"]), weights, known.neighbours)
    if "complex" not in description:
        return network or Completed(models.Model(storage.restore_model(description, tensors)), get_priors(tensors))

    tables = {name: tensors[name] for name in TABLES if name in tensors}
    embeddings = Embeddings(**tables, complex=description["complex"], times=description.get("times", 0))
    paths = None
    if "longest_path" in description:
        lengths = range(1, description["longest_path"] + 1)
        confidences = (Confidences(tensors[f"path_keys_{n}"], tensors[f"path_confidences_{n}"]) for n in lengths)
        paths = Paths(known.edges, tuple(confidences))
    if paths is None and network is None:
        return embeddings
    name = "path_weights" if "path_weights" in tensors else "blend_weights"  # the first in version 2
    return Blend(embeddings, paths, network, tensors[name])


def name_priors(scorer: Completed) -> dict[str, Tensor]:
    """Return the priors of a completed tensor by the names under which they are kept."""
    return {f"{name}_priors": each for name, each in zip(COLUMNS, scorer.priors, strict=False)}


def get_priors(tensors: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
    """Return the priors among the `tensors`, in the order of a fact's columns."""
    return tuple(tensors[f"{name}_priors"] for name in COLUMNS if f"{name}_priors" in tensors)
