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
from benchmarks import accuracy, field_cases, side, tasks
from benchmarks.harness import Row, timed
from benchmarks.tasks import Task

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
    """`patches` turn it off, by names within the package. Its task is the one that it was made for."""

    task: str
    patches: Mapping[str, Any]


def never(*_: object, **__: object) -> bool:
    return False


def without_method(name: str, task: str) -> Part:
    enters = tc.selection.race.Race._admits

    def others(race: Any, method: Any, *arguments: Any) -> bool:
        return method.name != name and enters(race, method, *arguments)

    return Part(task, {"selection.race.Race._admits": others})


PARTS = {
    "`slice_noise`": without_method("slice_noise", "facade-10-seen"),
    "`kriging`": without_method("kriging", "astronaut-10-seen"),
    "`guided_kriging`": without_method("guided_kriging", "pines-5-seen"),
    "`sampling`": without_method("sampling", "facade-10-seen"),
    "`effects`": without_method("effects", "movielens-100k"),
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
FIELD_PARTS = {
    "`interpolation`": without_method("interpolation", "ammonium"),
    "`gaussian_process`": without_method("gaussian_process", "airline"),
    "`regression`": without_method("regression", "air-faults"),
    "`autoregression`": without_method("autoregression", "power-blackouts"),
    "`log_autoregression`": without_method("log_autoregression", "flux-outages"),
    "`gaussian`": without_method("gaussian", "penguins"),
    "`mixture`": without_method("mixture", "concrete"),
    "`twins`": without_method("twins", "concrete"),
    "`groups`": without_method("groups", "housing"),
    "`smooth`": without_method("smooth", "coffee-holes"),
    "`patches`": without_method("patches", "astronaut-scratches"),
    "`large_patches`": without_method("large_patches", "brick-holes"),
}
SIDE_PARTS = {
    "`side_prior`": without_method("side_prior", "server-room"),
    "`local_kriging`": without_method("local_kriging", "beijing-pm25"),
    "`pair_effects`": without_method("pair_effects", "dblp-years"),
}
ALL_PARTS = PARTS | FIELD_PARTS | SIDE_PARTS


def gains(folder: Path) -> Iterator[Row]:
    """Each part is turned off on its own task. The rise of the test error is the mean over the seeds 0 to 4."""
    return (_measure_gain(folder, name) for name in PARTS)


def gains_in_fields(folder: Path) -> Iterator[Row]:
    """The same for each method for series, tables and pictures."""
    return (_measure_gain(folder, name) for name in FIELD_PARTS)


def gains_with_sides(folder: Path) -> Iterator[Row]:
    """The same for each method for sparse tensors, features and coordinates."""
    return (_measure_gain(folder, name) for name in SIDE_PARTS)


def _measure_gain(folder: Path, part: str) -> Row:
    task = ALL_PARTS[part].task
    pairs = [(_fit(folder, task, seed, None), _fit(folder, task, seed, part)) for seed in range(SEEDS)]
    rises = [math.log(without[0] / full[0]) for full, without in pairs]
    time = sum(without[1] for _, without in pairs) / sum(full[1] for full, _ in pairs) - 1
    mean, standard_error = math.expm1(statistics.mean(rises)), statistics.stdev(rises) / math.sqrt(SEEDS)
    return {
        "Part": part,
        "Task": task,
        "RMSE without it": f"{mean:+.1%} ± {standard_error:.1%}",
        "Time without it": f"{time:+.0%}",
    }


@functools.cache
def _fit(folder: Path, name: str, seed: int, part: str | None) -> tuple[float, float]:
    """The test RMSE and the seconds, without the `part`."""
    with ExitStack() as stack:
        for target, replacement in ALL_PARTS[part].patches.items() if part else ():
            stack.enter_context(mock.patch(f"tensorcomp.{target}", replacement))
        tc.solvers.shared.ar1._build_table.cache_clear()
        return timed(_error, folder, name, seed)


def _error(folder: Path, name: str, seed: int) -> float:
    if name in FIELDS:
        case = FIELDS[name](folder)
        return case.error(tc.complete(case.given, seed=seed).fill(case.given))
    if name not in TASKS:
        return side.measure_split(folder, name, seed)
    task = _task(folder, name)
    return task.rmse(tc.complete(task.train, seed=seed))


@functools.cache
def _task(folder: Path, name: str) -> Task:
    return TASKS[name](folder)
