"""The two kinds of link predictor: embeddings, and a completed head x relation x tail tensor."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from tensorcomp.models import Model
from tensorcomp.models.forms import WithOffsets
from tensorcomp.models.model import contents_of

HEAD, RELATION, TAIL = range(3)


class Scorer(Protocol):
    @property
    def device(self) -> torch.device: ...

    def scores(self, triples: Tensor, column: int) -> Tensor:
        """(count, candidates): each triple's score with every candidate in its `column`. Higher is likelier."""


@dataclass(frozen=True)
class Embeddings:
    """score(h, r, t) = Re sum(h * r * conj(t)). Heads are predicted as the tails of reciprocal relations.

    ComplEx has one complex row for each entity. CP has two real ones, those of the subjects and then of the objects.
    """

    entities: Tensor  # (rows, width); a complex number takes two columns
    relations: Tensor  # (2 * relations, width): the reciprocals come second
    complex: bool

    @property
    def device(self) -> torch.device:
        return self.entities.device

    @property
    def first_object(self) -> int:
        return 0 if self.complex else len(self.entities) // 2

    def times(self, first: Tensor, second: Tensor, conjugate: bool = False) -> Tensor:
        """The product of rows, with the `first` conjugated if asked."""
        if not self.complex:
            return first * second
        first, second = (torch.view_as_complex(each.unflatten(1, (-1, 2))) for each in (first, second))
        return torch.view_as_real((first.conj() if conjugate else first) * second).flatten(1)

    def scores(self, triples: Tensor, column: int) -> Tensor:
        heads, relations, tails = triples.T
        objects, count = self.entities[self.first_object :], len(self.relations) // 2
        if column == RELATION:
            forward = self.times(self.entities[heads], objects[tails], True) @ self.relations[:count].T
            return forward + self.times(self.entities[tails], objects[heads], True) @ self.relations[count:].T
        subjects, relations = (heads, relations) if column == TAIL else (tails, relations + count)
        return self.times(self.entities[subjects], self.relations[relations]) @ objects.T


@dataclass(frozen=True)
class Completed:
    """Scores are log-odds, since probabilities near 1 would tie. See `negatives` for the priors."""

    model: Model
    priors: tuple[Tensor, ...]  # a number for each head, relation and tail

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def scores(self, triples: Tensor, column: int) -> Tensor:
        contents, size = contents_of(self.model), self.model.shape[column]
        indices = triples.T.int().repeat_interleave(size, 1).contiguous()
        indices[column] = torch.arange(size, device=triples.device).repeat(len(triples))
        form = WithOffsets(contents.form, tuple(prior.to(contents.form.like) for prior in self.priors))
        return form.values(indices).view(-1, size) + contents.scaling.offset
