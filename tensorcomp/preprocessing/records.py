"""Recognising a table whose rows are samples of its columns."""

from dataclasses import dataclass, replace
from typing import Self

from tensorcomp.observations import Observations, arranged, arrangement_of
from tensorcomp.observations.variables import SPARSEST
from tensorcomp.preprocessing.transform import Transform

FEWEST_ROWS = 10
# An unlabelled matrix is a table if it has at most so many columns, and this many times as many rows.
MOST_COLUMNS, TALLER = 100, 4


@dataclass(frozen=True)
class Records(Transform):
    """It only marks the entries."""

    @classmethod
    def fit(cls, data: Observations, automatic: bool) -> Self | None:
        if not automatic or data.order != 2 or arrangement_of(data).plane:
            return None
        rows, columns = data.shape
        if rows < FEWEST_ROWS or columns < 2 or data.density < SPARSEST:
            return None
        labelled = data.axes is not None and data.axes[1].kind == "variable"
        return cls() if labelled or columns <= min(MOST_COLUMNS, rows / TALLER) else None

    def apply(self, data: Observations) -> Observations:
        return arranged(data, replace(arrangement_of(data), variable_mode=1, records=True))
