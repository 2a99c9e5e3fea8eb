"""The best of several starts at one rank, and the search for the rank that the data support."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.decomposition import diagnostics
from tensorcomp.decomposition.solver import AlternatingCP, estimate_rounding
from tensorcomp.engine.loop import Loop, StoppingRule
from tensorcomp.engine.problem import Problem
from tensorcomp.linalg.subspace import draw_gaussian
from tensorcomp.losses import Loss
from tensorcomp.losses.counts import Rates, estimate_dispersion
from tensorcomp.methods.base import Context
from tensorcomp.models.forms import CP
from tensorcomp.models.summary import Status
from tensorcomp.observations import Observations, assemble, get_pattern, normalise_weights, select_entries, weigh
from tensorcomp.observations.splits import HeldOut, hold_out_scattered
from tensorcomp.solvers.shared.ranks import fit_many_atoms

# The tolerance and the most sweeps: of each start, of a fit to a part of the entries, and of the best start.
ROUGH = (1e-4, 100)
CAREFUL = (1e-5, 200)
FINAL = (1e-7, 1000)
# Unless the user gives their number, there are at most so many starts. They end once so many have reached the best.
MOST_STARTS = 8
AGREEING = 2
SAME = 1e-3
# A loss that is tightened as the fit improves gets at most so many stages.
MOST_STAGES = 12
# Beyond what noise would give it, a real component explains this share of what was left, or this share of it all.
SHARE_OF_LEFT = 0.5
SHARE_OF_ALL = 0.002
# Components replicate if their congruence between the halves is at least this.
REPLICATES = 0.8
# The search ends after so many ranks in a row that add nothing real.
FRUITLESS = 2
# With fewer entries than this, none are held out.
FEWEST_ENTRIES = 10
# No number of a start is zero, since it would then stay so.
LEAST_START = 1e-4
# The share of the time limit that the search may take.
SEARCH_SHARE = 0.8


@dataclass(frozen=True)
class RankTrial:
    """How the best model of one rank did.

    Attributes:
        rank: its number of components.
        fit: the share of the variance, or of the deviance, that it explains in the fitted entries.
        agreement: the least congruence of a component between fits to two halves of the data, from 0 to 1.
        core_consistency: in percent. It is near 100 where a CP model suits, and None for a matrix.
        valid_error: on held-out entries, by the summary's measure. It often goes on falling beyond the right rank.
        is_real: whether its last component explains more than noise or a trifle would.
    """

    rank: int
    fit: float
    agreement: float
    core_consistency: float | None
    valid_error: float | None
    is_real: bool

    @property
    def is_supported(self) -> bool:
        """Whether its last component is real, and all its components replicate."""
        return self.is_real and self.agreement >= REPLICATES


class Fitted(NamedTuple):
    """A CP model at an optimum, with the loss that it was reached under."""

    form: CP
    objective: float
    loss: Loss
    status: Status


class Examined(NamedTuple):
    """The best model of one rank, with its figures."""

    fitted: Fitted
    trial: RankTrial
    held_out: HeldOut | None


@dataclass(frozen=True)
class Search:
    """Fits of CP models to encoded entries."""

    data: Observations
    context: Context
    nonnegative: tuple[int, ...]
    starts: int | None
    learns_dispersion: bool

    def examine_ranks(self, most: int) -> list[Examined]:
        """Fit the ranks from 1 up, each from the one before too, until they add nothing real."""
        found: list[Examined] = []
        for rank in range(1, most + 1):
            if found and self.context.monitor.exhausted(SEARCH_SHARE):
                break
            found.append(self.examine(rank, found[-1].fitted if found else None))
            if len(found) > FRUITLESS and not any(each.trial.is_real for each in found[-FRUITLESS:]):
                break
        return found

    def examine(self, rank: int, narrower: Fitted | None) -> Examined:
        """Fit one rank, and measure it. `narrower` is the fit of the rank before, if that is known."""
        fitted = self.settle(self.choose_start(rank, narrower), CAREFUL)
        predicted = fitted.form.values(self.data.indices)
        constant = self.context.link.find_constant_score(self.data).expand_as(predicted)
        whole = float(fitted.loss.value(constant, self.data))

        held_out, error = None, None
        if self._split is not None:
            train, held = self._split
            held_out = HeldOut(self.run(train, fitted.form, fitted.loss, ROUGH).form.values(held.indices), held)
            error = fitted.loss.measure_error(self.context.link, held_out.predicted, held)
        consistency = diagnostics.measure_core_consistency(fitted.form, fitted.loss.majorise(predicted, self.data))
        is_real = narrower is None or self._is_real(fitted, narrower, whole)
        share = 1 - fitted.objective / whole if whole > 0 else 1.0
        return Examined(
            fitted, RankTrial(rank, share, self._compare_halves(fitted), consistency, error, is_real), held_out
        )

    def choose_start(self, rank: int, narrower: Fitted | None) -> Fitted:
        """Return the best of the starts, after a rough fit of each."""
        loss, runs = self._first_loss if narrower is None else narrower.loss, []
        for form in self._iterate_starts(rank, narrower):
            runs.append(self.run(self.data, form, loss, ROUGH))
            best = min(runs, key=lambda run: run.objective)
            agreeing = sum(run.objective <= (1 + SAME) * best.objective for run in runs)
            is_sure = self.starts is None and agreeing >= AGREEING and len(runs) > AGREEING
            if is_sure or len(runs) == (self.starts or MOST_STARTS) or self.context.monitor.exhausted(SEARCH_SHARE):
                break
        return best

    def settle(self, fitted: Fitted, limits: tuple[float, int]) -> Fitted:
        """Go on to the optimum, and tighten the loss there until it stays as it is."""
        for _ in range(MOST_STAGES):
            fitted = self.run(self.data, fitted.form, fitted.loss, limits)
            loss = self._tighten(fitted)
            if loss == fitted.loss:
                break
            fitted = fitted._replace(loss=loss)
        final = self.context.loss.settle(fitted.loss) if self.context.loss.is_tightened else fitted.loss
        return fitted if final == fitted.loss else self.run(self.data, fitted.form, final, limits)

    def run(self, data: Observations, form: CP, loss: Loss, limits: tuple[float, int]) -> Fitted:
        """Fit some entries from this form, to a tolerance or for at most so many sweeps."""
        solver, problem = AlternatingCP(nonnegative=self.nonnegative), Problem(data, 0.0, self.context.generator, loss)
        monitor = self.context.limit_iterations(limits[1]).monitor
        iterate, status, _ = Loop(solver, problem, None, monitor, solver.resume(problem, form)).run(
            StoppingRule("fit", limits[0])
        )
        return Fitted(iterate.state.form, iterate.objective, loss, status)

    def resample(self, fitted: Fitted, count: int) -> list[CP]:
        """Return so many fits to the entries under random weights: the Bayesian bootstrap (Rubin 1981)."""
        data, forms = self.data, []
        for _ in range(count):
            weights = torch.empty(data.count, device="cpu").exponential_(generator=self.context.generator)
            weighted = assemble(get_pattern(data), data.values, weigh(weights.to(data.values), data))
            forms.append(self.run(weighted, fitted.form, fitted.loss, FINAL).form)
        return forms

    @cached_property
    def _first_loss(self) -> Loss:
        return self.context.loss.tighten(None, torch.zeros_like(self.data.values), self.data)

    @cached_property
    def _split(self) -> tuple[Observations, Observations] | None:
        if self.data.count < FEWEST_ENTRIES:
            return None
        train, held = hold_out_scattered(self.data, torch.Generator("cpu").manual_seed(self.context.seed))
        return normalise_weights(train), normalise_weights(held)

    @cached_property
    def _halves(self) -> tuple[list[Observations], dict[int, Tensor]]:
        """The entries in two random halves of the longest mode, and how much both know of the other modes' slices."""
        shape, generator = self.data.shape, torch.Generator("cpu").manual_seed(self.context.seed)
        longest = shape.index(max(shape))
        sides = torch.randperm(shape[longest], generator=generator, device="cpu").to(self.data.device) % 2
        halves = [select_entries(self.data, sides[self.data.indices[longest]] == side) for side in (0, 1)]
        others = [mode for mode, size in enumerate(shape) if mode != longest and size > 1]
        if not all(half.count for half in halves):
            return [], {}
        counts = ([get_pattern(half).count_slice_entries(mode) for half in halves] for mode in others)
        return halves, {
            mode: torch.minimum(*pair).to(self.data.dtype) for mode, pair in zip(others, counts, strict=True)
        }

    def _compare_halves(self, fitted: Fitted) -> float:
        halves, trusts = self._halves
        if not trusts:
            return 1.0
        first, second = (self.run(half, fitted.form, fitted.loss, ROUGH).form for half in halves)
        rotates = diagnostics.can_rotate(self.data.shape, self.nonnegative)
        return diagnostics.measure_agreement(first, second, trusts, rotates)

    def _is_real(self, fitted: Fitted, narrower: Fitted, whole: float) -> bool:
        """Return whether the last component explains a real share beyond the largest that one of noise would."""
        data = self.data
        left = float(fitted.loss.value(narrower.form.values(data.indices), data))
        freedom = max(data.count - fitted.form.rank * (sum(data.shape) - data.order + 1), 1)
        by_noise = fitted.objective / freedom * sum(math.sqrt(size - 1) for size in data.shape) ** 2
        excess = left - fitted.objective - by_noise - estimate_rounding(data)
        return excess > min(SHARE_OF_LEFT * left, SHARE_OF_ALL * whole)

    def _tighten(self, fitted: Fitted) -> Loss:
        predicted = fitted.form.values(self.data.indices)
        if not (self.learns_dispersion and isinstance(fitted.loss, Rates)):
            return self.context.loss.tighten(fitted.loss, predicted, self.data)
        dispersion = estimate_dispersion(self.context.link.expect(predicted), self.data.values)
        if math.isclose(dispersion, fitted.loss.dispersion, rel_tol=0.2):
            return fitted.loss
        return replace(fitted.loss, dispersion=dispersion)

    def _iterate_starts(self, rank: int, narrower: Fitted | None) -> Iterator[CP]:
        """Yield the narrower fit with one more component, a start from the spectrum, and then random ones."""
        data, generator = self.data, self.context.generator
        targets = data.values / self.context.link.scale if self.context.loss.is_for_counts else data.values
        if narrower is not None:
            residuals = assemble(get_pattern(data), targets - narrower.form.values(data.indices), None)
            yield narrower.form.plus(self._admit(fit_many_atoms(residuals, 1, generator), residuals.values, 0.5))
        yield self._admit(fit_many_atoms(assemble(get_pattern(data), targets, None), rank, generator), targets, 1.0)
        while True:
            factors = tuple(draw_gaussian(size, rank, targets, generator) for size in data.shape)
            yield self._admit(CP(targets.new_ones(rank), factors), targets, 1.0)

    def _admit(self, form: CP, targets: Tensor, share: float) -> CP:
        """Return a start with no negative number where none may be, at this share of the targets' size."""
        columns = (each + LEAST_START for each in form.normalise().factors)
        factors = tuple(each.abs() if mode in self.nonnegative else each for mode, each in enumerate(columns))
        form = CP(torch.ones_like(form.weights), factors)
        size = share * targets.norm() / form.values(self.data.indices).norm()
        return replace(form, weights=form.weights * size.nan_to_num(1, 1).clamp(min=LEAST_START))
