"""Growing a `VariationalCP` model while its bound on the evidence rises, and starting over if it is lost."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.loop import Iterate, Loop, Outcome
from tensorcomp.methods.penalised import path
from tensorcomp.metrics import is_clearly_lower
from tensorcomp.models.forms import CP
from tensorcomp.observations import Observations, assemble, get_pattern
from tensorcomp.solvers.variational import VariationalCP

# The tolerance between growths. The sweeps after the next one make up for it.
GROWTH_TOL = 2e-3
# Growth goes on while it gains this many times the tolerance: more sweeps alone gain about half that.
LEAST_GAIN = 3
# It ends anyway after this many in a row that have not lowered the held-out error.
FRUITLESS_GROWTHS = 2
ATTEMPTS = 5
# With fewer entries a slice than this, whether a tensor's components are found at all depends on the start. So a fit
# that leaves this share of the data's size starts over, if it has few enough entries to be cheap.
FEW_A_SLICE = 50
UNEXPLAINED = 0.3
CHEAP = 200_000
# What is left is taken for noise once two attempts agree to this share, if they leave less than the second. Noise
# would be in the fitted entries too, so their error must be no less than the third, of the held-out error.
AGREEMENT = 0.05
NOTHING_FOUND = 0.9
NOISE_IN_FIT = 0.5
# So many held-out entries show a component of a thousandth of the noise's variance.
FEWEST_HELD_OUT = 20_000
# With less than an entry a fibre, a component is found only in its warm-up, until the error is down to this.
WARM_UP_ERROR = 0.3
# Candidates that are tried at least, since those that fail cost no sweep.
FEWEST_CANDIDATES = 8
# Standard errors: one candidate must reach the first, and each that is added the second.
STRUCTURE = 3.5
PROMISING = 2.0
# A component that has passed is already aligned.
WARM_UP_SWEEPS = 2


def grow_rank(loop: Loop) -> Iterator[Outcome]:
    """Yield the best iterate so far after each growth. Held-out entries overrule the bound only if clear."""
    solver, rule = (
        loop.solver,
        replace(path.make_stage_rule(loop), tol=max(loop.solver.tol, GROWTH_TOL), early_stopping=False),
    )
    assert isinstance(solver, VariationalCP)
    # A slice that is not yet explained would be taken for a noisy one, and never explained.
    loop.solver = replace(solver, slice_noise=False)
    outcome = path.run_if_started(loop, rule)
    fruitless = 0
    while not outcome.is_cut_short and fruitless < FRUITLESS_GROWTHS and grow_if_promising(loop):
        best = outcome.iterate
        outcome = loop.run(rule)
        wider = outcome.iterate
        fruitless = (
            fruitless + 1
            if loop.measure_valid_error(wider) > (1 - path.LEAST_GAIN) * loop.measure_valid_error(best)
            else 0
        )
        gain = 1 - wider.objective / best.objective
        helps = _is_better(loop, wider, best, standard_errors=1.0)
        kept = helps or (gain > 0 and not _is_better(loop, best, wider, standard_errors=2.0))
        if not kept:
            outcome = Outcome(best, outcome.status)
        yield outcome
        if not helps and not (kept and gain > LEAST_GAIN * rule.tol):
            break
    loop.solver = solver
    if outcome.iterate is not loop.iterate:
        loop.return_to(outcome.iterate)
    if solver.slice_noise and not outcome.is_cut_short:
        outcome = loop.run(rule)
    yield outcome


def _is_better(loop: Loop, iterate: Iterate, rival: Iterate, standard_errors: float) -> bool:
    if loop.valid is None:
        return False
    mine, theirs = (loop.problem.loss.pointwise_error(each.held_out, loop.valid) for each in (iterate, rival))
    return is_clearly_lower(mine, theirs, standard_errors) and bool(mine.mean() < (1 - path.LEAST_GAIN) * theirs.mean())


def grow_with_restarts(loop: Loop, attempts: int = ATTEMPTS) -> Iterator[Outcome]:
    """Yield the best iterate of all the attempts so far, after each growth. A warm start has one attempt.

    A fit starts over when held-out entries show that it has settled in a bad place.
    """
    solver = loop.solver
    stuck: list[Outcome] = []
    if any(loop.iterate.ranks):
        attempts = 1
    for retries in reversed(range(attempts)):
        for outcome in grow_rank(loop):
            yield _choose_best(loop, outcome, stuck)
        loop.solver = solver
        if retries == 0 or outcome.is_cut_short:
            break
        if not _is_lost(loop, outcome.iterate, stuck):
            break
        stuck.append(outcome)
        loop.restart(loop.problem, solver.start(loop.problem))
    if stuck:
        best = _choose_best(loop, outcome, stuck)
        loop.return_to(best.iterate)
        yield best


def _is_lost(loop: Loop, iterate: Iterate, earlier: list[Outcome]) -> bool:
    """Return whether the fit has likely missed components. The data have a root mean square of 1."""
    data, error = loop.problem.data, loop.measure_valid_error(iterate)
    sparse = data.order > 2 and data.count < min(FEW_A_SLICE * sum(data.shape), CHEAP)
    if not (sparse and loop.problem.loss.gaussian) or iterate.ranks[0] == loop.solver.max_rank:
        return False
    agrees = any(math.isclose(error, loop.measure_valid_error(each.iterate), rel_tol=AGREEMENT) for each in earlier)
    if agrees and loop.problem.loss.error(iterate.state.predicted, data) > NOISE_IN_FIT * error:
        return error > NOTHING_FOUND
    return error > UNEXPLAINED


def _choose_best(loop: Loop, latest: Outcome, earlier: list[Outcome]) -> Outcome:
    return min([latest, *earlier], key=lambda each: loop.measure_valid_error(each.iterate))._replace(
        status=latest.status
    )


def grow_if_promising(loop: Loop) -> bool:
    """Grow as `Loop.grow` does. Where held-out entries can tell, add only components that predict their residuals."""
    if not _can_screen(loop):
        return loop.grow()
    solver, problem, state, valid = loop.solver, loop.problem, loop.iterate.state, loop.valid
    assert isinstance(solver, VariationalCP)
    assert valid is not None
    atoms = solver.find_candidates(problem, state, FEWEST_CANDIDATES)
    if atoms is None:
        return False
    scores = compute_z_scores(atoms, -problem.loss.gradient(loop.iterate.held_out, valid), valid)
    if not scores.max() > STRUCTURE:
        return False
    loop.restart(problem, solver.with_components(problem, state, atoms.select(scores > PROMISING), WARM_UP_SWEEPS))
    return True


def compute_z_scores(atoms: CP, residuals: Tensor, data: Observations) -> Tensor:
    """Return each component's inner product with the `residuals` at the entries, over its standard error."""

    def inner(values: Tensor, factors: list[Tensor]) -> Tensor:
        return (kernels.compute_mttkrp(assemble(get_pattern(data), values, None), factors, 0) * factors[0]).sum(0)

    # Columns of mean square 1 keep the squares of the products within range.
    factors = [factor * len(factor) ** 0.5 for factor in atoms.factors]
    variances = inner(residuals.square(), [factor.square() for factor in factors])
    return atoms.weights.sign() * inner(residuals, factors) / variances.sqrt().clamp(min=torch.finfo(data.dtype).tiny)


def _can_screen(loop: Loop) -> bool:
    data = loop.problem.data
    if loop.valid is None or loop.valid.count < FEWEST_HELD_OUT or loop.problem.loss.is_tightened:
        return False
    return data.density * max(data.shape) >= 1 or loop.measure_valid_error(loop.iterate) < WARM_UP_ERROR
