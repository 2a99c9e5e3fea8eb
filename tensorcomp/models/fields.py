"""Random fields that are smooth within a gap, as errors are along time or across a picture."""

import torch
from torch import Tensor

from tensorcomp.kernels import running_sums
from tensorcomp.linalg.subspace import gaussian
from tensorcomp.models.gates import Local

# Each width of smoothing is this many times the last.
GROWTH = 3
# So many of the data's own changes lend the field its correlations across the other modes.
CHANGES = 64


def gap_field(dense: Tensor, gaps: Tensor, local: Local, generator: torch.Generator) -> Tensor:
    """Standard normal in every cell, and smooth over about each gap's distance from an observation.

    As much of it is white as an observed cell's expected error is of the gap's.
    """
    modes, count = local.ordered_modes, len(local.ordered_modes)
    orders = [places.argsort(stable=True) for places in local.places]

    def arranged(tensor: Tensor) -> Tensor:
        for mode, order in zip(modes, orders, strict=True):
            tensor = tensor.index_select(mode, order)
        return tensor.movedim(modes, tuple(range(count)))

    dense, gaps, sizes = arranged(dense), arranged(gaps), arranged(local.sizes.dense())
    white = _correlated(dense, count, generator)
    source, field, pending, width = _correlated(dense, count, generator), white, gaps, GROWTH
    noise = sizes[~gaps].median() if not gaps.all() else sizes.min()
    smooth = (1 - (noise / sizes).square()).clamp_(0, 1).to(white)
    while pending.any():
        blurred = source
        reached = (~gaps).to(white)
        for mode in range(count):
            reach = min(width, dense.shape[mode])
            blurred, reached = _summed(blurred, mode, reach) / reach**0.5, _summed(reached, mode, reach)
        now = pending & ((reached > 0.5) | (width >= max(dense.shape[:count])))
        field = torch.where(now, smooth.sqrt() * blurred + (1 - smooth).sqrt() * white, field)
        pending, width = pending & ~now, GROWTH * width

    field = field.movedim(tuple(range(count)), modes)
    for mode, order in zip(modes, orders, strict=True):
        field = field.index_select(mode, order.argsort())
    return field


def _correlated(dense: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """White along the first `count` modes, and across the others like the changes along the first."""
    changes = dense.diff(dim=0).flatten(0, count - 1).reshape(-1, dense[(0,) * count].numel())
    changes = changes[torch.randint(len(changes), (CHANGES,), generator=generator, device="cpu").to(dense.device)]
    changes = changes + 1e-3 * changes.abs().mean(0).clamp(min=1e-20) * gaussian(
        CHANGES, changes.shape[1], dense, generator
    )
    amounts = gaussian(dense.shape[:count].numel(), CHANGES, dense, generator)
    return (amounts @ (changes / changes.norm(dim=0))).view(dense.shape)


def _summed(tensor: Tensor, mode: int, width: int) -> Tensor:
    """Over a centred window that wraps around, so that every sum has as many terms."""
    size = tensor.shape[mode]
    places = torch.arange(-(width // 2) - 1, size + width - 1 - width // 2, device=tensor.device) % size
    totals = running_sums(tensor.index_select(mode, places), mode)
    return (totals.narrow(mode, width, size) - totals.narrow(mode, 0, size)).to(tensor)
