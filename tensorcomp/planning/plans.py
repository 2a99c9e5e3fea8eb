"""How each kind of request goes through the stages: a named solver, a race, or a ranking of positive-only data."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp.engine.monitor import Tester
from tensorcomp.engine.solver import SHARDED_SOLVERS, Solver
from tensorcomp.losses import Implicit, Laplacian, Logistic, Loss, Square
from tensorcomp.losses.counts import CountsByRMSE, are_counts, estimate_dispersion
from tensorcomp.losses.links import Link, RootLink
from tensorcomp.methods.base import Context, Method
from tensorcomp.methods.penalised.method import SolverFit, SolverMethod
from tensorcomp.methods.side.method import has_side_information
from tensorcomp.methods.variational.methods import SliceNoise, Variational, make_solver_method
from tensorcomp.metrics import is_clearly_lower, log_loss, root_mean_square
from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.summary import Status, Summary
from tensorcomp.observations import (
    Observations,
    find_extremes,
    get_axes,
    get_pattern,
    is_sharded,
    select_entries,
    thin_entries,
    with_axes,
)
from tensorcomp.observations.totals import has_labels
from tensorcomp.planning.auto import Auto
from tensorcomp.selection.calibration import begin_calibration
from tensorcomp.selection.cold_start import predict_empty_slices
from tensorcomp.selection.folds import PILOT_RANK, PILOT_SHARE, Fold, Pilot, make_folds
from tensorcomp.selection.race import Race, Result
from tensorcomp.selection.tasks import Encoded, Task
from tensorcomp.solvers import VariationalCP
from tensorcomp.structures import GivenStructure, detect_structure, impose_structure, is_plain
from tensorcomp.structures.implicit.method import RankingResult, draw_test_contests, fit_ranking
from tensorcomp.structures.implicit.structure import PositiveOnly, list_positives
from tensorcomp.structures.residuals import find_residual_outliers, select_beyond_steps
from tensorcomp.structures.tensor import PlainTensor
from tensorcomp.support.errors import ConvergenceWarning, require_instance, warn
from tensorcomp.transforms.columns import Columns
from tensorcomp.transforms.empty_slices import EmptySlices
from tensorcomp.transforms.standardisation import Standardisation, detect_variable_mode

Choice = Solver | Auto | Method

# A low-rank model within this multiple of the best error shows outliers. Large ones bring all the errors together.
KEEPING_UP = 1.25
# Suspects that are this share of their variable's entries are no outliers.
COMMON = 0.4
# It takes so many held-out entries to tell whether a named solver has found anything, and so many fitted ones suffice.
FEWEST_TO_TELL = 30
MOST_SCORED = 100_000
# A fit is poor if its held-out loss is over this share of the mean's, and its own entries' under this share of that.
POOR = 0.25
POOR_FIT = (
    "{} predicted held-out entries little better than their mean, if at all. The data may have no low rank, or too "
    "few entries for this solver to find it; VariationalCP and Auto need fewer."
)


class Setup(NamedTuple):
    """An encoded task that is ready to be fitted. A plan that holds no race needs nothing else."""

    encoded: Encoded
    folds: Sequence[Fold] = ()
    notes: tuple[str, ...] = ()  # on how the entries were held out
    race: Race = Race(())
    pilot: Pilot | None = None


@dataclass(frozen=True, kw_only=True)
class Plan(ABC):
    """What to do at each stage of the pipeline. The defaults take the entries as a plain tensor."""

    name: str
    settings: dict[str, Any]  # the user's options, as plain data
    loss: Loss  # of the entries
    max_iter: int | None = None
    effort: float = 1.0
    max_rank: int | None = None
    centres_beyond: float = VariationalCP.centres_beyond  # see `Solver` for these two
    empty_slices: float = VariationalCP.empty_slices
    structure: GivenStructure | None = None  # None infers it
    notes: tuple[str, ...] = ()

    @property
    def is_automatic(self) -> bool:
        """Whether it looks into what the data are, and does not take them as they stand."""
        return False

    @property
    def screens(self) -> bool:
        """Whether it looks for gross outliers, and leaves them out."""
        return False

    def attach_axes(self, data: Observations) -> Observations:
        """Return the entries with an axis for every mode, which holds all that is known of its slices."""
        return with_axes(data, get_axes(data))

    def encode_variables(self, task: Task) -> Task:
        """Code a table's columns by their kinds, and standardise variables that differ in their units."""
        is_additive = self.loss.link.is_additive  # other links take neither logarithms nor centred values
        has_graph = get_axes(task.data)[-1].graph is not None
        task = task.transform(Columns.fit(task.data, self.is_automatic and is_additive and not has_graph))
        if not is_additive:
            return task
        return task.transform(self._fit_standardisation(task))

    def detect_structure(self, task: Task) -> Task:
        """Put the structure in the task's context: the one that the user gave, or else the one that the data show."""
        if self.structure is not None:
            structure = impose_structure(self.structure, task.data)
        elif self.is_automatic:
            structure = detect_structure(task.data)
        else:
            structure = PlainTensor()
        structure.check(task.data)
        return replace(task, context=replace(task.context, structure=structure))

    def arrange(self, task: Task) -> Task:
        """Put the entries in the order, and in the form, that the methods expect."""
        return task.transform(*task.context.structure.build_transforms(task.data))

    def encode_values(self, whole: Task) -> Encoded:
        """Drop the empty slices, and encode the values by a link that is fitted to them."""
        slices = EmptySlices.fit(whole.data, self._list_droppable_modes(whole), self.empty_slices)
        task = whole.transform(slices)
        return Encoded.encode(whole, slices, task, self._fit_link(task))

    def make_tester(self, encoded: Encoded, test: Observations) -> Tester:
        """Return the function that scores each iterate on the `test` entries, which have been transformed."""
        values = test.values.double()

        def measure_error(form: Form, link: Link) -> float:
            predicted = link.mean(encoded.slices.invert_form(form).values(test.indices))
            if link.predicts_labels:
                return log_loss(predicted.nan_to_num(0.5), test.values)
            return root_mean_square(predicted - values)

        return measure_error

    def hold_out(self, encoded: Encoded) -> Setup:
        """Set aside the entries that a race chooses on. A solver sets its own aside, if it needs any."""
        return Setup(encoded)

    def fit_pilot(self, setup: Setup) -> Setup:
        """Take a first look with a low-rank model, which may change the link."""
        return setup

    def screen(self, setup: Setup) -> Tensor | None:
        """Return the positions in the user's data of the entries that are gross errors, or None."""
        encoded = setup.encoded
        return _confirm_outliers(encoded.context.structure.find_outliers(encoded.task.data, setup.pilot), encoded)

    def choose_likelihood(self, setup: Setup) -> Setup:
        """Try another likelihood than the plan's own, once the outliers are out."""
        return setup

    def screen_result(self, setup: Setup, result: Result) -> Tensor | None:
        """Return the positions in the user's data of gross errors that only the race has shown, or None."""
        return None

    @abstractmethod
    def fit(self, setup: Setup) -> Result:
        """Fit all the entries."""

    def calibrate(self, encoded: Encoded, result: Result) -> FittedParts:
        """Return a model of the transformed entries, with its errors, its intervals and its summary."""
        return encoded.calibrate(result, self.summarise(result, encoded.whole.data, encoded.context))

    def summarise(self, result: Result, data: Observations, context: Context) -> Summary:
        """Return the summary of a fit, as yet without its errors. Warn if the fit did not converge."""
        self.warn_of_status(result.status)
        monitor = context.monitor.whole
        return Summary(
            solver=self.name,
            settings=self.settings | dict(result.settings),
            status=result.status,
            iterations=len(monitor.history),
            seconds=monitor.seconds,
            train_error=math.nan,
            valid_error=None,
            history=tuple(monitor.history),
            measure=result.loss.measure,
            trials=result.trials,
            notes=(*self.notes, *result.notes),
            structure=context.structure.name,
            structure_words=context.structure.describe(get_axes(data)),
            structure_given=self.structure is not None,
            found_structure=result.found_structure,
        )

    def warn_of_status(self, status: Status) -> None:
        """Warn if a fit that ended so did not converge."""
        if status == "max_iter":
            warn(f"{self.name} did not converge within max_iter={self.max_iter}. Raise it, or tol.", ConvergenceWarning)
        if status == "diverged":
            warn(f"{self.name} overflowed, and returns its last finite iterate. Raise strength.", ConvergenceWarning)

    def _fit_standardisation(self, task: Task) -> Standardisation | None:
        return Standardisation.fit(task.data, self.is_automatic)

    def _list_droppable_modes(self, task: Task) -> list[int]:
        """Return the modes whose empty slices the fit cannot predict."""
        return [mode for mode in range(task.data.order) if mode not in task.context.structure.ordered_modes]

    def _fit_link(self, task: Task) -> Link:
        """Return the loss's link for the entries; or for a warm start, that of the earlier model."""
        link, start = self.loss.fit_link(task.data, self.centres_beyond), task.context.start
        if start is None:
            return link
        if type(start.link) is not type(link) and not (start.link.is_additive and link.is_additive):
            raise ValueError("start and the solver must both be for labels, or both for real values with one link")
        return replace(start.link, dtype=link.dtype)


