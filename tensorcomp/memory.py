"""Refusing an allocation that cannot succeed, before it is tried."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
import torch

# A container's limit, which psutil does not see (cgroups v2 and v1).
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes(device: torch.device) -> int:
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
    free = available_bytes(device)
    if needed > free:
        raise ValueError(f"{purpose} needs about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free. {advice}")


@contextmanager
def advising() -> Iterator[None]:
    """Says what to do about a GPU that runs out of memory."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        advice = (
            'Lower max_rank, use device="cpu", or share the entries among several GPUs with tensorcomp.distributed.'
        )
        raise MemoryError(f"the GPU ran out of memory. {advice}") from error
