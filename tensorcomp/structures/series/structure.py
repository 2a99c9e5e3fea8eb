"""Series: data with a mode of time."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from tensorcomp.methods.base import Method
from tensorcomp.models.folding import NewSlices
from tensorcomp.models.overrides import Rule
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import GapFeatures, Predictor, Structure
from tensorcomp.observations import Axis, Observations, get_axes, select_entries
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.splits import (
    Splits,
    choose_held_out_share,
    hold_out_like_gaps,
    keep_categories_whole,
)
from tensorcomp.selection.folds import Pilot
from tensorcomp.structures.new_slices import Fill, NewTable, make_slice_fill, race_fills
from tensorcomp.structures.records.gaps import hold_out_cells
from tensorcomp.structures.records.mixtures import RowModel
from tensorcomp.structures.records.structure import Records
from tensorcomp.structures.series import gaps
from tensorcomp.structures.series.arrays import Timeline
from tensorcomp.structures.series.copies import copy_gaps, measure_typical_length
from tensorcomp.structures.series.grid import FEWEST_STEPS, TimeGrid, detect_time, find_smoothest, list_named_times
from tensorcomp.structures.series.history import History
from tensorcomp.structures.series.methods import Autoregression, GaussianProcess, Interpolation, Regression
from tensorcomp.structures.series.process import Dynamics
from tensorcomp.structures.series.regression import bridge_gaps
from tensorcomp.structures.series.sorting import is_sorted_table
from tensorcomp.structures.series.totals import RunningTotals
from tensorcomp.structures.tensor import PlainTensor
from tensorcomp.support.devices import require_memory
from tensorcomp.transforms.base import Transform

# Series get more folds than other data, since they are held out in few, long gaps, and their methods are quick.
FOLDED_ENTRIES = 120_000
USUAL_FOLDS = 4
# Small data get up to so many, until about so many separate gaps are held out.
MOST_FOLDS = 8
ENOUGH_GAPS = 100
SMALL_FOLDED_ENTRIES = 16_000
# A held-out block is this many times as long as a typical gap, so that it holds most gaps whole.
BLOCK_GAPS = 4
# The dense copies of the series that a fit holds.
DENSE_COPIES = 40
# And those that the search for the mode of time holds.
SEARCH_COPIES = 4
FOR_LESS_MEMORY = 'Pass structure="tensor", which needs memory only for the entries but ignores their order.'
SHIFTED_COPIES = "Entries were held out in shifted copies of the real gaps."
# The mean shares on generated series, rounded. Those of methods that did not race go to the others. Interpolation is
# the one method that never returns to the mean, so it limits the loss on a series that wanders.
USUAL_BLEND = {"gaussian_process": 0.35, "autoregression": 0.3, "regression": 0.1, "interpolation": 0.25}
USUAL_SINGLE_BLEND = {"gaussian_process": 0.6, "autoregression": 0.2, "interpolation": 0.2}
USUAL_IRREGULAR_BLEND = {"gaussian_process": 0.8, "interpolation": 0.2}


@dataclass(frozen=True)
class Series(Structure, tag="structure.series"):
    """Fibres along time, whose neighbouring steps are alike."""

    time: Timeline
    steps: Tensor  # for each of the user's slices along time, its place on the grid of even steps
    variables: int | None = None  # the mode of variables
    records: Records | None = None  # if each row is a record too
    history: History | None = None  # what new steps go on from
    is_sorted_table: bool = False  # whether the rows are records, whose order is only that of a sorting
    is_single: bool = False  # whether there is just one series, apart from any that are constant

    method_names = ("interpolation", "gaussian_process", "regression", "autoregression", "log_autoregression")

    @classmethod
    def detect(cls, data: Observations, excluded: Container[int] = ()) -> Self | None:
        """No `excluded` mode is taken for time. Nor is one with a graph, which says how its slices are related."""
        grid = detect_time(data, excluded)
        if grid is None or any(get_axes(data)[mode].graph is not None for mode in grid.time.modes):
            return None
        found = cls.from_grid(grid, data)
        if found.records is None or grid.time.mode != 0 or grid.time.cycles or not _is_only_counted(grid.axes[0]):
            return found
        return replace(found, is_sorted_table=is_sorted_table(grid.time.to_series(data)))

    @classmethod
    def impose(cls, data: Observations) -> Self:
        """Time is the mode that has dates or is named so, or else the one along which the values are smoothest."""
        if (found := cls.detect(data)) is not None:
            return replace(found, is_sorted_table=False)
        axes = get_axes(data)
        modes = [mode for mode, axis in enumerate(axes) if len(axis) >= FEWEST_STEPS and axis.graph is None]
        modes = [mode for mode in modes if axes[mode].variables is None] or modes
        if not modes:
            raise ValueError(
                f"a series needs a mode of at least {FEWEST_STEPS} steps, with no graph, but the data have shape "
                f'{data.shape}. Leave structure out, or pass "tensor".'
            )
        needed = SEARCH_COPIES * math.prod(data.shape) * data.dtype.itemsize
        require_memory(needed, data.device, "The search of these data for their time", FOR_LESS_MEMORY)
        named = [mode for mode in list_named_times(axes) if mode in modes]
        grids = [TimeGrid.lay_out(axes, mode, data.device) for mode in named[:1] or modes]
        return cls.from_grid(find_smoothest(grids, data).find_cycles(data), data)

    @classmethod
    def from_grid(cls, grid: TimeGrid, data: Observations) -> Self:
        """Return the structure of entries whose time lies on this grid."""
        axes = get_axes(data)
        others = [mode for mode in range(data.order) if mode not in grid.time.modes]
        variables = max(others, key=lambda mode: (axes[mode].kind == "variable", len(axes[mode])), default=None)
        is_single = math.prod(grid.shape) == grid.time.length or _count_varying(data, variables, others) <= 1
        return cls(grid.time, grid.steps, variables, Records.detect(data), is_single=is_single)

    def apply_in_time(self, change: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
        """Change a dense tensor of the user's shape by a function of series (series, steps) in the order of time."""
        return TimeGrid(self.time, self.steps, make_counting_axes(tensor.shape)).fill_series(change, tensor)

    def check(self, data: Observations) -> None:
        cells = math.prod(TimeGrid(self.time, self.steps, get_axes(data)).shape)
        needed = DENSE_COPIES * cells * data.dtype.itemsize
        require_memory(needed, data.device, "A fit of these data as series", FOR_LESS_MEMORY)

    @property
    def name(self) -> str:
        return "records" if self.is_sorted_table else "series"

    def describe(self, axes: Sequence[Axis]) -> str:
        if self.is_sorted_table:
            return "records, one in each row, whose order was used since they are sorted"
        words = f"series along {axes[self.time.mode].name}"
        if self.time.cycles:
            words += f", with cycles of {' and '.join(map(str, self.time.cycles))} steps"
        return words

    @property
    def ordered_modes(self) -> tuple[int, ...]:
        return self.time.modes

    @property
    def variable_mode(self) -> int | None:
        return self.variables

    @property
    def usual_blend(self) -> Mapping[str, float]:
        if self.is_sorted_table:
            return {}
        if self.time.is_irregular:
            return USUAL_IRREGULAR_BLEND
        return USUAL_SINGLE_BLEND if self.is_single else USUAL_BLEND

    @property
    def low_rank_lead(self) -> float:
        return 1.0 if self.records is None else self.records.low_rank_lead

    def build_transforms(self, data: Observations) -> Sequence[Transform]:
        return (TimeGrid(self.time, self.steps, get_axes(data)),)

    def build_methods(self) -> Sequence[Method]:
        regression = Regression(self.time)
        methods: list[Method] = [
            Interpolation(self.time),
            GaussianProcess(self.time),
            regression,
            Autoregression(self.time, base=regression),
            Autoregression(self.time, base=Regression(self.time, logarithmic=True)),
        ]
        if self.records is not None and (self.is_sorted_table or not self.is_single):
            methods += self.records.build_methods(has_rivals=not self.is_sorted_table)
        return methods

    def hold_out(self, data: Observations, effort: float, generator: torch.Generator) -> Splits:
        """Entries are held out in copies of the real gaps, if enough is observed for that."""
        seen, share = ~self.time.to_series(data).isnan(), choose_held_out_share(data.count)
        copy = partial(copy_gaps, seen, share, generator, TimeGrid(self.time, self.steps, get_axes(data)).mark_rows())
        first = copy()
        length = measure_typical_length(first.held)
        folds = _count_folds(data.count, int(first.held.sum()) / length, effort)
        copies = [first, *(copy(fold / (folds - 1)) for fold in range(1, folds))]
        copies = [each for each in copies if each.held.any()]
        if not copies:
            fallback = hold_out_like_gaps if self.records is None else hold_out_cells
            return fallback(data, folds, generator)

        def mark_entries(cells: Tensor) -> Tensor:
            return keep_categories_whole(self.time.from_series(cells, data.shape)[tuple(data.indices)], data)

        sides = [1] * data.order
        if self.time.within is not None:
            sides[self.time.within] = data.shape[self.time.within]
        sides[self.time.mode] = math.ceil(BLOCK_GAPS * length / math.prod(sides))
        if get_axes(data)[-1].first_columns is not None:
            sides[-1] = data.shape[-1]
        marks = ((mark_entries(each.held), mark_entries(each.beyond)) for each in copies)
        splits = [(select_entries(data, ~(held | beyond)), select_entries(data, held)) for held, beyond in marks]
        return Splits(splits, tuple(sides), SHIFTED_COPIES)

    def find_outliers(self, data: Observations, pilot: Pilot | None) -> Tensor | None:
        if self.is_sorted_table and self.records is not None:
            return self.records.find_outliers(data, pilot)
        return gaps.find_spikes(data, self.time)

    def measure_gaps(self, data: Observations) -> GapFeatures:
        return gaps.measure_series_gaps(data, self.time, self.variables)

    def keep_predictors(self, predictors: Mapping[str, Predictor], data: Observations) -> Self:
        records = self.records
        if records is not None and self.is_sorted_table:
            return replace(self, records=records.keep_predictors(_share_among_row_models(predictors, data), data))
        if records is not None and self.variables == records.variable_mode:
            records = records.keep_predictors(predictors, data)
        dynamics = next((model for model, _ in predictors.values() if isinstance(model, Dynamics)), None)
        return replace(self, records=records, history=History.record(data, self.time, dynamics))

    def rescale(self, gains: Tensor | float, shifts: Tensor | float, mode: int | None = None) -> Self:
        records = self.records and self.records.rescale(gains, shifts, mode)
        return replace(self, records=records, history=self.history and self.history.rescale(gains, shifts, mode))

    def find_rules(self, data: Observations, filled: Callable[[], Tensor]) -> Sequence[Rule]:
        totals = RunningTotals.detect(data, self)
        relations = () if self.records is None else self.records.find_rules(data, filled)
        return relations if totals is None else (totals, *relations)

    def fold_in(self, parts: FittedParts, new: NewSlices) -> FittedParts:
        """New steps, and new series over the same steps, are filled from their neighbours in time too.

        Steps whose times follow the model's go on from its last readings. New rows of a sorted table are
        records, whose order says nothing.
        """
        if self.is_sorted_table and self.records is not None:
            return self.records.fold_in(parts._replace(structure=self.records), new)
        if not parts.link.is_additive or new.mode == self.time.within:
            return super().fold_in(parts, new)
        table = NewTable.encode(parts, new)
        if new.mode == self.time.mode:
            return self._fold_in_steps(table)
        structure = Series(self.time, self.steps, self.variables)
        grid = TimeGrid(self.time, self.steps, table.axes)
        return race_fills(table, structure, {"slices": make_slice_fill(table, partial(grid.fill_series, bridge_gaps))})

    def _fold_in_steps(self, table: NewTable) -> FittedParts:
        parts, mode, device = table.parts, self.time.mode, self.steps.device
        own = self.rescale(1 / parts.link.scale, -parts.link.offset / parts.link.scale)  # in the units of the table
        alone = TimeGrid.lay_out(table.axes, mode, device)
        first = None
        if own.history is not None:
            table, first = own.history.lead_up_to(table, self.steps)
        grid = TimeGrid.lay_out(table.axes, mode, device).with_cycles(self.time.cycles)
        if grid.time.length == 1 or not table.has_entries:  # then no gap has a neighbour in time
            return (self.records or PlainTensor()).fold_in(parts, table.new)

        fills: dict[str, Fill] = {}
        if self.time.is_irregular:  # the first fill serves alone if the entries are few
            fills["interpolation"] = partial(grid.fill_series, grid.time.interpolate)
        dynamics = own.history and own.history.dynamics
        if dynamics and len(dynamics.means) * grid.time.length == math.prod(grid.shape):
            fills["autoregression"] = partial(grid.fill_series, partial(dynamics.fill, first=first))
        fills["interpolation"] = partial(grid.fill_series, grid.time.interpolate)
        fills["slices"] = make_slice_fill(table, partial(grid.fill_series, bridge_gaps))
        if own.records is not None and own.records.rows is not None:
            fills["mixture"] = own.records.rows.fill
        folded = race_fills(
            table, Series(grid.time, grid.steps, self.variables), fills, can_race=grid.time.length >= FEWEST_STEPS
        )
        history = self.history and replace(self.history, recent=None)
        return folded._replace(structure=replace(self, time=alone.time, steps=alone.steps, history=history))


