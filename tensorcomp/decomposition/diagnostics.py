"""What tells whether the components of a CP model can be believed, and the one way in which they are written."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from tensorcomp.engine.problem import Smoothing
from tensorcomp.linalg.multilinear import multiply_mode
from tensorcomp.metrics import solve_assignment
from tensorcomp.models.forms import CP, Tucker
from tensorcomp.observations import Observations
from tensorcomp.solvers.shared.factors import solve_core

# Two components whose cosine is below this mostly cancel each other (Krijnen, Dijkstra and Stegeman 2008).
DEGENERATE = -0.85
# The core's consistency is left out where the core would have more numbers than this.
LARGEST_CORE = 2**16
# The steps of conjugate gradients that fit the core. It starts at the CP model.
CORE_STEPS = 8
# A factor's singular values below this share of the largest are taken for zero.
NEGLIGIBLE = 1e-4


def can_rotate(shape: tuple[int, ...], nonnegative: tuple[int, ...]) -> bool:
    """Return whether the data are a matrix with free factors, which any rotation would fit as well."""
    return sum(size > 1 for size in shape) <= 2 and not nonnegative


def standardise_components(form: CP, nonnegative: tuple[int, ...]) -> CP:
    """Return the same tensor with columns of length 1, the largest component first, and signs by a fixed rule.

    A column's cubes add up to more than zero, so its largest numbers are positive. Where that would change the sign of
    the component, the mode that cares least gives way. A matrix with free factors becomes its singular triplets.
    """
    if can_rotate(form.shape, nonnegative):
        form = _rotate_to_svd(form)
    form = form.normalise()
    form = form.select(form.weights.argsort(descending=True, stable=True))
    skews = torch.stack([factor.pow(3).sum(0) / factor.abs().pow(3).sum(0) for factor in form.factors]).nan_to_num_(1)
    signs = torch.where(skews < 0, -1, 1)
    is_fixed = skews.new_tensor([mode in nonnegative for mode in range(form.order)])[:, None]
    weakest = (skews.abs() + 2 * is_fixed).argmin(0, keepdim=True)
    signs.scatter_(0, weakest, signs.gather(0, weakest) * signs.prod(0))
    return CP(form.weights, tuple(factor * sign for factor, sign in zip(form.factors, signs, strict=True)))


def align_components(form: CP, reference: CP) -> CP:
    """Return the normalised form with its components in the order, and its columns with the signs, of the reference."""
    form, reference = form.normalise(), reference.normalise()
    cosines = torch.stack([ours.T @ theirs for ours, theirs in zip(reference.factors, form.factors, strict=True)])
    order = solve_assignment(-cosines.abs().prod(0).cpu())[1].to(cosines.device)
    signs = torch.where(cosines[:, :, order].diagonal(dim1=1, dim2=2) < 0, -1, 1)
    factors = tuple(factor[:, order] * sign for factor, sign in zip(form.factors, signs, strict=True))
    return CP(form.weights[order] * signs.prod(0), factors)


def measure_agreement(first: CP, second: CP, trusts: dict[int, Tensor], rotates: bool) -> float:
    """Return the least congruence (Tucker 1951) between the matched columns of two fits, over some modes.

    Args:
        trusts: for each of those modes, the weight of each slice.
        rotates: whether only the span of the columns is determined. Then this is the cosine of the widest angle.
    """
    cosines = []
    for mode, trust in trusts.items():
        ours, theirs = (normalize(form.factors[mode] * trust.sqrt()[:, None], dim=0) for form in (first, second))
        if rotates:
            return float(torch.linalg.svdvals(torch.linalg.qr(ours)[0].T @ torch.linalg.qr(theirs)[0]).min())
        cosines.append((ours.T @ theirs).abs())
    if not cosines:
        return 1.0
    least = torch.stack(cosines).amin(0).cpu()
    return float(least[solve_assignment(-least)].min())


def measure_core_consistency(form: CP, squares: Observations) -> float | None:
    """Return how near the best core for these factors is to that of a CP model, in percent (Bro and Kiers 2003).

    It is None for a matrix, whose core can always be diagonal, and for a core that would be too large.
    """
    if sum(size > 1 for size in form.shape) <= 2 or form.rank**form.order > LARGEST_CORE:
        return None
    diagonal = form.weights.new_zeros((form.rank,) * form.order)
    diagonal[(torch.arange(form.rank, device=diagonal.device),) * form.order] = 1
    factors = form.balance_factors()
    start = Tucker(diagonal, factors).orthonormalise()
    change = solve_core(squares, Smoothing(), start, diagonal.new_zeros(()), CORE_STEPS).core - start.core
    for mode, (basis, factor) in enumerate(zip(start.factors, factors, strict=True)):
        change = multiply_mode(change, torch.linalg.pinv(basis.T @ factor, rtol=NEGLIGIBLE), mode)
    return 100 * (1 - float(change.square().sum()) / form.rank)


def find_degenerate_pairs(form: CP) -> list[tuple[int, int]]:
    """Return the pairs of components that are nearly each other's opposite."""
    cosines = form.normalise().multiply_grams().triu(1)
    return [(first, second) for first, second in (cosines < DEGENERATE).nonzero().tolist()]


def _rotate_to_svd(form: CP) -> CP:
    """Return a matrix, whose other modes have one slice, as its singular triplets."""
    rows, columns = sorted(range(form.order), key=lambda mode: -form.shape[mode])[:2]
    weights = form.weights
    factors = list(form.factors)
    for mode in set(range(form.order)) - {rows, columns}:
        weights, factors[mode] = weights * factors[mode][0], torch.ones_like(factors[mode])
    (left, near), (right, far) = (torch.linalg.qr(factors[mode].double()) for mode in (rows, columns))
    turn, values, other_turn = torch.linalg.svd(near * weights @ far.T)
    factors[rows], factors[columns] = (left @ turn).to(weights), (right @ other_turn.T).to(weights)
    return CP(values.to(weights), tuple(factors))
