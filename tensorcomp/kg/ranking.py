"""The rank of each true triple among its rivals."""

import torch
from torch import Tensor

from tensorcomp.kg.scorers import Scorer
from tensorcomp.linalg.multilinear import drop_modes
from tensorcomp.observations.pattern import ravel_indices

# At most this many scores are held at once, which bounds the memory.
BATCH_SCORES = 2**22


class Answers:
    """An index of what the `known` triples have in one column, for each combination of values in the others."""

    def __init__(self, known: Tensor, column: int, shape: tuple[int, ...]) -> None:
        self.column = column
        self._shape = shape
        self._keys, order = self._compute_keys(known).sort()
        self._answers = known[order, column]

    def look_up(self, triples: Tensor) -> tuple[Tensor, Tensor]:
        """Find the known answers to the `triples`. Return row numbers of `triples`, and beside each an answer."""
        keys = self._compute_keys(triples)
        firsts, ends = (torch.searchsorted(self._keys, keys, right=right) for right in (False, True))
        rows, places = expand_ranges(firsts, ends)
        return rows, self._answers[places]

    def _compute_keys(self, triples: Tensor) -> Tensor:
        others = list(drop_modes(range(len(self._shape)), self.column))
        return ravel_indices(triples.T[others], tuple(drop_modes(self._shape, self.column)))


def expand_ranges(firsts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """List the places in the ranges from `firsts` to `ends`. Return each place's range, and the places themselves."""
    counts = ends - firsts
    numbers = torch.repeat_interleave(counts)
    return numbers, torch.arange(len(numbers), device=numbers.device) + (ends - counts.cumsum(0))[numbers]


def rank_answers(scorer: Scorer, triples: Tensor, filtered: Answers) -> Tensor:
    """Rank each triple's own answer among the candidates, and return the ranks, from 1 and in float64.

    The other known answers are no rivals, and tied candidates share their mean rank.
    """
    candidates = scorer.score(triples[:1], filtered.column).shape[1]
    batches = triples.split(max(BATCH_SCORES // candidates, 1))
    return torch.cat([_rank_batch(scorer.score(batch, filtered.column), batch, filtered) for batch in batches])


def _rank_batch(scores: Tensor, triples: Tensor, filtered: Answers) -> Tensor:
    if scores.max().isnan():
        raise ValueError("the model gives NaN scores, which have no rank")
    answers = triples[:, filtered.column, None]
    true = scores.gather(1, answers)
    scores[filtered.look_up(triples)] = torch.nan  # neither above nor level with anything
    scores.scatter_(1, answers, torch.nan)
    above, level = ((compare(scores, true)).sum(1, dtype=torch.int32) for compare in (torch.gt, torch.eq))
    return 1 + above + level.double() / 2


def summarise_ranks(found: Tensor) -> dict[str, float]:
    """Return the mean reciprocal rank, the hits and the mean rank, from the ranks at which the answers were `found`."""
    hits = {f"hits@{k}": float((found <= k).double().mean()) for k in (1, 3, 10)}
    return {"mrr": float(found.reciprocal().mean()), **hits, "mean_rank": float(found.mean())}
