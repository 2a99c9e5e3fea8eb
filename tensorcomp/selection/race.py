"""Racing methods on held-out entries, blending the best, and refitting those on everything."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.stopping import is_cut_short
from tensorcomp.losses import weigh
from tensorcomp.methods.base import Fit, Method
from tensorcomp.methods.context import Context
from tensorcomp.models.forms import CP, Blend, Form
from tensorcomp.models.gates import LocalFit
from tensorcomp.models.rows import RowModel
from tensorcomp.models.summary import Trial
from tensorcomp.observations import Observations, Pattern, arrangement_of, assemble, average_entries, forget_orderings
from tensorcomp.observations.arrangement import PLAIN
from tensorcomp.preprocessing.holdout import HeldOut, block_numbers
from tensorcomp.preprocessing.units import normalise_weights
from tensorcomp.selection import blending, gating, local_blend
from tensorcomp.selection.folds import Fold, folds_of

# The share of the limits by which the race must be done. The rest is for the refit.
RACE_SHARE = 0.7
# At an effort of 1, an entrant may cost this many seconds, or this multiple of the first entrant's cost.
AFFORDABLE_SECONDS = 10.0
AFFORDABLE_MULTIPLE = 3.0
# The entries of a held-out block err together, so methods within this multiple of the best error count as tied there.
BLOCK_TIE = 1.2


class Round(NamedTuple):
    """The entrants' fits to one fold, by name."""

    fold: Fold
    fits: dict[str, Fit]


class Combined(NamedTuple):
    """A blend of all the entries, and what it predicted for those that were held out."""

    form: Form
    predicted: Tensor
    local: LocalFit | None = None
    rows: RowModel | None = None


