"""The slices that have no entry: predicting them from what is known of them, and how far that errs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.models.forms.base import Form
from tensorcomp.models.new_labels import OFTEN_EMPTY
from tensorcomp.models.slice_prior import SlicePrior
from tensorcomp.observations.entries import Observations, get_axes, get_pattern, is_sharded, thin_entries
from tensorcomp.side.sides import Clues

# So many entries tell how far a slice lies from its prediction.
MOST_ENTRIES = 50_000
# Neighbouring slices are alike if their mean squared difference is this share of that between any two.
ALIKE = 0.3
# The typical slice differs from the plain mean if the counts of entries vary this many times as much as by chance.
UNEVEN = 3.0


class Blank(NamedTuple):
    """Entries of a mode's observed slices, predicted as if they lay in one of its empty slices."""

    mode: int
    is_empty: Tensor  # for each of the mode's slices
    entries: Observations
    predicted: Tensor


def predict_empty_slices(
    form: Form, entries: Observations, modes: Sequence[int], is_plain: bool
) -> tuple[Form, list[Blank]]:
    """Return the form with the empty slices of these modes as their `SlicePrior` has them, and a `Blank` for each.

    A fit takes a slice with no entry for one that is hardly ever seen, and such slices may be far from typical.
    Slices of which nothing is known stay as they are if the form fills them from their neighbours, or if the data
    are no plain tensor, since a structure may know more of them.
    """
    blanks: list[Blank] = []
    for mode in modes:
        axis, counts = get_axes(entries)[mode], get_pattern(entries).count_slice_entries(mode)
        is_empty, clues = counts == 0, Clues(len(axis), axis.features, axis.points)
        is_described = axis.features is not None or axis.points is not None
        if is_sharded(entries) or (~is_empty).sum() < 2:
            continue
        some = thin_entries(entries, MOST_ENTRIES)
        if not is_described and _fills_from_neighbours(form, some.indices, mode, is_empty):
            continue
        prior = SlicePrior.fit(form, mode, counts, clues)
        if is_described or (is_plain and _is_uneven(counts[~is_empty].float())):
            form = _replace_slices(form, mode, prior, is_empty)
        if axis.points is None or counts.sum() >= OFTEN_EMPTY * (~is_empty).sum():
            blanks.append(Blank(mode, is_empty, some, _predict_as_empty(form, some.indices, mode, prior, is_empty)))
    return form, blanks


def _is_uneven(counts: Tensor) -> bool:
    return bool(counts.var() > UNEVEN * counts.mean())


def _replace_slices(form: Form, mode: int, prior: SlicePrior, is_empty: Tensor) -> Form:
    """Return the form with the prior's predictions in the marked slices. With no clues, they are all one slice."""
    own = torch.arange(len(is_empty), dtype=torch.int32, device=is_empty.device)
    clues, added = Clues(1), torch.zeros_like(own)
    if prior.regression is not None or prior.clues.points is not None:
        clues, added = prior.clues.take(is_empty.nonzero()[:, 0]), is_empty.cumsum(0, dtype=torch.int32) - 1
    longer = form.append_slices(mode, prior.make_mix(clues), clues.points)
    return longer.take_slices(mode, torch.where(is_empty, len(own) + added, own))


def _predict_as_empty(form: Form, indices: Tensor, mode: int, prior: SlicePrior, is_empty: Tensor) -> Tensor:
    """Return what would be predicted at the positions if each one's slice had no entry."""
    if prior.regression is None:
        predicted, used = _predict_in_slices(form, indices, mode, is_empty.nonzero()[:, 0]), 1 / (~is_empty).sum()
    else:
        predicted = form.mixed(mode, prior.make_mix(prior.clues, skipped=1)).values(indices)
        used = predicted.new_tensor(prior.regression.freedom)
    # The prediction has seen each entry's own slice. Without that one, it would lie this much further away.
    return predicted + (predicted - form.values(indices)) * used / (1 - used)


def _fills_from_neighbours(form: Form, indices: Tensor, mode: int, is_empty: Tensor) -> bool:
    """Return whether the form's slices, the empty ones too, are like their neighbours in the fibres of `indices`."""
    every = torch.arange(len(is_empty), device=indices.device)
    for slices in (every, every[is_empty]):
        own = _predict_in_slices(form, indices, mode, slices)
        previous = _predict_in_slices(form, indices, mode, torch.where(slices > 0, slices - 1, 1))
        if not (own - previous).square().mean() < ALIKE * (own - form.values(indices)).square().mean():
            return False
    return True


def _predict_in_slices(form: Form, indices: Tensor, mode: int, slices: Tensor) -> Tensor:
    """Return the form's values at the positions, after each is moved along `mode` to one of the `slices` in turn."""
    moved = indices.clone()
    moved[mode] = slices[torch.arange(indices.shape[1], device=indices.device) % len(slices)]
    return form.values(moved)
