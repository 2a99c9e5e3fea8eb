"""Linear solves with the Hessian of a batch of CP problems. They serve Newton's steps and the backward pass."""

import torch
from torch import Tensor

from tensorcomp.nn.ridge_cp import Factors, RidgeCP, multiply_members, multiply_others, solve_rows


def solve_hessian(problem: RidgeCP, factors: Factors, target: Factors, tol: float, max_steps: int) -> Factors:
    """Solve Hessian @ solution = target by conjugate gradients, with the rows' normal equations as the preconditioner.

    The Hessian is singular along changes of the factors that keep the fit, such as a complex component's phases. The
    targets that arise have no part along those, up to rounding, so each problem stops at its least residual. It also
    stops where the curvature is not positive.
    """
    multiply = problem.make_hessian_product(factors)
    inverses = [
        problem.invert_rows(multiply_others(factors, mode), mode, problem.strength) for mode in range(len(factors))
    ]
    solution = best = [torch.zeros_like(part) for part in target]
    residual = target
    direction = list(map(solve_rows, inverses, residual))
    size = multiply_members(residual, direction)
    goal, least = tol**2 * size, torch.full_like(size, torch.inf)
    is_open = size > 0
    for _ in range(max_steps):
        if not is_open.any():
            break
        product = multiply(direction)
        curvature = multiply_members(direction, product)
        is_open = is_open & (curvature > 0)
        length = torch.where(is_open, size / curvature, 0)
        solution = add_scaled(solution, length, direction)
        residual = add_scaled(residual, -length, product)
        preconditioned = list(map(solve_rows, inverses, residual))
        previous, size = size, multiply_members(residual, preconditioned)

        best = choose_members(size < least, solution, best)
        least = torch.fmin(least, size)
        is_open = is_open & (size > goal)
        direction = add_scaled(preconditioned, torch.where(is_open, size / previous, 0), direction)
    return best


def add_scaled(base: Factors, scales: Tensor, change: Factors) -> Factors:
    """Return base + scales * change, with one scale (batch,) for each problem."""
    return [start + scales[:, None, None] * step for start, step in zip(base, change, strict=True)]


def choose_members(marks: Tensor, marked: Factors, unmarked: Factors) -> Factors:
    """Return the `marked` factors for the problems that `marks` (batch,) marks, and the `unmarked` for the others."""
    return [torch.where(marks[:, None, None], yes, no) for yes, no in zip(marked, unmarked, strict=True)]
