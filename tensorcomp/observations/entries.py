"""The observed entries of a matrix or tensor."""

import copy
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor

from tensorcomp.observations import checks, foreign, frames
from tensorcomp.observations.axes import Axis, make_counting_axes
from tensorcomp.observations.kinds import GivenKinds
from tensorcomp.observations.pattern import MaskPattern, Pattern
from tensorcomp.observations.shards import Shard, gather_from_processes
from tensorcomp.observations.sorting import merge_repeats, sort_lexicographically, take_columns
from tensorcomp.observations.suspects import warn_of_inverted_mask
from tensorcomp.support.devices import allocate, split_into_chunks

if TYPE_CHECKING:
    from tensorcomp.observations.limits import Censored

Labelled = TypeVar("Labelled", bound="Observations")

# A dense array of so many cells, if most are observed, keeps its mask in place of indices.
MANY_CELLS = 2**21


class Observations:
    """The known entries of a tensor of order 2 or more.

    The entries are copied, and kept in lexicographic order on the device of `values`. A position given
    twice becomes one entry, with the weighted mean of the values and the sum of the weights.

    Args:
        indices: (order, count) integers, from 0.
        values: (count,) finite numbers. A zero is an observation like any other. None lists only what happened,
            such as who bought what: see `losses.Implicit`.
        shape: the size of each mode.
        weights: (count,) non-negative numbers, such as inverse variances. Entries of weight 0 are left out.

    Raises:
        TypeError: if the indices or the sizes are not integers, or the values or weights are not real numbers.
        ValueError: if there are no entries, the lengths differ, or an index, value or weight is out of range.

    Example:
        >>> tc.Observations([[0, 1, 2], [1, 0, 1]], [4.0, 2.0, 5.0], shape=(3, 2)).density
        0.5
    """

    _pattern: Pattern
    _sorted: dict[int, tuple[Tensor, Tensor | None]]  # the values and weights in the order of each mode
    values: Tensor
    weights: Tensor | None
    _listed = False  # whether they came as a list, and not as an array with gaps
    _censored: "Censored | None" = None  # the gaps that a file gave as limits, such as <0.5

    def __init__(self, indices: Any, values: Any, shape: Sequence[int], weights: Any = None) -> None:
        shape = checks.check_shape(shape)
        indices, values, weights = checks.check_entries(indices, values, shape, weights)
        if len(values) == 0:
            raise ValueError("there are no observed entries; at least one, of positive weight, is needed")
        checks.check_count(len(values))

        order = sort_lexicographically(indices, shape, range(len(shape)))
        indices, values = take_columns(indices, order), take_columns(values[None], order)[0]
        indices, values, weights = merge_repeats(indices, values, _select_weights(weights, order))
        self._set_parts(Pattern(indices, shape), values, weights)
        self._listed = True

    def _set_parts(self, pattern: Pattern, values: Tensor, weights: Tensor | None) -> Self:
        self._pattern, self.values, self.weights = pattern, values, weights
        self._sorted = {}
        return self

    @classmethod
    def from_dense(cls, array: Any, mask: Any = None, *, kinds: GivenKinds | None = None) -> Self:
        """Take the entries of an array that are not NaN, not masked by `numpy.ma`, and True in `mask`.

        Args:
            array: an array or table of torch, NumPy, pandas, polars, Arrow or xarray. A Series has a level of its
                index for each mode. One with a plain index, or a 1-D array, is a matrix of one column.
            mask: True or 1 for each observed cell, in the array's shape.
            kinds: the kinds of a table's columns, as for `complete`.

        Returns:
            The entries, with the array's labels as their `axes`.

        Raises:
            TypeError: if the array is sparse or not of real numbers, or has `kinds` and is not a table.
            ValueError: if nothing is observed, a value is infinite, or the mask does not suit the array.

        Example:
            >>> tc.Observations.from_dense(x).count
            29
        """
        if foreign.is_sparse(array):
            raise TypeError("from_dense takes a dense array; for a sparse one, use Observations.from_sparse")
        checks.warn_of_lost_gradient(array)
        array, mask = foreign.as_column(array), foreign.as_column(mask)
        axes: tuple[Axis, ...] | None = None
        if foreign.is_instance_of(array, "pandas", "Series"):
            indices, axes = foreign.read_series_positions(array)
            values = checks.as_tensor(array, "array")
            known = checks.mark_observed_cells(values, mask).numpy()
            return with_axes(cls(indices[:, known], values[known], tuple(map(len, axes))), axes)
        if frames.is_frame(array):
            array, axes = frames.read_frame(array, kinds)
        elif kinds is not None:
            raise TypeError("kinds is for the columns of a DataFrame or an Arrow table. For a file, pass it to read.")
        elif foreign.is_labelled(array):
            axes = foreign.read_array_axes(array)
        dense = checks.as_tensor(array, "array")
        shape = checks.check_shape(dense.shape)
        observed = checks.mark_observed_cells(dense, mask)
        if mask is not None:
            warn_of_inverted_mask(dense, observed)
        if dense.numel() >= MANY_CELLS and 2 * int(observed.count_nonzero()) >= dense.numel():
            return with_axes(cls._from_mask(dense, observed), axes)
        data = with_axes(cls(observed.nonzero().T, dense[observed], shape), axes)
        data._listed = False
        return data

    @classmethod
    def _from_mask(cls, dense: Tensor, observed: Tensor) -> Self:
        """Return the `observed` cells of `dense` as entries that keep that mask in place of indices."""
        pattern, flat = MaskPattern(observed), dense.reshape(-1)
        checks.check_count(pattern.count)
        values = allocate((pattern.count,), checks.as_floats(flat[:0]))
        for entries, cells in pattern.iterate_pieces():
            values[entries] = flat[cells]
        if not values.sum().isfinite():
            checks.check_per_entry(values, "values", pattern.indices)
        return cls.__new__(cls)._set_parts(pattern, values, None)

    @classmethod
    def from_sparse(cls, array: Any) -> Self:
        """Take the stored entries of a sparse tensor, zeros included.

        Args:
            array: a sparse tensor of torch, SciPy, pydata sparse or torch_sparse.

        Returns:
            The entries that are not NaN. Those that are stored twice are summed.

        Raises:
            TypeError: if the array is not sparse.
            ValueError: if it stores nothing, stores an infinite value, or has dense modes.

        Example:
            >>> tc.Observations.from_sparse(torch.eye(3).to_sparse()).count
            3
        """
        if not foreign.is_sparse(array):
            raise TypeError(f"from_sparse takes a torch or SciPy sparse tensor, got {type(array).__name__}")
        checks.warn_of_lost_gradient(array)
        *stored, shape = foreign.read_stored_entries(array)
        indices, values = (checks.as_tensor(each, "the sparse tensor") for each in stored)
        known = ~values.isnan()
        return cls(indices[:, known], values[known], shape)

    @property
    def axes(self) -> tuple[Axis, ...] | None:
        """An `Axis` for each mode, or None if the entries came with no labels. A method always gets axes."""
        return self._pattern.axes

    @axes.setter
    def axes(self, axes: tuple[Axis, ...] | None) -> None:
        self._pattern = self._pattern.with_axes(axes)

    @property
    def indices(self) -> Tensor:
        """The entries' positions, as int32 of shape (order, count)."""
        return self._pattern.indices

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._pattern.shape

    @property
    def order(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def count(self) -> int:
        """The number of entries."""
        return self._pattern.count

    @property
    def density(self) -> float:
        """The share of the cells that are observed."""
        return self._pattern.density

    @property
    def device(self) -> torch.device:
        """The device that holds the entries."""
        return self.values.device

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the values."""
        return self.values.dtype

    def to(self, device: torch.device | str) -> "Observations":
        """Move the entries to a device.

        Args:
            device: a torch device, or its name.

        Returns:
            A copy on that device, or these entries themselves if they are already there.

        Example:
            >>> tc.Observations.from_dense(x).to("cpu").device
            device(type='cpu')
        """
        values = self.values.to(device)
        if values is self.values:
            return self
        weights = None if self.weights is None else self.weights.to(device)
        moved = assemble(Pattern(self.indices.to(device), self.shape, self._pattern.shard, self.axes), values, weights)
        moved._listed, moved._censored = self._listed, self._censored
        return moved

    def to_sparse(self) -> Tensor:
        """Return the entries as a coalesced COO tensor of torch, on their device. Observed zeros are stored too.

        Returns:
            A copy of the positions and the values, without any weights or labels.

        Raises:
            ValueError: if the shape has more cells than torch can count.

        Example:
            >>> tc.Observations.from_dense(x).to_sparse().values().shape
            torch.Size([29])
        """
        if math.prod(self.shape) >= 2**63:
            raise ValueError(f"a torch tensor has fewer than 2^63 cells, so it cannot have the shape {self.shape}")
        indices, values = self.indices.long(), self.values.clone()
        return torch.sparse_coo_tensor(indices, values, self.shape, is_coalesced=True, check_invariants=False)

    def __len__(self) -> int:
        return self.count

    def __repr__(self) -> str:
        return f"Observations({self.count:,} entries of shape {self.shape}, {self.dtype}, {self.device})"


# The functions below serve the other layers. They are not methods, so that the public class stays small.


def assemble(pattern: Pattern, values: Tensor, weights: Tensor | None) -> Observations:
    """Return observations made of parts that are known to be valid."""
    return Observations.__new__(Observations)._set_parts(pattern, values, weights)


def with_axes(data: Labelled, axes: tuple[Axis, ...] | None) -> Labelled:
    """Return the same entries with other axes."""
    labelled = copy.copy(data)
    labelled.axes = axes
    return labelled


def get_axes(data: Observations) -> tuple[Axis, ...]:
    """Return the entries' axes. Data that came with no labels get their indices as labels."""
    return data.axes or make_counting_axes(data.shape)


def replace_values(data: Observations, values: Tensor) -> Observations:
    """Return entries with the same positions, axes and weights, and these values."""
    return assemble(data._pattern, values, data.weights)


def get_pattern(data: Observations) -> Pattern:
    """Return the entries' positions."""
    return data._pattern


def is_listed(data: Observations) -> bool:
    """Return whether the entries came as a list, and not as an array or a table with gaps."""
    return data._listed and not any(axis.kind == "variable" for axis in data.axes or ())


def came_as_list(data: Observations) -> bool:
    """Return whether the entries came as a list or a long table, even one with several columns of values."""
    return data._listed


def mark_listed(data: Observations) -> Observations:
    """Return the same entries as a list."""
    listed = copy.copy(data)
    listed._listed = True
    return listed


def densify(data: Observations) -> Tensor:
    """Return the whole tensor, with NaN in its gaps."""
    dense = data.values.new_full(data.shape, torch.nan)
    if isinstance(data._pattern, MaskPattern):
        for entries, cells in data._pattern.iterate_pieces():
            dense.view(-1)[cells] = data.values[entries]
        return dense
    for part in split_into_chunks(len(data.values), data.values):
        dense[tuple(data.indices[:, part])] = data.values[part]
    return dense


def mark_observed(data: Observations) -> Tensor:
    """Return a boolean tensor that marks the observed cells. It must not be written to."""
    if isinstance(data._pattern, MaskPattern):
        return data._pattern.mask
    mask = data.values.new_zeros(data.shape, dtype=torch.bool)
    return mask.index_put_(tuple(data.indices), mask.new_ones(()))


def split_by_cells(data: Observations, cells: Tensor) -> tuple[Observations, Observations]:
    """Return the entries outside the `cells`, which a boolean tensor of the data's shape marks, and those within."""
    pattern = data._pattern
    if not isinstance(pattern, MaskPattern):
        within = cells[tuple(data.indices)]
        return select_entries(data, ~within), select_entries(data, within)
    dense = densify(data)
    outside = with_axes(Observations._from_mask(dense, pattern.mask & ~cells), pattern.axes)
    indices = (pattern.mask & cells).nonzero().T.int().contiguous()
    return outside, assemble(Pattern(indices, data.shape, None, pattern.axes), dense[tuple(indices)], None)


def thin_entries(data: Observations, most: int) -> Observations:
    """Return at most `most` evenly spaced entries."""
    pattern = data._pattern
    stride = -(-data.count // most)
    while stride > 1 and any(math.gcd(stride, size) > 1 for size in data.shape[1:]):
        stride += 1  # or whole slices would be passed over
    if stride == 1:
        return data
    if isinstance(pattern, MaskPattern):
        indices = pattern.make_indices(stride)
    else:
        indices = data.indices[:, ::stride].contiguous()
    weights = None if data.weights is None else data.weights[::stride].contiguous()
    return assemble(Pattern(indices, data.shape, None, pattern.axes), data.values[::stride].contiguous(), weights)


def thin_for_scoring(data: Observations) -> Observations:
    """Return the entries; or if they have no indices yet, enough of them to measure an error on."""
    return thin_entries(data, MANY_CELLS // 8) if isinstance(data._pattern, MaskPattern) else data


def select_entries(data: Observations, keep: Tensor) -> Observations:
    """Return the entries that the boolean `keep` marks."""
    kept = keep.nonzero().squeeze(1)
    shard = data._pattern.shard and Shard.from_count(len(kept), data.device)
    pattern = Pattern(take_columns(data.indices, kept), data.shape, shard, data.axes)
    return assemble(pattern, take_columns(data.values[None], kept)[0], _select_weights(data.weights, kept))


def gather_shards(data: Observations) -> Observations:
    """Return all the processes' entries, on every process."""
    if (shard := data._pattern.shard) is None:
        return data
    indices, values = gather_from_processes(data.indices, shard), gather_from_processes(data.values, shard)
    weights = None if data.weights is None else gather_from_processes(data.weights, shard)
    return assemble(Pattern(indices, data.shape, None, data.axes), values, weights)


def is_sharded(data: Observations) -> bool:
    """Return whether this process holds only its part of the entries."""
    return data._pattern.shard is not None


def get_sorted_values(data: Observations) -> dict[int, tuple[Tensor, Tensor | None]]:
    """Return the dictionary in which the kernels keep the values and weights in the order of each mode."""
    return data._sorted


def forget_orderings(data: Observations) -> None:
    """Free what was sorted for the kernels, which is most of the memory. It is made again if it is needed."""
    data._pattern.cache.clear()
    data._sorted.clear()


def _select_weights(weights: Tensor | None, positions: Tensor) -> Tensor | None:
    return None if weights is None else weights.index_select(0, positions)
