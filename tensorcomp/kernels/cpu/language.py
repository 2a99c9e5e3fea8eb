"""The few words in which the CPU kernels are written. Running a kernel's Python writes its machine code, through LLVM.

A `Value` stands for a number or a SIMD vector that exists only when that code runs. Ordinary Python numbers, loops and
conditions are settled at once, so a Python loop is unrolled. `span` and `when` are run-time loops and conditions.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, Self, TypeAlias

from llvmlite import ir

INTEGER = ir.IntType(64)
LANE = ir.IntType(32)
# Lets a product and a sum become one instruction.
FUSED = ("contract",)

BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")
Number: TypeAlias = "Value | int | float"


class Value:
    """An integer, a float, a vector of floats or a truth value. A scalar beside a vector is spread over its lanes."""

    def __init__(self, code: ir.Value) -> None:
        self._code = code

    @property
    def code(self) -> ir.Value:
        """The LLVM instruction that gives the value."""
        return self._code

    def __add__(self, other: Number) -> "Value":
        return _emit_arithmetic("add", "fadd", self, other)

    def __sub__(self, other: Number) -> "Value":
        return _emit_arithmetic("sub", "fsub", self, other)

    def __rsub__(self, other: Number) -> "Value":
        return _emit_arithmetic("sub", "fsub", other, self)

    def __mul__(self, other: Number) -> "Value":
        return _emit_arithmetic("mul", "fmul", self, other)

    def __rtruediv__(self, other: Number) -> "Value":
        return _emit_arithmetic("", "fdiv", other, self)

    def __floordiv__(self, other: Number) -> "Value":
        """Divide integers that are not negative."""
        return _emit_arithmetic("udiv", "", self, other)

    def __neg__(self) -> "Value":
        return self * -1

    def __lt__(self, other: Number) -> "Value":
        return _compare("<", self, other)

    def __gt__(self, other: Number) -> "Value":
        return _compare(">", self, other)

    def __bool__(self) -> bool:
        raise TypeError("a Value is not known until the kernel runs; use `when` or `where`")

    __radd__ = __add__
    __rmul__ = __mul__

    def mask(self, mask: "Value") -> "Value":
        """Return the vector itself if the integer `mask` is -1, and zeros if it is 0.

        A choice would become a branch.
        """
        code, builder = self.code, BUILDER.get()
        bits = ir.VectorType(INTEGER if code.type.element == ir.DoubleType() else LANE, code.type.count)
        return Value(builder.bitcast(builder.and_(builder.bitcast(code, bits), _convert(mask, bits)), code.type))

    def sqrt(self) -> "Value":
        """Return the square root of each lane of a vector."""
        code, builder = self.code, BUILDER.get()
        name = f"llvm.sqrt.v{code.type.count}{code.type.element.intrinsic_name}"
        function = builder.module.globals.get(name)
        if function is None:
            function = ir.Function(builder.module, ir.FunctionType(code.type, [code.type]), name)
        return Value(builder.call(function, [code]))


class Variable(Value):
    """A value that a loop can change. It lives in a register."""

    def __init__(self, initial: Number) -> None:
        code, builder = _to_code(initial), BUILDER.get()
        with builder.goto_entry_block():
            self._place = builder.alloca(code.type)
        builder.store(code, self._place)
        self._type = code.type

    @property
    def code(self) -> ir.Value:
        return BUILDER.get().load(self._place, typ=self._type)

    def set(self, value: Number) -> None:
        """Assign a new value."""
        BUILDER.get().store(_convert(value, self._type), self._place)

    def add(self, term: Number) -> None:
        """Add `term` to the value."""
        self.set(self + term)


class Array:
    """Numbers in memory, by their flat position. Nothing checks the bounds."""

    def __init__(self, pointer: ir.Value, element: ir.Type, lanes: int) -> None:
        self._pointer = pointer
        self._element = element
        self.lanes = lanes  # the numbers in one of its vectors

    def after(self, count: Number) -> Self:
        """Return the array without its first `count` numbers."""
        return type(self)(self._locate(count), self._element, self.lanes)

    def with_lanes(self, lanes: int) -> Self:
        """Return the same memory, with vectors that match those of an array of another precision."""
        return type(self)(self._pointer, self._element, lanes)

    def __getitem__(self, place: Number) -> Value:
        code = BUILDER.get().load(self._locate(place), typ=self._element)
        if isinstance(self._element, ir.IntType) and self._element != INTEGER:
            code = BUILDER.get().zext(code, INTEGER)
        return Value(code)

    def __setitem__(self, place: Number, value: Number) -> None:
        """Store a number, or a vector from `place` on."""
        kind = self._element
        if isinstance(value, Value) and isinstance(value.code.type, ir.VectorType):
            kind = ir.VectorType(kind, value.code.type.count)
        BUILDER.get().store(_convert(value, kind), self._locate_as(place, kind), align=1)

    def vector(self, place: Number) -> Value:
        """Load the `lanes` numbers from `place` on."""
        kind = ir.VectorType(self._element, self.lanes)
        return Value(BUILDER.get().load(self._locate_as(place, kind), align=1, typ=kind))

    def zeros(self) -> Value:
        """Return a vector of zeros of the array's type."""
        return Value(ir.Constant(ir.VectorType(self._element, self.lanes), None))

    def prefetch(self, place: Number) -> None:
        """Start to bring a number into the cache. It may be beyond the array's end."""
        builder, address = BUILDER.get(), self._locate_as(place, ir.IntType(8))
        function = builder.module.globals.get("llvm.prefetch.p0")
        if function is None:
            kind = ir.FunctionType(ir.VoidType(), [address.type, LANE, LANE, LANE])
            function = ir.Function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, LANE(0), LANE(3), LANE(1)])  # to read, into every level, as data

    def _locate(self, place: Number) -> ir.Value:
        return BUILDER.get().gep(self._pointer, [_to_code(place)], inbounds=True)

    def _locate_as(self, place: Number, kind: ir.Type) -> ir.Value:
        return BUILDER.get().bitcast(self._locate(place), kind.as_pointer())


