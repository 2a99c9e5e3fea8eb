"""Each kind of scorer as JSON and tensors, and back."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from tensorcomp import models
from tensorcomp.kg.paths import Confidences, WithPaths
from tensorcomp.kg.scorers import COLUMNS, TABLES, Completed, Embeddings
from tensorcomp.kg.walks import Edges
from tensorcomp.models import storage
from tensorcomp.models.model import get_parts

AnyScorer = Embeddings | WithPaths | Completed


def described(scorer: AnyScorer) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The edges of paths are left out, since they follow from the known facts."""
    if isinstance(scorer, Embeddings):
        return {"complex": scorer.complex, "times": scorer.times}, scorer.tables
    if isinstance(scorer, Completed):
        description, tensors = storage.describe_model(get_parts(scorer.model))
        return description, tensors | {
            f"{name}_priors": each for name, each in zip(COLUMNS, scorer.priors, strict=False)
        }
    description, tensors = described(scorer.embeddings)
    for length, (keys, values) in enumerate(scorer.confidences, 1):
        tensors |= {f"path_keys_{length}": keys, f"path_confidences_{length}": values}
    return description | {"longest_path": len(scorer.confidences)}, tensors | {"path_weights": scorer.weights}


def restored(description: Mapping[str, Any], tensors: Mapping[str, Tensor], known: Tensor) -> AnyScorer:
    """The inverse of `described`, for every version of the format."""
    if "complex" not in description:
        priors = tuple(tensors[f"{name}_priors"] for name in list(COLUMNS)[: known.shape[1]])
        return Completed(models.Model(storage.restore_model(description, tensors)), priors)
    tables = {name: tensors[name] for name in TABLES if name in tensors}
    embeddings = Embeddings(**tables, complex=description["complex"], times=description.get("times", 0))
    if "longest_path" not in description:
        return embeddings
    lengths = range(1, description["longest_path"] + 1)
    confidences = (Confidences(tensors[f"path_keys_{n}"], tensors[f"path_confidences_{n}"]) for n in lengths)
    edges = Edges.of(known, len(embeddings.relations) // 2)
    return WithPaths(embeddings, edges, tuple(confidences), tensors["path_weights"])
