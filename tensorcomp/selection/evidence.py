"""Growing a `VariationalCP` model for as long as its bound on the evidence rises."""

from collections.abc import Iterator
from dataclasses import replace

from tensorcomp.selection import path
from tensorcomp.selection.blending import clearly_lower
from tensorcomp.selection.path import Outcome
from tensorcomp.solvers import VariationalCP
from tensorcomp.solvers.loop import Loop, Point

# Growth goes on while it gains this many times a stage's tolerance: more sweeps alone gain about half that.
LEAST_GAIN = 4
# It ends anyway after this many in a row that have not lowered the held-out error.
FRUITLESS_GROWTHS = 2


def climb(loop: Loop) -> Iterator[Outcome]:
    """The best point so far, after each growth. Held-out entries overrule the bound only where they are clear."""
    solver, leg = loop.solver, replace(path.stage_leg(loop), watches=False)
    assert isinstance(solver, VariationalCP)
    # A slice that is not yet explained would be taken for a noisy one, and never explained.
    loop.solver = replace(solver, slice_noise=False)
    status, best = path.run_if_started(loop, leg)
    fruitless = 0
    while status in path.ORDINARY and fruitless < FRUITLESS_GROWTHS and loop.grow():
        status, point = loop.run(leg)
        fruitless = fruitless + 1 if loop.error(point) > (1 - path.LEAST_GAIN) * loop.error(best) else 0
        gain, helps = 1 - point.objective / best.objective, _better(loop, point, best, 1.0)
        kept = helps or (gain > 0 and not _better(loop, best, point, 2.0))
        best = point if kept else best
        yield Outcome(best, status)
        if not (helps or (kept and gain > LEAST_GAIN * leg.tol)):
            break
    loop.solver = solver
    if best is not loop.point:
        loop.restart(best.problem, best.state)
    if solver.slice_noise and status in path.ORDINARY:
        status, best = loop.run(leg)
    yield Outcome(best, status)


def _better(loop: Loop, point: Point, rival: Point, errors: float) -> bool:
    if loop.valid is None:
        return False
    mine, theirs = (loop.problem.loss.misfits(each.held_out, loop.valid) for each in (point, rival))
    return clearly_lower(mine, theirs, errors) and bool(mine.mean() < (1 - path.LEAST_GAIN) * theirs.mean())
