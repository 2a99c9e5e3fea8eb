"""Following the path for as long as held-out entries gain from it."""

from dataclasses import replace

from tensorcomp.selection import path
from tensorcomp.selection.path import DECAY, HEADROOM, Outcome
from tensorcomp.solvers.base import resolution
from tensorcomp.solvers.loop import SWOLLEN, Leg, Loop, Point

# The search ends after this many successive stages with no gain. A refused growth counts as one more.
FRUITLESS_STAGES = 3
# Where held-out entries bear out no growth while this share of the noise is left, the signal may be too weak to show
# in a few components. The search then explores, leaving the rank to the strength, until the second share is left.
UNEXPLAINED = 0.75
EXPLAINED = 0.3
# Within this multiple of the rounding error, a fit is exact and needs no more rank.
EXACT = 3
# An error is all bias if, as a share of the strength, it has risen by less than this factor in a stage.
BIASED = 1.25
# A gain is slight if it leaves this share of the error.
SLIGHT = 0.98


def search(loop: Loop) -> Outcome:
    """The best point on the held-out entries."""
    best, strength, total = Outcome(loop.point, "converged"), loop.problem.strength, loop.noise(loop.point)
    fruitless, resting, exploring = 0, False, False
    while fruitless < FRUITLESS_STAGES:
        path.enter_stage(loop, strength)
        leg = path.stage_leg(loop, goal=DECAY * strength / (_per_noise(loop, loop.point) or 1))
        left = loop.noise(best.point) / (total or 1)
        exploring = loop.solver.grows and (left > EXPLAINED if exploring else fruitless > 0 and left > UNEXPLAINED)
        if exploring:
            point, status, refused = path.run_and_grow(loop, leg)
        elif not loop.solver.grows:
            point, status, refused = _run_against_control(loop, leg, best.point)
        else:
            point, status, refused = _run_and_try_growth(loop, leg, best.point if resting else None)

        steady = loop.solver.grows and any(point.ranks) and point.ranks == best.point.ranks
        level = loop.point.ranks == best.point.ranks
        resting = steady and not resting  # growth that came to nothing rests for a stage
        strength = _next_strength(loop, point, best.point if steady else None)
        fruitless = 0 if path.gains(loop, point, best.point) else fruitless + 1 + (refused and left < UNEXPLAINED)
        # At equal ranks a lower strength has less bias, even where the noise hides the gain.
        if fruitless == 0 or (point.ranks == best.point.ranks and loop.error(point) < loop.error(best.point)):
            best = Outcome(point, "converged", refused)
        elif path.overgrown(loop.point, best.point) and _in_vain(loop, best.point, exploring):
            break
        if status not in path.ORDINARY:
            return best._replace(status=status)
        # If nothing is gained at the noise's own strength, and nothing entered or it happened twice, the rest is noise.
        idle = not loop.solver.grows and any(point.ranks) and fruitless >= 2 - level
        if idle and HEADROOM * point.problem.strength <= _per_noise(loop, point) * loop.noise(point):
            break
        if strength <= _per_noise(loop, point) * resolution(loop.problem.data):
            break
    return best


def _in_vain(loop: Loop, best: Point, exploring: bool) -> bool:
    return path.gains(loop, best, loop.point) if exploring else loop.error(loop.point) >= loop.error(best)


def _per_noise(loop: Loop, point: Point) -> float:
    return HEADROOM * loop.solver.noise_strength(loop.problem.data, point.ranks)


def _next_strength(loop: Loop, point: Point, same_rank: Point | None) -> float:
    strength, noise = loop.problem.strength, loop.noise(point)
    # At a steady rank, nothing is risked by a long stride against an error that is all bias.
    biased = same_rank is not None and noise * same_rank.problem.strength < BIASED * loop.noise(same_rank) * strength
    return max(min(DECAY ** (3 if biased else 1) * strength, _per_noise(loop, point) * noise), DECAY**4 * strength)


def _run_against_control(loop: Loop, leg: Leg, best: Point) -> Outcome:
    """Run a solver whose steps find the rank. A slight gain at a higher rank may be the lower strength's alone.

    So it must also beat a control: the same strength at the old rank.
    """
    status, point = loop.run(leg)
    slight = loop.error(point) > SLIGHT * loop.error(best) and path.gains(loop, point, best)
    if not (slight and status in path.ORDINARY and max(loop.point.ranks) > SWOLLEN * max(best.ranks) > 0):
        return Outcome(point, status)
    free, loop.solver = loop.solver, replace(loop.solver, max_rank=max(best.ranks))
    loop.restart(point.problem, best.state)
    status, control = loop.run(leg)
    loop.solver = free
    if not path.gains(loop, point, control):
        return Outcome(control, status, True)
    loop.restart(point.problem, point.state)
    return Outcome(point, status)


def _run_and_try_growth(loop: Loop, leg: Leg, rest: Point | None) -> Outcome:
    """Run at the current rank, then keep each growth that the held-out entries bear out.

    No growth is tried while the error is plunging, or if the run alone has gained on the point `rest`.
    """
    status, point = path.run_if_started(loop, leg)
    if rest is not None and path.gains(loop, point, rest):
        return Outcome(point, status, True)
    exact = EXACT * resolution(loop.problem.data)
    while status in path.ORDINARY and loop.noise(point) >= max(leg.goal, exact) and loop.grow():
        status, wider = loop.run(leg)
        grew, gained = sum(wider.ranks) > sum(point.ranks), path.gains(loop, wider, point)
        if not gained:
            loop.restart(point.problem, point.state)
        if not (grew and gained):
            return Outcome(wider if gained else point, status, grew)
        point = wider
    return Outcome(point, status)
