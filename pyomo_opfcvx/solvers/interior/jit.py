"""The decorators that compile kernels from their annotations, raw pointers, and SciPy's BLAS.

Kernels index through pointers: unlike array views they cost nothing to make, and have no test for
negative indices to keep a loop from being vectorised. numba refreshes its cache of a function only
when that function's file changes, so a kernel calls no helper from another file. After an edit to
this file or to `lanes`, delete the __pycache__ folders.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar, get_type_hints

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic, register_jitable

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.interior.compiling import cache_folder

Ints: TypeAlias = Annotated[Array, types.int64[::1]]
Indices: TypeAlias = Annotated[Array, types.int32[::1]]
Reals: TypeAlias = Annotated[Array, types.float64[::1]]
Complexes: TypeAlias = Annotated[Array, types.complex128[::1]]
IntPointer: TypeAlias = Annotated[Any, types.CPointer(types.int64)]
RealPointer: TypeAlias = Annotated[Any, types.CPointer(types.float64)]
ComplexPointer: TypeAlias = Annotated[Any, types.CPointer(types.complex128)]

Function = TypeVar("Function", bound=Callable[..., Any])

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Sums may be reordered, but tests for NaN and infinity must still work.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function for Python to call, which runs without the interpreter's lock."""
    cache = cache_folder() is not None
    compiler: Any = numba.njit(_signature(function), nogil=True, cache=cache, **_OPTIONS)
    return compiler(function)


def helper(function: Function) -> Function:
    """A function for kernels to call. It is compiled only if one of them has to be."""
    return register_jitable(**_OPTIONS)(function)


def _signature(function: Any) -> tuple[Any, ...]:
    hints = get_type_hints(function, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    return _SCALARS.get(hint) or types.BaseTuple.from_types(_signature(hint), hint)


def _at(_typing: Any, base: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = arguments[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [arguments[1]])

    return types.CPointer(base.dtype)(base, types.int64), generate


def _gemm(_typing: Any, *given: Any) -> Any:
    a = given[6]
    whole, number, letter = types.int32, a.dtype, types.uint8
    wanted = letter, letter, *[whole] * 3, number, a, whole, a, whole, number, a, whole

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        references = [
            value
            if isinstance(kind, types.CPointer)
            else cgutils.alloca_once_value(builder, context.cast(builder, value, actual, kind))
            for value, actual, kind in zip(values, given, wanted)
        ]
        shape = ir.FunctionType(ir.VoidType(), [reference.type for reference in references])
        name = "opfcvx_dgemm" if number == types.float64 else "opfcvx_zgemm"
        builder.call(cgutils.get_or_insert_function(builder.module, shape, name), references)
        return context.get_dummy_value()

    return types.void(types.StarArgTuple.from_types(given)), generate


# at(array or pointer, offset) points to that item. It does not keep an array alive, so kernels
# point only into their arguments.
at: Any = intrinsic(_at)
# BLAS's gemm, real or complex, with its thirteen arguments by value.
gemm: Any = intrinsic(_gemm)
PLAIN, TRANSPOSED, ADJOINT = map(ord, "NTC")

for _name in ("dgemm", "zgemm"):
    _address = get_cython_function_address("scipy.linalg.cython_blas", _name)
    llvmlite.binding.add_symbol(f"opfcvx_{_name}", _address)
