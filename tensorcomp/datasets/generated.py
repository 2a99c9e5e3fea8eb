"""The sample that comes with TensorLy, and a random tensor of any shape. Each has true values to test on."""

import math
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from tensorcomp import kernels
from tensorcomp.io.entries import MOST_ADDED_ROWS
from tensorcomp.io.source import Extras, Source
from tensorcomp.models import Model
from tensorcomp.observations import Observations, assemble, checks, get_pattern
from tensorcomp.observations.axes import make_counting_axes
from tensorcomp.observations.splits import split_at_random
from tensorcomp.support.devices import require_memory
from tensorcomp.support.errors import require_integer, require_number

# This many entries measure an error well, and more would only take memory.
MOST_TEST_ENTRIES = 200_000


def kinetic(seen: float = 0.05, seed: int = 0) -> Source:
    """Load fluorescence by sample, emission, excitation and time (Nikolajsen, Booksh, Hansen and Bro 2003).

    Args:
        seen: the share of the entries that are fitted. The rest are the test.
        seed: decides which entries those are.
    """
    library = find_spec("tensorly")  # importing it takes ten times as long as reading its files
    assert library is not None
    folder = Path(str(library.origin)).parent / "datasets" / "data"
    known = Observations.from_dense(np.load(folder / "Kinetic.npy"), ~np.load(folder / "Kinetic_missing.npy"))
    test, train = split_at_random(known, _count_seen(known.count, seen), _make_generator(seed))
    train.axes = known.axes = make_counting_axes(train.shape, ("sample", "emission", "excitation", "time"))
    return make_source(train, test, "TensorLy's kinetic fluorescence data", whole=known)


def synthetic(
    shape: Sequence[int] = (200, 200, 200),
    rank: int = 5,
    seen: float = 0.024,
    noise: float = 0.01,
    labels: bool = False,
    seed: int = 0,
) -> Source:
    """Draw a CP tensor with standard normal factors and weights (Yao et al. 2022, section 5.1). Its test has no noise.

    Args:
        shape: the size of each mode.
        rank: the number of components.
        seen: the share of the cells that are fitted.
        noise: the standard deviation of the noise in those.
        labels: whether each value is replaced by 1 if it is positive, and otherwise by 0.
        seed: decides the factors, the observed cells and the noise.
    """
    shape = checks.check_shape(shape)
    generator = _make_generator(seed)
    require_integer("rank", rank, at_least=1)
    require_number("noise", noise, at_least=0)
    cells = math.prod(shape)
    count = _count_seen(cells, seen)
    total = min(cells, count + MOST_TEST_ENTRIES)
    if cells >= 2**63:
        raise ValueError(f"shape must have fewer than 2^63 cells, got {shape}")
    require_memory(total * 32 * len(shape), torch.device("cpu"), f"Making {total:,} entries", "Lower seen.")

    factors = [torch.randn(size, rank, generator=generator) for size in shape]
    factors[0] *= torch.randn(rank, generator=generator)
    drawn = np.random.default_rng(seed).choice(cells, total, replace=False, shuffle=False)
    indices = checks.check_indices(np.stack(np.unravel_index(drawn, shape)), shape)
    entries = Observations(indices, kernels.evaluate_cp(indices, factors), shape)
    train, test = split_at_random(entries, total - count, generator)
    noisy = assemble(get_pattern(train), train.values + noise * torch.randn(count, generator=generator), None)
    if labels:
        noisy, test = (assemble(get_pattern(part), (part.values > 0).float(), None) for part in (noisy, test))
    return make_source(noisy, test, f"a random tensor of rank {rank}, with noise of size {noise:g}")


def _count_seen(count: int, seen: float) -> int:
    """Return how many of `count` entries the share `seen` is. Raise unless that leaves some on either side."""
    require_number("seen", seen, above=0)
    if not 0 < round(seen * count) < count:
        raise ValueError(f"seen must be a share between 0 and 1 that leaves entries to fit and to test, got {seen}")
    return round(seen * count)


def _make_generator(seed: int) -> torch.Generator:
    require_integer("seed", seed, at_least=0)
    return torch.Generator().manual_seed(seed)


def make_source(
    train: Observations,
    test: Observations | None,
    note: str,
    whole: Observations | None = None,
    peak: float | None = None,
) -> Source:
    """Return a source that is written as a dense array, unless it has too many gaps."""

    def write(model: Model, path: Path, _: Extras) -> None:
        dense = model.to_dense().cpu()
        dense[tuple(train.indices)] = train.values
        np.save(path, dense.numpy())

    gaps = math.prod(train.shape) - train.count
    return Source(train, ".npy", write if gaps <= MOST_ADDED_ROWS else None, (note,), test, whole=whole, peak=peak)
