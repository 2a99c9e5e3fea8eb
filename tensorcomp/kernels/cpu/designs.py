"""A design as compiled code sees it. Rows are padded with zeros to `width`, a whole number of vectors."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorcomp.kernels.cpu.compiling import Fixed, count_lanes
from tensorcomp.kernels.cpu.language import Array, Number, Value, Variable, span
from tensorcomp.kernels.designs import Design, Hadamard, Lookup

# Widths are whole tiles of a Gram matrix too.
TILE = 8
# The vectors that a loop holds in registers at a time. Up to so many, the width is compiled into a kernel.
PANEL = 5


class Factor(NamedTuple):
    """A matrix, and each entry's row of it. The fields are tensors and integers, until a kernel sees them."""

    indices: Any
    rows: Any
    width: Any

    def row(self, entry: Number) -> Array:
        """Return the entry's row of the matrix."""
        return self.rows.after(self.indices[entry] * self.width)


class Products(NamedTuple):
    """A `Hadamard` design."""

    factors: Sequence[Factor]
    width: Any

    def load_vectors(self, entry: Number, columns: Sequence[Number]) -> list[Value]:
        """Return the parts of the entry's vector that begin at these columns."""
        rows = [factor.row(entry) for factor in self.factors]
        return [functools.reduce(operator.mul, (row.vector(column) for row in rows)) for column in columns]

    @property
    def streams(self) -> list[Array]:
        """The arrays of indices that the design reads."""
        return [factor.indices for factor in self.factors]


class Table(NamedTuple):
    """A `Lookup` design."""

    numbers: Any
    keys: Sequence[tuple[Any, Any]]  # for each mode that it is looked up by, the indices and their stride
    inner: Sequence[Factor]
    width: Any

    def find_matrix(self, entry: Number) -> Array:
        """Return the matrix that the entry looks up."""
        return self.numbers.after(sum(indices[entry] * stride for indices, stride in self.keys))

    def iterate_levels(self, entry: Number) -> Iterator[tuple[Array, Number]]:
        """Emit a loop over the rows of the entry's matrix. Yield each with its element of the Kronecker product."""
        matrix = self.find_matrix(entry)
        level = Variable(0)
        for scale in _iterate_kronecker([(factor.row(entry), factor.width) for factor in self.inner], 1):
            yield matrix.after(level), scale
            level.add(self.width)

    def load_vectors(self, entry: Number, columns: Sequence[Number]) -> list[Value]:
        """Return the parts of the entry's vector that begin at these columns."""
        if not self.inner:
            matrix = self.find_matrix(entry)
            return [matrix.vector(column) for column in columns]
        totals = [Variable(self.numbers.zeros()) for _ in columns]
        for row, scale in self.iterate_levels(entry):
            for total, column in zip(totals, columns, strict=True):
                total.add(row.vector(column) * scale)
        return [Value(total.code) for total in totals]

    @property
    def streams(self) -> list[Array]:
        """The arrays of indices that the design reads."""
        return [*(indices for indices, _ in self.keys), *(factor.indices for factor in self.inner)]


def iterate_panels(width: Any, step: int) -> Iterator[list[Number]]:
    """Emit a loop over the columns. Each turn yields the first columns of a few vectors of `step` numbers."""
    if isinstance(width, int):
        yield list(range(0, width, step))
        return
    done = Variable(0)
    for count in (4, 2, 1):
        for first in span(done, width - (count - 1) * step, count * step):
            yield [first + vector * step for vector in range(count)]
            done.set(first + count * step)


def round_up_rank(rank: int, dtype: torch.dtype) -> int:
    """Round the rank up to a whole number of vectors and of tiles."""
    multiple = max(count_lanes(dtype), TILE)
    return -(-rank // multiple) * multiple


def _pad_rows(rows: Tensor) -> Tensor:
    """Return the `rows`, contiguous, with zeros appended up to their width."""
    rank = rows.shape[-1]
    width = round_up_rank(rank, rows.dtype)
    if width != rank:
        rows = pad(rows, (0, width - rank))
    return rows.contiguous()


def _make_width_argument(rows: Tensor) -> int:
    """Return the width of padded rows as an argument, which is compiled in if it fits one panel."""
    width = rows.shape[-1]
    return Fixed(width) if width <= PANEL * count_lanes(rows.dtype) else width


def lay_out_factor(indices: Tensor, rows: Tensor) -> Factor:
    """Return a matrix with padded rows, and the entries' `indices` in it, as an argument."""
    rows = _pad_rows(rows)
    return Factor(indices, rows, _make_width_argument(rows))


def lay_out_design(design: Design, indices: Tensor) -> Products | Table:
    """Return the design as an argument, for the entries at `indices`."""
    along = (indices if indices.stride(1) == 1 else indices.contiguous()).unbind()
    if isinstance(design, Hadamard):
        factors = [lay_out_factor(along[mode], rows) for mode, rows in design.factors.items()]
        return Products(factors, factors[0].width)
    table = design.table if design.padded is None else design.padded
    return lay_out_table(design, _pad_rows(table), along)


def lay_out_table(design: Lookup, numbers: Tensor, along: Sequence[Tensor]) -> Table:
    """Return a lookup as an argument, with these padded `numbers` in place of its table."""
    size = numbers.shape[-2] * numbers.shape[-1]
    keys = [(along[mode], stride * size) for mode, stride in enumerate(design.strides) if stride]
    inner = [Factor(along[mode], rows.contiguous(), rows.shape[1]) for mode, rows in design.inner.items()]
    return Table(numbers, keys, inner, _make_width_argument(numbers))


def _iterate_kronecker(rows: Sequence[tuple[Array, Number]], scale: Number) -> Iterator[Number]:
    """Emit nested loops over the products of one number from each row, the last varying fastest."""
    if not rows:
        yield scale
        return
    (row, length), *rest = rows
    for column in span(0, length):
        yield from _iterate_kronecker(rest, row[column] * scale)
