"""Short vectors of floats for numba kernels.

Without fastmath, LLVM will not vectorise a sum or a maximum, nor keep a block of sums in registers.
These operations state the vectors outright, and LLVM maps them to whatever registers the processor has.
Each lane rounds as scalar IEEE code would, so a value never depends on its neighbours.

``load`` and ``store`` take a flat index into a C-contiguous array and check no bounds. Wherever a
vector is expected, a scalar stands for that value in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES, ROWS = 16, 6
"""A *tile* is six vectors of 16. It fills twelve of the sixteen AVX2 registers, and leaves room for its factors."""


def aligned(shape: tuple[int, ...], fill: float | None = 0) -> np.ndarray:
    """A float32 array that starts on a cache line; a vector that straddles two costs double.

    With ``fill=None`` it is left as it was found.
    """
    size = int(np.prod(shape))
    room = np.zeros(size + 16, np.float32) if fill == 0 else np.empty(size + 16, np.float32)
    if fill:
        room[:] = fill
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


class Lanes(types.Type):
    """The numba type of ``count`` floats side by side."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Any) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _vector_type(given: tuple[Any, ...]) -> Lanes | None:
    """The one type of vector among some types."""
    kinds = {each for each in given if isinstance(each, Lanes)}
    return kinds.pop() if len(kinds) == 1 else None


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    kind = _vector_type(signature.args)
    return [_spread(context, builder, value, each, kind) for value, each in zip(arguments, signature.args, strict=True)]


def _lanewise(given: tuple[Any, ...], emit: Callable[..., Any], returns: Any = None) -> Any:
    """Signature and code generator of an operation on vectors and scalars."""
    if (kind := _vector_type(given)) is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature, arguments))

    return (returns or kind)(*given), generate


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """``array.flat[index:index + count]``; ``count`` is a constant."""
    if not isinstance(count, types.IntegerLiteral) or array.layout != "C":
        return None
    kind = Lanes(array.dtype, count.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, kind), align=4)

    return kind(array, index, count), generate


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """``array.flat[index]``."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, array.dtype))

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
        builder.store(arguments[2], _address(context, builder, signature, arguments, value), align=4)
        return context.get_dummy_value()

    return types.none(array, index, value), generate


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    suffix = f"v{vector.count}{vector.element.intrinsic_name}"
    declared = ir.FunctionType(vector, [vector] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"{name}.{suffix}"), values)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, rounded once."""
    return _lanewise((a, b, c), lambda builder, *values: _call(builder, "llvm.fma", *values))


def _parts(builder: Any, value: Any, count: int) -> list[Any]:
    picks = ir.VectorType(ir.IntType(32), count)
    starts = range(0, value.type.count, count)
    return [builder.shuffle_vector(value, value, picks(list(range(start, start + count)))) for start in starts]


def _keep_rolled(builder: Any) -> None:
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


@intrinsic
def keep_rolled(typing: Any) -> Any:
    """An empty instruction that keeps LLVM from unrolling its loop, which would spill registers and add branches."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _keep_rolled(builder)
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def tile_of(typing: Any, value: Any) -> Any:
    """A tuple of ``ROWS`` copies of a vector."""
    kind = types.UniTuple(value, ROWS)
    return kind(value), lambda context, builder, _, arguments: context.make_tuple(builder, kind, [arguments[0]] * ROWS)


def _row_addresses(context: Any, builder: Any, signature: Any, arguments: Any, element: Any) -> list[Any]:
    """For the arguments (array, index, step): the address of ``array.flat[index + row * step]`` for each row."""
    at, step = (context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2))
    first = builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [at])
    pointer = context.get_value_type(element).as_pointer()
    return [builder.bitcast(builder.gep(first, [builder.mul(step, step.type(row))]), pointer) for row in range(ROWS)]


@intrinsic
def load_tile(typing: Any, array: Any, index: Any, step: Any) -> Any:
    """The tile whose rows begin at ``array.flat[index + row * step]``."""
    kind = types.UniTuple(Lanes(array.dtype, LANES), ROWS)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _row_addresses(context, builder, signature, arguments, kind.dtype)
        return context.make_tuple(builder, kind, [builder.load(address, align=4) for address in addresses])

    return kind(array, index, step), generate


@intrinsic
def store_tile(typing: Any, array: Any, index: Any, step: Any, tile: Any) -> Any:
    """Write a tile there."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _row_addresses(context, builder, signature, arguments, tile.dtype)
        for row, address in zip(cgutils.unpack_tuple(builder, arguments[3]), addresses, strict=True):
            builder.store(row, address, align=4)
        return context.get_dummy_value()

    return types.none(array, index, step, tile), generate


