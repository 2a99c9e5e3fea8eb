"""Telling from the residuals whether a CP model has anything left to gain."""

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.loop import Loop
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, assemble, get_pattern
from tensorcomp.solvers.variational import VariationalCP

# So many held-out entries show a component of a thousandth of the noise's variance.
FEWEST_HELD_OUT = 20_000
# With less than an entry a fibre, a component is found only in its warm-up, until the error is down to this.
UNEXPLAINED = 0.3
# Candidates that are tried at least, since those that fail cost no sweep.
FEWEST_CANDIDATES = 8
# Standard errors: one candidate must reach the first, and each that is added the second.
STRUCTURE = 3.5
PROMISING = 2.0
# A component that has passed is already aligned.
WARM_UP_SWEEPS = 2


def grow(loop: Loop) -> bool:
    """As `Loop.grow`. Where held-out entries can tell, only components that predict their residuals are added."""
    if not _can_screen(loop):
        return loop.grow()
    solver, problem, state, valid = loop.solver, loop.problem, loop.iterate.state, loop.valid
    assert isinstance(solver, VariationalCP)
    assert valid is not None
    atoms = solver.candidates(problem, state, FEWEST_CANDIDATES)
    if atoms is None:
        return False
    scores = z_scores(atoms, -problem.loss.gradient(loop.iterate.held_out, valid), valid)
    if not scores.max() > STRUCTURE:
        return False
    loop.restart(problem, solver.with_components(problem, state, atoms.select(scores > PROMISING), WARM_UP_SWEEPS))
    return True


def z_scores(atoms: CP, residuals: Tensor, data: Observations) -> Tensor:
    """Each component's inner product with the `residuals` at the entries, over its standard error."""

    def inner(values: Tensor, factors: list[Tensor]) -> Tensor:
        return (kernels.mttkrp(assemble(get_pattern(data), values, None), factors, 0) * factors[0]).sum(0)

    # Columns of mean square 1 keep the squares of the products within range.
    factors = [factor * len(factor) ** 0.5 for factor in atoms.factors]
    variances = inner(residuals.square(), [factor.square() for factor in factors])
    return atoms.weights.sign() * inner(residuals, factors) / variances.sqrt().clamp(min=torch.finfo(data.dtype).tiny)


def _can_screen(loop: Loop) -> bool:
    data = loop.problem.data
    if loop.valid is None or loop.valid.count < FEWEST_HELD_OUT or loop.problem.loss.robust:
        return False
    return data.density * max(data.shape) >= 1 or loop.error(loop.iterate) < UNEXPLAINED
