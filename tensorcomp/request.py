"""The options that every task takes."""

import json
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch

from tensorcomp.engine.checkpoints import Checkpointer
from tensorcomp.engine.monitor import Monitor, Progress
from tensorcomp.losses import weigh
from tensorcomp.methods.context import Context
from tensorcomp.models.scaling import Scaling
from tensorcomp.models.storage import FittedParts
from tensorcomp.observations import Observations, as_observations, convert_like, gather_shards, get_pattern, is_sharded
from tensorcomp.observations.shards import hash_positions, sum_over_processes
from tensorcomp.preprocessing.limits import GivenBounds, check_bounds
from tensorcomp.selection.plan import Plan
from tensorcomp.support.devices import find_device
from tensorcomp.support.errors import require_integer, require_number

Folder = str | os.PathLike[str]


@dataclass(frozen=True)
class Request:
    """See `complete`."""

    seed: int
    device: torch.device | str | None
    time_limit: float | None
    progress: Progress | bool | None
    dtype: torch.dtype
    bounds: GivenBounds | None = None
    checkpoint: Folder | None = None

    def __post_init__(self) -> None:
        require_integer("seed", self.seed, at_least=0)
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, above=0)
        if not (self.progress is None or isinstance(self.progress, bool) or callable(self.progress)):
            raise TypeError(f"progress must be a function, True or None, got {self.progress!r}")
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64, got {self.dtype!r}")
        if self.bounds is not None:
            check_bounds(self.bounds)

    @property
    def callback(self) -> Callable[[Any], object] | None:
        """What each iteration's record goes to."""
        if self.progress is True:
            return _print
        return self.progress or None

    def entries(self, given: Any, kinds: Mapping[str, str] | None = None) -> Observations:
        """The user's data, on the device of the fit."""
        data = as_observations(given, kinds)
        if self.device is None:
            return data
        device = find_device(self.device)
        if not is_sharded(data):
            return data.to(device)
        if self.device != "auto" and (device.type != data.device.type or device.index not in (None, data.device.index)):
            raise ValueError(
                f'device is "{device}", but the back end of the process group keeps the shards on "{data.device}". '
                "Leave device out; for GPUs, start the group with NCCL."
            )
        return data

    def context(
        self, plan: Plan, data: Observations, valid: Observations | None = None, start: FittedParts | None = None
    ) -> Context:
        """For entries that are not scaled yet. This starts the clock, and opens the checkpoint."""
        monitor = Monitor(plan.max_iter, self.time_limit, self.callback)
        if is_sharded(data):
            monitor.sharded = data
        if self.checkpoint is not None:
            writes = monitor.sharded is None or torch.distributed.get_rank() == 0
            monitor.checkpointer = Checkpointer(self.checkpoint, self._task(plan, data, valid), writes)
        return Context(
            loss=plan.loss,
            generator=torch.Generator("cpu").manual_seed(int(self.seed)),
            valid=valid,
            effort=plan.effort,
            max_rank=plan.max_rank,
            seed=int(self.seed),
            monitor=monitor,
            scaling=Scaling(0.0, 1.0, data.dtype),
            start=start,
        )

    def _task(self, plan: Plan, data: Observations, valid: Observations | None) -> dict[str, Any]:
        """What determines the fit, as it would come back from a file."""
        entries = [None if each is None else [*each.shape, each.count, _checksum(each)] for each in (data, valid)]
        task = {"solver": plan.name, "data set": entries, "seed": int(self.seed), "dtype": str(self.dtype)}
        bounds = self.bounds
        if isinstance(bounds, Mapping):
            bounds = {str(column): pair for column, pair in bounds.items()}
        return json.loads(json.dumps(task | plan.settings | {"bounds": bounds}))


def validation_entries(given: Any, data: Observations) -> Observations | None:
    """The user's `valid`, whole and beside `data`."""
    if given is None:
        return None
    valid = gather_shards(convert_like(given, data.axes)).to(data.device)
    if valid.shape != data.shape:
        raise ValueError(f"valid must have the data's shape {data.shape}, got {valid.shape}")
    if valid.axes and data.axes and valid.axes != data.axes:
        raise ValueError("valid must have the data's labels, in the same order")
    return valid


def _checksum(data: Observations) -> int:
    """The same however the entries are shared among processes."""
    bits = weigh(data.values, data).double().view(torch.int64) % (2**31 - 1)
    return int(sum_over_processes((hash_positions(data.indices) ^ bits).sum(), get_pattern(data).shard))


def _print(record: object) -> None:
    print(record, file=sys.stderr)
