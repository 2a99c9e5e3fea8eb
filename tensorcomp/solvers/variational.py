"""Mean-field variational Bayes for a CP model, after Zhao, Zhang and Cichocki, "Bayesian CP factorization of
incomplete tensors with automatic rank determination", 2015."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem, resolution
from tensorcomp.engine.solver import DERIVED, Solver, require_form
from tensorcomp.errors import require_flag
from tensorcomp.losses import weigh
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, assemble, pattern_of, total
from tensorcomp.solvers.shared.atoms import many_atoms
from tensorcomp.solvers.shared.posterior import Posterior
from tensorcomp.solvers.shared.statistics import LeastSquares, with_graphs

# Momentum starts here, and closes this share of its gap to the most with each sweep that raises the bound.
FIRST_MOMENTUM, MOST_MOMENTUM, QUICKENING = 0.3, 0.9, 0.2
# Each growth adds as many components as there are, and at least this many.
LEAST_GROWTH = 4
# New components get some sweeps with the noise variance divided by this, or they would die before they are aligned.
WARM_UP, WARM_UP_SWEEPS = 4.0, 5
# A component whose squared size is under this many noise variances explains nothing.
NEGLIGIBLE = 2.0
# Squared errors are found by subtraction, and are lost below this many roundings of the squared values.
ROUNDINGS = 30
# With no max_rank, the rank is bounded so that a sweep takes about this many multiplications.
LARGEST_SWEEP = 4e9


@dataclass(frozen=True)
class VariationalState:
    """It keeps nothing the size of the entries, since a fit holds several states at a time."""

    form: CP
    modes: tuple[Posterior, ...]
    precision: Tensor  # of the noise
    cost: float  # minus the evidence lower bound, less a constant
    squares: LeastSquares = field(metadata=DERIVED)  # that the last sweep fitted
    momentum: float = 0.0
    age: int = 0  # sweeps since the last growth

    @property
    def predicted(self) -> Tensor:
        """The form at the problem's entries."""
        return self.form.values(self.squares.data.indices)


