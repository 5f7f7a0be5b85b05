"""The numba type of a vector, and the pieces of LLVM code that operations on it share."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model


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


def spread(context: Any, builder: Any, value: Any, given: Any, kind: Any) -> Any:
    """A vector of ``kind``: the value itself, or a scalar in every lane."""
    if isinstance(given, Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None))


def address_of(context: Any, builder: Any, signature: Any, arguments: Any, kind: Lanes) -> Any:
    """For the arguments (array, index): a pointer to the ``kind`` that begins there."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), context.get_value_type(kind).as_pointer())


def vector_type(given: tuple[Any, ...]) -> Lanes | None:
    """The one type of vector among some types."""
    kinds = {each for each in given if isinstance(each, Lanes)}
    return kinds.pop() if len(kinds) == 1 else None


def vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """All the arguments as vectors."""
    kind = vector_type(signature.args)
    return [spread(context, builder, value, each, kind) for value, each in zip(arguments, signature.args, strict=True)]


def lanewise(given: tuple[Any, ...], emit: Callable[..., Any], returns: Any = None) -> Any:
    """Signature and code generator of an operation on vectors and scalars."""
    if (kind := vector_type(given)) is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *vectors(context, builder, signature, arguments))

    return (returns or kind)(*given), generate


def call(builder: Any, name: str, *values: Any) -> Any:
    """An LLVM intrinsic on vectors of one type."""
    vector = values[0].type
    suffix = f"v{vector.count}{vector.element.intrinsic_name}"
    declared = ir.FunctionType(vector, [vector] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, f"{name}.{suffix}"), values)


def emit_nothing(builder: Any) -> None:
    """An empty instruction. LLVM does not unroll a loop that holds one."""
    builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
