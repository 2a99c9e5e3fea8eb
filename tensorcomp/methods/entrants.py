"""Solvers as entrants of a race, where they get a budget and may be dropped early."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

from tensorcomp.linalg.factorisations import compute_eigenpairs, compute_qr
from tensorcomp.losses import Laplacian, Loss
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.methods.penalised.method import SolverMethod
from tensorcomp.methods.variational.methods import Variational, VariationalMethod
from tensorcomp.models.forms import CP, WithOffsets
from tensorcomp.observations import (
    Observations,
    average_entries,
    get_axes,
    replace_values,
    weigh,
)
from tensorcomp.solvers import ADMM, CoreNORT, VariationalCP

# The tolerance of a built-in entrant at an effort of 1. A blend hides what a tighter one would gain.
TOLERANCE = 1e-3
# A core is tried if it needs less than this share of the base model's parameters.
FEWER_NUMBERS = 0.9
# Well-observed real tensors have unfoldings of nearly full rank, which ADMM holds more cheaply than a core does.
DENSE_ENOUGH = 0.25
# The most multiplications in ADMM's Gram matrices.
SMALL_ENOUGH = 2e9
GRAPH_PRIOR = "graph_prior"
# At an effort of 1, which is enough to grow the rank and to move each of the graph's options a few times.
SWEEPS = 400


@dataclass(frozen=True)
class Entrant(Method):
    """A solver with its search, on data that were scaled for another. Its own `max_iter` bounds it."""

    method: SolverMethod

    # The iterations before it can be dropped. Held-out errors fall in steps, one for each strength.
    probation: ClassVar[int] = 60

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def shards(self) -> bool:
        return self.method.solver.shards

    def fit(self, data: Observations, context: Context) -> Fit:
        mean = self._choose_mean(data, context.loss)
        entries, context = self._centre(data, context, mean)
        if context.valid is None:
            return _add_mean(self.method.fit(entries, context.limit_iterations(self.method.solver.max_iter)), mean)
        searched = self.method.search(entries, context.limit_iterations(self.method.solver.max_iter, self.probation))
        return replace(_add_mean(searched, mean), refit=partial(self._refit, searched, mean))

    def _refit(self, searched: Fit, mean: float, data: Observations, context: Context) -> Fit:
        assert searched.refit is not None
        entries, context = self._centre(data, context, mean)
        return _add_mean(searched.refit(entries, context.limit_iterations(self.method.solver.max_iter)), mean)

    def _choose_mean(self, data: Observations, loss: Loss) -> float:
        """Return the mean to subtract for this solver, or 0."""
        if not loss.link.is_additive:
            return 0.0
        mean = float(average_entries(weigh(data.values, data), data))
        deviation = math.sqrt(max(1 - mean**2, 0))  # the values have a root mean square of 1
        if abs(mean) > self.method.solver.centres_beyond * deviation:
            return mean
        return 0.0

    def _centre(self, data: Observations, context: Context, mean: float) -> tuple[Observations, Context]:
        """Return the entries and the context with the `mean` subtracted."""
        link = replace(context.link, offset=context.link.offset + mean * context.link.scale)
        loss = context.loss.with_link(link)
        valid = None if context.valid is None else _subtract_mean(context.valid, mean)
        return _subtract_mean(data, mean), replace(context, link=link, loss=loss, valid=valid, start=None)


@dataclass(frozen=True)
class CoreEntrant(Entrant):
    """`CoreNORT`, which adds a rank for each mode. On a matrix, a core adds nothing to a CP model."""

    base: Variational

    probation: ClassVar[int] = 25

    @classmethod
    def from_effort(cls, base: Variational, effort: float, max_rank: int | None) -> "CoreEntrant":
        """Return the entrant with 50 sweeps at an effort of 1, by which it has its ranks."""
        return cls(
            SolverMethod(CoreNORT(max_rank=max_rank, tol=TOLERANCE / effort, max_iter=math.ceil(50 * effort))), base
        )

    def applies(self, data: Observations) -> bool:
        return is_tensor(data)

    def is_promising(self, data: Observations, context: Context) -> bool:
        """Return whether a core would hold the base model in far fewer numbers."""
        if self.base.get_model(data, context).is_far_behind(context):
            return False
        base = self.base.get_model(data, context).grow()
        form = base.state.form
        ranks = _count_multilinear_ranks(form, context.loss.error(base.state.predicted, data) / math.sqrt(data.density))
        numbers = math.prod(ranks) + sum(rank * (size - rank) for rank, size in zip(ranks, data.shape, strict=True))
        return numbers < FEWER_NUMBERS * form.rank * sum(data.shape)


class DenseEntrant(Entrant):
    """`ADMM`. It has added nothing to the other methods in any race, so it is fitted only where `blend` names it."""

    @classmethod
    def from_effort(cls, effort: float, max_rank: int | None) -> "DenseEntrant":
        """Return the entrant with 140 iterations at an effort of 1, which is about five strengths."""
        return cls(SolverMethod(ADMM(max_rank=max_rank, tol=TOLERANCE / effort, max_iter=math.ceil(140 * effort))))

    def is_promising(self, data: Observations, context: Context) -> bool:
        return False


def is_tensor(data: Observations) -> bool:
    """Return whether more than two modes have several slices."""
    return sum(size > 1 for size in data.shape) > 2


def suits_admm(data: Observations) -> bool:
    """Return whether the data are well observed, and an iteration of `ADMM` is cheap."""
    cells = math.prod(data.shape)
    work = sum(cells * min(size, cells // size) for size in data.shape)
    return data.density >= DENSE_ENOUGH and work <= SMALL_ENOUGH


def _count_multilinear_ranks(form: CP, noise: float) -> list[int]:
    """Count the singular values of each unfolding that stand out from a fit to noise of this size in every cell."""
    ranks = []
    for mode, factor in enumerate(form.factors):
        triangle = compute_qr((factor * form.weights).double())[1]
        squares = compute_eigenpairs(triangle @ form.multiply_grams(mode).double() @ triangle.T)[0]
        ranks.append(int((squares > noise**2 * (math.sqrt(len(factor)) + math.sqrt(form.rank)) ** 2).sum()))
    return ranks


def _subtract_mean(data: Observations, mean: float) -> Observations:
    if mean == 0:
        return data
    return replace_values(data, data.values - mean)


def _add_mean(fit: Fit, mean: float) -> Fit:
    """Return the fit with the mean added back. Using up its budget is the ordinary end of an entrant."""
    share = mean / len(fit.form.shape)
    offsets = tuple(fit.form.like.new_full((size,), share) for size in fit.form.shape)
    status = "converged" if fit.status == "max_iter" else fit.status
    return Fit(WithOffsets(fit.form, offsets), status, variances=fit.variances, loss=fit.loss)


class GraphEntrant(Entrant):
    """The race is on the observed slices, so its graphs are those among them."""

    name = GRAPH_PRIOR

    @classmethod
    def from_effort(cls, loss: Laplacian, data: Observations, effort: float, max_rank: int | None) -> "GraphEntrant":
        """Return the entrant with the graphs of the entries' axes, which have lost the empty slices."""
        axes = get_axes(data)
        loss = replace(loss, graphs={mode: axes[mode].graph or graph for mode, graph in loss.graphs.items()})
        sweeps = math.ceil(SWEEPS * effort)
        return cls(
            VariationalMethod(VariationalCP(loss=loss, max_rank=max_rank, tol=TOLERANCE / effort, max_iter=sweeps))
        )

    def applies(self, data: Observations) -> bool:
        return all(graph.size == data.shape[mode] for mode, graph in self.method.solver.loss.graphs.items())
