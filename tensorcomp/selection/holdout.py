"""Setting entries aside, to measure a fit on."""

import torch

from tensorcomp.observations import Observations, subset

# A tenth leaves the fit much as it will be on everything; beyond the cap, more entries sharpen no decision.
HELD_OUT_SHARE = 0.1
MOST_HELD_OUT = 100_000


def split(data: Observations, count: int, generator: torch.Generator) -> tuple[Observations, Observations]:
    """The remaining entries, and `count` entries chosen at random."""
    chosen = torch.randperm(data.count, generator=generator, device="cpu", dtype=torch.int32)[:count]
    held = torch.zeros(data.count, dtype=torch.bool, device=data.device)
    held[chosen.to(data.device)] = True
    return subset(data, ~held), subset(data, held)


def hold_out(data: Observations, generator: torch.Generator) -> tuple[Observations, Observations]:
    """Entries to fit and entries to validate on. `data` has two entries or more."""
    return split(data, max(1, min(round(HELD_OUT_SHARE * data.count), MOST_HELD_OUT)), generator)
