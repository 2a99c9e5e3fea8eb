"""Lowering the strength in warm-started stages.

Starting strong is what controls the rank: a direction enters only once it stands out from the residual.
A robust loss is tightened at each stage too.
"""

import math
from typing import NamedTuple

from tensorcomp.losses import Huber, entry_loss
from tensorcomp.models.summary import Phase, Status
from tensorcomp.observations import Observations
from tensorcomp.solvers.base import Solver, resolution
from tensorcomp.solvers.loop import Leg, Loop, Point

# Each stage has at most this share of the strength of the one before.
DECAY = 0.6
# A stage's strength is at most this multiple of what would keep out noise the size of the held-out error.
HEADROOM = 1.5
# A stage only has to hand a good start to the next, so it has a looser tolerance than the final fit.
STAGE_TOL = 1e-3
# Ranks beyond this multiple of a rival's are overgrown.
OVERGROWN = 1.5
# A gain must exceed its standard error (twice, for overgrown ranks), and the first share of the mean
# misfit. The second is always enough: on a few heavy-tailed entries, even an exact fit is within the standard error.
LEAST_GAIN = 2e-3
SURE_GAIN = 0.1
# The share of the iterations and of the time that the stages may take from the final fit.
SEARCH_SHARE = 0.8

ORDINARY = ("converged", "early_stop")


class Outcome(NamedTuple):
    point: Point
    status: Status
    rank_bound: bool = False  # whether it was held-out entries that kept the rank down, and not the strength


def first_strength(solver: Solver, data: Observations) -> float:
    """For scaled data, whose slopes are at most about 1."""
    return HEADROOM * solver.noise_strength(data, (0,) * data.order) * math.sqrt(entry_loss(solver.loss).smoothness)


def stage_leg(loop: Loop, goal: float = 0.0) -> Leg:
    return Leg("search", max(loop.solver.tol, STAGE_TOL), SEARCH_SHARE, goal)


def descend(loop: Loop, final: float, phase: Phase = "fit") -> Outcome:
    """Fit at the strength `final`. Held-out entries, if any, stop it early where an earlier stage was better."""
    strength, best = loop.problem.strength, None
    while strength > final and not loop.monitor.exhausted(SEARCH_SHARE):
        ranks = loop.point.ranks
        enter_stage(loop, strength)
        point = run_and_grow(loop, stage_leg(loop)).point
        best = point if best is None or loop.error(point) < loop.error(best) else best
        strength *= DECAY**2 if loop.solver.grows and any(ranks) and point.ranks == ranks else DECAY
    leg = Leg("fit", loop.solver.tol) if phase == "fit" else stage_leg(loop)
    enter_stage(loop, final)
    if isinstance(loop.problem.loss, Huber):
        while run_and_grow(loop, stage_leg(loop)).status in ORDINARY and not enter_stage(loop, final):
            continue
        loop.change(loss=entry_loss(loop.solver.loss).settled(loop.problem.loss))
    outcome = run_and_grow(loop, leg)
    if phase == "fit" and loop.valid is not None and best is not None and gains(loop, best, outcome.point):
        return Outcome(best, "early_stop")
    return outcome


def follow_threshold(loop: Loop) -> Outcome:
    """Keep the strength where residuals the size of a Huber loss's knee cannot raise the rank, as the knee falls."""
    per_knee, settled = loop.solver.noise_strength(loop.problem.data, loop.point.ranks), False
    while True:
        loss = loop.problem.loss
        assert isinstance(loss, Huber)
        loop.change(strength=per_knee * loss.knee)
        status, point = loop.run(Leg("fit", loop.solver.tol) if settled else stage_leg(loop))
        if settled:
            return Outcome(point, status)
        settled = enter_stage(loop, loop.problem.strength) or status not in ORDINARY


def gains(loop: Loop, point: Point, rival: Point) -> bool:
    """Whether `point` is better than `rival` on the held-out entries, by more than chance."""
    assert loop.valid is not None
    new, old = (loop.problem.loss.misfits(each.held_out, loop.valid).double() for each in (point, rival))
    bold = overgrown(point, rival) or not any(rival.ranks)
    doubt, size = float((old - new).std(correction=0)) / math.sqrt(len(new)) * (1 + bold), float(old.mean())
    needed = max(
        min(doubt, SURE_GAIN * size),
        LEAST_GAIN * (size + loop.problem.loss.baseline),
        resolution(loop.valid) ** 2 / 100,
    )
    return float((old - new).mean()) > needed


def overgrown(point: Point, rival: Point) -> bool:
    return sum(point.ranks) > OVERGROWN * sum(rival.ranks) > 0


def enter_stage(loop: Loop, strength: float) -> bool:
    """Set the strength and tighten the loss. Returns whether the loss has settled."""
    old = loop.problem.loss
    new = entry_loss(loop.solver.loss).tightened(old, *loop.sample(loop.point))
    loop.change(strength=strength, loss=new)
    return new == old


def run_and_grow(loop: Loop, leg: Leg) -> Outcome:
    """Run, and grow for as long as the new directions survive and lower the objective."""
    status, point = run_if_started(loop, leg)
    while status in ORDINARY and loop.noise(point) >= leg.goal and loop.grow():
        status, wider = loop.run(leg)
        if sum(wider.ranks) <= sum(point.ranks) or wider.objective > (1 - leg.tol) * point.objective:
            if wider.objective > point.objective:
                loop.restart(point.problem, point.state)
                if leg.phase != "fit" or status not in ORDINARY:
                    return Outcome(point, status)
                status, wider = loop.run(leg)  # so that the history ends with the model
            return Outcome(wider, status)
        point = wider
    return Outcome(point, status)


def run_if_started(loop: Loop, leg: Leg) -> tuple[Status, Point]:
    """A solver that grows between steps has nothing to do at rank 0."""
    return loop.run(leg) if any(loop.point.ranks) or not loop.solver.grows else ("converged", loop.point)
