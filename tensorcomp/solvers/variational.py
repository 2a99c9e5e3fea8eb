"""Mean-field variational Bayes for a CP model, after Zhao, Zhang and Cichocki, "Bayesian CP factorization of
incomplete tensors with automatic rank determination", 2015."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem, get_resolution
from tensorcomp.engine.solver import DERIVED, Scorer, Solver, read_all, require_form
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, assemble, get_pattern, sum_entries, weigh
from tensorcomp.solvers.shared.posterior import LeastSquares, Posterior, build_mean_form, with_graphs
from tensorcomp.solvers.shared.ranks import fit_many_atoms
from tensorcomp.support.errors import require_flag

# Momentum starts at the first of these, and rises towards the second.
FIRST_MOMENTUM = 0.3
MOST_MOMENTUM = 0.9
# It closes this share of the gap with each sweep that raises the bound.
QUICKENING = 0.2
# Each growth adds as many components as there are, and at least this many.
LEAST_GROWTH = 4
# New components get some sweeps with the noise variance divided by this, or they would die before they are aligned.
WARM_UP = 4.0
# The warm-up lasts this many sweeps.
WARM_UP_SWEEPS = 5
# A component whose squared size is under this many noise variances explains nothing.
NEGLIGIBLE = 2.0
# Squared errors are found by subtraction, and are lost below this many roundings of the squared values.
ROUNDINGS = 30
# With no max_rank, the rank is bounded so that a sweep takes about this many multiplications.
LARGEST_SWEEP = 4e9


class SummedError(NamedTuple):
    """The expected squared error, from a sweep's sums."""

    error: Tensor
    lost: Tensor  # whether it is within their rounding


