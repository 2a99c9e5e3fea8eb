"""From the labels of facts to numbers."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import torch
from torch import Tensor

from tensorcomp.observations.axes import format_label

Triples = Iterable[Sequence[Any]]
Moment = float | datetime
SHAPES = {3: "(head, relation, tail)", 4: "(head, relation, tail, time)"}


@dataclass
class Numbering:
    """Labels are numbered as they first appear."""

    entities: dict[str, int] = field(default_factory=dict)
    relations: dict[str, int] = field(default_factory=dict)
    times: dict[str, int] = field(default_factory=dict)
    width: int | None = None  # that of the first fact

    def numbered(self, split: str, facts: Triples) -> Tensor:
        """(count, width)."""
        if hasattr(facts, "itertuples"):
            facts = facts.itertuples(index=False)
        numbers, tables = [], (self.entities, self.relations, self.entities, self.times)
        for place, fact in enumerate(facts):
            if self.width is None:
                self.width = 4 if len(fact) == 4 else 3
            if isinstance(fact, str) or len(fact) != self.width or any(each is None or each != each for each in fact):
                raise ValueError(f"triple {place} of {split} must be {SHAPES[self.width]}, got {fact!r}")
            for label, known in zip(fact, tables, strict=False):
                numbers.append(known.setdefault(format_label(label), len(known)))
        return torch.tensor(numbers, dtype=torch.int64, device="cpu").view(-1, self.width or 3)

    def in_order_of_time(self, splits: Mapping[str, Tensor]) -> tuple[tuple[str, ...], dict[str, Tensor]]:
        """The labels of the distinct times, earliest first; and the splits with their times so numbered."""
        if not self.times:
            return (), dict(splits)
        moments = [moment_of(label) for label in self.times]
        for label, moment in zip(self.times, moments, strict=True):
            if type(moment) is not type(moments[0]):
                first = next(iter(self.times))
                raise ValueError(f'the times "{first}" and "{label}" cannot be ordered: use numbers or dates, not both')
        places = {moment: place for place, moment in enumerate(sorted(set(moments)))}
        numbers = torch.tensor([places[moment] for moment in moments], device="cpu")
        ordered = {name: torch.cat([facts[:, :3], numbers[facts[:, 3:]]], 1) for name, facts in splits.items()}
        return tuple(map(format_label, places)), ordered


def moment_of(label: str) -> Moment:
    """A number, or a date as in ISO 8601. One with a zone is taken to UTC."""
    try:
        if math.isfinite(number := float(label)):
            return number
    except ValueError:
        pass
    try:
        date = datetime.fromisoformat(f"{label}-01" if re.fullmatch(r"\d{4}-\d\d", label) else label)
    except ValueError:
        raise ValueError(f'the time "{label}" cannot be ordered. Use a number, or a date such as 2014-05-31.') from None
    if date.tzinfo is None:
        return date
    return date.astimezone(UTC).replace(tzinfo=None)