@intrinsic
def prefetch_tile(typing: Any, array: Any, index: Any, step: Any) -> Any:
    """Have such a tile brought into cache meanwhile. It may lie beyond the array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = ir.IntType(32)
        for address in _row_addresses(context, builder, signature, arguments, types.int8):
            declared = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
            prefetch = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
            builder.call(prefetch, [address, flag(0), flag(3), flag(1)])  # to read, into every cache, as data
        return context.get_dummy_value()

    return types.none(array, index, step), generate


@intrinsic
def add_outer(typing: Any, tile: Any, array: Any, index: Any, step: Any, value: Any) -> Any:
    """The tile with ``array.flat[index + row * step] * value`` added to each row, rounded once."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at, stride = (context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (2, 3))
        first, rows = builder.gep(context.make_array(array)(context, builder, arguments[1]).data, [at]), []
        for row, sums in enumerate(cgutils.unpack_tuple(builder, arguments[0])):
            factor = builder.load(builder.gep(first, [builder.mul(stride, stride.type(row))]))
            rows.append(
                _call(builder, "llvm.fma", arguments[4], _spread(context, builder, factor, array.dtype, value), sums)
            )
        _keep_rolled(builder)
        return context.make_tuple(builder, tile, rows)

    return tile(tile, array, index, step, value), generate


@intrinsic
def greater_of(typing: Any, a: Any, b: Any) -> Any:
    """``maximum(a, b)`` of numbers of which one at least is not negative. Their bits are compared as integers,
    which leaves the floating-point units free."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return builder.bitcast(_call(builder, "llvm.smax", _bits(builder, a), _bits(builder, b)), a.type)

    return _lanewise((a, b), emit)


@intrinsic
def if_above(typing: Any, a: Any, level: Any, then: Any) -> Any:
    """``where(a > level, then, 0)`` for a number and a level that is not negative, likewise."""

    def emit(builder: Any, a: Any, level: Any, then: Any) -> Any:
        return builder.select(builder.icmp_signed(">", _bits(builder, a), _bits(builder, level)), then, then.type(None))

    return _lanewise((a, level, then), emit)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, ir.VectorType(ir.IntType(32), value.type.count))


@intrinsic
def root(typing: Any, a: Any) -> Any:
    """The square root."""
    return _lanewise((a,), lambda builder, value: _call(builder, "llvm.sqrt", value))


@intrinsic
def if_greater(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """``where(a > b, then, otherwise)``; a NaN is not greater."""
    return _lanewise(
        (a, b, then, otherwise), lambda builder, a, b, x, y: builder.select(builder.fcmp_ordered(">", a, b), x, y)
    )


@intrinsic
def if_number(typing: Any, a: Any, then: Any, otherwise: Any) -> Any:
    """``where(~isnan(a), then, otherwise)``."""
    return _lanewise(
        (a, then, otherwise), lambda builder, a, x, y: builder.select(builder.fcmp_ordered("ord", a, a), x, y)
    )


@intrinsic
def any_greater(typing: Any, a: Any, b: Any) -> Any:
    """``any(a > b)``."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        bits = ir.IntType(a.type.count)
        return builder.icmp_unsigned("!=", builder.bitcast(builder.fcmp_ordered(">", a, b), bits), bits(0))

    return _lanewise((a, b), emit, types.boolean)


def _by_halving(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := value.type.count // 2) > 0:
        value = combine(*_parts(builder, value, half))
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, by halving; their count is a power of two."""
    return _lanewise((a,), lambda builder, value: _by_halving(builder, value, builder.fadd), a.dtype)


@intrinsic
def highest(typing: Any, a: Any) -> Any:
    """The greatest of the lanes, likewise. None is NaN."""

    def emit(builder: Any, value: Any) -> Any:
        return _by_halving(builder, value, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))

    return _lanewise((a,), emit, a.dtype)


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """The place of the lowest set bit of a uint64 that is not 0."""
    return types.int64(types.uint64), lambda _, builder, __, arguments: builder.cttz(arguments[0], cgutils.true_bit)


def _define_operator(operation: Any, instruction: str) -> None:
    """Lowered directly, since an overload would compile a function for each pair of types."""

    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: _vector_type((a, b))

    @lower_builtin(operation, Lanes, Lanes)
    @lower_builtin(operation, Lanes, types.Number)
    @lower_builtin(operation, types.Number, Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_vectors(context, builder, signature, arguments))


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
