"""A tensor with two modes of the same things, whose mirrored cells are equal, such as a chart of distances."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models import draws
from tensorcomp.models.folding import NewSlices, combine_slices
from tensorcomp.models.forms import Blend, Mirrored
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import Axis, Observations, Pattern, assemble, get_axes, select_entries
from tensorcomp.observations.axes import find_twin_modes
from tensorcomp.observations.pattern import unravel_cells
from tensorcomp.observations.sorting import find_positions, sort_lexicographically, swap_modes, take_columns
from tensorcomp.observations.splits import Splits, count_folds, mark_at_random, split_by_marks
from tensorcomp.observations.totals import has_labels
from tensorcomp.structures.tensor import PlainTensor
from tensorcomp.transforms.base import Transform

# So many mirrored pairs, or entries in one triangle, tell that it is no chance.
FEWEST_PAIRS = 10
# Mirrored values agree if they differ by this share of their deviation.
AGREEMENT = 0.01
# In larger data, only the entries of the first slices are compared: about so many.
SAMPLED = 200_000


@dataclass(frozen=True)
class Symmetric(PlainTensor, tag="structure.symmetric"):
    """Cells that equal their mirror images across two modes."""

    modes: tuple[int, int]

    @classmethod
    def detect(cls, data: Observations) -> Self | None:  # type: ignore[override]
        """Mirrored entries must agree. If there are none, one triangle must be empty, and the modes plainly twins."""
        for modes in _list_square_modes(data):
            if _is_symmetric(data, modes):
                return cls(modes)
        return None

    @classmethod
    def impose(cls, data: Observations) -> Self:
        if (found := cls.detect(data)) is not None:
            return found
        if not (pairs := _list_square_modes(data)):
            raise ValueError(
                f"symmetry needs two modes with the same labels in the same order, and no graph, but the data of shape "
                f'{data.shape} have none. Leave structure out, or pass "tensor".'
            )
        return cls(pairs[0])

    def describe(self, axes: Sequence[Axis]) -> str:
        if len(axes) == 2:
            return "a symmetric matrix"
        return f"a tensor that is symmetric in {axes[self.modes[0]].name} and {axes[self.modes[1]].name}"

    def build_transforms(self, data: Observations) -> Sequence[Transform]:
        return (Mirror.fit(data, self.modes),)

    def hold_out(self, data: Observations, effort: float, generator: torch.Generator) -> Splits:
        """An entry is held out with its mirror image, which would otherwise give it away."""
        pairs = find_positions(_move_below_diagonal(data.indices, self.modes), data.indices, data.shape)
        pairs = pairs.unique(return_inverse=True)[1]
        marks = mark_at_random(int(pairs.max()) + 1, data, count_folds(data, effort), generator)
        return Splits([split_by_marks(data, held[pairs]) for held in marks], (1,) * data.order)

    def measure_open_share(self, gaps: Tensor, data: Observations) -> float:
        """A gap whose image is observed is among the `gaps` twice, since those were mirrored too."""
        unknown = int((find_positions(gaps, data.indices, data.shape) < 0).sum())
        return 2 * unknown / max(gaps.shape[1] + unknown, 1)

    def fold_in(self, parts: FittedParts, new: NewSlices) -> FittedParts:
        """The new slices have no mirror images among the model's cells, so they are those of a plain tensor."""
        return combine_slices(parts._replace(form=parts.form.smooth), new)._replace(structure=PlainTensor())

    def draw(self, parts: FittedParts, entries: Observations | None, generator: torch.Generator) -> draws.Field:
        field = super().draw(parts, entries, generator)

        def draw_pairs(indices: Tensor) -> Tensor:
            cells, places = _move_below_diagonal(indices, self.modes).unique(dim=1, return_inverse=True)
            return field(cells.contiguous())[places]

        return draw_pairs


