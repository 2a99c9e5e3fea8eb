"""Exact linear relations among a table's columns, such as parts that add up to a total."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import compute_eigenpairs
from tensorcomp.models.overrides import Rule
from tensorcomp.observations import Axis, Observations, densify, get_axes
from tensorcomp.observations.kind_inference import TELLING
from tensorcomp.observations.kinds import Angle, Positive

# A wider table is not searched, and so many of its rows are.
MOST_COLUMNS = 100
SAMPLED = 20_000
# A relation is exact if it holds to this share of a deviation, or to so many roundings of the values.
EXACT = 1e-6
ROUNDINGS = 4
# The filled table suggests a relation in each of its few combinations that vary by less than this share of a variance.
SUGGESTED = 0.3
MOST_SUGGESTIONS = 6
# Its columns are those whose coefficients reach one of these shares of the largest.
SHARES = (0.3, 0.1, 0.03)
# A column takes part in a relation if its coefficient is at least this.
TAKES_PART = 0.01
# In the rows that test a relation, each column must vary by this share of its deviation. A short stretch of smooth
# series obeys many relations that the rest does not.
LEAST_SPREAD = 0.3
# The projections onto the relations and onto the values that are not negative are alternated so many times.
ROUNDS = 100


@dataclass(frozen=True)
class LinearRelations(Rule, tag="rule.linear_relations"):
    """In every row, coefficients @ ((row - means) / deviations) = constants, over some of the columns.

    The fills of a row are moved as little as will make that hold, in standard deviations.
    """

    columns: Tensor
    means: Tensor  # these are in float64
    deviations: Tensor
    coefficients: Tensor  # (relations, columns), with orthonormal rows
    constants: Tensor
    floors: Tensor  # the least value of each column

    @classmethod
    def detect(cls, data: Observations, filled: Callable[[], Tensor]) -> Self | None:
        """Return the relations that hold in every row that can test them, or None.

        Few rows of a wide table are complete, so the `filled` one suggests which columns to test together.
        """
        kinds = get_axes(data)[1].variables
        is_number = [kind.is_quantity and not kind.levels and not isinstance(kind, Angle) for kind in kinds or ()]
        if data.shape[1] > MOST_COLUMNS:
            return None
        table = densify(data).double()
        means = table.nanmean(0)
        deviations = (table - means).square().nanmean(0).sqrt()
        usable = deviations > 0
        if kinds is not None:
            usable &= usable.new_tensor(is_number)
        columns = usable.nonzero()[:, 0]
        if len(columns) < 2:
            return None
        means, deviations = means[columns], deviations[columns]
        scores = (table[:, columns] - means) / deviations
        rounding = ROUNDINGS * torch.finfo(data.dtype).eps * float((1 + means.abs() / deviations).max())

        guesses = scores.where(~scores.isnan(), (filled()[:, columns] - means) / deviations).nan_to_num_(0)
        scores = scores.cpu()  # each test is small, and decides what the next one does
        found = [_test_columns(scores, marks, max(EXACT, rounding)) for marks in _suggest_columns(guesses).cpu()]
        relations = torch.cat(found).to(data.device)
        if len(relations) == 0:
            return None
        turns, sizes, coefficients = torch.linalg.svd(relations[:, :-1], full_matrices=False)
        count = int((sizes > TAKES_PART).sum())
        constants = (turns.T @ relations[:, -1] / sizes)[:count]
        used = coefficients[:count].norm(dim=0) > math.sqrt(max(EXACT, rounding))
        floors = means.new_tensor([0 if isinstance(kind, Positive) else -math.inf for kind in kinds or usable])
        return cls(
            columns[used], means[used], deviations[used], coefficients[:count, used], constants, floors[columns[used]]
        )

    def describe(self, axes: tuple[Axis, ...]) -> str:
        names = ", ".join(str(axes[1].labels[column]) for column in self.columns[:12].tolist())
        return f"These columns are tied by exact linear relations, which hold in the fills too: {names}."

    def applies(self, mode: int, structure: Any) -> bool:
        return mode == 0

    def mark_cells(self, table: Tensor) -> Tensor:
        marks = torch.zeros_like(table, dtype=torch.bool)
        return marks.index_copy_(1, self.columns, table[:, self.columns].isnan())

    def find_limits(self, table: Tensor, structure: Any) -> tuple[Tensor, Tensor]:
        """A gap that the rest of its row determines has that value for both limits."""
        gaps, inverses, patterns = self._invert_by_pattern(table)
        is_known = gaps & ((inverses * self.coefficients.T).sum(2)[patterns] > 1 - EXACT)
        values = self.impose(table, torch.zeros_like(table), structure)[:, self.columns]
        lows = torch.full_like(table, -math.inf).index_copy_(1, self.columns, values.where(is_known, self.floors))
        highs = torch.full_like(table, math.inf).index_copy_(1, self.columns, values.where(is_known, math.inf))
        return lows, highs

    def impose(self, table: Tensor, filled: Tensor, structure: Any) -> Tensor:
        gaps, inverses, patterns = self._invert_by_pattern(table)
        rows = filled[:, self.columns].where(gaps, table[:, self.columns])
        for _ in range(ROUNDS):
            misses = (rows - self.means) / self.deviations @ self.coefficients.T - self.constants
            rows = rows - (inverses[patterns] @ misses[..., None])[..., 0] * self.deviations * gaps
            if not (gaps & (rows < self.floors - EXACT * self.deviations)).any():
                break
            rows = rows.maximum(self.floors)
        return filled.index_copy(1, self.columns, rows.maximum(self.floors))

    def _invert_by_pattern(self, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gaps, the pseudoinverse of the coefficients of each pattern of gaps, and each row's pattern."""
        gaps = table[:, self.columns].isnan()
        distinct, patterns = gaps.unique(dim=0, return_inverse=True)
        return gaps, torch.linalg.pinv(self.coefficients * distinct[:, None], atol=TAKES_PART**2), patterns


