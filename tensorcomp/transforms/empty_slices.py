"""Leaving slices with no observation out of a fit, where they would only dilute its density."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.calibration import Calibration
from tensorcomp.models.forms import Form
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, Pattern, assemble, get_axes, get_pattern, select_entries
from tensorcomp.observations.checks import find_first_true
from tensorcomp.support.errors import DataWarning, warn
from tensorcomp.transforms.base import Transform


@dataclass(frozen=True)
class EmptySlices(Transform):
    """Drops the empty slices of some modes. The model predicts each as the mean of the others."""

    numbers: dict[int, Tensor]  # for each mode that has any: every slice's number among the observed ones, or -1
    axes: tuple[Axis, ...]  # of the data
    kept_axes: tuple[Axis, ...]
    blank_modes: tuple[int, ...] = ()  # those with empty slices that no graph predicts, dropped or not

    @classmethod
    def fit(cls, data: Observations, modes: Iterable[int], tolerated: float = 0.0) -> Self:
        """Warn of each of the modes that has empty slices, and drop them if they exceed the `tolerated` share.

        Those of a mode with a graph, features or coordinates are predicted from them, so they get no warning.
        """
        axes, observed, blank_modes = get_axes(data), {}, []
        for mode in modes:
            seen = get_pattern(data).count_slice_entries(mode) > 0
            empty = int((~seen).sum())
            if empty and axes[mode].graph is None:
                blank_modes.append(mode)
            if empty and axes[mode].graph is None and axes[mode].features is None and axes[mode].points is None:
                warn(
                    f"mode {mode} has no observation in {empty} of its {len(seen)} slices, such as "
                    f"{_name_slice(axes[mode], find_first_true(~seen))}; they are predicted from the other slices",
                    DataWarning,
                )
            if empty > tolerated * len(seen) or axes[mode].graph is not None:
                observed[mode] = seen
        return replace(cls.keep(observed, axes), blank_modes=tuple(blank_modes))

    @classmethod
    def keep(cls, observed: Mapping[int, Tensor], axes: tuple[Axis, ...]) -> Self:
        """Return the transform that keeps the marked slices of some modes."""
        numbers, kept_axes = {}, list(axes)
        for mode, seen in observed.items():
            if not seen.all():
                numbers[mode] = torch.where(seen, seen.cumsum(0, dtype=torch.int32) - 1, -1)
                kept_axes[mode] = axes[mode].take(seen.nonzero()[:, 0].cpu().numpy())
        return cls(numbers, axes, tuple(kept_axes))

    def apply(self, data: Observations) -> Observations:
        """Return the entries that lie in the kept slices, renumbered. There may be none."""
        if not self.numbers:
            return data
        indices = data.indices.clone()
        for mode, numbers in self.numbers.items():
            indices[mode] = numbers.index_select(0, indices[mode])
        renumbered = _move_entries(data, indices, self.kept_axes)
        inside = (indices >= 0).all(0)
        if inside.all():
            return renumbered
        return select_entries(renumbered, inside)

    def drop_graph_slices(self, indices: Tensor) -> Tensor:
        """Return the positions but for those in empty slices that a graph will predict, with errors of their own."""
        for mode, numbers in self.numbers.items():
            if self.axes[mode].graph is not None:
                indices = indices[:, numbers[indices[mode]] >= 0]
        return indices

    def apply_to_form(self, form: Form) -> Form:
        """Return the form without the empty slices."""
        for mode, numbers in self.numbers.items():
            form = form.take_slices(mode, (numbers >= 0).nonzero()[:, 0])
        return form

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        return earlier._replace(form=self.apply_to_form(earlier.form))

    def invert(self, fitted: FittedParts) -> FittedParts:
        calibration = fitted.calibration
        for mode, numbers in self.numbers.items():
            calibration = _restore_calibration(calibration, mode, numbers)
        if calibration.sample:
            indices, *values = calibration.sample
            calibration = replace(calibration, sample=(self.invert_indices(indices), *values))
        return fitted._replace(form=self.invert_form(fitted.form), calibration=calibration)

    def invert_form(self, form: Form) -> Form:
        """Return the form at the full shape, with each empty slice the mean of the others."""
        for mode, numbers in self.numbers.items():
            form = _restore_slices(form, mode, numbers)
        return form

    def invert_entries(self, data: Observations) -> Observations:
        """Return the entries back at their own positions."""
        if not self.numbers:
            return data
        return _move_entries(data, self.invert_indices(data.indices), self.axes)

    def invert_indices(self, indices: Tensor) -> Tensor:
        indices = indices.clone()
        for mode, numbers in self.numbers.items():
            indices[mode] = (numbers >= 0).nonzero()[indices[mode], 0]
        return indices


def pad_form(form: Form, shape: tuple[int, ...]) -> Form:
    """Return the form at a larger shape, with each new slice the mean of the others."""
    for mode, (old, new) in enumerate(zip(form.shape, shape, strict=True)):
        if new > old:
            places = torch.arange(new, dtype=torch.int32, device=form.like.device)
            form = _restore_slices(form, mode, torch.where(places < old, places, -1))
    return form


def _restore_slices(form: Form, mode: int, numbers: Tensor) -> Form:
    """Return the form's slices with these numbers, where -1 stands for their mean."""
    return form.append_mean_slice(mode).take_slices(mode, numbers)


def _restore_calibration(calibration: Calibration, mode: int, numbers: Tensor) -> Calibration:
    """Make each empty slice, whose number is -1, as uncertain as the worst of the others."""
    noises = list(calibration.noises)
    noises[mode] = _append_largest(noises[mode])[numbers]
    variances, local = list(calibration.variances), calibration.local
    if variances:
        variances[mode] = _append_largest(variances[mode])[numbers]
    if local is not None:
        local = replace(local, sizes=local.sizes.mixed(mode, _append_largest).take_slices(mode, numbers))
    elif variances:  # nothing is known of the slice, so it is at least as uncertain as the noise
        variances[mode] = torch.where(numbers < 0, variances[mode].clamp(min=1), variances[mode])
    return replace(calibration, noises=tuple(noises), variances=tuple(variances), local=local)


def _append_largest(slices: Tensor) -> Tensor:
    return torch.cat([slices, slices.amax(0, keepdim=True)])


def _move_entries(data: Observations, indices: Tensor, axes: tuple[Axis, ...]) -> Observations:
    pattern = Pattern(indices, tuple(map(len, axes)), get_pattern(data).shard, axes)
    return assemble(pattern, data.values, data.weights)


def _name_slice(axis: Axis, index: int) -> str:
    if axis.labels == range(len(axis)):
        return f"slice {index}"
    return f'slice {index} ({axis.name} "{axis.labels[index]}")'
