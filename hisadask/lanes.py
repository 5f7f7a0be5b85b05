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

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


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


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: Lanes) -> Any:
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def _lanewise(given: tuple[Any, ...], emit: Callable[..., Any], returns: Any = None) -> Any:
    """Signature and code generator of an operation on vectors and scalars."""
    kind = next((each for each in given if isinstance(each, Lanes)), None)
    if kind is None or any(isinstance(each, Lanes) and each != kind for each in given):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, each, kind) for value, each in pairs))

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


@intrinsic
def total(typing: Any, a: Any) -> Any:
    """The sum of the lanes, by halving; their count is a power of two."""

    def emit(builder: Any, value: Any) -> Any:
        while (half := value.type.count // 2) > 0:
            picks = ir.VectorType(ir.IntType(32), half)
            low, high = (picks(list(range(start, start + half))) for start in (0, half))
            value = builder.fadd(builder.shuffle_vector(value, value, low), builder.shuffle_vector(value, value, high))
        return builder.extract_element(value, ir.IntType(32)(0))

    return _lanewise((a,), emit, a.dtype)


def _define_operator(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise((a, b), lambda builder, a, b: getattr(builder, instruction)(a, b))

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares signatures)
        if isinstance(a, Lanes) or isinstance(b, Lanes):
            return lambda a, b: apply(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
