"""Leaving slices with no observation out of a fit, where they would only dilute its density."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms import Form
from tensorcomp.models.gates import LocalFit
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations, Pattern, arrangement_of, assemble, get_pattern, select_entries
from tensorcomp.observations.checks import find_first_true
from tensorcomp.support.errors import DataWarning, warn


@dataclass(frozen=True)
class EmptySlices:
    """For each mode with empty slices, every slice's number among the observed ones, or -1."""

    numbers: dict[int, Tensor]

    @classmethod
    def fit(cls, data: Observations, modes: Iterable[int], kept: float = 0.0, predicted: Container[int] = ()) -> Self:
        """Warns of each of `modes` that has any. They stay in the fit where they are at most the share `kept`.

        Those of the `predicted` modes are seen to after the fit, so they are left out with no warning.
        """
        left_out = {}
        for mode in modes:
            if mode in arrangement_of(data).ordered_modes:
                continue
            seen = get_pattern(data).count_slice_entries(mode) > 0
            if mode in predicted:
                left_out[mode] = seen
                continue
            empty = int((~seen).sum())
            if empty:
                warn(
                    f"mode {mode} has no observation in {empty} of its {len(seen)} slices, such as "
                    f"{_named(data, mode, find_first_true(~seen))}; they are predicted from the other slices",
                    DataWarning,
                )
            if empty > kept * len(seen):
                left_out[mode] = seen
        return cls.of(left_out)

    @classmethod
    def of(cls, observed: Mapping[int, Tensor]) -> Self:
        """From the marks of the observed slices of some modes."""
        numbers = {}
        for mode, seen in observed.items():
            if not seen.all():
                numbers[mode] = torch.where(seen, seen.cumsum(0, dtype=torch.int32) - 1, -1)
        return cls(numbers)

    def apply(self, data: Observations) -> Observations:
        """The entries that lie in observed slices, renumbered. There may be none."""
        if not self.numbers:
            return data
        indices, shape = data.indices.clone(), list(data.shape)
        for mode, numbers in self.numbers.items():
            indices[mode] = numbers.index_select(0, indices[mode])
            shape[mode] = int(numbers.max()) + 1
        renumbered = _moved(data, indices, shape)
        inside = (indices >= 0).all(0)
        if inside.all():
            return renumbered
        return select_entries(renumbered, inside)

    def apply_to_form(self, form: Form) -> Form:
        """The form without the empty slices."""
        for mode, numbers in self.numbers.items():
            form = form.mixed(mode, partial(torch.index_select, dim=0, index=(numbers >= 0).nonzero()[:, 0]))
        return form

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        """A warm start without the empty slices."""
        return earlier._replace(form=self.apply_to_form(earlier.form))

    def invert(self, form: Form) -> Form:
        """The form at the full shape, with each empty slice the mean of the others."""
        for mode, numbers in self.numbers.items():
            form = form.mixed(mode, _with_mean).take_slices(mode, numbers)  # -1 is the mean
        return form

    def invert_entries(self, data: Observations) -> Observations:
        """The entries back at their own positions."""
        if not self.numbers:
            return data
        shape = [len(self.numbers[mode]) if mode in self.numbers else size for mode, size in enumerate(data.shape)]
        return _moved(data, self.invert_indices(data.indices), shape)

    def invert_indices(self, indices: Tensor) -> Tensor:
        """Positions among the observed slices as those among all."""
        indices = indices.clone()
        for mode, numbers in self.numbers.items():
            indices[mode] = (numbers >= 0).nonzero()[indices[mode], 0]
        return indices

    def invert_variances(self, variances: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """An empty slice is at least as uncertain as any other, and as the noise."""
        whole = list(variances)
        for mode, numbers in self.numbers.items():
            largest = whole[mode].max().clamp(min=1)
            whole[mode] = torch.cat([whole[mode], largest[None]])[numbers]
        return tuple(whole)

    def invert_local(self, fit: LocalFit) -> LocalFit:
        """An empty slice is as uncertain as the worst of the others."""
        noises, sizes = list(fit.noises), fit.local.sizes
        for mode, numbers in self.numbers.items():
            noises[mode] = torch.cat([noises[mode], noises[mode].max()[None]])[numbers]
            sizes = sizes.mixed(mode, lambda slices: torch.cat([slices, slices.amax(0, keepdim=True)])).take_slices(
                mode, numbers
            )
        return fit._replace(noises=tuple(noises), local=replace(fit.local, sizes=sizes))


def padded(form: Form, shape: tuple[int, ...]) -> Form:
    """The form at a larger shape, with each new slice the mean of the others."""
    places = {mode: torch.arange(size, device=form.like.device) for mode, size in enumerate(shape)}
    return EmptySlices.of({mode: places[mode] < size for mode, size in enumerate(form.shape)}).invert(form)


def _moved(data: Observations, indices: Tensor, shape: Sequence[int]) -> Observations:
    pattern = Pattern(indices, tuple(shape), get_pattern(data).shard, arrangement_of(data))
    return assemble(pattern, data.values, data.weights)


def _named(data: Observations, mode: int, index: int) -> str:
    if data.axes is None or data.axes[mode].labels == range(data.shape[mode]):
        return f"slice {index}"
    return f'slice {index} ({data.axes[mode].name} "{data.axes[mode].labels[index]}")'


def _with_mean(slices: Tensor) -> Tensor:
    return torch.cat([slices, slices.mean(0, keepdim=True)])
