"""The methods for tables, as entrants of a race."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.methods.base import Context, Fit, InterpolatingMethod, Memo, Method
from tensorcomp.models.forms import Dense
from tensorcomp.observations import Observations, densify, get_axes
from tensorcomp.structures.records import donors, em, groups
from tensorcomp.structures.records.mixtures import Mixture, RowModel
from tensorcomp.structures.records.warp import Warp

# More rows than this, or more cells, teach a mixture little more.
MOST_ROWS = 20_000
MOST_CELLS = 4_000_000
# Iterations: of one Gaussian, of a mixture, and of each as it goes on to the held-out entries.
SINGLE_ITERATIONS = 12
ITERATIONS = 10
SINGLE_REFIT_ITERATIONS = 3
REFIT_ITERATIONS = 2
# So many of a mixture's first iterations only move its components into place, which a part of the rows can do.
ROUGH_ITERATIONS = 5
# The number of a mixture's components is the root of the rows over this.
ROWS_ROOT = 1.5
MOST_COMPONENTS = 40
# Each component needs so many rows for every column.
ROWS_A_COLUMN = 2
# The arithmetic of all the starts at an effort of 1, as in `Table.work`, and the most starts that it buys.
WORK = 4e10
MOST_STARTS = 8
# More starts are made if the first is within this multiple of the best error so far. Their average gains about that.
PROMISING = 1.08
# Their number doubles for as long as that gains this share.
LEAST_GAIN = 0.003
# Beside rivals, one Gaussian must be within this multiple for a mixture to be tried.
BESIDE_RIVALS = 1.3
# Donors are sought among at most so many rows, if this share of a sample of cells has one at the loosest threshold.
MOST_TWIN_ROWS = 30_000
TWINNED = 0.03
SAMPLED = 400
# So many variables are tried as keys, categories first, and so many of them are used.
MOST_TRIED_KEYS = 40
MOST_KEYS = 6
# So many rows tell whether a key serves, unless it is a category of many levels.
SCREENED_ROWS = 5_000
# The deviations from a group's mean only correct it, so their Gaussian gets few iterations.
GROUP_ITERATIONS = 4
THRESHOLDS = tuple(itertools.product((6.0, 3.0, 0.0, 10.0), (0.5, 0.0, 1.0, 1.5, 2.0, 3.0, 10.0)))


class Prepared(NamedTuple):
    """What the methods share for one set of entries."""

    rows: Tensor
    warp: Warp
    table: em.Table  # of some of the rows
    whole: Mixture  # one component


@dataclass(frozen=True)
class Gaussian(InterpolatingMethod):
    """One Gaussian for the warped rows, by EM (Dempster, Laird and Rubin 1977), with its correlations shrunk.

    Args:
        has_rivals: whether other methods that interpolate race too, as when the rows are steps of time.
    """

    has_rivals: bool
    _tables: Memo[Prepared] = field(default_factory=Memo)
    _warp: Memo[Warp] = field(default_factory=Memo)
    _fits: list[Mixture] = field(default_factory=list)  # the fits to the folds, in turn

    name = "gaussian"

    def is_promising(self, data: Observations, context: Context) -> bool:
        """Beside rivals it is tried only where it is cheap."""
        if not self.has_rivals:
            return True
        work = em.Table(densify(data)[:MOST_ROWS], _get_first_columns(data)).work
        return work * data.shape[0] * SINGLE_ITERATIONS < context.effort * WORK / 100

    def fit(self, data: Observations, context: Context) -> Fit:
        rows, warp, _, whole = self.prepare(data, context)
        return _fill_rows(RowModel.average(warp, [whole]), rows, data, context)

    def prepare(self, data: Observations, context: Context) -> Prepared:
        """Return the warped table and its one Gaussian, which the methods that build on this one share."""
        return self._tables.compute_once(data, lambda: self._fit_table(data, context))

    def _fit_table(self, data: Observations, context: Context) -> Prepared:
        rows, first_columns = densify(data), _get_first_columns(data)
        generator = torch.Generator("cpu").manual_seed(context.seed)
        some = _sample_rows(rows, generator)
        # One warp serves every fold, so that their mixtures can go on to all the entries, and be blended.
        warp = self._warp.compute_once("all folds", lambda: Warp.fit(some, em.mark_indicators(first_columns)))
        table = em.Table(warp.apply(some), first_columns)
        if self._fits and context.valid is None:  # all the entries, after a fold of them
            return Prepared(rows, warp, table, _run_em(self._fits[0], table, SINGLE_REFIT_ITERATIONS, context))
        self._fits.append(_run_em(em.start_single(table, generator), table, SINGLE_ITERATIONS, context))
        return Prepared(rows, warp, table, self._fits[-1])


@dataclass(frozen=True)
class GaussianMixtures(InterpolatingMethod):
    """The average of several mixtures of Gaussians for the warped rows. They are of low rank if the table is wide."""

    base: Gaussian
    _fits: Memo[Fit] = field(default_factory=Memo)

    name = "mixture"

    @property
    def builds_on(self) -> Sequence[Method]:
        return (self.base,)

    def is_promising(self, data: Observations, context: Context) -> bool:
        if data.shape[0] < data.shape[1]:  # too few rows to tell the loadings of several components
            return False
        if _count_components(self.base.prepare(data, context).table, context) < 2:
            return False
        if not self.base.has_rivals:
            return True
        return context.score(self.base.fit(data, context).form) < BESIDE_RIVALS * context.best_error

    def fit(self, data: Observations, context: Context) -> Fit:
        return self._fits.compute_once(data, lambda: self._average_starts(data, context))

    def _average_starts(self, data: Observations, context: Context) -> Fit:
        """Average mixtures from random starts, for as long as that gains."""
        rows, warp, table, whole = self.base.prepare(data, context)
        components = _count_components(table, context)
        work = table.work * components * (ITERATIONS * len(table.scores) + 2 * len(rows))
        starts = int(min(max(context.effort * WORK / work, 1), math.ceil(MOST_STARTS * context.effort)))
        filled = table.scores.where(
            ~table.scores.isnan(), warp.apply(warp.restore(whole.expect_gaps(table.scores, warp)))
        )
        mixtures: list[Mixture] = []
        total, error = torch.zeros_like(rows), PROMISING * context.best_error / (1 - LEAST_GAIN)
        while len(mixtures) < starts and not (mixtures and context.exhausted()):
            start = em.split_mixture(whole, filled, components, context.generator)
            start = _run_em(start, table.take_part(len(mixtures), components), ROUGH_ITERATIONS, context)
            mixtures.append(_run_em(start, table, ITERATIONS - ROUGH_ITERATIONS, context))
            total += RowModel.average(warp, mixtures[-1:]).fill(rows)
            form = Dense(total / len(mixtures), data.shape)
            context.record(data, form)
            if len(mixtures).bit_count() == 1:
                error, earlier = context.score(form), error
                if error > (1 - LEAST_GAIN) * earlier:
                    break
        return Fit(form, refit=partial(self._refit, warp, mixtures), predictor=RowModel.average(warp, mixtures))

    def _refit(self, warp: Warp, mixtures: Sequence[Mixture], data: Observations, context: Context) -> Fit:
        def refitted() -> Fit:
            rows, _, table, _ = self.base.prepare(data, context)
            improved = [_run_em(mixture, table, REFIT_ITERATIONS, context) for mixture in mixtures]
            return _fill_rows(RowModel.average(warp, improved), rows, data, context)

        return self._fits.compute_once(data, refitted)


@dataclass(frozen=True)
class Twins(InterpolatingMethod):
    """Hot-deck imputation: the mixture's fills, moved towards donors, which are rows that nearly repeat the row."""

    base: GaussianMixtures

    name = "twins"

    @property
    def builds_on(self) -> Sequence[Method]:
        return (self.base,)

    def applies(self, data: Observations) -> bool:
        return data.shape[0] <= MOST_TWIN_ROWS and data.shape[1] <= em.WIDEST

    def is_promising(self, data: Observations, context: Context) -> bool:
        rows, warp, _, _ = self.base.base.prepare(data, context)
        some = torch.arange(0, len(rows), math.ceil(len(rows) / SAMPLED), device=data.device)
        evidence = donors.find_donors(warp.apply(rows), rows.nan_to_num(0), some)[1]
        return bool(
            (donors.weigh_donors(evidence, _count_known(rows)[some], THRESHOLDS[0]) > 0.5).float().mean() > TWINNED
        )

    def fit(self, data: Observations, context: Context) -> Fit:
        return self._add_donors(self.base.fit(data, context), None, data, context)

    def _add_donors(
        self, mixture: Fit, threshold: tuple[float, float] | None, data: Observations, context: Context
    ) -> Fit:
        """Move the mixture's fills towards their donors' values. With no `threshold`, held-out entries choose one."""
        (rows, warp, _, _), filled = self.base.base.prepare(data, context), mixture.form.dense()
        copies, evidence = donors.find_donors(warp.apply(rows), filled, torch.arange(len(rows), device=data.device))

        known = _count_known(rows)

        def form(each: tuple[float, float]) -> Dense:
            return Dense(filled.lerp(copies, donors.weigh_donors(evidence, known, each) * rows.isnan()), data.shape)

        if threshold is None:
            tried = THRESHOLDS if context.valid is not None else THRESHOLDS[:1]
            threshold = min(tried, key=lambda each: context.score(form(each)))
        context.record(data, form(threshold))

        def refit(entries: Observations, later: Context) -> Fit:
            return self._add_donors((mixture.refit or self.base.fit)(entries, later), threshold, entries, later)

        return Fit(form(threshold), context.exhausted() or "converged", refit, predictor=mixture.predictor)


