"""Lowering the strength in warm-started stages, to a given value or to the best on held-out entries.

Starting strong is what controls the rank: a direction enters only once it stands out from the residual.
"""

import math
from typing import NamedTuple

import torch

from tensorcomp.models.forms import Form
from tensorcomp.models.summary import Status
from tensorcomp.observations import Observations
from tensorcomp.selection.holdout import hold_out
from tensorcomp.selection.units import with_unit_weights
from tensorcomp.solvers.base import Problem, Solver
from tensorcomp.solvers.loop import Leg, Loop, Point, resolution
from tensorcomp.solvers.monitor import Monitor

# Each stage has at most this share of the strength of the one before.
DECAY = 0.6
# A stage's strength is at most this multiple of what would keep out noise the size of the held-out error.
HEADROOM = 1.5
# A stage only has to hand a good start to the next, so it has a looser tolerance than the final fit.
STAGE_TOL = 1e-3
# The search ends after this many successive stages that bring no gain, or one that multiplies the ranks in vain.
FRUITLESS_STAGES = 3
OVERGROWN = 1.5
# A gain must exceed its standard error (twice, if it multiplies the ranks), and this share of the squared error.
LEAST_GAIN = 2e-3
# The share of the iterations and of the time that the stages may take from the final fit.
SEARCH_SHARE = 0.8


class Fit(NamedTuple):
    form: Form
    strength: float
    status: Status
    valid_error: float | None  # of the scaled data


def fit(
    solver: Solver, data: Observations, valid: Observations | None, monitor: Monitor, generator: torch.Generator
) -> Fit:
    """Fit the scaled `data`. Entries in `valid` are scored but never fitted."""
    if solver.strength is not None or (valid is None and data.count == 1):
        return _descend(solver, data, valid, monitor, generator)
    train, held = (data, valid) if valid is not None else map(with_unit_weights, hold_out(data, generator))
    loop = Loop(solver, Problem(train, _first_strength(solver, train), generator), held, monitor)
    best, strength, cut_short = _search(loop)

    strength *= _first_strength(solver, data) / _first_strength(solver, train)
    loop.restart(Problem(data, strength, generator), valid, best.state)
    status, point = loop.run(Leg("fit", solver.tol), grow=False)
    return Fit(point.state.form, strength, cut_short or status, (best if valid is None else point).valid_error)


def _descend(
    solver: Solver, data: Observations, valid: Observations | None, monitor: Monitor, generator: torch.Generator
) -> Fit:
    strength = _first_strength(solver, data)
    final = strength if solver.strength is None else float(solver.strength)
    loop = Loop(solver, Problem(data, strength, generator), valid, monitor)
    stages = []
    while strength > final and not monitor.exhausted(SEARCH_SHARE):
        _, point = loop.run(Leg("search", max(solver.tol, STAGE_TOL), SEARCH_SHARE))
        stages = [min([*stages, (point, strength)], key=lambda stage: stage[0].valid_error)]
        strength *= DECAY
        loop.set_strength(strength)
    loop.set_strength(final)
    status, point = loop.run(Leg("fit", solver.tol))
    if valid is not None and stages and _gains(stages[0][0], point):
        status, (point, final) = "early_stop", stages[0]
    return Fit(point.state.form, final, status, None if valid is None else point.valid_error)


def _first_strength(solver: Solver, data: Observations) -> float:
    return HEADROOM * solver.noise_strength(data, (0,) * data.order)


def _search(loop: Loop) -> tuple[Point, float, Status | None]:
    """The best point on the held-out entries, its strength, and the limit that ended the search, if one did."""
    strength, data = loop.problem.strength, loop.problem.data
    per_error = strength
    best, best_strength, fruitless = loop.point, strength, 0
    while fruitless < FRUITLESS_STAGES and strength > per_error * resolution(data):
        loop.set_strength(strength)
        leg = Leg("search", max(loop.solver.tol, STAGE_TOL), SEARCH_SHARE, goal=DECAY * strength / per_error)
        status, point = loop.run(leg)
        ranks, lower = point.state.form.ranks, point.valid_error < best.valid_error
        fruitless = 0 if _gains(point, best) else fruitless + 1
        # At equal ranks a lower strength has less bias, even where the noise hides the gain.
        if fruitless == 0 or (lower and ranks == best.state.form.ranks):
            best, best_strength = point, strength
        elif loop.point.valid_error >= best.valid_error and _overgrown(loop.point, best):
            break
        if status not in ("converged", "early_stop"):
            return best, best_strength, status
        per_error = HEADROOM * loop.solver.noise_strength(data, ranks)
        strength = max(min(DECAY * strength, per_error * point.valid_error), DECAY**4 * strength)
    return best, best_strength, None


def _gains(point: Point, best: Point) -> bool:
    gains = (best.misfits - point.misfits).double()
    doubt = float(gains.std(correction=0)) / math.sqrt(len(gains))
    return float(gains.mean()) > max(2 * doubt if _overgrown(point, best) else doubt, LEAST_GAIN * best.valid_error**2)


def _overgrown(point: Point, best: Point) -> bool:
    return sum(point.state.form.ranks) > OVERGROWN * sum(best.state.form.ranks) > 0
