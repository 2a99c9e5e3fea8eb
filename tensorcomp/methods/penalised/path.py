"""Lowering the strength in warm-started stages: to a given one, or for as long as held-out entries gain.

Starting strong is what controls the rank: a direction enters only once it stands out from the residual.
A robust loss is tightened at each stage too.
"""

import math
from dataclasses import replace

from tensorcomp.engine.loop import SWOLLEN, Iterate, Loop, Outcome, StoppingRule
from tensorcomp.engine.problem import get_resolution
from tensorcomp.engine.solver import AnyState, Solver, sum_squared_derivatives
from tensorcomp.models.summary import Phase
from tensorcomp.observations import Observations

# Each stage has at most this share of the strength of the one before.
DECAY = 0.6
# A stage's strength is at most this multiple of what would keep out noise the size of the held-out error.
HEADROOM = 1.5
# A stage only has to hand a good start to the next, so it has a looser tolerance than the final fit.
STAGE_TOL = 1e-3
# Ranks beyond this multiple of a rival's are overgrown, and must gain twice as clearly.
OVERGROWN = 1.5
# A gain must exceed its standard error, and this share of the mean error.
LEAST_GAIN = 2e-3
# This share is always enough: on a few heavy-tailed entries, even an exact fit is within the standard error.
SURE_GAIN = 0.1
# The share of the iterations and of the time that the stages may take from the final fit.
SEARCH_SHARE = 0.8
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


def choose_first_strength(solver: Solver, data: Observations) -> float:
    """Return a strength that keeps everything out, for scaled data whose loss has derivatives of at most about 1."""
    return HEADROOM * solver.max_strength(data, (0,) * data.order) * math.sqrt(solver.loss.entry_loss.smoothness)


def make_stage_rule(loop: Loop, goal: float = 0.0) -> StoppingRule:
    """Return the rule by which a stage ends. See `StoppingRule` for the `goal`."""
    return StoppingRule("search", max(loop.solver.tol, STAGE_TOL), SEARCH_SHARE, goal)


def descend(loop: Loop, final: float, phase: Phase = "fit") -> Outcome:
    """Fit at the strength `final`. Held-out entries, if any, stop it early where an earlier stage was better."""
    best = _run_stages_above(loop, final) if loop.solver.path else None
    enter_stage(loop, final)
    if loop.problem.loss.is_tightened:
        while not run_and_grow(loop, make_stage_rule(loop)).is_cut_short and not enter_stage(loop, final):
            continue
        settle_loss(loop)
    if phase == "search":
        return run_and_grow(loop, make_stage_rule(loop))
    outcome = run_and_grow(loop, StoppingRule("fit", loop.solver.tol))
    if loop.valid is not None and best is not None and has_gained(loop, best, outcome.iterate):
        return Outcome(best, "early_stop")
    return outcome


def has_gained(loop: Loop, iterate: Iterate, rival: Iterate) -> bool:
    """Return whether `iterate` is better than `rival` on the held-out entries, by more than chance."""
    assert loop.valid is not None
    loss = loop.problem.loss
    new, old = (loss.pointwise_error(each.held_out, loop.valid).double() for each in (iterate, rival))
    standard_error = float((old - new).std(correction=0)) / math.sqrt(len(new))
    if is_overgrown(iterate, rival) or not any(rival.ranks):
        standard_error *= 2
    size = float(old.mean())
    needed = max(
        min(standard_error, SURE_GAIN * size),
        LEAST_GAIN * (size + loss.baseline),
        get_resolution(loop.valid) ** 2 / 100,
    )
    return float((old - new).mean()) > needed


def is_overgrown(iterate: Iterate, rival: Iterate) -> bool:
    """Return whether the iterate's ranks are well beyond the rival's."""
    return sum(iterate.ranks) > OVERGROWN * sum(rival.ranks) > 0


def enter_stage(loop: Loop, strength: float) -> bool:
    """Set the strength and tighten the loss. Returns whether the loss has settled."""
    old = loop.problem.loss
    new = loop.solver.loss.entry_loss.tighten(old, *loop.get_predictions(loop.iterate))
    loop.change(strength=strength, loss=new)
    return new is old or new == old


def settle_loss(loop: Loop) -> None:
    """Change to the loss of the final fit."""
    loop.change(loss=loop.solver.loss.entry_loss.settle(loop.problem.loss))


def run_and_grow(loop: Loop, rule: StoppingRule) -> Outcome:
    """Run, and grow for as long as the new directions survive and lower the objective."""
    outcome = run_if_started(loop, rule)
    while not outcome.is_cut_short and loop.measure_noise(outcome.iterate) >= rule.goal and loop.grow():
        narrower = outcome.iterate
        outcome = loop.run(rule)
        if outcome.iterate.objective > narrower.objective:
            loop.return_to(narrower)
            if rule.phase == "fit" and not outcome.is_cut_short:
                return loop.run(rule)  # so that the history ends with the model
            return Outcome(narrower, outcome.status)
        grew = sum(outcome.iterate.ranks) > sum(narrower.ranks)
        if not grew or outcome.iterate.objective > (1 - rule.tol) * narrower.objective:
            break
    return outcome