@dataclass(frozen=True, kw_only=True)
class SolverPlan(Plan):
    """One solver that the user named, with the search for its strength."""

    method: SolverMethod

    def arrange(self, task: Task) -> Task:
        return replace(task, data=self.method.solver.prepare(task.data))

    def fit(self, setup: Setup) -> Result:
        entries = setup.encoded.entries
        result = convert_solver_fit(self.method.fit(entries, setup.encoded.context), entries)
        if is_sharded(entries) or not _has_failed_to_generalise(result, entries, setup.encoded.context.link):
            return result
        return replace(result, notes=(POOR_FIT.format(self.name),))

    def _list_droppable_modes(self, task: Task) -> list[int]:
        if self.empty_slices >= 1:
            return []
        graphs = self.method.solver.loss.graphs  # each predicts its own empty slices
        return [mode for mode in range(task.data.order) if mode not in graphs]


@dataclass(frozen=True, kw_only=True)
class RacePlan(Plan):
    """A race on held-out entries, which give the model its error and its intervals."""

    @abstractmethod
    def build_race(self, encoded: Encoded) -> Race:
        """Return the methods for these entries."""

    def hold_out(self, encoded: Encoded) -> Setup:
        race = self.build_race(encoded)
        folds, notes = make_folds(encoded.entries, encoded.context)
        return Setup(encoded, folds, notes, race)

    def fit(self, setup: Setup) -> Result:
        context = setup.encoded.context
        result = setup.race.run(setup.encoded.entries, setup.folds, context)
        fitted_roots, notes = isinstance(context.link, RootLink), result.notes
        if fitted_roots:
            notes += ("The noise grows with the value, so the square roots were fitted.",)
        settings = {"root": fitted_roots, **result.settings}
        if context.loss.is_for_counts:
            settings["loss"] = repr(result.loss)
        if context.loss.is_for_counts and not self.loss.is_for_counts:
            notes += ("The values are counts, and were predicted best by their likelihood, with a log link.",)
        return replace(result, settings=settings, notes=notes + setup.notes)


