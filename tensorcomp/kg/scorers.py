"""What a scorer of links is, and the two that are factor models: embeddings, and a completed tensor."""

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
    """What ranking needs of a link predictor."""

    @property
    def device(self) -> torch.device: ...

    def score(self, triples: Tensor, column: int) -> Tensor:
        """Score each triple with every candidate in its `column`. Return (count, candidates); higher is likelier."""


@dataclass(frozen=True)
class Embeddings:
    """Embeddings with score(h, r, t) = Re sum(h * r * conj(t)).

    Heads are predicted as the tails of reciprocal relations.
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
    def average(cls, models: Sequence[Self]) -> Self:
        """Return the embeddings whose scores are the mean of those of the `models`. They have all their components."""
        joined: dict[str, Any] = {
            name: torch.cat([each.tables[name] for each in models], 1) for name in models[0].tables
        }
        for name in joined.keys() & {"relations", "timed"}:
            joined[name] /= len(models)
        return replace(models[0], **joined)

    @property
    def device(self) -> torch.device:
        """The device of the tables."""
        return self.entities.device

    @property
    def first_object(self) -> int:
        """The row of `entities` at which the objects begin."""
        return 0 if self.complex else len(self.entities) // 2

    @property
    def tables(self) -> dict[str, Tensor]:
        """All the fitted numbers, by the names of their fields."""
        return {name: table for name in TABLES if (table := getattr(self, name)) is not None}

    def map_tables(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return the embeddings with `change` applied to each table."""
        changed: dict[str, Any] = {name: change(table) for name, table in self.tables.items()}
        return replace(self, **changed)

    def multiply(self, first: Tensor, second: Tensor, conjugate: bool = False) -> Tensor:
        """Multiply rows elementwise, with the `first` conjugated if asked."""
        if not self.complex:
            return first * second
        first, second = (torch.view_as_complex(each.unflatten(1, (-1, 2))) for each in (first, second))
        return torch.view_as_real((first.conj() if conjugate else first) * second).flatten(1)

    def find_periods(self, times: Tensor) -> Tensor:
        """Return the row of `periods` that each time belongs to."""
        assert self.periods is not None
        return times * len(self.periods) // self.times

    def score(self, triples: Tensor, column: int) -> Tensor:
        """Score each triple with every candidate in its `column`, and return (count, candidates)."""
        forward, backward = triples, reverse_facts(triples, len(self.relations) // 2)
        if column in (HEAD, TAIL):
            facts = forward if column == TAIL else backward
            queries = self.multiply(self.entities[facts[:, HEAD]], self._compute_links(facts))
            return queries @ self.entities[self.first_object :].T
        if column == TIME:
            return self._score_times(forward) + self._score_times(backward)
        return self._score_relations(forward).chunk(2, 1)[0] + self._score_relations(backward).chunk(2, 1)[1]

    def score_candidates(self, triples: Tensor, column: int, candidates: Tensor) -> Tensor:
        """Score each triple with its own row of `candidates` as its head or its tail, in their shape."""
        facts = triples if column == TAIL else reverse_facts(triples, len(self.relations) // 2)
        queries = self.multiply(self.entities[facts[:, HEAD]], self._compute_links(facts))
        return (self.entities[candidates + self.first_object] @ queries[..., None])[..., 0]

    def _compute_links(self, facts: Tensor) -> Tensor:
        """Return the row r of each fact's relation at the fact's time."""
        links = self.relations[facts[:, RELATION]]
        if self.timed is None or self.periods is None:
            return links
        return links + self.multiply(self.timed[facts[:, RELATION]], self.periods[self.find_periods(facts[:, TIME])])

    def _compute_pairs(self, facts: Tensor) -> Tensor:
        """Return a row for each fact's two entities, whose dot product with a link is the score."""
        return self.multiply(self.entities[facts[:, HEAD]], self.entities[facts[:, TAIL] + self.first_object], True)

    def _score_relations(self, facts: Tensor) -> Tensor:
        pairs = self._compute_pairs(facts)
        scores = pairs @ self.relations.T
        if self.timed is None or self.periods is None:
            return scores
        return scores.addmm_(self.multiply(self.periods[self.find_periods(facts[:, TIME])], pairs, True), self.timed.T)

    def _score_times(self, facts: Tensor) -> Tensor:
        assert self.timed is not None
        assert self.periods is not None
        pairs, relations = self._compute_pairs(facts), facts[:, RELATION]
        changing = self.multiply(self.timed[relations], pairs, True) @ self.periods.T
        lasting = (pairs * self.relations[relations]).sum(1, keepdim=True)
        return (changing + lasting)[:, self.find_periods(torch.arange(self.times, device=self.device))]


@dataclass(frozen=True)
class Completed:
    """A completed tensor as a link predictor. Its scores are log-odds, since probabilities near 1 would tie.

    See `labelling.draw_labelled_entries` for the priors.
    """

    model: Model
    priors: tuple[Tensor, ...]  # a number for each head, relation, tail and time

    @property
    def device(self) -> torch.device:
        """The device of the model."""
        return next(self.model.parameters()).device

    def score(self, triples: Tensor, column: int) -> Tensor:
        """Score each triple with every candidate in its `column`, and return (count, candidates)."""
        everyone = torch.arange(self.model.shape[column], device=triples.device)
        return self.score_candidates(triples, column, everyone.expand(len(triples), -1))

    def score_candidates(self, triples: Tensor, column: int, candidates: Tensor) -> Tensor:
        """Score each triple with its own row of `candidates` in its `column`, in their shape."""
        parts = get_parts(self.model)
        indices = triples.T.int().repeat_interleave(candidates.shape[1], 1).contiguous()
        indices[column] = candidates.flatten()
        form = WithOffsets(parts.form, tuple(prior.to(parts.form.like) for prior in self.priors))
        return form.values(indices).view(candidates.shape) + parts.link.offset


def reverse_facts(facts: Tensor, relations: int) -> Tensor:
    """Turn each fact to lead from its tail to its head. The reciprocals are numbered after the `relations`."""
    turned = facts.clone()
    turned[:, HEAD], turned[:, TAIL] = facts[:, TAIL], facts[:, HEAD]
    turned[:, RELATION] += relations
    return turned
