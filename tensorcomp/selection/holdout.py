"""Setting entries aside, to measure a fit on."""

import math

import torch

from tensorcomp.observations import Observations, pattern_of, subset

# A tenth leaves the fit much as it will be on everything; beyond the cap, more entries sharpen no decision.
HELD_OUT_SHARE = 0.1
MOST_HELD_OUT = 100_000
# The entries of a slice err together, so it takes a larger share of slices to tell options apart.
HELD_OUT_SLICES = 0.2


def split(data: Observations, count: int, generator: torch.Generator) -> tuple[Observations, Observations]:
    """The remaining entries, and `count` entries chosen at random."""
    chosen = torch.randperm(data.count, generator=generator, device="cpu", dtype=torch.int32)[:count]
    held = torch.zeros(data.count, dtype=torch.bool, device=data.device)
    held[chosen.to(data.device)] = True
    return subset(data, ~held), subset(data, held)


def hold_out(data: Observations, generator: torch.Generator) -> tuple[Observations, Observations]:
    """Entries to fit and entries to validate on. `data` has two entries or more."""
    return split(data, max(1, min(round(HELD_OUT_SHARE * data.count), MOST_HELD_OUT)), generator)


def hold_out_slices(
    data: Observations, modes: list[int], generator: torch.Generator
) -> tuple[Observations, Observations] | None:
    """The same, with whole slices of each of `modes` held out. None if that would leave nothing to fit."""
    held = torch.zeros(data.count, dtype=torch.bool, device=data.device)
    for mode in modes:
        seen = pattern_of(data).slice_counts(mode).nonzero()[:, 0]
        order = torch.randperm(len(seen), generator=generator, device="cpu").to(data.device)
        held |= torch.isin(data.indices[mode], seen[order[: math.ceil(HELD_OUT_SLICES / len(modes) * len(seen))]])
    return None if held.all() else (subset(data, ~held), subset(data, held))
