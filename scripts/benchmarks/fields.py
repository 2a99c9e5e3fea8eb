"""Series, tables, pictures and maps, each beside the everyday tools of its field."""

import io
import statistics
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

import tensorcomp as tc
from benchmarks import field_cases, field_peers
from benchmarks.field_cases import Case, Cases
from benchmarks.harness import SEEDS, Row, mean_and_range, timed

# With fewer hidden values than this, the share within their intervals says little.
FEWEST_COVERED = 200


def series(folder: Path) -> Iterator[Row]:
    """`complete(data)` over three seeds, beside each peer's error and seconds."""
    return _beside_peers(folder, field_cases.SERIES, field_peers.for_series)


def tables(folder: Path) -> Iterator[Row]:
    """As `series`."""
    return _beside_peers(folder, field_cases.TABLES, field_peers.for_tables)


def pictures(folder: Path) -> Iterator[Row]:
    """As `series`."""
    return _beside_peers(folder, field_cases.PICTURES, field_peers.for_pictures)


def maps(folder: Path) -> Iterator[Row]:
    """As `series`."""
    return _beside_peers(folder, field_cases.MAPS, field_peers.for_maps)


def _beside_peers(folder: Path, cases: Cases, peers_for: Callable[[Any], field_peers.Peers]) -> Iterator[Row]:
    made = {name: make(folder) for name, make in cases.items()}
    columns = dict.fromkeys((peer for case in made.values() for peer in peers_for(case.given)), "")
    ratios = []
    for name, case in made.items():
        errors, seconds, coverages = zip(*(_ours(case, seed) for seed in SEEDS), strict=True)
        theirs = {peer: _theirs(case, fill) for peer, fill in peers_for(case.given).items()}
        best, quoted = min(error for error, _ in theirs.values()), ""
        if name in field_peers.QUOTED:
            package, error = field_peers.QUOTED[name]
            best, quoted = min(best, error), f"{error} ({package})"
        ratios.append(statistics.fmean(errors) / best)
        yield {
            "Case": name,
            "Our error": mean_and_range(errors),
            "Seconds": round(statistics.median(seconds), 1),
            "In the 90% interval": "" if None in coverages else f"{statistics.fmean(coverages):.0%}",
            **columns,
            **{peer: f"{error:.4g} in {taken:.1f} s" for peer, (error, taken) in theirs.items()},
            **({"Quoted": quoted} if made.keys() & field_peers.QUOTED else {}),
            "Ratio to the best": f"{ratios[-1]:.2f}",
        }
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.3f}.")


def _ours(case: Case, seed: int) -> tuple[float, float, float | None]:
    """The error, the seconds to fit and fill, and the coverage."""
    given = case.given
    model, fitting = timed(tc.complete, given, seed=seed)
    filled, filling = timed(model.fill, given)
    return case.error(filled), fitting + filling, _coverage(model, case)


def _theirs(case: Case, fill: Callable[[Any], Any]) -> tuple[float, float]:
    # What a peer prints would land inside our table.
    with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
        filled, seconds = timed(fill, case.given)
    return case.error(filled), seconds


def _coverage(model: tc.Model, case: Case) -> float | None:
    truth, cells = np.asarray(case.whole), np.nonzero(case.scored)
    if truth.dtype == object or len(cells[0]) < FEWEST_COVERED:
        return None
    low, high = (end.numpy() for end in model.interval(cells))
    return float(np.mean((low <= truth[cells]) & (truth[cells] <= high)))
