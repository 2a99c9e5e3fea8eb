"""A link predictor as a PyKEEN model, for its evaluators and prediction functions."""

from typing import Any

import torch
from torch import Tensor

from tensorcomp import kg
from tensorcomp.kg.graph import pykeen_labels
from tensorcomp.kg.model import renumbering, scorer_of
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL
from tensorcomp.support import extras

extras.import_extra("pykeen")

from pykeen.models import Model  # noqa: E402
from pykeen.utils import NoRandomSeedNecessary  # noqa: E402


class PyKEENModel(Model):
    """`model` in the numbering of a PyKEEN triples factory, such as `dataset.training`. It cannot be trained."""

    def __init__(self, model: kg.Model, triples_factory: Any) -> None:
        if model.times:
            raise ValueError("PyKEEN has no facts with times, which this model needs")
        super().__init__(triples_factory=triples_factory, random_seed=NoRandomSeedNecessary)
        self.use_inverse_triples, self.num_relations = False, triples_factory.real_num_relations
        self._scorer, (entities, relations) = scorer_of(model), pykeen_labels(triples_factory)
        self.register_buffer("entities", renumbering(model, entities, HEAD))
        self.register_buffer("relations", renumbering(model, relations, RELATION))

    def score_t(self, hr_batch: Tensor, *, tails: Tensor | None = None, **_: Any) -> Tensor:
        return self._scores(hr_batch, TAIL, tails)

    def score_h(self, rt_batch: Tensor, *, heads: Tensor | None = None, **_: Any) -> Tensor:
        return self._scores(rt_batch, HEAD, heads)

    def score_r(self, ht_batch: Tensor, *, relations: Tensor | None = None, **_: Any) -> Tensor:
        return self._scores(ht_batch, RELATION, relations)

    def score_hrt(self, hrt_batch: Tensor, **_: Any) -> Tensor:
        return self._scores(hrt_batch[:, :2], TAIL, hrt_batch[:, 2:])

    def collect_regularization_term(self) -> Tensor:
        raise TypeError("a tensorcomp model cannot be trained by PyKEEN; use tensorcomp.kg.fit")

    def _reset_parameters_(self) -> None:
        self.collect_regularization_term()

    def _get_entity_len(self, *, mode: Any) -> int:
        return self.num_entities

    def _scores(self, pairs: Tensor, column: int, candidates: Tensor | None) -> Tensor:
        numbers, given = (self.entities, self.relations, self.entities), list(pairs.T)
        given.insert(column, torch.zeros_like(given[0]))
        triples = torch.stack([ours[theirs] for ours, theirs in zip(numbers, given, strict=True)], 1)
        scores = self._scorer.scores(triples.to(self._scorer.device), column).to(pairs.device)[:, numbers[column]]
        return scores if candidates is None else scores.gather(1, candidates.expand(len(scores), -1))