@dataclass(frozen=True)
class Mirror(Transform):
    """Adds each entry's mirror image where that is a gap. The model has the entry's own value there.

    A diagonal of one value, as that of distances or of correlations, is a convention that no fit should follow. So it
    is left out, and the model has that value all along it.
    """

    modes: tuple[int, int]
    known: Observations  # the images that it adds to the data, with the diagonal if that has one value
    drops_diagonal: bool

    @classmethod
    def fit(cls, data: Observations, modes: tuple[int, int]) -> Self:
        """Return the transform for these entries."""
        images = _find_images(data, modes)
        value = _find_diagonal_value(data, modes)
        is_diagonal = data.indices[modes[0]] == data.indices[modes[1]]
        is_too_sparse = math.prod(data.shape) // data.shape[modes[0]] > data.count  # to hold the whole diagonal
        if value is None or is_diagonal.all() or is_too_sparse or has_labels(data):
            return cls(modes, images, False)
        cells = _list_diagonal_cells(data, modes)
        pattern = Pattern(torch.cat([images.indices, cells], 1), data.shape)
        return cls(modes, assemble(pattern, torch.cat([images.values, value.expand(cells.shape[1])]), None), True)

    def apply(self, data: Observations) -> Observations:
        if self.drops_diagonal:
            data = select_entries(data, data.indices[self.modes[0]] != data.indices[self.modes[1]])
        images = _find_images(data, self.modes)
        indices = torch.cat([data.indices, images.indices], 1)
        order = sort_lexicographically(indices, data.shape, range(data.order))
        weights = None
        if data.weights is not None and images.weights is not None:
            weights = torch.cat([data.weights, images.weights])[order]
        pattern = Pattern(take_columns(indices, order), data.shape, None, data.axes)
        return assemble(pattern, torch.cat([data.values, images.values])[order], weights)

    def apply_to_model(self, earlier: FittedParts) -> FittedParts:
        return earlier

    def invert(self, fitted: FittedParts) -> FittedParts:
        form, link = fitted.form, fitted.link
        cells, scores = self.known.indices[:, :0], form.like.new_zeros(0)
        if link.is_additive:  # otherwise no score gives the value itself
            cells = torch.cat([self.known.indices, swap_modes(self.known.indices, self.modes)], 1)
            scores = link.encode(self.known.values, form.like.dtype).repeat(2)
        return fitted._replace(
            form=Blend((Mirrored(form, self.modes, cells, scores),), (1.0,), form.smooth),
            calibration=replace(fitted.calibration, exact=cells),
        )


def _find_images(data: Observations, modes: tuple[int, int]) -> Observations:
    """Return the entries' mirror images that are not among them. They are not sorted, and there may be none."""
    images = assemble(Pattern(swap_modes(data.indices, modes), data.shape), data.values, data.weights)
    return select_entries(images, find_positions(images.indices, data.indices, data.shape) < 0)


def _find_diagonal_value(data: Observations, modes: tuple[int, int]) -> Tensor | None:
    """Return the value of the entries on the diagonal if there are several, and all have the same; or None."""
    diagonal = data.values[data.indices[modes[0]] == data.indices[modes[1]]]
    if len(diagonal) > 2 and (diagonal == diagonal[0]).all():
        return diagonal[0]
    return None


def _list_diagonal_cells(data: Observations, modes: tuple[int, int]) -> Tensor:
    """Return the positions (order, count) of the cells whose indices in the two modes are equal."""
    shape = tuple(1 if mode == modes[1] else size for mode, size in enumerate(data.shape))
    cells = unravel_cells(torch.arange(math.prod(shape), device=data.device), shape)
    cells[modes[1]] = cells[modes[0]]
    return cells


def _move_below_diagonal(indices: Tensor, modes: tuple[int, int]) -> Tensor:
    return torch.where(indices[modes[0]] < indices[modes[1]], swap_modes(indices, modes), indices)


def _list_square_modes(data: Observations) -> list[tuple[int, int]]:
    """Return the pairs of modes that have the same labels, which may be mere counting, and no graph."""
    axes = get_axes(data)
    modes = [mode for mode, axis in enumerate(axes) if len(axis) > 1 and axis.graph is None]
    modes = [mode for mode in modes if axes[mode].first_columns is None]
    return [pair for pair in itertools.combinations(modes, 2) if axes[pair[0]].labels == axes[pair[1]].labels]


def _is_symmetric(data: Observations, modes: tuple[int, int]) -> bool:
    if data.count > SAMPLED:
        corner = data.shape[modes[0]] * (SAMPLED / data.count) ** 0.5
        data = select_entries(data, data.indices[modes[0]].maximum(data.indices[modes[1]]) < math.ceil(corner))
    rows, columns = data.indices[modes[0]], data.indices[modes[1]]
    above, below = int((rows < columns).sum()), int((rows > columns).sum())
    if max(above, below) < FEWEST_PAIRS:
        return False
    if min(above, below) == 0:
        has_even_diagonal = _find_diagonal_value(data, modes) is not None
        return has_even_diagonal or find_twin_modes([get_axes(data)[mode] for mode in modes]) is not None

    places = find_positions(swap_modes(data.indices, modes), data.indices, data.shape)
    is_paired = (places >= 0) & (rows < columns)
    values, images = data.values[is_paired].double(), data.values[places[is_paired]].double()
    # Pairs of the commonest value, such as the zeros of a sparse graph, would agree by chance too.
    if len(values) < FEWEST_PAIRS or (values != values.median()).sum() < FEWEST_PAIRS / 2:
        return False
    return bool((values - images).square().mean().sqrt() <= AGREEMENT * values.std())