@dataclass(frozen=True)
class VariationalState:
    """An iterate of `VariationalCP`. It keeps nothing the size of the entries, since a fit holds several at a time."""

    form: CP
    modes: tuple[Posterior, ...]
    precision: Tensor  # of the noise
    cost: float  # minus the evidence lower bound, less a constant
    squares: LeastSquares = field(metadata=DERIVED)  # that the last sweep fitted
    momentum: float = 0.0
    age: int = 0  # sweeps since the last growth
    slack: float = 0.0  # how far rounding alone can move the cost
    is_exact: bool = False  # whether the squared error is lost in the rounding of the sums
    has_faint: bool = True  # whether some components may explain nothing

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

    Example:
        >>> round(float(tc.complete(x, tc.VariationalCP()).fill(x)[2, 3]))
        12
    """

    slice_noise: bool = False
    max_iter: int = 2000
    tol: float = 1e-4

    patience: ClassVar[int] = 2
    centres_beyond: ClassVar[float] = 10.0
    empty_slices: ClassVar[float] = 0.75
    shards: ClassVar[bool] = True
    takes_counts: ClassVar[bool] = True
    takes_graphs: ClassVar[bool] = True
    takes_positive_only: ClassVar[bool] = True

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("slice_noise", self.slice_noise)
        if self.slice_noise and self.loss.graphs:
            raise ValueError("slice_noise and a Laplacian loss do not go together: the graph has one noise level")
        if self.strength is not None:
            raise ValueError(f"VariationalCP learns its priors, so strength must be None, got {self.strength}")

    def estimate_variances(self, state: VariationalState) -> tuple[Tensor, ...]:
        return tuple(mode.entry_variances * state.precision for mode in state.modes)

    def start(self, problem: Problem) -> VariationalState:
        data = problem.data
        modes = tuple(Posterior.empty(size, data.values) for size in data.shape)
        return _make_state(problem, LeastSquares.from_data(data), modes, None, None)

    def resume(self, problem: Problem, form: Form) -> VariationalState:
        state = self.start(problem)
        least = get_resolution(problem.data) ** 2
        modes = []
        for posterior, factor in zip(state.modes, require_form(form, CP).balance_factors(), strict=True):
            modes.append(posterior.plus(factor, factor.square().mean(0) + least))
        return replace(_make_state(problem, state.squares, tuple(modes), None, None), cost=math.inf)

    def move_state(self, problem: Problem, state: VariationalState) -> VariationalState:
        return replace(state, squares=LeastSquares.from_data(problem.data, state.squares), cost=math.inf, momentum=0.0)

    def penalty(self, problem: Problem, state: VariationalState) -> Tensor:
        return torch.stack([mode.divergence for mode in state.modes]).sum()

    def objective(self, problem: Problem, state: VariationalState) -> float:
        """Return the bound in the units of the loss: for noise alone, the sum of squares that would give it."""
        count = problem.data.count
        if problem.loss.has_fixed_scale:
            return state.cost
        return count / 2 * math.exp(min(2 * state.cost / count - 1, 100))

    def grow(self, problem: Problem, state: VariationalState) -> VariationalState | None:
        atoms = self.find_candidates(problem, state)
        if atoms is None:
            return None
        return self.with_components(problem, state, atoms)

    def find_candidates(self, problem: Problem, state: VariationalState, fewest: int = LEAST_GROWTH) -> CP | None:
        """Return new components that fit the residuals, with columns of length 1, or None if the rank may not grow."""
        rank = state.form.rank
        room = min(max(rank, fewest), (self.max_rank or find_affordable_rank(problem.data)) - rank)
        if room <= 0:
            return None
        return fit_many_atoms(self._compute_residuals(problem, state), room, problem.generator)

    def with_components(
        self, problem: Problem, state: VariationalState, atoms: CP, sweeps: int = WARM_UP_SWEEPS
    ) -> VariationalState:
        """Return the state with the `atoms` as further components, after this many `sweeps` of warm-up."""
        data = problem.data
        sizes = atoms.weights.square() * (math.prod(data.shape) / data.count**2)  # mean squares of the entries
        modes = []
        for mode, (posterior, factor) in enumerate(zip(state.modes, atoms.factors, strict=True)):
            if mode == _order_modes(data)[0]:  # it is fitted first, and so takes their sizes
                modes.append(posterior.plus(torch.zeros_like(factor), sizes.clamp(min=get_resolution(data) ** 2)))
            else:
                modes.append(posterior.plus(factor * math.sqrt(len(factor)), torch.ones_like(sizes)))
        state = replace(state, modes=tuple(modes), has_faint=True)
        for _ in range(sweeps):
            state = self._sweep(problem, replace(state, precision=WARM_UP * state.precision), 0.0, None)
        return replace(state, age=0)

    def step(self, problem: Problem, state: VariationalState) -> VariationalState:
        return self._step(problem, state, None)

    def step_and_score(
        self, problem: Problem, state: VariationalState, scorer: Scorer
    ) -> tuple[VariationalState, float]:
        state = self._step(problem, state, scorer)
        return state, self.objective(problem, state)

    def _step(self, problem: Problem, state: VariationalState, scorer: Scorer | None) -> VariationalState:
        """Drop the faint components and sweep. If momentum made the bound worse, sweep again without it."""
        if state.age > 0 and state.has_faint:
            state = _drop_faint_components(state, problem.data)
        swept = self._sweep(problem, state, state.momentum, scorer)
        if state.momentum and not swept.cost < state.cost + state.slack:
            swept = self._sweep(problem, state, 0.0, scorer)
        if abs(swept.cost - state.cost) < state.slack:
            return replace(swept, cost=state.cost)
        return swept

    def _compute_residuals(self, problem: Problem, state: VariationalState) -> Observations:
        """Return the residuals, weighted and in units of their slices' noise."""
        data, predicted = problem.data, state.predicted
        bound = problem.loss.majorise(predicted, data)
        residuals = weigh(predicted.neg_().add_(bound.values), bound)
        if self.slice_noise:
            residuals *= kernels.multiply_slice_numbers(data.indices, [mode.precisions.sqrt() for mode in state.modes])
        return assemble(get_pattern(data), residuals, None)

    def _sweep(
        self, problem: Problem, state: VariationalState, momentum: float, scorer: Scorer | None
    ) -> VariationalState:
        """Update each mode in turn. Momentum carries each on at once, so that the next is fitted to that."""
        data, squares = problem.data, state.squares
        if not problem.loss.gaussian:
            squares = LeastSquares.from_data(problem.loss.majorise(state.predicted, data), squares)
        uneven = self.slice_noise and problem.loss.gaussian
        order = _order_modes(data) if state.modes[0].means.shape[1] else []
        modes = list(state.modes)
        summed = None
        for mode in order:
            modes[mode], summed = _update_mode(problem, squares, modes, mode, state.precision, momentum, uneven)
        swept = _make_state(problem, squares, tuple(modes), summed, scorer, state.is_exact)
        return replace(swept, momentum=_adapt_momentum(momentum, state.momentum), age=state.age + 1)


def count_sweep_work(data: Observations, rank: int) -> float:
    """Return about how many multiplications a sweep takes at this `rank`."""
    return rank**2 / 2 * (data.count * data.order * (data.order - 1) + 2 * sum(data.shape) * (rank + 30))


def find_affordable_rank(data: Observations, work: float = LARGEST_SWEEP) -> int:
    """Return the highest rank at which a sweep takes at most `work` multiplications."""
    rank = 4 * LEAST_GROWTH
    while count_sweep_work(data, rank + 1) <= work:
        rank += 1
    return rank


