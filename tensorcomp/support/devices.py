"""The device of a fit: finding it, keeping its float32 products exact, and allocating its memory."""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from tensorcomp.support.host_memory import count_free_host_bytes

P = ParamSpec("P")
T = TypeVar("T")
# From this size on, NumPy asks the system for huge pages.
HUGE_BYTES = 2**22
# In bytes. Large tensors begin at a multiple of it, as torch's own do.
CACHE_LINE = 64
# The temporaries of elementwise work on this many numbers stay in a CPU's cache.
CHUNK = 2**18
# On a GPU the launches cost more than the memory.
ELEMENTWISE_GPU_CHUNK = 2**25
# Neither of these two has been measured on a GPU. A default fit makes some 20,000 launches whatever its size, which
# take about as long as two cores need for so many entries. And a GPU is given this many times their work.
FEWEST_FOR_GPU = 50_000
GPU_ALLOWANCE = 10.0
# The compute capability from which torch's builds for CUDA 13 run.
OLDEST_FOR_CUDA_13 = (7, 5)


def compute_exactly(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that its matrix products have all of float32's precision, and then restore the settings.

    A user may have turned on autocast, TF32 or bfloat16 for a network. Their few bits would be most of a fit's error.
    """

    @functools.wraps(function)
    def call_exactly(*arguments: P.args, **options: P.kwargs) -> T:
        with ExitStack() as stack:
            for device_type in ("cpu", "cuda", "mps"):
                if torch.is_autocast_enabled(device_type):
                    stack.enter_context(torch.autocast(device_type, enabled=False))
            for products, name, exact in _list_precision_flags():
                before = getattr(products, name)
                if before not in (exact, "none"):
                    stack.callback(setattr, products, name, before)
                    setattr(products, name, exact)
            return function(*arguments, **options)

    return call_exactly


def _list_precision_flags() -> list[tuple[object, str, object]]:
    """Return the owner, the name and the exact value of each flag. torch 2.9 brought a flag for each back end."""
    if hasattr(torch.backends.mkldnn, "matmul"):
        return [(backend.matmul, "fp32_precision", "ieee") for backend in (torch.backends.cuda, torch.backends.mkldnn)]
    return [(torch.backends.cuda.matmul, "allow_tf32", False)]


def choose_device(name: torch.device | str | None, entries: int) -> tuple[torch.device, str | None]:
    """Return the device for a fit to so many entries, and a note if "auto" has passed over a GPU."""
    if name != "auto" or not torch.cuda.is_available():
        return find_device(name), None
    if entries < FEWEST_FOR_GPU:
        note = f'Under {FEWEST_FOR_GPU:,} entries are too few to gain from a GPU. To use it anyway, pass device="cuda".'
        return torch.device("cpu"), note
    fault = probe_gpu()
    return torch.device("cpu" if fault else "cuda"), fault


def probe_gpu() -> str | None:
    """Run one small operation on the GPU. Return None if it works, and otherwise a note on what to install.

    torch finds a card for which its build has no code, and then every operation fails.
    """
    try:
        float(torch.ones(2, device="cuda").cumsum(0)[1])
    except RuntimeError as error:
        fault = f"The GPU failed a test ({str(error).strip().splitlines()[0]}), so the CPU is used."
    else:
        return None
    try:
        is_old = torch.cuda.get_device_capability() < OLDEST_FOR_CUDA_13
    except RuntimeError:
        is_old = False
    if is_old:
        return f"{fault} This card needs torch's build for CUDA 12.6 (cu126), and this one is for {torch.version.cuda}."
    return f"{fault} This torch is built for CUDA {torch.version.cuda}; install the build that suits your driver."


def get_work_allowance(device: torch.device) -> float:
    """Return how many times the work of two cores a fit may ask of this device."""
    return 1.0 if device.type == "cpu" else GPU_ALLOWANCE


def find_device(name: torch.device | str | None) -> torch.device:
    """Return the named device, or raise if it is not there. None is the CPU, and "auto" a GPU if one works."""
    if name is None:
        return torch.device("cpu")
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() and probe_gpu() is None else "cpu")
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f'device must be "auto", "cpu", "cuda" or such as "cuda:1", got {name!r}')
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f'device is "{device}", but torch finds {torch.cuda.device_count()} GPUs here. Use "cpu".')
    return device


def allocate(shape: Sequence[int], like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return an empty tensor as `like.new_empty` does, but in huge pages if it is large and on the CPU.

    Touching ordinary pages for the first time can take longer than a pass over the entries.
    """
    dtype = dtype or like.dtype
    size = math.prod(shape) * dtype.itemsize
    if size < HUGE_BYTES or not like.is_cpu:
        return like.new_empty(shape, dtype=dtype)
    room = np.empty(size + CACHE_LINE, np.uint8)
    skipped = -room.ctypes.data % CACHE_LINE
    return torch.from_numpy(room[skipped : skipped + size]).view(dtype).view(*shape)


def split_into_chunks(count: int, like: Tensor, width: int = 1) -> list[slice]:
    """Return the ranges for elementwise work on `count` rows of so many numbers. A GPU's chunks are far longer."""
    step = max((CHUNK if like.is_cpu else ELEMENTWISE_GPU_CHUNK) // width, 1)
    if count <= step or (width == 1 and not like.is_cpu):
        return [slice(0, count)]
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def count_free_bytes(device: torch.device) -> int:
    """Return how many bytes can still be allocated on the device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return count_free_host_bytes()


def require_memory(needed: int, device: torch.device, purpose: str, advice: str) -> None:
    """Raise a ValueError that gives `advice` unless `needed` bytes are free on `device`."""
    free = count_free_bytes(device)
    if needed > free:
        raise ValueError(f"{purpose} needs about {needed / 1e9:.3g} GB, and {free / 1e9:.3g} GB are free. {advice}")


@contextmanager
def explain_out_of_memory() -> Iterator[None]:
    """Turn torch's lack of memory in the block into a MemoryError that says what to do."""
    try:
        yield
    except torch.OutOfMemoryError as error:
        advice = (
            'Lower max_rank, use device="cpu", or share the entries among several GPUs with tensorcomp.distributed.'
        )
        raise MemoryError(f"the GPU ran out of memory. {advice}") from error
    except RuntimeError as error:
        if not re.search("can't allocate memory|bad_alloc", str(error)):  # the CPU's allocator has no error of its own
            raise
        free = count_free_host_bytes() / 1e9
        advice = "Lower max_rank, number the slices without holes, or use a part of the data."
        raise MemoryError(f"main memory ran out, of which {free:.2g} GB are free for this process. {advice}") from error
