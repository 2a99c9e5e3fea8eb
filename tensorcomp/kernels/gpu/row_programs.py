"""The Triton programs for a factor's rows. A program holds one row's system in registers, in float32."""

import triton
import triton.language as tl


@triton.jit
def _system(
    row: tl.tensor, grams: tl.tensor, moments: tl.tensor, scales: tl.tensor, ridges: tl.tensor, pulls: tl.tensor,
    couplings: tl.tensor, padded: tl.tensor, gram_stride: tl.tensor, line_stride: tl.tensor, moment_stride: tl.tensor,
    rank: tl.tensor, SCALED: tl.constexpr, RIDGED: tl.constexpr, PULLED: tl.constexpr, COUPLED: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The matrix and the right side of `designs.Systems`, with zeros beyond the rank."""
    steps = tl.arange(0, WIDTH)
    live, own = steps < rank, row * rank + steps
    places = row * gram_stride + steps[:, None] * line_stride + steps[None, :]
    matrix = tl.load(grams + places, live[:, None] & live[None, :], 0)
    target = tl.load(moments + row * moment_stride + steps, live, 0)
    if SCALED:
        scale = tl.load(scales + row)
        matrix *= scale
        target *= scale
    if RIDGED:
        matrix += tl.where(steps[:, None] == steps[None, :], tl.load(ridges + own, live, 0)[:, None], 0)
    if PULLED:
        target += tl.load(pulls + own, live, 0)
    if COUPLED:
        neighbours = tl.load(padded + own, live, 0) + tl.load(padded + own + 2 * rank, live, 0)
        target += neighbours * tl.load(couplings + steps, live, 0)
    return matrix, target


@triton.jit
def _inverse_factor(
    matrix: tl.tensor, rank: tl.tensor, jitter: tl.tensor, WIDTH: tl.constexpr, TINY: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The inverse of Cholesky's factor, and the pivots: each step of the elimination is done to the identity too."""
    steps = tl.arange(0, WIDTH)
    diagonal = steps[:, None] == steps[None, :]
    floors = tl.sum(tl.where(diagonal, matrix, 0), 0) * jitter + TINY
    inverse, pivots, step = tl.where(diagonal, 1.0, 0.0), tl.zeros((WIDTH,), tl.float32), 0
    while step < rank:
        here = steps == step
        line = tl.sum(tl.where(here[:, None], matrix, 0), 0)
        pivot = tl.sum(tl.where(here, tl.maximum(line + floors, floors), 0), 0)
        multiples = tl.where(steps > step, line / pivot, 0)
        matrix -= multiples[:, None] * line[None, :]
        inverse -= multiples[:, None] * tl.sum(tl.where(here[:, None], inverse, 0), 0)[None, :]
        pivots = tl.where(here, pivot, pivots)
        step += 1
    return inverse * tl.where(steps < rank, 1 / tl.sqrt(tl.maximum(pivots, TINY)), 0)[:, None], pivots


@triton.jit
def invert(
    grams: tl.tensor, moments: tl.tensor, scales: tl.tensor, ridges: tl.tensor, pulls: tl.tensor, couplings: tl.tensor,
    padded: tl.tensor, gram_stride: tl.tensor, line_stride: tl.tensor, moment_stride: tl.tensor, rank: tl.tensor,
    jitter: tl.tensor, first: tl.tensor, step: tl.tensor, inverses: tl.tensor, pivots: tl.tensor, SCALED: tl.constexpr,
    RIDGED: tl.constexpr, PULLED: tl.constexpr, COUPLED: tl.constexpr, WIDTH: tl.constexpr, TINY: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes one of the rows first, first + step and so on, and moves its guess in `padded`."""
    row, steps = first + step * tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    live, own = steps < rank, row * rank + steps
    matrix, target = _system(
        row, grams, moments, scales, ridges, pulls, couplings, padded, gram_stride, line_stride, moment_stride, rank,
        SCALED, RIDGED, PULLED, COUPLED, WIDTH,
    )  # fmt: skip
    guess = tl.load(padded + own + rank, live, 0)
    residual = target - tl.sum(matrix * guess[None, :], 1)
    factor, found = _inverse_factor(matrix, rank, jitter, WIDTH, TINY)
    tl.store(padded + own + rank, guess + tl.sum(factor * tl.sum(factor * residual[None, :], 1)[:, None], 0), live)
    tl.store(pivots + own, found, live)
    places = row * (rank * (rank + 1) // 2) + (steps * (steps + 1) // 2)[:, None] + steps[None, :]
    inverse = tl.dot(tl.trans(factor), factor, input_precision="ieee")
    tl.store(inverses + places, inverse, live[:, None] & (steps[:, None] >= steps[None, :]))


@triton.jit
def solve(
    grams: tl.tensor, moments: tl.tensor, scales: tl.tensor, ridges: tl.tensor, pulls: tl.tensor, couplings: tl.tensor,
    padded: tl.tensor, gram_stride: tl.tensor, line_stride: tl.tensor, moment_stride: tl.tensor, rank: tl.tensor,
    jitter: tl.tensor, first: tl.tensor, step: tl.tensor, draws: tl.tensor, means: tl.tensor, DRAWN: tl.constexpr,
    SCALED: tl.constexpr, RIDGED: tl.constexpr, PULLED: tl.constexpr, COUPLED: tl.constexpr, WIDTH: tl.constexpr,
    TINY: tl.constexpr,
) -> None:  # fmt: skip
    """As `invert`. The row in `padded` becomes the solution, plus a draw around it."""
    row, steps = first + step * tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    live, own = steps < rank, row * rank + steps
    matrix, target = _system(
        row, grams, moments, scales, ridges, pulls, couplings, padded, gram_stride, line_stride, moment_stride, rank,
        SCALED, RIDGED, PULLED, COUPLED, WIDTH,
    )  # fmt: skip
    factor, _ = _inverse_factor(matrix, rank, jitter, WIDTH, TINY)
    solution = tl.sum(factor * tl.sum(factor * target[None, :], 1)[:, None], 0)
    tl.store(means + own, solution, live)
    if DRAWN:
        solution += tl.sum(factor * tl.load(draws + own, live, 0)[:, None], 0)
    tl.store(padded + own + rank, solution, live)
