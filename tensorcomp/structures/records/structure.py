"""A table whose rows are samples of its columns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tensorcomp.methods.base import Method
from tensorcomp.models.coding import Coding
from tensorcomp.models.draws import Field, densify_or_blank
from tensorcomp.models.folding import NewSlices, combine_slices
from tensorcomp.models.forms import Blend, Dense
from tensorcomp.models.overrides import Rule
from tensorcomp.models.parts import FittedParts
from tensorcomp.models.structure import Predictor, Structure
from tensorcomp.observations import Axis, Observations, get_axes
from tensorcomp.observations.kind_inference import SPARSEST
from tensorcomp.observations.splits import Splits, count_folds
from tensorcomp.selection.folds import Pilot
from tensorcomp.structures.records.gaps import hold_out_like_rows
from tensorcomp.structures.records.groups import GroupModel
from tensorcomp.structures.records.methods import Gaussian, GaussianMixtures, Groups, Twins
from tensorcomp.structures.records.mixtures import RowModel
from tensorcomp.structures.records.outliers import find_strays
from tensorcomp.structures.records.relations import LinearRelations

FEWEST_ROWS = 10
# An unlabelled matrix is a table if it has at most so many columns.
MOST_COLUMNS = 100
# It must also have this many times as many rows.
TALLER = 4
# New rows are left to the distribution of the rows if its methods have this share of the blend.
LEAST_SHARE = 0.25
# And a variable is left to its keys where they have this share of it.
GROUPS_SHARE = 0.5
# A low-rank model of a table is a Gaussian of low rank, which adds nothing to one that it only ties with.
LOW_RANK_LEAD = 0.85


@dataclass(frozen=True)
class Records(Structure, tag="structure.records"):
    """Rows that are independent samples of the columns."""

    rows: RowModel | None = None  # their distribution, for the coded table in its own units
    groups: GroupModel | None = None  # for the gaps that a key tells

    method_names = ("gaussian", "mixture", "twins", "groups")

    @classmethod
    def detect(cls, data: Observations) -> Self | None:
        if data.order != 2 or data.shape[0] < FEWEST_ROWS or data.shape[1] < 2 or data.density < SPARSEST:
            return None
        rows, columns = data.shape
        if get_axes(data)[1].kind == "variable" or columns <= min(MOST_COLUMNS, rows / TALLER):
            return cls()
        return None

    def describe(self, axes: Sequence[Axis]) -> str:
        return "records, one in each row"

    def check(self, data: Observations) -> None:
        if data.order != 2 or data.shape[0] < FEWEST_ROWS or data.shape[1] < 2:
            raise ValueError(
                f"records are a matrix of at least {FEWEST_ROWS} rows and 2 columns, but the data have shape "
                f'{data.shape}. Leave structure out, or pass "tensor".'
            )

    @property
    def variable_mode(self) -> int:
        return 1

    @property
    def low_rank_lead(self) -> float:
        return LOW_RANK_LEAD

    def build_methods(self, has_rivals: bool = False) -> Sequence[Method]:
        """With `has_rivals`, methods of another structure race too, and these are tried only where they may pay."""
        gaussian = Gaussian(has_rivals)
        mixtures = GaussianMixtures(base=gaussian)
        return gaussian, mixtures, Twins(base=mixtures), Groups(base=mixtures)

    def hold_out(self, data: Observations, effort: float, generator: torch.Generator) -> Splits:
        return hold_out_like_rows(data, count_folds(data, effort), generator)

    def find_outliers(self, data: Observations, pilot: Pilot | None) -> Tensor:
        return find_strays(data)

    def keep_predictors(self, predictors: Mapping[str, Predictor], data: Observations) -> Self:
        """The methods' distributions of the rows are blended as the gate blends their fills in a typical row."""
        models, shares, keyed, groups = [], [], [], None
        for name, (model, own) in predictors.items():
            if isinstance(model, GroupModel):
                groups, model = model, model.rows
            if own is None or len(own) != data.shape[1]:
                continue
            if name in (Groups.name, Twins.name):  # donors share the row's keys, and only the groups can keep those
                keyed.append(own)
            if isinstance(model, RowModel):
                models.append(model)
                shares.append(own)
        groups = groups.keep_columns(torch.stack(keyed).sum(0) > GROUPS_SHARE) if groups and keyed else None
        if not models or torch.stack(shares).sum(0).mean() < LEAST_SHARE:
            return self
        return replace(self, rows=RowModel.blend(models, torch.stack(shares)), groups=groups)

    def rescale(self, gains: Tensor | float, shifts: Tensor | float, mode: int | None = None) -> Self:
        groups = self.groups and self.groups.rescale(gains, shifts)
        return replace(self, rows=self.rows and self.rows.rescale(gains, shifts), groups=groups)

    def find_rules(self, data: Observations, filled: Callable[[], Tensor]) -> Sequence[Rule]:
        relations = LinearRelations.detect(data, filled)
        return () if relations is None else (relations,)

    def fold_in(self, parts: FittedParts, new: NewSlices) -> FittedParts:
        """New rows are completed by the distribution of the rows. The base model still lends its factors."""
        if self.rows is None or new.mode != 0:
            return combine_slices(parts, new)._replace(structure=replace(self, rows=None, groups=None))
        folded = combine_slices(parts._replace(form=parts.form.smooth), new)
        base, coding = folded.form, folded.coding
        table = densify_or_blank(new.entries, base).double()
        if coding is None:
            table = self._fill_rows(table, {})
        else:
            coded = self._fill_rows(coding.encode_table(table), coding.read_many_levels(table))
            coding = coding.look_up_levels(table)
            table = coded[:, coding.first_columns]
            coding = replace(coding, coded=coding.coded and Dense(coded.float(), base.ranks))
        form = Blend((Dense(folded.link.encode(table, base.like.dtype), base.ranks),), (1.0,), base)
        return folded._replace(form=form, coding=coding)

    def draw(self, parts: FittedParts, entries: Observations | None, generator: torch.Generator) -> Field:
        """Each row's gaps are drawn together from the distribution of the rows, given the rest of the row."""
        if self.rows is None:
            return super().draw(parts, entries, generator)
        table = densify_or_blank(entries, parts.form)
        coding = parts.coding or Coding.identity(1, table.shape[1], table.device)
        indicated = coding.variables[coding.levels >= 0].unique().tolist()
        categories = [(coding.variables == variable).nonzero()[:, 0] for variable in indicated]
        coded = coding.encode_table(table.double())
        if self.groups is not None:
            coded = self.groups.draw_gaps(coded, coding.read_many_levels(table), categories, generator)
        coded = self.rows.draw(coded, categories, generator)

        coding = replace(coding, coded=Dense(coded, table.shape))
        variables = torch.arange(table.shape[1], device=table.device)
        drawn = coding.decode_within_limits(coded[:, coding.first_columns], variables)
        undrawn = [each.variable for each in coding.discriminants]  # only their common levels have indicators
        for variable in coding.categories:
            gappy = table[:, variable].isnan().nonzero()[:, 0]
            levels = coding.choose_levels(variable, gappy[None], generator if variable in undrawn else None)
            drawn[gappy, variable] = levels.to(drawn)
        for variable in coding.angles:
            drawn[:, variable] = coding.read_angles(variable, torch.arange(len(table), device=table.device)[None])
        drawn = parts.link.clamp(drawn).to(parts.link.dtype)
        return lambda indices: drawn[tuple(indices)]

    def _fill_rows(self, rows: Tensor, levels: Mapping[int, Tensor]) -> Tensor:
        assert self.rows is not None
        filled = self.rows.fill(rows)
        if self.groups is None:
            return filled
        return self.groups.improve_fills(filled, rows, levels)
