"""What happened during a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from tensorcomp.observations import Axis

Status = Literal["converged", "early_stop", "max_iter", "time_limit", "stopped", "diverged"]
Phase = Literal["search", "fit"]


@dataclass(frozen=True)
class Record:
    """The state of a fit after one iteration. Errors are by the summary's measure, in the data's units."""

    iteration: int
    seconds: float
    phase: Phase  # "search" on the way to the final strength, "fit" at it
    strength: float
    objective: float  # on the scaled data
    train_error: float
    valid_error: float | None
    ranks: tuple[int, ...]
    method: str = ""  # which one took the step, where several race

    def __str__(self) -> str:
        valid = "" if self.valid_error is None else f"  held out {self.valid_error:.4g}"
        what = self.method or f"strength {self.strength:.3g}"
        return f"{self.phase} {self.iteration}  {what}  error {self.train_error:.4g}{valid}  ranks {self.ranks}"


@dataclass(frozen=True)
class Trial:
    """How one method did in a race."""

    method: str
    valid_error: float | None
    share: float  # of the blend
    seconds: float  # on the first fold
    dropped: bool  # stopped early, as hopeless or for lack of time

    def __str__(self) -> str:
        error = "" if self.valid_error is None else f"{self.valid_error:.4g}"
        fate = "dropped" if self.dropped else f"{self.share:.0%} of the blend" if self.share else "not used"
        return f"{self.method:18} {error:10} {self.seconds:5.1f} s  {fate}"


@dataclass(frozen=True)
class Outlier:
    """An observed entry that was left out of the fit."""

    index: tuple[int, ...]
    value: float
    expected: float  # by the model

    def labels(self, axes: Sequence[Axis] | None) -> tuple[str | int, ...]:
        """Those of its slices."""
        if axes is None:
            return self.index
        return tuple(axis.labels[place] for axis, place in zip(axes, self.index, strict=True))


@dataclass(frozen=True)
class Summary:
    """How a model was fitted. Errors are by its `measure`, in the data's units."""

    solver: str
    settings: dict[str, Any]  # the solver's options, with the strength that was used
    status: Status
    iterations: int
    seconds: float
    train_error: float
    valid_error: float | None  # on entries that had not been fitted when it was measured
    history: tuple[Record, ...] = field(repr=False)
    measure: str = "RMSE"  # or "clipped RMSE" for a robust loss, or "log loss"
    valid_auc: float | None = None  # for labels
    trials: tuple[Trial, ...] = ()
    notes: tuple[str, ...] = ()  # what else was found or decided, in sentences
    outliers: tuple[Outlier, ...] = field(default=(), repr=False)  # the furthest first, and at most a thousand

    @property
    def expected_error(self) -> float | None:
        """On the missing entries, if they are like the held-out ones."""
        return self.valid_error

    def noting(self, note: str) -> Self:
        """With one more note."""
        return replace(self, notes=(*self.notes, note))

    def __str__(self) -> str:
        valid = "" if self.valid_error is None else f", {self.valid_error:.4g} on held-out ones"
        valid += "" if self.valid_auc is None else f", where the AUC is {self.valid_auc:.4f}"
        lines = [
            f"{self.solver}: {self.status.replace('_', ' ')} after {self.iterations} iterations, {self.seconds:.1f} s",
            f"{self.measure} {self.train_error:.4g} on the fitted entries{valid}",
            *(f"  {trial}" for trial in self.trials),
        ]
        return "\n".join([*lines, *self.notes])
