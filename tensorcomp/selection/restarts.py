"""Starting a `VariationalCP` fit over when held-out entries show that it has settled in a bad place.

The data are scaled to a root mean square of 1, which is their size below.
"""

import math
from collections.abc import Iterator

from tensorcomp.losses import Square
from tensorcomp.selection import evidence, path
from tensorcomp.selection.path import Outcome
from tensorcomp.solvers.loop import Loop, Point

# On few entries, a fit can settle where some rows are wild. Its held-out error is then this many times its own, and
# this share of the data's size.
WILD_RATIO, WILD_ERROR = 6.0, 0.05
# Unless the next growth brings that error down to this share, it starts over, for so many attempts in all.
MENDING, ATTEMPTS = 0.8, 5
# With fewer entries a slice than this, whether a tensor's components are found at all depends on the start. So a fit
# that leaves this share of the data's size starts over too, if it has few enough entries to be cheap.
FEW_A_SLICE, UNEXPLAINED, CHEAP = 50, 0.3, 200_000
# What is left is taken for noise once two attempts agree to this share, if they leave less than the second.
AGREEMENT, NOTHING_FOUND = 0.05, 0.9


def climb(loop: Loop) -> Iterator[Outcome]:
    """The best point of all the attempts so far, after each growth. A warm start has one attempt."""
    solver, stuck = loop.solver, list[Outcome]()
    for retries in reversed(range(1 if any(loop.point.ranks) else ATTEMPTS)):
        before = math.inf
        for outcome in evidence.climb(loop):
            if not (wild := retries > 0 and _is_wild(loop, outcome.point)):
                yield _best_of(loop, outcome, stuck)
            elif loop.error(outcome.point) > MENDING * before:
                break
            before = loop.error(outcome.point) if wild else math.inf
        loop.solver = solver
        if not (wild or (retries and _is_lost(loop, outcome.point, stuck))) or outcome.status not in path.ORDINARY:
            break
        stuck.append(outcome)
        loop.restart(loop.problem, solver.start(loop.problem))
    if wild or stuck:
        best = _best_of(loop, outcome, stuck)
        loop.restart(best.point.problem, best.point.state)
        yield best


def _is_wild(loop: Loop, point: Point) -> bool:
    loss = loop.problem.loss
    if not isinstance(loss, Square) or not loop.error(point) > WILD_ERROR:
        return False
    return loop.error(point) > WILD_RATIO * loss.error(point.state.predicted, loop.problem.data)


def _is_lost(loop: Loop, point: Point, earlier: list[Outcome]) -> bool:
    data, error = loop.problem.data, loop.error(point)
    sparse = data.order > 2 and data.count < min(FEW_A_SLICE * sum(data.shape), CHEAP)
    if not (sparse and isinstance(loop.problem.loss, Square)) or point.ranks[0] == loop.solver.max_rank:
        return False
    repeated = any(math.isclose(error, loop.error(each.point), rel_tol=AGREEMENT) for each in earlier)
    return error > (NOTHING_FOUND if repeated else UNEXPLAINED)


def _best_of(loop: Loop, latest: Outcome, earlier: list[Outcome]) -> Outcome:
    return min([latest, *earlier], key=lambda each: loop.error(each.point))._replace(status=latest.status)
