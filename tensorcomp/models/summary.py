"""What happened during a fit."""

from dataclasses import dataclass, field
from typing import Any, Literal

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

    def __str__(self) -> str:
        valid = "" if self.valid_error is None else f"  held out {self.valid_error:.4g}"
        return (
            f"{self.phase} {self.iteration}  strength {self.strength:.3g}  "
            f"error {self.train_error:.4g}{valid}  ranks {self.ranks}"
        )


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

    def __str__(self) -> str:
        valid = "" if self.valid_error is None else f", {self.valid_error:.4g} on held-out ones"
        valid += "" if self.valid_auc is None else f", where the AUC is {self.valid_auc:.4f}"
        return (
            f"{self.solver}: {self.status.replace('_', ' ')} after {self.iterations} iterations, {self.seconds:.1f} s\n"
            f"{self.measure} {self.train_error:.4g} on the fitted entries{valid}"
        )