@dataclass(frozen=True, kw_only=True)
class MethodPlan(RacePlan):
    """One method of the user's own, as a race with no rival."""

    method: Method

    def build_race(self, encoded: Encoded) -> Race:
        return Race((self.method,), {self.method.name: 1.0})


@dataclass(frozen=True, kw_only=True)
class AutoPlan(RacePlan):
    """The race of `Auto`, which chooses everything."""

    auto: Auto
    whole_loss: Loss | Laplacian
    is_sharded: bool  # then no process sees enough of the entries to tell their structure, or their outliers
    has_rivals: bool  # not if graphs are to fill all that is missing

    @property
    def is_automatic(self) -> bool:
        return not self.is_sharded

    @property
    def screens(self) -> bool:
        return (self.auto.loss is None or self.loss.robust) and self.loss.link.is_additive and not self.is_sharded

    def attach_axes(self, data: Observations) -> Observations:
        graphs = self.whole_loss.graphs
        return with_axes(data, tuple(replace(axis, graph=graphs.get(mode)) for mode, axis in enumerate(get_axes(data))))

    def build_race(self, encoded: Encoded) -> Race:
        structure = encoded.context.structure
        loss = self.whole_loss
        if encoded.context.loss.is_for_counts:  # which may have been chosen by the pilot
            loss = loss.with_entry_loss(encoded.context.loss)
        methods = self.auto.build_methods(encoded.entries, loss, structure, self.has_rivals)
        return Race(methods, structure.fixed_blend or self.auto.blend)

    def fit_pilot(self, setup: Setup) -> Setup:
        """A structure's own methods race first, and have transforms of their own, so it gets no pilot."""
        encoded = setup.encoded
        if encoded.context.structure.build_methods() or not isinstance(setup.race.methods[0], Variational):
            return setup
        pilot = _grow_pilot(setup)
        is_open = self.auto.root is None and encoded.context.start is None
        if not (is_open and self._allows_roots(encoded.task) and pilot.has_growing_noise()):
            return setup._replace(pilot=pilot)

        link = RootLink().fit(encoded.task.data, self.centres_beyond)
        rooted = self.hold_out(Encoded.encode(encoded.whole, encoded.slices, encoded.task, link))
        rival = _grow_pilot(rooted)
        if pilot.beats(rival):  # the residuals have spoken for the roots, so only a clear loss overrules them
            return setup._replace(pilot=pilot)
        return rooted._replace(pilot=rival)

    def choose_likelihood(self, setup: Setup) -> Setup:
        """Counts get a second pilot, with a log link and the dispersion that the first one's errors show."""
        encoded, pilot, auto = setup.encoded, setup.pilot, self.auto
        is_open = auto.loss is None and auto.root is None and auto.blend is None and not auto.extra_methods
        if pilot is None or not (is_open and self.is_automatic) or pilot.is_late or pilot.fold.context.valid is None:
            return setup
        if encoded.context.start is not None or not (
            self._allows_roots(encoded.task) and are_counts(encoded.task.data)
        ):
            return setup
        loss = CountsByRMSE(estimate_dispersion(*pilot.predict_counts()))
        task = replace(encoded.task, context=replace(encoded.task.context, loss=loss))
        counted = self.hold_out(Encoded.encode(encoded.whole, encoded.slices, task, loss.fit_link(task.data, 0.0)))
        rival = _grow_pilot(counted)
        return counted._replace(pilot=rival) if rival.explains_counts_better(pilot) else setup

    def screen_result(self, setup: Setup, result: Result) -> Tensor | None:
        """Where there was no pilot, the race's low-rank model stands in for one, if it kept up with the others."""
        encoded, context = setup.encoded, setup.encoded.context
        if setup.pilot is not None or self.loss.robust or context.monitor.exhausted(PILOT_SHARE):
            return None
        errors = {each.method: each.valid_error for each in result.trials if each.valid_error is not None}
        low_rank_error = min(errors.get(name, math.inf) for name in (Variational.name, SliceNoise.name))
        if not errors or low_rank_error > KEEPING_UP * min(errors.values()):
            return None
        found = find_residual_outliers(encoded.task.data, result.form.smooth, result.held_out, context, 0.5)
        return _confirm_outliers(found, encoded)

    def _fit_standardisation(self, task: Task) -> Standardisation | None:
        """A table with categories is standardised in any case, since indicators have no unit."""
        mode, is_coded = self.auto.standardise, get_axes(task.data)[-1].first_columns is not None
        if is_coded or self.is_sharded:
            return super()._fit_standardisation(task)
        if mode is False:
            return None
        if mode is None and task.context.start is not None:
            mode = task.context.start.summary.variable_mode
        if mode is None and not self.auto.root:
            mode = detect_variable_mode(task.data)
        if mode is None:
            return super()._fit_standardisation(task)
        return Standardisation.impose(task.data, mode)

    def _fit_link(self, task: Task) -> Link:
        wants_roots = self.auto.root and task.has_own_values
        if wants_roots and not self._allows_roots(task):
            raise ValueError("root=True needs values that are not negative, and the square loss")
        if wants_roots and task.context.start is None:
            return RootLink().fit(task.data, self.centres_beyond)
        return super()._fit_link(task)

    def _allows_roots(self, task: Task) -> bool:
        return task.has_own_values and self.loss.gaussian and find_extremes(task.data.values, task.data)[0] >= 0


