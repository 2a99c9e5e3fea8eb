"""Lowering the strength in warm-started stages.

Starting strong is what controls the rank: a direction enters only once it stands out from the residual.
A robust loss is tightened at each stage too.
"""

import math

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.problem import get_resolution
from tensorcomp.engine.solver import Solver
from tensorcomp.engine.stopping import Iterate, Outcome, StoppingRule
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


def first_strength(solver: Solver, data: Observations) -> float:
    """For scaled data, where the loss's derivatives are at most about 1."""
    return HEADROOM * solver.max_strength(data, (0,) * data.order) * math.sqrt(solver.loss.entry_loss.smoothness)


def stage_rule(loop: Loop, goal: float = 0.0) -> StoppingRule:
    """When a stage ends. See `StoppingRule` for the `goal`."""
    return StoppingRule("search", max(loop.solver.tol, STAGE_TOL), SEARCH_SHARE, goal)


def descend(loop: Loop, final: float, phase: Phase = "fit") -> Outcome:
    """Fit at the strength `final`. Held-out entries, if any, stop it early where an earlier stage was better."""
    best = _stages_above(loop, final)
    enter_stage(loop, final)
    if loop.problem.loss.robust:
        while not run_and_grow(loop, stage_rule(loop)).cut_short and not enter_stage(loop, final):
            continue
        settle_loss(loop)
    if phase == "search":
        return run_and_grow(loop, stage_rule(loop))
    outcome = run_and_grow(loop, StoppingRule("fit", loop.solver.tol))
    if loop.valid is not None and best is not None and gains(loop, best, outcome.iterate):
        return Outcome(best, "early_stop")
    return outcome


def gains(loop: Loop, iterate: Iterate, rival: Iterate) -> bool:
    """Whether `iterate` is better than `rival` on the held-out entries, by more than chance."""
    assert loop.valid is not None
    loss = loop.problem.loss
    new, old = (loss.pointwise_error(each.held_out, loop.valid).double() for each in (iterate, rival))
    standard_error = float((old - new).std(correction=0)) / math.sqrt(len(new))
    if overgrown(iterate, rival) or not any(rival.ranks):
        standard_error *= 2
    size = float(old.mean())
    needed = max(
        min(standard_error, SURE_GAIN * size),
        LEAST_GAIN * (size + loss.baseline),
        get_resolution(loop.valid) ** 2 / 100,
    )
    return float((old - new).mean()) > needed


def overgrown(iterate: Iterate, rival: Iterate) -> bool:
    """Whether its ranks are well beyond the rival's."""
    return sum(iterate.ranks) > OVERGROWN * sum(rival.ranks) > 0


def enter_stage(loop: Loop, strength: float) -> bool:
    """Set the strength and tighten the loss. Returns whether the loss has settled."""
    old = loop.problem.loss
    new = loop.solver.loss.entry_loss.tighten(old, *loop.sample(loop.iterate))
    loop.change(strength=strength, loss=new)
    return new is old or new == old


def settle_loss(loop: Loop) -> None:
    """Change to the loss of the final fit."""
    loop.change(loss=loop.solver.loss.entry_loss.settle(loop.problem.loss))


def run_and_grow(loop: Loop, rule: StoppingRule) -> Outcome:
    """Run, and grow for as long as the new directions survive and lower the objective."""
    outcome = run_if_started(loop, rule)
    while not outcome.cut_short and loop.noise(outcome.iterate) >= rule.goal and loop.grow():
        narrower = outcome.iterate
        outcome = loop.run(rule)
        if outcome.iterate.objective > narrower.objective:
            loop.return_to(narrower)
            if rule.phase == "fit" and not outcome.cut_short:
                return loop.run(rule)  # so that the history ends with the model
            return Outcome(narrower, outcome.status)
        grew = sum(outcome.iterate.ranks) > sum(narrower.ranks)
        if not grew or outcome.iterate.objective > (1 - rule.tol) * narrower.objective:
            break
    return outcome


def run_if_started(loop: Loop, rule: StoppingRule) -> Outcome:
    """A solver that grows between steps has nothing to do at rank 0."""
    if loop.solver.grows and not any(loop.iterate.ranks):
        return Outcome(loop.iterate, "converged")
    return loop.run(rule)


def _stages_above(loop: Loop, final: float) -> Iterate | None:
    """Run the stages down to the strength `final`. Returns the best on the held-out entries, if there was a stage."""
    strength, best = loop.problem.strength, None
    while strength > final and not loop.monitor.exhausted(SEARCH_SHARE):
        ranks = loop.iterate.ranks
        enter_stage(loop, strength)
        iterate = run_and_grow(loop, stage_rule(loop)).iterate
        if best is None or loop.error(iterate) < loop.error(best):
            best = iterate
        steady = loop.solver.grows and any(ranks) and iterate.ranks == ranks
        strength *= DECAY**2 if steady else DECAY
    return best
