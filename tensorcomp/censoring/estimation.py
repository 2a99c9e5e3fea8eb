"""The distribution of each censored gap, given the entries and its limit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from tensorcomp import kernels
from tensorcomp.censoring.chains import Chain, run_low_rank, run_regressions, run_thin_plate
from tensorcomp.censoring.tobit import Cavities, Limits, PowerScale
from tensorcomp.methods.base import Context
from tensorcomp.models.answers import add_entries
from tensorcomp.models.overrides import KNOTS, Distributions
from tensorcomp.models.structure import Structure
from tensorcomp.observations import Observations, densify, get_axes, replace_values
from tensorcomp.observations.kinds import MOST_LEVELS, Categorical, Positive
from tensorcomp.observations.limits import Censored
from tensorcomp.observations.pattern import ravel_indices
from tensorcomp.transforms.standardisation import Standardisation, detect_variable_mode

# Positive values may be normal on any of these scales. The tail beyond the limit depends much on which.
POWERS = (1.0, 0.5, 0.0)
# The entries are far from the tail, so their likelihood counts as that of at most so many in weighing the scales.
TRUSTED_ENTRIES = 100
# A mean is that of so many evenly spaced quantiles.
QUADRATURE = 32
# More variables than this get a model of low rank, and no regressions.
MOST_VARIABLES = 100
# The share of a time limit that the estimates may take.
SHARE = 0.4
# A variable with fewer entries than this says nothing of its tail.
FEWEST_ENTRIES = 2


def estimate_censored(data: Observations, censored: Censored, structure: Structure, context: Context) -> Distributions:
    """Return the distribution of each censored gap, as an average over the scales by their likelihood."""
    layout = _Layout(data, structure)
    variables, cell_variables = layout.number_variables(data.indices), layout.number_variables(censored.cells)
    values, limits = data.values.double(), Limits(censored.below, censored.above)
    known = torch.cat([values, torch.stack(limits).nanmean(0), limits.below.nan_to_num(1)])
    owners = torch.cat([variables, cell_variables, cell_variables])
    is_positive = kernels.sum_groups(owners, (known <= 0).double(), layout.count) == 0
    counts = kernels.sum_groups(variables, torch.ones_like(values), layout.count)

    powers = POWERS if is_positive[cell_variables].any() else POWERS[:1]
    means, quantiles, likelihoods = [], [], []
    for number, power in enumerate(powers, 1):
        scale = PowerScale.fit(torch.where(is_positive, power, 1.0).double(), values, variables)
        scaled = Limits(*(scale.apply(each, cell_variables) for each in limits))
        entries = replace_values(data, scale.apply(values, variables))
        own = replace(context, generator=torch.Generator("cpu").manual_seed(context.seed))
        cavities = layout.run(Chain(entries, censored.cells, scaled, own, SHARE * number / len(powers)))
        likelihoods.append(cavities.likelihoods + scale.sum_log_slopes(values, variables))
        if number == 1:  # all the scales must take the same side of a gap that has two
            is_above = scaled.choose_sides(cavities.means)[1] > 0
        scaled = Limits(scaled.below.masked_fill(is_above, torch.nan), scaled.above.masked_fill(~is_above, torch.nan))
        means.append(scale.restore(_list_even_quantiles(scaled, cavities), cell_variables).mean(0))
        quantiles.append(scale.restore(_list_knots(scaled, cavities), cell_variables))

    evidence = torch.stack(likelihoods).nan_to_num(-math.inf) * (TRUSTED_ENTRIES / counts).clamp(max=1)
    if not layout.has_regressions:
        evidence = evidence[:, is_positive].sum(1, keepdim=True).expand_as(evidence)
    shares = evidence.softmax(0)[:, cell_variables]
    mean = (shares * torch.stack(means).nan_to_num(0)).sum(0)
    knots = (shares[:, None] * torch.stack(quantiles).nan_to_num(0)).sum(0)

    ends = torch.where(is_above, limits.above, limits.below)
    is_unknown = counts[cell_variables] < FEWEST_ENTRIES
    # With nothing else to go by, a value under a positive limit is anywhere between zero and that.
    spans = torch.where(is_above, 0, ends.clamp(min=0))
    mean = torch.where(is_unknown, ends - spans / 2, mean)
    knots = torch.where(is_unknown, ends - spans * torch.special.ndtr(-ends.new_tensor(KNOTS))[:, None], knots)
    lows = torch.where(is_above, ends, _find_floors(data, censored.cells, ends))
    highs = torch.where(is_above, math.inf, ends)
    return Distributions(censored.cells, mean.clamp(lows, highs), knots.clamp(lows, highs).T.contiguous())


def substitute_limits(data: Observations, censored: Censored) -> Observations:
    """Return the entries with each censored gap at its limit, which is enough to tell their structure."""
    return add_entries(data, censored.cells, torch.stack([censored.below, censored.above]).nanmean(0), data.shape)


@dataclass(frozen=True)
class _Layout:
    """Which modes are of variables, and which of the positions that those were measured at."""

    data: Observations
    structure: Structure

    @cached_property
    def position_modes(self) -> list[int]:
        """The ordered modes, or a table's rows. There are none if the data are to get a model of low rank."""
        modes = list(self.structure.smooth_modes)
        if not modes and self.structure.variable_mode == 1 and self.data.order == 2:
            modes = [0]
        variables = math.prod(size for mode, size in enumerate(self.data.shape) if mode not in modes)
        return modes if variables <= MOST_VARIABLES else []

    @property
    def has_regressions(self) -> bool:
        return bool(self.position_modes)

    @cached_property
    def variable_modes(self) -> list[int]:
        if self.has_regressions:
            return [mode for mode in range(self.data.order) if mode not in self.position_modes]
        if any(kind.needs_coding for kind in get_axes(self.data)[-1].variables or ()):
            return [self.data.order - 1]
        units = Standardisation.fit(self.data, automatic=True)
        mode = detect_variable_mode(self.data) if units is None else units.mode
        return [] if mode is None else [mode]

    @property
    def count(self) -> int:
        return math.prod(self.data.shape[mode] for mode in self.variable_modes)

    def number_variables(self, indices: Tensor) -> Tensor:
        """Return the variable that each position lies in."""
        if not self.variable_modes:
            return torch.zeros_like(indices[0], dtype=torch.int64)
        return ravel_indices(indices[self.variable_modes], [self.data.shape[mode] for mode in self.variable_modes])

    def run(self, chain: Chain) -> Cavities:
        """Fit the model that suits the data."""
        if not self.has_regressions:
            variables = self.number_variables(chain.entries.indices)
            return run_low_rank(chain, variables, self.number_variables(chain.cells), self.count)
        modes = [*self.variable_modes, *self.position_modes]
        table = (
            densify(chain.entries).permute(modes).reshape(-1, *(self.data.shape[mode] for mode in self.position_modes))
        )
        places = ravel_indices(chain.cells[modes], [self.data.shape[mode] for mode in modes])
        if len(self.position_modes) == 2:
            return run_thin_plate(chain, table.contiguous(), places)
        helpers = [table.flatten(1)[:0]]
        for variable, kind in enumerate(get_axes(self.data)[-1].variables or () if modes == [1, 0] else ()):
            if isinstance(kind, Categorical) and len(kind.levels) <= MOST_LEVELS:
                levels = table[variable][~table[variable].isnan()].unique()
                helpers.append((table[variable] == levels[:, None]).to(table))
        return run_regressions(chain, table.contiguous(), places, len(self.structure.smooth_modes), torch.cat(helpers))


def _list_even_quantiles(limits: Limits, cavities: Cavities) -> Tensor:
    levels = (torch.arange(QUADRATURE, device=cavities.means.device).to(cavities.means) + 0.5) / QUADRATURE
    return limits.find_quantiles(cavities.means, cavities.deviations, levels[:, None])


def _list_knots(limits: Limits, cavities: Cavities) -> Tensor:
    """Return the quantiles (knots, count) of each gap's score, in rising order."""
    directions = limits.choose_sides(cavities.means)[1]
    levels = torch.special.ndtr(-directions * cavities.means.new_tensor(KNOTS)[:, None])
    return limits.find_quantiles(cavities.means, cavities.deviations, levels)


def _find_floors(data: Observations, cells: Tensor, ends: Tensor) -> Tensor:
    """Return the least value of each gap, which is zero under a positive limit in a column of positive numbers."""
    kinds = get_axes(data)[-1].variables or ()
    if not kinds:
        return torch.full_like(ends, -math.inf)
    is_positive = cells.new_tensor([isinstance(kind, Positive) for kind in kinds], dtype=torch.bool)[cells[-1]]
    return torch.where(is_positive & (ends > 0), torch.zeros_like(ends), -math.inf)
