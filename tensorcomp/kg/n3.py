"""The tensor trace norm on embeddings, with a softmax over entities.

Lacroix, Usunier and Obozinski, "Canonical tensor decomposition for knowledge base completion", 2018. The second
softmax, over relations, is that of Chen, Minervini, Riedel and Stenetorp 2021. Facts with a time have the
TNTComplEx model of Lacroix, Obozinski and Usunier 2020.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, TIME, Embeddings
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.support.errors import require_flag, require_integer, require_number

# The embeddings start with this standard deviation, so that all candidates begin about equally likely.
FIRST_SIZE = 1e-3
# Each step changes every period, so beyond this many, neighbouring times share one.
MOST_PERIODS = 1000
# How much neighbouring periods must agree. Thirty times more or less cost 0.01 of validation MRR on ICEWS14.
SMOOTHNESS = 0.03
# Scores this far below the best are raised to it: the chances of lower ones would be subnormal, and slow.
LOWEST_SCORE = -40.0


@dataclass(frozen=True, kw_only=True)
class N3:
    """Embeddings under a penalty on their cubed moduli (Lacroix et al. 2018).

    `N3(paths=False, average=False)` is the published factor model, and nothing else.

    Args:
        rank: the components of an embedding.
        strength: the weight of the penalty on the cubed moduli of a triple's embeddings. None chooses it on validation.
        relation_weight: the weight of the softmax over relations. None chooses between 0 and 1.
        complex: ComplEx if True, and otherwise CP.
        max_epochs: a bound on the passes of the last run over the training triples.
        learning_rate: the step size of Adagrad.
        samples: entities drawn for each softmax, beside those of its batch. With up to twice as many, all take part,
            as they always do with None.
        effort: trades time for accuracy. The rank and the steps each grow as its root.
        paths: whether the paths between two entities add to their score. None tries that unless the graph is dense.
        average: whether the embeddings are averaged over a run's rounds, and the good runs side by side. That gives
            more components than `rank`.

    Example:
        >>> graph = tc.kg.load([(number, "precedes", number + step) for number in range(20) for step in (1, 2, 3)])
        >>> tc.kg.fit(graph, tc.kg.N3(rank=4, strength=0.01, max_epochs=2)).summary.settings["strength"]
        0.01
    """

    rank: int = 200
    strength: float | None = None
    relation_weight: float | None = None
    complex: bool = True
    max_epochs: float | None = None
    learning_rate: float = 0.2
    samples: int | None = 1000
    effort: float = 1.0
    paths: bool | None = None
    average: bool = True

    def check(self) -> None:
        """Raise if an option has the wrong type or is out of range."""
        require_integer("rank", self.rank, at_least=1)
        require_flag("average", self.average)
        require_flag("complex", self.complex)
        require_number("learning_rate", self.learning_rate, above=0)
        require_number("effort", self.effort, above=0)
        if self.samples is not None:
            require_integer("samples", self.samples, at_least=1)
        if self.paths is not None:
            require_flag("paths", self.paths)
        for name in ("strength", "relation_weight"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), at_least=0)
        if self.max_epochs is not None:
            require_number("max_epochs", self.max_epochs, above=0)

    @property
    def components(self) -> int:
        """The number of components of an embedding, at this effort."""
        return math.ceil(self.rank * math.sqrt(self.effort))

    def start(self, shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Embeddings:
        """Return small random embeddings for a graph whose tensor has this `shape`."""
        width = 2 * self.components if self.complex else self.components

        def draw_table(rows: int) -> Tensor:
            return draw_gaussian(rows, width, like, generator).mul_(FIRST_SIZE)

        entities = draw_table(shape[HEAD] if self.complex else 2 * shape[HEAD])
        model = Embeddings(entities, draw_table(2 * shape[RELATION]), self.complex)
        if len(shape) <= TIME:
            return model
        timed, periods = draw_table(2 * shape[RELATION]), draw_table(min(shape[TIME], MOST_PERIODS))
        return replace(model, timed=timed, periods=periods, times=shape[TIME])

    def step(self, model: Embeddings, squares: Embeddings, triples: Tensor, generator: torch.Generator) -> Tensor:
        """Take one step of Adagrad in place, with its sums of `squares`, and return the mean cross-entropy."""
        batch = draw_batch(model, triples, self.samples or len(model.entities), generator)
        used, sums = (replace(each, entities=each.entities.index_select(0, batch.rows)) for each in (model, squares))
        objective = Objective(self.strength or 0.0, self.relation_weight or 0.0, SMOOTHNESS)
        loss, slopes = objective.compute_gradient(used, batch)
        for name, slope in slopes.tables.items():
            roots = sums.tables[name].addcmul_(slope, slope).sqrt()
            used.tables[name].addcdiv_(slope, roots, value=-self.learning_rate)
        model.entities.index_copy_(0, batch.rows, used.entities)
        squares.entities.index_copy_(0, batch.rows, sums.entities)
        return loss


class Batch(NamedTuple):
    """The facts and the rival entities of one training step.

    It holds each triple and its reciprocal, with subjects and objects as places in `rows`.
    """

    rows: Tensor  # of the table of entities
    first_candidate: int  # the rows from here on are the rivals in each softmax
    log_weights: Tensor  # of the entities that each candidate stands for
    subjects: Tensor
    relations: Tensor
    objects: Tensor
    periods: Tensor | None


def draw_batch(model: Embeddings, triples: Tensor, samples: int, generator: torch.Generator) -> Batch:
    """Draw the rivals for a batch of `triples`.

    The batch's own entities are exact in the softmax's sum, and a uniform sample stands for all the others.
    """
    count = len(model.entities) - model.first_object
    heads, relations, tails = triples[:, HEAD], triples[:, RELATION], triples[:, TAIL]
    own, subjects = torch.cat([heads, tails]).unique(return_inverse=True)
    if count <= 2 * samples:
        drawn = torch.arange(count, device=triples.device)
    else:
        drawn = torch.randint(count, (samples,), generator=generator, device="cpu").unique().to(triples.device)
    drawn = drawn[~torch.isin(drawn, own)]
    log_weights = model.entities.new_zeros(len(own) + len(drawn))
    if len(drawn):
        log_weights[len(own) :] = math.log((count - len(own)) / len(drawn))
    apart = own[:0] if model.complex else own  # CP's subjects have rows of their own
    rows = torch.cat([apart, own + model.first_object, drawn + model.first_object])
    relations = torch.cat([relations, relations + len(model.relations) // 2])
    objects = subjects.roll(len(triples)) + len(apart)
    periods = model.find_periods(triples[:, TIME]).repeat(2) if model.times else None
    return Batch(rows, len(apart), log_weights, subjects, relations, objects, periods)


class Objective(NamedTuple):
    """`N3`'s objective on a batch: a softmax over entities, plus terms with these weights.

    Its gradient is written by hand, since autograd would keep and copy every score.
    """

    strength: float  # of the cubed moduli in each fact's rows
    relation_weight: float  # of the softmax over relations
    smoothness: float  # of the mean squared difference between neighbouring periods, for each fact

    def compute_gradient(self, model: Embeddings, batch: Batch) -> tuple[Tensor, Embeddings]:
        """Return the mean cross-entropy and the gradient. The `model`'s entities are the batch's rows."""
        slopes = self._compute_penalty_slopes(model, batch)
        subjects = model.entities.index_select(0, batch.subjects)
        links = model.relations.index_select(0, batch.relations)
        timing = Timing.from_batch(model, batch)
        if timing is not None:
            links += timing.links

        queries = model.multiply(subjects, links)
        candidates = model.entities[batch.first_candidate :]
        scores = torch.addmm(batch.log_weights, queries, candidates.T)
        loss, errors = _differentiate_softmax(scores, batch.objects - batch.first_candidate)
        slopes.entities[batch.first_candidate :].addmm_(errors.T, queries)
        pulls = errors @ candidates
        add_by_group(slopes.entities, batch.subjects, model.multiply(links, pulls, conjugate=True))
        link_slopes = model.multiply(subjects, pulls, conjugate=True)
        add_by_group(slopes.relations, batch.relations, link_slopes)

        if timing is not None:
            link_slopes.add_(_multiply_by_moduli(timing.links, model.complex), alpha=3 * self.strength)
            self._add_timed_slopes(slopes, model, batch, timing, link_slopes)
        if self.relation_weight:
            self._add_relation_slopes(slopes, model, batch, subjects, timing)
        return loss, slopes

    def _compute_penalty_slopes(self, model: Embeddings, batch: Batch) -> Embeddings:
        """Return the gradient of the penalty, which counts a row once for each use. It is zero in the time tables."""

        def differentiate(table: Tensor, uses: Tensor) -> Tensor:
            counts = table.new_zeros(len(table)).index_add_(0, uses, table.new_full(uses.shape, 3 * self.strength))
            return _multiply_by_moduli(table, model.complex).mul_(counts[:, None])

        entities = differentiate(model.entities, torch.cat([batch.subjects, batch.objects]))
        timed, periods = (None if each is None else torch.zeros_like(each) for each in (model.timed, model.periods))
        return Embeddings(entities, differentiate(model.relations, batch.relations), model.complex, timed, periods)

    def _add_timed_slopes(
        self, slopes: Embeddings, model: Embeddings, batch: Batch, timing: "Timing", link_slopes: Tensor
    ) -> None:
        """Add the slopes of the time tables in place: those through the links, and those of the smoothness term."""
        timed, periods = slopes.tables["timed"], slopes.tables["periods"]
        add_by_group(timed, batch.relations, model.multiply(timing.periods, link_slopes, conjugate=True))
        add_by_group(periods, timing.numbers, model.multiply(timing.relations, link_slopes, conjugate=True))
        changes = model.tables["periods"].diff(dim=0).mul_(2 * self.smoothness * len(batch.relations) / len(periods))
        periods[1:] += changes
        periods[:-1] -= changes

    def _add_relation_slopes(
        self, slopes: Embeddings, model: Embeddings, batch: Batch, subjects: Tensor, timing: "Timing | None"
    ) -> None:
        """Add the slopes of the softmax over relations in place."""
        objects = model.entities.index_select(0, batch.objects)
        pairs = model.multiply(subjects, objects, conjugate=True)
        scores = pairs @ model.relations.T
        if timing is not None:
            timed_pairs = model.multiply(timing.periods, pairs, conjugate=True)
            scores.addmm_(timed_pairs, model.tables["timed"].T)

        errors = _differentiate_softmax(scores, batch.relations)[1].mul_(self.relation_weight)
        slopes.relations.addmm_(errors.T, pairs)
        pulls = errors @ model.relations
        if timing is not None:
            timed_pulls = errors @ model.tables["timed"]
            pulls += model.multiply(timing.periods, timed_pulls)
            slopes.tables["timed"].addmm_(errors.T, timed_pairs)
            add_by_group(slopes.tables["periods"], timing.numbers, model.multiply(timed_pulls, pairs, conjugate=True))
        add_by_group(slopes.entities, batch.subjects, model.multiply(pulls, objects, conjugate=True))
        add_by_group(slopes.entities, batch.objects, model.multiply(pulls, subjects))


class Timing(NamedTuple):
    """The rows for each fact's time: its period's number and row, its relation's timed row, and the rows' product."""

    numbers: Tensor
    periods: Tensor
    relations: Tensor
    links: Tensor

    @classmethod
    def from_batch(cls, model: Embeddings, batch: Batch) -> "Timing | None":
        """Gather the rows of a batch, or return None if its facts have no times."""
        if batch.periods is None:
            return None
        periods = model.tables["periods"].index_select(0, batch.periods)
        relations = model.tables["timed"].index_select(0, batch.relations)
        return cls(batch.periods, periods, relations, model.multiply(relations, periods))


def _multiply_by_moduli(table: Tensor, complex: bool) -> Tensor:
    """Return z * |z| for each number z, which is a third of the slope of |z|^3."""
    if not complex:
        return table.abs().mul_(table)
    squares = table.square()
    moduli = torch.add(squares[:, ::2], squares[:, 1::2]).sqrt_()
    return torch.view_as_real(torch.complex(moduli, moduli)).flatten(1).mul_(table)


def _differentiate_softmax(scores: Tensor, answers: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean cross-entropy, and the slopes of its sum in the `scores`, which are overwritten."""
    true = scores.sub_(scores.amax(1, keepdim=True)).gather(1, answers[:, None])
    totals = scores.clamp_(min=LOWEST_SCORE).exp_().sum(1, keepdim=True)
    return (totals.log() - true).mean(), scores.div_(totals).scatter_add_(1, answers[:, None], -torch.ones_like(true))
