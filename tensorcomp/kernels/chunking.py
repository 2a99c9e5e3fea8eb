"""How many entries or rows the kernels in plain torch take at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor

from tensorcomp.support.memory import count_free_bytes

# Numbers in a chunk's largest temporary: within the cache on a CPU, enough to hide the launches on a GPU.
CPU_CHUNK = 2**19
GPU_CHUNK = 2**26
TEMPORARIES = 8


def chunk_numbers(device: torch.device, itemsize: int) -> int:
    """On a GPU, a power of two that fits the free memory, so that a little more or less of it changes no sum."""
    if device.type == "cpu":
        return CPU_CHUNK
    return min(GPU_CHUNK, 2 ** max(count_free_bytes(device) // (TEMPORARIES * itemsize), 1).bit_length() // 2)


def chunks_of(count: int, footprint: int, like: Tensor) -> Iterator[slice]:
    """For so many items, which each take `footprint` numbers."""
    if count * footprint <= CPU_CHUNK:  # asking a GPU for its free memory takes longer than so small a job
        return iter([slice(0, count)] if count else [])
    length = max(chunk_numbers(like.device, like.element_size()) // footprint, 1)
    return (slice(start, min(start + length, count)) for start in range(0, count, length))
