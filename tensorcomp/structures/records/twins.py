"""Rows that nearly repeat others, as real tables have many of."""

import math

import torch
from torch import Tensor

# Twins differ by about this much in a warped column.
WIDTH = 0.03
DONORS = 8
# The pairs of rows that are compared at once.
MOST_PAIRS = 2**22


def copied(scores: Tensor, filled: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """For each cell of these `rows`: its mean in the likeliest twins that have it, and their log Bayes factor.

    That compares a normal of the `WIDTH` around the twin with a standard normal, on the columns that both have.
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
        logs, donors = logs.topk(min(DONORS, len(scores) - 1))
        logs = logs[..., None] - 1e6 * (1 - seen[donors])
        copies.append((logs.softmax(1) * filled[donors]).sum(1))
        evidence.append(logs.logsumexp(1) - math.log(len(scores)))
    return torch.cat(copies), torch.cat(evidence)


def trust(evidence: Tensor, known: Tensor, threshold: tuple[float, float]) -> Tensor:
    """The twins' share of a fill. Columns that go together make evidence cheap, so it must grow with those `known`."""
    constant, slope = threshold
    return ((evidence - constant - slope * known) / 2).sigmoid()
