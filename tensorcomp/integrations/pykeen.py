"""A link predictor as a PyKEEN model, for its evaluators and prediction functions."""

from typing import Any

import torch
from torch import Tensor

from tensorcomp import kg
from tensorcomp.kg.graph import read_pykeen_labels
from tensorcomp.kg.model import find_label_numbers, get_scorer
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL
from tensorcomp.support import extras

extras.import_extra("pykeen")

from pykeen.models import Model  # noqa: E402
from pykeen.utils import NoRandomSeedNecessary  # noqa: E402


class PyKEENModel(Model):
    """A link predictor as a PyKEEN model, for its evaluators and prediction functions. It cannot be trained.

    Args:
        model: from `kg.fit` or `kg.load_model`.
        triples_factory: such as `dataset.training`. The scores are in its numbering.

    Raises:
        ValueError: if the model's facts have times, or it does not know one of the factory's labels.

    Example:
        >>> from pykeen.triples import TriplesFactory
        >>> facts = [(f"n{i}", "next", f"n{(i + 1) % 20}") for i in range(20)]
        >>> predictor = tc.kg.fit(tc.kg.Graph.from_triples(facts), tc.kg.N3(rank=4, max_epochs=2))
        >>> factory = TriplesFactory.from_labeled_triples(np.array(facts))
        >>> tc.integrations.PyKEENModel(predictor, factory).score_t(torch.tensor([[0, 0]])).shape
        torch.Size([1, 20])
    """

    def __init__(self, model: kg.Model, triples_factory: Any) -> None:
        if model.times:
            raise ValueError("PyKEEN has no facts with times, which this model needs")
        super().__init__(triples_factory=triples_factory, random_seed=NoRandomSeedNecessary)
        self.use_inverse_triples = False
        self.num_relations = triples_factory.real_num_relations
        self._scorer = get_scorer(model)
        entities, relations = read_pykeen_labels(triples_factory)
        self.register_buffer("entities", find_label_numbers(model, entities, HEAD))
        self.register_buffer("relations", find_label_numbers(model, relations, RELATION))

    def score_t(self, hr_batch: Tensor, *, tails: Tensor | None = None, **_: Any) -> Tensor:
        return self._score_candidates(hr_batch, TAIL, tails)

    def score_h(self, rt_batch: Tensor, *, heads: Tensor | None = None, **_: Any) -> Tensor:
        return self._score_candidates(rt_batch, HEAD, heads)

    def score_r(self, ht_batch: Tensor, *, relations: Tensor | None = None, **_: Any) -> Tensor:
        return self._score_candidates(ht_batch, RELATION, relations)

    def score_hrt(self, hrt_batch: Tensor, **_: Any) -> Tensor:
        return self._score_candidates(hrt_batch[:, :2], TAIL, hrt_batch[:, 2:])

    def collect_regularization_term(self) -> Tensor:
        raise TypeError("a tensorcomp model cannot be trained by PyKEEN; use tensorcomp.kg.fit")

    def _reset_parameters_(self) -> None:
        self.collect_regularization_term()

    def _get_entity_len(self, *, mode: Any) -> int:
        return self.num_entities

    @torch.no_grad()
    def _score_candidates(self, pairs: Tensor, column: int, candidates: Tensor | None) -> Tensor:
        """Score the candidates for the `column` that each of the `pairs` lacks: (pairs, candidates). None is all."""
        numbers = self.entities, self.relations, self.entities
        given = list(pairs.T)
        given.insert(column, torch.zeros_like(given[0]))
        triples = torch.stack([ours[theirs] for ours, theirs in zip(numbers, given, strict=True)], 1)
        scores = self._scorer.score(triples.to(self._scorer.device), column).to(pairs.device)[:, numbers[column]]
        return scores if candidates is None else scores.gather(1, candidates.expand(len(scores), -1))
