"""Leaving slices with no observation out of a fit, where they would only dilute its density."""

from collections.abc import Iterable, Mapping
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
        renumbered, inside = assemble(Pattern(indices, tuple(shape)), data.values, data.weights), (indices >= 0).all(0)
        if inside.all():
            return renumbered
        return subset(renumbered, inside) if inside.any() else None

    def expand(self, form: Form) -> Form:
        """The form at the full shape, with each empty slice the mean of the others."""
        for mode, numbers in self.numbers.items():
            form = form.mixed(mode, partial(_spread, numbers=numbers))
        return form


def find_empty_slices(data: Observations, modes: Iterable[int]) -> Compaction:
    """Warns of each of `modes` that has any."""
    observed = {mode: pattern_of(data).slice_counts(mode) > 0 for mode in modes}
    for mode, seen in observed.items():
        if not seen.all():
            warn(
                f"mode {mode} has no observation in {int((~seen).sum())} of its {len(seen)} slices, such as slice "
                f"{int(seen.byte().argmin())}; they are predicted as the mean of the other slices",
                DataWarning,
            )
    return Compaction.of(observed)


def _spread(slices: Tensor, numbers: Tensor) -> Tensor:
    return torch.cat([slices, slices.mean(0, keepdim=True)])[numbers]
