"""Turning a kernel's Python into machine code for this processor, and launching it.

A kernel is compiled for each kind of arguments that it meets, in some tens of milliseconds.
"""

import array
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from llvmlite import binding, ir
from torch import Tensor

from tensorcomp.kernels.cpu import cache
from tensorcomp.kernels.cpu.language import BUILDER, INTEGER, Array, Value, Variable, repeat_while
from tensorcomp.kernels.cpu.threads import ENTRY_POINT, run_on_threads
from tensorcomp.support import clock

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


class Processor(NamedTuple):
    """What code is compiled for, in LLVM's names."""

    name: str
    features: str
    vector_bytes: int


@functools.cache
def processor() -> Processor:
    """This machine's. A vector has 64 bytes with AVX-512, 32 with AVX, and otherwise the 16 of NEON and SSE."""
    try:
        name, features = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:
        name, features = "generic", ""
    if "+avx512f" in features:
        return Processor(name, features, 64)
    return Processor(name, features, 32 if "+avx" in features else 16)


def lanes(dtype: torch.dtype) -> int:
    """The numbers in a vector."""
    return processor().vector_bytes // dtype.itemsize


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
    """A decorator. The function's other arguments are contiguous tensors, integers, None, and tuples of these."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function
        self._compiled: dict[Any, tuple[Any, Any]] = {}

    def __call__(self, bounds: Sequence[int], threads: int, *arguments: Any) -> None:
        """Do the tasks between successive `bounds`. Each thread takes the next one when it is free."""
        words = [0, 0, len(bounds) - 1]  # the tasks and the threads that have begun, and all the tasks
        rooms: list[Tensor] = []
        kinds = _flattened(arguments, words, rooms, threads)
        key = processor(), kinds
        compiled = self._compiled.get(key)
        if compiled is None:
            with _COMPILING, clock.pause_clock():
                compiled = self._compiled[key] = self._compile(kinds, len(words))
        block = array.array("q", [*words, *bounds])
        run_on_threads(compiled[0], block.buffer_info()[0], threads)

    def _compile(self, kinds: Any, word_count: int) -> tuple[Any, Any]:
        """The entry point, and the engine that owns its memory."""
        machine = _target_machine()
        variant = repr((self._function.__module__, self._function.__name__, kinds, machine.triple, processor()))
        code = cache.load(variant)
        if code is None:
            code = _machine_code(_module(self._function, kinds, word_count), machine)
            cache.save(variant, code)
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return ENTRY_POINT(engine.get_function_address("run")), engine


def even_bounds(count: int, tasks: int) -> list[int]:
    """For tasks with equal numbers of items."""
    return [count * task // tasks for task in range(tasks + 1)]


def _flattened(arguments: Any, words: list[int], rooms: list[Tensor], threads: int) -> Any:
    """What compiled code depends on. What it reads when it runs is added to `words`."""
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
            kinds.append(_flattened(argument, words, rooms, threads))
        else:
            words.append(argument.data_ptr())
            kinds.append(argument.dtype)
    return tuple(kinds)


def _rebuilt(kind: Any, words: Iterator[Value], thread: Value) -> Any:
    """The argument as the kernel sees it."""
    if isinstance(kind, torch.dtype):
        return _array(next(words), kind)
    if kind is int:
        return next(words)
    if not isinstance(kind, tuple):
        return kind
    if kind[0] is Scratch:
        return _array(next(words) + thread * next(words), kind[1])
    parts = [_rebuilt(each, words, thread) for each in kind[1:]]
    return parts if kind[0] in SEQUENCES else kind[0](*parts)


def _array(address: Value, dtype: torch.dtype) -> Array:
    return Array(BUILDER.get().inttoptr(address.code, ELEMENTS[dtype].as_pointer()), ELEMENTS[dtype], lanes(dtype))


def _module(function: Callable[..., None], kinds: Any, word_count: int) -> ir.Module:
    """A function of one pointer, to the words and then the bounds."""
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
        arguments = _rebuilt(kinds, (words[place] for place in range(3, word_count)), take_next(1))
        bounds, task = words.after(word_count), Variable(take_next(0))
        for _ in repeat_while(lambda: task < words[2]):
            function(Task(Value(task.code), bounds[task], bounds[task + 1]), *arguments)
            task.set(take_next(0))
        builder.ret_void()
    finally:
        BUILDER.reset(token)
    return module


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(processor().name, processor().features, opt=2, jit=True)


def _machine_code(module: ir.Module, machine: Any) -> bytes:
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