@dataclass(frozen=True, kw_only=True)
class RankingPlan(Plan):
    """A fit to positive-only data. There is no race, since no other method ranks cells, and there are no intervals."""

    empty_slices: float = 0.0

    def encode_variables(self, task: Task) -> Task:
        return task

    def detect_structure(self, task: Task) -> Task:
        return replace(task, context=replace(task.context, structure=PositiveOnly()))

    def arrange(self, task: Task) -> Task:
        return replace(task, data=list_positives(task.data))

    def make_tester(self, encoded: Encoded, test: Observations) -> Tester:
        contests = draw_test_contests(select_entries(test, test.values > 0), encoded.whole.data)
        return lambda form, _: contests.measure_miss_rate(encoded.slices.invert_form(form))

    def fit(self, setup: Setup) -> Result:
        return fit_ranking(setup.encoded.entries, setup.encoded.context)

    def calibrate(self, encoded: Encoded, result: Result) -> FittedParts:
        assert isinstance(result, RankingResult)
        summary = replace(self.summarise(result, encoded.whole.data, encoded.context), **result.rates._asdict())
        form, entries = encoded.slices.invert_form(result.form), encoded.slices.invert_entries(encoded.entries)
        described = [mode for mode in encoded.slices.blank_modes if has_side_information(get_axes(entries)[mode])]
        form = predict_empty_slices(form, entries, described, is_plain=False)[0]
        calibration = Calibration.normal(form.shape, 0.0, form.like)
        return FittedParts(form, encoded.context.link, result.structure, calibration, summary)


