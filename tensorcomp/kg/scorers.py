"""The two kinds of link predictor: embeddings, and a completed head x relation x tail tensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from tensorcomp.models import Model
from tensorcomp.models.forms import WithOffsets
from tensorcomp.models.model import get_parts

HEAD, RELATION, TAIL, TIME = range(4)
COLUMNS = {"head": HEAD, "relation": RELATION, "tail": TAIL, "time": TIME}
TABLES = ("entities", "relations", "timed", "periods")


class Scorer(Protocol):
    @property
    def device(self) -> torch.device: ...

    def scores(self, triples: Tensor, column: int) -> Tensor:
        """(count, candidates): each triple's score with every candidate in its `column`. Higher is likelier."""


@dataclass(frozen=True)
class Embeddings:
    """score(h, r, t) = Re sum(h * r * conj(t)). Heads are predicted as the tails of reciprocal relations.

    ComplEx has one complex row for each entity. CP has two real ones, those of the subjects and then of the objects.
    With times, r is the relation's row plus its `timed` row times that of the period (Lacroix et al. 2020).
    """

    entities: Tensor  # (rows, width); a complex number takes two columns
    relations: Tensor  # (2 * relations, width): the reciprocals come second
    complex: bool
    timed: Tensor | None = None  # as `relations`
    periods: Tensor | None = None  # (periods, width)
    times: int = 0  # how many there are. Neighbours share a period if there are fewer of those.

    @classmethod
    def mean(cls, models: Sequence[Self]) -> Self:
        """The one whose scores are the mean of theirs. It has the components of them all."""
        joined: dict[str, Any] = {
            name: torch.cat([each.tables[name] for each in models], 1) for name in models[0].tables
        }
        for name in joined.keys() & {"relations", "timed"}:
            joined[name] /= len(models)
        return replace(models[0], **joined)

    @property
    def device(self) -> torch.device:
        return self.entities.device

    @property
    def first_object(self) -> int:
        return 0 if self.complex else len(self.entities) // 2

    @property
    def tables(self) -> dict[str, Tensor]:
        """All the fitted numbers, by the names of their fields."""
        return {name: table for name in TABLES if (table := getattr(self, name)) is not None}

    def mapped(self, change: Callable[[Tensor], Tensor]) -> Self:
        """With `change` applied to each table."""
        changed: dict[str, Any] = {name: change(table) for name, table in self.tables.items()}
        return replace(self, **changed)

    def product(self, first: Tensor, second: Tensor, conjugate: bool = False) -> Tensor:
        """Of rows, with the `first` conjugated if asked."""
        if not self.complex:
            return first * second
        first, second = (torch.view_as_complex(each.unflatten(1, (-1, 2))) for each in (first, second))
        return torch.view_as_real((first.conj() if conjugate else first) * second).flatten(1)

    def periods_of(self, times: Tensor) -> Tensor:
        """The row of each time."""
        assert self.periods is not None
        return times * len(self.periods) // self.times

    def scores(self, triples: Tensor, column: int) -> Tensor:
        forward, backward = triples, reciprocals(triples, len(self.relations) // 2)
        if column in (HEAD, TAIL):
            facts = forward if column == TAIL else backward
            return (
                self.product(self.entities[facts[:, HEAD]], self._links(facts)) @ self.entities[self.first_object :].T
            )
        if column == TIME:
            return self._time_scores(forward) + self._time_scores(backward)
        return self._relation_scores(forward).chunk(2, 1)[0] + self._relation_scores(backward).chunk(2, 1)[1]

    def _links(self, facts: Tensor) -> Tensor:
        links = self.relations[facts[:, RELATION]]
        if self.timed is None or self.periods is None:
            return links
        return links + self.product(self.timed[facts[:, RELATION]], self.periods[self.periods_of(facts[:, TIME])])

    def _pairs(self, facts: Tensor) -> Tensor:
        """The rows whose dot product with a link is the score."""
        return self.product(self.entities[facts[:, HEAD]], self.entities[facts[:, TAIL] + self.first_object], True)

    def _relation_scores(self, facts: Tensor) -> Tensor:
        pairs = self._pairs(facts)
        scores = pairs @ self.relations.T
        if self.timed is None or self.periods is None:
            return scores
        return scores.addmm_(self.product(self.periods[self.periods_of(facts[:, TIME])], pairs, True), self.timed.T)

    def _time_scores(self, facts: Tensor) -> Tensor:
        assert self.timed is not None
        assert self.periods is not None
        pairs, relations = self._pairs(facts), facts[:, RELATION]
        changing = self.product(self.timed[relations], pairs, True) @ self.periods.T
        lasting = (pairs * self.relations[relations]).sum(1, keepdim=True)
        return (changing + lasting)[:, self.periods_of(torch.arange(self.times, device=self.device))]


@dataclass(frozen=True)
class Completed:
    """Scores are log-odds, since probabilities near 1 would tie. See `negatives` for the priors."""

    model: Model
    priors: tuple[Tensor, ...]  # a number for each head, relation, tail and time

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def scores(self, triples: Tensor, column: int) -> Tensor:
        contents, size = get_parts(self.model), self.model.shape[column]
        indices = triples.T.int().repeat_interleave(size, 1).contiguous()
        indices[column] = torch.arange(size, device=triples.device).repeat(len(triples))
        form = WithOffsets(contents.form, tuple(prior.to(contents.form.like) for prior in self.priors))
        return form.values(indices).view(-1, size) + contents.link.offset


def reciprocals(facts: Tensor, relations: int) -> Tensor:
    """Each fact from its tail to its head. The reciprocals are numbered after the `relations`."""
    turned = facts.clone()
    turned[:, HEAD], turned[:, TAIL] = facts[:, TAIL], facts[:, HEAD]
    turned[:, RELATION] += relations
    return turned
