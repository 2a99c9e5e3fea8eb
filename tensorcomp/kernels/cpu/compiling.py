"""Turning a kernel's Python into machine code for this processor, keeping that on disk, and launching it.

A kernel is compiled for each kind of arguments that it meets, in some tens of milliseconds. A file of code that is
absent, damaged or cannot be written costs only that time. The code runs on torch's own OpenMP threads, so that no
second pool competes with them.
"""

import array
import ctypes
import functools
import hashlib
import os
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import torch
from llvmlite import binding, ir
from torch import Tensor

from tensorcomp.kernels.cpu.language import BUILDER, INTEGER, Array, Value, Variable, repeat_while
from tensorcomp.support import clock
from tensorcomp.support.files import write_atomically

# Unused room after each thread's scratch. Without it, one core's prefetcher takes cache lines from the next core.
GUARD_BYTES = 4096
SEQUENCES = (tuple, list)
ELEMENTS = {
    torch.float32: ir.FloatType(),
    torch.float64: ir.DoubleType(),
    torch.int64: INTEGER,
    torch.int32: ir.IntType(32),
    torch.bool: ir.IntType(8),
}

_COMPILING = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_COMPILING.acquire, after_in_parent=_COMPILING.release, after_in_child=_COMPILING.release
    )
# A file of code begins with its SHA-256, so that damage is noticed.
DIGEST_BYTES = 32
# Below this many vector operations a thread, waking it costs more than it saves.
WORK_PER_THREAD = 20_000
# A thread that is held up leaves its other tasks to the rest.
TASKS_A_THREAD = 8
SOFT_PAUSE = 1  # omp_pause_soft

ENTRY_POINT = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class Processor(NamedTuple):
    """What code is compiled for, in LLVM's names."""

    name: str
    features: str
    vector_bytes: int


@functools.cache
def detect_processor() -> Processor:
    """Return this machine's processor. A vector has 64 bytes with AVX-512, 32 with AVX, and 16 with NEON or SSE."""
    try:
        name, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:
        name, features = "generic", ""
    if "+avx512f" in features:
        return Processor(name, features, 64)
    return Processor(name, features, 32 if "+avx" in features else 16)


def count_lanes(dtype: torch.dtype) -> int:
    """Return how many numbers a vector holds."""
    return detect_processor().vector_bytes // dtype.itemsize


class Fixed(int):
    """An argument that is compiled into the kernel, which sees it as a Python number."""


class Scratch(NamedTuple):
    """An argument that the kernel sees as an array of its thread's own, with nothing in it."""

    size: int
    dtype: torch.dtype


class Task(NamedTuple):
    """A kernel's first parameter: the range of items that it is to do."""

    number: Value
    begin: Value
    end: Value


class Kernel:
    """A decorator that compiles a function of a `Task` when it is first called.

    The function's other arguments are contiguous tensors, integers, None, and tuples of these.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[Any, tuple[Any, Any]] = {}

    def __call__(self, bounds: Sequence[int], threads: int, *arguments: Any) -> None:
        """Do the tasks between successive `bounds`. Each thread takes the next one when it is free."""
        words = [0, 0, len(bounds) - 1]  # the tasks and the threads that have begun, and all the tasks
        rooms: list[Tensor] = []
        kinds = _flatten_arguments(arguments, words, rooms, threads)
        key = detect_processor(), kinds
        compiled = self._compiled.get(key)
        if compiled is None:
            with _COMPILING, clock.pause_clock():
                compiled = self._compiled[key] = self._compile(kinds, len(words))
        block = array.array("q", [*words, *bounds])
        _run_on_threads(compiled[0], block.buffer_info()[0], threads)

    def _compile(self, kinds: Any, word_count: int) -> tuple[Any, Any]:
        """Load or compile a variant. Return its entry point, and the engine that owns its memory."""
        machine = _create_target_machine()
        variant = repr((self._function.__module__, self._function.__name__, kinds, machine.triple, detect_processor()))
        code = _load_code(variant)
        if code is None:
            code = _emit_machine_code(_build_module(self._function, kinds, word_count), machine)
            _save_code(variant, code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return ENTRY_POINT(engine.get_function_address("run")), engine


def split_evenly(count: int, tasks: int) -> list[int]:
    """Return the bounds of tasks that have equal shares of `count` items."""
    return [count * task // tasks for task in range(tasks + 1)]


def _flatten_arguments(arguments: Any, words: list[int], rooms: list[Tensor], threads: int) -> Any:
    """Return the arguments' kinds, which compiled code depends on. Add to `words` what it reads when it runs."""
    kinds: list[Any] = [type(arguments)]
    for argument in arguments:
        kind = type(argument)
        if kind is int:
            words.append(argument)
            kinds.append(int)
        elif kind is Fixed or argument is None:
            kinds.append(argument)
        elif kind is Scratch:
            length = (argument.size * argument.dtype.itemsize // GUARD_BYTES + 2) * GUARD_BYTES
            rooms.append(torch.empty(threads * length, dtype=torch.uint8, device="cpu"))
            words += rooms[-1].data_ptr(), length
            kinds.append((Scratch, argument.dtype))
        elif isinstance(argument, SEQUENCES):
            kinds.append(_flatten_arguments(argument, words, rooms, threads))
        else:
            words.append(argument.data_ptr())
            kinds.append(argument.dtype)
    return tuple(kinds)


def _rebuild_argument(kind: Any, words: Iterator[Value], thread: Value) -> Any:
    """Return an argument as the kernel sees it, from its kind and the next `words`."""
    if isinstance(kind, torch.dtype):
        return _make_array(next(words), kind)
    if kind is int:
        return next(words)
    if not isinstance(kind, tuple):
        return kind
    if kind[0] is Scratch:
        return _make_array(next(words) + thread * next(words), kind[1])
    parts = [_rebuild_argument(each, words, thread) for each in kind[1:]]
    return parts if kind[0] in SEQUENCES else kind[0](*parts)


def _make_array(address: Value, dtype: torch.dtype) -> Array:
    return Array(
        BUILDER.get().inttoptr(address.code, ELEMENTS[dtype].as_pointer()), ELEMENTS[dtype], count_lanes(dtype)
    )


def _build_module(function: Callable[..., None], kinds: Any, word_count: int) -> ir.Module:
    """Emit the kernel's loop over tasks, as a function of one pointer: to the words, and then the bounds."""
    module = ir.Module()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [INTEGER.as_pointer()]), "run")
    builder = ir.IRBuilder(entry.append_basic_block("variables"))
    token = BUILDER.set(builder)
    try:
        builder.branch(body := entry.append_basic_block("start"))
        builder.position_at_end(body)

        def take_next(counter: int) -> Value:
            return Value(
                builder.atomic_rmw("add", builder.gep(entry.args[0], [INTEGER(counter)]), INTEGER(1), "monotonic")
            )

        words = Array(entry.args[0], INTEGER, 1)
        arguments = _rebuild_argument(kinds, (words[place] for place in range(3, word_count)), take_next(1))
        bounds = words.after(word_count)
        task = Variable(take_next(0))
        for _ in repeat_while(lambda: task < words[2]):
            function(Task(Value(task.code), bounds[task], bounds[task + 1]), *arguments)
            task.set(take_next(0))
        builder.ret_void()
    finally:
        BUILDER.reset(token)
    return module