def _suggest_columns(guesses: Tensor) -> Tensor:
    """Return marks of the sets of columns that may be related: all of them, and each nearly constant combination."""
    guesses = guesses[:: math.ceil(len(guesses) / SAMPLED)]
    guesses = guesses - guesses.mean(0)
    values, vectors = compute_eigenpairs(guesses.T @ guesses / len(guesses))
    sizes = vectors[:, values < SUGGESTED].abs().T[-MOST_SUGGESTIONS:]
    sets = torch.cat([sizes > share * sizes.amax(1, keepdim=True) for share in SHARES])
    return torch.cat([sets, sets.any(0, keepdim=True), torch.ones_like(guesses[:1], dtype=torch.bool)]).unique(dim=0)


def _test_columns(scores: Tensor, marks: Tensor, tolerance: float) -> Tensor:
    """Return the relations (count, columns + 1) that hold wherever the marked columns are all observed.

    The last number of each is its constant. A column that is constant in those rows alone makes no relation.
    """
    rows = scores[:, marks]
    rows = rows[~rows.isnan().any(1)]
    relations = scores.new_zeros((0, len(marks) + 1))
    if rows.shape[1] < 2 or len(rows) < rows.shape[1] + TELLING:
        return relations
    centre = rows.mean(0)
    _, sizes, vectors = torch.linalg.svd(torch.linalg.qr(rows - centre, mode="r")[1])
    vectors = vectors[sizes < tolerance * math.sqrt(len(rows))]
    if len(vectors) == 0 or not _is_attested(rows, vectors):
        return relations
    relations = relations.new_zeros((len(vectors), len(marks) + 1))
    relations[:, :-1][:, marks] = vectors
    relations[:, -1] = vectors @ centre
    return relations


def _is_attested(rows: Tensor, vectors: Tensor) -> bool:
    """Return whether enough distinct rows bear the relations out, and each of their columns varies among them."""
    rows = rows[:, vectors.norm(dim=0) > TAKES_PART]
    if rows.std(0).min() < LEAST_SPREAD:
        return False
    departures = (rows != rows.mode(0).values).sum(0)
    return len(rows.unique(dim=0)) >= rows.shape[1] - len(vectors) + TELLING and bool(departures.min() >= TELLING)
