"""What `loops` needs and numba lacks: pointer arithmetic, prefetching, and vectors that stay in registers.

A vector is `LANES` unsigned words, which LLVM spreads over whatever registers the processor has. It takes
`+ - & | << >>` and `min`, with another vector or with one word for every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32
POINTER = types.CPointer(types.uint64)

_WORDS = ir.VectorType(ir.IntType(64), LANES)
_CACHE_LINE_WORDS = 8


class _VectorType(types.Type):  # type: ignore[misc]
    """numba's name for a vector."""


_VECTOR = _VectorType("xcipher.vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _WORDS))


def _define_at(_typing: Any, start: Any, offset: Any) -> Any:
    """The pointer `offset` words after `start`, which is a pointer or an address."""

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        base = (
            arguments[0]
            if start == POINTER
            else builder.inttoptr(arguments[0], context.get_value_type(POINTER))
        )
        return builder.gep(base, [arguments[1]], inbounds=True)

    return POINTER(start, types.intp), emit


def _define_load(_typing: Any, pointer: Any) -> Any:
    """The vector at a pointer, however it is aligned."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(builder.bitcast(arguments[0], _WORDS.as_pointer()), align=1)

    return _VECTOR(POINTER), emit


def _define_store(_typing: Any, pointer: Any, vector: Any) -> Any:
    """Write a vector at a pointer, however it is aligned."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        builder.store(arguments[1], builder.bitcast(arguments[0], _WORDS.as_pointer()), align=1)

    return types.void(POINTER, _VECTOR), emit


def _define_prefetch(_typing: Any, pointer: Any, offset: Any) -> Any:
    """Start to fetch the vector `offset` words after a pointer. It need not exist."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        start = builder.gep(arguments[0], [arguments[1]])
        for word in range(0, LANES, _CACHE_LINE_WORDS):
            builder.call(
                hint, [builder.bitcast(builder.gep(start, [flag(word)]), byte), flag(0), flag(3), flag(1)]
            )

    return types.void(POINTER, types.intp), emit


at, load, store, prefetch = map(intrinsic, (_define_at, _define_load, _define_store, _define_prefetch))


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _WORDS:
        return value
    first = builder.insert_element(_WORDS(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define_operator(function: Any, instruction: Callable[[Any, Any, Any], Any]) -> None:
    operands = [(_VECTOR, _VECTOR), (_VECTOR, types.uint64), (types.uint64, _VECTOR)]
    type_callable(function)(lambda _context: lambda a, b: _VECTOR if (a, b) in operands else None)
    for kinds in operands:
        lower_builtin(function, *kinds)(
            lambda _context, builder, _signature, values: instruction(
                builder, *(_spread(builder, v) for v in values)
            )
        )


_define_operator(operator.add, ir.IRBuilder.add)
_define_operator(operator.sub, ir.IRBuilder.sub)
_define_operator(operator.and_, ir.IRBuilder.and_)
_define_operator(operator.or_, ir.IRBuilder.or_)
_define_operator(operator.lshift, ir.IRBuilder.shl)
_define_operator(operator.rshift, ir.IRBuilder.lshr)
_define_operator(min, lambda builder, a, b: builder.select(builder.icmp_unsigned("<", a, b), a, b))
