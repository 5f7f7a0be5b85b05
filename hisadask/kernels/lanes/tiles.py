"""A *tile* is a tuple of six vectors of 16.

It fills twelve of the sixteen AVX2 registers and leaves room for its factors, so a loop of ``add_outer`` keeps both
multiply-add units busy.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from hisadask.kernels.lanes.emitting import Lanes, call, emit_nothing, spread

LANES, ROWS = 16, 6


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
                call(builder, "llvm.fma", arguments[4], spread(context, builder, factor, array.dtype, value), sums)
            )
        emit_nothing(builder)
        return context.make_tuple(builder, tile, rows)

    return tile(tile, array, index, step, value), generate
