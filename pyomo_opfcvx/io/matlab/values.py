"""The values of a MATLAB program, and the budget that bounds their total size."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_opfcvx.io import limits


class MatlabError(Exception):
    """Code that is wrong or outside the subset. The line is 0 until somebody knows it."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line


@dataclass(slots=True, eq=False)
class Matrix:
    """A 2-D array of floats, of booleans, or of values (a cell array)."""

    data: np.ndarray
    # For each row, the line where it was written and the line that last changed it (or 0).
    lines: np.ndarray | None = None

    def __repr__(self) -> str:
        # Spelled out, cells nested in cells can be exponentially long.
        return describe(self)

    @property
    def is_cell(self) -> bool:
        return self.data.dtype == object


class MixedTable(Matrix):
    """`[1 'A'; 2 'B']`. PowerModels reads it by column, but MATLAB makes characters of it all.

    A file may store one in a field that nothing reads.
    """

    def __init__(self, line: int) -> None:
        super().__init__(np.full((1, 1), None))
        self.line = line


class MixedRowError(MatlabError):
    def __init__(self, line: int) -> None:
        super().__init__("text stands among numbers", line)


Value = Matrix | str | dict[str, Any]


class Budget:
    """Counts array entries before they are allocated, so that a short file cannot ask for many."""

    def __init__(self, characters: int) -> None:
        self.limit = limits.BASE_ENTRIES + limits.ENTRIES_PER_CHARACTER * characters
        self.spent = 0.0

    def spend(self, entries: float) -> None:
        self.spent += entries
        if not self.spent <= self.limit:
            raise MatlabError(f"the file computes more than its limit of {self.limit:,} entries")

    def allocate(self, rows: float, columns: float) -> None:
        # An empty array counts too: indexing it enumerates its other dimension.
        self.spend(max(rows, 1) * max(columns, 1))


def scalar(number: float) -> Matrix:
    return Matrix(np.array(number, dtype=bool if isinstance(number, bool) else float, ndmin=2))


def empty() -> Matrix:
    return Matrix(np.zeros((0, 0)))


def cell_of(value: Value) -> Matrix:
    data = np.empty((1, 1), dtype=object)
    data[0, 0] = value
    return Matrix(data)


def numbers(value: Value) -> np.ndarray:
    """Return the entries of a numeric or logical array as floats."""
    if not isinstance(value, Matrix) or value.is_cell:
        raise MatlabError(f"{describe(value)} stands where numbers are needed")
    return value.data.astype(float, copy=False)


def number(value: Value) -> float:
    data = numbers(value)
    if data.size != 1:
        raise MatlabError(f"{describe(value)} stands where one number is needed")
    return data.item()


def truths(value: Value) -> np.ndarray:
    data = numbers(value)
    if np.isnan(data).any():
        raise MatlabError("NaN is neither true nor false")
    return data != 0


def describe(value: Value) -> str:
    if isinstance(value, Matrix):
        rows, columns = value.data.shape
        return f"a {rows}x{columns} {'cell array' if value.is_cell else 'matrix'}"
    return "text" if isinstance(value, str) else "a struct"


def copy_of(value: Value, budget: Budget, depth: int = 0) -> Value:
    """Copy what an indexed assignment could change in place: MATLAB has no aliases."""
    if isinstance(value, (str, MixedTable)):
        return value
    if isinstance(value, Matrix):
        budget.spend(value.data.size)
        return Matrix(value.data.copy(), None if value.lines is None else value.lines.copy())
    if depth > limits.MAX_NESTING:
        raise MatlabError(f"structs are nested deeper than the limit of {limits.MAX_NESTING}")
    budget.spend(limits.ENTRIES_PER_FIELD * len(value))
    return {field: copy_of(item, budget, depth + 1) for field, item in value.items()}
