"""Finding the optimum of a batch of CP problems, and differentiating it by the implicit function theorem."""

import math
from typing import Any

import torch
from torch import Tensor

from tensorcomp.nn.hessian import add_scaled, choose_members, solve_hessian
from tensorcomp.nn.ridge_cp import Factors, RidgeCP, balance_factors, expand_factors, multiply_members
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import ConvergenceWarning, warn

# From a single start, several in a hundred small, sparse tensors end in a bad optimum. So there are three, each under
# a falling ridge that keeps a component from fitting a few entries alone. It begins at these shares of a row's weight.
FIRST_RIDGES = (0.3, 0.1, 0.03)
COOLING = 0.7
ANNEALING_SWEEPS = 16
# A faint column is lengthened to this multiple of the size at which it holds its own against the ridge.
REVIVAL = 1.5
# The steps of subspace iteration towards the leading singular vectors of an unfolding.
POWER_STEPS = 6
# Convergence is judged after each round of so many sweeps.
ROUND = 5
# Sweeps crawl where components are alike. From this round on, each round also has a step of Newton's method.
FIRST_NEWTON_ROUND = 3
MOST_ROUNDS = 100
# A Newton step is solved for loosely, and tried at these lengths.
NEWTON_TOL = 0.01
NEWTON_STEPS = 30
NEWTON_LENGTHS = (1.0, 0.25)
# A change of the fit within this many rounding errors counts as none.
ROUNDING = 30
# The conjugate gradients of the backward pass, which are usually done in a few dozen steps.
MOST_BACKWARD_STEPS = 500


def find_optimum(problem: RidgeCP, rank: int, tol: float) -> Factors:
    """Return the factors at which each problem's objective is least. Gradients reach the problem's tensors."""
    fixed = RidgeCP(problem.values.detach(), problem.weights.detach(), problem.strength.detach())
    tol = max(tol, ROUNDING * torch.finfo(problem.weights.dtype).eps)
    factors = _converge(fixed, _choose_start(fixed, rank), tol)
    if not (torch.is_grad_enabled() and any(each.requires_grad for each in vars(problem).values())):
        return factors
    return list(_Stationary.apply(fixed, factors, tol, *problem.compute_gradient(factors)))


class _Stationary(torch.autograd.Function):
    """The factors at which the objective's gradient is zero, as a function of that gradient.

    If the data move the gradient by dg, the optimum moves by -inverse(Hessian) @ dg. So no sweep is kept in memory.
    """

    @staticmethod
    def forward(context: Any, problem: RidgeCP, factors: Factors, tol: float, *gradient: Tensor) -> tuple[Tensor, ...]:
        context.tol = tol
        context.save_for_backward(problem.values, problem.weights, problem.strength, *factors)
        return tuple(factor.clone() for factor in factors)

    @staticmethod
    @torch.autograd.function.once_differentiable
    @compute_exactly
    def backward(context: Any, *incoming: Tensor) -> tuple[Tensor | None, ...]:
        values, weights, strength, *factors = context.saved_tensors
        target = [-part for part in incoming]
        solution = solve_hessian(RidgeCP(values, weights, strength), factors, target, context.tol, MOST_BACKWARD_STEPS)
        return None, None, None, *solution


def _choose_start(problem: RidgeCP, rank: int) -> Factors:
    """Anneal a spectral start and some random ones, and return the best for each problem.

    All problems get the same random numbers, so that none depends on its place in the batch.
    """
    generator = torch.Generator("cpu").manual_seed(0)
    best = _find_leading_vectors(problem, _draw_factors(problem, rank, generator))
    best = _anneal(problem, best, FIRST_RIDGES[0])
    lowest = problem.compute_objective(best)
    for share in FIRST_RIDGES[1:]:
        rival = _anneal(problem, _draw_factors(problem, rank, generator), share)
        objective = problem.compute_objective(rival)
        best = choose_members(objective < lowest, rival, best)
        lowest = torch.fmin(lowest, objective)
    return best


