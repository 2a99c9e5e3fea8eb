"""Following the path for as long as held-out entries gain from it."""

from dataclasses import replace

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.problem import get_resolution
from tensorcomp.engine.solver import AnyState
from tensorcomp.engine.stopping import SWOLLEN, Iterate, Outcome, StoppingRule
from tensorcomp.methods.penalised import path
from tensorcomp.methods.penalised.path import DECAY, HEADROOM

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
    """The best iterate on the held-out entries."""
    best = Outcome(loop.iterate, "converged")
    strength, first_noise = loop.problem.strength, loop.noise(loop.iterate)
    fruitless, resting, exploring = 0, False, False
    plateau = False  # whether the last stage kept the ranks of the best before it
    needed_ranks = loop.iterate.ranks  # the last that pruning left
    while fruitless < FRUITLESS_STAGES:
        path.enter_stage(loop, strength)
        left = loop.noise(best.iterate) / (first_noise or 1)
        if exploring:
            exploring = left > EXPLAINED
        else:
            exploring = loop.solver.grows and fruitless > 0 and left > UNEXPLAINED
        stage = _run_stage(loop, best.iterate, exploring=exploring, resting=resting, plateau=plateau)
        pruned = loop.solver.prune(stage.iterate.problem, stage.iterate.state)
        if pruned is not None and stage.iterate.ranks != needed_ranks and not stage.cut_short:
            stage = _try_pruning(loop, stage, pruned)
            needed_ranks = stage.iterate.ranks
        iterate = stage.iterate

        same_ranks = iterate.ranks == best.iterate.ranks
        plateau = same_ranks and any(iterate.ranks)
        steady = loop.solver.grows and plateau
        nothing_entered = loop.iterate.ranks == best.iterate.ranks
        resting = steady and not resting  # growth that came to nothing rests for a stage
        strength = _next_strength(loop, iterate, best.iterate if steady else None)
        if path.gains(loop, iterate, best.iterate):
            fruitless = 0
        elif stage.rank_bound and left < UNEXPLAINED:
            fruitless += 2
        else:
            fruitless += 1

        # At equal ranks a lower strength has less bias, even where the noise hides the gain.
        if fruitless == 0 or (same_ranks and loop.error(iterate) < loop.error(best.iterate)):
            best = Outcome(iterate, "converged", stage.rank_bound)
        elif path.overgrown(loop.iterate, best.iterate) and _in_vain(loop, best.iterate, exploring):
            break
        if stage.cut_short:
            return best._replace(status=stage.status)
        # If nothing is gained at the noise's own strength, and nothing entered or it happened twice, the rest is noise.
        idle = fruitless >= 2 or (fruitless == 1 and nothing_entered)
        if idle and _has_reached_the_noise(loop, iterate):
            break
        if strength <= _strength_per_noise(loop, iterate) * get_resolution(loop.problem.data):
            break
    return best


def _run_stage(loop: Loop, best: Iterate, *, exploring: bool, resting: bool, plateau: bool) -> Outcome:
    """It ends early once the noise is so low that the next stage's strength would keep it out."""
    goal = DECAY * loop.problem.strength / (_strength_per_noise(loop, loop.iterate) or 1)
    rule = path.stage_rule(loop, goal)
    if exploring:
        return path.run_and_grow(loop, rule)
    if loop.solver.grows:
        return _run_and_try_growth(loop, rule, best if resting else None)
    return _run_against_control(loop, rule, best, plateau)


def _try_pruning(loop: Loop, stage: Outcome, pruned: AnyState) -> Outcome:
    """A growth may have been credited with what more steps alone would have gained. Its components stay faint."""
    latest = loop.iterate
    loop.restart(stage.iterate.problem, pruned)
    narrower = loop.run(path.stage_rule(loop))
    if path.gains(loop, stage.iterate, narrower.iterate):
        loop.return_to(latest)
        return stage._replace(status=narrower.status) if narrower.cut_short else stage
    return narrower._replace(rank_bound=True)


def _in_vain(loop: Loop, best: Iterate, exploring: bool) -> bool:
    """Whether the current ranks have brought nothing. Exploring ends only at a clear loss."""
    if exploring:
        return path.gains(loop, best, loop.iterate)
    return loop.error(loop.iterate) >= loop.error(best)


def _has_reached_the_noise(loop: Loop, iterate: Iterate) -> bool:
    """For a solver whose steps find the rank: whether the strength is too low to keep the noise out."""
    if loop.solver.grows or not any(iterate.ranks):
        return False
    return HEADROOM * iterate.problem.strength <= _strength_per_noise(loop, iterate) * loop.noise(iterate)


def _strength_per_noise(loop: Loop, iterate: Iterate) -> float:
    return HEADROOM * loop.solver.max_strength(loop.problem.data, iterate.ranks)


def _next_strength(loop: Loop, iterate: Iterate, same_rank: Iterate | None) -> float:
    """`same_rank` is an earlier stage's iterate, if the rank has not changed since."""
    strength, noise = loop.problem.strength, loop.noise(iterate)
    decay = DECAY
    # At a steady rank, nothing is risked by a long stride against an error that is all bias.
    if same_rank is not None and noise * same_rank.problem.strength < BIASED * loop.noise(same_rank) * strength:
        decay = DECAY**3
    wanted = min(decay * strength, _strength_per_noise(loop, iterate) * noise)
    return max(wanted, DECAY**4 * strength)


def _run_against_control(loop: Loop, rule: StoppingRule, best: Iterate, plateau: bool) -> Outcome:
    """Run a solver whose steps find the rank. A gain at a higher rank may be the lower strength's alone.

    So if it is slight, or ends a `plateau` of the rank, it must beat a control: the same strength at the old rank.
    On very sparse data, the directions that end a plateau are often single rows that had not yet converged.
    """
    outcome = loop.run(rule)
    iterate = outcome.iterate
    if outcome.cut_short or not path.gains(loop, iterate, best):
        return outcome
    slight = loop.error(iterate) > SLIGHT * loop.error(best)
    swollen = max(loop.iterate.ranks) > SWOLLEN * max(best.ranks) > 0
    ends_plateau = plateau and max(iterate.ranks) > max(best.ranks)
    if not (slight and swollen) and not ends_plateau:
        return outcome

    unbounded = loop.solver
    loop.solver = replace(unbounded, max_rank=max(best.ranks))
    loop.restart(iterate.problem, best.state)
    control = loop.run(path.stage_rule(loop))  # with no goal, so that it shows the best that the old rank can do
    loop.solver = unbounded
    if not path.gains(loop, iterate, control.iterate):
        return control._replace(rank_bound=True)
    loop.return_to(iterate)
    return Outcome(iterate, control.status)


def _run_and_try_growth(loop: Loop, rule: StoppingRule, rest: Iterate | None) -> Outcome:
    """Run at the current rank, then keep each growth that the held-out entries bear out.

    No growth is tried while the error is plunging, or if the run alone has gained on the iterate `rest`.
    """
    outcome = path.run_if_started(loop, rule)
    if rest is not None and path.gains(loop, outcome.iterate, rest):
        return outcome._replace(rank_bound=True)
    enough = max(rule.goal, EXACT * get_resolution(loop.problem.data))
    while not outcome.cut_short and loop.noise(outcome.iterate) >= enough and loop.grow():
        narrower = outcome.iterate
        outcome = loop.run(rule)
        grew = sum(outcome.iterate.ranks) > sum(narrower.ranks)
        if not path.gains(loop, outcome.iterate, narrower):
            loop.return_to(narrower)
            return Outcome(narrower, outcome.status, rank_bound=grew)
        if not grew:
            break
    return outcome
