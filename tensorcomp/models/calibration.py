"""How far from a model's predictions the true values lie."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Self

import torch
from torch import Tensor

from tensorcomp.models.forms import Form
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.support.packing import Saved, saved_as


@dataclass(frozen=True)
class Gate(Saved, tag="gate"):
    """The shares of a blend's methods in each gap: the softmax of its variable's levels plus its features' terms."""

    methods: tuple[str, ...]
    levels: Tensor  # (variables, methods)
    slopes: Tensor  # (features, methods)

    def compute_shares(self, features: Tensor, variables: Tensor) -> Tensor:
        """Return the shares (count, methods) of cells with these gap features and these numbers of variables."""
        logits = self.levels.to(features).index_select(0, variables)
        return logits.addmm_(features, self.slopes.to(features)).softmax(1)


@dataclass(frozen=True)
class LocalErrors(Saved, tag="local"):
    """How a blend and its errors depend on the features of a gap. A warm start applies that to the new gaps."""

    gate: Gate
    slopes: Tensor  # (features,): what the log of an error's size gains from each
    sizes: Form  # the sizes that follow from those, in every cell
    ordered_modes: tuple[int, ...] = ()  # along which neighbouring gaps err together
    places: tuple[Tensor, ...] = ()  # for each of those modes, each slice's place in the order

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        """Return the same for the slices along `mode` that have these numbers."""
        places = list(self.places)
        if mode in self.ordered_modes:
            at = self.ordered_modes.index(mode)
            places[at] = places[at][numbers]
        return replace(self, sizes=self.sizes.take_slices(mode, numbers), places=tuple(places))


