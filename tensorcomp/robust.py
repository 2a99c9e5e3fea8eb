"""Robust principal component analysis: section III-F of Yao, Kwok and Zhong 2015."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import torch
from torch import Tensor

from tensorcomp.completion import run_plan
from tensorcomp.engine.loop import Loop, Outcome, StoppingRule
from tensorcomp.engine.monitor import Progress
from tensorcomp.losses import Huber
from tensorcomp.methods.base import Context
from tensorcomp.methods.penalised import path
from tensorcomp.methods.penalised.graph_options import GraphChoice
from tensorcomp.methods.penalised.method import SolverFit, SolverMethod
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Observations, checks
from tensorcomp.planning.plans import SolverPlan, make_plan
from tensorcomp.planning.request import Request
from tensorcomp.regularizers import Regularizer
from tensorcomp.solvers import FaNCL
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import require_integer

# The rank is a result here, so the mean is subtracted only where float32 would otherwise lose the signal.
CENTRES_BEYOND = 100.0


@dataclass(frozen=True)
class Decomposition:
    """What `robust_pca` returns: x = low_rank + sparse + noise. It unpacks as `low_rank, sparse`.

    Attributes:
        low_rank: an array of the same shape and kind as x, with no gaps.
        sparse: zero but at the outliers.
        rank: the rank of `low_rank`.
        summary: how it was fitted.
    """

    low_rank: Any
    sparse: Any
    rank: int
    summary: Summary

    def __iter__(self) -> Iterator[Any]:
        return iter((self.low_rank, self.sparse))


@compute_exactly
def robust_pca(
    x: Any,
    mask: Any = None,
    *,
    axis: int = 0,
    regularizer: Regularizer | None = None,
    strength: float | None = None,
    max_rank: int | None = None,
    seed: int = 0,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
) -> Decomposition:
    """Split a matrix or a video into a low-rank part and a sparse one.

    Minimising over the sparse part turns the paper's l1 penalty into a Huber loss, so this is `FaNCL` with `Huber`.
    The sparse part then holds the residuals that noise cannot explain, unshrunk.

    Args:
        x: a dense tensor or array. Gaps are as for `Observations.from_dense`, with `mask`.
        axis: the axis of time or of samples. Each slice along it becomes one row of the matrix.
        regularizer, strength, max_rank: as for `FaNCL`. A strength of None follows the noise level.
        seed, device, time_limit, progress: as for `complete`.

    Returns:
        A `Decomposition`, which unpacks as `low_rank, sparse`. Both have the shape and the kind of `x`.

    Raises:
        ValueError: if `axis` is not one of those of `x`, or an option is out of range.

    Example:
        >>> frames = torch.outer(torch.linspace(1, 2, 20), torch.linspace(1, 2, 15))
        >>> frames[4, 7] += 10
        >>> low_rank, sparse = tc.robust_pca(frames)
        >>> round(float(sparse[4, 7]))
        10
    """
    values = checks.as_tensor(x, "x")
    order = len(checks.check_shape(values.shape))
    require_integer("axis", axis, at_least=-order)
    if axis >= order:
        raise ValueError(f"axis must be below {order} for shape {tuple(values.shape)}, got {axis}")
    observed = checks.mark_observed_cells(values, mask).movedim(axis, 0).flatten(1)
    if not values.is_floating_point():
        values = checks.as_floats(values)
    moved = values.movedim(axis, 0)
    matrix = moved.flatten(1)

    solver = FaNCL(loss=Huber(), strength=strength, max_rank=max_rank)
    if regularizer is not None:
        solver.regularizer = regularizer
    request = Request(seed, device, time_limit, progress, torch.float32)
    data = request.convert_entries(Observations.from_dense(matrix, observed))
    plan = cast(SolverPlan, make_plan(solver, data))
    plan = replace(plan, method=NoiseThreshold(solver), centres_beyond=CENTRES_BEYOND)
    model = run_plan(plan, data, request.make_context(plan, data), request)
    low_rank = model.to_dense().to(matrix)
    sparse = torch.where(model.outliers(matrix, observed), matrix - low_rank, 0)
    parts = [part.reshape(moved.shape).movedim(0, axis) for part in (low_rank, sparse)]
    first, second = parts if isinstance(x, Tensor) else [part.numpy() for part in parts]
    return Decomposition(first, second, model.ranks[0], model.summary)


class NoiseThreshold(SolverMethod):
    """A solver whose strength follows the level of the noise.

    No entries are held out, since what can be predicted is not all meant to be in the low-rank part.
    """

    def fit(self, data: Observations, context: Context) -> SolverFit:
        graphs = GraphChoice.from_loss(self.solver.loss)
        loop = self.start_loop(data, graphs, context)
        if self.solver.strength is None:
            return self.make_fit(_follow_knee(loop), graphs)
        return self.make_fit(path.descend(loop, self.solver.strength), graphs)


def _follow_knee(loop: Loop) -> Outcome:
    """Keep the strength where residuals the size of the Huber loss's knee cannot raise the rank, as the knee falls."""
    per_knee = loop.solver.max_strength(loop.problem.data, loop.iterate.ranks)
    settled = False
    while True:
        loop.change(strength=per_knee * cast(Huber, loop.problem.loss).knee)
        if settled:
            return loop.run(StoppingRule("fit", loop.solver.tol))
        outcome = loop.run(path.make_stage_rule(loop))
        settled = path.enter_stage(loop, loop.problem.strength) or outcome.is_cut_short
