"""A Gaussian process on scattered entries: learned on blocks of near ones, and conditioned tile by tile.

Time and memory are linear in the number of entries. The likelihood of the blocks is a composite one (Stein, Chi and
Welty 2004).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

from tensorcomp.models.forms.fields import Covariance, Field, Sites, count_groups_at_once
from tensorcomp.models.forms.tiles import Tiles

# Each step of learning takes so many blocks of so many near entries.
BLOCKS = 2
BLOCK_SIZE = 256
# The blocks are cut anew after so many steps, since what is near depends on what has been learned.
STEPS_A_TILING = 20
# The distances that are held at once.
MOST_DISTANCES = 2**21
# Adam's first step, in the logarithms of the parameters, and how long it remembers gradients and their squares.
FIRST_STEP = 0.25
MEMORIES = (0.8, 0.95)
# The terms' first ranges, in the radius of a block, and the noise's first share of the variance.
FIRST_RANGES = (1.5, 0.4, 0.1)
FIRST_NOISE = 0.1
# The least variance of the noise, over that of the field. Below the second, a solve needs float64.
LEAST_NOISE = 1e-6
SINGLE_NOISE = 1e-3


class Scatter(NamedTuple):
    """Entries as values at sites."""

    sites: Sites
    values: Tensor
    noises: Tensor  # each entry's noise variance, relative to the others'

    def take(self, numbers: Tensor) -> "Scatter":
        """Return the entries with these numbers, in their shape."""
        return Scatter(self.sites.take(numbers), self.values[numbers], self.noises[numbers])

    def to(self, dtype: torch.dtype) -> "Scatter":
        """Return the entries in this precision."""
        sites = Sites(self.sites.points.to(dtype), self.sites.labels)
        return Scatter(sites, self.values.to(dtype), self.noises.to(dtype))


class Parameters(NamedTuple):
    """A covariance and a noise level, as numbers that are free of bounds."""

    log_variances: Tensor  # (terms,)
    log_stretches: Tensor  # (terms, dimensions)
    shears: Tensor  # (terms, dimensions, dimensions), of which the part above the diagonal counts
    shared_logits: Tensor  # (terms, modes with labels)
    log_noise: Tensor

    @classmethod
    def guess(cls, entries: Scatter) -> Self:
        """Return a first guess, for points that have a deviation of 1 along each dimension."""
        like, (count, dimensions) = entries.values, entries.sites.points.shape
        radius = math.sqrt(3) * min(BLOCK_SIZE / count, 1) ** (1 / dimensions)
        stretches = -(radius * like.new_tensor(FIRST_RANGES)).log()
        terms, variance = len(FIRST_RANGES), like.square().mean() + 1e-12
        return cls(
            (variance / terms).log().repeat(terms),
            stretches[:, None].repeat(1, dimensions),
            like.new_zeros((terms, dimensions, dimensions)),
            like.new_zeros((terms, entries.sites.labels.shape[1])),
            (FIRST_NOISE * variance).log(),
        )

    @property
    def noise(self) -> Tensor:
        """The variance of the noise."""
        return self.log_noise.exp() + LEAST_NOISE * self.log_variances.exp().sum()

    def build_covariance(self, dtype: torch.dtype) -> Covariance:
        """Return the covariance in this precision."""
        identity = torch.eye(self.shears.shape[1], dtype=self.shears.dtype, device=self.shears.device)
        maps = self.log_stretches.exp()[:, :, None] * (identity + self.shears.triu(1))
        return Covariance(*(each.to(dtype) for each in (self.log_variances.exp(), maps, self.shared_logits.sigmoid())))

    def choose_dtype(self, wanted: torch.dtype) -> torch.dtype:
        """Return the precision that a solve needs."""
        is_noisy = self.noise > SINGLE_NOISE * self.log_variances.exp().sum()
        return wanted if is_noisy else torch.float64


def learn_parameters(
    entries: Scatter,
    steps: int,
    generator: torch.Generator,
    is_hopeless: Callable[[Parameters, int], bool],
    is_late: Callable[[], object],
) -> Parameters | None:
    """Raise the likelihood of random blocks by Adam (Kingma and Ba 2015).

    Returns:
        The parameters, or None if they were hopeless after some number of tilings.
    """
    parameters = Parameters.guess(entries)
    numbers = torch.cat([each.flatten() for each in parameters])
    means, squares = torch.zeros_like(numbers), torch.zeros_like(numbers)
    for step in range(steps):
        if is_late():
            break
        if step % STEPS_A_TILING == 0:
            if step and is_hopeless(parameters, step // STEPS_A_TILING):
                return None
            blocks = _draw_blocks(entries, parameters, generator).to(parameters.choose_dtype(numbers.dtype))
        chosen = torch.arange(BLOCKS, device=numbers.device) + BLOCKS * (step % STEPS_A_TILING)
        gradient = _compute_gradient(parameters, blocks.take(chosen))
        means, squares = means.lerp(gradient, 1 - MEMORIES[0]), squares.lerp(gradient.square(), 1 - MEMORIES[1])
        length = FIRST_STEP * (1 - step / steps) / (1 - MEMORIES[0] ** (step + 1))
        numbers = numbers - length * means / (squares / (1 - MEMORIES[1] ** (step + 1)) + 1e-12).sqrt()
        parts = zip(numbers.split([each.numel() for each in parameters]), parameters, strict=True)
        parameters = Parameters(*(part.view_as(each) for part, each in parts))
    return parameters


def condition_field(entries: Scatter, parameters: Parameters, size: int, is_late: Callable[[], object]) -> Field | None:
    """Return the mean of the process given the entries, from tiles of this size. None if it `is_late` before then."""
    dtype = entries.values.dtype
    covariance = parameters.build_covariance(dtype)
    tiles = Tiles.build(covariance.embed(entries.sites), size)
    exact = entries.to(parameters.choose_dtype(dtype))
    exact_covariance, coefficients = parameters.build_covariance(exact.values.dtype), []
    for members in tiles.members.split(count_groups_at_once(tiles.members.shape[1] ** 2, entries.values)):
        if is_late():
            return None
        own = exact.take(members)
        roots = torch.linalg.cholesky_ex(_build_matrices(exact_covariance, parameters.noise, own))[0]
        coefficients.append(torch.cholesky_solve(own.values[..., None], roots)[..., 0].to(dtype))
    return Field(covariance, *entries.sites, tiles, torch.cat(coefficients).nan_to_num_(0, 0, 0))


def _build_matrices(covariance: Covariance, noise: Tensor, entries: Scatter) -> Tensor:
    """Return the covariance of the values in each group of entries, noise included."""
    return covariance.evaluate(entries.sites, entries.sites) + torch.diag_embed(noise * entries.noises)


def _draw_blocks(entries: Scatter, parameters: Parameters, generator: torch.Generator) -> Scatter:
    """Return the blocks for the next steps, each of the entries that are nearest to a random one."""
    points = parameters.build_covariance(entries.values.dtype).embed(entries.sites)
    centres = torch.randint(len(points), (BLOCKS * STEPS_A_TILING,), generator=generator, device="cpu")
    nearest = []
    for part in centres.to(points.device).split(max(MOST_DISTANCES // len(points), 1)):
        distances = torch.cdist(points[part], points, compute_mode="donot_use_mm_for_euclid_dist")
        nearest.append(distances.topk(min(BLOCK_SIZE, len(points)), largest=False).indices)
    return entries.take(torch.cat(nearest))


def _compute_gradient(parameters: Parameters, blocks: Scatter) -> Tensor:
    """Return the gradient of minus the blocks' log-likelihood, flattened."""
    with torch.inference_mode(False), torch.enable_grad():
        free = Parameters(*(each.clone().requires_grad_() for each in parameters))
        blocks = Scatter(Sites(*(each.clone() for each in blocks.sites)), blocks.values.clone(), blocks.noises.clone())
        matrices = _build_matrices(free.build_covariance(blocks.values.dtype), free.noise, blocks)
        roots, failures = torch.linalg.cholesky_ex(matrices.detach())
        identity = torch.eye(roots.shape[1], dtype=roots.dtype, device=roots.device)
        inverses = torch.cholesky_inverse(torch.where(failures[:, None, None] == 0, roots, identity))
        coefficients = inverses @ blocks.values[..., None]
        slopes = (inverses - coefficients * coefficients.mT) * (failures == 0)[:, None, None]
        gradients = torch.autograd.grad(matrices, free, slopes, allow_unused=True, materialize_grads=True)
    return torch.cat([each.flatten() for each in gradients]).nan_to_num(0, 0, 0)