@dataclass(frozen=True)
class Race(Method):
    """Several methods as one.

    Args:
        entrants: the likeliest winners first. The first is always fitted, and lends the blend its ranks and factors.
        blend: each entrant's share. None chooses them.
    """

    entrants: tuple[Method, ...]
    blend: Mapping[str, float] | None = None

    def fit(self, data: Observations, context: Context) -> Fit:
        folds = folds_of(data, context)
        first, seconds = self._first_round(folds[0])
        survivors = self._survivors(first)
        rounds = [first, *_later_rounds(survivors, folds)]

        # A robust loss has its scale from the first entrant.
        context = replace(context, loss=context.loss.settle(first.fits[self._fallback].loss or context.loss))
        held = _pooled([each.fold.context.valid for each in rounds])
        predictions = {method.name: _predictions(method.name, rounds) for method in survivors}
        mean = data.values.new_zeros(()) if context.loss.labels else average_entries(weigh(data.values, data), data)
        blend = self._shares(first, predictions, held, mean, context)

        status = context.monitor.exhausted(RACE_SHARE) or "converged"
        combined = self._combined(rounds, blend, predictions, mean, data)
        scored = replace(context, valid=held)
        return Fit(
            combined.form,
            context.exhausted() or status,
            variances=first.fits[self._fallback].variances,
            held_out=None if held is None else HeldOut(combined.predicted, held),
            local=combined.local,
            rows=combined.rows,
            block=folds[0].block,
            loss=context.loss,
            settings={"root": context.scaling.root, "blend": blend},
            trials=tuple(_trial(name, first, predictions, blend, seconds[name], scored) for name in first.fits),
            notes=_notes(blend, folds[0], context),
        )

    @property
    def _fallback(self) -> str:
        return self.entrants[0].name

    def _first_round(self, fold: Fold) -> tuple[Round, dict[str, float]]:
        """Each entrant that is worth it in turn, and the seconds that it took."""
        train, context, block = fold
        tie = BLOCK_TIE if max(block) > 1 and arrangement_of(train) == PLAIN else 1.0
        fits: dict[str, Fit] = {}
        seconds: dict[str, float] = {}
        began = 0.0  # the first entrant has done some of its work in the choice of the scaling
        for method in sorted(self.entrants, key=lambda method: not method.interpolates):
            if method.name != self._fallback and not self._enters(method, train, context):
                continue
            fit = _checked(method, method.fit(train, context.for_method(method.name, RACE_SHARE)), train)
            fits[method.name] = fit
            seconds[method.name] = context.monitor.whole.seconds - began
            began = context.monitor.whole.seconds
            if self.blend is None and context.valid is not None:
                error = tie * context.error(context.predict(fit.form))
                context = replace(context, best_error=min(context.best_error, error))
        return Round(fold, fits), seconds

    def _enters(self, method: Method, train: Observations, context: Context) -> bool:
        if context.monitor.exhausted(RACE_SHARE):
            return False
        if self.blend is not None:
            return method.name in self.blend and (method.applies(train) or not method.interpolates)
        if context.valid is None or not method.takes(context.loss) or not method.applies(train):
            return False
        affordable = max(AFFORDABLE_SECONDS, AFFORDABLE_MULTIPLE * self.entrants[0].cost(train))
        return method.cost(train) <= context.effort * affordable and method.is_promising(train, context)

    def _survivors(self, first: Round) -> list[Method]:
        """The first entrant is among them even if time ran out, unless it was given up for a better one."""
        fallback, *others = (method for method in self.entrants if method.name in first.fits)
        others = [method for method in others if not is_cut_short(first.fits[method.name].status)]
        if others and first.fits[fallback.name].status == "stopped" and not first.fold.context.exhausted():
            return others
        return [fallback, *others]

    def _shares(
        self, first: Round, predictions: dict[str, Tensor], held: Observations | None, mean: Tensor, context: Context
    ) -> dict[str, float]:
        if self.blend == {}:
            return {}
        if self.blend is not None:
            shares = {name: share for name, share in self.blend.items() if name in predictions}
            return blending.normalised(shares or {self._fallback: 1.0})
        evidence = first.fits[self._fallback].evidence
        if evidence is None:
            evidence = math.inf
        if held is None:
            return {self._fallback: 1.0} if evidence > 0 else {}
        stride = math.ceil(held.count / blending.MOST_ENTRIES)
        sample = {name: predicted[::stride] for name, predicted in predictions.items()}
        thinned = _pooled([held], stride)
        assert thinned is not None
        errors_of = _error_terms(thinned, first.fold.train, context)
        blocks = None
        if arrangement_of(first.fold.train).ordered_modes:
            blocks = block_numbers(thinned, first.fold.block)
        generator = torch.Generator("cpu").manual_seed(context.seed)
        return blending.choose_blend(sample, errors_of, mean, evidence, generator, blocks)

    def _combined(
        self,
        rounds: Sequence[Round],
        blend: dict[str, float],
        predictions: dict[str, Tensor],
        mean: Tensor,
        data: Observations,
    ) -> Combined:
        if not blend:
            return Combined(CP.constant(data.shape, mean), mean.expand_as(next(iter(predictions.values()))))
        predicted = torch.stack([share * predictions[name] for name, share in blend.items()]).sum(0)
        if any(method.interpolates for method in self.entrants if method.name in blend):
            return self._combined_locally(rounds, blend, predictions, data)
        forms = {name: [fit.form for fit in fits] for name, fits in self._refitted(rounds, blend, data).items()}
        base = forms[self._fallback][0] if self._fallback in forms else rounds[0].fits[self._fallback].form
        if list(blend) == [self._fallback]:
            return Combined(base, predicted)
        parts = [form for each in forms.values() for form in each]
        shares = [blend[name] / len(each) for name, each in forms.items() for _ in each]
        return Combined(Blend.of(parts, shares, base), predicted)

    def _combined_locally(
        self, rounds: Sequence[Round], blend: dict[str, float], predictions: dict[str, Tensor], data: Observations
    ) -> Combined:
        folds = [each.fold for each in rounds]
        if folds[0].context.valid is None:
            lesson = local_blend.recalled(blend, data, folds[0].context)
        else:
            lesson = local_blend.learned(blend, predictions, folds, data)
        fits = self._refitted(rounds, blend, data)
        base = fits.get(self._fallback, [rounds[0].fits[self._fallback]])[0].form
        forms = {
            name: Blend(tuple(fit.form for fit in own), (1 / len(own),) * len(own), base) for name, own in fits.items()
        }
        interpolating = {method.name for method in self.entrants if method.interpolates}
        form, local = local_blend.blended(lesson, forms, blend, interpolating, base, data)
        rows = local_blend.row_model(lesson, {name: own[0].rows for name, own in fits.items()}, data)
        return Combined(form, data.values[:0] if lesson.predicted is None else lesson.predicted, local, rows)

    def _refitted(self, rounds: Sequence[Round], blend: dict[str, float], data: Observations) -> dict[str, list[Fit]]:
        """Each fold's fits go on to all the `data`, as far as the limits allow."""
        for each in rounds:
            if each.fold.train is not data:
                forget_orderings(each.fold.train)
        methods = {method.name: method for method in self.entrants}
        fits = {}
        for name in sorted(blend, key=blend.__getitem__, reverse=True):
            averaged = methods[name].averages_folds and list(blend) != [self._fallback]
            fits[name] = [_refit(methods[name], each, data) for each in (rounds if averaged else rounds[:1])]
        return fits