def _update_mode(
    problem: Problem,
    squares: LeastSquares,
    modes: list[Posterior],
    mode: int,
    precision: Tensor,
    momentum: float,
    uneven: bool,
) -> tuple[Posterior, SummedError | None]:
    """Update one mode given the others. Return it, and the error if needed. Its normal equations are then freed."""
    data = problem.data
    statistics = squares.sum_statistics(modes, mode, uneven)
    if problem.smoothing.modes:
        statistics = with_graphs(statistics, problem.smoothing, modes, mode)
    posterior, shrinkages = modes[mode].refit(statistics, squares.features[mode], precision, momentum)
    if problem.smoothing.modes or not (uneven or mode == _order_modes(data)[-1]):
        return posterior, None
    errors = posterior.sum_squared_errors(statistics, shrinkages, precision)
    floors = ROUNDINGS * torch.finfo(data.dtype).eps * statistics.energies
    lost = errors.sum() <= floors.sum()
    if uneven and not lost:
        counts = get_pattern(data).count_slice_entries(mode)
        posterior = posterior.with_noise_levels(precision * errors.maximum(floors), counts)
    return posterior, SummedError((errors * posterior.precisions).sum(), lost)


def _make_state(
    problem: Problem,
    squares: LeastSquares,
    modes: tuple[Posterior, ...],
    summed: SummedError | None,
    scorer: Scorer | None,
    is_exact: bool = False,
) -> VariationalState:
    """Return the state of these `modes` at the best noise level.

    That the `summed` error `is_exact` is a guess, which costs a second read if it is wrong.
    """
    data = problem.data
    form = build_mean_form(modes)
    error = None if summed is None or is_exact else summed.error
    needs_values = scorer is not None or error is None or squares.data is not data
    predicted = form.values(data.indices) if needs_values else data.values[:0]
    if error is None or squares.data is not data:
        error = _sum_residual_error(problem, squares, modes, predicted, error)
    if problem.smoothing.modes:
        error = error + problem.smoothing.inner(form, form)

    if problem.loss.has_fixed_scale:  # its bound has a scale of its own
        precision = torch.ones_like(error)
    else:
        precision = (error / data.count + get_resolution(data) ** 2).reciprocal_()
    divergence = torch.stack([mode.divergence for mode in modes]).sum()
    faintest = _measure_components(modes).min() if form.rank else precision
    own = [precision, error, divergence, faintest]
    if summed is not None:
        own.append(summed.lost)
    numbers = read_all(own) if scorer is None else scorer.read(form, predicted, own)
    noise_precision, squared_error, nats, least, *lost = numbers
    if any(lost) and not is_exact:
        return _make_state(problem, squares, modes, summed, scorer, is_exact=True)

    return VariationalState(
        form,
        modes,
        precision.to(data.dtype),
        (noise_precision * squared_error - data.count * _take_log(noise_precision)) / 2 + nats,
        squares,
        slack=noise_precision * data.count * torch.finfo(data.dtype).eps / 2,
        is_exact=any(lost),
        has_faint=not least * noise_precision > NEGLIGIBLE / data.count,
    )


def _sum_residual_error(
    problem: Problem, squares: LeastSquares, modes: tuple[Posterior, ...], predicted: Tensor, error: Tensor | None
) -> Tensor:
    """Return the expected squared error, with twice the loss in place of a bound on it.

    `error` is that of the bound, if it is known.
    """
    data, bound = problem.data, squares.data
    precisions = kernels.multiply_slice_numbers(data.indices, [mode.precisions for mode in modes])
    misfit = sum_entries(weigh((predicted - bound.values).square_(), bound).mul_(precisions), data)
    if error is None:
        error = misfit + sum(mode.entry_variances @ mass for mode, mass in zip(modes, squares.masses, strict=True))
    if bound is not data:
        error = error - misfit + 2 * problem.loss.value(predicted, data)
    return error


def _take_log(number: float) -> float:
    """Return the logarithm, or NaN for what an overflow has left, so that the loop reports it."""
    return math.log(number) if number > 0 else math.nan


def _measure_components(modes: tuple[Posterior, ...]) -> Tensor:
    """Return each component's mean square at the entries."""
    return torch.stack([mode.products.diagonal() for mode in modes]).prod(0)


def _adapt_momentum(used: float, planned: float) -> float:
    """Return the momentum that follows a sweep with the one `used`, which is 0 if the `planned` one overshot."""
    if used:
        return used + QUICKENING * (MOST_MOMENTUM - used)
    return max(planned / 2, FIRST_MOMENTUM)


def _order_modes(data: Observations) -> list[int]:
    """Order the modes with the longest last: its sums, which give the bound, have the fewest terms to round."""
    return sorted(range(data.order), key=lambda mode: data.shape[mode])


def _drop_faint_components(state: VariationalState, data: Observations) -> VariationalState:
    """Return the state without the components that explain nothing."""
    kept = (_measure_components(state.modes) * state.precision > NEGLIGIBLE / data.count).nonzero()[:, 0]
    if len(kept) == state.modes[0].means.shape[1]:
        return state
    return replace(state, modes=tuple(mode.select(kept) for mode in state.modes), cost=math.inf)
