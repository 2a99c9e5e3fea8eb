"""One fit on several processes, each of which holds a part of the entries. See docs/scaling.md."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from tensorcomp import io
from tensorcomp.observations import Observations, Pattern, assemble, checks
from tensorcomp.observations.shards import Route, Shard, max_over_processes, sum_over_processes

__all__ = ["read", "shard"]


def shard(indices: Any, values: Any, shape: Sequence[int], weights: Any = None) -> Observations:
    """The entries of all the processes, from this one's, which may be none. Arguments are as for `Observations`.

    Every process calls this, and then `complete` with the same options; each gets the whole model.
    """
    shape, device = checks.check_shape(shape), _device()
    if len(values) == 0:
        return _dealt(*_no_entries(shape), None, shape)
    indices, values, weights = checks.check_entries(indices, values, shape, weights)
    return _dealt(indices.to(device), values.to(device), None if weights is None else weights.to(device), shape)


def read(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], shape: Sequence[int], **options: Any
) -> Observations:
    """`shard` from a folder of tables, or a list of them. Process r of n reads only the files r, r + n, and so on.

    Keys are indices, from 0 unless `index_base` says otherwise. The `options` are those of `tensorcomp.read`.
    """
    if isinstance(paths, str | os.PathLike):
        paths = sorted(file for file in Path(paths).expanduser().iterdir() if file.name[0] not in "._")
    shape, options = checks.check_shape(shape), {"index_base": 0} | options
    device = _device()
    parts = [
        io.read(path, shape=shape, **options).to(device) for path in paths[dist.get_rank() :: dist.get_world_size()]
    ]
    return _dealt(*_joined(parts, shape), shape)


def _device() -> torch.device:
    """Joins the group that torchrun describes, if that has not been done: by NCCL with GPUs, and otherwise by gloo."""
    if not dist.is_initialized():
        if "RANK" not in os.environ:
            raise ValueError("this process is in no group. Start it with torchrun, or call init_process_group first.")
        if torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
        dist.init_process_group("nccl" if torch.cuda.is_available() else "gloo")
    # After a plain init_process_group(), the back end's name is "undefined"; its configuration lists one a device.
    if "nccl" in dist.get_backend_config() and torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def _no_entries(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    nothing = torch.zeros(0, dtype=torch.float32, device=_device())
    return nothing.int().expand(len(shape), 0), nothing


def _joined(parts: list[Observations], shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor | None]:
    """The indices, values and weights of all the `parts`. The list is emptied, so that they are held once."""
    if not parts:
        return *_no_entries(shape), None
    for part in parts:
        if part.shape != shape:
            raise ValueError(f"each part must have the shape {shape}, got {part.shape}")
    weights = None
    if any(part.weights is not None for part in parts):
        weights = torch.cat([_or_ones(part.weights, part.values) for part in parts])
    indices, values = torch.cat([part.indices for part in parts], 1), torch.cat([part.values for part in parts])
    parts.clear()
    return indices, values, weights


def _or_ones(weights: Tensor | None, values: Tensor) -> Tensor:
    return torch.ones_like(values) if weights is None else weights


def _dealt(indices: Tensor, values: Tensor, weights: Tensor | None, shape: tuple[int, ...]) -> Observations:
    """Each process gets an equal range of the first mode's slices, so that nothing depends on who read what."""
    group = Shard.of(len(values), values.device)
    if group.total == 0:
        raise ValueError("there are no observed entries on any process")
    has_weights = weights is not None and bool((weights != 1).any())
    facts = indices.new_tensor([values.dtype == torch.float64, has_weights, hash(shape) % 2**31])
    (double, weighted, most), least = (
        max_over_processes(facts.clone(), group).tolist(),
        -max_over_processes(-facts, group)[2],
    )
    if most != least:
        raise ValueError(f"the processes were given different shapes; this one has {shape}")
    dtype = torch.float64 if double else torch.float32
    counts = sum_over_processes(torch.bincount(indices[0], minlength=shape[0]), group)
    route = Route.by_slices(indices[0], counts)
    sent = route(_or_ones(weights, values).to(dtype)) if weighted else None
    indices, values = route(indices), route(values.to(dtype))
    if len(values):
        own = Observations(indices, values, shape, sent)
        indices, values, sent = own.indices, own.values, own.weights
    if max_over_processes(indices.new_tensor([sent is not None]), group):  # repeats may have been merged anywhere
        sent = _or_ones(sent, values)
    return assemble(Pattern(indices, shape, Shard.of(len(values), values.device)), values, sent)