def _count_folds(entries: int, gaps_a_fold: float, effort: float) -> int:
    """Return the number of folds for so many entries, if each fold holds out so many separate gaps."""
    usual = min(FOLDED_ENTRIES / entries, USUAL_FOLDS)
    wanted = min(ENOUGH_GAPS / max(gaps_a_fold, 1), SMALL_FOLDED_ENTRIES / entries, MOST_FOLDS)
    return max(int(effort * max(usual, wanted)), 1)


def _count_varying(data: Observations, mode: int | None, others: Sequence[int]) -> float:
    """Return how many series are not constant, if they are the slices of `mode` alone; and otherwise infinity."""
    if mode is None or len(others) > 1:
        return math.inf
    index, ends = data.indices[mode].long(), data.values.new_zeros(data.shape[mode])
    lows, highs = (ends.scatter_reduce(0, index, data.values, end, include_self=False) for end in ("amin", "amax"))
    return int((highs > lows).sum())


def _is_only_counted(axis: Axis) -> bool:
    """Return whether nothing but their order tells that the slices might be steps of time."""
    return isinstance(axis.labels, range) and axis.members is None and not list_named_times([axis])


def _share_among_row_models(predictors: Mapping[str, Predictor], data: Observations) -> dict[str, Predictor]:
    """Return the distributions of a table's rows, with the shares of the methods that use their order given to them."""
    models = {name: each for name, each in predictors.items() if isinstance(each.model, RowModel)}
    shares = {name: each.shares.clamp(min=1e-6) for name, each in models.items() if each.shares is not None}
    shares = shares or {name: data.values.new_ones(data.shape[1]) for name in models}
    return {name: Predictor(models[name].model, own / sum(shares.values())) for name, own in shares.items()}