@dataclass(frozen=True)
class Calibration(Saved, tag="spread"):
    """The distribution of a model's errors, on the scale of its link's `measure_errors`.

    An entry's error is a random multiple of its size, which is sqrt(the product of its slices' noises times
    (1 + the sum of their variances)^power), times any local size.
    """

    noises: tuple[Tensor, ...]  # each (size,): a slice's noise variance, relative to the others'
    variances: tuple[Tensor, ...] = field(metadata=saved_as("doubts"))  # a slice's posterior variance over the noise's
    power: float
    quantiles: Tensor  # of held-out errors over their sizes, at the levels 1 / (count + 1), 2 / (count + 1), ...
    variance: float  # of the held-out errors
    sample: tuple[Tensor, ...] = ()  # some held-out entries: their indices, values and predictions, in the data's units
    local: LocalErrors | None = None
    # For each mode that has empty slices, the errors in those. The noises of its other slices are zero.
    blanks: tuple["Calibration", ...] = ()
    exact: Tensor | None = None  # the positions (order, count) of gaps whose values follow from the entries
    gap_factor: float = 1.0  # the error to expect in the real gaps, over that on the held-out entries

    @classmethod
    def normal(cls, shape: tuple[int, ...], deviation: float, like: Tensor) -> Self:
        """Return the calibration of the same normal error everywhere."""
        quantiles = like.new_tensor([deviation * _get_normal_reach(step / 200) for step in range(1, 200)])
        noises = tuple(like.new_ones(size) for size in shape)
        variances = tuple(like.new_zeros(size) for size in shape)
        return cls(noises, variances, 1.0, quantiles, deviation**2)

    def compute_sizes(self, indices: Tensor) -> Tensor:
        """Return the size of the error at each position, up to the factor that `find_quantile` gives."""
        noises, variances = (
            torch.stack([part.index_select(0, index) for part, index in zip(parts, indices, strict=True)])
            for parts in (self.noises, self.variances)
        )
        sizes = (noises.prod(0) * (1 + variances.sum(0)) ** self.power).sqrt()
        if self.local is None:
            return sizes
        return sizes * self.local.sizes.values(indices)

    def compute_reach(self, indices: Tensor, level: float) -> Tensor:
        """Return the size that the error at each position stays within, with the probability `level`."""
        return self._scale_sizes(indices, lambda own: own.find_quantile(level))

    def draw_errors(self, indices: Tensor, normal: Tensor) -> Tensor:
        """Return signed errors at the positions, which lie at the quantiles of these standard normal numbers."""
        levels = torch.special.erf(normal.abs() / math.sqrt(2))

        def find_multiples(own: Calibration) -> Tensor:
            return own.quantiles[(levels * len(own.quantiles)).long().clamp_(max=len(own.quantiles) - 1)]

        return normal.sign() * self._scale_sizes(indices, find_multiples)

    def find_quantile(self, level: float) -> Tensor:
        """Return the multiple of the size that holds this share of the errors: the conformal one, or a normal tail."""
        count = len(self.quantiles)
        place = math.ceil(level * (count + 1) - 1e-9)
        if place <= count:
            return self.quantiles[max(place, 1) - 1]
        return self.quantiles[-1] * (_get_normal_reach(level) / _get_normal_reach(count / (count + 1)))

    def measure_typical_variance(self) -> Tensor:
        """Return the variance of a typical error. Unlike `variance`, it follows the slices when they are rescaled."""
        if not self.sample:
            return self.quantiles.square().mean() * math.prod(each.mean() for each in self.noises)
        return self.quantiles.square().mean() * self.compute_sizes(self.sample[0]).square().mean()

    def for_new_slices(self, mode: int, noises: Tensor, variances: Tensor) -> Self:
        """Return the calibration of other slices along `mode`, whose gaps are like those of the mean slice."""
        local = self.local
        if local is not None:
            sizes = local.sizes.mixed(mode, lambda slices: slices.mean(0, keepdim=True))
            sizes = sizes.take_slices(mode, torch.zeros_like(noises, dtype=torch.int32))
            local = replace(local, sizes=sizes, ordered_modes=(), places=())
        blanks = (
            each.for_new_slices(mode, each.noises[mode].mean().repeat(len(noises)), torch.zeros_like(variances))
            for each in self.blanks
            if each.noises[mode].all()
        )
        return replace(
            self.with_slices(mode, noises, variances), local=local, sample=(), blanks=tuple(blanks), exact=None
        )

    def take_slices(self, mode: int, numbers: Tensor) -> Self:
        """Return the calibration of the slices along `mode` that have these numbers."""
        taken = self.with_slices(mode, self.noises[mode][numbers], self.variances[mode][numbers])
        blanks = tuple(each.take_slices(mode, numbers) for each in self.blanks)
        local = self.local and self.local.take_slices(mode, numbers)
        return replace(taken, local=local, sample=(), blanks=blanks, exact=None)

    def scale_slices(self, mode: int, gains: Tensor) -> Self:
        """Return the calibration of the values with each slice along `mode` times its gain."""
        noises = [each.to(gains) for each in self.noises]
        noises[mode] = noises[mode] * gains.square()
        return replace(self, noises=tuple(noises), blanks=tuple(each.scale_slices(mode, gains) for each in self.blanks))

    def with_slices(self, mode: int, noises: Tensor, variances: Tensor) -> Self:
        """Return the calibration with other noises and variances for the slices along `mode`."""
        return replace(
            self,
            noises=(*self.noises[:mode], noises, *self.noises[mode + 1 :]),
            variances=(*self.variances[:mode], variances, *self.variances[mode + 1 :]),
        )

    def _scale_sizes(self, indices: Tensor, find_multiples: Callable[["Calibration"], Tensor]) -> Tensor:
        """Return the sizes times some multiples, each by the calibration that holds at its position."""
        errors = self.compute_sizes(indices) * find_multiples(self)
        if self.blanks:
            blank = torch.stack([each.compute_sizes(indices) * find_multiples(each) for each in self.blanks]).amax(0)
            errors = torch.where(blank > 0, blank, errors)
        if self.exact is not None:
            errors = errors.masked_fill(mark_known_positions(indices, self.exact, tuple(map(len, self.noises))), 0)
        return errors


def _get_normal_reach(level: float) -> float:
    """Return the half-width of the central interval that holds this share of a standard normal."""
    return NormalDist().inv_cdf((1 + level) / 2)
