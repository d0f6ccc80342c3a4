"""Arithmetic, comparisons, ranges and concatenation."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_opfcvx.io.matlab.values import (
    Budget,
    MatlabError,
    Matrix,
    MixedRowError,
    Value,
    cell_of,
    describe,
    empty,
    numbers,
    truths,
)

_ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    ".*": np.multiply,
    "/": np.divide,
    "./": np.divide,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "~=": np.not_equal,
}
_LOGICAL: dict[str, Callable[..., np.ndarray]] = {"&": np.logical_and, "|": np.logical_or}


def prefix(operator: str, operand: Value, budget: Budget) -> Matrix:
    data = numbers(operand)
    budget.spend(data.size)
    if operator == "~":
        return Matrix(~truths(operand))
    return Matrix(-data if operator == "-" else data)


def transpose(operand: Value) -> Matrix:
    if not isinstance(operand, Matrix):
        raise MatlabError(f"{describe(operand)} cannot be transposed")
    return Matrix(operand.data.T)


def binary(operator: str, left: Value, right: Value, budget: Budget) -> Matrix:
    a, b = numbers(left), numbers(right)
    if operator == "*" and a.size != 1 and b.size != 1:
        if a.shape[1] != b.shape[0]:
            raise _mismatch(a, b)
        budget.allocate(len(a), b.shape[1] * max(len(b), 1))
        return Matrix(a @ b)
    if (operator == "/" and b.size != 1) or (operator == "^" and (a.size, b.size) != (1, 1)):
        raise MatlabError(f"`{operator}` on matrices is not supported; is `.{operator}` meant?")
    if operator in _LOGICAL:
        return elementwise(_LOGICAL[operator], truths(left), truths(right), budget)
    return elementwise(_ELEMENTWISE.get(operator, real_power), a, b, budget)


def elementwise(
    function: Callable[..., np.ndarray], a: np.ndarray, b: np.ndarray, budget: Budget
) -> Matrix:
    if any(m != n and 1 not in (m, n) for m, n in zip(a.shape, b.shape)):
        raise _mismatch(a, b)
    budget.allocate(*map(max, a.shape, b.shape))
    return Matrix(function(a, b))


def real_power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    if np.any((base < 0) & (exponent % 1 > 0)):
        raise MatlabError("a power is complex, and only real numbers are supported")
    return np.power(base, exponent)


def colon(start: float, step: float, stop: float, budget: Budget) -> Matrix:
    if not all(map(math.isfinite, (start, step, stop))):
        raise MatlabError("a range needs finite numbers")
    if step == 0 or (stop != start and (stop > start) != (step > 0)):
        return Matrix(np.zeros((1, 0)))
    # Like MATLAB, reach an end that only round-off would miss, as in 0:0.1:0.3.
    slack = 2 * np.finfo(float).eps * max(abs(start), abs(stop))
    steps = (abs(stop - start) + slack) / abs(step)
    budget.spend(steps + 1)
    values = start + step * np.arange(math.floor(steps) + 1.0)
    return Matrix(np.clip(values, min(start, stop), max(start, stop))[None, :])


def join_row(items: list[Value], line: int, budget: Budget) -> Value:
    """Concatenate side by side."""
    if len(items) > 1 and all(isinstance(item, str) for item in items):
        budget.spend(sum(len(str(item)) for item in items))
        return "".join(map(str, items))
    if len(items) == 1 and not isinstance(items[0], Matrix):
        return items[0]
    has_numbers = any(isinstance(i, Matrix) and i.data.size and not i.is_cell for i in items)
    if has_numbers and any(isinstance(item, str) for item in items):
        raise MixedRowError(line)
    blocks = _blocks(items, budget)
    if not blocks:
        return empty()
    if any(len(block.data) != len(blocks[0].data) for block in blocks):
        raise MatlabError("the parts of this row differ in height", line)
    data = np.concatenate([block.data for block in blocks], axis=1)
    lines = blocks[0].lines
    return Matrix(data, np.tile([line, 0], (len(data), 1)) if lines is None else lines)


def stack_rows(rows: list[Value], budget: Budget) -> Value:
    """Concatenate downwards."""
    if len(rows) == 1:
        return rows[0]
    if all(isinstance(row, str) for row in rows):
        # A character matrix, whose only use in a case is as a list of padded names.
        rows = [cell_of(str(row).rstrip()) for row in rows]
    blocks = _blocks(rows, budget)
    if not blocks:
        return empty()
    _require_even(blocks)
    data = np.concatenate([block.data for block in blocks])
    lines = [block.lines for block in blocks if block.lines is not None]
    return Matrix(data, np.concatenate(lines) if len(lines) == len(blocks) else None)


def _blocks(values: list[Value], budget: Budget) -> list[Matrix]:
    """Return the parts that are not empty, all numeric or all cells."""
    values = [value for value in values if not isinstance(value, Matrix) or value.data.size]
    as_cells = any(isinstance(value, Matrix) and value.is_cell for value in values)
    blocks = []
    for value in values:
        if isinstance(value, Matrix) and value.is_cell == as_cells:
            blocks.append(value)
        elif as_cells and isinstance(value, str):
            blocks.append(cell_of(value))
        else:
            raise MatlabError(f"{describe(value)} stands among entries of another kind")
    budget.spend(sum(block.data.size for block in blocks))
    return blocks


def _require_even(blocks: list[Matrix]) -> None:
    rows_by_width: dict[int, int] = {}
    for block in blocks:
        rows, width = block.data.shape
        rows_by_width[width] = rows_by_width.get(width, 0) + rows
    usual = max(rows_by_width, key=rows_by_width.__getitem__)
    for block in blocks:
        if block.data.shape[1] != usual:
            raise MatlabError(
                f"this row has {block.data.shape[1]} entries, and others in its table have {usual}",
                0 if block.lines is None else int(block.lines[0, 0]),
            )


def _mismatch(a: np.ndarray, b: np.ndarray) -> MatlabError:
    return MatlabError(f"the sizes of {describe(Matrix(a))} and {describe(Matrix(b))} do not agree")
