"""Starting a `VariationalCP` fit over when held-out entries show that it has settled in a bad place.

The data are scaled to a root mean square of 1, which is their size below.
"""

import math
from collections.abc import Iterator

from tensorcomp.engine.loop import Loop
from tensorcomp.engine.stopping import Iterate, Outcome
from tensorcomp.methods.variational import growth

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


def grow_with_restarts(loop: Loop) -> Iterator[Outcome]:
    """The best iterate of all the attempts so far, after each growth. A warm start has one attempt."""
    solver = loop.solver
    stuck: list[Outcome] = []
    attempts = 1 if any(loop.iterate.ranks) else ATTEMPTS
    for retries in reversed(range(attempts)):
        for outcome in growth.grow_rank(loop):
            yield _best_of(loop, outcome, stuck)
        loop.solver = solver
        if retries == 0 or outcome.cut_short:
            break
        if not _is_lost(loop, outcome.iterate, stuck):
            break
        stuck.append(outcome)
        loop.restart(loop.problem, solver.start(loop.problem))
    if stuck:
        best = _best_of(loop, outcome, stuck)
        loop.return_to(best.iterate)
        yield best


def _is_lost(loop: Loop, iterate: Iterate, earlier: list[Outcome]) -> bool:
    data, error = loop.problem.data, loop.error(iterate)
    sparse = data.order > 2 and data.count < min(FEW_A_SLICE * sum(data.shape), CHEAP)
    if not (sparse and loop.problem.loss.gaussian) or iterate.ranks[0] == loop.solver.max_rank:
        return False
    agrees = any(math.isclose(error, loop.error(each.iterate), rel_tol=AGREEMENT) for each in earlier)
    if agrees and loop.problem.loss.error(iterate.state.predicted, data) > NOISE_IN_FIT * error:
        return error > NOTHING_FOUND
    return error > UNEXPLAINED


def _best_of(loop: Loop, latest: Outcome, earlier: list[Outcome]) -> Outcome:
    return min([latest, *earlier], key=lambda each: loop.error(each.iterate))._replace(status=latest.status)
