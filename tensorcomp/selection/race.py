"""Racing methods on held-out entries, blending the best, and refitting those on everything."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.loop import is_cut_short
from tensorcomp.losses import Loss
from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import CP, Blend, Form
from tensorcomp.models.structure import Predictor
from tensorcomp.models.summary import Status, Trial
from tensorcomp.observations import Observations, Pattern, assemble, forget_orderings, normalise_weights
from tensorcomp.observations.splits import HeldOut, number_blocks
from tensorcomp.selection import blend, gating
from tensorcomp.selection.calibration import begin_calibration
from tensorcomp.selection.folds import Fold
from tensorcomp.support.devices import get_work_allowance

# The share of the limits by which the race must be done. The rest is for the refit.
RACE_SHARE = 0.7
# At an effort of 1 on a CPU, a method may cost this much.
AFFORDABLE_WORK = 10.0
# Or, if that is more, this multiple of the first method's cost.
AFFORDABLE_MULTIPLE = 3.0
# The entries of a held-out block err together, so low-rank methods within this multiple of the best error tie there.
BLOCK_TIE = 1.2
# A method with this multiple of the best squared error, on so many entries of the first fold, gets no other fold.
FAR_BEHIND = 1.6
FEWEST_TO_DROP = 500
NO_STRUCTURE = "Found no structure: nothing predicts the entries better than their mean, so the model is the mean."


@dataclass(frozen=True)
class Result:
    """A fit to all the entries, by a race or by one solver, that is ready to be calibrated."""

    form: Form
    status: Status
    loss: Loss  # with what it left open settled
    errors: Calibration  # their sizes beside each other, which held-out entries have yet to scale
    held_out: HeldOut | None
    settings: Mapping[str, Any]  # the options that were left open, as they were chosen
    notes: tuple[str, ...] = ()
    trials: tuple[Trial, ...] = ()
    predictors: Mapping[str, Predictor] = field(default_factory=dict)
    found_structure: bool = True


class Round(NamedTuple):
    """The methods' fits to one fold, by name, and for the first fold the seconds that each took."""

    fold: Fold
    fits: dict[str, Fit]
    seconds: dict[str, float]


