"""The ways in which a solver represents a whole tensor."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from tensorcomp import kernels
from tensorcomp.linalg.factorisations import gram, qr
from tensorcomp.linalg.multilinear import along, fold, mode_product, without
from tensorcomp.linalg.operators import Refolded

# (slices, ...) -> (new slices, ...)
Mix = Callable[[Tensor], Tensor]


class Form(ABC):
    """A tensor held as a few arrays. Subclasses are dataclasses, whose field names are part of the file format."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """One number for each mode."""

    @abstractmethod
    def values(self, indices: Tensor) -> Tensor:
        """The entries at `indices`, which are int32 of shape (order, count) and within the shape."""

    @abstractmethod
    def dense(self) -> Tensor:
        """Every entry. The result may share memory with the form."""

    @abstractmethod
    def mixed(self, mode: int, mix: Mix) -> Self:
        """The tensor with new slices along `mode`, which the linear function `mix` makes from the old ones."""

    @property
    def like(self) -> Tensor:
        """A tensor of the form's dtype, on its device."""
        part: Any = self
        while not isinstance(part, Tensor):
            members = part if isinstance(part, tuple) else vars(part).values()
            part = next(
                each for each in members if isinstance(each[0] if isinstance(each, tuple) else each, Tensor | Form)
            )
        return part

    def inner(self, other: Self) -> Tensor:
        """The sum of the products of corresponding entries."""
        return (self.dense().double() * other.dense()).sum()

    def squared_distance(self, other: Self) -> Tensor:
        return (self.inner(self) - 2 * self.inner(other) + other.inner(other)).clamp(min=0)


@dataclass(frozen=True)
class Tucker(Form):
    """core x_1 factors[0] x_2 factors[1] ..."""

    core: Tensor
    factors: tuple[Tensor, ...]  # each (size, rank)

    def __post_init__(self) -> None:
        require_fit([factor.shape[1:] for factor in self.factors] == [(rank,) for rank in self.core.shape])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.core.shape)

    def values(self, indices: Tensor) -> Tensor:
        if self.core.numel() == 0:
            return self.core.new_zeros(indices.shape[1])
        return kernels.tucker_values(indices, self.core, self.factors)

    def dense(self) -> Tensor:
        tensor = self.core
        for mode, factor in enumerate(self.factors):
            tensor = mode_product(tensor, factor, mode)
        return tensor

    def mixed(self, mode: int, mix: Mix) -> Self:
        return self.with_factor(mode, mix(self.factors[mode]), self.core)

    def inner(self, other: Self) -> Tensor:
        core = self.core.double()
        for mode, (mine, theirs) in enumerate(zip(self.factors, other.factors, strict=True)):
            core = mode_product(core, gram(theirs, mine), mode)
        return (core * other.core).sum()

    def orthonormal(self) -> Self:
        model = self
        for mode, factor in enumerate(self.factors):
            basis, triangle = qr(factor)
            model = model.with_factor(mode, basis, mode_product(model.core, triangle, mode))
        return model

    def projected(self, bases: Sequence[Tensor | None]) -> Tensor:
        """The tensor times the transpose of each basis. A mode with None stays in this form's own coordinates."""
        core = self.core
        for mode, (factor, basis) in enumerate(zip(self.factors, bases, strict=True)):
            core = core if basis is None else mode_product(core, basis.T @ factor, mode)
        return core

    def with_factor(self, mode: int, factor: Tensor, core: Tensor) -> Self:
        return replace(self, core=core, factors=(*self.factors[:mode], factor, *self.factors[mode + 1 :]))


