"""Compiling loops with numba, and running them on torch's number of threads."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

# numba's fallback thread pool aborts the process if two Python threads enter it at once.
_POOL = threading.Lock()
# Below this many vector operations a thread, waking it costs more than it saves.
WORK_PER_TASK = 20_000


def helper(function: Callable[..., Any], **options: bool) -> Any:
    """Compile a part of a kernel. It allocates nothing, so it need not count references to its arrays."""
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, error_model="numpy", **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is copied into each of its callers, and so gains from their constants."""
    return helper(function, forceinline=True)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a threaded loop on first use, and keep the machine code on disk if any folder can be written."""
    options = {"parallel": True, "nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(function, **options)


def task_count(work: int) -> int:
    """How many threads `work` vector operations are worth."""
    return max(1, min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS, work // WORK_PER_TASK))


def launch(loop: Any, tasks: int, *arguments: Any) -> None:
    with _POOL:
        torch_threads = torch.get_num_threads()
        numba_threads = numba.get_num_threads()
        numba.set_num_threads(tasks)
        try:
            loop(*arguments)
        finally:
            numba.set_num_threads(numba_threads)
            # Where the two share an OpenMP runtime, starting numba's pool resets torch's count.
            if torch.get_num_threads() != torch_threads:
                torch.set_num_threads(torch_threads)
