"""Hiding some of a user's entries, to test a fit on."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tensorcomp.observations import Observations, as_observations, get_axes, is_sharded, select_entries
from tensorcomp.observations.sorting import mark_group_starts, sort_lexicographically, take_columns
from tensorcomp.support.errors import require_integer, require_number

PATTERNS = ("scattered", "blocks", "fibres", "slices")
# Unless their sides are given, the data are cut into about so many blocks.
BLOCKS = 400
# A block takes the whole of a mode that is this short, such as a picture's colours.
SHORT = 4


def split(
    data: Any,
    hide: float = 0.2,
    pattern: str = "scattered",
    seed: int = 0,
    *,
    mode: int | None = None,
    block: Sequence[int] | None = None,
) -> tuple[Observations, Observations]:
    """Split the observed entries into some to fit and some to test on. Which are hidden never depends on their values.

    Args:
        data: of any kind that `complete` takes.
        hide: the share of the entries to test on. Whole groups are hidden, so it is met only as nearly as they allow.
        pattern: what is hidden together: "scattered" entries, "blocks" of neighbours, "fibres" or "slices".
        seed: decides which are hidden. It has nothing to do with the seed of a fit.
        mode: the one that fibres run along, by default the last; or that slices are taken from, by default the first.
        block: the side of a block along each mode. None cuts the data into about 400, each within one of a table's
            columns.

    Returns:
        The entries to fit and those to test on. Both have the data's shape, labels and device.

    Raises:
        TypeError: if an option is of the wrong type.
        ValueError: if an option is out of range or is not for this pattern, or the entries are all in one group.

    Example:
        >>> train, test = tc.split(x, hide=0.2)
        >>> train.count, test.count
        (23, 6)
    """
    require_number("hide", hide, above=0)
    if hide >= 1:
        raise ValueError(f"hide must be a share between 0 and 1, such as 0.2, got {hide}")
    require_integer("seed", seed, at_least=0)
    entries = as_observations(data)
    if is_sharded(entries):
        raise ValueError("sharded data cannot be split. Split the entries before they are shared out.")
    groups = _number_groups(entries, _choose_sides(entries, pattern, mode, block))
    is_hidden = _choose_groups(torch.bincount(groups).cpu(), hide, int(seed), pattern).to(entries.device)[groups]
    train, test = select_entries(entries, ~is_hidden), select_entries(entries, is_hidden)
    train._listed = test._listed = entries._listed
    train._censored = entries._censored
    return train, test


def _choose_sides(data: Observations, pattern: str, mode: int | None, block: Sequence[int] | None) -> list[int]:
    """Return the sides of the boxes of cells that are hidden together."""
    if pattern not in PATTERNS:
        raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, got {pattern!r}")
    if mode is not None and pattern not in ("fibres", "slices"):
        raise ValueError(f"mode is for the patterns fibres and slices, but pattern is {pattern}")
    if block is not None and pattern != "blocks":
        raise ValueError(f"block is for the pattern blocks, but pattern is {pattern}")
    if pattern == "scattered":
        return [1] * data.order
    if pattern == "blocks":
        return _choose_block(data) if block is None else _check_block(block, data.order)
    if mode is None:
        mode = data.order - 1 if pattern == "fibres" else 0
    require_integer("mode", mode, at_least=0)
    if mode >= data.order:
        raise ValueError(f"mode must be from 0 to {data.order - 1}, got {mode}")
    if pattern == "fibres":
        return [size if each == mode else 1 for each, size in enumerate(data.shape)]
    return [1 if each == mode else size for each, size in enumerate(data.shape)]


def _choose_block(data: Observations) -> list[int]:
    axes = get_axes(data)
    sides = [1 if axis.kind == "variable" else len(axis) for axis in axes]
    longest = max(sides)
    modes = [mode for mode, side in enumerate(sides) if side > SHORT or side == longest]
    columns = math.prod(len(axis) for axis in axes if axis.kind == "variable")
    pieces = max((BLOCKS / columns) ** (1 / len(modes)), 10)
    for mode in modes:
        sides[mode] = max(round(sides[mode] / pieces), 2)
    return sides


def _check_block(block: Sequence[int], order: int) -> list[int]:
    if isinstance(block, str) or not isinstance(block, Sequence) or len(block) != order:
        raise ValueError(f"block must be a list of {order} sides, one for each mode, got {block!r}")
    for side in block:
        require_integer("each side of block", side, at_least=1)
    return [int(side) for side in block]


def _number_groups(data: Observations, sides: list[int]) -> Tensor:
    """Return the number of each entry's box, counting only the boxes that hold any."""
    if max(sides) == 1:
        return torch.arange(data.count, device=data.device)
    corners, modes = data.indices // data.indices.new_tensor(sides)[:, None], range(data.order)
    order = sort_lexicographically(corners, data.shape, modes)
    numbers = mark_group_starts(take_columns(corners, order), modes).cumsum(0) - 1
    return torch.empty_like(numbers).index_put_((order,), numbers)


def _choose_groups(sizes: Tensor, hide: float, seed: int, pattern: str) -> Tensor:
    """Mark random groups, whose sizes add up most nearly to this share. At least one is marked, and one is not."""
    if len(sizes) < 2:
        raise ValueError(f"under pattern={pattern} the entries are all in one group, so none can be hidden")
    order = torch.randperm(len(sizes), generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
    totals = sizes[order].cumsum(0).double()
    count = int((totals[:-1] - hide * totals[-1]).abs().argmin()) + 1
    return torch.zeros_like(sizes, dtype=torch.bool).index_fill_(0, order[:count], True)
