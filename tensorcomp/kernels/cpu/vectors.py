"""Explicit SIMD vectors for numba, which does not vectorise short loops over a rank by itself.

Arrays are addressed by a flat offset, with no bounds check and no negative indices. numba's cache does not
notice a change to this file: after one, or one to `loops`, delete `__pycache__`.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

Typing = tuple[Any, Callable[..., Any]]


def _register_bytes() -> int:
    """The width of a vector: 64 bytes with AVX-512, 32 with AVX, and otherwise the 16 of NEON and SSE."""
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


VECTOR_BYTES = _register_bytes()


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({self.lanes} x {dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of `array[offset]`, these being the first two arguments."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.gep(array.data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _shuffle(builder: Any, vector: Any, lanes: list[int], following: Any = None) -> Any:
    return builder.shuffle_vector(
        vector, following or vector, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


@intrinsic
def lanes(_: Any, array: Any) -> Typing:
    """How many of the array's numbers make a vector."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, Vector(array.dtype).lanes)


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Typing:
    """One element of the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments))

    return array.dtype(array, offset), generate


@intrinsic
def put(_: Any, array: Any, offset: Any, value: Any) -> Typing:
    """Set one element of the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments))

    return types.void(array, offset, array.dtype), generate


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Typing:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _pointer(context, builder, signature, arguments)
        vector = context.get_value_type(signature.return_type)
        return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1, typ=vector)

    return Vector(array.dtype)(array, offset), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Typing:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(pointer, arguments[2].type.as_pointer()), align=1)

    return types.void(array, offset, vector), generate


@intrinsic
def spread(_: Any, array: Any, offset: Any) -> Typing:
    """One element of the array, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        element = builder.load(_pointer(context, builder, signature, arguments))
        first = builder.insert_element(ir.Constant(vector, None), element, ir.IntType(32)(0))
        return _shuffle(builder, first, [0] * vector.count)

    return Vector(array.dtype)(array, offset), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Typing:
    """Start to bring an element into the cache. It may be beyond the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(_pointer(context, builder, signature, arguments), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, *map(cgutils.int32_t, (0, 3, 1))])  # to read, into every level, as data

    return types.void(array, offset), generate


@intrinsic
def zero(_: Any, array: Any) -> Typing:
    """A vector of zeros of the array's type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Vector(array.dtype)(array), generate


@intrinsic
def add(_: Any, left: Any, right: Any) -> Typing:
    return left(left, right), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@intrinsic
def subtract(_: Any, left: Any, right: Any) -> Typing:
    return left(left, right), lambda context, builder, signature, arguments: builder.fsub(*arguments)


@intrinsic
def multiply(_: Any, left: Any, right: Any) -> Typing:
    return left(left, right), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, total: Any) -> Typing:
    """left * right + total, in one instruction where the machine has one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        name = f"llvm.fmuladd.v{left.lanes}f{left.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        return builder.call(function, arguments)

    return left(left, right, total), generate


@intrinsic
def store_sums(_: Any, array: Any, offset: Any, first: Any, second: Any, third: Any, fourth: Any) -> Typing:
    """Each vector's sum, in four successive elements of the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pairs(left: Any, right: Any, group: int) -> Any:
            """Sums of neighbours, taken from each `group` of lanes in both vectors in turn: a horizontal add."""
            count = left.type.count
            evens = [
                side + at + lane for at in range(0, count, group) for side in (0, count) for lane in range(0, group, 2)
            ]
            return builder.fadd(*(_shuffle(builder, left, [lane + odd for lane in evens], right) for odd in (0, 1)))

        vectors, group = arguments[2:], min(first.lanes, 4)
        low, high = pairs(vectors[0], vectors[1], group), pairs(vectors[2], vectors[3], group)
        sums = pairs(low, high, group) if group == 4 else _shuffle(builder, low, [0, 1, 2, 3], high)
        while (half := sums.type.count // 2) >= 4:
            sums = builder.fadd(*(_shuffle(builder, sums, list(range(at, at + half))) for at in (0, half)))
        pointer = _pointer(context, builder, signature, arguments)
        builder.store(sums, builder.bitcast(pointer, sums.type.as_pointer()), align=1)

    return types.void(array, offset, first, first, first, first), generate
