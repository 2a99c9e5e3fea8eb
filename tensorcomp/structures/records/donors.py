"""Hot-deck donors: rows that nearly repeat another, as real tables have many of."""

import math

import torch
from torch import Tensor

# A row and its donor differ by about this much in a warped column.
WIDTH = 0.03
# The likeliest donors that are averaged.
DONORS = 8
# The pairs of rows that are compared at once.
MOST_PAIRS = 2**21
# The rows in a block, of which only the best is looked at first.
BLOCK = 32


def find_donors(scores: Tensor, filled: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each cell of these `rows`, its mean in the likeliest donors that have it and their log Bayes factor.

    That compares a normal of the `WIDTH` around the donor with a standard normal, on the columns that both have.
    """
    seen, known = (~scores.isnan()).to(scores), scores.nan_to_num(0)
    sharpness = 1 / WIDTH**2
    queries = torch.cat(
        [known.square() * (1 - sharpness) / 2 - seen * math.log(WIDTH), known * sharpness, -seen * sharpness / 2], 1
    )
    keys = torch.cat([seen, known, known.square()], 1)
    copies, evidence = [], []
    for part in rows.split(max(MOST_PAIRS // len(scores), 1)):
        logs = queries[part] @ keys.T
        logs[torch.arange(len(part), device=part.device), part] = -math.inf
        logs, donors = _find_largest(logs, min(DONORS, len(scores) - 1))
        logs = logs[..., None] - 1e6 * (1 - seen[donors])
        copies.append((logs.softmax(1) * filled[donors]).sum(1))
        evidence.append(logs.logsumexp(1) - math.log(len(scores)))
    return torch.cat(copies), torch.cat(evidence)


def _find_largest(logs: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return what `topk` does. The largest lie in the blocks with the largest maxima, which are far quicker to find."""
    blocks = logs.shape[1] // BLOCK
    if blocks <= 2 * count:
        return logs.topk(count)
    firsts = logs[:, : blocks * BLOCK].unflatten(1, (BLOCK, blocks)).amax(1).topk(count).indices
    within = (firsts[..., None] + blocks * torch.arange(BLOCK, device=logs.device)).flatten(1)
    rest = torch.arange(blocks * BLOCK, logs.shape[1], device=logs.device).expand(len(logs), -1)
    candidates = torch.cat([within, rest], 1)
    largest, places = logs.gather(1, candidates).topk(count)
    return largest, candidates.gather(1, places)


def weigh_donors(evidence: Tensor, known: Tensor, threshold: tuple[float, float]) -> Tensor:
    """Return the donors' share of a fill. Columns that go together make evidence cheap, so more `known` need more."""
    constant, slope = threshold
    return ((evidence - constant - slope * known) / 2).sigmoid()
