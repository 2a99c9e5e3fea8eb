"""What happened during a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from tensorcomp.observations import Axis

Status = Literal["converged", "early_stop", "max_iter", "time_limit", "stopped", "diverged"]
Phase = Literal["search", "fit"]


@dataclass(frozen=True)
class Record:
    """The state of a fit after one iteration. `progress` is called with each.

    Attributes:
        iteration, seconds: since the fit began.
        phase: "search" on the way to the final strength, and "fit" at it.
        strength, objective: for the scaled data.
        train_error, valid_error: on the fitted and the held-out entries, by the summary's measure, in the data's units.
        ranks: one for each mode.
        method: which one took the step, where several race.
        test_error: on the `test` entries, if there are any: the RMSE, or for labels and lists the summary's measure.
    """

    iteration: int
    seconds: float
    phase: Phase
    strength: float
    objective: float
    train_error: float
    valid_error: float | None
    ranks: tuple[int, ...]
    method: str = ""
    test_error: float | None = None

    def __str__(self) -> str:
        valid = "" if self.valid_error is None else f"  held out {self.valid_error:.4g}"
        test = "" if self.test_error is None else f"  test {self.test_error:.4g}"
        what = self.method or f"strength {self.strength:.3g}"
        return f"{self.phase} {self.iteration}  {what}  error {self.train_error:.4g}{valid}{test}  ranks {self.ranks}"


@dataclass(frozen=True)
class Trial:
    """How one method did in a race.

    Attributes:
        method: the method's name.
        valid_error: on the held-out entries.
        share: its weight in the blend, from 0 to 1.
        seconds: on the first fold.
        dropped: whether it was stopped early, as hopeless or for lack of time.
    """

    method: str
    valid_error: float | None
    share: float
    seconds: float
    dropped: bool

    def __str__(self) -> str:
        error = "" if self.valid_error is None else f"{self.valid_error:.4g}"
        fate = "dropped" if self.dropped else f"{self.share:.0%} of the blend" if self.share else "not used"
        return f"{self.method:18} {error:10} {self.seconds:5.1f} s  {fate}"


@dataclass(frozen=True)
class Outlier:
    """An observed entry that was left out of the fit.

    Attributes:
        index: its position along each mode.
        value, expected: what was observed there, and what the model predicts.
    """

    index: tuple[int, ...]
    value: float
    expected: float

    def labels(self, axes: Sequence[Axis] | None) -> tuple[str | int, ...]:
        """Return the labels of the entry's slices, or its indices if there are no axes."""
        if axes is None:
            return self.index
        return tuple(axis.labels[place] for axis, place in zip(axes, self.index, strict=True))


@dataclass(frozen=True)
class Summary:
    """How a model was fitted: `model.summary`. Errors are by its `measure`, in the data's units.

    Attributes:
        solver, settings: the solver's name and its options, including the values chosen for those left as None.
        status: why the fit ended: "converged", "early_stop", "time_limit", "stopped", "max_iter" or "diverged".
        iterations, seconds: the totals of the whole fit.
        train_error: on the fitted entries. It says nothing of the gaps, and is zero for a method that interpolates.
        valid_error: the error to expect in the gaps, from entries that had not been fitted when it was measured. With
            `valid`, it is the error on those entries.
        history: a `Record` of each iteration.
        measure: "RMSE"; or "clipped RMSE" for a robust loss, "log loss" for labels, "miss rate" for `Implicit`.
        valid_auc: for labels and positive-only data.
        trials: a `Trial` of each method in the race.
        notes: what else was found or decided, in sentences.
        outliers: an `Outlier` for each entry that was left out: the furthest first, and at most a thousand.
        structure: what the data were taken for: "tensor", "symmetric", "series", "records", "picture" or
            "positive-only".
        structure_words: the same in words, with the modes that matter.
        structure_given: whether the user said so. Otherwise it was inferred.
        found_structure: False if nothing predicted the entries better than their mean.
        in_deviations: whether each variable has units of its own, so that errors are in its standard deviations.
        variable_mode: the mode of those variables.
        clean_error: if outliers were left out, the error to expect on gaps that hide none. `valid_error` counts them.
        test_error: the model's own, measured as that of a `Record` is.
        data_checksum: of the entries that were fitted, by which a warm start tells that they have not changed.
        device: where it was fitted.
    """

    solver: str
    settings: dict[str, Any]
    status: Status
    iterations: int
    seconds: float
    train_error: float
    valid_error: float | None
    history: tuple[Record, ...] = field(repr=False)
    measure: str = "RMSE"
    valid_auc: float | None = None
    trials: tuple[Trial, ...] = ()
    notes: tuple[str, ...] = ()
    outliers: tuple[Outlier, ...] = field(default=(), repr=False)
    structure: str = "tensor"
    structure_words: str = ""
    structure_given: bool = False
    found_structure: bool = True
    in_deviations: bool = False
    variable_mode: int | None = None
    clean_error: float | None = None
    test_error: float | None = None
    data_checksum: int | None = field(default=None, repr=False)
    device: str = "cpu"

    @property
    def expected_error(self) -> float | None:
        """The error to expect in the gaps, which is `valid_error`."""
        return self.valid_error

    def describe_error(self) -> str:
        """Return the sentence that states the expected error. The printout and the report show this same one."""
        if self.valid_error is None:
            return "No entries were held out, so there is no error to state."
        words = f"Expected {self.measure} in the gaps: {self.valid_error:.4g}"
        if self.in_deviations:
            words += " standard deviations"
        if self.clean_error is not None:
            words += f" if they hide outliers as often as the data do, and {self.clean_error:.4g} without those"
        if self.valid_auc is not None:
            words += f", with an AUC of {self.valid_auc:.4f}"
        return f"{words}."

    def add_note(self, note: str) -> Self:
        """Return the summary with one more note."""
        return replace(self, notes=(*self.notes, note))

    def __str__(self) -> str:
        structure = f"The data were taken for {self.structure_words or self.structure}."
        if not self.structure_given and self.solver == "Auto":
            structure += " To overrule that, pass structure=."
        lines = [
            f"{self.solver}: {self.status.replace('_', ' ')} after {self.iterations} iterations, {self.seconds:.1f} s",
            self.describe_error(),
            *(f"  {trial}" for trial in self.trials),
        ]
        return "\n".join([*lines, structure, *self.notes])
