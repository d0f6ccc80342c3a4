"""The built-in functions. Each takes the budget and its arguments, and has no side effect."""

import inspect
import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from pyomo_opfcvx.io.matlab.constants import DC_LINE_COLUMNS, INDEX_FUNCTIONS
from pyomo_opfcvx.io.matlab.operators import elementwise, real_power
from pyomo_opfcvx.io.matlab.values import (
    Budget,
    MatlabError,
    Matrix,
    Value,
    describe,
    empty,
    number,
    numbers,
    scalar,
    truths,
)

ArrayFunction = Callable[..., np.ndarray]


def _mod(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """As in MATLAB, a quotient within round-off of an integer leaves no remainder."""
    quotient = a / b
    exact = (b % 1 != 0) & (abs(quotient - np.round(quotient)) <= math.ulp(1.0) * abs(quotient))
    return np.where(b == 0, a, np.where(exact, 0.0, np.mod(a, b)))


_CONSTANTS = {
    "pi": math.pi,
    "eps": math.ulp(1.0),
    "realmax": float(np.finfo(float).max),
    # A case file is called with no arguments.
    "nargin": 0.0,
}
_FILLS = {
    "zeros": 0.0,
    "ones": 1.0,
    "Inf": math.inf,
    "inf": math.inf,
    "NaN": math.nan,
    "nan": math.nan,
    "true": True,
    "false": False,
}
_OF_ONE_ARRAY: dict[str, ArrayFunction] = {
    "abs": np.abs,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sind": lambda x: np.where(x % 180 == 0, 0.0, np.sin(np.radians(x))),
    "cosd": lambda x: np.where(x % 180 == 90, 0.0, np.cos(np.radians(x))),
    "tand": lambda x: _OF_ONE_ARRAY["sind"](x) / _OF_ONE_ARRAY["cosd"](x),
    "asind": lambda x: np.degrees(np.arcsin(x)),
    "acosd": lambda x: np.degrees(np.arccos(x)),
    "atand": lambda x: np.degrees(np.arctan(x)),
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "floor": np.floor,
    "ceil": np.ceil,
    "fix": np.trunc,
    # Halves go away from zero, where NumPy takes the even neighbour.
    "round": lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.sign(x) / 2, np.round(x)),
    "double": np.asarray,
    "isinf": np.isinf,
    "isnan": np.isnan,
    "isfinite": np.isfinite,
}
_OF_TWO_ARRAYS: dict[str, ArrayFunction] = {
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "power": real_power,
    "mod": _mod,
    "rem": lambda a, b: np.where(b == 0, np.nan, np.sign(a) * _mod(abs(a), abs(b))),
}


def require_known(name: str) -> None:
    if name not in _FUNCTIONS and name not in INDEX_FUNCTIONS:
        raise MatlabError(f"{name} is neither a variable nor a supported function")


def call(name: str, arguments: list[Value], outputs: int, budget: Budget) -> list[Value]:
    """Return the first `outputs` results of a built-in function."""
    results: list[Value]
    if name in INDEX_FUNCTIONS and not arguments:
        results = [scalar(column) for column in INDEX_FUNCTIONS[name].values()]
    elif name == "size" and len(arguments) == 1 and outputs == 2:
        results = [scalar(extent) for extent in _shape(arguments[0])]
    elif name in _FUNCTIONS and _takes(name, len(arguments)):
        results = [_FUNCTIONS[name](budget, *arguments)]
    else:
        raise MatlabError(f"{name} with {len(arguments)} arguments is not supported")
    if outputs > len(results):
        raise MatlabError(f"{name} with {outputs} results is not supported")
    return results[:outputs]


@lru_cache
def _takes(name: str, count: int) -> bool:
    try:
        inspect.signature(_FUNCTIONS[name]).bind("budget", *range(count))
    except TypeError:
        return False
    return True


def _visited(budget: Budget, value: Value) -> np.ndarray:
    data = numbers(value)
    budget.allocate(*data.shape)
    return data


def _constant(value: float, budget: Budget) -> Value:
    return scalar(value)


def _map(function: ArrayFunction, budget: Budget, value: Value) -> Value:
    data = _visited(budget, value)
    result = function(data)
    if np.any(np.isnan(result) & ~np.isnan(data)):
        raise MatlabError("a function's result is not a real number")
    return Matrix(result)


def _map_pairs(function: ArrayFunction, budget: Budget, left: Value, right: Value) -> Value:
    return elementwise(function, numbers(left), numbers(right), budget)


def _dimensions(sizes: tuple[Value, ...]) -> tuple[int, int]:
    if sum(numbers(size).size for size in sizes) > 2:
        raise MatlabError("only arrays of two dimensions are supported")
    extents = [n for size in sizes for n in numbers(size).ravel().tolist()] or [1.0]
    if not all(n.is_integer() for n in extents):
        raise MatlabError("a size is not an integer")
    return max(int(extents[0]), 0), max(int(extents[-1]), 0)


def _filled(fill: float, budget: Budget, *sizes: Value) -> Value:
    rows, columns = _dimensions(sizes)
    budget.allocate(float(rows), float(columns))
    return Matrix(np.full((rows, columns), fill))


