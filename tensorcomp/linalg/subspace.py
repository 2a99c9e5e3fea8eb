"""Leading singular vectors and eigenvectors by block power iteration."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import compute_eigenpairs, compute_left_svds, compute_qr
from tensorcomp.linalg.multilinear import Operator

# A basis is long if it has this many times as many rows as columns. New columns may overlap it by so many roundings.
TALL = 8
ROUNDINGS = 100


class Singular(NamedTuple):
    """The matrix left @ diag(values) @ right.T, with orthonormal vectors and descending values."""

    left: Tensor
    values: Tensor
    right: Tensor


def draw_gaussian(rows: int, columns: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Draw a matrix of standard normal numbers, with the precision and device of `like`.

    A fit's generator is on the CPU, so that a seed means the same on every device.
    """
    return torch.randn((rows, columns), generator=generator, dtype=torch.float32, device=generator.device).to(like)


def make_device_generator(device: torch.device, generator: torch.Generator) -> torch.Generator:
    """Return a generator for draws that are too many to upload. A GPU gets one of its own, which `generator` seeds."""
    if device.type == "cpu":
        return generator
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, (), generator=generator, device="cpu")))


def with_probes(vectors: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """Return the first `width` columns, with random ones added if there are too few."""
    if width <= vectors.shape[1]:
        return vectors[:, :width]
    return torch.cat([vectors, draw_gaussian(len(vectors), width - vectors.shape[1], vectors, generator)], 1)


def find_leading_svd(operator: Operator, guess: Tensor, steps: int) -> Singular:
    """Return the SVD of the operator's projection on `guess` (rows, width), after `steps` - 1 power steps."""
    return compute_singular_triplets([run_power_iteration(operator, guess, steps)])[0]


def run_power_iteration(operator: Operator, guess: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Project the operator on the span of `guess`, after `steps` - 1 power steps.

    Return an orthonormal basis and its image, such that the projection is basis @ image.T.
    """
    basis = compute_qr(guess)[0]
    image = operator.transposed_times(basis)
    for _ in range(steps - 1):
        basis = compute_qr(operator.times(compute_qr(image)[0]))[0]
        image = operator.transposed_times(basis)
    return basis, image


def compute_singular_triplets(projections: list[tuple[Tensor, Tensor]]) -> list[Singular]:
    """Return the SVD of each result of `run_power_iteration`.

    The list is emptied, so that each image is freed in turn.
    """
    found = []
    for values, rotation in compute_left_svds([image.T for _, image in projections]):
        basis, image = projections.pop(0)
        found.append(Singular(basis @ rotation, values, image @ (rotation * torch.where(values > 0, 1 / values, 0))))
    return found


def find_leading_eigenvectors(apply: Callable[[Tensor], Tensor], guess: Tensor, avoid: Tensor, steps: int) -> Tensor:
    """Return eigenvectors of a symmetric map, largest eigenvalue first, orthogonal to the orthonormal `avoid`.

    They are taken from the block Krylov space of `guess`, which unlike plain powers is not drawn to large negative
    eigenvalues.
    """
    width = guess.shape[1]
    basis = avoid
    images = []
    for _ in range(steps):
        block = _extend_basis(basis, guess)
        if block.shape[1] == 0:
            break
        guess = apply(block)
        basis = torch.cat([basis, block], 1)
        images.append(guess)
    space = basis[:, avoid.shape[1] :]
    if not images:
        return space
    return space @ compute_eigenpairs(space.T @ torch.cat(images, 1))[1][:, :width].to(space.dtype)


def _extend_basis(basis: Tensor, block: Tensor) -> Tensor:
    """Return orthonormal columns that span what `block` adds to the orthonormal `basis`.

    Two rounds of Gram and Schmidt are far less work on a long basis. But only a QR of everything stays orthonormal
    when the block adds nothing.
    """
    if basis.is_cpu and len(basis) >= TALL * basis.shape[1] > TALL * block.shape[1]:
        added = block
        for _ in range(2):
            added = compute_qr(added.addmm(basis, basis.T @ added, alpha=-1))[0]
        if (basis.T @ added).abs().max() < ROUNDINGS * torch.finfo(basis.dtype).eps:
            return added
    return compute_qr(torch.cat([basis, block], 1))[0][:, basis.shape[1] :]


def find_principal_components(
    rows: Tensor, rank: int, generator: torch.Generator, steps: int = 3
) -> tuple[Tensor, Tensor]:
    """Return the `rank` largest eigenvalues of the rows' second moments, and their vectors as columns."""
    count, length = rows.shape
    if count <= 2 * rank:
        values, vectors = compute_eigenpairs((rows @ rows.T).double() / length)
        return values[:rank].clamp(min=0).to(rows), vectors[:, :rank].to(rows)
    basis = draw_gaussian(count, rank, rows, generator)
    for _ in range(steps):
        basis = compute_qr(rows @ (rows.T @ basis))[0]
    values, vectors = find_principal_components(basis.T @ rows, rank, generator)
    return values, basis @ vectors
