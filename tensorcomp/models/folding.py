"""Completing slices that a model has not seen, as combinations of those that it has.

The model's slices along a mode are taken as a sample from a normal distribution, which is then conditioned on a new
slice's entries. That needs nothing of a form but its values, so it serves them all.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.kernels.designs import Lookup
from tensorcomp.linalg.factorisations import compute_left_svd
from tensorcomp.linalg.multilinear import drop_modes
from tensorcomp.models.forms import Form
from tensorcomp.models.new_labels import append_slices, get_side
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.slice_prior import SlicePrior, sample_fibres
from tensorcomp.observations import (
    Axis,
    Observations,
    Pattern,
    assemble,
    checks,
    convert_like,
    frames,
    get_pattern,
    replace_values,
    select_entries,
)
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.foreign import is_sparse
from tensorcomp.observations.tables import long_frames
from tensorcomp.observations.times import date_rows
from tensorcomp.side.sides import Clues
from tensorcomp.support.packing import pack

# The ways in which slices differ that are kept.
DIRECTIONS = 64
# They are found from about so many values, in at most so many fibres.
SAMPLED_VALUES = 2**22
MOST_FIBRES = 2048
# The least-squares problems that are solved in turn where the link is not linear.
REWEIGHTINGS = 8
LEAST_VARIANCE = 1e-10


class SliceBases:
    """A model's latest `find_slice_basis`. Finding that takes a hundred times as long as folding in one slice."""

    def __init__(self) -> None:
        self._latest: tuple[object, Form] | None = None

    def find(self, form: Form, mode: int) -> Form:
        """Return the basis along `mode`. It is found anew if the form has changed, as by fine-tuning."""
        layout, tensors = pack(form)
        sums = torch.stack([each.sum().double() for each in tensors.values()]).tolist()
        key = mode, layout, sums, [(each.data_ptr(), each.shape) for each in tensors.values()]
        latest = self._latest
        if latest is None or latest[0] != key:
            with torch.inference_mode(False):  # so that it serves outside that mode too
                self._latest = latest = key, find_slice_basis(form, mode)
        return latest[1]


class NewSlices(NamedTuple):
    """What `fold_in` was given: slices along `mode`, which have the model's size in every other mode."""

    entries: Observations | None  # in the user's units; None if there is none
    mode: int
    shape: tuple[int, ...]
    axes: tuple[Axis, ...] | None
    bases: SliceBases | None = None  # the model's own


def read_new_slices(parts: FittedParts, data: Any, mode: int) -> NewSlices:
    """Return the user's data as new slices of a model. Raise a ValueError if they do not fit it."""
    new, old_shape = _convert_slices(parts, data, mode), parts.form.shape
    if (
        len(new.shape) != len(old_shape)
        or mode >= len(old_shape)
        or drop_modes(new.shape, mode) != drop_modes(old_shape, mode)
    ):
        raise ValueError(f"new slices must have the model's shape {old_shape} in all but mode {mode}, got {new.shape}")
    for other, (ours, theirs) in enumerate(zip(parts.axes or (), new.axes or (), strict=False)):
        if other != mode and ours.labels != theirs.labels:
            raise ValueError(f"new slices must have the model's labels for {ours.name}, in the same order")
    if parts.coding is not None and mode == parts.coding.mode and parts.coding.changes_values:
        raise ValueError("the columns of this table each have a kind of their own, so a new one needs a new fit")
    return new


def convert_placed_rows(parts: FittedParts, rows: long_frames.PlacedRows, mode: int) -> NewSlices:
    """Return the rows of a long frame as new slices of a model."""
    entries = rows.collect_known_entries()
    return NewSlices(entries and entries.to(parts.form.like.device), mode, tuple(map(len, rows.axes)), rows.axes)


def read_clues(parts: FittedParts, new: NewSlices, features: Any, coordinates: Any) -> Clues | None:
    """Return the features and the points of the new slices, from the user's options or their labels; or None."""
    side, axis = get_side(parts, new.mode), (new.axes or make_counting_axes(new.shape))[new.mode]
    is_given = features is not None or coordinates is not None
    if not is_given and (parts.structure.build_methods() or not (side.features or side.points)):
        return None
    clues = side.read_clues(features, coordinates, axis, new.axes is not None and axis.labels != range(len(axis)))
    return clues if clues.mark_known(side.counts.device).any() else None


