"""Decompositions beside TensorLy and pyttb, and gaps beyond a limit of detection."""

import contextlib
import io
import logging
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

import tensorcomp as tc
from benchmarks.field_cases import rms
from benchmarks.harness import Row, mean_and_range, timed

SEEDS = range(10)
# The planted ranks are each tried once with every kind of factor and level of noise, for so many seeds.
PLANTED_SEEDS = range(2)


def find_ranks(folder: Path) -> Iterator[Row]:
    """`decompose` with no rank: on the amino acids with 40% seen, and on 30 x 25 x 20 cubes with 30% seen."""
    whole = loadmat(folder / "amino/claus.mat")["X"]
    for nonnegative in (False, True):
        full = tc.decompose(whole, 3, nonnegative)
        fits = [tc.decompose(_hide(whole, 0.4, seed), None, nonnegative, seed=seed) for seed in SEEDS]
        least = min(measure_congruence(each.factors, full.factors) for each in fits)
        right = f"{sum(each.rank == 3 for each in fits)} of {len(fits)}"
        yield {"Data": "Amino acids", "Non-negative": nonnegative, "Right rank": right, "Least congruence": least}
    for nonnegative in (False, True):
        found = []
        for rank, noise, seed in np.ndindex(8, 2, len(PLANTED_SEEDS)):
            random = np.random.default_rng([rank, noise, seed])
            draw = random.exponential if nonnegative else random.normal
            factors = [draw(size=(size, rank + 1)) for size in (30, 25, 20)]
            signal = np.einsum("ir,jr,kr->ijk", *factors)
            noisy = random.normal(signal, (0.1, 0.4)[noise] * signal.std())
            parts = tc.decompose(_hide(noisy, 0.3, seed), None, nonnegative, seed=seed)
            found.append((parts.rank == rank + 1, measure_congruence(parts.factors, factors)))
        right, least = f"{sum(each for each, _ in found)} of {len(found)}", min(each for _, each in found)
        yield {"Data": "Ranks 1 to 8", "Non-negative": nonnegative, "Right rank": right, "Least congruence": least}


def beside_tensorly(folder: Path) -> Iterator[Row]:
    """One start of a non-negative model of rank 3, on the amino acids with 40% seen. Errors are on the gaps."""
    from tensorly.decomposition import non_negative_parafac

    whole = loadmat(folder / "amino/claus.mat")["X"]

    def fit_ours(given: ndarray, seed: int) -> ndarray:
        return tc.decompose(given, 3, True, seed=seed, starts=1).model.to_dense().numpy()

    def fit_theirs(given: ndarray, seed: int, most: int = 100) -> ndarray:
        options = {"mask": ~np.isnan(given), "init": "random", "random_state": seed, "n_iter_max": most}
        return non_negative_parafac(np.nan_to_num(given), 3, **options).to_tensor()

    fit_ours(whole, 0)
    fits = {
        "tensorcomp": fit_ours,
        "TensorLy": fit_theirs,
        "TensorLy, up to 1,000 iterations": lambda given, seed: fit_theirs(given, seed, 1000),
    }
    for name, fit in fits.items():
        errors, times = [], []
        for seed in SEEDS[:5]:
            given = _hide(whole, 0.4, seed)
            filled, seconds = timed(fit, given, seed)
            errors.append(rms((filled - whole)[np.isnan(given)]))
            times.append(seconds)
        yield {"Library": name, "RMSE": mean_and_range(errors), "Seconds": statistics.median(times)}


def beside_pyttb(_: Path) -> Iterator[Row]:
    """Poisson counts of 4 parts in 40 x 30 x 20 cells, half seen. The error is that of the rates, relative to them.

    pyttb's GCP is told the rank, and has the best of three starts.
    """
    logging.disable(logging.WARNING)  # pyttb logs a line for each evaluation
    import pyttb
    from pyttb.gcp.handles import Objectives
    from pyttb.gcp.optimizers import LBFGSB

    def fit_theirs(given: ndarray) -> ndarray:
        counts, mask, fits = pyttb.tensor(np.nan_to_num(given)), pyttb.tensor(1.0 * ~np.isnan(given)), []
        for start in range(3):
            np.random.seed(start)
            with contextlib.redirect_stdout(io.StringIO()):
                model, _, details = pyttb.gcp_opt(counts, 4, Objectives.POISSON, LBFGSB(), mask=mask, printitn=0)
            fits.append((details["final_f"], model.full().data))
        return min(fits, key=lambda pair: pair[0])[1]

    for level in (0.5, 2.0, 20.0):
        results = []
        for seed in SEEDS[:3]:
            random = np.random.default_rng(seed)
            rates = np.einsum("ir,jr,kr->ijk", *(random.gamma(0.7, size=(size, 4)) for size in (40, 30, 20)))
            rates *= level / rates.mean()
            given = _hide(random.poisson(rates).astype(float), 0.5, seed)
            parts, seconds = timed(tc.decompose, given, loss=tc.losses.Poisson(), seed=seed)
            theirs, their_seconds = timed(fit_theirs, given)
            errors = (
                np.linalg.norm(each - rates) / np.linalg.norm(rates)
                for each in (parts.model.to_dense().numpy(), theirs)
            )
            results.append((parts.rank, *errors, seconds, their_seconds))
        ranks, *figures = zip(*results, strict=True)
        row = {"Mean count": level, "Ranks found": ", ".join(map(str, ranks))}
        yield row | dict(
            zip(("Error", "GCP's", "Seconds", "GCP's seconds"), map(statistics.fmean, figures), strict=True)
        )


def with_limits(folder: Path) -> Iterator[Row]:
    """The lowest quarter of three columns is censored: each three in turn, of those with such a quarter.

    The error, in standard deviations, is over that of writing in the limit.
    """
    for name in ("wine_white", "concrete"):
        whole = pd.read_csv(folder / f"tables/{name}.csv").astype(float)
        limits = whole.quantile(0.25)
        columns = [column for column in whole if (whole[column] < limits[column]).mean() > 0.1]
        for first in range(0, len(columns) - 2, 3):
            chosen = columns[first : first + 3]
            gaps = (whole < limits) & whole.columns.isin(chosen)
            model = tc.complete(whole.mask(gaps), below=limits[chosen].to_dict())
            cells = np.stack(gaps.to_numpy().nonzero())
            truth, units = whole.to_numpy()[tuple(cells)], whole.std().to_numpy()[cells[1]]
            low, high = (end.numpy() for end in model.interval(cells, 0.9))
            error = rms((model.predict(cells).numpy() - truth) / units) / rms(
                (limits.to_numpy()[cells[1]] - truth) / units
            )
            covered = f"{np.mean((low <= truth) & (truth <= high)):.0%}"
            names = ", ".join(column.partition("(")[0].strip() for column in chosen)
            yield {"Table": name, "Columns": names, "Error": error, "Within the 90% interval": covered}


def measure_congruence(factors: Sequence[Any], others: Sequence[Any]) -> float:
    """The least product over the modes of the cosines between matched components."""
    units = [[np.asarray(each) / np.linalg.norm(each, axis=0) for each in side] for side in (factors, others)]
    cosines = np.prod([np.abs(ours.T @ theirs) for ours, theirs in zip(*units, strict=True)], 0)
    return float(cosines[linear_sum_assignment(-cosines)].min())


def _hide(whole: ndarray, seen: float, seed: int) -> ndarray:
    return np.where(np.random.default_rng([seed, 1]).random(whole.shape) < seen, whole, np.nan)
