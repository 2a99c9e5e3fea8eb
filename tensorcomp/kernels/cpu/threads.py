"""Running compiled code on torch's own OpenMP threads, so that no second pool competes with them."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

# Below this many vector operations a thread, waking it costs more than it saves.
WORK_PER_THREAD = 20_000
SOFT_PAUSE = 1  # omp_pause_soft

ENTRY_POINT = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def thread_count(work: int) -> int:
    """How many threads `work` vector operations are worth."""
    return max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))


def run_on_threads(function: Callable[[int], None], argument: int, threads: int) -> None:
    """Call an `ENTRY_POINT` once on each of up to so many threads, and wait for them all."""
    if threads == 1:
        function(argument)
    elif _PARALLEL is not None:
        _PARALLEL(function, argument, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:  # ctypes lets go of the interpreter's lock
            for _ in range(threads - 1):
                pool.submit(function, argument)
            function(argument)


def _from_torchs_runtime(name: str, *parameters: Any) -> Any:
    """A function of the OpenMP runtime that torch has loaded, or None."""
    try:
        function = getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None
    function.argtypes = parameters
    return function


# The runtimes of GCC, LLVM and Intel all have this name.
_PARALLEL = _from_torchs_runtime("GOMP_parallel", ENTRY_POINT, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_PAUSE = _from_torchs_runtime("omp_pause_resource_all", ctypes.c_int)

# A forked child has none of its parent's threads, and GCC's runtime would wait for them for ever. So they are ended
# first. Parent and child each start new ones when they need them.
if _PAUSE is not None and hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: _PAUSE(SOFT_PAUSE))
