"""What a model asks of a form, and the forms that its defaults return."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.linalg.multilinear import broadcast_along
from tensorcomp.support.devices import require_memory
from tensorcomp.support.packing import Saved, pack

# A linear function from slices (count, ...) to new ones (new count, ...).
Mix = Callable[[Tensor], Tensor]

# Dense slices are copied while that grows a mode by at most this factor. Otherwise memory would follow the empty cells.
MOST_GROWTH = 1.25
# A form that cannot mix its slices is made dense for that only up to so many cells. Beyond, a new slice is their mean.
MOST_MIXED = 2**22
# The mean slice of a form that cannot mix its slices is that of at most so many, evenly spaced.
MOST_AVERAGED = 1024
# It is worked out for so many cells of those slices at a time.
AVERAGED_CELLS = 2**20


class Form(Saved, ABC, tag=None):
    """A tensor held as a few arrays.

    A new form is a frozen dataclass of tensors, numbers, tuples and other forms, declared with the name that it has in
    saved files. It defines `shape` and `values`, which is all that a fit and its predictions need. `fold_in` and `draw`
    also need `mixed`, whose default forms the whole tensor if that fits in memory; so a form for large data defines it.

    Example:
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Diagonal(tc.extend.Form, tag="example.diagonal"):
        ...     diagonal: torch.Tensor
        ...     @property
        ...     def shape(self):
        ...         return len(self.diagonal), len(self.diagonal)
        ...     def values(self, indices):
        ...         return self.diagonal[indices[0]] * (indices[0] == indices[1])
        >>> Diagonal(torch.tensor([1.0, 2.0])).dense()
        tensor([[1., 0.],
                [0., 2.]])
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""

    @abstractmethod
    def values(self, indices: Tensor) -> Tensor:
        """Return the entries at `indices`, which are int32 of shape (order, count) and within the shape."""

    @property
    def ranks(self) -> tuple[int, ...]:
        """One number for each mode. A mode with no bound on its rank counts its size."""
        return self.shape

    @property
    def low_rank(self) -> "Form":
        """The part whose factors a model shows, and which a warm start goes on from."""
        return self

    @property
    def smooth(self) -> "Form":
        """The same tensor by a model that does not pass through the entries: of a blend, the base model."""
        return self

    @property
    def averageable(self) -> "Form":
        """The same tensor by the model that `mixed` works on, which has no detail of single cells."""
        return self

    @property
    def like(self) -> Tensor:
        """A tensor of the form's dtype, on its device."""
        return next(tensor for tensor in pack(self)[1].values() if tensor.is_floating_point())

    def differentiable_values(self, indices: Tensor) -> Tensor:
        """Return `values` in a way that autograd can follow. A form whose `values` uses the kernels overrides this."""
        return self.values(indices)

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        """Return a new tensor (count, last size) of the fibres along the last mode at `rows` (order - 1, count)."""
        count, width = rows.shape[1], self.shape[-1]
        columns = torch.arange(width, dtype=rows.dtype, device=rows.device).repeat(count)
        return self.values(torch.cat([rows.repeat_interleave(width, 1), columns[None]])).reshape(count, width)

    def dense(self) -> Tensor:
        """Return every entry. The result may share memory with the form."""
        like = self.like
        needed = math.prod(self.shape) * (8 * len(self.shape) + 2 * like.itemsize)  # for the indices too
        advice = f"Give {type(self).__name__} its own mixed and dense, or use predict for some entries."
        require_memory(needed, like.device, f"A dense tensor of shape {self.shape}", advice)
        ranges = [torch.arange(size, dtype=torch.int32, device=like.device) for size in self.shape]
        return self.values(torch.cartesian_prod(*ranges).T.contiguous()).view(self.shape)

    def mixed(self, mode: int, mix: Mix) -> "Form":
        """Return the tensor with new slices along `mode`, which the linear function `mix` makes from the old ones."""
        return Dense(self.dense(), self.ranks).mixed(mode, mix)

    def take_slices(self, mode: int, numbers: Tensor) -> "Form":
        """Return the tensor whose slices along `mode` are those with these numbers, which may repeat."""
        if self._mixes_densely:
            return Repeated.wrap(self).take_slices(mode, numbers)
        return self.mixed(mode, lambda slices: slices[numbers])

    def append_mean_slice(self, mode: int) -> "Form":
        """Return the tensor with one more slice along `mode`, which is the mean of the others."""
        if self._mixes_densely:
            return WithMeanSlice(self, mode)
        return self.mixed(mode, append_mean)

    def append_slices(self, mode: int, mix: Mix, points: Tensor | None) -> "Form":
        """Return the tensor with more slices along `mode`, which `mix` averages from the old ones.

        A form that knows where its slices lie places the new ones at the `points`, unless those are None or NaN.
        """
        if self._mixes_densely and math.prod(self.shape) > MOST_MIXED:
            size, count = self.shape[mode], len(mix(self.like.new_zeros(self.shape[mode])))
            numbers = torch.arange(size + count, dtype=torch.int32, device=self.like.device).clamp_(max=size)
            return self.append_mean_slice(mode).take_slices(mode, numbers)
        return self.mixed(mode, lambda slices: torch.cat([slices, mix(slices)]))

    def scale_slices(self, mode: int, gains: Tensor) -> "Form":
        """Return the tensor with each slice along `mode` times its gain."""
        return self.mixed(mode, lambda slices: slices * broadcast_along(gains.to(slices), 0, slices.ndim))

    def inner(self, other: Self) -> Tensor:
        """Return the sum of the products of corresponding entries."""
        return (self.dense().double() * other.dense()).sum()

    def squared_distance(self, other: Self) -> Tensor:
        """Return the squared Frobenius norm of the difference."""
        return (self.inner(self) - 2 * self.inner(other) + other.inner(other)).clamp(min=0)

    @property
    def _mixes_densely(self) -> bool:
        """Whether `mixed` would form the whole tensor, which an operation must avoid if it can."""
        return type(self).mixed is Form.mixed


