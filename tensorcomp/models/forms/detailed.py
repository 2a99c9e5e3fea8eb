"""A trend plus detail that belongs to single cells, and so cannot be averaged over slices."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms.base import Form, Mix, require_fit
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.support.packing import Saved

# The number of a slice that the detail has not seen.
UNSEEN = -1


class Detail(Saved, ABC, tag=None):
    """A function of the places of a cell's slices."""

    @abstractmethod
    def evaluate(self, places: Sequence[Tensor]) -> Tensor:
        """Return the values of cells, from their numbers (count,) or points (count, dimensions) along each mode."""


@dataclass(frozen=True)
class Lookup(Saved, tag="detail.lookup"):
    """A number for each of some combinations of the slices of a few modes, and one for all the others."""

    modes: tuple[int, ...]
    sizes: tuple[int, ...]
    cells: Tensor  # flat within those modes, and rising
    values: Tensor  # for each, and last for the others

    def evaluate(self, places: Sequence[Tensor]) -> Tensor:
        """Return the numbers of the cells with these slices."""
        indices = torch.stack([places[mode] for mode in self.modes])
        cells = ravel_indices(indices, self.sizes)
        found = torch.searchsorted(self.cells, cells).clamp_(max=len(self.cells) - 1)
        is_known = (self.cells[found] == cells) & (indices != UNSEEN).all(0)
        return self.values[found.where(is_known, -1)]


@dataclass(frozen=True)
class Lookups(Detail, tag="detail.lookups"):
    """The sum of several look-ups."""

    lookups: tuple[Lookup, ...]

    def evaluate(self, places: Sequence[Tensor]) -> Tensor:
        return torch.stack([each.evaluate(places) for each in self.lookups]).sum(0)


@dataclass(frozen=True)
class Detailed(Form, tag="detailed"):
    """The trend, plus the detail at the slices' places times their gains."""

    trend: Form
    detail: Detail
    stand_in: Form  # another fit of the same tensor, for where slices are combined
    places: tuple[Tensor, ...]  # for each mode: the slices' numbers (size,), or their points (size, dimensions)
    gains: tuple[Tensor, ...]

    def __post_init__(self) -> None:
        sizes = [tuple(map(len, each)) for each in (self.places, self.gains)]
        require_fit(sizes == [self.trend.shape, self.stand_in.shape] and self.trend.shape == self.stand_in.shape)

    @classmethod
    def wrap(cls, trend: Form, detail: Detail, stand_in: Form, places: Sequence[Tensor]) -> Self:
        """Return the plain sum of the trend and the detail."""
        return cls(trend, detail, stand_in, tuple(places), tuple(trend.like.new_ones(size) for size in trend.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.trend.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.stand_in.ranks

    @property
    def low_rank(self) -> Form:
        return self.stand_in.low_rank

    @property
    def smooth(self) -> Form:
        return self.stand_in

    @property
    def averageable(self) -> Form:
        return self.stand_in

    def values(self, indices: Tensor) -> Tensor:
        return self.trend.values(indices) + self._evaluate_detail(indices)

    def differentiable_values(self, indices: Tensor) -> Tensor:
        return self.trend.differentiable_values(indices) + self._evaluate_detail(indices)

    def mixed(self, mode: int, mix: Mix) -> Form:
        return self.stand_in.mixed(mode, mix)

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        taken = self._map(lambda form: form.take_slices(mode, numbers))
        return self._with_mode(taken, mode, self.places[mode][numbers], self.gains[mode][numbers])

    def append_mean_slice(self, mode: int) -> Self:
        return self.append_slices(mode, lambda slices: slices.mean(0, keepdim=True), None)

    def append_slices(self, mode: int, mix: Mix, points: Tensor | None) -> Self:
        """A new slice has the detail at its point, or that which all slices share. With no point it has none."""
        longer = self._map(lambda form: form.append_slices(mode, mix, points))
        places, gains = self.places[mode], mix(self.gains[mode])
        if places.ndim == 1:
            added = places.new_full(gains.shape, UNSEEN)
        elif points is None:
            added, gains = places[:1].expand(len(gains), -1), torch.zeros_like(gains)
        else:
            added, gains = points.to(places).nan_to_num(0), gains * ~points[:, 0].isnan()
        return self._with_mode(longer, mode, torch.cat([places, added]), torch.cat([self.gains[mode], gains]))

    def scale_slices(self, mode: int, gains: Tensor) -> Self:
        scaled = self._map(lambda form: form.scale_slices(mode, gains))
        return self._with_mode(scaled, mode, self.places[mode], self.gains[mode] * gains.to(self.gains[mode]))

    def _evaluate_detail(self, indices: Tensor) -> Tensor:
        values = self.detail.evaluate([places[index] for places, index in zip(self.places, indices, strict=True)])
        for gains, index in zip(self.gains, indices, strict=True):
            values = values * gains[index]
        return values

    def _map(self, change: Callable[[Form], Form]) -> tuple[Form, Form]:
        return change(self.trend), change(self.stand_in)

    def _with_mode(self, forms: tuple[Form, Form], mode: int, places: Tensor, gains: Tensor) -> Self:
        return replace(
            self,
            trend=forms[0],
            stand_in=forms[1],
            places=(*self.places[:mode], places, *self.places[mode + 1 :]),
            gains=(*self.gains[:mode], gains, *self.gains[mode + 1 :]),
        )