def _repmat(budget: Budget, value: Value, first: Value, *rest: Value) -> Value:
    if not isinstance(value, Matrix):
        raise MatlabError(f"repmat of {describe(value)} is not supported")
    down, across = _dimensions((first, *rest))
    rows, columns = value.data.shape
    budget.allocate(max(rows, 1) * float(down), max(columns, 1) * float(across))
    return Matrix(np.tile(value.data, (down, across)))


def _axis(dimension: Value) -> int:
    if number(dimension) not in (1, 2):
        raise MatlabError("only the dimensions 1 and 2 are supported")
    return int(number(dimension)) - 1


def _reduce(
    function: ArrayFunction, budget: Budget, value: Value, dimension: Value | None = None
) -> Value:
    data = _visited(budget, value)
    if dimension is not None:
        return Matrix(function(data, axis=_axis(dimension), keepdims=True))
    axis = None if len(data) == 1 or data.shape == (0, 0) else 0
    return Matrix(function(data, axis=axis, keepdims=True))


def _extreme(
    function: np.ufunc,
    budget: Budget,
    value: Value,
    other: Value | None = None,
    dimension: Value | None = None,
) -> Value:
    if other is not None and dimension is None:
        return _map_pairs(function, budget, value, other)
    if other is not None and numbers(other).size:
        raise MatlabError("min and max take [] before a dimension")
    return _reduce(function.reduce, budget, value, dimension) if numbers(value).size else empty()


def _shape(value: Value) -> tuple[int, ...]:
    if isinstance(value, str):
        return (1, len(value)) if value else (0, 0)
    return value.data.shape if isinstance(value, Matrix) else (1, 1)


def _size(budget: Budget, value: Value, dimension: Value | None = None) -> Value:
    if dimension is None:
        return Matrix(np.array([_shape(value)], dtype=float))
    return scalar(_shape(value)[_axis(dimension)])


def _find(budget: Budget, value: Value, count: Value | None = None) -> Value:
    data = _visited(budget, value)
    found = np.flatnonzero(data.T) + 1.0
    if count is not None:
        found = found[: _dimensions((count,))[0]]
    return Matrix(found[None, :] if len(data) == 1 else found[:, None])


def _ismember(budget: Budget, value: Value, members: Value) -> Value:
    return Matrix(np.isin(_visited(budget, value), _visited(budget, members)))


def _logical(budget: Budget, value: Value) -> Value:
    _visited(budget, value)
    return Matrix(truths(value))


def _text(value: Value) -> str:
    if not isinstance(value, str):
        raise MatlabError(f"{describe(value)} stands where text is needed")
    return value


def _strcmp(budget: Budget, left: Value, right: Value) -> Value:
    if isinstance(left, str):
        left, right = right, left
    text = _text(right)
    if isinstance(left, Matrix) and left.is_cell:
        budget.spend(left.data.size)
        matches = [isinstance(item, str) and item == text for item in left.data.flat]
        return Matrix(np.array(matches, dtype=bool).reshape(left.data.shape))
    return scalar(isinstance(left, str) and left == text)


def _isfield(budget: Budget, value: Value, field: Value) -> Value:
    return scalar(isinstance(value, dict) and _text(field) in value)


def _struct(budget: Budget, *pairs: Value) -> Value:
    if len(pairs) % 2 or any(isinstance(item, Matrix) and item.is_cell for item in pairs):
        raise MatlabError("struct takes pairs of a name and a value that is not a cell array")
    return {_text(field): value for field, value in zip(pairs[::2], pairs[1::2])}


def _rmfield(budget: Budget, value: Value, field: Value) -> Value:
    if not isinstance(value, dict) or _text(field) not in value:
        raise MatlabError("rmfield needs a struct and one of its fields")
    budget.spend(len(value))
    return {name: item for name, item in value.items() if name != field}


def _toggle_dcline(budget: Budget, case: Value, state: Value) -> Value:
    if _text(state).lower() != "on":
        raise MatlabError("DC lines are always on; set their status to 0 instead")
    return case


_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: partial(_constant, value) for name, value in _CONSTANTS.items()},
    **{name: partial(_filled, fill) for name, fill in _FILLS.items()},
    **{name: partial(_map, function) for name, function in _OF_ONE_ARRAY.items()},
    **{name: partial(_map_pairs, function) for name, function in _OF_TWO_ARRAYS.items()},
    "sum": partial(_reduce, np.sum),
    "all": partial(_reduce, np.all),
    # MATLAB's `any`, `min` and `max` pass over NaN.
    "any": partial(_reduce, lambda data, **how: np.any(abs(data) > 0, **how)),
    "min": partial(_extreme, np.fmin),
    "max": partial(_extreme, np.fmax),
    "size": _size,
    "numel": lambda budget, value: scalar(math.prod(_shape(value))),
    "length": lambda budget, value: scalar(0 if 0 in _shape(value) else max(_shape(value))),
    "isempty": lambda budget, value: scalar(0 in _shape(value)),
    "repmat": _repmat,
    "find": _find,
    "ismember": _ismember,
    "logical": _logical,
    "strcmp": _strcmp,
    "isfield": _isfield,
    "struct": _struct,
    "rmfield": _rmfield,
    "idx_dcline": lambda budget: {name: scalar(n) for name, n in DC_LINE_COLUMNS.items()},
    "toggle_dcline": _toggle_dcline,
}
