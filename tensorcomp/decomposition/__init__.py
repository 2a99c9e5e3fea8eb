"""CP decompositions whose components are meant to be read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tensorcomp.completion import run_plan
from tensorcomp.decomposition import diagnostics
from tensorcomp.decomposition.components import Components
from tensorcomp.decomposition.search import FINAL, Examined, Fitted, Search
from tensorcomp.engine.monitor import Monitor, Progress
from tensorcomp.engine.solver import require_form
from tensorcomp.losses import Loss, NegativeBinomial, Square
from tensorcomp.losses.counts import Rates
from tensorcomp.losses.links import Link
from tensorcomp.losses.modules import convert_loss
from tensorcomp.models.forms import CP
from tensorcomp.models.model import get_parts
from tensorcomp.models.summary import Status
from tensorcomp.observations import Observations, get_axes, get_pattern, is_sharded, mistakes
from tensorcomp.observations.axes import find_mode
from tensorcomp.observations.limits import find_censored
from tensorcomp.planning.plans import Plan, Setup
from tensorcomp.planning.request import Request
from tensorcomp.selection.calibration import begin_calibration
from tensorcomp.selection.race import Result
from tensorcomp.selection.tasks import Task
from tensorcomp.support.devices import compute_exactly
from tensorcomp.support.errors import ConvergenceWarning, require_instance, require_integer, warn
from tensorcomp.transforms.empty_slices import EmptySlices

# The search for the rank ends here, unless the user says otherwise.
MOST_RANK = 20
# The fits to reweighted entries that the factors' intervals come from.
RESAMPLES = 30


@compute_exactly
def decompose(
    data: Any,
    rank: int | None = None,
    nonnegative: bool | Sequence[int | str] = False,
    loss: Loss | None = None,
    seed: int = 0,
    *,
    max_rank: int | None = None,
    starts: int | None = None,
    device: torch.device | str | None = None,
    time_limit: float | None = None,
    progress: Progress | bool | None = None,
    dtype: torch.dtype = torch.float32,
    key_columns: Sequence[str | int] | None = None,
) -> Components:
    """Split a matrix or a tensor, which may have gaps, into a few components that can be read: a CP decomposition.

    The data are neither centred nor standardised. To fill gaps as well as possible, use `complete`.

    Args:
        data: as for `complete`, with numbers only.
        rank: the number of components. None takes the highest rank whose last component explains a real share of the
            data, and whose components are the same in two halves of the data.
        nonnegative: whether no factor may be negative; or the modes, by number or name, whose factors may not.
        loss: None is `Square()`. Under `Poisson()` and `NegativeBinomial()` the components add up to the mean count,
            so they are non-negative in every mode.
        seed, device, time_limit, progress, dtype, key_columns: as for `complete`.
        max_rank: the highest rank to try. None is 20.
        starts: the number of starts at each rank. None takes up to 8, and ends once two have reached the same best.

    Returns:
        The `Components`, with a `model` that fills and saves.

    Raises:
        TypeError: if an argument is of the wrong type.
        ValueError: if an option is out of range, a column holds categories, or a count is negative.

    Example:
        >>> parts = tc.decompose(x, nonnegative=True)
        >>> parts.rank, (5 * parts.factors[1][:, 0] / parts.factors[1].max()).round()
        (1, tensor([1., 2., 3., 4., 5.]))
    """
    mistakes.warn_of_gap_marks(data)
    request = Request(seed, device, time_limit, progress, dtype)
    entries = request.convert_entries(data, None, key_columns)
    request = replace(request, censored=find_censored(entries, None, None))
    plan = _make_plan(entries, rank, nonnegative, convert_loss(loss), max_rank, starts)
    model = run_plan(plan, entries, request.make_context(plan, entries), request)

    parts, outcome = get_parts(model), plan.outcome
    assert isinstance(parts.form, CP)
    form = diagnostics.standardise_components(parts.form, plan.nonnegative)
    factors = tuple(factor.to(parts.link.dtype) for factor in form.factors)
    weights = form.weights.to(parts.link.dtype) * parts.link.scale
    for first, second in diagnostics.find_degenerate_pairs(form)[:1]:
        warning = (
            f"Components {first + 1} and {second + 1} are degenerate: they nearly cancel, so neither means anything. "
            "Try a lower rank, or nonnegative=True."
        )
        warn(warning, ConvergenceWarning)
        model.summary = model.summary.add_note(warning)
    trials = tuple(each.trial for each in outcome.examined)
    measure = partial(_measure_factor_errors, outcome, form)
    return Components(weights, factors, model, trials, plan.nonnegative, _measure_errors=measure)


@dataclass(init=False)
class Outcome:
    """What a plan found beside its model."""

    search: Search
    examined: list[Examined]
    final: Fitted
    slices: EmptySlices


@dataclass(frozen=True, kw_only=True)
class DecompositionPlan(Plan):
    """One CP model of the values as they stand."""

    rank: int | None
    nonnegative: tuple[int, ...]
    starts: int | None
    learns_dispersion: bool
    outcome: Outcome = field(default_factory=Outcome)

    centres_beyond: float = math.inf
    empty_slices: float = 0.0

    def encode_variables(self, task: Task) -> Task:
        return task

    def fit(self, setup: Setup) -> Result:
        data, context = setup.encoded.entries, setup.encoded.context
        search = Search(data, context, self.nonnegative, self.starts, self.learns_dispersion)
        most = min(self.max_rank or MOST_RANK, _find_largest_rank(data))
        examined = search.examine_ranks(most) if self.rank is None else [search.examine(self.rank, None)]
        best = next((each for each in reversed(examined) if each.trial.is_supported), examined[0])
        final = search.run(data, best.fitted.form, best.fitted.loss, FINAL)
        outcome = self.outcome
        outcome.search, outcome.examined, outcome.final, outcome.slices = search, examined, final, setup.encoded.slices

        notes = []
        if not best.trial.is_supported:
            notes.append("The components are not the same in two halves of the data, so do not read much into them.")
        if self.rank is None and examined[-1].trial.is_real and len(examined) < _find_largest_rank(data):
            notes.append(
                f"No rank above {len(examined)} was tried, and one may be supported. See max_rank and time_limit."
            )
        settings: dict[str, Any] = {"rank": best.trial.rank}
        if self.learns_dispersion and isinstance(final.loss, Rates):
            settings["loss"] = repr(NegativeBinomial(final.loss.dispersion or None))
        form = diagnostics.standardise_components(final.form, self.nonnegative)
        errors = begin_calibration(data, None)
        return Result(
            form, context.exhausted() or final.status, final.loss, errors, best.held_out, settings, tuple(notes)
        )

    def warn_of_status(self, status: Status) -> None:
        if status == "max_iter":
            warn("The components were still changing, which is a sign that the rank is too high.", ConvergenceWarning)

    def _fit_link(self, task: Task) -> Link:
        return replace(super()._fit_link(task), offset=0.0)  # constant data would be all offset


def _make_plan(
    data: Observations, rank: int | None, nonnegative: Any, loss: Any, max_rank: int | None, starts: int | None
) -> DecompositionPlan:
    for name, number in (("rank", rank), ("max_rank", max_rank), ("starts", starts)):
        if number is not None:
            require_integer(name, number, at_least=1)
    if is_sharded(data):
        raise ValueError("decompose needs all the entries on one process")
    _require_numbers(data)
    loss = Square() if loss is None else loss
    require_instance("loss", loss, Loss, "tensorcomp.losses.Poisson()")
    if loss.positive_only or not (loss.link.is_linear or loss.is_for_counts):
        raise ValueError(f"decompose takes a loss of real values or of counts, got {loss!r}")
    modes, fitted_loss = _parse_modes(nonnegative, data), loss
    if loss.is_for_counts:
        modes, fitted_loss = tuple(range(data.order)), Rates(getattr(loss, "dispersion", None) or 0.0)
    elif len(modes) == data.order and data.values.max() <= 0:
        raise ValueError("no value is above zero, so non-negative components cannot add up to them")
    if rank is not None and diagnostics.can_rotate(data.shape, modes) and rank > _find_largest_rank(data):
        raise ValueError(
            f"a matrix of shape {data.shape} has at most {_find_largest_rank(data)} components, got {rank}"
        )
    return DecompositionPlan(
        name="decompose",
        settings={"rank": rank, "nonnegative": list(modes), "loss": repr(loss), "starts": starts},
        loss=fitted_loss,
        max_rank=max_rank,
        rank=rank,
        nonnegative=modes,
        starts=starts,
        learns_dispersion=isinstance(loss, NegativeBinomial) and loss.dispersion is None,
    )


def _parse_modes(nonnegative: Any, data: Observations) -> tuple[int, ...]:
    if isinstance(nonnegative, bool):
        return tuple(range(data.order)) if nonnegative else ()
    if not isinstance(nonnegative, list | tuple | range | set):
        raise TypeError(f"nonnegative must be True, False or a list of modes, such as [0, 2], got {nonnegative!r}")
    return tuple(sorted({find_mode(mode, get_axes(data), "nonnegative") for mode in nonnegative}))


def _require_numbers(data: Observations) -> None:
    axis = get_axes(data)[-1]
    kinds = axis.variables or ()
    for label, kind in zip(axis.labels, kinds, strict=False):
        if not kind.is_fitted or kind.levels:
            raise ValueError(
                f'decompose takes numbers, and column "{label}" is {kind.name}. Drop it, or make it a key.'
            )


def _find_largest_rank(data: Observations) -> int:
    """Return a rank at which a CP model holds any tensor of this shape."""
    return math.prod(data.shape) // max(data.shape)


def _measure_factor_errors(outcome: Outcome, reference: CP) -> tuple[Tensor, ...]:
    """Return the standard error of each number of the factors. That of an empty slice is the column's own spread."""
    search, slices = outcome.search, outcome.slices
    generator = torch.Generator("cpu").manual_seed(search.context.seed)
    search = replace(search, context=replace(search.context, monitor=Monitor(None), generator=generator))
    with torch.inference_mode():
        forms = [slices.invert_form(form) for form in search.resample(outcome.final, RESAMPLES)]
        standard = (diagnostics.standardise_components(require_form(form, CP), search.nonnegative) for form in forms)
        aligned = [diagnostics.align_components(form, reference) for form in standard]
    errors = []
    for mode, factor in enumerate(reference.factors):
        spread = (torch.stack([form.factors[mode] for form in aligned]) - factor).square().mean(0).sqrt()
        counts = get_pattern(slices.invert_entries(search.data)).count_slice_entries(mode).to(factor)[:, None]
        # Residuals are smaller than the noise by the numbers that were fitted to them.
        freedom = max(1 - reference.rank * sum(search.data.shape) / search.data.count, 0.1)
        errors.append(torch.where(counts > reference.rank, spread / math.sqrt(freedom), factor.std(0, correction=0)))
    return tuple(errors)
