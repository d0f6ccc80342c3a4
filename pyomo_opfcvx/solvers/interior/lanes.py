"""Eight floats that a kernel loads, multiplies and stores as one.

Most loops here are a few steps long. What the compiler makes of those spends its time choosing
between long vector loops and their scalar remainders; a masked load has no such choice to make.
LLVM splits the lanes to fit whatever processor it compiles for.
"""

from __future__ import annotations

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_POINTER = types.CPointer(types.float64)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("opfcvx_lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    blank = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(blank, value, _INDEX(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


def _window(builder: Any, pointer: Any, start: Any, stop: Any) -> tuple[Any, Any, Any]:
    """The address, the alignment, and the mask of the lanes that come before `stop`."""
    address = builder.bitcast(builder.gep(pointer, [start]), _VECTOR.as_pointer())
    numbers = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    count = builder.trunc(builder.sub(stop, start), _INDEX)
    return address, _INDEX(8), builder.icmp_signed("<", numbers, _spread(builder, count))


def _load(_typing: Any, pointer: Any, start: Any, stop: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        window, zeros = _window(builder, *arguments), ir.Constant(_VECTOR, None)
        return _call(builder, "llvm.masked.load.v8f64.p0v8f64", _VECTOR, *window, zeros)

    return _LANES(_POINTER, types.int64, types.int64), generate


def _store(_typing: Any, pointer: Any, start: Any, stop: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        window = _window(builder, *arguments[:3])
        _call(builder, "llvm.masked.store.v8f64.p0v8f64", ir.VoidType(), arguments[3], *window)
        return context.get_dummy_value()

    return types.void(_POINTER, types.int64, types.int64, _LANES), generate


def _zeros(_typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_VECTOR, None)


def _total(_typing: Any, lanes: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        added = _call(builder, "llvm.vector.reduce.fadd.v8f64", _DOUBLE, _DOUBLE(0), arguments[0])
        added.fastmath.add("reassoc")
        added.fastmath.add("nsz")
        return added

    return types.float64(_LANES), generate


def _define(instruction: str, *operators: Any) -> None:
    """Arithmetic between lanes, or between a float on the left and lanes."""

    def typer(left: Any, right: Any) -> Any:
        return _LANES if right == _LANES and left in (_LANES, types.float64) else None

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in arguments))

    for function in operators:
        type_callable(function)(lambda _context: typer)
        lower_builtin(function, types.Any, _LanesType)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)

# load(pointer, start, stop) has the items from `start`, and zeros in place of those from `stop`.
load: Any = intrinsic(_load)
# store(pointer, start, stop, lanes) leaves the items from `stop` alone.
store: Any = intrinsic(_store)
zeros: Any = intrinsic(_zeros)
total: Any = intrinsic(_total)
