"""The options that every task takes."""

import json
import math
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch

from tensorcomp.errors import DataWarning, require_integer, require_number, warn
from tensorcomp.losses import Laplacian, Logistic, entry_loss, weigh
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.summary import Record
from tensorcomp.observations import Observations, pattern_of
from tensorcomp.observations.shards import scrambled, summed
from tensorcomp.selection import fitting
from tensorcomp.selection.auto import Auto
from tensorcomp.solvers import Solver
from tensorcomp.solvers.journal import Journal
from tensorcomp.solvers.monitor import Monitor, Progress

Bounds = tuple[float | None, float | None]
Folder = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    """See `complete`."""

    seed: int
    device: torch.device | str | None
    time_limit: float | None
    progress: Progress | bool | None
    dtype: torch.dtype
    bounds: Bounds | None = None
    journal: Journal | None = None
    sharded: Observations | None = None

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, at_least=0)
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, above=0)
        if not (self.progress is None or isinstance(self.progress, bool) or callable(self.progress)):
            raise TypeError(f"progress must be a function, True or None, got {self.progress!r}")
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {self.dtype!r}")
        if self.bounds is not None:
            _check_bounds(self.bounds)

    def monitor(self, max_iter: int, scaling: Scaling) -> Monitor:
        monitor = Monitor(max_iter, self.time_limit, _print if self.progress is True else self.progress or None)
        monitor.measure, monitor.journal, monitor.sharded = scaling.error, self.journal, self.sharded
        return monitor

    def for_fit(self, solver: Solver | Auto, parts: Sequence[Observations | None], checkpoint: Folder | None) -> Self:
        """`parts` are the entries to fit and those to validate on."""
        data = parts[0]
        assert data is not None
        sharded, journal = data if pattern_of(data).shard else None, None
        if checkpoint is not None:
            entries = [each and [*each.shape, each.count, _checksum(each)] for each in parts]
            task = {
                "solver": type(solver).__name__,
                "data set": entries,
                "seed": int(self.seed),
                "dtype": str(self.dtype),
            }
            options = json.loads(json.dumps(solver.settings() | {"bounds": self.bounds}))
            journal = Journal(checkpoint, task | options, sharded is None or torch.distributed.get_rank() == 0)
        return replace(self, journal=journal, sharded=sharded)

    def bounded(self, scaling: Scaling) -> Scaling:
        if self.bounds is None:
            return scaling
        low, high = (None if end is None or math.isinf(end) else float(end) for end in self.bounds)
        return replace(scaling, low=low, high=high)

    def warn_of_bounds(self, data: Observations) -> None:
        low, high = self.bounds or (None, None)
        outside = (data.values < (-math.inf if low is None else low)) | (
            data.values > (math.inf if high is None else high)
        )
        if outside.any():
            warn(
                f"{int(outside.sum())} observed values lie outside bounds={self.bounds}; predictions will not",
                DataWarning,
            )

    def placed(self, data: Observations) -> Observations:
        stays = self.device is None or pattern_of(data).shard is not None  # the group's back end chose its device
        return data if stays else data.to(usable_device(self.device))

    def job(self, solver: Solver, scaling: Scaling) -> fitting.Job:
        if isinstance(entry_loss(solver.loss), Logistic):
            loss = Logistic(scaling.offset)
            solver = replace(
                solver, loss=replace(solver.loss, loss=loss) if isinstance(solver.loss, Laplacian) else loss
            )
        return fitting.Job(
            solver, self.monitor(solver.max_iter, scaling), torch.Generator("cpu").manual_seed(int(self.seed))
        )


def _checksum(data: Observations) -> int:
    """The same however the entries are shared among processes."""
    bits = weigh(data.values, data).double().view(torch.int64) % (2**31 - 1)
    return int(summed((scrambled(data.indices) ^ bits).sum(), pattern_of(data).shard))


def _check_bounds(bounds: Bounds) -> None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be (low, high), such as (1, 5) or (0, None), got {bounds!r}")
    ends = [end for end, free in zip(bounds, (-math.inf, math.inf), strict=True) if end is not None and end != free]
    for end in ends:
        require_number("each of bounds", end)
    if len(ends) == 2 and ends[0] > ends[1]:
        raise ValueError(f"bounds must be (low, high) with the lower first, got {bounds!r}")


def usable_device(name: torch.device | str | None) -> torch.device:
    if name is None or name == "auto":
        return torch.device("cuda" if name and torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or such as "cuda:1", got {name!r}')
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f'device is "{device}", but torch finds {torch.cuda.device_count()} GPUs here. Use "cpu".')
    return device


def _print(record: Record) -> None:
    print(record, file=sys.stderr)
