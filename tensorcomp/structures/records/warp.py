"""Making each column of a table nearly normal."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.support.packing import Saved

# A warp of this width, in deviations, is as good as linear.
LINEAR = 100.0
# The other widths to choose among.
WIDTHS = (1.0, 0.3, 0.1, 0.03)
# The nats an entry that a warp must gain.
LEAST_GAIN = 0.05
# A warp whose centre more than this share of the values lie on gains without bound, and is not tried.
MOST_TIES = 0.1
# Fills may lie so many deviations beyond the observed range.
REACH = 1.0


@dataclass(frozen=True)
class Warp(Saved, tag="warp"):
    """score = (asinh((value - centre) / width) - mean) / deviation, with each field one number a column.

    Centred on an end of the range it is a logarithm, and on the median it pulls in both tails (Johnson 1949).
    """

    centres: Tensor
    widths: Tensor
    means: Tensor
    deviations: Tensor
    lows: Tensor
    highs: Tensor

    @classmethod
    def fit(cls, rows: Tensor, indicators: Tensor) -> Self:
        """Return the likeliest warp for each column. A category's indicators keep their sizes beside each other."""
        median = rows.nanquantile(0.5, dim=0, interpolation="lower").nan_to_num(0)  # CUDA's median is not repeatable
        known = torch.where(rows.isnan(), median, rows)
        low, high = known.aminmax(dim=0)
        spread = _measure_deviations(rows).maximum(1e-6 * median.abs()).clamp(min=1e-12)
        centres, widths = median, LINEAR * spread
        best = _measure_cost(rows, centres, widths) - LEAST_GAIN
        for centre in (low, high, median):
            allowed = ~indicators & ((rows == centre).sum(0) <= MOST_TIES * (~rows.isnan()).sum(0))
            for width in WIDTHS:
                cost = _measure_cost(rows, centre, width * spread)
                better = allowed & (cost < best)
                best, centres, widths = (
                    cost.where(better, best),
                    centre.where(better, centres),
                    (width * spread).where(better, widths),
                )
        bent = ((rows - centres) / widths).asinh_()
        deviations = torch.where(indicators, (high - low) / 2 / widths, _measure_deviations(bent)).clamp(
            min=1e-3 / LINEAR
        )
        reach = REACH * spread
        return cls(centres, widths, bent.nanmean(0).nan_to_num(0), deviations, low - reach, high + reach)

    def apply(self, rows: Tensor) -> Tensor:
        """Return the rows as nearly normal scores, in the precision of the fit."""
        bent = ((rows - self.centres) / self.widths).asinh_().to(self.means)
        return bent.sub_(self.means).div_(self.deviations).clamp_(-1e3, 1e3)

    def expect(self, columns: Tensor, means: Tensor, variances: Tensor) -> Tensor:
        """Return the mean of (value - centre) / width, for normal scores of the `columns`, which broadcast."""
        deviations = self.deviations[columns]
        bent = (means * deviations + self.means[columns]).clamp_(-20, 20)
        return bent.sinh_().mul_((variances * deviations.square() / 2).clamp_(max=3).exp_())

    def restore(self, expectations: Tensor) -> Tensor:
        """Map numbers (rows, columns) from the units of `expect` to the table's."""
        return (expectations * self.widths + self.centres).clamp_(self.lows, self.highs)

    def rescale(self, gains: Tensor | float, shifts: Tensor | float) -> Self:
        """Return the warp for the values times `gains` plus `shifts`, in float64 since a shift may be large."""
        centres, lows, highs = (each.double() * gains + shifts for each in (self.centres, self.lows, self.highs))
        return replace(self, centres=centres, widths=self.widths.double() * gains, lows=lows, highs=highs)


def _measure_deviations(rows: Tensor) -> Tensor:
    return (rows - rows.nanmean(0)).square_().nanmean(0).sqrt_().nan_to_num_(0)


def _measure_cost(rows: Tensor, centres: Tensor, widths: Tensor) -> Tensor:
    """Return minus the log-likelihood of an entry of each column, less a constant."""
    relative = (rows - centres) / widths
    stretch = relative.square().log1p_().nanmean(0) / 2 + widths.log()
    return (_measure_deviations(relative.asinh_()).log() + stretch).nan_to_num_(math.inf)
