"""Leaving slices with no observation out of a fit, where they would only dilute its density."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from tensorcomp.errors import DataWarning, warn
from tensorcomp.models.forms import Form
from tensorcomp.observations import Observations, Pattern, assemble, pattern_of, subset


@dataclass(frozen=True)
class Compaction:
    """For each mode with empty slices, every slice's number among the observed ones, or -1."""

    numbers: dict[int, Tensor]

    @classmethod
    def of(cls, observed: Mapping[int, Tensor]) -> "Compaction":
        """From the marks of the observed slices of some modes."""
        gapped = {mode: seen for mode, seen in observed.items() if not seen.all()}
        return cls(
            {mode: torch.where(seen, seen.cumsum(0, dtype=torch.int32) - 1, -1) for mode, seen in gapped.items()}
        )

    def compact(self, data: Observations) -> Observations | None:
        """The entries that lie in observed slices, renumbered. None if there are none."""
        if not self.numbers:
            return data
        indices, shape = data.indices.clone(), list(data.shape)
        for mode, numbers in self.numbers.items():
            indices[mode], shape[mode] = numbers.index_select(0, indices[mode]), int(numbers.max()) + 1
        renumbered = assemble(Pattern(indices, tuple(shape), pattern_of(data).shard), data.values, data.weights)
        inside = (indices >= 0).all(0)
        if inside.all():
            return renumbered
        return subset(renumbered, inside) if inside.any() else None

    def restrict(self, form: Form) -> Form:
        for mode, numbers in self.numbers.items():
            form = form.mixed(mode, partial(torch.index_select, dim=0, index=(numbers >= 0).nonzero()[:, 0]))
        return form

    def expand_held_out(self, held_out: tuple[Tensor, Observations] | None) -> tuple[Tensor, Observations] | None:
        """With the entries back at their own positions."""
        if held_out is None or not self.numbers:
            return held_out
        predicted, held = held_out
        indices, shape = held.indices.clone(), list(held.shape)
        for mode, numbers in self.numbers.items():
            indices[mode], shape[mode] = (numbers >= 0).nonzero()[indices[mode], 0], len(numbers)
        return predicted, assemble(Pattern(indices, tuple(shape)), held.values, held.weights)

    def expand_doubts(self, doubts: Sequence[Tensor]) -> list[Tensor]:
        """An empty slice is at least as doubtful as any other."""
        padded = (torch.cat([each, each.max().clamp(min=1)[None]]) for each in doubts)
        return [each[self.numbers[mode]] if mode in self.numbers else each[:-1] for mode, each in enumerate(padded)]

    def expand(self, form: Form) -> Form:
        """The form at the full shape, with each empty slice the mean of the others."""
        for mode, numbers in self.numbers.items():
            form = form.mixed(mode, partial(_spread, numbers=numbers))
        return form


def find_empty_slices(data: Observations, modes: Iterable[int], kept: float = 0.0) -> Compaction:
    """Warns of each of `modes` that has any. They stay in the fit where they are at most the share `kept`."""
    observed = {mode: pattern_of(data).slice_counts(mode) > 0 for mode in modes}
    for mode, seen in observed.items():
        if not seen.all():
            warn(
                f"mode {mode} has no observation in {int((~seen).sum())} of its {len(seen)} slices, such as slice "
                f"{int(seen.byte().argmin())}; they are predicted from the other slices",
                DataWarning,
            )
    return Compaction.of({mode: seen for mode, seen in observed.items() if (~seen).sum() > kept * len(seen)})


def padded(form: Form, shape: tuple[int, ...]) -> Form:
    """The form at a larger shape, with each new slice the mean of the others."""
    places = {mode: torch.arange(size, device=form.like.device) for mode, size in enumerate(shape)}
    return Compaction.of({mode: places[mode] < size for mode, size in enumerate(form.shape)}).expand(form)


def _spread(slices: Tensor, numbers: Tensor) -> Tensor:
    return torch.cat([slices, slices.mean(0, keepdim=True)])[numbers]
