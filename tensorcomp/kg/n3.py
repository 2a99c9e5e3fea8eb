"""The tensor trace norm on embeddings, with a softmax over entities.

Lacroix, Usunier and Obozinski, "Canonical tensor decomposition for knowledge base completion", 2018. The second
softmax, over relations, is that of Chen, Minervini, Riedel and Stenetorp 2021.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.errors import require_flag, require_integer, require_number
from tensorcomp.kg.scorers import Embeddings
from tensorcomp.linalg.subspace import gaussian

FIRST_SIZE = 1e-3
# Scores this far below the best are raised to it: the chances of lower ones would be subnormal, and slow.
LOWEST_SCORE = -40.0


@dataclass(frozen=True, kw_only=True)
class N3:
    """The default link predictor.

    Args:
        rank: the components of an embedding.
        strength: of the sum of the cubed moduli in each triple's embeddings. None chooses it on validation.
        relation_weight: of the softmax over relations. None chooses between 0 and 1.
        complex: ComplEx if True, and otherwise CP.
        max_epochs: a bound on the passes of the last run over the training triples.
        learning_rate: Adagrad's.
        samples: entities drawn for each softmax, beside those of its batch. With up to twice as many, all take part.
    """

    rank: int = 200
    strength: float | None = None
    relation_weight: float | None = None
    complex: bool = True
    max_epochs: float | None = None
    learning_rate: float = 0.2
    samples: int = 1000

    def check(self) -> None:
        require_integer("rank", self.rank, at_least=1)
        require_integer("samples", self.samples, at_least=1)
        require_flag("complex", self.complex)
        require_number("learning_rate", self.learning_rate, above=0)
        for name in ("strength", "relation_weight"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), at_least=0)
        if self.max_epochs is not None:
            require_number("max_epochs", self.max_epochs, above=0)

    def start(self, entities: int, relations: int, like: Tensor, generator: torch.Generator) -> Embeddings:
        rows, width = (entities, 2 * self.rank) if self.complex else (2 * entities, self.rank)
        tables = (gaussian(count, width, like, generator).mul_(FIRST_SIZE) for count in (rows, 2 * relations))
        return Embeddings(next(tables), next(tables), self.complex)

    def step(self, model: Embeddings, squares: Embeddings, triples: Tensor, generator: torch.Generator) -> Tensor:
        """One step of Adagrad, in place, with its sums of `squares`. Returns the mean cross-entropy."""
        batch = draw_batch(model, triples, self.samples, generator)
        rows = model.entities.index_select(0, batch.rows)
        loss, slopes, relation_slopes = self.gradient(Embeddings(rows, model.relations, self.complex), batch)
        sums = squares.entities.index_select(0, batch.rows).addcmul_(slopes, slopes)
        squares.entities.index_copy_(0, batch.rows, sums)
        model.entities.index_copy_(0, batch.rows, rows.addcdiv_(slopes, sums.sqrt_(), value=-self.learning_rate))
        squares.relations.addcmul_(relation_slopes, relation_slopes)
        model.relations.addcdiv_(relation_slopes, squares.relations.sqrt(), value=-self.learning_rate)
        return loss

    def gradient(self, model: Embeddings, batch: "Batch") -> tuple[Tensor, Tensor, Tensor]:
        """The mean cross-entropy, and the objective's slopes in the batch's rows and in the relations."""
        rows, relations, first = model.entities, model.relations, batch.first_candidate
        subjects, links = rows.index_select(0, batch.subjects), relations.index_select(0, batch.relations)
        slopes = self._penalty_slopes(rows, torch.cat([batch.subjects, batch.objects]))
        relation_slopes = self._penalty_slopes(relations, batch.relations)

        queries = model.times(subjects, links)
        loss, errors = _softmax_errors(torch.addmm(batch.log_weights, queries, rows[first:].T), batch.objects - first)
        slopes[first:].addmm_(errors.T, queries)
        pulls = errors @ rows[first:]
        subject_slopes = model.times(links, pulls, conjugate=True)
        relation_slopes.index_add_(0, batch.relations, model.times(subjects, pulls, conjugate=True))

        if self.relation_weight:
            objects = rows.index_select(0, batch.objects)
            pairs = model.times(subjects, objects, conjugate=True)
            errors = _softmax_errors(pairs @ relations.T, batch.relations)[1].mul_(self.relation_weight)
            relation_slopes.addmm_(errors.T, pairs)
            pulls = errors @ relations
            subject_slopes += model.times(pulls, objects, conjugate=True)
            slopes.index_add_(0, batch.objects, model.times(pulls, subjects))
        return loss, slopes.index_add_(0, batch.subjects, subject_slopes), relation_slopes

    def _penalty_slopes(self, table: Tensor, uses: Tensor) -> Tensor:
        """Of strength * |z|^3, once for each use of a row."""
        parts = table.unflatten(1, (-1, 2 if self.complex else 1))
        moduli = parts[..., 0].square().addcmul_(parts[..., 1], parts[..., 1]).sqrt_() if self.complex else table.abs()
        counts = table.new_zeros(len(table)).index_add_(0, uses, table.new_full(uses.shape, 3 * (self.strength or 0)))
        return (parts * moduli.mul_(counts[:, None])[..., None]).flatten(1)


class Batch(NamedTuple):
    """Each triple and its reciprocal, with subjects and objects as places in `rows`."""

    rows: Tensor  # of the table of entities
    first_candidate: int  # the rows from here on are the rivals in each softmax
    log_weights: Tensor  # of the entities that each candidate stands for
    subjects: Tensor
    relations: Tensor
    objects: Tensor


def draw_batch(model: Embeddings, triples: Tensor, samples: int, generator: torch.Generator) -> Batch:
    """The batch's own entities are exact in the softmax's sum, and a uniform sample stands for all the others."""
    count, (heads, relations, tails) = len(model.entities) - model.first_object, triples.T
    own, subjects = torch.cat([heads, tails]).unique(return_inverse=True)
    if count <= 2 * samples:
        drawn = torch.arange(count, device=triples.device)
    else:
        drawn = torch.randint(count, (samples,), generator=generator, device="cpu").unique().to(triples.device)
    drawn = drawn[~torch.isin(drawn, own)]
    log_weights = model.entities.new_zeros(len(own) + len(drawn))
    log_weights[len(own) :] = math.log((count - len(own)) / len(drawn)) if len(drawn) else 0
    apart = own[: len(own) * bool(model.first_object)]  # CP's subjects have rows of their own
    rows = torch.cat([apart, own + model.first_object, drawn + model.first_object])
    relations = torch.cat([relations, relations + len(model.relations) // 2])
    return Batch(rows, len(apart), log_weights, subjects, relations, subjects.roll(len(triples)) + len(apart))


def _softmax_errors(scores: Tensor, answers: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cross-entropy, and the slopes of its sum in the `scores`, which are overwritten."""
    true = scores.sub_(scores.amax(1, keepdim=True)).gather(1, answers[:, None])
    totals = scores.clamp_(min=LOWEST_SCORE).exp_().sum(1, keepdim=True)
    return (totals.log() - true).mean(), scores.div_(totals).scatter_add_(1, answers[:, None], -torch.ones_like(true))
