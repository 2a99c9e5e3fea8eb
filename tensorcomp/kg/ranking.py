"""The rank of each true triple among its rivals."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tensorcomp.kg.scorers import Scorer
from tensorcomp.linalg.multilinear import without
from tensorcomp.observations.pattern import ravel_indices

# Scores held at once.
BATCH_SCORES = 2**22


class Answers:
    """What the `known` triples have in one column, for each combination of values in the others."""

    def __init__(self, known: Tensor, column: int, shape: tuple[int, ...]) -> None:
        self.column = column
        self._shape = shape
        self._keys, order = self._keys_of(known).sort()
        self._answers = known[order, column]

    def of(self, triples: Tensor) -> tuple[Tensor, Tensor]:
        """Row numbers of `triples`, and beside each a known answer."""
        keys = self._keys_of(triples)
        firsts, ends = (torch.searchsorted(self._keys, keys, right=right) for right in (False, True))
        rows, places = spans(firsts, ends)
        return rows, self._answers[places]

    def _keys_of(self, triples: Tensor) -> Tensor:
        others = list(without(range(len(self._shape)), self.column))
        return ravel_indices(triples.T[others], tuple(without(self._shape, self.column)))


def spans(firsts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """The number of each range, once for each place in it; and those places."""
    counts = ends - firsts
    numbers = torch.repeat_interleave(counts)
    return numbers, torch.arange(len(numbers), device=numbers.device) + (ends - counts.cumsum(0))[numbers]


def ranks(scorer: Scorer, triples: Tensor, filtered: Answers) -> Tensor:
    """From 1, in float64. The other known answers are no rivals, and tied candidates share their mean rank."""
    return torch.cat([_ranks(scores, batch, filtered) for batch, scores in _batches(scorer, triples, filtered.column)])


def _batches(scorer: Scorer, triples: Tensor, column: int) -> Iterator[tuple[Tensor, Tensor]]:
    candidates = scorer.scores(triples[:1], column).shape[1]
    for batch in triples.split(max(BATCH_SCORES // candidates, 1)):
        yield batch, scorer.scores(batch, column)


def _ranks(scores: Tensor, triples: Tensor, filtered: Answers) -> Tensor:
    if scores.max().isnan():
        raise ValueError("the model gives NaN scores, which have no rank")
    answers = triples[:, filtered.column, None]
    true = scores.gather(1, answers)
    scores[filtered.of(triples)] = torch.nan  # neither above nor level with anything
    scores.scatter_(1, answers, torch.nan)
    above, level = ((compare(scores, true)).sum(1, dtype=torch.int32) for compare in (torch.gt, torch.eq))
    return 1 + above + level.double() / 2


def measures(found: Tensor) -> dict[str, float]:
    """The usual figures, from the rank at which each true answer was found."""
    hits = {f"hits@{k}": float((found <= k).double().mean()) for k in (1, 3, 10)}
    return {"mrr": float(found.reciprocal().mean()), **hits, "mean_rank": float(found.mean())}
