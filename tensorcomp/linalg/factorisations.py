"""Small factorisations and solves. Their fallbacks and sign conventions all live here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# Numbers converted to float64 at a time, so that a Gram matrix never needs a second copy of its input.
GRAM_CHUNK = 2**18
# Whitening saves float64 work from this many rows for each column.
WHITENED_HEIGHT = 8
# The numbers that are whitened at a time, which bounds the memory.
WHITENED_CHUNK = 2**24
# Steps of the Cholesky LR iteration. Each shrinks what is off the diagonal by the ratio of two singular values.
LR_STEPS = 3
# A ridge of this many rounding errors of the diagonal lets Cholesky through a singular system.
JITTER = 16


def compute_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the thin QR factorisation, with a non-negative diagonal so that it is the same on every device."""
    basis, triangle = torch.linalg.qr(matrix)
    signs = torch.where(triangle.diagonal() < 0, -1, 1)
    return (basis * signs).contiguous(), triangle * signs[:, None]


def compute_gram(tall: Tensor, other: Tensor | None = None) -> Tensor:
    """Return tall.T @ other, or tall.T @ tall. It is in float64, since a Gram matrix squares the condition number."""
    if (other is None or other is tall) and _is_worth_whitening(tall):
        return _compute_whitened_gram(tall)
    columns = tall.shape[1] if other is None else other.shape[1]
    total = tall.new_zeros((tall.shape[1], columns), dtype=torch.float64)
    length = max(GRAM_CHUNK // max(tall.shape[1], 1), 1)
    for first in range(0, len(tall), length):
        part = tall[first : first + length].double()
        total.addmm_(part.T, part if other is None else other[first : first + length].double())
    return total


def compute_eigenpairs(symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues in descending order, and eigenvectors whose largest element is positive, in float64."""
    if len(symmetric) == 0:
        return symmetric.diagonal().double(), symmetric.double()
    values, vectors = torch.linalg.eigh(symmetric.double().nan_to_num(0, 0, 0))
    return _standardise_eigenpairs(values, vectors, symmetric)


def compute_batch_eigenpairs(matrices: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Return the eigenvalues and eigenvectors of each positive semi-definite matrix, as `compute_eigenpairs` does.

    A GPU takes them as one batch, since the host waits for each call.
    """
    largest = max(map(len, matrices))
    if matrices[0].is_cpu or len(matrices) == 1 or largest == 0:
        return [compute_eigenpairs(matrix) for matrix in matrices]
    # The padding's eigenvalues are below all the others, and of their size.
    unit = torch.eye(largest, dtype=torch.float64, device=matrices[0].device)
    padded = torch.stack([unit * -(matrix.trace() + 1e-300) for matrix in matrices])
    for slot, matrix in zip(padded, matrices, strict=True):
        slot[: len(matrix), : len(matrix)] = matrix
    found = []
    for values, vectors, own in zip(*torch.linalg.eigh(padded.nan_to_num_(0, 0, 0)), matrices, strict=True):
        first = largest - len(own)
        found.append(_standardise_eigenpairs(values[first:], vectors[: len(own), first:], own))
    return found


def compute_left_svd(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the singular values in descending order and the left singular vectors, by the Gram matrix of the rows."""
    return compute_left_svds([matrix])[0]


def compute_left_svds(matrices: Sequence[Tensor]) -> list[tuple[Tensor, Tensor]]:
    """Return the singular values and left singular vectors of each matrix, as `compute_left_svd` does."""
    spectra = compute_batch_eigenpairs([compute_gram(matrix.T) for matrix in matrices])
    found = []
    for matrix, (squares, vectors) in zip(matrices, spectra, strict=True):
        rank = min(matrix.shape)
        found.append((squares[:rank].clamp(min=0).sqrt().to(matrix.dtype), vectors[:, :rank].to(matrix.dtype)))
    return found


def compute_product_gram(lefts: Sequence[Tensor], rights: Sequence[Tensor]) -> Tensor:
    """Return a small matrix whose eigenvalues are the squared singular values of the sum of each left @ right.T."""
    triangle = compute_qr(torch.cat(list(lefts), 1).double())[1]
    length = max(GRAM_CHUNK // max(triangle.shape[1], 1), 1)
    grams = sum(
        compute_gram(torch.cat(rows, 1)) for rows in zip(*(right.split(length) for right in rights), strict=True)
    )
    return triangle @ grams @ triangle.T


def compute_root_eigenvalues(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Return the singular values that each Gram matrix stands for, in float64."""
    return [squares.clamp(min=0).sqrt() for squares, _ in compute_batch_eigenpairs(matrices)]


def bound_root_eigenvalues(matrix: Tensor) -> Tensor:
    """Approximate the singular values that a Gram matrix stands for, with no wait by the host.

    The result is close if the matrix is nearly diagonal and descending. Steps of the Cholesky LR iteration keep the
    eigenvalues and move them to the diagonal. The eigenvalues majorise the diagonal, so a concave penalty on these
    numbers is no less than on the singular values.
    """
    limits = torch.finfo(matrix.dtype)
    jitter = JITTER * len(matrix) * limits.eps * matrix.trace() + limits.tiny
    matrix = matrix + jitter * torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    for _ in range(LR_STEPS):
        lower, failure = torch.linalg.cholesky_ex(matrix)
        matrix = torch.where(failure > 0, matrix, lower.T @ lower)
    return (matrix.diagonal() - jitter).clamp(min=0).sqrt().sort(descending=True).values


def compute_polar_factor(tall: Tensor) -> Tensor:
    """Return the nearest matrix with orthonormal columns. NaN in `tall` is passed on."""
    left, _, right = torch.linalg.svd(tall.double().nan_to_num(0, 0, 0), full_matrices=False)
    return (left @ right).to(tall.dtype) + 0 * tall.sum()


def make_positive_solver(grams: Tensor) -> Callable[[Tensor], Tensor]:
    """Return a function that solves each positive semi-definite system (rows, rank, rank). `grams` is used up."""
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
    """Return the solutions (rows, rank) of positive semi-definite systems. `grams` is used up."""
    return make_positive_solver(grams)(moments)


def run_conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    by_row: bool = False,
    is_late: Callable[[], object] = lambda: False,
) -> Tensor:
    """Approach the solution of apply(x) = target from zero, in so many steps or until it `is_late`.

    With `by_row`, each row is a system of its own.
    """

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum(1, keepdim=True) if by_row else left.flatten() @ right.flatten()

    solution, residual = torch.zeros_like(target), target
    direction = precondition(residual)
    size = dot(residual, direction)
    for step in range(steps):
        image = apply(direction)
        length = _divide_or_zero(size, dot(direction, image))
        solution = solution.addcmul(direction, length)
        if step + 1 == steps or is_late():
            break
        residual = residual.addcmul(image, length, value=-1)
        scaled = precondition(residual)
        size, previous = dot(residual, scaled), size
        direction = scaled.addcmul(direction, _divide_or_zero(size, previous))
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
        """Return the first iterate, given the `residual` b - A @ guess."""
        zeros, zero = torch.zeros_like(residual), residual.new_zeros(())
        return cls(guess, residual, zeros, zeros, zero, zero, zero)

    def step(self, applied: Tensor) -> Self:
        """Return the next iterate. `applied` is A @ residual."""
        size = (self.residual * applied).sum()
        carry = _divide_or_zero(size, self.size)
        direction = self.residual + carry * self.direction
        image = applied + carry * self.image
        length = _divide_or_zero(size, image.square().sum())
        solution = self.solution + length * direction
        return type(self)(solution, self.residual - length * image, direction, image, size, carry, length)


def _is_worth_whitening(tall: Tensor) -> bool:
    """Return whether to avoid float64, which most GPUs run at a thirtieth of their speed or less, and a CPU at half."""
    return not tall.is_cpu and tall.dtype == torch.float32 and len(tall) >= WHITENED_HEIGHT * tall.shape[1] > 0


def _compute_whitened_gram(tall: Tensor) -> Tensor:
    """Return tall.T @ tall, as exact as `tall` itself, though its long sums are in float32.

    As in shifted CholeskyQR, a rough Gram matrix gives a triangle R. The columns of tall R^-1 are nearly orthonormal,
    so their Gram matrix loses nothing.
    """
    limits = torch.finfo(tall.dtype)
    chunks = tall.split(max(WHITENED_CHUNK // tall.shape[1], 1))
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


def _standardise_eigenpairs(values: Tensor, vectors: Tensor, symmetric: Tensor) -> tuple[Tensor, Tensor]:
    """Put the results of `eigh` in descending order, and make each vector's largest element positive."""
    if len(values):
        vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    # eigh raises on NaN. Pass it on instead, for the solver loop to report.
    return values.flip(0) + 0 * symmetric.sum(), vectors.flip(1)


def _divide_or_zero(numerator: Tensor, denominator: Tensor) -> Tensor:
    return torch.where(denominator > 0, numerator / denominator, 0)
