"""Forms that are made of others: a weighted sum, one with offsets or with some cells replaced, and a symmetric one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.linalg.multilinear import broadcast_along
from tensorcomp.models.forms.base import Dense, Form, Mix, append_mean, require_fit
from tensorcomp.models.forms.cp import CP
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.observations.sorting import find_positions, swap_modes
from tensorcomp.support.packing import pack, saved_as


@dataclass(frozen=True)
class Blend(Form, tag="blend"):
    """The sum of shares times parts. The base model, a fit of the same tensor, lends it ranks and factors."""

    parts: tuple[Form, ...]
    shares: tuple[float, ...]
    base: Form = field(metadata=saved_as("guide"))

    def __post_init__(self) -> None:
        require_fit([part.shape for part in self.parts] == [self.base.shape] * len(self.shares))

    @classmethod
    def compact(cls, parts: Sequence[Form], shares: Sequence[float], base: Form) -> Self:
        """Return the blend, with one dense part in place of them all if that takes fewer numbers."""
        blend = cls(tuple(parts), tuple(shares), base)
        numbers = sum(tensor.numel() for part in parts for tensor in pack(part)[1].values())
        if math.prod(base.shape) > numbers:
            return blend
        return cls((Dense(blend.dense(), base.ranks),), (1.0,), base)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    @property
    def low_rank(self) -> Form:
        return self.base.low_rank

    @property
    def smooth(self) -> Form:
        return self.base

    @property
    def averageable(self) -> Form:
        return self._map(lambda form: form.averageable)

    def values(self, indices: Tensor) -> Tensor:
        return self._add_terms(part.values(indices) for part in self.parts)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        pairs = zip(self.parts, self.shares, strict=True)
        return torch.stack([share * part.differentiable_values(indices) for part, share in pairs]).sum(0)

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        return self._add_terms(part.evaluate_rows(rows) for part in self.parts)

    def dense(self) -> Tensor:
        return self._add_terms(part.dense() for part in self.parts)

    def mixed(self, mode: int, mix: Mix) -> Self:
        return self._map(lambda form: form.mixed(mode, mix))

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        return self._map(lambda form: form.take_slices(mode, numbers))

    def append_mean_slice(self, mode: int) -> Self:
        return self._map(lambda form: form.append_mean_slice(mode))

    def append_slices(self, mode: int, mix: Mix, points: Tensor | None) -> Self:
        return self._map(lambda form: form.append_slices(mode, mix, points))

    def scale_slices(self, mode: int, gains: Tensor) -> Self:
        return self._map(lambda form: form.scale_slices(mode, gains))

    def _map(self, change: Callable[[Form], Form]) -> Self:
        return replace(self, parts=tuple(map(change, self.parts)), base=change(self.base))

    def _add_terms(self, terms: Iterator[Tensor]) -> Tensor:
        """Add up the terms with their shares one at a time, since each may be as large as the result."""
        total = self.shares[0] * next(terms)
        for share, term in zip(self.shares[1:], terms, strict=True):
            total.add_(term, alpha=share)
        return total


@dataclass(frozen=True)
class WithOffsets(Form, tag="with_offsets"):
    """Another form, plus a number for each slice of each mode."""

    base: Form
    offsets: tuple[Tensor, ...]

    def __post_init__(self) -> None:
        require_fit([offset.shape for offset in self.offsets] == [(size,) for size in self.base.shape])

    @classmethod
    def constant(cls, base: Form, shift: Tensor) -> Self:
        """Return `base` plus the same number everywhere."""
        share = shift / len(base.shape)
        return cls(base, tuple(share.repeat(size) for size in base.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    @property
    def low_rank(self) -> Form:
        return self.base.low_rank

    @property
    def smooth(self) -> Form:
        return replace(self, base=self.base.smooth)

    @property
    def averageable(self) -> Form:
        return replace(self, base=self.base.averageable)

    def values(self, indices: Tensor) -> Tensor:
        shifts = (offset.index_select(0, index) for offset, index in zip(self.offsets, indices, strict=True))
        return sum(shifts, self.base.values(indices))

    def differentiable_values(self, indices: Tensor) -> Tensor:
        shifts = (offset[index] for offset, index in zip(self.offsets, indices, strict=True))
        return sum(shifts, self.base.differentiable_values(indices))

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        shifts = torch.stack([offset.index_select(0, index) for offset, index in zip(self.offsets, rows, strict=False)])
        return self.base.evaluate_rows(rows).add_(shifts.sum(0)[:, None]).add_(self.offsets[-1])

    def dense(self) -> Tensor:
        return sum(
            (broadcast_along(offset, mode, len(self.shape)) for mode, offset in enumerate(self.offsets)),
            self.base.dense(),
        )

    def mixed(self, mode: int, mix: Mix) -> Self:
        """The other modes' offsets stay whole, as they would under a mix that averages."""
        return self._with_mode(self.base.mixed(mode, mix), mode, mix(self.offsets[mode]))

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        return self._with_mode(self.base.take_slices(mode, numbers), mode, self.offsets[mode][numbers])

    def append_mean_slice(self, mode: int) -> Self:
        return self._with_mode(self.base.append_mean_slice(mode), mode, append_mean(self.offsets[mode]))

    def append_slices(self, mode: int, mix: Mix, points: Tensor | None) -> Self:
        offsets = torch.cat([self.offsets[mode], mix(self.offsets[mode])])
        return self._with_mode(self.base.append_slices(mode, mix, points), mode, offsets)

    def scale_slices(self, mode: int, gains: Tensor) -> Form:
        """The offsets become components, since those of the other modes then vary."""
        base = self.base.scale_slices(mode, gains)
        offsets = CP.from_offsets(self.offsets).scale_slices(mode, gains)
        if isinstance(base, CP) and isinstance(offsets, CP):
            return base.plus(offsets)
        return Dense(base.dense() + offsets.dense(), base.ranks)

    def _with_mode(self, base: Form, mode: int, offsets: Tensor) -> Self:
        return replace(self, base=base, offsets=(*self.offsets[:mode], offsets, *self.offsets[mode + 1 :]))


