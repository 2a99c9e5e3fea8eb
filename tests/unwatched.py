"""Random inputs of many shapes for the call with no options, and what must hold on each.

`python tests/unwatched.py FIRST_SEED COUNT` tries many of them. test_unwatched.py keeps a few.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import tensorcomp as tc
from planted import rms


class Problem(NamedTuple):
    data: object
    truth: np.ndarray  # as `read_numbers` gives a fill
    units: np.ndarray  # of the errors, which broadcast to the truth
    floor: np.ndarray  # the fill of a simple method
    spikes: int = 0


def read_numbers(data):
    if isinstance(data, pd.DataFrame):
        return data.filter(like="value").to_numpy(float)
    return np.asarray(data, float)


def draw_low_rank(rng, shape, rank=2):
    return sum(np.prod(np.meshgrid(*map(rng.standard_normal, shape), indexing="ij"), 0) for _ in range(rank))


def hide(rng, truth):
    return np.where(rng.random(truth.shape) < rng.choice([0.15, 0.3, 0.5]), np.nan, truth)


def fill_with_mean(array):
    return np.where(np.isnan(array), np.nanmean(array), array)


def draw_labels(rng, name, count):
    """Words, counting numbers, or numbers as a database gives them."""
    kind = rng.integers(3)
    if kind == 0:
        return np.array([f"{name}-{each}" for each in range(count)])
    return np.arange(count) + 1 if kind == 1 else rng.choice(90_000, count, replace=False) + 1000


def make_long_frame(rng):
    """A row for each of some cells, in any order. The floor is the mean of the first key's group."""
    shape = (rng.integers(25, 60), rng.integers(15, 40), *rng.integers(3, 6, rng.integers(2)))
    tensor = 3 + rng.normal(size=(shape[0], *[1] * (len(shape) - 1))) + draw_low_rank(rng, shape) / 2
    cells = rng.permutation(np.argwhere(rng.random(shape) < 0.7))
    truth = rng.normal(tensor[tuple(cells.T)], 0.2)
    names = ["user", "item", "shop"][: len(shape)]
    keys = {name: draw_labels(rng, name, shape[mode])[cells[:, mode]] for mode, name in enumerate(names)}
    frame = pd.DataFrame(keys | {"value": hide(rng, truth)})
    floor = frame["value"].fillna(frame.groupby("user")["value"].transform("mean")).fillna(frame["value"].mean())
    return Problem(frame, truth[:, None], np.ones(1), floor.to_numpy()[:, None])


def draw_courses(rng):
    """Members by steps by variables, each variable in units of its own."""
    members, steps, width = rng.integers(8, 25), rng.integers(12, 40), rng.integers(3, 6)
    sources = rng.normal(size=(members, 1, 2)) + rng.normal(0, 0.25, (members, steps, 2)).cumsum(1)
    courses = rng.normal(sources @ rng.normal(size=(2, width)), 0.15)
    sizes = 10.0 ** rng.permutation([-2, 2, *rng.integers(-1, 2, width - 2)])
    return (courses + rng.choice([0, 20], width)) * sizes


def interpolate_courses(courses):
    means = np.nanmean(courses, (0, 1))
    filled = np.stack([pd.DataFrame(each).interpolate(limit_direction="both") for each in courses])
    return np.where(np.isnan(filled), means, filled)


def make_panel(rng):
    """A row for each member and day."""
    truth = draw_courses(rng)
    courses, (members, steps, width) = hide(rng, truth), truth.shape
    frame = pd.DataFrame(courses.reshape(-1, width)).add_prefix("value ")
    frame.insert(0, "day", np.tile(pd.date_range("2020-01-01", periods=steps), members))
    frame.insert(rng.integers(2), "patient", draw_labels(rng, "patient", members).repeat(steps))
    order = rng.permutation(len(frame)) if rng.integers(2) else np.arange(len(frame))
    truth, floor = (each.reshape(-1, width)[order] for each in (truth, interpolate_courses(courses)))
    return Problem(frame.iloc[order].reset_index(drop=True), truth, truth.std(0), floor)


