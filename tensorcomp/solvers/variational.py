"""Mean-field variational Bayes for a CP model, after Zhao, Zhang and Cichocki, "Bayesian CP factorization of
incomplete tensors with automatic rank determination", 2015."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.engine.problem import Problem, resolution
from tensorcomp.engine.solver import DERIVED, Solver, State, require_form
from tensorcomp.errors import require_flag
from tensorcomp.losses import weigh
from tensorcomp.models.forms import CP, Form
from tensorcomp.observations import Observations, assemble, pattern_of, total
from tensorcomp.solvers.shared.atoms import many_atoms
from tensorcomp.solvers.shared.exposure import exposure
from tensorcomp.solvers.shared.posterior import Posterior, SufficientStatistics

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


class Sums(NamedTuple):
    """A least-squares problem as the three sparse tensors that a sweep multiplies by."""

    source: Observations
    weights: Observations
    values: Observations
    squares: Observations
    counts: tuple[Tensor, ...]  # of each slice's entries
    energies: tuple[Tensor, ...]  # each slice's sum of `squares`
    features: tuple[Tensor, ...]

    @classmethod
    def of(cls, data: Observations, earlier: "Sums | None" = None) -> "Sums":
        pattern = pattern_of(data)
        weights, values, squares = (assemble(pattern, weigh(data.values**power, data), None) for power in range(3))
        counts = tuple(pattern.slice_counts(mode) for mode in range(data.order))
        energies = tuple(kernels.slice_sums(pattern, squares.values.double(), mode) for mode in range(data.order))
        if earlier is not None and pattern_of(earlier.source) is pattern:
            return cls(data, weights, values, squares, counts, energies, earlier.features)
        return cls(
            data, weights, values, squares, counts, energies, tuple(exposure(data, mode) for mode in range(data.order))
        )


@dataclass(frozen=True)
class VariationalState(State):
    form: CP
    modes: tuple[Posterior, ...]
    precision: Tensor  # of the noise
    cost: float  # minus the evidence lower bound, less a constant
    sums: Sums = field(metadata=DERIVED)
    momentum: float = 0.0
    age: int = 0  # sweeps since the last growth


@dataclass(kw_only=True, eq=False)
class VariationalCP(Solver[VariationalState]):
    """Learns the noise level, the rank, and each component's size and smoothness along each mode. It has no strength.

    An entry is the sum over components r of the product over modes n of U_n[i_n, r], plus normal noise. Each column of
    each U_n has an AR(1) prior. Mean-field variational Bayes maximises a bound on the evidence (Zhao, Zhang and
    Cichocki 2015).

    Args:
        slice_noise: learn a noise level for each slice, as far as the residuals show that they differ.
    """

    slice_noise: bool = False
    max_iter: int = 2000
    tol: float = 1e-4

    patience: ClassVar[int] = 3
    centres_beyond: ClassVar[float] = 10.0
    empty_slices: ClassVar[float] = 0.75
    shards: ClassVar[bool] = True

    def check(self, data: Observations) -> None:
        super().check(data)
        require_flag("slice_noise", self.slice_noise)
        if self.strength is not None:
            raise ValueError(f"VariationalCP learns its priors, so strength must be None, got {self.strength}")

    def variances(self, state: VariationalState) -> tuple[Tensor, ...]:
        return tuple(mode.entry_variances * state.precision for mode in state.modes)

    def start(self, problem: Problem) -> VariationalState:
        data = problem.data
        modes = tuple(Posterior.empty(size, data.values) for size in data.shape)
        return self._settled(problem, Sums.of(data), modes, None)

    def resume(self, problem: Problem, form: Form) -> VariationalState:
        state, factors = self.start(problem), require_form(form, CP).balanced()
        least = resolution(problem.data) ** 2
        modes = (
            mode.plus(each, each.square().mean(0) + least) for mode, each in zip(state.modes, factors, strict=True)
        )
        return replace(self._settled(problem, state.sums, tuple(modes), None), cost=math.inf)

    def moved(self, problem: Problem, state: VariationalState) -> VariationalState:
        return replace(super().moved(problem, state), cost=math.inf, momentum=0.0)

    def penalty(self, problem: Problem, state: VariationalState) -> Tensor:
        return torch.stack([mode.divergence for mode in state.modes]).sum()

    def objective(self, problem: Problem, state: VariationalState) -> float:
        """The bound in the units of the loss: for noise alone, the sum of squares that would give it."""
        count = problem.data.count
        if problem.loss.labels:
            return state.cost
        return count / 2 * math.exp(min(2 * state.cost / count - 1, 100))

    def grow(self, problem: Problem, state: VariationalState) -> VariationalState | None:
        data, rank = problem.data, state.form.rank
        room = min(max(rank, LEAST_GROWTH), (self.max_rank or affordable_rank(data)) - rank)
        if room <= 0:
            return None
        bound = problem.loss.majorise(state.predicted, data)
        precisions = kernels.cp_values(data.indices, [mode.precisions[:, None] for mode in state.modes])
        residual = assemble(pattern_of(data), weigh(bound.values - state.predicted, bound) * precisions.sqrt(), None)
        atoms = many_atoms(residual, room, problem.generator)
        sizes = atoms.weights.square() * (math.prod(data.shape) / data.count**2)  # mean squares of the entries
        modes = []
        for mode, (posterior, factor) in enumerate(zip(state.modes, atoms.factors, strict=True)):
            first = mode == _sweep_order(data)[0]
            variances = sizes.clamp(min=resolution(data) ** 2) if first else torch.ones_like(sizes)
            modes.append(posterior.plus(factor * (0 if first else math.sqrt(len(factor))), variances))
        state = replace(state, modes=tuple(modes))
        for _ in range(WARM_UP_SWEEPS):
            state = self._sweep(problem, replace(state, precision=WARM_UP * state.precision), 0.0)
        return replace(state, age=0)

    def step(self, problem: Problem, state: VariationalState) -> VariationalState:
        sizes = problem.data.count * state.precision * math.prod(mode.means.square().mean(0) for mode in state.modes)
        state = _keeping(state, sizes > NEGLIGIBLE) if state.age > 1 else state
        swept = self._sweep(problem, state, state.momentum)
        slack = float(state.precision) * problem.data.count * torch.finfo(problem.data.dtype).eps / 2  # from rounding
        if state.momentum and not swept.cost < state.cost + slack:
            swept = self._sweep(problem, state, 0.0)
        return replace(swept, cost=state.cost) if abs(swept.cost - state.cost) < slack else swept

    def _sweep(self, problem: Problem, state: VariationalState, momentum: float) -> VariationalState:
        """Update each mode in turn. Momentum carries each on at once, so that the next is fitted to that."""
        data = problem.loss.majorise(state.predicted, problem.data)
        sums = state.sums if state.sums.source is data else Sums.of(data, state.sums)
        modes, errors = list(state.modes), None
        for mode in _sweep_order(data) if modes[0].means.shape[1] else ():
            statistics = _statistics(sums, modes, mode, self.slice_noise)
            modes[mode] = modes[mode].updated(statistics, sums.features[mode], state.precision, momentum)
            errors = modes[mode].squared_errors(statistics)
            floor = ROUNDINGS * torch.finfo(data.dtype).eps * statistics.energies
            if not errors.sum() > floor.sum():
                errors = None
            elif self.slice_noise and problem.loss.gaussian:
                modes[mode] = modes[mode].with_noise_levels(state.precision * errors.maximum(floor), sums.counts[mode])
        error = None if errors is None else (errors * modes[mode].precisions).sum()
        swept = self._settled(problem, sums, tuple(modes), error)
        faster = (
            momentum + QUICKENING * (MOST_MOMENTUM - momentum) if momentum else max(state.momentum / 2, FIRST_MOMENTUM)
        )
        return replace(swept, momentum=faster, age=state.age + 1)

    def _settled(
        self, problem: Problem, sums: Sums, modes: tuple[Posterior, ...], error: Tensor | None
    ) -> VariationalState:
        """With the best noise level for the expected squared `error`. None rebuilds that from the residuals."""
        data, bound, factors = problem.data, sums.source, tuple(mode.means for mode in modes)
        form = CP(factors[0].new_ones(factors[0].shape[1]), factors)
        predicted = form.values(data.indices)
        if error is None or bound is not data:
            precisions = kernels.cp_values(data.indices, [mode.precisions[:, None] for mode in modes])
            misfit = total(weigh((predicted - bound.values).square(), bound) * precisions, data)
            posterior_variance = sum(
                mode.entry_variances @ counts.to(precisions) for mode, counts in zip(modes, sums.counts, strict=True)
            )
            error = misfit + posterior_variance if error is None else error
            error = error if bound is data else error - misfit + 2 * problem.loss.value(predicted, data)
        known = problem.loss.labels  # its bound has a scale of its own
        precision = (torch.ones_like(error) if known else 1 / (error / data.count + resolution(data) ** 2)).to(
            data.dtype
        )
        cost = (precision * error - data.count * precision.double().log()) / 2 + sum(mode.divergence for mode in modes)
        return VariationalState(form, predicted, modes, precision, float(cost), sums)


def sweep_work(data: Observations, rank: int) -> float:
    """About the multiplications in a sweep."""
    return rank**2 / 2 * (data.count * data.order * (data.order - 1) + 2 * sum(data.shape) * (rank + 30))


def affordable_rank(data: Observations, work: float = LARGEST_SWEEP) -> int:
    """The highest rank at which a sweep takes at most `work` multiplications."""
    rank = 4 * LEAST_GROWTH
    while sweep_work(data, rank + 1) <= work:
        rank += 1
    return rank


def _statistics(sums: Sums, modes: Sequence[Posterior], mode: int, uneven: bool) -> SufficientStatistics:
    """If the noise is `uneven`, its precisions are folded into the other modes' rows."""
    if not uneven:
        grams = kernels.mttkrp(sums.weights, [each.second_moments for each in modes], mode)
        moments = kernels.mttkrp(sums.values, [each.means for each in modes], mode)
        return SufficientStatistics(grams, moments, sums.energies[mode], sums.source.count)
    grams = kernels.mttkrp(sums.weights, [each.weighted(each.second_moments) for each in modes], mode)
    moments = kernels.mttkrp(sums.values, [each.weighted(each.means) for each in modes], mode)
    energies, masses = (
        kernels.mttkrp(part, [each.precisions[:, None] for each in modes], mode)
        for part in (sums.squares, sums.weights)
    )
    return SufficientStatistics(grams, moments, energies[:, 0], masses.sum())


def _sweep_order(data: Observations) -> list[int]:
    """The longest mode is last: its sums, from which the bound is found, have the fewest terms to round."""
    return sorted(range(data.order), key=lambda mode: data.shape[mode])


def _keeping(state: VariationalState, kept: Tensor) -> VariationalState:
    return (
        state if kept.all() else replace(state, modes=tuple(mode.select(kept) for mode in state.modes), cost=math.inf)
    )
