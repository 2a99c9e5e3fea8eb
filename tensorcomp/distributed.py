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
from tensorcomp.support.devices import find_device

__all__ = ["read", "shard"]


def shard(indices: Any, values: Any, shape: Sequence[int], weights: Any = None) -> Observations:
    """Join this process's entries, which may be none, with those of the other processes.

    Every process calls this, and then `complete` with the same options; each gets the whole model.

    Args:
        indices, values, shape, weights: as for `Observations`.

    Returns:
        The entries of all the processes, of which this one holds a part.

    Raises:
        ValueError: if the process is in no group, the processes differ in their shapes, or none has an entry.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)  # not needed under torchrun
        >>> tc.distributed.shard([[0, 1], [2, 0]], [1.5, 2.5], (2, 3)).shape
        (2, 3)
        >>> dist.destroy_process_group()
    """
    shape = checks.check_shape(shape)
    device = join_group()
    if len(values) == 0:
        return _redistribute(*_make_no_entries(shape), None, shape)
    indices, values, weights = checks.check_entries(indices, values, shape, weights)
    if weights is not None:
        weights = weights.to(device)
    return _redistribute(indices.to(device), values.to(device), weights, shape)


def read(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], shape: Sequence[int], **options: Any
) -> Observations:
    """Read entries from many tables, as shards. Process r of n reads only the files r, r + n, and so on.

    Args:
        paths: a folder of tables, or a list of them. Their keys are indices, from 0 unless `index_base` is given.
        shape: the size of each mode.
        options: as for `tensorcomp.read`.

    Returns:
        The entries of all the processes, as `shard` gives them.

    Raises:
        ValueError: as for `shard`, or if a table cannot be read with this shape.
        OSError: if a file cannot be opened.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)  # not needed under torchrun
        >>> np.savetxt("part.csv", [[0, 2, 15], [1, 0, 25]], "%d", ",", header="i,j,value", comments="")
        >>> tc.distributed.read(["part.csv"], (2, 3)).count
        2
        >>> dist.destroy_process_group()
    """
    if isinstance(paths, str | os.PathLike):
        paths = sorted(file for file in Path(paths).expanduser().iterdir() if file.name[0] not in "._")
    shape = checks.check_shape(shape)
    options = {"index_base": 0} | options
    device = join_group()
    parts = [
        io.read(path, shape=shape, **options).to(device) for path in paths[dist.get_rank() :: dist.get_world_size()]
    ]
    return _redistribute(*_concatenate(parts, shape), shape)


def join_group(device: torch.device | str | None = "auto") -> torch.device:
    """Join the group that torchrun describes, if that has not been done, and return this process's device.

    The back end is NCCL if each of the machine's processes can have a GPU of its own and `device` is not the CPU, and
    otherwise gloo.
    """
    if not dist.is_initialized():
        if "RANK" not in os.environ:
            raise ValueError("this process is in no group. Start it with torchrun, or call init_process_group first.")
        wants_gpu = device != "cpu" and device is not None and find_device(device).type == "cuda"
        if wants_gpu and device != "auto" and not _has_enough_gpus():
            gpus = torch.cuda.device_count()
            raise ValueError(f'each process needs a GPU of its own, and there are {gpus}. Start fewer, or use "cpu".')
        if wants_gpu and _has_enough_gpus():
            torch.cuda.set_device(_find_local_rank())
        dist.init_process_group("nccl" if wants_gpu and _has_enough_gpus() else "gloo")
    # After a plain init_process_group(), the back end's name is "undefined"; its configuration lists one a device.
    backends = dist.get_backend_config()
    if "nccl" not in backends or not torch.cuda.is_available() or ("gloo" in backends and not _has_enough_gpus()):
        return torch.device("cpu")
    if torch.cuda.current_device() == 0:  # which is where each process is that has not called set_device
        torch.cuda.set_device(_find_local_rank() % torch.cuda.device_count())
    return torch.device("cuda", torch.cuda.current_device())


def _has_enough_gpus() -> bool:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1")) <= torch.cuda.device_count()


def _find_local_rank() -> int:
    """Return this process's number on its machine. Without torchrun, its rank stands in."""
    return int(os.environ.get("LOCAL_RANK") or (dist.get_rank() if dist.is_initialized() else 0))


def _make_no_entries(shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    nothing = torch.zeros(0, dtype=torch.float32, device=join_group())
    return nothing.int().expand(len(shape), 0), nothing


def _concatenate(parts: list[Observations], shape: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the indices, values and weights of all the `parts`. The list is emptied, so that they are held once."""
    if not parts:
        return *_make_no_entries(shape), None
    for part in parts:
        if part.shape != shape:
            raise ValueError(f"each part must have the shape {shape}, got {part.shape}")
    weights = None
    if any(part.weights is not None for part in parts):
        weights = torch.cat([_fill_weights(part.weights, part.values) for part in parts])
    indices, values = torch.cat([part.indices for part in parts], 1), torch.cat([part.values for part in parts])
    parts.clear()
    return indices, values, weights


def _fill_weights(weights: Tensor | None, values: Tensor) -> Tensor:
    """Return the weights, or ones if there are none."""
    return torch.ones_like(values) if weights is None else weights


def _redistribute(indices: Tensor, values: Tensor, weights: Tensor | None, shape: tuple[int, ...]) -> Observations:
    """Send each process an equal range of the first mode's slices, so that nothing depends on who read what."""
    group = Shard.from_count(len(values), values.device)
    if group.total == 0:
        raise ValueError("there are no observed entries on any process")
    has_weights = weights is not None and bool((weights != 1).any())
    facts = indices.new_tensor([values.dtype == torch.float64, has_weights, hash(shape) % 2**31])
    any_double, any_weighted, largest_hash = max_over_processes(facts.clone(), group).tolist()
    smallest_hash = -max_over_processes(-facts, group)[2]
    if largest_hash != smallest_hash:
        raise ValueError(f"the processes were given different shapes; this one has {shape}")
    dtype = torch.float64 if any_double else torch.float32
    counts = sum_over_processes(torch.bincount(indices[0], minlength=shape[0]), group)
    route = Route.from_slices(indices[0], counts)
    weights = route(_fill_weights(weights, values).to(dtype)) if any_weighted else None
    indices, values = route(indices), route(values.to(dtype))
    if len(values):
        own = Observations(indices, values, shape, weights)
        indices, values, weights = own.indices, own.values, own.weights
    if max_over_processes(indices.new_tensor([weights is not None]), group):  # repeats may have been merged anywhere
        weights = _fill_weights(weights, values)
    return assemble(Pattern(indices, shape, Shard.from_count(len(values), values.device)), values, weights)