def fold_with_clues(parts: FittedParts, new: NewSlices, clues: Clues) -> FittedParts:
    """Return a model of new slices that have features or points."""
    if new.entries is not None:
        return combine_slices(parts, new, clues)
    longer, mode = append_slices(parts, new.mode, clues), new.mode
    numbers = parts.form.shape[mode] + torch.arange(clues.size, dtype=torch.int32, device=parts.form.like.device)
    coding = longer.coding
    if coding is not None and coding.coded is not None:
        coding = replace(coding, coded=coding.coded.take_slices(mode, numbers))
    form, calibration = longer.form.take_slices(mode, numbers), longer.calibration.take_slices(mode, numbers)
    return longer._replace(form=form, calibration=calibration, axes=new.axes, coding=coding, left_out=None)


def combine_slices(parts: FittedParts, new: NewSlices, clues: Clues | None = None) -> FittedParts:
    """Return a model of the new slices, each of which is the likeliest combination of the model's own."""
    form, calibration, mode = parts.form, parts.calibration, new.mode
    if parts.coding is not None and mode == parts.coding.mode:
        parts = parts._replace(coding=None)
    entries = new.entries and encode_numbers(new.entries, parts)
    coding, size = parts.coding, new.shape[mode]
    expected = None
    if clues is None and (coding is None or coding.coded is None):
        basis = (new.bases or SliceBases()).find(form, mode)
    else:
        directions = find_slice_directions(form, mode)
        basis = _combine_directions(form, mode, directions)
        if coding is not None and coding.coded is not None:  # the coded table is combined in the same way
            coding = replace(coding, coded=_combine_directions(coding.coded, mode, directions))
        if clues is not None and directions.shape[1]:
            expected = _expect_amounts(parts, mode, len(directions) * directions, clues)
    if entries is not None and basis.shape[mode] > 1:
        amounts, variances = _condition_amounts(parts, basis, entries, mode, expected)
    else:
        amounts = form.like.new_zeros((size, basis.shape[mode] - 1))
        variances = calibration.variances[mode].max().repeat(size)

    def mix(slices: Tensor) -> Tensor:
        return slices[0] + torch.tensordot(amounts.to(slices), slices[1:] - slices[0], 1)

    if coding is not None and coding.coded is not None:
        coding = replace(coding, coded=coding.coded.mixed(mode, mix)).look_up_levels(None)
    calibration = calibration.for_new_slices(mode, calibration.noises[mode].mean().repeat(size), variances)
    return parts._replace(
        form=basis.mixed(mode, mix), calibration=calibration, axes=new.axes, coding=coding, left_out=None
    )


def encode_numbers(entries: Observations, parts: FittedParts) -> Observations | None:
    """Return those of the user's entries that are fitted as numbers, as the model's link encodes them; or None."""
    like, coding = parts.form.like, parts.coding
    if coding is not None:
        variables = entries.indices[coding.mode]
        entries = replace_values(entries, coding.encode_numbers(entries.values, variables))
        entries = select_entries(entries, (coding.is_number & ~coding.is_angle)[variables] & ~entries.values.isnan())
    if entries.count == 0:
        return None
    weights = entries.weights
    if weights is not None:
        weights = (weights / weights.mean()).to(like)
    return assemble(get_pattern(entries), parts.link.encode(entries.values, like.dtype), weights)


def find_slice_basis(form: Form, mode: int) -> Form:
    """Return the form whose slices along `mode` are the mean one, and then that plus each main direction in turn."""
    return _combine_directions(form, mode, find_slice_directions(form, mode))