def make_plan(choice: Choice | None, data: Observations, structure: GivenStructure | None = None) -> Plan:
    """Return the plan for what the user chose. Raise if the options are wrong, or do not suit the data."""
    if choice is None:
        choice = Auto()
    require_instance("solver", choice, Choice, "tensorcomp.CoreNORT()")
    if is_sharded(data) and not is_plain(structure):
        raise ValueError("sharded data are fitted as a plain tensor, since no process sees enough of them for more")
    if isinstance(choice, Solver):
        return _plan_solver(choice, data, structure)
    if isinstance(choice, Auto):
        return _plan_auto(choice, data, structure)
    return _plan_method(choice, data, structure)


def convert_solver_fit(fit: SolverFit, entries: Observations) -> Result:
    """Return a solver's fit to the entries as the result of a plan."""
    assert fit.loss is not None
    return Result(fit.form, fit.status, fit.loss, begin_calibration(entries, fit.variances), fit.held_out, fit.settings)


def _plan_solver(solver: Solver, data: Observations, structure: GivenStructure | None) -> Plan:
    solver.check(data)
    name, loss = type(solver).__name__, solver.loss.entry_loss
    if not is_plain(structure):
        raise ValueError(f"{name} fits a plain tensor. For another structure, leave the solver out, or use Auto.")
    if loss.positive_only:
        return RankingPlan(
            name=name, settings=solver.settings(), loss=loss, max_iter=solver.max_iter, max_rank=solver.max_rank
        )
    solver = solver.adapt_options(data)
    return SolverPlan(
        name=name,
        settings=solver.settings(),
        loss=loss,
        max_iter=solver.max_iter,
        # A graph pulls towards zero, so zero must be the mean.
        centres_beyond=0 if solver.loss.graphs else solver.centres_beyond,
        empty_slices=solver.empty_slices,
        structure=structure,
        method=make_solver_method(solver),
    )


