"""The smoothest fill of planes: a thin plate under tension (Smith and Wessel 1990), solved from coarse to fine."""

from collections.abc import Callable

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import compute_eigenpairs, run_conjugate_gradient
from tensorcomp.structures.pictures.gaps import sum_squares_of_two

# The weight of the gradient beside the curvature, in pixels. Without it, a plate overshoots in a wide hole.
TENSION = 0.1
# Steps of conjugate gradients at each scale. The coarser one has done the long distances.
STEPS = 30
COARSEST = 4
# Planes are solved together in groups of at most so many, and at a scale only if they have so many pairs in common.
GROUP = 16
FEWEST_PAIRS = 30
# Their correlations are shrunk by this share, and no eigenvalue is less.
SHRINKAGE = 0.02


def fill_smoothly(planes: Tensor, is_late: Callable[[], object] = lambda: False) -> None:
    """Fill planes (planes, rows, columns) in place, where they have NaN. The work follows the gaps.

    Once it `is_late`, the gaps are only enlarged from the coarser scale.
    """
    for group in planes.tensor_split(-(-len(planes) // GROUP)):
        _fill_together(group, TENSION, is_late)


def _fill_together(planes: Tensor, tension: float, is_late: Callable[[], object]) -> None:
    """Fill a group of planes in place, from a fill of the same at half the size."""
    gaps = planes.isnan()
    if not gaps.any():
        return
    if max(planes.shape[1:]) <= COARSEST:
        means = planes.nanmean((1, 2), keepdim=True)
        planes.copy_(planes.where(~gaps, means.where(~means.isnan(), means.nanmean().nan_to_num(0))))
        return
    coarse = torch.stack(
        [sum_squares_of_two(each.nan_to_num(0)) / sum_squares_of_two((~each.isnan()).to(each)) for each in planes]
    )
    _fill_together(coarse, 4 * tension, is_late)
    if is_late():
        enlarged = torch.nn.functional.interpolate(coarse[None], scale_factor=2.0, mode="bilinear")[0]
        torch.where(gaps, enlarged[:, : planes.shape[1], : planes.shape[2]], planes, out=planes)
        return
    coupling = _estimate_coupling(planes, gaps)

    cells, neighbours = _build_stencil(gaps.any(0))
    flat, width = planes.view(len(planes), -1), planes.shape[2]
    unknown = gaps.view(len(planes), -1)[:, cells].T.contiguous()
    start = torch.where(unknown, _enlarge_at(coarse, cells // width, cells % width), flat[:, cells].T)

    def laplacian(values: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(neighbours, values, mode="sum").sub_(values, alpha=4).neg_()

    def energy_gradient(values: Tensor) -> Tensor:
        curvature = laplacian(values)
        gradient = laplacian(curvature).add_(curvature, alpha=tension)
        return (gradient if coupling is None else gradient @ coupling).mul_(unknown)

    steps = STEPS if coupling is None else 2 * STEPS
    move = run_conjugate_gradient(energy_gradient, -energy_gradient(start), lambda each: each, steps, is_late=is_late)
    flat[:, cells] = (start + move).T


def _estimate_coupling(planes: Tensor, gaps: Tensor) -> Tensor | None:
    """Return the precision of the planes' slopes, by which each lends the others detail; None if all share gaps."""
    if (gaps == gaps[:1]).all():
        return None
    slopes = torch.cat([planes.diff(dim=1).flatten(1), planes.diff(dim=2).flatten(1)], 1)
    seen, slopes = (~slopes.isnan()).to(slopes), slopes.nan_to_num_(0)
    pairs, energies = seen @ seen.T, slopes.square() @ seen.T
    correlations = (slopes @ slopes.T / (energies * energies.T).sqrt()).nan_to_num_(0)
    correlations *= (1 - SHRINKAGE) * pairs / (pairs + FEWEST_PAIRS * (1 - correlations.square()).clamp(min=0.05))
    correlations.fill_diagonal_(1)
    values, vectors = compute_eigenpairs(correlations)
    values = values.clamp(min=(-2 * values.min()).clamp(min=SHRINKAGE))  # pairs from different pixels may disagree
    sizes = (energies.diagonal() / pairs.diagonal()).sqrt()
    sizes = (sizes / sizes.nanmean()).nan_to_num_(1).clamp_(min=1e-3)
    return (vectors / values @ vectors.T).to(planes) / sizes / sizes[:, None]


def _build_stencil(gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flat cells within two steps of a gap, and the places (cells, 4) of their neighbours among them.

    A cell with no neighbour there is its own, which mirrors the plane at its edges.
    """
    (height, width), near = gaps.shape, gaps
    for _ in range(2):
        wider = near.clone()
        wider[1:] |= near[:-1]
        wider[:-1] |= near[1:]
        wider[:, 1:] |= near[:, :-1]
        wider[:, :-1] |= near[:, 1:]
        near = wider
    cells = near.view(-1).nonzero()[:, 0]
    rows, columns, own = cells // width, cells % width, torch.arange(len(cells), device=gaps.device)
    neighbours = []
    for down, across in ((-1, 0), (1, 0), (0, -1), (0, 1)):
        wanted = (rows + down).clamp_(0, height - 1) * width + (columns + across).clamp_(0, width - 1)
        places = torch.searchsorted(cells, wanted).clamp_(max=len(cells) - 1)
        neighbours.append(torch.where(cells[places] == wanted, places, own))
    return cells, torch.stack(neighbours, 1).int()


def _enlarge_at(coarse: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return planes of half the size at these pixels (pixels, planes), by bilinear interpolation."""
    places = torch.stack([(columns + 0.5) / coarse.shape[2], (rows + 0.5) / coarse.shape[1]], 1).to(coarse) - 1
    sampled = torch.nn.functional.grid_sample(
        coarse[None], places[None, None], padding_mode="border", align_corners=False
    )
    return sampled[0, :, 0].T
