"""Leading singular vectors and eigenvectors by block power iteration."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tensorcomp.linalg.factorisations import eigenpairs, left_singular_of_each, qr
from tensorcomp.linalg.operators import Operator


class Singular(NamedTuple):
    """The matrix left @ diag(values) @ right.T, with orthonormal vectors and descending values."""

    left: Tensor
    values: Tensor
    right: Tensor


def gaussian(rows: int, columns: int, like: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normal numbers. A fit's generator is on the CPU, so that a seed means the same on every device."""
    return torch.randn((rows, columns), generator=generator, dtype=torch.float32, device=generator.device).to(like)


def generator_on(device: torch.device, generator: torch.Generator) -> torch.Generator:
    """For draws that are too many to upload: on a GPU, one of its own that `generator` seeds."""
    if device.type == "cpu":
        return generator
    return torch.Generator(device).manual_seed(int(torch.randint(2**62, (), generator=generator, device="cpu")))


def with_probes(vectors: Tensor, width: int, generator: torch.Generator) -> Tensor:
    """The first `width` columns, with random ones added if there are too few."""
    if width <= vectors.shape[1]:
        return vectors[:, :width]
    return torch.cat([vectors, gaussian(len(vectors), width - vectors.shape[1], vectors, generator)], 1)


def leading_singular(operator: Operator, guess: Tensor, steps: int) -> Singular:
    """The operator's projection on the span of `guess` (rows, width), after `steps` - 1 more power steps."""
    return singular_triplets([power_iteration(operator, guess, steps)])[0]


def power_iteration(operator: Operator, guess: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """The projection of `leading_singular` as basis @ image.T, with an orthonormal basis."""
    basis = qr(guess)[0]
    image = operator.transposed_times(basis)
    for _ in range(steps - 1):
        basis = qr(operator.times(qr(image)[0]))[0]
        image = operator.transposed_times(basis)
    return basis, image


def singular_triplets(projections: list[tuple[Tensor, Tensor]]) -> list[Singular]:
    """Those of each result of `power_iteration`. The list is emptied, so that each image is freed in turn."""
    found = []
    for values, rotation in left_singular_of_each([image.T for _, image in projections]):
        basis, image = projections.pop(0)
        found.append(Singular(basis @ rotation, values, image @ (rotation * torch.where(values > 0, 1 / values, 0))))
    return found


def leading_eigenvectors(apply: Callable[[Tensor], Tensor], guess: Tensor, avoid: Tensor, steps: int) -> Tensor:
    """Eigenvectors of a symmetric map, largest eigenvalue first, orthogonal to the orthonormal `avoid`.

    They are taken from the block Krylov space of `guess`, which unlike plain powers is not drawn to large
    negative eigenvalues.
    """
    width, basis, images = guess.shape[1], avoid, []
    for _ in range(steps):
        # One QR of everything stays orthonormal even when the new block adds nothing.
        block = qr(torch.cat([basis, guess], 1))[0][:, basis.shape[1] :]
        if block.shape[1] == 0:
            break
        guess = apply(block)
        basis = torch.cat([basis, block], 1)
        images.append(guess)
    space = basis[:, avoid.shape[1] :]
    if not images:
        return space
    return space @ eigenpairs(space.T @ torch.cat(images, 1))[1][:, :width].to(space.dtype)


def principal_components(rows: Tensor, rank: int, generator: torch.Generator, steps: int = 3) -> tuple[Tensor, Tensor]:
    """The largest eigenvalues of the rows' second moments, and their vectors as columns."""
    count, length = rows.shape
    if count <= 2 * rank:
        values, vectors = eigenpairs((rows @ rows.T).double() / length)
        return values[:rank].clamp(min=0).to(rows), vectors[:, :rank].to(rows)
    basis = gaussian(count, rank, rows, generator)
    for _ in range(steps):
        basis = qr(rows @ (rows.T @ basis))[0]
    values, vectors = principal_components(basis.T @ rows, rank, generator)
    return values, basis @ vectors
