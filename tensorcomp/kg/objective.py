"""The gradient of `N3`'s objective on a batch, by hand, since autograd would keep and copy every score."""

from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg.batches import Batch
from tensorcomp.kg.scorers import Embeddings

# Scores this far below the best are raised to it: the chances of lower ones would be subnormal, and slow.
LOWEST_SCORE = -40.0


class Objective(NamedTuple):
    """The weights of its terms, beside the softmax over entities."""

    strength: float  # of the cubed moduli in each fact's rows
    relation_weight: float  # of the softmax over relations
    smoothness: float  # of the mean squared difference between neighbouring periods, for each fact

    def gradient(self, model: Embeddings, batch: Batch) -> tuple[Tensor, Embeddings]:
        """The mean cross-entropy, and the gradient. The `model`'s entities are the batch's rows."""
        slopes = self._penalty_slopes(model, batch)
        subjects = model.entities.index_select(0, batch.subjects)
        links = model.relations.index_select(0, batch.relations)
        timing = Timing.of(model, batch)
        if timing is not None:
            links += timing.links

        queries, candidates = model.product(subjects, links), model.entities[batch.first_candidate :]
        scores = torch.addmm(batch.log_weights, queries, candidates.T)
        loss, errors = _softmax_errors(scores, batch.objects - batch.first_candidate)
        slopes.entities[batch.first_candidate :].addmm_(errors.T, queries)
        pulls = errors @ candidates
        add_by_group(slopes.entities, batch.subjects, model.product(links, pulls, conjugate=True))
        link_slopes = model.product(subjects, pulls, conjugate=True)
        add_by_group(slopes.relations, batch.relations, link_slopes)

        if timing is not None:
            link_slopes.add_(_times_moduli(timing.links, model.complex), alpha=3 * self.strength)
            self._add_timed_slopes(slopes, model, batch, timing, link_slopes)
        if self.relation_weight:
            self._add_relation_slopes(slopes, model, batch, subjects, timing)
        return loss, slopes

    def _penalty_slopes(self, model: Embeddings, batch: Batch) -> Embeddings:
        """A row is penalised once for each use. The slopes of the tables for time start at zero."""

        def slopes_of(table: Tensor, uses: Tensor) -> Tensor:
            counts = table.new_zeros(len(table)).index_add_(0, uses, table.new_full(uses.shape, 3 * self.strength))
            return _times_moduli(table, model.complex).mul_(counts[:, None])

        entities = slopes_of(model.entities, torch.cat([batch.subjects, batch.objects]))
        timed, periods = (None if each is None else torch.zeros_like(each) for each in (model.timed, model.periods))
        return Embeddings(entities, slopes_of(model.relations, batch.relations), model.complex, timed, periods)

    def _add_timed_slopes(
        self, slopes: Embeddings, model: Embeddings, batch: Batch, timing: "Timing", link_slopes: Tensor
    ) -> None:
        timed, periods = slopes.tables["timed"], slopes.tables["periods"]
        add_by_group(timed, batch.relations, model.product(timing.periods, link_slopes, conjugate=True))
        add_by_group(periods, timing.numbers, model.product(timing.relations, link_slopes, conjugate=True))
        changes = model.tables["periods"].diff(dim=0).mul_(2 * self.smoothness * len(batch.relations) / len(periods))
        periods[1:] += changes
        periods[:-1] -= changes

    def _add_relation_slopes(
        self, slopes: Embeddings, model: Embeddings, batch: Batch, subjects: Tensor, timing: "Timing | None"
    ) -> None:
        objects = model.entities.index_select(0, batch.objects)
        pairs = model.product(subjects, objects, conjugate=True)
        scores = pairs @ model.relations.T
        if timing is not None:
            timed_pairs = model.product(timing.periods, pairs, conjugate=True)
            scores.addmm_(timed_pairs, model.tables["timed"].T)

        errors = _softmax_errors(scores, batch.relations)[1].mul_(self.relation_weight)
        slopes.relations.addmm_(errors.T, pairs)
        pulls = errors @ model.relations
        if timing is not None:
            timed_pulls = errors @ model.tables["timed"]
            pulls += model.product(timing.periods, timed_pulls)
            slopes.tables["timed"].addmm_(errors.T, timed_pairs)
            add_by_group(slopes.tables["periods"], timing.numbers, model.product(timed_pulls, pairs, conjugate=True))
        add_by_group(slopes.entities, batch.subjects, model.product(pulls, objects, conjugate=True))
        add_by_group(slopes.entities, batch.objects, model.product(pulls, subjects))


class Timing(NamedTuple):
    """For each fact of a batch: its period's number and row, its relation's timed row, and the product of the two."""

    numbers: Tensor
    periods: Tensor
    relations: Tensor
    links: Tensor

    @classmethod
    def of(cls, model: Embeddings, batch: Batch) -> "Timing | None":
        """None if the facts have no times."""
        if batch.periods is None:
            return None
        periods = model.tables["periods"].index_select(0, batch.periods)
        relations = model.tables["timed"].index_select(0, batch.relations)
        return cls(batch.periods, periods, relations, model.product(relations, periods))


def _times_moduli(table: Tensor, complex: bool) -> Tensor:
    """Each number z times |z|, which is a third of the slope of |z|^3."""
    if not complex:
        return table.abs().mul_(table)
    squares = table.square()
    moduli = torch.add(squares[:, ::2], squares[:, 1::2]).sqrt_()
    return torch.view_as_real(torch.complex(moduli, moduli)).flatten(1).mul_(table)


def _softmax_errors(scores: Tensor, answers: Tensor) -> tuple[Tensor, Tensor]:
    """The mean cross-entropy, and the slopes of its sum in the `scores`, which are overwritten."""
    true = scores.sub_(scores.amax(1, keepdim=True)).gather(1, answers[:, None])
    totals = scores.clamp_(min=LOWEST_SCORE).exp_().sum(1, keepdim=True)
    return (totals.log() - true).mean(), scores.div_(totals).scatter_add_(1, answers[:, None], -torch.ones_like(true))