def _create_target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(detect_processor().name, detect_processor().features, opt=2, jit=True)


def _emit_machine_code(module: ir.Module, machine: Any) -> bytes:
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    parsed = binding.parse_assembly(str(module))

    # The loops are already vectorised and unrolled, so a few passes do as well as all of them, and much sooner.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.add_instruction_combine_pass()
    passes.run(parsed, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=1)))
    return machine.emit_object(parsed)


def _load_code(variant: str) -> bytes | None:
    """Return the machine code that was saved for this variant of a kernel, or None if it is absent or damaged.

    Code that another user could have written is not loaded, since it would run with this user's rights.
    """
    try:
        path = _locate_code(variant)
        with path.open("rb") as stream:
            if not (_is_private(os.fstat(stream.fileno())) and _is_private(path.parent.stat())):
                return None
            stored = stream.read()
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    code = stored[DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == stored[:DIGEST_BYTES] else None


def _save_code(variant: str, code: bytes) -> None:
    """Save a variant's machine code for later processes, if that can be done."""
    with suppress(OSError, RuntimeError):
        path = _locate_code(variant)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path.parent.stat()):
            return
        with write_atomically(path) as stream:
            stream.write(hashlib.sha256(code).digest() + code)
        path.chmod(0o600)


def _is_private(status: os.stat_result) -> bool:
    """Return whether a file or a folder is this user's, and no other can write to it. Windows has no such modes."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _locate_code(variant: str) -> Path:
    folder = os.environ.get("TENSORCOMP_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if not folder:
        folder = str(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tensorcomp"))
    return Path(folder, f"kernels-{_hash_sources()}", hashlib.sha256(variant.encode()).hexdigest()[:32])


@functools.cache
def _hash_sources() -> str:
    """Return a digest that changes with the compiler, and with any source of the kernels."""
    digest = hashlib.sha256(llvmlite.__version__.encode())
    folder = Path(__file__).parent
    for source in sorted([*folder.glob("*.py*"), *folder.parent.glob("designs.py*")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def count_threads(work: int) -> int:
    """Return how many threads `work` vector operations are worth."""
    return max(1, min(torch.get_num_threads(), work // WORK_PER_THREAD))


def _run_on_threads(function: Callable[[int], None], argument: int, threads: int) -> None:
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


def _find_openmp_function(name: str, *parameters: Any) -> Any:
    """Return a function of the OpenMP runtime that torch has loaded, or None."""
    try:
        function = getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None
    function.argtypes = parameters
    return function


# The runtimes of GCC, LLVM and Intel all have this name.
_PARALLEL = _find_openmp_function("GOMP_parallel", ENTRY_POINT, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
_PAUSE = _find_openmp_function("omp_pause_resource_all", ctypes.c_int)

# A forked child has none of its parent's threads, and GCC's runtime would wait for them for ever. So they are ended
# first. Parent and child each start new ones when they need them.
if _PAUSE is not None and hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: _PAUSE(SOFT_PAUSE))