def span(begin: Number, end: Number, step: Number = 1) -> Iterator[Value]:
    """Emit a loop like one over `range`, for a positive step. Yield its counter."""
    counter = Variable(begin)
    end = Value(_to_code(end))
    for _ in repeat_while(lambda: counter < end):
        yield Value(counter.code)
        counter.add(step)


def repeat_while(condition: Callable[[], Value]) -> Iterator[None]:
    """Emit a `while` loop around the body of the caller's `for`."""
    builder = BUILDER.get()
    test, body, after = (builder.append_basic_block(name) for name in ("test", "body", "after"))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().code, body, after)
    builder.position_at_end(body)
    yield None
    builder.branch(test)
    builder.position_at_end(after)


def when(condition: Value) -> AbstractContextManager[Any]:
    """Emit an `if` around the body of the caller's `with`."""
    return BUILDER.get().if_then(condition.code)


def where(condition: Value, chosen: Number, other: Number) -> Value:
    """Return `chosen` if the condition holds and `other` if not, with no branch."""
    return Value(BUILDER.get().select(condition.code, *_promote(chosen, other)))


def least(left: Number, right: Number) -> Value:
    """Return the lesser number in each lane."""
    return where(_compare("<", left, right), left, right)


def greatest(left: Number, right: Number) -> Value:
    """Return the greater number in each lane. NaN in `left` stays."""
    return where(_compare("<", left, right), right, left)


def sum_lanes(vectors: Sequence[Value]) -> Value:
    """Sum the lanes of each of four vectors. Return the sums as one vector of four."""
    codes = [vector.code for vector in vectors]
    group = min(codes[0].type.count, 4)
    low, high = _add_neighbours(codes[0], codes[1], group), _add_neighbours(codes[2], codes[3], group)
    if group < 4:
        return Value(_shuffle(low, high, range(4)))
    sums = _add_neighbours(low, high, group)
    while (half := sums.type.count // 2) >= 4:
        sums = BUILDER.get().fadd(_shuffle(sums, sums, range(half)), _shuffle(sums, sums, range(half, 2 * half)))
    return Value(sums)


def _add_neighbours(left: ir.Value, right: ir.Value, group: int) -> ir.Value:
    """Emit a horizontal add, which takes pairs from each `group` of lanes in both vectors in turn."""
    count = left.type.count
    groups = [first + side for first in range(0, count, group) for side in (0, count)]
    evens = [first + lane for first in groups for lane in range(0, group, 2)]
    return BUILDER.get().fadd(_shuffle(left, right, evens), _shuffle(left, right, [lane + 1 for lane in evens]))


def _shuffle(left: ir.Value, right: ir.Value, lanes: Sequence[int]) -> ir.Value:
    return BUILDER.get().shuffle_vector(left, right, ir.Constant(ir.VectorType(LANE, len(lanes)), list(lanes)))


def _emit_arithmetic(on_integers: str, on_floats: str, left: Number, right: Number) -> Value:
    first, second = _promote(left, right)
    if first.type == INTEGER:
        flags = () if on_integers == "udiv" else ("nsw",)
        return Value(getattr(BUILDER.get(), on_integers)(first, second, flags=flags))
    return Value(getattr(BUILDER.get(), on_floats)(first, second, flags=FUSED))


def _compare(relation: str, left: Number, right: Number) -> Value:
    first, second = _promote(left, right)
    if first.type == INTEGER:
        return Value(BUILDER.get().icmp_signed(relation, first, second))
    return Value(BUILDER.get().fcmp_ordered(relation, first, second))


def _to_code(number: Number) -> ir.Value:
    return number.code if isinstance(number, Value) else INTEGER(number)


def _promote(left: Number, right: Number) -> tuple[ir.Value, ir.Value]:
    """Return both numbers in the wider of their types."""
    operands = [Value(each.code) if isinstance(each, Value) else each for each in (left, right)]
    kinds = [each.code.type for each in operands if isinstance(each, Value)] or [INTEGER]
    kind = max(kinds, key=lambda kind: (isinstance(kind, ir.VectorType), _get_scalar_type(kind) == ir.DoubleType()))
    return _convert(operands[0], kind), _convert(operands[1], kind)


def _get_scalar_type(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _convert(number: Number, kind: ir.Type) -> ir.Value:
    """Return the number in another type. A scalar is spread over the lanes of a vector."""
    builder = BUILDER.get()
    code = number.code if isinstance(number, Value) else ir.Constant(_get_scalar_type(kind), number)
    if code.type == kind:
        return code
    if isinstance(kind, ir.VectorType) and not isinstance(code.type, ir.VectorType):
        first = builder.insert_element(ir.Constant(kind, None), _convert(Value(code), kind.element), LANE(0))
        return _shuffle(first, first, [0] * kind.count)
    if isinstance(kind, ir.IntType):
        return builder.trunc(code, kind)
    if _get_scalar_type(kind) == ir.DoubleType():
        return builder.fpext(code, kind)
    return builder.fptrunc(code, kind)
