"""From a method's fit to a model: its errors, its intervals and its summary."""

from dataclasses import replace

from tensorcomp.losses import weigh
from tensorcomp.methods.base import Fit
from tensorcomp.methods.context import Context
from tensorcomp.metrics import auc
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form, WithOffsets
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.storage import FittedParts
from tensorcomp.models.summary import Summary
from tensorcomp.observations import Observations, thin_for_scoring
from tensorcomp.preprocessing.empty_slices import EmptySlices
from tensorcomp.preprocessing.holdout import HeldOut
from tensorcomp.preprocessing.units import scale_entries, weighted_mean
from tensorcomp.selection.plan import Plan
from tensorcomp.support.errors import ConvergenceWarning, warn
from tensorcomp.uncertainty.conformal import calibrate, calibrate_locally


def with_empty_slices(fit: Fit, slices: EmptySlices) -> Fit:
    """The fit at the data's own shape."""
    fit = replace(fit, form=slices.invert(fit.form))
    if fit.variances is not None:
        fit = replace(fit, variances=slices.invert_variances(fit.variances))
    if fit.local is not None:
        fit = replace(fit, local=slices.invert_local(fit.local))
    if fit.held_out is not None:
        fit = replace(fit, held_out=fit.held_out._replace(entries=slices.invert_entries(fit.held_out.entries)))
    return fit


def assess(plan: Plan, fit: Fit, data: Observations, valid: Observations | None, context: Context) -> FittedParts:
    """`data` are the fitted entries, in the context's scaling. `valid` are the user's, which are not scaled yet."""
    if fit.ranking is not None:  # scores have no intervals
        summary = replace(summarise(plan, fit, data, context), **fit.ranking._asdict())
        return FittedParts(fit.form, context.scaling, summary, Calibration.normal(data.shape, 0.0, data.values))
    context = replace(context, scaling=_unbiased(context.scaling, fit.held_out))
    fit = replace(fit, form=_or_the_mean(fit.form, data, context))
    if valid is not None:
        valid = scale_entries(valid, context.scaling, data.dtype)
        fit = replace(fit, held_out=HeldOut(fit.form.values(valid.indices), valid))
    if fit.local is None:
        calibration = calibrate(fit.form, context.scaling, data, fit.held_out, fit.variances, fit.block)
    else:
        local = fit.local if valid is None else fit.local._replace(held_sizes=None)
        calibration = calibrate_locally(local, context.scaling, fit.held_out, fit.block)
    rows = None
    if fit.rows is not None and not context.scaling.root and len(fit.rows.warp.means) == data.shape[1]:
        rows = fit.rows.affine(context.scaling.scale, context.scaling.offset)
    return FittedParts(fit.form, context.scaling, summarise(plan, fit, data, context), calibration, rows=rows)


def summarise(plan: Plan, fit: Fit, data: Observations, context: Context) -> Summary:
    """Also warns if the fit did not converge."""
    if fit.status == "max_iter":
        warn(f"{plan.name} did not converge within max_iter={plan.max_iter}. Raise it, or tol.", ConvergenceWarning)
    if fit.status == "diverged":
        warn(f"{plan.name} overflowed, and returns its last finite iterate. Raise strength.", ConvergenceWarning)
    loss, monitor = fit.loss or context.loss, context.monitor.whole
    data = thin_for_scoring(data)
    valid_error = valid_auc = None
    if fit.held_out is not None:
        predicted, held = fit.held_out
        valid_error = context.scaling.error(loss, predicted, held)
        if loss.labels and len(held.values.unique()) == 2:
            valid_auc = auc(predicted, held.values)
    return Summary(
        solver=plan.name,
        settings=plan.settings | dict(fit.settings),
        status=fit.status,
        iterations=len(monitor.history),
        seconds=monitor.seconds,
        train_error=context.scaling.error(loss, fit.form.values(data.indices), data),
        valid_error=valid_error,
        history=tuple(monitor.history),
        measure=loss.measure,
        valid_auc=valid_auc,
        trials=fit.trials,
        notes=(*plan.notes, *fit.notes),
    )


def _unbiased(scaling: Scaling, held_out: HeldOut | None) -> Scaling:
    """Squaring a predicted root loses its variance, which the held-out errors tell."""
    if not scaling.root or held_out is None:
        return scaling
    predicted, held = held_out
    return replace(scaling, retransformation_bias=float(weigh((predicted - held.values).square(), held).mean()))


def _or_the_mean(form: Form, data: Observations, context: Context) -> Form:
    """If nothing was found in values that were not centred, their mean is the best guess."""
    centred = context.scaling.offset != 0 or form.low_rank is not form
    if any(form.ranks) or centred or not context.loss.gaussian:
        return form
    return WithOffsets.constant(form, data.values.new_tensor(weighted_mean(data.values, data)))
