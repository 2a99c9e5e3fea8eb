"""Evidence for a link from the paths between its ends, added to the embeddings' score.

Embeddings of low rank blur what is near an entity, which paths state exactly (Lao and Cohen 2010; Meilicke, Betz and
Stuckenschmidt 2021). A kind of path has a confidence for each relation: how often it leads to a training fact.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.kernels import add_by_group
from tensorcomp.kg.scorers import HEAD, RELATION, TAIL, Embeddings, reciprocals
from tensorcomp.kg.walks import Edges

# A confidence counts by its logarithm, from about this one up.
FAINT = 0.01
# The features of a candidate: its score and whether it is a neighbour; and for each length, its best and its summed
# confidence.
FIRST_FEATURES, FEATURES_A_LENGTH = 2, 2


class Confidences(NamedTuple):
    """Those of the paths of one length. A kind that is not listed has none."""

    keys: Tensor  # relation * the number of kinds + kind, rising. The last is beyond them all.
    values: Tensor

    def at(self, keys: Tensor) -> Tensor:
        places = torch.searchsorted(self.keys, keys)
        return self.values[places] * (self.keys[places] == keys)


@dataclass(frozen=True)
class WithPaths:
    """An entity's score is linear in its features, with weights for each relation. Other scores are the embeddings'."""

    embeddings: Embeddings
    edges: Edges
    confidences: tuple[Confidences, ...]  # by length
    weights: Tensor  # (2 * relations, features)

    @property
    def device(self) -> torch.device:
        return self.embeddings.device

    def scores(self, triples: Tensor, column: int) -> Tensor:
        if column not in (HEAD, TAIL):
            return self.embeddings.scores(triples, column)
        queries = self.as_queries(triples, column)
        weights = self.weights[queries[:, RELATION]]
        features = self.features(queries)
        scores = torch.zeros_like(features[0])
        for place, feature in enumerate(features):
            scores.addcmul_(feature, weights[:, place, None])
        return scores

    def as_queries(self, triples: Tensor, column: int) -> Tensor:
        """Facts that have the wanted entity as their tail."""
        if column == TAIL:
            return triples
        return reciprocals(triples, self.edges.relations // 2)

    def features(self, queries: Tensor) -> list[Tensor]:
        """Each is (queries, entities)."""
        scores = self.embeddings.scores(queries, TAIL)
        features = [scores, torch.zeros_like(scores)]
        for length, walks in enumerate(self.edges.walks(queries, len(self.confidences)), 1):
            cells = walks.queries * scores.shape[1] + walks.ends
            if length == 1:
                features[1].view(-1).index_fill_(0, cells, 1)
            keys = queries[walks.queries, RELATION] * self.edges.kinds(length) + walks.kinds
            confidences = self.confidences[length - 1].at(keys) / FAINT
            best = scores.new_zeros(scores.numel()).scatter_reduce_(0, cells, confidences, "amax")
            for pooled in (best, add_by_group(torch.zeros_like(best), cells, confidences)):
                pooled[cells] = pooled[cells].log1p_()
                features.append(pooled.view_as(scores))
        return features