@dataclass(frozen=True)
class Race:
    """Several methods, which held-out entries choose among.

    Args:
        methods: the likeliest winners first. The first is always fitted, and lends the blend its ranks and factors.
        shares: each method's share of the blend, by name. None chooses them.
    """

    methods: tuple[Method, ...]
    shares: Mapping[str, float] | None = None

    def run(self, data: Observations, folds: Sequence[Fold], context: Context) -> Result:
        """Fit the methods to the folds, choose their shares, and return the blend of their fits to all the `data`."""
        first = self._run_first_round(folds[0])
        survivors = self._choose_survivors(first)
        if len(folds) > 1 and self.shares is None:
            survivors = _drop_losers(survivors, first)
        rounds = [first, *_run_later_rounds(survivors, folds)]

        fallback = first.fits[self._fallback]
        context = replace(context, loss=context.loss.settle(fallback.loss or context.loss))  # a robust loss's scale
        context = replace(context, valid=_pool_entries([each.fold.context.valid for each in rounds]))
        predictions = {method.name: _predict_held_out(method.name, rounds) for method in survivors}
        mean = context.link.find_constant_score(data)
        shares = self._choose_shares(first, predictions, mean, context)

        status = context.monitor.exhausted(RACE_SHARE) or "converged"
        if not shares:
            predicted = mean.expand_as(next(iter(predictions.values())))
            blended = blend.Blended(CP.constant(data.shape, mean), predicted)
        elif any(method.interpolates for method in self.methods if method.name in shares):
            blended = self._blend_by_gate(rounds, shares, predictions, data)
        else:
            blended = self._blend_evenly(rounds, shares, predictions, data)

        held_out = None
        if context.valid is not None:
            held_out = HeldOut(blended.predicted, context.valid, folds[0].block, blended.held_sizes)
        unused = {name: Predictor(fit.predictor, None) for name, fit in first.fits.items() if fit.predictor}
        return Result(
            form=blended.form,
            status=context.exhausted() or status,
            loss=context.loss,
            errors=blended.errors or begin_calibration(data, fallback.variances),
            held_out=held_out,
            settings={"blend": shares},
            notes=() if shares else (NO_STRUCTURE,),
            trials=tuple(_record_trial(name, first, predictions, shares, context) for name in first.fits),
            predictors=unused | dict(blended.predictors),
            found_structure=bool(shares),
        )

    @property
    def _fallback(self) -> str:
        return self.methods[0].name

    def _run_first_round(self, fold: Fold) -> Round:
        """Fit each method that is worth it in turn."""
        train, context, block = fold
        tie = 1.0
        if max(block) > 1 and not any(method.interpolates for method in self.methods):
            tie = BLOCK_TIE
        fits: dict[str, Fit] = {}
        seconds: dict[str, float] = {}
        began = 0.0  # the first method has done some of its work as the pilot
        for method in sorted(self.methods, key=lambda method: (not method.interpolates, _count_ancestors(method))):
            if method.name != self._fallback and not self._admits(method, train, context, fits):
                continue
            fit = method.fit(train, context.for_method(method.name, RACE_SHARE))
            _check_fit(method, fit, train)
            fits[method.name] = fit
            seconds[method.name] = context.monitor.whole.seconds - began
            began = context.monitor.whole.seconds
            if self.shares is None and context.valid is not None:
                context = replace(context, best_error=min(context.best_error, tie * context.score(fit.form)))
        return Round(fold, fits, seconds)

    def _admits(self, method: Method, train: Observations, context: Context, fits: Mapping[str, Fit]) -> bool:
        """Return whether the method is to be fitted, given the `fits` of those before it."""
        if context.monitor.exhausted(RACE_SHARE):
            return False
        if self.shares is not None:
            return method.name in self.shares and (method.applies(train) or not method.interpolates)
        if context.valid is None or not method.takes(context.loss) or not method.applies(train):
            return False
        if any(base.name not in fits for base in method.builds_on):
            return False
        affordable = max(
            AFFORDABLE_WORK * get_work_allowance(train.device), AFFORDABLE_MULTIPLE * self.methods[0].cost(train)
        )
        return method.cost(train) <= context.effort * affordable and method.is_promising(train, context)

    def _choose_survivors(self, first: Round) -> list[Method]:
        """Return the methods that finished. The first counts even if time ran out, unless a better one beat it."""
        fallback, *others = (method for method in self.methods if method.name in first.fits)
        others = [method for method in others if not is_cut_short(first.fits[method.name].status)]
        if others and first.fits[fallback.name].status == "stopped" and not first.fold.context.exhausted():
            return others
        return [fallback, *others]

    def _choose_shares(
        self, first: Round, predictions: dict[str, Tensor], mean: Tensor, context: Context
    ) -> dict[str, float]:
        """Return each method's share, by its predictions for `context.valid`. None has one if the mean is as good."""
        if self.shares == {}:
            return {}
        if self.shares is not None:
            given = {name: share for name, share in self.shares.items() if name in predictions}
            return blend.normalise_shares(given or {self._fallback: 1.0})
        evidence = first.fits[self._fallback].evidence
        if evidence is None:
            evidence = math.inf
        evidence = max(evidence, *(fit.evidence or -math.inf for fit in first.fits.values()))
        if context.valid is None:
            return {self._fallback: 1.0} if evidence > 0 else {}

        stride = math.ceil(context.valid.count / blend.MOST_ENTRIES)
        sample = {name: predicted[::stride] for name, predicted in predictions.items()}
        held = _pool_entries([context.valid], stride)
        assert held is not None
        blocks = number_blocks(held, first.fold.block) if context.structure.ordered_modes else None
        measure_errors = _make_error_function(held, first.fold.train, context)
        generator = torch.Generator("cpu").manual_seed(context.seed)
        usual = context.structure.usual_blend
        return blend.choose_shares(sample, measure_errors, mean, evidence, generator, blocks, usual)

    def _blend_evenly(
        self, rounds: Sequence[Round], shares: dict[str, float], predictions: dict[str, Tensor], data: Observations
    ) -> blend.Blended:
        """Refit the methods, and add them up with the same shares in every cell."""
        predicted = torch.stack([share * predictions[name] for name, share in shares.items()]).sum(0)
        fits = self._refit_methods(rounds, shares, data)
        base = self._get_base(rounds, fits)
        if list(shares) == [self._fallback]:
            return blend.Blended(base, predicted)
        forms = [fit.form for own in fits.values() for fit in own]
        weights = [shares[name] / len(own) for name, own in fits.items() for _ in own]
        return blend.Blended(Blend.compact(forms, weights, base), predicted)

    def _blend_by_gate(
        self, rounds: Sequence[Round], shares: dict[str, float], predictions: dict[str, Tensor], data: Observations
    ) -> blend.Blended:
        """Refit the methods, and add them up with shares that depend on each gap's variable and features."""
        folds = [each.fold for each in rounds]
        context = folds[0].context
        if context.valid is None:
            gate = gating.reuse_gate(shares, data, context)
        else:
            gate = gating.learn_gate(shares, predictions, folds, data)
        fits = self._refit_methods(rounds, shares, data)
        interpolating = {method.name for method in self.methods if method.interpolates}
        return gating.apply_gate(
            gate, fits, shares, interpolating, self._get_base(rounds, fits), data, context.structure
        )

    def _get_base(self, rounds: Sequence[Round], fits: Mapping[str, Sequence[Fit]]) -> Form:
        """Return the first method's latest fit, which lends the blend its ranks and factors."""
        if self._fallback in fits:
            return fits[self._fallback][0].form
        return rounds[0].fits[self._fallback].form

    def _refit_methods(
        self, rounds: Sequence[Round], shares: dict[str, float], data: Observations
    ) -> dict[str, list[Fit]]:
        """Take the folds' fits on to all the `data`, the largest share first, as far as the limits allow."""
        for each in rounds:
            if each.fold.train is not data:
                forget_orderings(each.fold.train)
        methods = {method.name: method for method in self.methods}
        fits = {}
        for name in sorted(shares, key=shares.__getitem__, reverse=True):
            is_averaged = methods[name].averages_folds and list(shares) != [self._fallback]
            starts = [each for each in rounds if not each.fold.context.is_spare] if is_averaged else rounds[:1]
            fits[name] = [_refit_method(methods[name], start, data) for start in starts]
        return fits