def make_cube_of_variables(rng):
    """With no labels, and with the modes in any order."""
    truth = draw_courses(rng)
    courses, order = hide(rng, truth), rng.permutation(3)
    arrays = courses, truth, truth.std((0, 1), keepdims=True), interpolate_courses(courses)
    return Problem(*(each.transpose(order).copy() for each in arrays))


def make_counts(rng):
    """Mostly small, with a long tail that is no error."""
    shape = rng.integers(8, 20, 3)
    truth = rng.poisson(rng.choice([0.1, 1]) * np.exp(draw_low_rank(rng, shape).clip(-4, 4) / 2)) + rng.integers(2)
    array = hide(rng, truth)
    return Problem(array, truth, np.ones(1), fill_with_mean(array))


def make_distances(rng):
    """The floor copies each gap's mirror image."""
    points = rng.normal(size=(rng.integers(15, 50), 2))
    truth = np.linalg.norm(points[:, None] - points, axis=2)
    array = hide(rng, truth)
    return Problem(array, truth, np.ones(1), fill_with_mean(np.where(np.isnan(array), array.T, array)))


def make_empty_slices(rng):
    shape = (rng.integers(40, 80), *rng.integers(6, 14, rng.integers(1, 3)))
    truth = rng.normal(draw_low_rank(rng, shape), 0.1)
    array = hide(rng, truth)
    array[rng.permutation(shape[0])[: shape[0] // 4]] = np.nan
    return Problem(array, truth, np.ones(1), fill_with_mean(array))


def make_spiky_spectra(rng):
    """Samples by two wavelengths, with gross errors among the entries and none in the gaps."""

    def draw_peaks(size):
        return np.exp(-(((np.linspace(0, 1, size)[:, None] - rng.uniform(0.2, 0.8, 3)) / 0.15) ** 2))

    shape = rng.integers(5, 12), rng.integers(40, 90), rng.integers(20, 40)
    truth = np.einsum("ir,jr,kr->ijk", rng.random((shape[0], 3)), draw_peaks(shape[1]), draw_peaks(shape[2]))
    truth = rng.normal(truth / truth.std(), 0.02)
    array = np.where(rng.random(shape) < rng.choice([0.1, 0.3, 0.7]), truth, np.nan)
    is_spike = ~np.isnan(array) & (rng.random(shape) < 0.01)
    array += is_spike * rng.choice([-1, 1], shape) * rng.uniform(4, 10, shape)
    return Problem(array, truth, np.ones(1), fill_with_mean(array), int(is_spike.sum()))


MAKERS = (
    make_long_frame,
    make_panel,
    make_cube_of_variables,
    make_counts,
    make_distances,
    make_empty_slices,
    make_spiky_spectra,
)


def list_complaints(seed):
    """Return what does not hold on the seed's problem."""
    problem = MAKERS[seed % len(MAKERS)](np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=tc.DataWarning):
        model = tc.complete(problem.data)
    given, filled = read_numbers(problem.data), read_numbers(model.fill(problem.data))
    drawn = np.stack([read_numbers(each) for each in model.draw(problem.data, 4)])
    gaps = np.isnan(given)
    error, floor, spread = (
        rms((each / problem.units)[gaps])
        for each in (filled - problem.truth, problem.floor - problem.truth, drawn.std(0, ddof=1))
    )
    stated, listed = model.summary.clean_error or model.summary.expected_error, len(model.summary.outliers)
    checks = {
        "the entries changed": (filled == given)[~gaps].all() and (drawn == given)[:, ~gaps].all(),
        f"the error is {error:.3g}, and the floor's {floor:.3g}": error < 1.15 * floor,
        f"the error is {error:.3g}, and the stated one {stated:.3g}": 0.5 < error / stated < 2,
        f"the error is {error:.3g}, and the draws differ by {spread:.3g}": 1 / 3 < error / spread < 3,
        f"{listed} outliers are listed, of {problem.spikes}": 0.9 * problem.spikes <= listed <= 1.1 * problem.spikes,
    }
    return [complaint for complaint, holds in checks.items() if not holds]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    failures = 0
    for seed in range(first, first + count):
        if complaints := list_complaints(seed):
            failures += 1
            print(f"seed {seed}, {MAKERS[seed % len(MAKERS)].__name__}: {'; '.join(complaints)}", flush=True)
    print(f"{failures} of {count} failed")
