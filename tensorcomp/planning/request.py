"""The options that every task takes, among them the bounds on the predictions."""

import json
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from tensorcomp.engine.checkpoints import Checkpointer
from tensorcomp.engine.monitor import Monitor, Progress
from tensorcomp.losses.adapted import adapt_loss
from tensorcomp.losses.links import Bounds, IdentityLink
from tensorcomp.methods.base import Context
from tensorcomp.models.coding import Coding
from tensorcomp.models.parts import FittedParts
from tensorcomp.observations import (
    Axis,
    Observations,
    as_observations,
    convert_like,
    gather_shards,
    get_axes,
    get_pattern,
    is_sharded,
    weigh,
    with_axes,
)
from tensorcomp.observations.kinds import GivenKinds, Kind
from tensorcomp.observations.limits import Censored
from tensorcomp.observations.shards import hash_positions, sum_over_processes
from tensorcomp.observations.sorting import mark_known_positions
from tensorcomp.planning.plans import Plan
from tensorcomp.side.sides import Side
from tensorcomp.structures import PlainTensor, name_structure
from tensorcomp.support.devices import choose_device, split_into_chunks
from tensorcomp.support.errors import DataWarning, require_integer, require_number, warn

GivenBounds = Bounds | Mapping[Any, Bounds]
Folder = str | os.PathLike[str]


class Limits(NamedTuple):
    """Bounds for all the cells, and for the slices of the last mode by their numbers."""

    overall: Bounds | None
    by_column: dict[int, Bounds]


def check_bounds(bounds: GivenBounds) -> None:
    """Raise unless each pair is of numbers or None, the lower first."""
    for pair in bounds.values() if isinstance(bounds, Mapping) else [bounds]:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"bounds must be (low, high), such as (1, 5) or (0, None), got {pair!r}")
        ends = [end for end, free in zip(pair, (-math.inf, math.inf), strict=True) if end is not None and end != free]
        for end in ends:
            require_number("each of bounds", end)
        if len(ends) == 2 and ends[0] > ends[1]:
            raise ValueError(f"bounds must be (low, high) with the lower first, got {pair!r}")


def resolve_bounds(bounds: GivenBounds | None, data: Observations) -> Limits:
    """Match the bounds with the columns of the data, and warn of observed values that lie outside."""
    if bounds is None:
        return Limits(None, {})
    axis = get_axes(data)[-1]
    columns: Sequence[int] = range(len(axis))
    if axis.variables is not None:
        columns = [place for place, kind in enumerate(axis.variables) if kind.takes_bounds]
    if not isinstance(bounds, Mapping):
        _warn_of_outside(data, bounds, None if len(columns) == len(axis) else columns, "")
        return Limits(bounds, dict.fromkeys(columns, bounds) if axis.variables else {})
    pairs = dict(zip(axis.require_labels(list(bounds)), bounds.values(), strict=True))
    for place, pair in pairs.items():
        if place not in columns:
            raise ValueError(f'column "{axis.labels[place]}" does not hold numbers to fill, so it takes no bounds')
        _warn_of_outside(data, pair, [place], f' of "{axis.labels[place]}"')
    return Limits(None, pairs)


def impose_bounds(parts: FittedParts, limits: Limits) -> FittedParts:
    """Return the model with its predictions held within the limits."""
    coding, form = parts.coding, parts.form
    if coding is None and limits.overall is None and limits.by_column:
        coding = Coding.identity(len(form.shape) - 1, form.shape[-1], form.like.device)
    if coding is None:
        return parts._replace(link=parts.link.with_bounds(limits.overall))
    return parts._replace(coding=coding.with_bounds(limits.by_column))


def _warn_of_outside(data: Observations, bounds: Bounds, columns: Sequence[int] | None, whose: str) -> None:
    values, (low, high) = data.values, bounds
    if columns is not None:
        values = values[torch.isin(data.indices[-1], data.indices.new_tensor(columns))]
    outside = 0
    if low is not None:
        outside += int((values < low).sum())
    if high is not None:
        outside += int((values > high).sum())
    if outside:
        warn(f"{outside} observed values{whose} lie outside bounds={bounds}; predictions will not", DataWarning)