def _count_ancestors(method: Method) -> int:
    """Return the length of the longest chain of methods that this one builds on."""
    return max((1 + _count_ancestors(base) for base in method.builds_on), default=0)


def _drop_losers(survivors: list[Method], first: Round) -> list[Method]:
    """Return the methods that other folds may yet favour: those near the best, or in the first fold's own blend."""
    train, context, _ = first.fold
    assert context.valid is not None
    if context.valid.count < FEWEST_TO_DROP:
        return survivors
    predictions = torch.stack([context.predict(first.fits[method.name].form) for method in survivors])
    measure_errors = _make_error_function(context.valid, train, context)
    shares = blend.select_ensemble(predictions, measure_errors, torch.Generator("cpu").manual_seed(context.seed))
    errors = measure_errors(predictions).mean(1)
    stays = ((shares > 0) | (errors < FAR_BEHIND * errors.min())).tolist()
    usual = context.structure.usual_blend
    if survivors[int(errors.argmin())].name not in usual:  # then these data are not typical of their structure
        usual = {}
    return [method for method, stay in zip(survivors, stays, strict=True) if stay or method.name in usual]


def _run_later_rounds(survivors: Sequence[Method], folds: Sequence[Fold]) -> list[Round]:
    """Fit the survivors to as many of the other folds as there is time for."""
    rounds = []
    for done, fold in enumerate(folds[1:], 1):
        if fold.context.monitor.exhausted(RACE_SHARE * done / (done + 1)):
            break
        fits = {each.name: each.fit(fold.train, fold.context.for_method(each.name, RACE_SHARE)) for each in survivors}
        rounds.append(Round(fold, fits, {}))
    return rounds


def _check_fit(method: Method, fit: Fit, train: Observations) -> None:
    """Raise unless a method, which may come from outside the package, has returned a form of the right shape."""
    if not isinstance(fit, Fit) or not isinstance(fit.form, Form):
        raise TypeError(f"{method.name}.fit must return Fit(form), with a Form, got {type(fit).__name__}")
    if tuple(fit.form.shape) != train.shape:
        raise ValueError(f"{method.name}.fit must return a form of shape {train.shape}, got {fit.form.shape}")


def _refit_method(method: Method, start: Round, data: Observations) -> Fit:
    """Take the method's fit to a fold on to all the data. That fit stays if there is no time to finish another."""
    fit = start.fits[method.name]
    context = replace(start.fold.context, valid=None).for_method(method.name, 1.0)
    if start.fold.train is data or context.exhausted():
        return fit
    if fit.refit is None and not context.monitor.has_time_for(start.seconds.get(method.name, 0.0)):
        return fit  # starting over takes at least as long as the trial did
    refitted = (fit.refit or method.fit)(data, context)
    if is_cut_short(refitted.status) and refitted.status != "max_iter":
        return fit
    return refitted


def _predict_held_out(name: str, rounds: Sequence[Round]) -> Tensor:
    """Return one method's predictions for the held-out entries of one fold after another."""
    return torch.cat([each.fold.context.predict(each.fits[name].form) for each in rounds])


def _make_error_function(held: Observations, train: Observations, context: Context) -> blend.ErrorFunction:
    """Return the errors that shares are chosen by. They are relative, so that no large variable decides alone."""
    measure_errors = replace(context, valid=held).measure_pointwise_errors
    mode = context.structure.variable_mode
    if mode is None or not context.link.is_additive:
        return measure_errors
    weights = gating.measure_deviations(train, mode)[gating.find_variables(held.indices, train, mode)] ** -2
    return lambda predicted: measure_errors(predicted) * weights


def _pool_entries(folds: Sequence[Observations | None], stride: int = 1) -> Observations | None:
    """Return every `stride`-th of the folds' held-out entries. They are for scoring only, since they are not sorted."""
    parts = [part for part in folds if part is not None]
    if not parts:
        return None
    indices = torch.cat([part.indices for part in parts], 1)[:, ::stride].contiguous()
    values = torch.cat([part.values for part in parts])[::stride]
    weights = None
    if parts[0].weights is not None:
        weights = torch.cat([part.weights for part in parts if part.weights is not None])[::stride]
    return normalise_weights(assemble(Pattern(indices, parts[0].shape, None, parts[0].axes), values, weights))


def _record_trial(
    name: str, first: Round, predictions: dict[str, Tensor], shares: dict[str, float], context: Context
) -> Trial:
    """Return how a method did on the context's entries of all the folds; or if it was dropped, on the first fold."""
    dropped = name not in predictions
    if context.valid is None:
        error = None
    elif dropped:
        error = first.fold.context.score(first.fits[name].form)
    else:
        error = context.measure_error(predictions[name])
    return Trial(name, error, shares.get(name, 0.0), first.seconds[name], dropped)
