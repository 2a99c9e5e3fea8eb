"""Small factorisations and solves. Their fallbacks and sign conventions all live here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# Numbers converted to float64 at a time, so that a Gram matrix never needs a second copy of its input.
GRAM_CHUNK = 2**18
# The rows for each column from which whitening saves float64 work, and the numbers that are whitened at a time.
WHITENED_HEIGHT = 8
WHITENED_CHUNK = 2**24
# Each step shrinks what is off the diagonal by the ratio of two singular values.
LR_STEPS = 3
# A ridge of this many rounding errors of the diagonal lets Cholesky through a singular system.
JITTER = 16


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The thin QR factorisation, with a non-negative diagonal so that it is the same on every device."""
    basis, triangle = torch.linalg.qr(matrix)
    signs = torch.where(triangle.diagonal() < 0, -1, 1)
    return (basis * signs).contiguous(), triangle * signs[:, None]


def gram(tall: Tensor, other: Tensor | None = None) -> Tensor:
    """tall.T @ other, or tall.T @ tall, in float64: a Gram matrix squares the condition number."""
    if (other is None or other is tall) and _is_worth_whitening(tall):
        return _whitened_gram(tall)
    columns = tall.shape[1] if other is None else other.shape[1]
    total = tall.new_zeros((tall.shape[1], columns), dtype=torch.float64)
    length = max(GRAM_CHUNK // max(tall.shape[1], 1), 1)
    for first in range(0, len(tall), length):
        part = tall[first : first + length].double()
        total.addmm_(part.T, part if other is None else other[first : first + length].double())
    return total


def eigenpairs(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues in descending order, and eigenvectors whose largest element is positive. In float64."""
    if len(symmetric) == 0:
        return symmetric.diagonal().double(), symmetric.double()
    values, vectors = torch.linalg.eigh(symmetric.double().nan_to_num(0, 0, 0))
    return _ordered(values, vectors, symmetric)


def eigenpairs_of_each(matrices: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """For positive semi-definite matrices. A GPU takes them as one batch, since the host waits for each call."""
    largest = max(map(len, matrices))
    if matrices[0].is_cpu or len(matrices) == 1 or largest == 0:
        return [eigenpairs(matrix) for matrix in matrices]
    # The padding's eigenvalues are below all the others, and of their size.
    identity = torch.eye(largest, dtype=torch.float64, device=matrices[0].device)
    padded = torch.stack([identity * -(matrix.trace() + 1e-300) for matrix in matrices])
    for slot, matrix in zip(padded, matrices, strict=True):
        slot[: len(matrix), : len(matrix)] = matrix
    found = []
    for values, vectors, own in zip(*torch.linalg.eigh(padded.nan_to_num_(0, 0, 0)), matrices, strict=True):
        first = largest - len(own)
        found.append(_ordered(values[first:], vectors[: len(own), first:], own))
    return found


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Singular values in descending order and left singular vectors, by the Gram matrix of the rows."""
    return left_singular_of_each([matrix])[0]


def left_singular_of_each(matrices: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """See `left_singular`."""
    found = []
    for matrix, (squares, vectors) in zip(
        matrices, eigenpairs_of_each([gram(each.T) for each in matrices]), strict=True
    ):
        rank = min(matrix.shape)
        found.append((squares[:rank].clamp(min=0).sqrt().to(matrix.dtype), vectors[:, :rank].to(matrix.dtype)))
    return found


def product_gram(lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> Tensor:
    """A small matrix whose eigenvalues are the squared singular values of the sum of left @ right.T over the pairs."""
    triangle = qr(torch.cat(list(lefts), 1).double())[1]
    length = max(GRAM_CHUNK // max(triangle.shape[1], 1), 1)
    grams = sum(gram(torch.cat(rows, 1)) for rows in zip(*(right.split(length) for right in rights), strict=True))
    return triangle @ grams @ triangle.T


def root_eigenvalues(matrices: Sequence[Tensor]) -> list[Tensor]:
    """The singular values that each Gram matrix stands for, in float64."""
    return [squares.clamp(min=0).sqrt() for squares, _ in eigenpairs_of_each(matrices)]


def root_eigenvalue_bounds(matrix: Tensor) -> Tensor:
    """Near `root_eigenvalues` if the Gram matrix is nearly diagonal and descending, and with no wait by the host.

    Steps of the Cholesky LR iteration keep the eigenvalues and move them to the diagonal. The eigenvalues majorise the
    diagonal, so a concave penalty on these numbers is no less than on the singular values.
    """
    limits = torch.finfo(matrix.dtype)
    jitter = JITTER * len(matrix) * limits.eps * matrix.trace() + limits.tiny
    matrix = matrix + jitter * torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    for _ in range(LR_STEPS):
        lower, failure = torch.linalg.cholesky_ex(matrix)
        matrix = torch.where(failure > 0, matrix, lower.T @ lower)
    return (matrix.diagonal() - jitter).clamp(min=0).sqrt().sort(descending=True).values


def polar(tall: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns."""
    left, _, right = torch.linalg.svd(tall.double().nan_to_num(0, 0, 0), full_matrices=False)
    return (left @ right).to(tall.dtype) + 0 * tall.sum()


def positive_solver(grams: Tensor) -> Callable[[Tensor], Tensor]:
    """A function that solves each positive semi-definite system (rows, rank, rank). `grams` is used up."""
    limits = torch.finfo(grams.dtype)
    grams.diagonal(dim1=1, dim2=2).mul_(1 + JITTER * limits.eps).add_(limits.tiny**0.5)
    lower, failures = torch.linalg.cholesky_ex(grams)
    failed = failures.nonzero()[:, 0]
    inverses = grams[failed].double().nan_to_num(0, 0, 0)
    if len(failed):
        inverses = torch.linalg.pinv(inverses, rtol=JITTER * limits.eps, hermitian=True)

    def solve(moments: Tensor) -> Tensor:
        solutions = torch.cholesky_solve(moments[..., None], lower)[..., 0]
        if len(failed):
            solutions[failed] = (inverses @ moments[failed].double()[..., None])[..., 0].to(solutions.dtype)
        return solutions

    return solve


def solve_positive(grams: Tensor, moments: Tensor) -> Tensor:
    return positive_solver(grams)(moments)


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    by_row: bool = False,
) -> Tensor:
    """Approach the solution of apply(x) = target from zero. With `by_row`, each row is a system of its own."""

    def inner(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1, keepdim=True) if by_row else (left * right).sum()

    solution, residual = torch.zeros_like(target), target
    direction = precondition(residual)
    size = inner(residual, direction)
    for step in range(steps):
        image = apply(direction)
        length = _ratio(size, inner(direction, image))
        solution = solution + length * direction
        if step + 1 < steps:
            residual = residual - length * image
            scaled = precondition(residual)
            size, previous = inner(residual, scaled), size
            direction = scaled + _ratio(size, previous) * direction
    return solution


@dataclass(frozen=True)
class ConjugateResiduals:
    """An iterate of the conjugate residual method for A x = b with a symmetric A. Its residuals only get smaller."""

    solution: Tensor
    residual: Tensor
    direction: Tensor
    image: Tensor  # A @ direction
    size: Tensor  # residual @ A @ residual, before the last step
    # The last step had direction = residual + carry * direction, and went this length along it.
    carry: Tensor
    length: Tensor

    @classmethod
    def start(cls, guess: Tensor, residual: Tensor) -> Self:
        """`residual` is b - A @ guess."""
        zeros, zero = torch.zeros_like(residual), residual.new_zeros(())
        return cls(guess, residual, zeros, zeros, zero, zero, zero)

    def step(self, applied: Tensor) -> Self:
        """The next iterate. `applied` is A @ residual."""
        size = (self.residual * applied).sum()
        carry = _ratio(size, self.size)
        direction = self.residual + carry * self.direction
        image = applied + carry * self.image
        length = _ratio(size, image.square().sum())
        solution = self.solution + length * direction
        return type(self)(solution, self.residual - length * image, direction, image, size, carry, length)


def _is_worth_whitening(tall: Tensor) -> bool:
    """Most GPUs run float64 at a thirtieth of their speed or less, and a CPU at half."""
    return not tall.is_cpu and tall.dtype == torch.float32 and len(tall) >= WHITENED_HEIGHT * tall.shape[1] > 0


def _whitened_gram(tall: Tensor) -> Tensor:
    """tall.T @ tall, as exact as `tall` itself, though its long sums are in float32.

    As in shifted CholeskyQR, a rough Gram matrix gives a triangle R. The columns of tall R^-1 are nearly orthonormal,
    so their Gram matrix loses nothing.
    """
    limits, chunks = torch.finfo(tall.dtype), tall.split(max(WHITENED_CHUNK // tall.shape[1], 1))
    rough = sum((chunk.T @ chunk for chunk in chunks[1:]), chunks[0].T @ chunks[0])
    diagonal = rough.diagonal().mul_(1 + JITTER * len(rough) * limits.eps).add_(limits.tiny**0.5)
    upper, failure = torch.linalg.cholesky_ex(rough, upper=True)
    upper = torch.where(failure > 0, diagonal.sqrt().diag(), upper)
    total = torch.zeros_like(rough, dtype=torch.float64)
    for chunk in chunks:
        whitened = torch.linalg.solve_triangular(upper, chunk, upper=True, left=False)
        total += whitened.T @ whitened
    upper = upper.double()
    return upper.T @ total @ upper


def _ordered(values: Tensor, vectors: Tensor, symmetric: Tensor) -> tuple[Tensor, Tensor]:
    if len(values):
        vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    # eigh raises on NaN. Pass it on instead, for the solver loop to report.
    return values.flip(0) + 0 * symmetric.sum(), vectors.flip(1)


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0)