def _draw_factors(problem: RidgeCP, rank: int, generator: torch.Generator) -> Factors:
    like = problem.values
    dtype = torch.complex128 if like.is_complex() else torch.float64  # so that both precisions start alike
    drawn = (torch.randn(size, rank, generator=generator, dtype=dtype, device="cpu") for size in problem.sizes)
    return [factor.to(like).expand(len(like), -1, -1) for factor in drawn]


def _find_leading_vectors(problem: RidgeCP, drawn: Factors) -> Factors:
    """Turn random factors into each unfolding's leading singular vectors. Columns beyond a mode's size stay random."""
    factors = []
    for unfolded, factor in zip(problem.unfolded_targets, drawn, strict=True):
        size = factor.shape[1]
        vectors = factor[..., :size]
        for _ in range(POWER_STEPS):
            vectors = torch.linalg.qr(unfolded @ (unfolded.mH @ vectors)).Q
        factors.append(torch.cat([math.sqrt(size) * vectors, factor[..., size:]], 2))
    return factors


def _anneal(problem: RidgeCP, factors: Factors, share: float) -> Factors:
    """Sweep under a ridge that falls from this share of a typical row's weight to the problem's own."""
    row_weight = problem.weights.flatten(1).sum(1)[:, None, None] / max(problem.sizes)
    for sweep in range(ANNEALING_SWEEPS):
        ridge = torch.maximum(share * COOLING**sweep * row_weight, problem.strength)
        if sweep < ANNEALING_SWEEPS - ROUND:  # the last sweeps settle, so that the starts can be compared
            factors = _revive_components(factors, ridge / row_weight.clamp(min=1))
        factors = problem.sweep(factors, ridge)
    return factors


def _revive_components(factors: Factors, ridge: Tensor) -> Factors:
    """Lengthen the faint columns, which then follow the residual. Otherwise a ridge holds them at zero for good."""
    least = REVIVAL * ridge ** (1 / (2 * len(factors) - 2))
    revived = []
    for factor in factors:
        sizes = torch.linalg.vector_norm(factor, dim=1, keepdim=True) / math.sqrt(factor.shape[1])
        revived.append(factor * (least / sizes.clamp(min=1e-15)).clamp(min=1))
    return revived


def _converge(problem: RidgeCP, factors: Factors, tol: float) -> Factors:
    """Iterate until a round changes each fit by less than `tol`, as a root mean square. A fit that is done rests."""
    results = [factor.clone() for factor in factors]
    members = torch.arange(len(problem.values), device=problem.values.device)
    fit = expand_factors(factors)
    for done in range(MOST_ROUNDS):
        if done >= FIRST_NEWTON_ROUND:
            factors = _take_newton_step(problem, factors)
        for _ in range(ROUND):
            factors = problem.sweep(factors, problem.strength)
        for result, factor in zip(results, factors, strict=True):
            result[members] = factor
        previous, fit = fit, expand_factors(factors)
        change = [fit - previous]
        moving = (multiply_members(change, change) > tol**2 * math.prod(problem.sizes)).nonzero()[:, 0]
        if len(moving) == 0:
            return results
        if len(moving) < len(members):
            problem, members, fit = problem.select(moving), members[moving], fit[moving]
            factors = [factor[moving] for factor in factors]
    warn(
        "Completion did not converge on some tensors, so their gradients are approximate. "
        "Raise strength or tol, or lower rank.",
        ConvergenceWarning,
    )
    return results


def _take_newton_step(problem: RidgeCP, factors: Factors) -> Factors:
    """Return the factors after a step of Newton's method, for the problems whose objective it does not raise."""
    descent = [-part for part in problem.compute_gradient(factors)]
    step = solve_hessian(problem, factors, descent, NEWTON_TOL, NEWTON_STEPS)
    best, lowest = factors, problem.compute_objective(factors)
    slack = ROUNDING * torch.finfo(lowest.dtype).eps * lowest  # near the optimum, the gain is lost in rounding
    for length in NEWTON_LENGTHS:
        rival = add_scaled(factors, torch.full_like(lowest, length), step)
        objective = problem.compute_objective(rival)
        is_better = objective < lowest + slack
        best = choose_members(is_better, rival, best)
        lowest = torch.where(is_better, objective - 2 * slack, lowest)
    return balance_factors(best)
