"""Linear algebra on as many small matrices at once as a vector has lanes."""

from collections.abc import Sequence

from tensorcomp.kernels.cpu.language import Array, Number, Value, Variable, greatest, span

# Added to the diagonal beside the jitter, so that a matrix of zeros has a factor.
TINY = 1e-30


class Lanes:
    """An array with one vector at each position, so that each lane works on a matrix of its own.

    A symmetric or triangular matrix is held as its lower triangle, line by line.
    """

    def __init__(self, numbers: Array) -> None:
        self.numbers = numbers

    def __getitem__(self, place: Number) -> Value:
        return self.numbers.vector(place * self.numbers.lanes)

    def __setitem__(self, place: Number, vector: Value) -> None:
        self.numbers[place * self.numbers.lanes] = vector

    def after(self, count: Number) -> "Lanes":
        """Return the array without its first `count` vectors."""
        return Lanes(self.numbers.after(count * self.numbers.lanes))

    def line(self, number: Number) -> "Lanes":
        """Return a lower triangle from the start of this line on."""
        return self.after(number * (number + 1) // 2)

    def read(self, source: Array, offsets: Sequence[Number], length: Number) -> None:
        """Fill each lane from its offset in `source`."""
        for place in span(0, length):
            for lane, offset in enumerate(offsets):
                self.numbers[place * self.numbers.lanes + lane] = source[offset + place]

    def write(self, target: Array, offsets: Sequence[Number], length: Number) -> None:
        """Copy each lane to its offset in `target`."""
        for place in span(0, length):
            for lane, offset in enumerate(offsets):
                target[offset + place] = self.numbers[place * self.numbers.lanes + lane]


def sum_products(left: Lanes, right: Lanes, length: Number) -> Value:
    """Return the dot product. It is made in two independent sums, which hide half of the latency."""
    even, odd = Variable(left.numbers.zeros()), Variable(left.numbers.zeros())
    for place in span(1, length, 2):
        even.add(left[place - 1] * right[place - 1])
        odd.add(left[place] * right[place])
    for place in span(length // 2 * 2, length):
        even.add(left[place] * right[place])
    return even + odd


def add_multiple(target: Lanes, scale: Value, source: Lanes, length: Number) -> None:
    """Add scale * source to `target`."""
    for place in span(0, length):
        target[place] += source[place] * scale


def subtract_product(triangle: Lanes, vector: Lanes, target: Lanes, rank: Number) -> None:
    """Take the symmetric matrix times `vector` from `target`."""
    for line in span(0, rank):
        target[line] -= sum_products(triangle.line(line), vector, line + 1)
        add_multiple(target, -vector[line], triangle.line(line), line)


def factorise_triangle(triangle: Lanes, pivots: Lanes, rank: Number, jitter: Value) -> None:
    """Replace the matrix by its Cholesky factor, with the diagonal inverted, and store the `pivots`."""
    for column in span(0, rank):
        upper = triangle.line(column)
        floor = upper[column] * jitter + TINY
        pivot = greatest(upper[column] + floor - sum_products(upper, upper, column), floor)
        pivots[column] = pivot
        inverse = 1.0 / pivot.sqrt()
        upper[column] = inverse
        for line in span(column + 1, rank):
            lower = triangle.line(line)
            lower[column] = (lower[column] - sum_products(lower, upper, column)) * inverse


def solve_forwards(factor: Lanes, vector: Lanes, rank: Number) -> None:
    """Replace `vector` by L^-1 vector."""
    for line in span(0, rank):
        vector[line] = (vector[line] - sum_products(factor.line(line), vector, line)) * factor.line(line)[line]


def solve_backwards(factor: Lanes, vector: Lanes, rank: Number) -> None:
    """Replace `vector` by L^-T vector."""
    for done in span(0, rank):
        line = rank - 1 - done
        vector[line] *= factor.line(line)[line]
        add_multiple(vector, -vector[line], factor.line(line), line)


def invert_factor(factor: Lanes, spare: Lanes, rank: Number) -> None:
    """Replace the Cholesky factor by its inverse, a line at a time."""
    for line in span(0, rank):
        row = factor.line(line)
        for earlier in span(0, line):
            spare[earlier] = factor.numbers.zeros()
            add_multiple(spare, row[earlier], factor.line(earlier), earlier + 1)
        scale = -row[line]
        for column in span(0, line):
            row[column] = spare[column] * scale


def square_inverse_factor(inverse: Lanes, rank: Number) -> None:
    """Replace the lower triangular X by X^T X."""
    for line in span(0, rank):
        row = inverse.line(line)
        diagonal = row[line]
        for column in span(0, line + 1):
            row[column] *= diagonal
        for later in span(line + 1, rank):
            add_multiple(row, inverse.line(later)[line], inverse.line(later), line + 1)
