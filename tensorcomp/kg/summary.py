"""The account of a link predictor's fit."""

from dataclasses import dataclass, field
from typing import Any, Self

from tensorcomp.kg.watch import Check
from tensorcomp.models.summary import Status


@dataclass(frozen=True)
class Summary:
    """What happened while a link predictor was fitted.

    `valid_mrr` is of a sample, and is not filtered with the test triples, so it is below what `evaluate` gives.
    """

    solver: str
    settings: dict[str, Any]
    status: Status
    seconds: float
    valid_mrr: float | None
    history: tuple[Check, ...] = field(default=(), repr=False)
    parameters: int = 0  # all the fitted numbers; a complex one counts twice

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        """Restore a summary from the `fields` that a saved model holds."""
        fields["history"] = tuple(Check(**check) for check in fields["history"])
        return cls(**fields)

    def __str__(self) -> str:
        valid = "" if self.valid_mrr is None else f", validation MRR {self.valid_mrr:.4f}"
        name = f"{self.solver} with paths" if self.settings.get("paths") else self.solver
        return (
            f"{name}: {self.status.replace('_', ' ')} after {self.seconds:.1f} s, {self.parameters:,} parameters{valid}"
        )
