"""Large allocations, and refusing one that cannot succeed before it is tried."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

# A container's limit, which psutil does not see (cgroups v2 and v1).
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# From this size on, NumPy asks the system for huge pages.
HUGE_BYTES = 2**22
CACHE_LINE = 64
CHUNK = 2**18


def allocate(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """As `like.new_empty`. Touching ordinary pages for the first time can take longer than a pass over the entries."""
    dtype = dtype or like.dtype
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE_BYTES or not like.is_cpu:
        return like.new_empty(shape, dtype=dtype)
    room = np.empty(size + CACHE_LINE, np.uint8)
    skipped = -room.ctypes.data % CACHE_LINE
    return torch.from_numpy(room[skipped : skipped + size]).view(dtype).view(*shape)


def split_into_chunks(count: int, like: Tensor) -> list[slice]:
    """Ranges for elementwise work on so many numbers. On a CPU their temporaries stay in the cache."""
    if count <= CHUNK or not like.is_cpu:
        return [slice(0, count)]
    return [slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK)]


def count_free_bytes(device: torch.device) -> int:
    """The memory that can still be allocated on the device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [psutil.virtual_memory().available]
    for name in _LIMIT_FILES:
        try:
            limits.append(int(Path(name).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):  # absent, or "max"
            continue
    return min(limits)


def require_memory(needed: int, device: torch.device, purpose: str, advice: str) -> None:
    """Raise a ValueError that gives `advice` unless `needed` bytes are free on `device`."""
    free = count_free_bytes(device)
    if needed > free:
        raise ValueError(f"{purpose} needs about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free. {advice}")


@contextmanager
def explain_out_of_memory() -> Iterator[None]:
    """Says what to do about a GPU that runs out of memory."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        advice = (
            'Lower max_rank, use device="cpu", or share the entries among several GPUs with tensorcomp.distributed.'
        )
        raise MemoryError(f"the GPU ran out of memory. {advice}") from error