@dataclass(frozen=True)
class Dense(Form, tag="dense"):
    """Every entry, with the ranks of the low-rank unfoldings that it was averaged from."""

    tensor: Tensor
    unfolding_ranks: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.tensor.shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.unfolding_ranks

    def values(self, indices: Tensor) -> Tensor:
        return self.tensor[tuple(indices)]

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        return self.tensor[tuple(rows)].contiguous()

    def dense(self) -> Tensor:
        return self.tensor

    def mixed(self, mode: int, mix: Mix) -> Self:
        return replace(self, tensor=mix_along(self.tensor, mode, mix))

    def take_slices(self, mode: int, numbers: Tensor) -> Form:
        if len(numbers) <= MOST_GROWTH * self.shape[mode]:
            return super().take_slices(mode, numbers)
        return Repeated.wrap(self).take_slices(mode, numbers)


@dataclass(frozen=True)
class Repeated(Form, tag="repeated"):
    """A tensor whose slices are those of another, in any order and any number of times."""

    base: Form
    numbers: tuple[Tensor, ...]  # for each mode, the base's slice that each slice repeats

    def __post_init__(self) -> None:
        require_fit([each.ndim for each in self.numbers] == [1] * len(self.base.shape))

    @classmethod
    def wrap(cls, base: Form) -> Self:
        """Return the form that has each slice of the base once, in order."""
        return cls(base, tuple(torch.arange(size, dtype=torch.int32, device=base.like.device) for size in base.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(each) for each in self.numbers)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    def dense(self) -> Tensor:
        tensor = self.base.dense()
        for mode, numbers in enumerate(self.numbers):
            tensor = tensor[(slice(None),) * mode + (numbers,)]
        return tensor

    def values(self, indices: Tensor) -> Tensor:
        return self.base.values(self._map_indices(indices))

    def evaluate_rows(self, rows: Tensor) -> Tensor:
        mapped = torch.stack([each[index] for each, index in zip(self.numbers, rows, strict=False)])
        return self.base.evaluate_rows(mapped).index_select(1, self.numbers[-1])

    def differentiable_values(self, indices: Tensor) -> Tensor:
        return self.base.differentiable_values(self._map_indices(indices))

    def mixed(self, mode: int, mix: Mix) -> Self:
        base = self.base.mixed(mode, lambda slices: mix(slices[self.numbers[mode]]))
        own = torch.arange(base.shape[mode], dtype=torch.int32, device=self.numbers[mode].device)
        return replace(self._with_numbers(mode, own), base=base)

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        return self._with_numbers(mode, self.numbers[mode][numbers])

    @property
    def _mixes_densely(self) -> bool:
        return self.base._mixes_densely

    def _map_indices(self, indices: Tensor) -> Tensor:
        return torch.stack([each[index] for each, index in zip(self.numbers, indices, strict=True)])

    def _with_numbers(self, mode: int, numbers: Tensor) -> Self:
        return replace(self, numbers=(*self.numbers[:mode], numbers, *self.numbers[mode + 1 :]))


@dataclass(frozen=True)
class WithMeanSlice(Form, tag="with_mean_slice"):
    """Another form, with one more slice along a mode. That is the mean of the others, worked out on request."""

    base: Form
    mode: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size + (mode == self.mode) for mode, size in enumerate(self.base.shape))

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    def values(self, indices: Tensor) -> Tensor:
        return self._evaluate(self.base.values, indices)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        return self._evaluate(self.base.differentiable_values, indices)

    def _evaluate(self, evaluate_base: Callable[[Tensor], Tensor], indices: Tensor) -> Tensor:
        size = self.base.shape[self.mode]
        inside = indices.clone()
        inside[self.mode].clamp_(max=size - 1)
        values = evaluate_base(inside)
        slices = torch.arange(0, size, math.ceil(size / MOST_AVERAGED), device=indices.device)
        in_mean = (indices[self.mode] == size).nonzero()[:, 0]
        for cells in in_mean.split(AVERAGED_CELLS // len(slices)) if len(in_mean) else ():
            repeated = inside[:, cells].repeat(1, len(slices))
            repeated[self.mode] = slices.repeat_interleave(len(cells))
            values = values.index_copy(0, cells, evaluate_base(repeated).view(len(slices), -1).mean(0))
        return values


def append_mean(slices: Tensor) -> Tensor:
    """Return the slices (count, ...) with their mean after them."""
    return torch.cat([slices, slices.mean(0, keepdim=True)])


def complete_ranks(shape: tuple[int, ...], known: dict[int, int]) -> tuple[int, ...]:
    """Return a rank for each mode, from those of some unfoldings. A mode that is left free counts its size."""
    if sum(size > 1 for size in shape) <= 2:  # a matrix has one rank
        return tuple(min(size, *known.values()) for size in shape)
    return tuple(known.get(mode, size) for mode, size in enumerate(shape))


def mix_along(tensor: Tensor, axis: int, mix: Mix) -> Tensor:
    """Apply `mix` to the slices of a dense tensor along `axis`."""
    return mix(tensor.movedim(axis, 0)).movedim(0, axis).contiguous()


def require_fit(fits: bool) -> None:
    """Raise unless a form's own arrays, which may have come from a file, fit together."""
    if not fits:
        raise ValueError("the shapes of the factors do not fit together")