def run_if_started(loop: Loop, rule: StoppingRule) -> Outcome:
    """Run the loop, unless its solver grows between steps and has nothing to do at rank 0."""
    if loop.solver.can_grow and not any(loop.iterate.ranks):
        return Outcome(loop.iterate, "converged")
    return loop.run(rule)


def _run_stages_above(loop: Loop, final: float) -> Iterate | None:
    """Run the stages down to the strength `final`. Returns the best on the held-out entries, if there was a stage."""
    strength, best = loop.problem.strength, None
    while strength > final and not loop.monitor.exhausted(SEARCH_SHARE):
        ranks = loop.iterate.ranks
        enter_stage(loop, strength)
        iterate = run_and_grow(loop, make_stage_rule(loop)).iterate
        if best is None or loop.measure_valid_error(iterate) < loop.measure_valid_error(best):
            best = iterate
        steady = loop.solver.can_grow and any(ranks) and iterate.ranks == ranks
        strength *= DECAY**2 if steady else DECAY
    return best


def search_strength(loop: Loop) -> Outcome:
    """Lower the strength for as long as that gains, and return the best iterate on the held-out entries."""
    best = Outcome(loop.iterate, "converged")
    first, strength, first_noise = loop.iterate, loop.problem.strength, loop.measure_noise(loop.iterate)
    fruitless, resting, exploring = 0, False, False
    plateau = False  # whether the last stage kept the ranks of the best before it
    needed_ranks = loop.iterate.ranks  # the last that pruning left
    while fruitless < FRUITLESS_STAGES:
        looser = loop.problem.loss
        enter_stage(loop, strength)
        if looser.is_for_counts:  # a lower dispersion makes every derivative larger, which the strength must follow
            first_noise = loop.measure_noise(first)
            squares = float(sum_squared_derivatives(looser, *loop.get_predictions(loop.iterate)))
            growth = float(sum_squared_derivatives(loop.problem.loss, *loop.get_predictions(loop.iterate))) / (
                squares or 1
            )
            loop.change(strength=strength * math.sqrt(growth or 1))
        left = loop.measure_noise(best.iterate) / (first_noise or 1)
        if exploring:
            exploring = left > EXPLAINED
        else:
            exploring = loop.solver.can_grow and fruitless > 0 and left > UNEXPLAINED
        stage = _run_stage(loop, best.iterate, exploring=exploring, resting=resting, plateau=plateau)
        pruned = loop.solver.prune(stage.iterate.problem, stage.iterate.state)
        if pruned is not None and stage.iterate.ranks != needed_ranks and not stage.is_cut_short:
            stage = _try_pruning(loop, stage, pruned)
            needed_ranks = stage.iterate.ranks
        iterate = stage.iterate

        same_ranks = iterate.ranks == best.iterate.ranks
        plateau = same_ranks and any(iterate.ranks)
        steady = loop.solver.can_grow and plateau
        nothing_entered = loop.iterate.ranks == best.iterate.ranks
        resting = steady and not resting  # growth that came to nothing rests for a stage
        strength = _choose_next_strength(loop, iterate, best.iterate if steady else None)
        if has_gained(loop, iterate, best.iterate):
            fruitless = 0
        elif stage.rank_bound and left < UNEXPLAINED:
            fruitless += 2
        else:
            fruitless += 1

        # At equal ranks a lower strength has less bias, even where the noise hides the gain.
        if fruitless == 0 or (
            same_ranks and loop.measure_valid_error(iterate) < loop.measure_valid_error(best.iterate)
        ):
            # A rank that two strengths agree on is kept. In a long final fit, noise could still creep in at the lower.
            best = Outcome(iterate, "converged", stage.rank_bound or (plateau and not loop.solver.can_grow))
        elif is_overgrown(loop.iterate, best.iterate) and _is_in_vain(loop, best.iterate, exploring):
            break
        if stage.is_cut_short:
            return best._replace(status=stage.status)
        # If nothing is gained at the noise's own strength, and nothing entered or it happened twice, the rest is noise.
        idle = fruitless >= 2 or (fruitless == 1 and nothing_entered)
        if idle and _has_reached_the_noise(loop, iterate):
            break
        if strength <= _get_strength_per_noise(loop, iterate) * get_resolution(loop.problem.data):
            break
    return best


