"""The tensor trace norm on embeddings, with a softmax over entities.

Lacroix, Usunier and Obozinski, "Canonical tensor decomposition for knowledge base completion", 2018. The second
softmax, over relations, is that of Chen, Minervini, Riedel and Stenetorp 2021. Facts with a time have the
TNTComplEx model of Lacroix, Obozinski and Usunier 2020.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tensorcomp.kg.batches import draw_batch
from tensorcomp.kg.objective import Objective
from tensorcomp.kg.scorers import HEAD, RELATION, TIME, Embeddings
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.support.errors import require_flag, require_integer, require_number

FIRST_SIZE = 1e-3
# Each step changes every period, so beyond this many, neighbouring times share one.
MOST_PERIODS = 1000
# How much neighbouring periods must agree. Thirty times more or less cost 0.01 of validation MRR on ICEWS14.
SMOOTHNESS = 0.03


@dataclass(frozen=True, kw_only=True)
class N3:
    """The default link predictor.

    Args:
        rank: the components of an embedding.
        strength: the weight of the penalty on the cubed moduli of a triple's embeddings. None chooses it on validation.
        relation_weight: the weight of the softmax over relations. None chooses between 0 and 1.
        complex: ComplEx if True, and otherwise CP.
        max_epochs: a bound on the passes of the last run over the training triples.
        learning_rate: Adagrad's.
        samples: entities drawn for each softmax, beside those of its batch. With up to twice as many, all take part.
        effort: trades time for accuracy. The rank and the steps each grow as its root.
        paths: whether the paths between two entities add to their score. None tries that unless the graph is dense.
    """

    rank: int = 200
    strength: float | None = None
    relation_weight: float | None = None
    complex: bool = True
    max_epochs: float | None = None
    learning_rate: float = 0.2
    samples: int = 1000
    effort: float = 1.0
    paths: bool | None = None

    def check(self) -> None:
        require_integer("rank", self.rank, at_least=1)
        require_integer("samples", self.samples, at_least=1)
        require_flag("complex", self.complex)
        require_number("learning_rate", self.learning_rate, above=0)
        require_number("effort", self.effort, above=0)
        if self.paths is not None:
            require_flag("paths", self.paths)
        for name in ("strength", "relation_weight"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), at_least=0)
        if self.max_epochs is not None:
            require_number("max_epochs", self.max_epochs, above=0)

    @property
    def components(self) -> int:
        """Those of an embedding."""
        return math.ceil(self.rank * math.sqrt(self.effort))

    def start(self, shape: tuple[int, ...], like: Tensor, generator: torch.Generator) -> Embeddings:
        """Small random tables for a graph's tensor."""
        width = 2 * self.components if self.complex else self.components

        def table(rows: int) -> Tensor:
            return gaussian(rows, width, like, generator).mul_(FIRST_SIZE)

        entities = table(shape[HEAD] if self.complex else 2 * shape[HEAD])
        model = Embeddings(entities, table(2 * shape[RELATION]), self.complex)
        if len(shape) <= TIME:
            return model
        timed, periods = table(2 * shape[RELATION]), table(min(shape[TIME], MOST_PERIODS))
        return replace(model, timed=timed, periods=periods, times=shape[TIME])

    def step(self, model: Embeddings, squares: Embeddings, triples: Tensor, generator: torch.Generator) -> Tensor:
        """One step of Adagrad, in place, with its sums of `squares`. Returns the mean cross-entropy."""
        batch = draw_batch(model, triples, self.samples, generator)
        used, sums = (replace(each, entities=each.entities.index_select(0, batch.rows)) for each in (model, squares))
        objective = Objective(self.strength or 0.0, self.relation_weight or 0.0, SMOOTHNESS)
        loss, slopes = objective.gradient(used, batch)
        for name, slope in slopes.tables.items():
            roots = sums.tables[name].addcmul_(slope, slope).sqrt()
            used.tables[name].addcdiv_(slope, roots, value=-self.learning_rate)
        model.entities.index_copy_(0, batch.rows, used.entities)
        squares.entities.index_copy_(0, batch.rows, sums.entities)
        return loss