@dataclass(frozen=True)
class Groups(InterpolatingMethod):
    """The mixture's fills, but for the gaps that a key tells: a category, or a number that many rows share.

    Those get the mean of the rows with the same key, moved by how the row's other columns differ from theirs.
    """

    base: GaussianMixtures
    _keys: Memo[list[Tensor]] = field(default_factory=Memo)

    name = "groups"

    @property
    def builds_on(self) -> Sequence[Method]:
        return (self.base.base,)

    def is_promising(self, data: Observations, context: Context) -> bool:
        return bool(self._choose_keys(data, context))

    def fit(self, data: Observations, context: Context) -> Fit:
        method = self.base if self.base.is_promising(data, context) else self.base.base
        return self._add_groups(method, method.fit(data, context), data, context)

    def _add_groups(self, method: Method, start: Fit, data: Observations, context: Context) -> Fit:
        """Improve the fit that the `method` has made."""
        assert isinstance(start.predictor, RowModel)
        rows, first_columns, levels = densify(data), _get_first_columns(data), get_axes(data)[0].levels or {}
        groupings: list[groups.Grouping] = []
        for key in self._choose_keys(data, context):
            means = groups.average_groups(rows, first_columns, key, levels)
            if means is not None and not (groupings and context.exhausted()):
                groupings.append(_fit_grouping(means, key, groups.is_number(key, levels), first_columns, context))
        model = groups.GroupModel(tuple(groupings), start.predictor)
        form = Dense(model.improve_fills(start.form.dense(), rows, levels), data.shape)
        context.record(data, form)

        def refit(entries: Observations, later: Context) -> Fit:
            return self._add_groups(method, (start.refit or method.fit)(entries, later), entries, later)

        return Fit(form, refit=refit, predictor=model)

    def _choose_keys(self, data: Observations, context: Context) -> list[Tensor]:
        """Return the coded columns of the keys that explain most. The first fold chooses for all."""
        return self._keys.compute_once("all folds", lambda: self._rank_keys(data, context)[:MOST_KEYS])

    def _rank_keys(self, data: Observations, context: Context) -> list[Tensor]:
        rows, first_columns = self.base.base.prepare(data, context).rows, _get_first_columns(data)
        levels = get_axes(data)[0].levels or {}
        keys = _list_variables(data)
        tried = [key for key in keys if not groups.is_number(key, levels)]
        if not self.base.base.has_rivals and len(keys) <= MOST_TRIED_KEYS:
            repeats = groups.mark_repeating_columns(rows[:: math.ceil(len(rows) / SCREENED_ROWS)]).tolist()
            tried = [key for key in keys if not groups.is_number(key, levels) or repeats[int(key[0])]]
        tried = [key.to(data.device) for key in tried]
        ranked = []
        for key in tried[:MOST_TRIED_KEYS]:
            some = rows if int(key[0]) in levels else rows[:: math.ceil(len(rows) / SCREENED_ROWS)]
            means = groups.average_groups(some, first_columns, key, levels)
            if means is not None and means.serves.any():
                ranked.append((float(means.left[means.serves].min()), key))
        return [key for _, key in sorted(ranked, key=lambda pair: pair[0])]


