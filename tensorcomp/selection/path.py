"""Lowering the strength in warm-started stages, to a given value or to the best on held-out entries.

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
# The search ends after this many successive stages that bring no gain (a refused growth counts as one more),
# or after one that multiplies the ranks in vain.
FRUITLESS_STAGES = 3
OVERGROWN = 1.5
# A gain must exceed its standard error (twice, if it multiplies the ranks), and the first share of the mean
# misfit. The second is always enough: on a few heavy-tailed entries, even an exact fit is within the standard error.
LEAST_GAIN = 2e-3
SURE_GAIN = 0.1
# The share of the iterations and of the time that the stages may take from the final fit.
SEARCH_SHARE = 0.8
# Where held-out entries bear out no growth while this share of the noise is left, the signal may be too weak to show
# in a few components. The rank is then left to the strength, until the second share is left.
UNEXPLAINED = 0.75
EXPLAINED = 0.3
# Within this multiple of the rounding error, a fit is exact and needs no more rank.
EXACT = 3
# An error is all bias if, as a share of the strength, it has risen by less than this factor in a stage.
BIASED = 1.25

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
        _enter_stage(loop, strength)
        point = _run_and_grow(loop, stage_leg(loop)).point
        best = point if best is None or loop.error(point) < loop.error(best) else best
        strength *= DECAY**2 if loop.solver.grows and any(ranks) and point.ranks == ranks else DECAY
    leg = Leg("fit", loop.solver.tol) if phase == "fit" else stage_leg(loop)
    _enter_stage(loop, final)
    if isinstance(loop.problem.loss, Huber):
        while _run_and_grow(loop, stage_leg(loop)).status in ORDINARY and not _enter_stage(loop, final):
            continue
        loop.change(loss=entry_loss(loop.solver.loss).settled(loop.problem.loss))
    outcome = _run_and_grow(loop, leg)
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
        settled = _enter_stage(loop, loop.problem.strength) or status not in ORDINARY


def search(loop: Loop) -> Outcome:
    """The best point on the held-out entries."""
    data, strength = loop.problem.data, loop.problem.strength
    best, fruitless, bound, rest = loop.point, 0, False, False
    total, exploring = loop.noise(best), False
    while fruitless < FRUITLESS_STAGES:
        per_noise = HEADROOM * loop.solver.noise_strength(data, loop.point.ranks)
        _enter_stage(loop, strength)
        leg = stage_leg(loop, DECAY * strength / (per_noise or 1))
        # After a growth that came to nothing, growth rests for a stage.
        exploring = (exploring or fruitless > 0) and loop.noise(best) > (
            EXPLAINED if exploring else UNEXPLAINED
        ) * total
        exploring = exploring and loop.solver.grows
        point, status, refused = (
            _run_and_grow(loop, leg) if exploring else _run_and_try_growth(loop, leg, best if rest else None)
        )
        steady = loop.solver.grows and any(point.ranks) and point.ranks == best.ranks
        rest = steady and not rest
        # An error that falls with the strength is all bias, and at a steady rank nothing is risked by a long stride.
        biased = steady and loop.noise(point) * best.problem.strength < BIASED * loop.noise(best) * strength

        fruitless = (
            0 if gains(loop, point, best) else fruitless + 1 + (refused and loop.noise(best) < UNEXPLAINED * total)
        )
        # At equal ranks a lower strength has less bias, even where the noise hides the gain.
        if fruitless == 0 or (point.ranks == best.ranks and loop.error(point) < loop.error(best)):
            best, bound = point, refused
        elif _overgrown(loop.point, best) and (
            gains(loop, best, point) if exploring else loop.error(loop.point) >= loop.error(best)
        ):
            break
        if status not in ORDINARY:
            return Outcome(best, status, bound)
        per_noise = HEADROOM * loop.solver.noise_strength(data, point.ranks)
        strength = max(
            min(DECAY ** (3 if biased else 1) * strength, per_noise * loop.noise(point)), DECAY**4 * strength
        )
        if strength <= per_noise * resolution(data):
            break
    return Outcome(best, "converged", bound)


def gains(loop: Loop, point: Point, rival: Point) -> bool:
    """Whether `point` is better than `rival` on the held-out entries, by more than chance."""
    assert loop.valid is not None
    new, old = (loop.problem.loss.misfits(each.held_out, loop.valid).double() for each in (point, rival))
    bold = _overgrown(point, rival) or not any(rival.ranks)
    doubt, size = float((old - new).std(correction=0)) / math.sqrt(len(new)) * (1 + bold), float(old.mean())
    needed = max(min(doubt, SURE_GAIN * size), LEAST_GAIN * (size + loop.problem.loss.baseline), resolution(loop.valid) ** 2 / 100)
    return float((old - new).mean()) > needed


def _overgrown(point: Point, rival: Point) -> bool:
    return sum(point.ranks) > OVERGROWN * sum(rival.ranks) > 0


def _enter_stage(loop: Loop, strength: float) -> bool:
    """Set the strength and tighten the loss. Returns whether the loss has settled."""
    old = loop.problem.loss
    new = entry_loss(loop.solver.loss).tightened(old, *loop.sample(loop.point))
    loop.change(strength=strength, loss=new)
    return new == old


def _run_and_grow(loop: Loop, leg: Leg) -> Outcome:
    """Run, and grow for as long as the new directions survive and lower the objective."""
    status, point = _run_if_started(loop, leg)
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


def _run_and_try_growth(loop: Loop, leg: Leg, rest: Point | None) -> Outcome:
    """Run at the current rank, then keep each growth that the held-out entries bear out.

    No growth is tried while the error is plunging, or if the run alone has gained on the point `rest`.
    """
    status, point = _run_if_started(loop, leg)
    if rest is not None and gains(loop, point, rest):
        return Outcome(point, status, True)
    exact = EXACT * resolution(loop.problem.data)
    while status in ORDINARY and loop.noise(point) >= max(leg.goal, exact) and loop.grow():
        status, wider = loop.run(leg)
        grew, gained = sum(wider.ranks) > sum(point.ranks), gains(loop, wider, point)
        if not gained:
            loop.restart(point.problem, point.state)
        if not (grew and gained):
            return Outcome(wider if gained else point, status, grew)
        point = wider
    return Outcome(point, status)


def _run_if_started(loop: Loop, leg: Leg) -> tuple[Status, Point]:
    """A solver that grows between steps has nothing to do at rank 0."""
    return loop.run(leg) if any(loop.point.ranks) or not loop.solver.grows else ("converged", loop.point)
