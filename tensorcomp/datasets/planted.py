"""The random problems of the five papers, whose true values are known. Their test entries have no noise."""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from tensorcomp.datasets.generated import MOST_TEST_ENTRIES, make_source
from tensorcomp.io.source import Source
from tensorcomp.observations import Observations
from tensorcomp.support.devices import require_memory
from tensorcomp.support.errors import require_integer, require_number


def draw_cube(size: int = 200, rank: int = 5, count: int | None = None, noise: float = 0.01, seed: int = 0) -> Source:
    """Draw the CP tensor of Yao et al. 2022, section 5.1, with standard normal factors and weights.

    Args:
        size: that of each of the three modes.
        rank: the number of components.
        count: the number of entries to fit. Null is the paper's 9 size^2 log(size) / rank.
        noise: the standard deviation of the noise in those.
        seed: decides the tensor, the observed cells and the noise.
    """
    rng = _start_drawing(size, rank, noise, seed)
    count = _check_count(int(9 * size**2 * math.log(size) / rank) if count is None else count, size**3)
    factors, weights = rng.standard_normal((3, size, rank)), rng.standard_normal(rank)
    return _sample_cp([factors[0] * weights, *factors[1:]], count, noise, rng)


def draw_matrix(size: int = 500, rank: int = 5, count: int | None = None, noise: float = 0.1, seed: int = 0) -> Source:
    """Draw the square matrix of Yao, Kwok and Zhong 2015, section V, with standard normal factors.

    Args:
        size: the number of rows and of columns.
        rank: the number of components.
        count: the number of entries to fit. Null is the paper's 2 size rank log(size).
        noise: the standard deviation of the noise in those.
        seed: decides the matrix, the observed cells and the noise.
    """
    rng = _start_drawing(size, rank, noise, seed)
    count = _check_count(int(2 * size * rank * math.log(size)) if count is None else count, size**2)
    return _sample_cp(list(rng.standard_normal((2, size, rank))), count, noise, rng)


def draw_unit_cube(size: int = 100, rank: int = 10, seen: float = 0.02, noise: float = 0.1, seed: int = 0) -> Source:
    """Draw the CP tensor of Cheng et al. 2016, section 6.1, scaled to a variance of 1.

    Args:
        size: that of each of the three modes.
        rank: the number of components.
        seen: the share of the cells that are fitted.
        noise: the standard deviation of the noise in those.
        seed: decides the tensor, the observed cells and the noise.
    """
    rng = _start_drawing(size, rank, noise, seed)
    _require_dense_room(size**3, seen)
    truth = np.einsum("ir,jr,kr->ijk", *rng.standard_normal((3, size, rank)), optimize=True)
    return _sample_dense(truth / truth.std(), seen, noise, rng, f"a random tensor of rank {rank}")


def draw_tucker(
    size: int = 100, order: int = 3, rank: int = 10, seen: float = 0.2, noise: float = 0.0, seed: int = 0
) -> Source:
    """Draw the Tucker tensor of Liu et al. 2016, with a standard normal core and factors.

    Args:
        size: that of each mode.
        order: the number of modes.
        rank: that of each mode.
        seen: the share of the cells that are fitted.
        noise: the standard deviation of the noise in those.
        seed: decides the tensor, the observed cells and the noise.
    """
    rng = _start_drawing(size, rank, noise, seed)
    require_integer("order", order, at_least=2)
    _require_dense_room(max(size, rank) ** order, seen)
    truth = rng.standard_normal((rank,) * order, np.float32)
    for _ in range(order):
        truth = np.tensordot(truth, rng.standard_normal((rank, size), np.float32), (0, 0))
    return _sample_dense(truth, seen, noise, rng, f"a random tensor of multilinear rank {rank}")


def draw_symmetric(
    size: int = 100, rank: int = 4, seen: float = 0.1, snr: float | None = None, seed: int = 0
) -> Source:
    """Draw the symmetric CP tensor of Cai et al. 2019, with a standard normal factor. A cell is listed in one order.

    Args:
        size: that of each of the three modes.
        rank: the number of components.
        seen: the share of the distinct cells that are fitted.
        snr: the mean square of the tensor over the variance of the noise. Null is no noise.
        seed: decides the tensor, the observed cells and the noise.
    """
    rng = _start_drawing(size, rank, 0.0, seed)
    _require_dense_room(size**3, seen)
    if snr is not None:
        require_number("snr", snr, above=0)
    factor = rng.standard_normal((size, rank))
    cells = np.array(list(itertools.combinations_with_replacement(range(size), 3))).T
    is_seen, truth = rng.random(cells.shape[1]) < seen, _evaluate_cp([factor] * 3, cells)
    power = ((factor.T @ factor) ** 3).sum() / size**3
    train = Observations(
        cells[:, is_seen], rng.normal(truth[is_seen], math.sqrt(power / (snr or math.inf))), (size,) * 3
    )
    test = Observations(cells[:, ~is_seen], truth[~is_seen], train.shape)
    return replace(make_source(train, test, f"a symmetric tensor of rank {rank}"), factor=torch.from_numpy(factor))


def _start_drawing(size: int, rank: int, noise: float, seed: int) -> np.random.Generator:
    require_integer("size", size, at_least=2)
    require_integer("rank", rank, at_least=1)
    require_number("noise", noise, at_least=0)
    require_integer("seed", seed, at_least=0)
    return np.random.default_rng(seed)


def _check_count(count: int, cells: int) -> int:
    require_integer("count", count, at_least=1)
    if count >= cells:
        raise ValueError(f"count must leave some of the {cells:,} cells to test on, got {count:,}")
    require_memory(100 * count, torch.device("cpu"), f"Making {count:,} entries", "Lower count or size.")
    return count


def _require_dense_room(cells: int, seen: float) -> None:
    require_number("seen", seen, above=0)
    if seen >= 1:
        raise ValueError(f"seen must be a share between 0 and 1, got {seen}")
    require_memory(40 * cells, torch.device("cpu"), f"A tensor of {cells:,} cells", "Lower size.")


def _evaluate_cp(factors: list[ndarray], indices: ndarray) -> ndarray:
    values = np.zeros(indices.shape[1])
    for columns in zip(*(factor.T for factor in factors), strict=True):
        values += math.prod(column[index] for column, index in zip(columns, indices, strict=True))
    return values


def _sample_cp(factors: list[ndarray], count: int, noise: float, rng: np.random.Generator) -> Source:
    """Return so many noisy entries of a CP model to fit, and others to test on. The whole tensor is never formed."""
    shape = tuple(map(len, factors))
    cells = rng.choice(math.prod(shape), min(count + MOST_TEST_ENTRIES, math.prod(shape)), replace=False)
    indices = np.stack(np.unravel_index(cells, shape))
    values = _evaluate_cp(factors, indices)
    values[:count] += rng.normal(0, noise, count)
    train, test = (
        Observations(indices[:, part], values[part].astype(np.float32), shape)
        for part in (slice(count), slice(count, None))
    )
    return make_source(train, test, f"random data of rank {factors[0].shape[1]}, with noise of size {noise:g}")


def _sample_dense(truth: ndarray, seen: float, noise: float, rng: np.random.Generator, note: str) -> Source:
    is_seen = rng.random(truth.shape) < seen
    noisy = (truth + is_seen * rng.normal(0, noise, truth.shape)).astype(np.float32)
    train, test = (Observations.from_dense(noisy, marks) for marks in (is_seen, ~is_seen))
    return make_source(train, test, f"{note}, with noise of size {noise:g}")
