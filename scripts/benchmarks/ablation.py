"""What each part of the automatic choice gains."""

import functools
import math
import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import tensorcomp as tc
from benchmarks import accuracy, field_cases, tasks
from benchmarks.harness import Row, timed
from benchmarks.tasks import Task

LEAST_GAIN = 0.005
SEEDS = 5
# Three small generated tensors stand for inputs that none of the real data sets is like.
TASKS: dict[str, Callable[[Path], Task]] = {
    **accuracy.TASKS,
    **tasks.FURTHER,
    "sparse-cube": lambda _: tasks.cube(60, count=1500, rank=2, noise=0.02),
    "tucker-cube": lambda _: tasks.tucker_cube(),
    "rank-60-cube": lambda _: tasks.cube(80, count=200_000, rank=60, noise=0.1),
}
FIELDS = field_cases.SERIES | field_cases.TABLES | field_cases.PICTURES


class Part(NamedTuple):
    """`patches` turn it off, by names within the package. The task on which it is likeliest to gain is tried first."""

    likeliest: str
    patches: Mapping[str, Any]


def never(*_: object, **__: object) -> bool:
    return False


def without_method(name: str, likeliest: str) -> Part:
    enters = tc.selection.race.Race._admits

    def others(race: Any, method: Any, *arguments: Any) -> bool:
        return method.name != name and enters(race, method, *arguments)

    return Part(likeliest, {"selection.race.Race._admits": others})


PARTS = {
    "`slice_noise`": without_method("slice_noise", "facade-10-seen"),
    "`kriging`": without_method("kriging", "astronaut-10-seen"),
    "`guided_kriging`": without_method("guided_kriging", "pines-5-seen"),
    "`sampling`": without_method("sampling", "facade-10-seen"),
    "`CoreNORT`": without_method("CoreNORT", "tucker-cube"),
    "Square roots": Part("metro-90-missing", {"selection.folds.Pilot.has_growing_noise": never}),
    "A second fold on small data": Part("sparse-cube", {"observations.splits.MOST_FOLDS": 1}),
    "Holding out blocks": Part(
        "metro-days-missing", {"observations.splits.measure_gap_sides": lambda d: (1,) * d.order}
    ),
    "Blending": Part("metro-30-missing", {"selection.blend.CHOICES": 1, "selection.blend.RESAMPLES": 1}),
    "Resampling for the shares": Part("facade-10-seen", {"selection.blend.RESAMPLES": 1}),
    "Starting over": Part("sparse-cube", {"methods.variational.growth._is_lost": never}),
    "Ranks beyond the budget": Part("rank-60-cube", {"methods.variational.base_model.EXTENSIONS": ()}),
    "Held-out entries overrule the bound": Part("facade-10-seen", {"methods.variational.growth._is_better": never}),
    "The AR(1) prior": Part("amino-5-seen", {"solvers.shared.ar1.EVIDENCE": 1e12}),
    "Features of the pattern": Part("movielens-100k", {"solvers.shared.posterior.UNEVEN": math.inf}),
    "Warming up new components": Part("facade-10-seen", {"solvers.variational.WARM_UP": 1.0}),
    "Momentum": Part("amino-5-seen", {"solvers.variational.FIRST_MOMENTUM": 0.0}),
}
# These apply to one kind of data each, so only their likeliest task is tried.
FIELD_PARTS = {
    "`interpolation`": without_method("interpolation", "ammonium"),
    "`gaussian_process`": without_method("gaussian_process", "airline"),
    "`regression`": without_method("regression", "air-faults"),
    "`autoregression`": without_method("autoregression", "power-blackouts"),
    "`log_autoregression`": without_method("log_autoregression", "flux-outages"),
    "`log_autoregression`, where it loses": without_method("log_autoregression", "air-faults"),
    "`gaussian`": without_method("gaussian", "penguins"),
    "`mixture`": without_method("mixture", "concrete"),
    "`twins`": without_method("twins", "concrete"),
    "`smooth`": without_method("smooth", "coffee-holes"),
    "`patches`": without_method("patches", "astronaut-scratches"),
    "`large_patches`": without_method("large_patches", "brick-holes"),
}


def gains(folder: Path) -> Iterator[Row]:
    """Each part is turned off, on one task after another, until it shows a gain of 0.5%.

    A gain is the rise of the test RMSE without the part: the mean over 5 seeds, which must be above its standard error.
    After the likeliest task, the other seeds are run only where the first shows such a gain.
    """
    for name, part in PARTS.items():
        best = None
        for task in sorted(TASKS, key=lambda task: task != part.likeliest):
            found = _gain(folder, task, name)
            if found is not None and (best is None or found.lower > best.lower):
                best = found
            if best is not None and best.counts:
                break
        if best is None:
            yield {"Part": name, "Task": "none", "RMSE without it": "", "Time without it": ""}
            continue
        yield _row(name, best)


def gains_in_fields(folder: Path) -> Iterator[Row]:
    """Each method for series, tables and pictures is left out on one case. The rise of the error is over 5 seeds."""
    for name, part in FIELD_PARTS.items():
        found = _gain(folder, part.likeliest, name)
        assert found is not None
        yield _row(name, found)


class Gain(NamedTuple):
    task: str
    mean: float
    standard_error: float
    time: float

    @property
    def lower(self) -> float:
        return self.mean - self.standard_error

    @property
    def counts(self) -> bool:
        return self.mean >= LEAST_GAIN and self.lower > 0


def _row(part: str, gain: Gain) -> Row:
    return {
        "Part": part,
        "Task": gain.task,
        "RMSE without it": f"{gain.mean:+.1%} ± {gain.standard_error:.1%}",
        "Time without it": f"{gain.time:+.0%}",
    }


def _gain(folder: Path, task: str, part: str) -> Gain | None:
    """None if the first seed shows too little for the others to be worth running."""
    pairs = [(_fit(folder, task, 0, None), _fit(folder, task, 0, part))]
    (whole, _), (ablated, _) = pairs[0]
    if task != (PARTS | FIELD_PARTS)[part].likeliest and ablated < (1 + LEAST_GAIN) * whole:
        return None
    pairs += [(_fit(folder, task, seed, None), _fit(folder, task, seed, part)) for seed in range(1, SEEDS)]
    rises = [math.log(without[0] / full[0]) for full, without in pairs]
    time = sum(without[1] for _, without in pairs) / sum(full[1] for full, _ in pairs) - 1
    return Gain(task, math.expm1(statistics.mean(rises)), statistics.stdev(rises) / math.sqrt(SEEDS), time)


@functools.cache
def _fit(folder: Path, name: str, seed: int, part: str | None) -> tuple[float, float]:
    """The test RMSE and the seconds, without the `part`."""
    with ExitStack() as stack:
        for target, replacement in (PARTS | FIELD_PARTS)[part].patches.items() if part else ():
            stack.enter_context(mock.patch(f"tensorcomp.{target}", replacement))
        tc.solvers.shared.ar1._build_table.cache_clear()
        return timed(_error, folder, name, seed)


def _error(folder: Path, name: str, seed: int) -> float:
    if name in FIELDS:
        case = FIELDS[name](folder)
        return case.error(tc.complete(case.given, seed=seed).fill(case.given))
    task = _task(folder, name)
    return task.rmse(tc.complete(task.train, seed=seed))


@functools.cache
def _task(folder: Path, name: str) -> Task:
    return TASKS[name](folder)
