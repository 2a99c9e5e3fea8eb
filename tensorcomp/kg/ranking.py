"""The scores of a true triple and of its rivals, and its rank among them."""

from typing import Any

import torch
from torch import Tensor

from tensorcomp.kg.scorers import HEAD, TAIL, Completed, Embeddings, Scorer
from tensorcomp.linalg.multilinear import drop_modes
from tensorcomp.observations.pattern import ravel_indices

# At most this many scores are held at once, which bounds the memory.
BATCH_SCORES = 2**22


class Answers:
    """An index of what the `known` triples have in one column, for each combination of values in the others."""

    def __init__(self, known: Tensor, column: int, shape: tuple[int, ...]) -> None:
        self.column = column
        self.candidates = shape[column]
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


def count_equals(keys: Tensor) -> Tensor:
    """Return for each of the `keys` how many of them are equal to it."""
    _, places, counts = keys.unique(return_inverse=True, return_counts=True)
    return counts[places]


def expand_ranges(firsts: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """List the places in the ranges from `firsts` to `ends`. Return each place's range, and the places themselves."""
    counts = ends - firsts
    numbers = torch.repeat_interleave(counts)
    return numbers, torch.arange(len(numbers), device=numbers.device) + (ends - counts.cumsum(0))[numbers]


def rank_answers(scorer: Scorer, triples: Tensor, filtered: Answers) -> Tensor:
    """Rank each triple's own answer among the candidates, and return the ranks, from 1 and in float64.

    The other known answers are no rivals, and tied candidates share their mean rank.
    """
    batches = triples.split(max(BATCH_SCORES // filtered.candidates, 1))
    return torch.cat([_rank_batch(scorer.score(batch, filtered.column), batch, filtered) for batch in batches])


def _rank_batch(scores: Tensor, triples: Tensor, filtered: Answers) -> Tensor:
    _refuse_nan(scores)
    answers = triples[:, filtered.column, None]
    true = scores.gather(1, answers)
    scores[filtered.look_up(triples)] = torch.nan  # neither above nor level with anything
    return _count_ranks(true, scores.scatter_(1, answers, torch.nan))


def rank_first(scores: Tensor) -> Tensor:
    """Return the rank of the first of each row of `scores` among the others, as `rank_answers` counts it."""
    _refuse_nan(scores)
    return _count_ranks(scores[:, :1], scores[:, 1:])


def _refuse_nan(scores: Tensor) -> None:
    if scores.max().isnan():
        raise ValueError("the model gives NaN scores, which have no rank")


def _count_ranks(true: Tensor, rivals: Tensor) -> Tensor:
    above, level = ((compare(rivals, true)).sum(1, dtype=torch.int32) for compare in (torch.gt, torch.eq))
    return 1 + above + level.double() / 2


def score_candidates(scorer: Scorer, triples: Tensor, column: int, candidates: Tensor, size: int) -> Tensor:
    """Score each triple with its own row of `candidates` in a `column` that has `size` labels, in their shape."""
    if isinstance(scorer, Completed):
        return scorer.score_candidates(triples, column, candidates)
    if isinstance(scorer, Embeddings) and column in (HEAD, TAIL):
        batch = max(BATCH_SCORES // (candidates.shape[1] * scorer.entities.shape[1]), 1)
        parts = zip(triples.split(batch), candidates.split(batch), strict=True)
        return torch.cat([scorer.score_candidates(part, column, theirs) for part, theirs in parts])
    batch = max(BATCH_SCORES // size, 1)
    parts = zip(triples.split(batch), candidates.split(batch), strict=True)
    return torch.cat([scorer.score(part, column).gather(1, theirs) for part, theirs in parts])


def convert_numbers(given: Any, name: str, device: torch.device) -> Tensor:
    """Return a user's numbers of labels as an int64 tensor on the device. Raise unless they are integers."""
    try:
        numbers = torch.as_tensor(given, device=device)
    except (TypeError, ValueError, RuntimeError):
        numbers = None
    if numbers is None or numbers.is_floating_point() or numbers.is_complex() or numbers.dtype == torch.bool:
        raise TypeError(f"{name} must be integers, the numbers of labels as in graph.test; got {type(given).__name__}")
    return numbers.long()


def summarise_ranks(found: Tensor) -> dict[str, float]:
    """Return the mean reciprocal rank, the hits and the mean rank, from the ranks at which the answers were `found`."""
    hits = {f"hits@{k}": float((found <= k).double().mean()) for k in (1, 3, 10)}
    return {"mrr": float(found.reciprocal().mean()), **hits, "mean_rank": float(found.mean())}
