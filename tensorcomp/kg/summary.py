"""What happened while a link predictor was fitted."""

from dataclasses import dataclass, field
from typing import Any, Self

from tensorcomp.models.summary import Phase, Status


@dataclass(frozen=True)
class Check:
    """The state of one run after a round of steps."""

    seconds: float
    phase: Phase  # "search" in the short runs that compare settings
    strength: float
    relation_weight: float
    epochs: float
    loss: float  # the mean cross-entropy of the round's entities
    valid_mrr: float | None

    def __str__(self) -> str:
        valid = "" if self.valid_mrr is None else f"  validation MRR {self.valid_mrr:.4f}"
        setting = f"strength {self.strength:.3g}  relation weight {self.relation_weight:g}"
        return f"{self.phase}  {setting}  epoch {self.epochs:.1f}  loss {self.loss:.4g}{valid}"


@dataclass(frozen=True)
class Summary:
    """`valid_mrr` is of a sample, and is not filtered with the test triples, so it is below what `evaluate` gives."""

    solver: str
    settings: dict[str, Any]
    status: Status
    seconds: float
    valid_mrr: float | None
    history: tuple[Check, ...] = field(default=(), repr=False)

    @classmethod
    def restored(cls, fields: dict[str, Any]) -> Self:
        fields["history"] = tuple(Check(**check) for check in fields["history"])
        return cls(**fields)

    def __str__(self) -> str:
        valid = "" if self.valid_mrr is None else f", validation MRR {self.valid_mrr:.4f}"
        name = f"{self.solver} with paths" if self.settings.get("paths") else self.solver
        return f"{name}: {self.status.replace('_', ' ')} after {self.seconds:.1f} s{valid}"
