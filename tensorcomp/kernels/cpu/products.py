"""The compiled loop for the values of a CP model of order 2 or 3, which needs no staging. See `loops`."""

from typing import Any

from numba import prange
from numpy import ndarray

from tensorcomp.kernels.cpu.compiling import helper, inlined, kernel
from tensorcomp.kernels.cpu.loops import Packed
from tensorcomp.kernels.cpu.vectors import at, lanes, load, multiply, multiply_add, store_sums, zero


@inlined
def _terms(indices: tuple[ndarray, ...], factors: tuple[ndarray, ...], three: bool, width: int, entry: int) -> Any:
    """A vector whose sum is the entry's value."""
    (a, b, c), step = factors, lanes(factors[0])
    i, j, k = width * at(indices[0], entry), width * at(indices[1], entry), width * at(indices[2], entry)
    total, lane = zero(a), 0
    while lane < width:
        left = multiply(load(a, i + lane), load(c, k + lane)) if three else load(a, i + lane)
        total = multiply_add(left, load(b, j + lane), total)
        lane += step
    return total


@inlined
def _span(
    indices: tuple[ndarray, ...],
    factors: tuple[ndarray, ...],
    three: bool,
    width: int,
    begin: int,
    end: int,
    out: ndarray,
) -> None:
    """The values of four entries or more. The last four may overlap those before them."""
    for quad in range((end - begin + 3) // 4):
        entry = min(begin + 4 * quad, end - 4)
        t0, t1 = _terms(indices, factors, three, width, entry), _terms(indices, factors, three, width, entry + 1)
        t2, t3 = _terms(indices, factors, three, width, entry + 2), _terms(indices, factors, three, width, entry + 3)
        store_sums(out, entry, t0, t1, t2, t3)


@helper
def _values(indices: ndarray, model: Packed, begin: int, end: int, out: ndarray) -> None:
    layout, width, three = model.layout, model.table.shape[2], len(model.layout) == 3
    rows = indices[layout[0, 0]], indices[layout[1, 0]], indices[layout[-1, 0]]
    factors = model.factors, model.factors[layout[1, 1] :], model.factors[layout[-1, 1] :]
    step = lanes(out)
    if width == step:  # a known width unrolls the loop over it
        _span(rows, factors, three, step, begin, end, out)
    elif width == 2 * step:
        _span(rows, factors, three, 2 * step, begin, end, out)
    else:
        _span(rows, factors, three, width, begin, end, out)


@kernel
def values(indices: ndarray, model: Packed, bounds: ndarray, out: ndarray) -> None:
    for task in prange(len(bounds) - 1):
        _values(indices, model, bounds[task], bounds[task + 1], out)