def _plan_auto(auto: Auto, data: Observations, structure: GivenStructure | None) -> Plan:
    auto.check()
    loss, notes = auto.loss or _choose_loss(data), tuple[str, ...]()
    leaves_all_open = auto == Auto(effort=auto.effort, max_rank=auto.max_rank, max_iter=auto.max_iter)
    if leaves_all_open and structure is None and PositiveOnly.detect(data):
        loss = Implicit()
        notes = ("The values are all equal, so they only mark what happened, and the model scores the other cells.",)
    elif auto.loss is None and loss.entry_loss.link.predicts_labels:
        notes = ("The values are labels, so the model predicts the probability of the larger one.",)
    auto.check_data(data, loss)

    shared: dict[str, Any] = {"effort": auto.effort, "max_rank": auto.max_rank, "max_iter": auto.max_iter}
    shared |= {"name": "Auto", "settings": auto.settings(), "loss": loss.entry_loss, "notes": notes}
    if loss.entry_loss.positive_only and not is_plain(structure):
        raise ValueError("Implicit fits a list of what happened, so it takes no other structure")
    if loss.entry_loss.positive_only:
        return RankingPlan(**shared)
    if loss.graphs:
        shared["settings"]["graphs"] = list(map(str, loss.graphs))
    has_rivals = auto.blend is not None or not loss.graphs or _has_other_gaps(data, list(loss.graphs))
    return AutoPlan(
        **shared, structure=structure, auto=auto, whole_loss=loss, is_sharded=is_sharded(data), has_rivals=has_rivals
    )


def _plan_method(method: Method, data: Observations, structure: GivenStructure | None) -> Plan:
    if is_sharded(data):
        raise ValueError(SHARDED_SOLVERS)
    if not method.applies(data):
        raise ValueError(f"{method.name} does not apply to these data, of shape {data.shape}")
    loss = _choose_loss(data)
    if not method.takes(loss):
        loss = Square()
    return MethodPlan(
        name=method.name, settings={"method": repr(method)}, loss=loss, structure=structure, method=method
    )


def _has_failed_to_generalise(result: Result, entries: Observations, link: Link) -> bool:
    """Return whether held-out entries show that a fit is no better than a constant, or has mostly learned its own."""
    held_out, loss = result.held_out, result.loss
    if held_out is None or held_out.entries.count < FEWEST_TO_TELL:
        return False
    constant = link.find_constant_score(entries).expand_as(held_out.predicted)
    errors, mean_errors = (loss.pointwise_error(each, held_out.entries) for each in (held_out.predicted, constant))
    if not is_clearly_lower(errors, mean_errors, standard_errors=1.0):
        return True
    fitted = thin_entries(entries, MOST_SCORED)
    own_error = float(loss.pointwise_error(result.form.values(fitted.indices), fitted).mean())
    return bool(errors.mean() > POOR * mean_errors.mean()) and own_error < POOR * float(errors.mean())


def _confirm_outliers(found: Tensor | None, encoded: Encoded) -> Tensor | None:
    """Return the positions in the user's data of those suspects that are no ordinary counts, or None."""
    if found is None or found.shape[1] == 0:
        return None
    data, mode = encoded.task.data, encoded.context.structure.variable_mode
    found = select_beyond_steps(data, found, mode)
    if mode is not None:  # what is common in a variable is no gross error, however unlike the other variables it is
        counts = get_pattern(data).count_slice_entries(mode)
        found = found[:, (torch.bincount(found[mode], minlength=len(counts)) < COMMON * counts)[found[mode]]]
    if found.shape[1] == 0:
        return None
    return encoded.invert_indices(found)


def _choose_loss(data: Observations) -> Loss:
    return Logistic() if has_labels(data) else Square()


def _has_other_gaps(data: Observations, modes: Sequence[int]) -> bool:
    """Return whether anything is missing but whole slices of these modes."""
    sizes = list(data.shape)
    for mode in modes:
        sizes[mode] = int(get_pattern(data).count_slice_entries(mode).count_nonzero())
    return data.count < math.prod(sizes)


def _grow_pilot(setup: Setup) -> Pilot:
    method, fold = setup.race.methods[0], setup.folds[0]
    assert isinstance(method, Variational)
    return Pilot(method.get_model(fold.train, fold.context).grow(PILOT_RANK), fold, setup.encoded.context)
