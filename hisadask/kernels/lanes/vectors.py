"""Operations on single vectors, and the arrays that they are loaded from."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from hisadask.kernels.lanes.emitting import Lanes, address_of, call, emit_nothing, lanewise, vector_type, vectors


def aligned(shape: tuple[int, ...], fill: float | None = 0) -> np.ndarray:
    """A float32 array that starts on a cache line; a vector that straddles two costs double.

    With ``fill=None`` it is left as it was found.
    """
    size = int(np.prod(shape))
    room = np.zeros(size + 16, np.float32) if fill == 0 else np.empty(size + 16, np.float32)
    if fill:
        room[:] = fill
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """``array.flat[index:index + count]``; ``count`` is a constant."""
    if not isinstance(count, types.IntegerLiteral) or array.layout != "C":
        return None
    kind = Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address_of(context, builder, signature, arguments, kind), align=4)

    return kind(array, index, count), generate


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index]``."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address_of(context, builder, signature, arguments, array.dtype))

    return array.dtype(array, index), generate


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, count: Any) -> Any:
    """``count`` zeros of the array's type."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    kind = Lanes(array.dtype, count.literal_value)
    return kind(array, count), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the lanes to ``array.flat[index:]``."""
    if array.layout != "C" or array.dtype != value.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], address_of(context, builder, signature, arguments, value), align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, rounded once."""
    return lanewise((a, b, c), lambda builder, *values: call(builder, "llvm.fma", *values))


def _parts(builder: Any, value: Any, count: int) -> list[Any]:
    picks = ir.VectorType(ir.IntType(32), count)
    starts = range(0, value.type.count, count)
    return [builder.shuffle_vector(value, value, picks(list(range(start, start + count)))) for start in starts]


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """An empty instruction that keeps LLVM from unrolling its loop, which would spill registers and add branches."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        emit_nothing(builder)
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def greater_of(typing: Any, a: Any, b: Any) -> Any:
    """``maximum(a, b)`` of numbers of which one at least is not negative.

    Their bits are compared as integers, which leaves the floating-point units free.
    """

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.bitcast(call(builder, "llvm.smax", _bits(builder, a), _bits(builder, b)), a.type)

    return lanewise((a, b), emit)


@intrinsic
def if_above(typing: Any, a: Any, level: Any, then: Any) -> Any:
    """``where(a > level, then, 0)`` for a number and a level that is not negative, likewise."""

    def emit(builder: Any, a: Any, level: Any, then: Any) -> Any:
        return builder.select(builder.icmp_signed(">", _bits(builder, a), _bits(builder, level)), then, then.type(None))

    return lanewise((a, level, then), emit)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(32), value.type.count))


@intrinsic
def root(typing: Any, a: Any) -> Any:
    """The square root."""
    return lanewise((a,), lambda builder, value: call(builder, "llvm.sqrt", value))


@intrinsic
def if_greater(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``where(a > b, then, otherwise)``; a NaN is not greater."""
    return lanewise(
        (a, b, then, otherwise), lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y)
    )


@intrinsic
def if_number(typing: Any, a: Any, then: Any, otherwise: Any) -> Any:
    """``where(~isnan(a), then, otherwise)``."""
    return lanewise(
        (a, then, otherwise), lambda builder, a, x, y: builder.select(builder.fcmp_ordered("ord", a, a), x, y)
    )


@intrinsic
def any_greater(typing: Any, a: Any, b: Any) -> Any:
    """``any(a > b)``."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = ir.IntType(a.type.count)
        return builder.icmp_unsigned("!=", builder.bitcast(builder.fcmp_ordered(">", a, b), bits), bits(0))

    return lanewise((a, b), emit, types.boolean)


def _by_halving(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := value.type.count // 2) > 0:
        value = combine(*_parts(builder, value, half))
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, by halving; their count is a power of two."""
    return lanewise((a,), lambda builder, value: _by_halving(builder, value, builder.fadd), a.dtype)


@intrinsic
def highest(typing: Any, a: Any) -> Any:
    """The greatest of the lanes, likewise. None is NaN."""

    def emit(builder: Any, value: Any) -> Any:
        return _by_halving(builder, value, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

    return lanewise((a,), emit, a.dtype)


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The place of the lowest set bit of a uint64 that is not 0."""
    return types.int64(types.uint64), lambda _, builder, __, arguments: builder.cttz(arguments[0], cgutils.true_bit)


def _define_operator(operation: Any, instruction: str) -> None:
    """Lowered directly, since an overload would compile a function for each pair of types."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: vector_type((a, b))

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    @lower_builtin(operation, types.Number, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*vectors(context, builder, signature, arguments))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