@dataclass(frozen=True)
class UnfoldedSum(Form):
    """The sum of tensors whose unfoldings along `modes` are left @ right.T."""

    sizes: tuple[int, ...]
    modes: tuple[int, ...]
    lefts: tuple[Tensor, ...]  # each (size of the mode, rank)
    rights: tuple[Tensor, ...]  # each (product of the other sizes, rank)

    def __post_init__(self) -> None:
        for mode, left, right in self._terms():
            require_fit(mode in range(len(self.sizes)) and left.ndim == 2 and len(left) == self.sizes[mode])
            require_fit(right.shape == (math.prod(without(self.sizes, mode)), left.shape[1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def ranks(self) -> tuple[int, ...]:
        return mode_ranks(self.sizes, {mode: left.shape[1] for mode, left, _ in self._terms()})

    def values(self, indices: Tensor) -> Tensor:
        total = self.lefts[0].new_zeros(indices.shape[1])
        for mode, left, right in self._terms():
            if left.shape[1]:
                total += kernels.unfolding_values(indices, self.sizes, mode, left, right)
        return total

    def dense(self) -> Tensor:
        total = self.lefts[0].new_zeros(self.sizes)
        for mode, left, right in self._terms():
            total += fold(left @ right.T, mode, self.sizes)
        return total

    def mixed(self, mode: int, mix: Mix) -> Self:
        lefts, rights = list(self.lefts), list(self.rights)
        for term, (source, left, right) in enumerate(self._terms()):
            if source == mode:
                lefts[term] = mix(left)
            else:
                tensor = right.reshape(*without(self.sizes, source), right.shape[1])
                rights[term] = _mix_along(tensor, mode - (mode > source), mix).flatten(0, -2)
        size = len(mix(self.lefts[0].new_zeros(self.sizes[mode])))
        sizes = (*self.sizes[:mode], size, *self.sizes[mode + 1 :])
        return replace(self, sizes=sizes, lefts=tuple(lefts), rights=tuple(rights))

    def inner(self, other: Self) -> Tensor:
        total = self.lefts[0].new_zeros(()).double()
        for mode, left, right in self._terms():
            for unfolding in other.unfoldings(mode) if left.shape[1] else ():
                total += (left * unfolding.times(right)).sum()
        return total

    def unfoldings(self, mode: int) -> list[Refolded]:
        """Operators that add up to the unfolding along `mode`."""
        return [Refolded(self.sizes, *term, mode) for term in self._terms() if term[1].shape[1]]

    def _terms(self) -> list[tuple[int, Tensor, Tensor]]:
        return list(zip(self.modes, self.lefts, self.rights, strict=True))


@dataclass(frozen=True)
class Dense(Form):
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

    def dense(self) -> Tensor:
        return self.tensor

    def mixed(self, mode: int, mix: Mix) -> Self:
        return replace(self, tensor=_mix_along(self.tensor, mode, mix))


@dataclass(frozen=True)
class WithOffsets(Form):
    """Another form, plus a number for each slice of each mode."""

    base: Form
    offsets: tuple[Tensor, ...]

    def __post_init__(self) -> None:
        require_fit([offset.shape for offset in self.offsets] == [(size,) for size in self.base.shape])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.base.ranks

    def values(self, indices: Tensor) -> Tensor:
        shifts = (offset.index_select(0, index) for offset, index in zip(self.offsets, indices, strict=True))
        return sum(shifts, self.base.values(indices))

    def dense(self) -> Tensor:
        return sum(
            (along(offset, mode, len(self.shape)) for mode, offset in enumerate(self.offsets)), self.base.dense()
        )

    def mixed(self, mode: int, mix: Mix) -> Self:
        """The other modes' offsets stay whole, as they would under a mix that averages."""
        offsets = (*self.offsets[:mode], mix(self.offsets[mode]), *self.offsets[mode + 1 :])
        return replace(self, base=self.base.mixed(mode, mix), offsets=offsets)


def mode_ranks(shape: tuple[int, ...], known: dict[int, int]) -> tuple[int, ...]:
    """A rank for each mode, from those of some unfoldings. A mode that is left free counts its size."""
    if sum(size > 1 for size in shape) <= 2:  # a matrix has one rank
        return tuple(min(size, *known.values()) for size in shape)
    return tuple(known.get(mode, size) for mode, size in enumerate(shape))


def _mix_along(tensor: Tensor, axis: int, mix: Mix) -> Tensor:
    return mix(tensor.movedim(axis, 0)).movedim(0, axis).contiguous()


def require_fit(fits: bool) -> None:
    if not fits:
        raise ValueError("the shapes of the factors do not fit together")
