"""Effects of pairs and triples of slices, for tensors too sparse to pin down factors."""

import itertools
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from tensorcomp.methods.base import Context, Fit, Method
from tensorcomp.methods.effects import ROUNDS, Effects, Term, fit_effects, fit_terms
from tensorcomp.methods.entrants import is_tensor
from tensorcomp.models.forms.base import Form
from tensorcomp.models.forms.cp import CP
from tensorcomp.models.forms.detailed import Detailed, Lookup, Lookups
from tensorcomp.observations.entries import Observations
from tensorcomp.observations.pattern import ravel_indices

# Denser tensors have enough entries for factors.
DENSEST = 0.01
# They are tried if the effects of single slices are within this multiple of the best error.
PROMISING = 1.5
# At most so many sets of several modes get effects, the smallest sets first.
MOST_SETS = 12
# A set needs this share of the entries to have their combination of slices in common with another.
LEAST_SHARED = 0.02
# Counts are put in bins of half an octave, of which there are so many.
COUNT_BINS = 64
# The first variance of an effect, for values with a mean square of 1.
FIRST_VARIANCE = 0.1
# For `cost`: the entries' terms that are updated in a second.
UPDATES_A_SECOND = 3e7


class Combinations(NamedTuple):
    """The combinations of the slices of some modes that have entries."""

    modes: tuple[int, ...]
    cells: Tensor  # flat within those modes
    counts: Tensor  # of their entries
    own: Term  # an effect for each
    by_count: Term  # and one for how many other entries it has, since what is often seen often differs

    def build_lookup(self, shape: tuple[int, ...]) -> Lookup:
        """Return the sum of the two effects, for an entry that is not among the fitted ones."""
        by_count = self.by_count.effects[:, 0]
        values = torch.cat([self.own.effects[:, 0] + by_count[_bin_counts(self.counts)], by_count[:1]])
        return Lookup(self.modes, tuple(shape[mode] for mode in self.modes), self.cells, values)


@dataclass(frozen=True)
class PairEffects(Method):
    """The mean, plus an effect for each slice and for each pair or triple of slices that has entries.

    Each set of modes has a learned variance, so a set that tells nothing is shrunk away.
    """

    effects: Effects  # which tells whether effects are of any use here

    name = "pair_effects"
    averages_folds: ClassVar[bool] = False

    def applies(self, data: Observations) -> bool:
        return is_tensor(data) and data.density < DENSEST

    def cost(self, data: Observations) -> float:
        return 2 * len(_list_sets(data.shape)) * ROUNDS * data.count / UPDATES_A_SECOND

    def is_promising(self, data: Observations, context: Context) -> bool:
        return self.effects.get_error(data) < PROMISING * context.best_error

    def fit(self, data: Observations, context: Context) -> Fit:
        found = (_combine_slices(data, modes) for modes in _list_sets(data.shape))
        sets = [each for each in found if len(each.modes) == 1 or len(each.cells) < (1 - LEAST_SHARED) * data.count]
        terms = [term for each in sets for term in (each.by_count, each.own)]
        means, _ = fit_terms(data, context.loss, terms, torch.zeros_like(data.indices[0]), 1, ROUNDS)
        places = [torch.arange(size, dtype=torch.int32, device=data.device) for size in data.shape]
        lookups = [each.build_lookup(data.shape) for each in sets]
        offsets = [each.evaluate(places) + means / data.order for each in lookups[: data.order]]
        form: Form = CP.from_offsets(offsets)
        if several := tuple(lookups[data.order :]):
            stand_in = fit_effects(data, context.loss, ROUNDS // 3)[0]
            form = Detailed.wrap(form, Lookups(several), stand_in, places)
        context.record(data, form)
        return Fit(form)


def _list_sets(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return each mode alone, and then the sets of several but not all, whose cells can be counted."""
    long = [mode for mode, size in enumerate(shape) if size > 1]
    several = itertools.chain.from_iterable(itertools.combinations(long, count) for count in range(2, len(long)))
    countable = (modes for modes in several if math.prod(shape[mode] for mode in modes) < 2**62)
    return [*((mode,) for mode in range(len(shape))), *itertools.islice(countable, MOST_SETS)]


def _combine_slices(data: Observations, modes: tuple[int, ...]) -> Combinations:
    flat = ravel_indices(data.indices[list(modes)], tuple(data.shape[mode] for mode in modes))
    cells, groups, counts = flat.unique(return_inverse=True, return_counts=True)
    own, by_count = (
        _start_term(data, groups, len(cells)),
        _start_term(data, _bin_counts(counts - 1)[groups], COUNT_BINS),
    )
    return Combinations(modes, cells, counts, own, by_count)


def _start_term(data: Observations, groups: Tensor, size: int) -> Term:
    effects = data.values.new_zeros((size, 1))
    return Term(0, groups, effects, FIRST_VARIANCE * data.values.var()[None] + 1e-12, torch.ones_like(effects))


def _bin_counts(counts: Tensor) -> Tensor:
    return (2 * (counts + 1.0).log2()).round().long()
