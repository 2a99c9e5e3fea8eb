"""Growing a `VariationalCP` model for as long as its bound on the evidence rises."""

from collections.abc import Iterator
from dataclasses import replace

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.stopping import Iterate, Outcome
from tensorcomp.methods.penalised import path
from tensorcomp.methods.variational import screening
from tensorcomp.metrics import is_clearly_lower
from tensorcomp.solvers import VariationalCP

# The tolerance between growths. The sweeps after the next one make up for it.
GROWTH_TOL = 2e-3
# Growth goes on while it gains this many times the tolerance: more sweeps alone gain about half that.
LEAST_GAIN = 3
# It ends anyway after this many in a row that have not lowered the held-out error.
FRUITLESS_GROWTHS = 2


def grow_rank(loop: Loop) -> Iterator[Outcome]:
    """The best iterate so far, after each growth. Held-out entries overrule the bound only where they are clear."""
    solver, rule = (
        loop.solver,
        replace(path.stage_rule(loop), tol=max(loop.solver.tol, GROWTH_TOL), early_stopping=False),
    )
    assert isinstance(solver, VariationalCP)
    # A slice that is not yet explained would be taken for a noisy one, and never explained.
    loop.solver = replace(solver, slice_noise=False)
    outcome = path.run_if_started(loop, rule)
    fruitless = 0
    while not outcome.cut_short and fruitless < FRUITLESS_GROWTHS and screening.grow(loop):
        best = outcome.iterate
        outcome = loop.run(rule)
        wider = outcome.iterate
        fruitless = fruitless + 1 if loop.error(wider) > (1 - path.LEAST_GAIN) * loop.error(best) else 0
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
    if solver.slice_noise and not outcome.cut_short:
        outcome = loop.run(rule)
    yield outcome


def _is_better(loop: Loop, iterate: Iterate, rival: Iterate, standard_errors: float) -> bool:
    if loop.valid is None:
        return False
    mine, theirs = (loop.problem.loss.pointwise_error(each.held_out, loop.valid) for each in (iterate, rival))
    return is_clearly_lower(mine, theirs, standard_errors) and bool(mine.mean() < (1 - path.LEAST_GAIN) * theirs.mean())
