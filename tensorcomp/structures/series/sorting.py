"""Telling a table of records that happens to be sorted from series that have no dates."""

import math

import torch
from torch import Tensor

# A column takes part in the sorting, if only within groups, when this share of its changes go one way.
ONE_WAY = 0.9
# A column of groups has at least so many rows for each of its values.
GROUP_ROWS = 4
# Rows so many apart are compared with neighbours.
LAGS = (4, 5, 6)
# In records they differ by at most this share more, beside what chance adds. In a random walk they differ twofold.
MOST_GROWTH = 0.1


def is_sorted_table(columns: Tensor) -> bool:
    """Return whether some of the columns (columns, rows) are sorted or grouped, and the others have no memory.

    The others may follow the sorted ones. But unlike in series, a row is no more like the next than like those near it.
    """
    keys, growths = 0, []
    for column in columns.cpu():
        values = column[~column.isnan()]
        changes = values.diff()
        rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
        if rises + falls == 0 or len(values) <= 2 * LAGS[-1]:
            continue
        is_grouped = rises + falls <= len(values.unique()) <= len(values) / GROUP_ROWS
        if is_grouped or min(rises, falls) == 0:
            keys += 1
        elif max(rises, falls) < ONE_WAY * (rises + falls) and rises + falls > len(values) / GROUP_ROWS:
            further = torch.cat([values[lag:] - values[:-lag] for lag in LAGS])
            growths.append(float((further.abs().mean() / changes.abs().mean()).log()))
    if not keys or not growths:
        return False
    return sum(growths) / len(growths) < MOST_GROWTH + 1 / math.sqrt(columns.shape[1])