def find_slice_directions(form: Form, mode: int) -> Tensor:
    """Return the main ways (size, count) in which the slices along `mode` differ from their mean.

    Each is a combination of the slices that adds up to zero, scaled so that its amount in a slice has variance 1.
    """
    size = form.shape[mode]
    fibres = min(max(SAMPLED_VALUES // size, 2 * DIRECTIONS), MOST_FIBRES)
    sample = sample_fibres(form.averageable, mode, fibres)
    floor = 100 * torch.finfo(sample.dtype).eps * sample.norm()
    sample = sample - sample.mean(0)
    is_wide = size <= fibres
    values, vectors = compute_left_svd(sample if is_wide else sample.T)
    count = int((values[:DIRECTIONS] > floor).sum())
    vectors = vectors[:, :count]
    if not is_wide:
        vectors = sample @ (vectors / values[:count])
    return (vectors - vectors.mean(0)) / math.sqrt(size)


def _convert_slices(parts: FittedParts, data: Any, mode: int) -> NewSlices:
    """Convert the user's data, which here may have no entry at all."""
    if parts.axes and (layout := long_frames.find_layout(data, parts.axes)) is not None:
        return convert_placed_rows(parts, long_frames.place_new_slices(data, layout, parts.axes, mode), mode)
    kinds = parts.axes[-1].variables if parts.axes else None
    if frames.is_frame(data) and kinds is not None and data.shape[1] == len(kinds):
        rows, columns = frames.read_axes(data)
        if torch.from_numpy(frames.stack_columns(frames.read_columns(data), kinds)).isnan().all():
            return NewSlices(None, mode, tuple(data.shape), _date_axes(data, (rows, replace(columns, variables=kinds))))
    elif _is_blank_array(data):
        return NewSlices(None, mode, tuple(data.shape), None)
    entries = convert_like(data, parts.axes).to(parts.form.like.device)
    return NewSlices(entries, mode, entries.shape, _date_axes(data, entries.axes))


def _date_axes(data: Any, axes: tuple[Axis, ...] | None) -> tuple[Axis, ...] | None:
    """Return the axes with the times of a frame's rows, which may be among its columns."""
    if axes is None or axes[-1].variables is None or not frames.is_frame(data):
        return axes
    return date_rows(axes[0], frames.read_columns(data), axes[-1].variables)[0], axes[-1]


def _is_blank_array(data: Any) -> bool:
    if isinstance(data, Observations) or is_sparse(data) or frames.is_frame(data):
        return False
    return bool(checks.as_tensor(data, "data").isnan().all())


def _combine_directions(form: Form, mode: int, directions: Tensor) -> Form:
    """Each direction is added to the mean slice, since a form can only be averaged."""
    combinations = torch.nn.functional.pad(directions.T, (0, 0, 1, 0))

    def combine(slices: Tensor) -> Tensor:
        return slices.mean(0) + torch.tensordot(combinations.to(slices), slices, 1)

    return form.mixed(mode, combine)


def _evaluate_basis(basis: Form, indices: Tensor, mode: int) -> Tensor:
    """Return the values (count, basis slices) that each slice of the basis has in the fibres of these positions."""
    width, values = basis.shape[mode], []
    for part in indices.split(max(SAMPLED_VALUES // width, 1), 1):
        cells = part.repeat_interleave(width, 1)
        cells[mode] = torch.arange(width, device=cells.device).repeat(part.shape[1])
        values.append(basis.values(cells).view(-1, width))
    return torch.cat(values)


def _expect_amounts(parts: FittedParts, mode: int, amounts: Tensor, clues: Clues) -> tuple[Tensor, Tensor]:
    """Return the means and the variances (new slices, directions) of the amounts, from those of the model's slices."""
    side = get_side(parts, mode)
    prior = SlicePrior.fit(parts.form, mode, side.counts, side.clues)
    with_clues, without = (prior.measure_doubt(amounts, is_known) for is_known in (True, False))
    variances = torch.where(clues.mark_known(amounts.device)[:, None], with_clues, without)
    return prior.make_mix(clues)(amounts), variances.clamp(min=LEAST_VARIANCE)


def _condition_amounts(
    parts: FittedParts, basis: Form, data: Observations, mode: int, expected: tuple[Tensor, Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Return each new slice's amounts of the directions, and the variance that their doubt adds, over the noise's.

    Their prior has the `expected` means and variances, or else 0 and 1.
    """
    rows, count = kernels.sort_by_mode(data, mode), basis.shape[mode] - 1
    slices = kernels.expand_row_indices(rows.starts, data.count)
    values = _evaluate_basis(basis, torch.cat([rows.indices[:mode], slices[None], rows.indices[mode:]]), mode)
    mean = values[:, 0].contiguous()
    design = values[:, 1:] - mean[:, None]
    centres, spreads = expected or (mean.new_zeros((data.shape[mode], count)), mean.new_ones(count))
    mean = mean + (design * centres[slices]).sum(1)

    numbers = torch.arange(data.count, dtype=torch.int32, device=data.device)
    pattern = Pattern(torch.stack([slices, numbers]), (data.shape[mode], data.count))
    entries, predicted = assemble(pattern, rows.values, rows.weights), mean
    noise = parts.link.choose_noise_variance(max(parts.calibration.variance, LEAST_VARIANCE))
    ridge = torch.diag_embed(noise / spreads.double())
    for _ in range(REWEIGHTINGS):
        squares = parts.link.linearise(predicted, entries)
        weights = None if squares.weights is None else squares.weights.double()
        residuals = assemble(pattern, (squares.values - mean).double(), weights)
        grams, moments = kernels.build_row_systems(residuals, Lookup(design.double()[:, None], (0, 1), {}), 0)
        inverses = torch.linalg.inv(grams + ridge)
        amounts = (inverses @ moments[..., None])[..., 0].to(mean)
        predicted = mean + (design * amounts[pattern.indices[0]]).sum(1)
        if squares is entries:
            break
    return centres + amounts, (inverses * (design.T @ design / data.count)).sum((1, 2)).to(mean)