@dataclass(kw_only=True, eq=False)
class VariationalCP(Solver[VariationalState]):
    """Learns the noise level, the rank, and each component's size and smoothness along each mode. It has no strength.

    An entry is the sum over components r of the product over modes n of U_n[i_n, r], plus normal noise. Each column of
    each U_n has an AR(1) prior. Mean-field variational Bayes maximises a bound on the evidence (Zhao, Zhang and
    Cichocki 2015). A graph's penalty counts as more squared error. With `Implicit` nothing is noise, so the model has
    a ridge in place of its priors, which is chosen on held-out entries.

    Args:
        slice_noise: learn a noise level for each slice, as far as the residuals show that they differ.
    """

    slice_noise: bool = False
    max_iter: int = 2000
    tol: float = 1e-4

    patience: ClassVar[int] = 2
    centres_beyond: ClassVar[float] = 10.0
    empty_slices: ClassVar[float] = 0.75
    shards: ClassVar[bool] = True
    takes_graphs: ClassVar[bool] = True
    takes_positive_only: ClassVar[bool] = True

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("slice_noise", self.slice_noise)
        if self.slice_noise and self.loss.graphs:
            raise ValueError("slice_noise and a Laplacian loss do not go together: the graph has one noise level")
        if self.strength is not None:
            raise ValueError(f"VariationalCP learns its priors, so strength must be None, got {self.strength}")

    def variances(self, state: VariationalState) -> tuple[Tensor, ...]:
        return tuple(mode.entry_variances * state.precision for mode in state.modes)

    def start(self, problem: Problem) -> VariationalState:
        data = problem.data
        modes = tuple(Posterior.empty(size, data.values) for size in data.shape)
        return _settled(problem, LeastSquares.of(data), modes, None)

    def resume(self, problem: Problem, form: Form) -> VariationalState:
        state, least = self.start(problem), resolution(problem.data) ** 2
        modes = []
        for posterior, factor in zip(state.modes, require_form(form, CP).balanced(), strict=True):
            modes.append(posterior.plus(factor, factor.square().mean(0) + least))
        return replace(_settled(problem, state.squares, tuple(modes), None), cost=math.inf)

    def moved(self, problem: Problem, state: VariationalState) -> VariationalState:
        return replace(state, squares=LeastSquares.of(problem.data, state.squares), cost=math.inf, momentum=0.0)

    def penalty(self, problem: Problem, state: VariationalState) -> Tensor:
        return torch.stack([mode.divergence for mode in state.modes]).sum()

    def objective(self, problem: Problem, state: VariationalState) -> float:
        """The bound in the units of the loss: for noise alone, the sum of squares that would give it."""
        count = problem.data.count
        if problem.loss.labels:
            return state.cost
        return count / 2 * math.exp(min(2 * state.cost / count - 1, 100))

    def grow(self, problem: Problem, state: VariationalState) -> VariationalState | None:
        atoms = self.candidates(problem, state)
        if atoms is None:
            return None
        return self.with_components(problem, state, atoms)

    def candidates(self, problem: Problem, state: VariationalState, fewest: int = LEAST_GROWTH) -> CP | None:
        """New components that fit the residuals, with columns of length 1. None if the rank may not grow."""
        rank = state.form.rank
        room = min(max(rank, fewest), (self.max_rank or affordable_rank(problem.data)) - rank)
        if room <= 0:
            return None
        return many_atoms(self._residuals(problem, state), room, problem.generator)

    def with_components(
        self, problem: Problem, state: VariationalState, atoms: CP, sweeps: int = WARM_UP_SWEEPS
    ) -> VariationalState:
        """The state with the `candidates` too, after so many `sweeps` of warm-up."""
        data = problem.data
        sizes = atoms.weights.square() * (math.prod(data.shape) / data.count**2)  # mean squares of the entries
        modes = []
        for mode, (posterior, factor) in enumerate(zip(state.modes, atoms.factors, strict=True)):
            if mode == _sweep_order(data)[0]:  # it is fitted first, and so takes their sizes
                modes.append(posterior.plus(torch.zeros_like(factor), sizes.clamp(min=resolution(data) ** 2)))
            else:
                modes.append(posterior.plus(factor * math.sqrt(len(factor)), torch.ones_like(sizes)))
        state = replace(state, modes=tuple(modes))
        for _ in range(sweeps):
            state = self._sweep(problem, replace(state, precision=WARM_UP * state.precision), 0.0)
        return replace(state, age=0)

    def step(self, problem: Problem, state: VariationalState) -> VariationalState:
        if state.age > 0:
            state = _pruned(state, problem.data)
        swept = self._sweep(problem, state, state.momentum)
        slack = float(state.precision) * problem.data.count * torch.finfo(problem.data.dtype).eps / 2  # from rounding
        if state.momentum and not swept.cost < state.cost + slack:
            swept = self._sweep(problem, state, 0.0)
        if abs(swept.cost - state.cost) < slack:
            return replace(swept, cost=state.cost)
        return swept

    def _residuals(self, problem: Problem, state: VariationalState) -> Observations:
        """Weighted, and in units of their slices' noise."""
        data, predicted = problem.data, state.predicted
        bound = problem.loss.majorise(predicted, data)
        residuals = weigh(predicted.neg_().add_(bound.values), bound)
        if self.slice_noise:
            residuals *= kernels.slice_products(data.indices, [mode.precisions.sqrt() for mode in state.modes])
        return assemble(pattern_of(data), residuals, None)

    def _sweep(self, problem: Problem, state: VariationalState, momentum: float) -> VariationalState:
        """Update each mode in turn. Momentum carries each on at once, so that the next is fitted to that."""
        data, squares = problem.data, state.squares
        if not problem.loss.gaussian:
            squares = LeastSquares.of(problem.loss.majorise(state.predicted, data), squares)
        uneven = self.slice_noise and problem.loss.gaussian
        order = _sweep_order(data) if state.modes[0].means.shape[1] else []
        modes, errors = list(state.modes), None
        for mode in order:
            statistics = squares.statistics(modes, mode, uneven)
            if problem.smoothing.modes:
                statistics = with_graphs(statistics, problem.smoothing, modes, mode)
            modes[mode], shrinkages = modes[mode].updated(statistics, squares.features[mode], state.precision, momentum)
            if problem.smoothing.modes or not (uneven or mode == order[-1]):
                continue
            errors = modes[mode].squared_errors(statistics, shrinkages, state.precision)
            floor = ROUNDINGS * torch.finfo(data.dtype).eps * statistics.energies
            if not errors.sum() > floor.sum():
                errors = None
            elif uneven:
                counts = pattern_of(data).slice_counts(mode)
                modes[mode] = modes[mode].with_noise_levels(state.precision * errors.maximum(floor), counts)
        error = None if errors is None else (errors * modes[order[-1]].precisions).sum()
        swept = _settled(problem, squares, tuple(modes), error)
        return replace(swept, momentum=_next_momentum(momentum, state.momentum), age=state.age + 1)