def _later_rounds(survivors: Sequence[Method], folds: Sequence[Fold]) -> list[Round]:
    """On as many of the other folds as there is time for."""
    rounds = []
    for done, fold in enumerate(folds[1:], 1):
        if fold.context.monitor.exhausted(RACE_SHARE * done / (done + 1)):
            break
        fits = {each.name: each.fit(fold.train, fold.context.for_method(each.name, RACE_SHARE)) for each in survivors}
        rounds.append(Round(fold, fits))
    return rounds


def _checked(method: Method, fit: Fit, train: Observations) -> Fit:
    """A method from outside the package may return anything."""
    if not isinstance(fit, Fit) or not isinstance(fit.form, Form):
        raise TypeError(f"{method.name}.fit must return Fit(form), with a Form, got {type(fit).__name__}")
    if tuple(fit.form.shape) != train.shape:
        raise ValueError(f"{method.name}.fit must return a form of shape {train.shape}, got {fit.form.shape}")
    return fit


def _refit(method: Method, start: Round, data: Observations) -> Fit:
    """The fit to the fold stays if there is no time to finish another."""
    fit = start.fits[method.name]
    context = replace(start.fold.context, valid=None).for_method(method.name, 1.0)
    if start.fold.train is data or context.exhausted():
        return fit
    refitted = (fit.refit or method.fit)(data, context)
    if is_cut_short(refitted.status) and refitted.status != "max_iter":
        return fit
    return refitted


def _predictions(name: str, rounds: Sequence[Round]) -> Tensor:
    """One method's, for the held-out entries of every fold."""
    return torch.cat([each.fold.context.predict(each.fits[name].form) for each in rounds])


def _error_terms(held: Observations, train: Observations, context: Context) -> blending.PointwiseError:
    """Where each variable will have a blend of its own, a large one must not choose the methods for all."""
    terms = replace(context, valid=held).pointwise_error
    if arrangement_of(train).variable_mode is None or context.loss.labels:
        return terms
    weights = gating.deviations_of(train)[gating.variables_at(held.indices, train)] ** -2
    return lambda predicted: terms(predicted) * weights


def _pooled(folds: Sequence[Observations | None], stride: int = 1) -> Observations | None:
    """Every `stride`-th of the folds' held-out entries. They are for scoring only, since they are not sorted."""
    parts = [part for part in folds if part is not None]
    if not parts:
        return None
    indices = torch.cat([part.indices for part in parts], 1)[:, ::stride].contiguous()
    values = torch.cat([part.values for part in parts])[::stride]
    weights = None
    if parts[0].weights is not None:
        weights = torch.cat([part.weights for part in parts if part.weights is not None])[::stride]
    return normalise_weights(assemble(Pattern(indices, parts[0].shape), values, weights))


def _trial(
    name: str, first: Round, predictions: dict[str, Tensor], blend: dict[str, float], seconds: float, scored: Context
) -> Trial:
    """`scored` has the held-out entries of all the folds. A dropped method has seen only the first."""
    dropped = name not in predictions
    if scored.valid is None:
        error = None
    elif dropped:
        error = first.fold.context.error(first.fold.context.predict(first.fits[name].form))
    else:
        error = scored.error(predictions[name])
    return Trial(name, error, blend.get(name, 0.0), seconds, dropped)


def _notes(blend: dict[str, float], fold: Fold, context: Context) -> tuple[str, ...]:
    notes = []
    if not blend:
        notes.append(
            "Found no structure: nothing predicts the entries better than their mean, so the model is the mean."
        )
    if context.scaling.root:
        notes.append("The noise grows with the value, so the square roots were fitted.")
    if max(fold.block) > 1 and arrangement_of(fold.train).ordered_modes:
        notes.append("Entries were held out in shifted copies of the real gaps.")
    elif max(fold.block) > 1 and not arrangement_of(fold.train).records:
        notes.append(f"Entries were held out in blocks of {' x '.join(map(str, fold.block))}, like the gaps.")
    return tuple(notes)
