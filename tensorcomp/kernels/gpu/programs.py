"""The Triton programs: for passes over the entries, for the rows' systems, and for a factor's AR(1) priors.

A pass makes its entries' vectors in registers, so that none is ever written to memory. A design comes as its factors
end to end, and a `layout` of each one's mode and offset. A lookup has at most one inner factor, whose rank is its
`depth`. A row's system is held in registers too, in float32.
"""

import triton
import triton.language as tl


@triton.jit
def _load_vectors(
    indices: tl.tensor, count: tl.tensor, entries: tl.tensor, live: tl.tensor, columns: tl.tensor, rank: tl.tensor,
    factors: tl.tensor, layout: tl.tensor, table: tl.tensor, strides: tl.tensor, depth: tl.tensor, ORDER: tl.constexpr,
    FACTORS: tl.constexpr, LOOKUP: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Return the design's vectors (entries, columns), with zeros beyond the `live` entries and beyond the rank."""
    mask = live[:, None] & (columns < rank)[None, :]
    if LOOKUP:
        rows = entries * 0
        for mode in tl.static_range(ORDER):
            rows += tl.load(strides + mode) * tl.load(indices + (entries * 0 + mode) * count + entries, live, 0)
        places = table + rows[:, None] * depth * rank + columns[None, :]
        vectors = tl.load(places, mask, 0)
        if FACTORS:
            inner = factors + tl.load(indices + tl.load(layout) * count + entries, live, 0).to(tl.int64) * depth
            vectors *= tl.load(inner, live, 0)[:, None]
            level = 1
            while level < depth:
                vectors += tl.load(inner + level, live, 0)[:, None] * tl.load(places + level * rank, mask, 0)
                level += 1
    else:
        vectors = mask.to(factors.dtype.element_ty)
        for factor in tl.static_range(FACTORS):
            index = tl.load(indices + tl.load(layout + 2 * factor) * count + entries, live, 0).to(tl.int64)
            rows = tl.load(layout + 2 * factor + 1) + index * rank
            vectors *= tl.load(factors + rows[:, None] + columns[None, :], mask, 0)
    return vectors


@triton.jit
def evaluate_entries(
    indices: tl.tensor, count: tl.tensor, rank: tl.tensor, factors: tl.tensor, layout: tl.tensor, table: tl.tensor,
    strides: tl.tensor, depth: tl.tensor, own: tl.tensor, factor: tl.tensor, out: tl.tensor, ORDER: tl.constexpr,
    FACTORS: tl.constexpr, LOOKUP: tl.constexpr, BLOCK: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Compute the values of a block of entries. `own` are their indices in `factor`."""
    entries = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = entries < count
    rows = factor + tl.load(own + entries, live, 0).to(tl.int64) * rank
    totals, first = tl.zeros((BLOCK,), out.dtype.element_ty), 0
    while first < rank:
        columns = first + tl.arange(0, WIDTH)
        vectors = _load_vectors(
            indices, count, entries, live, columns, rank, factors, layout, table, strides, depth, ORDER, FACTORS, LOOKUP
        )
        totals += tl.sum(
            vectors * tl.load(rows[:, None] + columns[None, :], live[:, None] & (columns < rank)[None, :], 0), 1
        )
        first += WIDTH
    tl.store(out + entries, totals, live)


@triton.jit
def sum_rows(
    indices: tl.tensor, count: tl.tensor, rank: tl.tensor, factors: tl.tensor, layout: tl.tensor, table: tl.tensor,
    strides: tl.tensor, depth: tl.tensor, begins: tl.tensor, ends: tl.tensor, targets: tl.tensor, out: tl.tensor,
    ORDER: tl.constexpr, FACTORS: tl.constexpr, LOOKUP: tl.constexpr, BLOCK: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Sum some columns of value * vector over a piece of one row."""
    piece, columns = tl.program_id(0).to(tl.int64), tl.program_id(1) * WIDTH + tl.arange(0, WIDTH)
    first, end, totals = tl.load(begins + piece), tl.load(ends + piece), tl.zeros((BLOCK, WIDTH), out.dtype.element_ty)
    while first < end:
        entries = first + tl.arange(0, BLOCK)
        live = entries < end
        vectors = _load_vectors(
            indices, count, entries, live, columns, rank, factors, layout, table, strides, depth, ORDER, FACTORS, LOOKUP
        )
        totals += vectors * tl.load(targets + entries, live, 0)[:, None]
        first += BLOCK
    tl.store(out + piece * rank + columns, tl.sum(totals, 0), columns < rank)


@triton.jit
def build_row_systems(
    indices: tl.tensor, count: tl.tensor, rank: tl.tensor, factors: tl.tensor, layout: tl.tensor, table: tl.tensor,
    strides: tl.tensor, depth: tl.tensor, begins: tl.tensor, ends: tl.tensor, targets: tl.tensor, weights: tl.tensor,
    grams: tl.tensor, moments: tl.tensor, ORDER: tl.constexpr, FACTORS: tl.constexpr, LOOKUP: tl.constexpr,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr, WEIGHTED: tl.constexpr,
) -> None:  # fmt: skip
    """Sum one tile of the Gram matrix, and the moment, over a piece of one row."""
    piece = tl.program_id(0).to(tl.int64)
    lines, columns = tl.program_id(1) * WIDTH + tl.arange(0, WIDTH), tl.program_id(2) * WIDTH + tl.arange(0, WIDTH)
    first, end = tl.load(begins + piece), tl.load(ends + piece)
    gram, moment = tl.zeros((WIDTH, WIDTH), tl.float32), tl.zeros((WIDTH,), tl.float32)
    while first < end:
        entries = first + tl.arange(0, BLOCK)
        live = entries < end
        left = _load_vectors(
            indices, count, entries, live, lines, rank, factors, layout, table, strides, depth, ORDER, FACTORS, LOOKUP
        )
        right = left
        if tl.program_id(1) != tl.program_id(2):
            right = _load_vectors(
                indices, count, entries, live, columns, rank, factors, layout, table, strides, depth, ORDER, FACTORS,
                LOOKUP,
            )  # fmt: skip
        if WEIGHTED:
            left *= tl.load(weights + entries, live, 0)[:, None]
        gram += tl.dot(tl.trans(left), right, input_precision="ieee")  # TF32 would spoil so tall a product
        moment += tl.sum(left * tl.load(targets + entries, live, 0)[:, None], 0)
        first += BLOCK
    places = grams + (piece * rank + lines[:, None]) * rank + columns[None, :]
    tl.store(places, gram, (lines < rank)[:, None] & (columns < rank)[None, :])
    if tl.program_id(2) == 0:
        tl.store(moments + piece * rank + lines, moment, lines < rank)


@triton.jit
def _load_system(
    row: tl.tensor, grams: tl.tensor, moments: tl.tensor, scales: tl.tensor, ridges: tl.tensor, pulls: tl.tensor,
    couplings: tl.tensor, padded: tl.tensor, gram_stride: tl.tensor, line_stride: tl.tensor, moment_stride: tl.tensor,
    rank: tl.tensor, SCALED: tl.constexpr, RIDGED: tl.constexpr, PULLED: tl.constexpr, COUPLED: tl.constexpr,
    WIDTH: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Return the matrix and the right side of a row of `designs.Systems`, with zeros beyond the rank."""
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
def _invert_factor(
    matrix: tl.tensor, rank: tl.tensor, jitter: tl.tensor, WIDTH: tl.constexpr, TINY: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Return the inverse of Cholesky's factor, and the pivots. Each step of elimination is done to the identity too."""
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
    """Invert the system of one of the rows first, first + step and so on, and move its guess in `padded`."""
    row, steps = first + step * tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    live, own = steps < rank, row * rank + steps
    matrix, target = _load_system(
        row, grams, moments, scales, ridges, pulls, couplings, padded, gram_stride, line_stride, moment_stride, rank,
        SCALED, RIDGED, PULLED, COUPLED, WIDTH,
    )  # fmt: skip
    guess = tl.load(padded + own + rank, live, 0)
    residual = target - tl.sum(matrix * guess[None, :], 1)
    factor, found = _invert_factor(matrix, rank, jitter, WIDTH, TINY)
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
    """Solve one row's system, chosen as in `invert`. The row in `padded` becomes the solution plus a draw around it."""
    row, steps = first + step * tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    live, own = steps < rank, row * rank + steps
    matrix, target = _load_system(
        row, grams, moments, scales, ridges, pulls, couplings, padded, gram_stride, line_stride, moment_stride, rank,
        SCALED, RIDGED, PULLED, COUPLED, WIDTH,
    )  # fmt: skip
    factor, _ = _invert_factor(matrix, rank, jitter, WIDTH, TINY)
    solution = tl.sum(factor * tl.sum(factor * target[None, :], 1)[:, None], 0)
    tl.store(means + own, solution, live)
    if DRAWN:
        solution += tl.sum(factor * tl.load(draws + own, live, 0)[:, None], 0)
    tl.store(padded + own + rank, solution, live)


@triton.jit
def _compute_energies(
    size: tl.tensor, rank: tl.tensor, candidates: tl.tensor, means: tl.tensor, variances: tl.tensor,
    quadratic: tl.tensor, linear: tl.tensor, masses: tl.tensor, UNCERTAIN: tl.constexpr, BLOCK: tl.constexpr,
    CANDIDATES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Return for each correlation the best level of the program's column, and the energy around it.

    They are in float64, since the energy is a small difference of sums.
    """
    column, first = tl.program_id(0).to(tl.int64), 0
    totals, squares = tl.zeros((BLOCK,), tl.float64), tl.zeros((BLOCK,), tl.float64)
    end_totals, end_squares = tl.zeros((BLOCK,), tl.float64), tl.zeros((BLOCK,), tl.float64)
    products = tl.zeros((BLOCK,), tl.float64)
    while first < size:
        rows = first + tl.arange(0, BLOCK)
        places = rows.to(tl.int64) * rank + column
        values = tl.load(means + places, rows < size, 0).to(tl.float64)
        seconds = values * values
        if UNCERTAIN:
            seconds += tl.load(variances + places, rows < size, 0).to(tl.float64)
        ends = (rows == 0).to(tl.float64) + (rows == size - 1).to(tl.float64)
        totals += values
        squares += seconds
        end_totals += ends * values
        end_squares += ends * seconds
        products += values * tl.load(means + places + rank, rows + 1 < size, 0).to(tl.float64)
        first += BLOCK

    each = tl.arange(0, CANDIDATES)
    live = each < candidates
    energies = tl.load(quadratic + 3 * each, live, 0) * tl.sum(squares, 0)
    energies += tl.load(quadratic + 3 * each + 1, live, 0) * tl.sum(end_squares, 0)
    energies += tl.load(quadratic + 3 * each + 2, live, 0) * tl.sum(products, 0)
    pulls = tl.load(linear + 2 * each, live, 0) * tl.sum(totals, 0)
    pulls += tl.load(linear + 2 * each + 1, live, 0) * tl.sum(end_totals, 0)
    levels = pulls / tl.load(masses + each, live, 1)
    return levels, energies - pulls * levels


@triton.jit
def _pick_best(values: tl.tensor, best: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(best, values, 0), 0)


@triton.jit
def fit_chains(
    size: tl.tensor, rank: tl.tensor, candidates: tl.tensor, means: tl.tensor, correlations: tl.tensor,
    quadratic: tl.tensor, linear: tl.tensor, masses: tl.tensor, costs: tl.tensor, variances: tl.tensor,
    parameters: tl.tensor, entropies: tl.tensor, BLOCK: tl.constexpr, CANDIDATES: tl.constexpr, LEAST: tl.constexpr,
) -> None:  # fmt: skip
    """Find the best AR(1) prior. A program takes one column of the factor, with all its correlations."""
    column, each = tl.program_id(0), tl.arange(0, CANDIDATES)
    live = each < candidates
    levels, energies = _compute_energies(
        size, rank, candidates, means, variances, quadratic, linear, masses, True, BLOCK, CANDIDATES
    )
    spreads = tl.maximum(energies / size, LEAST)
    found = tl.load(costs + each, live, float("inf")) + tl.log(spreads) * size / 2
    best = each == tl.argmin(found, 0)
    tl.store(parameters + column, _pick_best(levels, best))
    tl.store(parameters + rank + column, _pick_best(spreads, best))
    tl.store(parameters + 2 * rank + column, _pick_best(tl.load(correlations + each, live, 0), best))
    tl.store(entropies + column, tl.min(found, 0))


@triton.jit
def draw_chains(
    size: tl.tensor, rank: tl.tensor, candidates: tl.tensor, rows: tl.tensor, correlations: tl.tensor,
    quadratic: tl.tensor, linear: tl.tensor, masses: tl.tensor, costs: tl.tensor, typical: tl.tensor, races: tl.tensor,
    normal: tl.tensor, parameters: tl.tensor, BLOCK: tl.constexpr, CANDIDATES: tl.constexpr,
) -> None:  # fmt: skip
    """Draw an AR(1) prior. A program takes one column of the factor, with all its correlations."""
    column, each = tl.program_id(0), tl.arange(0, CANDIDATES)
    live = each < candidates
    levels, energies = _compute_energies(
        size, rank, candidates, rows, rows, quadratic, linear, masses, False, BLOCK, CANDIDATES
    )
    energies += tl.load(typical).to(tl.float64)
    precisions = tl.load(masses + each, live, 1)
    found = tl.load(costs + each, live, float("inf")) + (tl.log(energies) * (size + 1) + tl.log(precisions)) / 2
    found += tl.log(tl.load(races + each * rank + column, live, 1).to(tl.float64))
    best = each == tl.argmin(found, 0)

    chi_squared, first = tl.zeros((BLOCK,), tl.float64), 1
    while first < size + 2:
        steps = first + tl.arange(0, BLOCK)
        drawn = tl.load(normal + steps.to(tl.int64) * rank + column, steps < size + 2, 0).to(tl.float64)
        chi_squared += drawn * drawn
        first += BLOCK
    variance = _pick_best(energies, best) / tl.sum(chi_squared, 0)
    deviation = tl.load(normal + column) * tl.sqrt(variance / _pick_best(precisions, best))
    tl.store(parameters + column, _pick_best(levels, best) + deviation)
    tl.store(parameters + rank + column, variance)
    tl.store(parameters + 2 * rank + column, _pick_best(tl.load(correlations + each, live, 0), best))