def sweep_work(data: Observations, rank: int) -> float:
    """About the multiplications in a sweep."""
    return rank**2 / 2 * (data.count * data.order * (data.order - 1) + 2 * sum(data.shape) * (rank + 30))


def affordable_rank(data: Observations, work: float = LARGEST_SWEEP) -> int:
    """The highest rank at which a sweep takes at most `work` multiplications."""
    rank = 4 * LEAST_GROWTH
    while sweep_work(data, rank + 1) <= work:
        rank += 1
    return rank


def _settled(
    problem: Problem, squares: LeastSquares, modes: tuple[Posterior, ...], error: Tensor | None
) -> VariationalState:
    """With the best noise level for the expected squared `error`. None rebuilds that from the residuals."""
    data, bound, factors = problem.data, squares.data, tuple(mode.means for mode in modes)
    form = CP(factors[0].new_ones(factors[0].shape[1]), factors)
    if error is None or bound is not data:
        predicted = form.values(data.indices)
        precisions = kernels.slice_products(data.indices, [mode.precisions for mode in modes])
        misfit = total(weigh((predicted - bound.values).square_(), bound).mul_(precisions), data)
        if error is None:
            error = misfit + sum(mode.entry_variances @ mass for mode, mass in zip(modes, squares.masses, strict=True))
        if bound is not data:
            error = error - misfit + 2 * problem.loss.value(predicted, data)
    error = error + problem.smoothing.inner(form, form)
    if problem.loss.labels:  # its bound has a scale of its own
        precision = torch.ones_like(error)
    else:
        precision = (error / data.count + resolution(data) ** 2).reciprocal_()
    cost = (precision * error - data.count * precision.log()) / 2 + sum(mode.divergence for mode in modes)
    return VariationalState(form, modes, precision.to(data.dtype), float(cost), squares)


def _next_momentum(used: float, planned: float) -> float:
    """After a sweep with the momentum `used`, which is 0 if the `planned` one overshot."""
    if used:
        return used + QUICKENING * (MOST_MOMENTUM - used)
    return max(planned / 2, FIRST_MOMENTUM)


def _sweep_order(data: Observations) -> list[int]:
    """The longest mode is last: its sums, from which the bound is found, have the fewest terms to round."""
    return sorted(range(data.order), key=lambda mode: data.shape[mode])


def _pruned(state: VariationalState, data: Observations) -> VariationalState:
    """Without the components that explain nothing."""
    sizes = math.prod(mode.products.diagonal() for mode in state.modes) * state.precision
    kept = sizes > NEGLIGIBLE / data.count
    if kept.all():
        return state
    return replace(state, modes=tuple(mode.select(kept) for mode in state.modes), cost=math.inf)