@dataclass(frozen=True)
class Request:
    """The options of a fit that are not the solver's, checked. See `complete` for each."""

    seed: int
    device: torch.device | str | None
    time_limit: float | None
    progress: Progress | bool | None
    dtype: torch.dtype
    bounds: GivenBounds | None = None
    checkpoint: Folder | None = None
    test: Observations | None = None
    censored: Censored | None = None
    sides: tuple[Side, ...] = ()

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
        """The function that each iteration's record goes to, if any."""
        if self.progress is True:
            return _print_record
        return self.progress or None

    def convert_entries(
        self,
        given: Any,
        kinds: GivenKinds | str | Kind | None = None,
        key_columns: Sequence[str | int] | None = None,
        earlier: tuple[Axis, ...] | None = None,
    ) -> Observations:
        """Return the user's data as entries on the device of the fit."""
        data = as_observations(given, kinds, key_columns, earlier)
        if self.device is None:
            return data
        if self.device == "auto" and (is_sharded(data) or not data.values.is_cpu):
            return data
        device = choose_device(self.device, data.count)[0]
        if not is_sharded(data):
            return data.to(device)
        if device.type != data.device.type or device.index not in (None, data.device.index):
            raise ValueError(
                f'device is "{device}", but the back end of the process group keeps the shards on "{data.device}". '
                "Leave device out; for GPUs, start the group with NCCL."
            )
        return data

    def name_device(self, parts: FittedParts, data: Observations) -> FittedParts:
        """Return the model with its device in its summary, and the reason if "auto" has passed over a GPU."""
        parts = parts._replace(summary=replace(parts.summary, device=str(data.device)))
        note = choose_device(self.device, data.count)[1] if data.values.is_cpu and not is_sharded(data) else None
        return parts if note is None else parts.add_note(note)

    def make_context(
        self, plan: Plan, data: Observations, valid: Observations | None = None, start: FittedParts | None = None
    ) -> Context:
        """Return the context for the user's entries. This starts the clock, and opens the checkpoint."""
        monitor = Monitor(plan.max_iter, self.time_limit, self.callback)
        if is_sharded(data):
            monitor.sharded = data
        if self.checkpoint is not None:
            writes = monitor.sharded is None or torch.distributed.get_rank() == 0
            monitor.checkpointer = Checkpointer(self.checkpoint, self._describe_task(plan, data, valid), writes)
        return Context(
            loss=adapt_loss(plan.loss),
            generator=torch.Generator("cpu").manual_seed(int(self.seed)),
            valid=valid,
            effort=plan.effort,
            max_rank=plan.max_rank,
            structure=PlainTensor(),
            seed=int(self.seed),
            monitor=monitor,
            link=IdentityLink(dtype=data.dtype),
            start=start,
        )

    def _describe_task(self, plan: Plan, data: Observations, valid: Observations | None) -> dict[str, Any]:
        """Return what determines the fit, as it would come back from a file."""
        entries = [
            None if each is None else [*each.shape, each.count, compute_checksum(each)] for each in (data, valid)
        ]
        task = {"solver": plan.name, "data set": entries, "seed": int(self.seed), "dtype": str(self.dtype)}
        bounds = self.bounds
        if isinstance(bounds, Mapping):
            bounds = {str(column): pair for column, pair in bounds.items()}
        task["test set"] = self.test and compute_checksum(self.test)  # its errors are in the saved records
        if self.censored is not None:
            task["limits"] = [len(self.censored.below), *(f"{float(each.nansum()):.9g}" for each in self.censored[1:])]
        if given := [
            f"{float(each.rows.double().cumsum(0).abs().sum()):.9g}"
            for side in self.sides
            for each in side.list_given()
        ]:
            task["features and coordinates"] = given
        task["structure"] = name_structure(plan.structure)
        return json.loads(json.dumps(task | plan.settings | {"bounds": bounds}))


def convert_valid(given: Any, data: Observations, name: str = "valid") -> Observations | None:
    """Return the user's `valid` as entries on the device of `data`. Raise unless they have its shape and labels."""
    if given is None:
        return None
    valid = gather_shards(convert_like(given, data.axes)).to(data.device)
    if valid.shape != data.shape:
        raise ValueError(f"{name} must have the data's shape {data.shape}, got {valid.shape}")
    if valid.axes and data.axes and valid.axes != data.axes:
        raise ValueError(f"{name} must have the data's labels, in the same order")
    return with_axes(valid, get_axes(data))


def convert_test(given: Any, data: Observations) -> Observations | None:
    """Return the user's `test` as `convert_valid` does. Warn of entries that are among the data too."""
    test = convert_valid(given, data, "test")
    if test is None or is_sharded(data):
        return test
    if leaked := int(mark_known_positions(test.indices, data.indices, data.shape).sum()):
        warn(f"{leaked:,} of the {test.count:,} test entries are in the data too, so they flatter a model", DataWarning)
    return test


def compute_checksum(data: Observations) -> int:
    """Return a checksum of the entries that is the same however they are shared among processes."""
    values, indices = weigh(data.values, data), data.indices
    total = indices.new_zeros((), dtype=torch.int64)
    for part in split_into_chunks(len(values), values):
        bits = values[part].double().view(torch.int64) % (2**31 - 1)
        total += (hash_positions(indices[:, part]) ^ bits).sum()
    return int(sum_over_processes(total, get_pattern(data).shard))


def _print_record(record: object) -> None:
    print(record, file=sys.stderr)