def _run_stage(loop: Loop, best: Iterate, *, exploring: bool, resting: bool, plateau: bool) -> Outcome:
    """Run one stage. It ends early once the noise is so low that the next stage's strength would keep it out."""
    goal = DECAY * loop.problem.strength / (_get_strength_per_noise(loop, loop.iterate) or 1)
    rule = make_stage_rule(loop, goal)
    if exploring:
        return run_and_grow(loop, rule)
    if loop.solver.can_grow:
        return _run_and_try_growth(loop, rule, best if resting else None)
    return _run_against_control(loop, rule, best, plateau)


def _try_pruning(loop: Loop, stage: Outcome, pruned: AnyState) -> Outcome:
    """Keep the `pruned` state unless it is worse. A growth may have been credited with what steps alone would gain."""
    latest = loop.iterate
    loop.restart(stage.iterate.problem, pruned)
    narrower = loop.run(make_stage_rule(loop))
    if has_gained(loop, stage.iterate, narrower.iterate):
        loop.return_to(latest)
        return stage._replace(status=narrower.status) if narrower.is_cut_short else stage
    return narrower._replace(rank_bound=True)


def _is_in_vain(loop: Loop, best: Iterate, exploring: bool) -> bool:
    """Return whether the current ranks have brought nothing. Exploring ends only at a clear loss."""
    if exploring:
        return has_gained(loop, best, loop.iterate)
    return loop.measure_valid_error(loop.iterate) >= loop.measure_valid_error(best)


def _has_reached_the_noise(loop: Loop, iterate: Iterate) -> bool:
    """Return whether the strength is too low to keep the noise out, for a solver whose steps find the rank."""
    if loop.solver.can_grow or not any(iterate.ranks):
        return False
    return HEADROOM * iterate.problem.strength <= _get_strength_per_noise(loop, iterate) * loop.measure_noise(iterate)


def _get_strength_per_noise(loop: Loop, iterate: Iterate) -> float:
    return HEADROOM * loop.solver.max_strength(loop.problem.data, iterate.ranks)


def _choose_next_strength(loop: Loop, iterate: Iterate, same_rank: Iterate | None) -> float:
    """Return the next stage's strength. `same_rank` is an earlier iterate, if the rank has not changed since."""
    strength, noise = loop.problem.strength, loop.measure_noise(iterate)
    decay = DECAY
    # At a steady rank, nothing is risked by a long stride against an error that is all bias.
    if (
        same_rank is not None
        and not loop.problem.loss.is_for_counts
        and noise * same_rank.problem.strength < BIASED * loop.measure_noise(same_rank) * strength
    ):
        decay = DECAY**3
    wanted = min(decay * strength, _get_strength_per_noise(loop, iterate) * noise)
    return max(wanted, DECAY**4 * strength)


def _run_against_control(loop: Loop, rule: StoppingRule, best: Iterate, plateau: bool) -> Outcome:
    """Run a solver whose steps find the rank. A gain at a higher rank may be the lower strength's alone.

    So if it is slight, or ends a `plateau` of the rank, it must beat a control: the same strength at the old rank.
    On very sparse data, the directions that end a plateau are often single rows that had not yet converged.
    """
    outcome = loop.run(rule)
    iterate = outcome.iterate
    if outcome.is_cut_short or not has_gained(loop, iterate, best):
        return outcome
    slight = loop.measure_valid_error(iterate) > SLIGHT * loop.measure_valid_error(best)
    swollen = max(loop.iterate.ranks) > SWOLLEN * max(best.ranks) > 0
    ends_plateau = plateau and max(iterate.ranks) > max(best.ranks)
    if not (slight and swollen) and not ends_plateau:
        return outcome

    unbounded = loop.solver
    loop.solver = replace(unbounded, max_rank=max(best.ranks))
    loop.restart(iterate.problem, best.state)
    control = loop.run(make_stage_rule(loop))  # with no goal, so that it shows the best that the old rank can do
    loop.solver = unbounded
    if not has_gained(loop, iterate, control.iterate):
        return control._replace(rank_bound=True)
    loop.return_to(iterate)
    return Outcome(iterate, control.status)


def _run_and_try_growth(loop: Loop, rule: StoppingRule, rest: Iterate | None) -> Outcome:
    """Run at the current rank, then keep each growth that the held-out entries bear out.

    No growth is tried while the error is plunging, or if the run alone has gained on the iterate `rest`.
    """
    outcome = run_if_started(loop, rule)
    if rest is not None and has_gained(loop, outcome.iterate, rest):
        return outcome._replace(rank_bound=True)
    enough = max(rule.goal, EXACT * get_resolution(loop.problem.data))
    while not outcome.is_cut_short and loop.measure_noise(outcome.iterate) >= enough and loop.grow():
        narrower = outcome.iterate
        outcome = loop.run(rule)
        grew = sum(outcome.iterate.ranks) > sum(narrower.ranks)
        if not has_gained(loop, outcome.iterate, narrower):
            loop.return_to(narrower)
            return Outcome(narrower, outcome.status, rank_bound=grew)
        if not grew:
            break
    return outcome