def _fit_grouping(
    means: groups.GroupMeans, key: Tensor, is_number: bool, first_columns: Tensor, context: Context
) -> groups.Grouping:
    """Fit one Gaussian to the rows' deviations from their groups' means."""
    free = (means.left > groups.DETERMINED).index_fill_(0, key, False).nonzero()[:, 0]
    deviations = None
    if len(free):
        residuals = _sample_rows(means.residuals[:, free].float(), context.generator)
        firsts = torch.searchsorted(first_columns[free], first_columns[free])
        warp = Warp.fit(residuals, em.mark_indicators(firsts))
        table = em.Table(warp.apply(residuals), firsts)
        whole = _run_em(em.start_single(table, context.generator), table, GROUP_ITERATIONS, context)
        deviations = RowModel.average(warp, [whole])
    # Keys err together, so the best counts for more than its precision.
    weights = means.serves / means.variances.square()
    return groups.Grouping(key, is_number, means.values, means.means, weights, free, deviations)


def _sample_rows(rows: Tensor, generator: torch.Generator) -> Tensor:
    """Return as many of the rows that have a value as a mixture learns from."""
    some = rows[~rows.isnan().all(1)]
    most = max(min(MOST_ROWS, MOST_CELLS // rows.shape[1]), 200)
    if len(some) <= most:
        return some
    return some[torch.randperm(len(some), generator=generator, device="cpu")[:most].to(rows.device)]


def _get_first_columns(data: Observations) -> Tensor:
    """Return the first column of each column's variable. The indicators of a category share one."""
    first_columns = get_axes(data)[1].first_columns
    if first_columns is None:
        return torch.arange(data.shape[1], device=data.device)
    return torch.tensor(first_columns, device=data.device)


def _list_variables(data: Observations) -> list[Tensor]:
    """Return each variable's coded columns, on the CPU."""
    first_columns = _get_first_columns(data).cpu()
    return [(first_columns == first).nonzero()[:, 0] for first in first_columns.unique()]


def _count_known(rows: Tensor) -> Tensor:
    """Count the observed columns (rows, 1) of each row."""
    return (~rows.isnan()).sum(1, keepdim=True)


def _count_components(table: em.Table, context: Context) -> int:
    rows, columns = table.scores.shape
    affordable = context.effort * WORK / 2 / (ITERATIONS * rows * table.work)
    parameters = table.rank if table.is_wide else columns
    return int(min(math.sqrt(rows) / ROWS_ROOT, MOST_COMPONENTS, rows / (ROWS_A_COLUMN * parameters), affordable))


def _run_em(mixture: Mixture, table: em.Table, iterations: int, context: Context) -> Mixture:
    """Improve the mixture so many times; and at least once, whatever the limits."""
    for _ in range(iterations):
        mixture = em.improve_mixture(mixture, table)
        if context.exhausted():
            break
    return mixture


def _fill_rows(model: RowModel, rows: Tensor, data: Observations, context: Context) -> Fit:
    form = Dense(model.fill(rows), data.shape)
    context.record(data, form)
    return Fit(form, predictor=model)