@dataclass(frozen=True)
class Patched(Form, tag="patched"):
    """Another form but for some cells. It takes room only for those, such as the scratches of a large picture."""

    base: Form
    cells: Tensor  # flat, and rising
    patches: Tensor

    def __post_init__(self) -> None:
        require_fit(self.cells.shape == self.patches.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def values(self, indices: Tensor) -> Tensor:
        if len(self.cells) == 0:
            return self.base.values(indices)
        cells = ravel_indices(indices, self.shape)
        places = torch.searchsorted(self.cells, cells).clamp_(max=len(self.cells) - 1)
        return torch.where(self.cells[places] == cells, self.patches[places], self.base.values(indices))

    def dense(self) -> Tensor:
        tensor = self.base.dense().clone(memory_format=torch.contiguous_format)
        tensor.view(-1)[self.cells] = self.patches
        return tensor

    def take_slices(self, mode: int, numbers: Tensor) -> Form:
        return Dense(self.dense(), self.ranks).take_slices(mode, numbers)  # its base is of dense data


@dataclass(frozen=True)
class Mirrored(Form, tag="mirrored"):
    """The mean of another form and its mirror image across two modes, but for some cells whose values are known."""

    base: Form
    modes: tuple[int, int]
    cells: Tensor  # (order, count)
    patches: Tensor

    def __post_init__(self) -> None:
        require_fit(self.cells.shape == (len(self.base.shape), len(self.patches)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    def values(self, indices: Tensor) -> Tensor:
        return self._evaluate(self.base.values, indices)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        return self._evaluate(self.base.differentiable_values, indices)

    def dense(self) -> Tensor:
        tensor = self.base.dense()
        return ((tensor + tensor.transpose(*self.modes)) / 2).index_put_(tuple(self.cells), self.patches)

    def _evaluate(self, evaluate_base: Callable[[Tensor], Tensor], indices: Tensor) -> Tensor:
        values = (evaluate_base(indices) + evaluate_base(swap_modes(indices, self.modes))) / 2
        if len(self.patches) == 0:
            return values
        places = find_positions(indices, self.cells, self.shape)
        return torch.where(places < 0, values, self.patches[places])
