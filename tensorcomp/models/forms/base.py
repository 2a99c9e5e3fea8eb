"""What a model asks of a form."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from tensorcomp.linalg.multilinear import along
from tensorcomp.support.packing import Saved, pack

# A linear function from slices (count, ...) to new ones (new count, ...).
Mix = Callable[[Tensor], Tensor]


class Form(Saved, ABC, tag=None):
    """A tensor held as a few arrays.

    A new form is a frozen dataclass of tensors, numbers, tuples and other forms, declared with the name that it has in
    saved files: `class Mine(Form, tag="mine")`. It defines `shape` and `values`. The other defaults form the whole
    tensor, so a form for large data defines `mixed` too.
    """

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""

    @abstractmethod
    def values(self, indices: Tensor) -> Tensor:
        """The entries at `indices`, which are int32 of shape (order, count) and within the shape."""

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
    def like(self) -> Tensor:
        """A tensor of the form's dtype, on its device."""
        return next(tensor for tensor in pack(self)[1].values() if tensor.is_floating_point())

    def differentiable_values(self, indices: Tensor) -> Tensor:
        """As `values`, for autograd. A form whose `values` uses the kernels gives this in plain torch."""
        return self.values(indices)

    def dense(self) -> Tensor:
        """Every entry. The result may share memory with the form."""
        ranges = [torch.arange(size, dtype=torch.int32, device=self.like.device) for size in self.shape]
        return self.values(torch.cartesian_prod(*ranges).T.contiguous()).view(self.shape)

    def mixed(self, mode: int, mix: Mix) -> "Form":
        """The tensor with new slices along `mode`, which the linear function `mix` makes from the old ones."""
        from tensorcomp.models.forms.dense import Dense  # a subclass of this one

        return Dense(self.dense(), self.ranks).mixed(mode, mix)

    def take_slices(self, mode: int, numbers: Tensor) -> "Form":
        """The tensor whose slices along `mode` are those with these numbers, which may repeat."""
        return self.mixed(mode, lambda slices: slices[numbers])

    def scale_slices(self, mode: int, gains: Tensor) -> "Form":
        """The tensor with each slice along `mode` times its gain."""
        return self.mixed(mode, lambda slices: slices * along(gains.to(slices), 0, slices.ndim))

    def inner(self, other: Self) -> Tensor:
        """The sum of the products of corresponding entries."""
        return (self.dense().double() * other.dense()).sum()

    def squared_distance(self, other: Self) -> Tensor:
        """The squared Frobenius norm of the difference."""
        return (self.inner(self) - 2 * self.inner(other) + other.inner(other)).clamp(min=0)


def complete_ranks(shape: tuple[int, ...], known: dict[int, int]) -> tuple[int, ...]:
    """A rank for each mode, from those of some unfoldings. A mode that is left free counts its size."""
    if sum(size > 1 for size in shape) <= 2:  # a matrix has one rank
        return tuple(min(size, *known.values()) for size in shape)
    return tuple(known.get(mode, size) for mode, size in enumerate(shape))


def mix_along(tensor: Tensor, axis: int, mix: Mix) -> Tensor:
    """`mix`, applied to the slices of a dense tensor along `axis`."""
    return mix(tensor.movedim(axis, 0)).movedim(0, axis).contiguous()


def require_fit(fits: bool) -> None:
    """For a form's check of its own arrays, which may have come from a file."""
    if not fits:
        raise ValueError("the shapes of the factors do not fit together")
