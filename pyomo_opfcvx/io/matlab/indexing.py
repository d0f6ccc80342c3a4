"""Reading, writing and deleting by subscripts. A subscript of None is a bare `:`."""

import numpy as np

from pyomo_opfcvx.io.matlab.values import Budget, MatlabError, Matrix, Value, describe, numbers

Subscript = Value | None


def extents(matrix: Matrix, count: int) -> tuple[int, ...]:
    """Return what `end` means in each of `count` subscripts."""
    if count not in (1, 2):
        raise MatlabError("only one or two subscripts are supported")
    return matrix.data.shape if count == 2 else (matrix.data.size,)


def select(matrix: Matrix, subscripts: list[Subscript], budget: Budget) -> Matrix:
    positions = _all_positions(matrix, subscripts, budget)
    _require_inside(matrix, positions)
    data = matrix.data
    if len(positions) == 2:
        rows, columns = positions
        budget.allocate(len(rows), len(columns))
        lines = None if matrix.lines is None else matrix.lines[rows]
        return Matrix(data[rows[:, None], columns], lines)
    picked = data.T.flat[positions[0]]
    return Matrix(picked.reshape(_linear_shape(data, subscripts[0], len(picked)), order="F"))


def assign(
    matrix: Matrix, subscripts: list[Subscript], value: Value, line: int, budget: Budget
) -> None:
    """Write into `matrix`, which grows with zeros to hold the subscripts."""
    if not isinstance(value, Matrix) or (value.is_cell != matrix.is_cell and matrix.data.size):
        raise MatlabError(f"{describe(value)} cannot be stored in {describe(matrix)}")
    new = value.data
    positions = _all_positions(matrix, subscripts, budget)
    if len(positions) == 2:
        if matrix.data.shape == (0, 0):
            positions = _spanning(new, subscripts, positions)
        rows, columns = positions[0][:, None], positions[1]
        shape: tuple[int, ...] = (len(rows), len(columns))
        budget.allocate(*shape)
        fits = [n for n in shape if n != 1] == [n for n in new.shape if n != 1]
        fits = fits or (new.size == 0 and 0 in shape)
    else:
        rows, columns = _rows_and_columns(matrix, positions[0])
        shape = rows.shape
        fits = new.size == rows.size
    if not fits and new.size != 1:
        places = "x".join(map(str, shape))
        raise MatlabError(f"{describe(value)} does not fit {places} places")
    if 0 in shape:
        return
    if matrix.data.size == 0 or (matrix.data.dtype == bool and new.dtype != bool):
        budget.spend(matrix.data.size)
        matrix.data = matrix.data.astype(new.dtype)
    _grow(matrix, int(rows.max()) + 1, int(columns.max()) + 1, line, budget)
    if matrix.lines is not None:
        matrix.lines[rows.ravel(), 1] = line
    matrix.data[rows, columns] = new.reshape(shape if fits else (1,), order="F").copy()


def delete(matrix: Matrix, subscripts: list[Subscript], budget: Budget) -> None:
    positions = _all_positions(matrix, subscripts, budget)
    _require_inside(matrix, positions)
    budget.spend(matrix.data.size)
    if any(len(chosen) == 0 for chosen in positions):
        return
    height, width = matrix.data.shape
    if len(positions) == 1 and 1 in (height, width):
        axis = 1 if height == 1 else 0
    elif len(positions) == 2 and subscripts[1] is None:
        axis = 0
    elif len(positions) == 2 and len(np.unique(positions[0])) == height:
        axis = 1
    elif len(positions) == 2 and len(np.unique(positions[1])) == width:
        axis = 0
    else:
        raise MatlabError("only whole rows or whole columns can be deleted")
    chosen = positions[axis if len(positions) == 2 else 0]
    matrix.data = np.delete(matrix.data, chosen, axis)
    if axis == 0 and matrix.lines is not None:
        matrix.lines = np.delete(matrix.lines, chosen, 0)


def _all_positions(matrix: Matrix, subscripts: list[Subscript], budget: Budget) -> list[np.ndarray]:
    sizes = extents(matrix, len(subscripts))
    return [_positions(subscript, size, budget) for subscript, size in zip(subscripts, sizes)]


def _positions(subscript: Subscript, extent: int, budget: Budget) -> np.ndarray:
    """Return positions that count from 0."""
    if subscript is None:
        budget.spend(extent)
        return np.arange(extent)
    flat = numbers(subscript).ravel(order="F")
    budget.spend(flat.size)
    if _is_mask(subscript):
        return np.flatnonzero(flat)
    valid = (flat >= 1) & (flat <= budget.limit) & (flat == np.floor(flat))
    if not valid.all():
        raise MatlabError(f"the subscript {flat[~valid][0]:g} is not a usable positive integer")
    return flat.astype(int) - 1


def _is_mask(subscript: Subscript) -> bool:
    return isinstance(subscript, Matrix) and subscript.data.dtype == bool


def _require_inside(matrix: Matrix, positions: list[np.ndarray]) -> None:
    for chosen, extent in zip(positions, extents(matrix, len(positions))):
        if chosen.size and chosen.max() >= extent:
            raise MatlabError(f"the subscript {chosen.max() + 1} is outside {describe(matrix)}")


def _linear_shape(data: np.ndarray, subscript: Subscript, count: int) -> tuple[int, ...]:
    """A vector indexed by a vector keeps its direction; otherwise the subscript gives the shape."""
    if not isinstance(subscript, Matrix):
        return (count, 1)
    shape = subscript.data.shape
    if _is_mask(subscript):
        shape = (1, count) if shape[0] == 1 else (count, 1)
    if 1 in shape and 1 in data.shape and data.size != 1:
        return (1, count) if len(data) == 1 else (count, 1)
    return shape


def _spanning(
    new: np.ndarray, subscripts: list[Subscript], positions: list[np.ndarray]
) -> list[np.ndarray]:
    """In a matrix with no size yet, `:` takes its length from the value."""
    return [
        chosen
        if subscript is not None
        else np.arange(new.size if len(positions[1 - axis]) == 1 else new.shape[axis])
        for axis, (subscript, chosen) in enumerate(zip(subscripts, positions))
    ]


def _rows_and_columns(matrix: Matrix, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    height, width = matrix.data.shape
    if height == 1 or (height == 0 and width <= 1):
        return np.zeros_like(positions), positions
    if width == 1:
        return positions, np.zeros_like(positions)
    _require_inside(matrix, [positions])
    return positions % max(height, 1), positions // max(height, 1)


def _grow(matrix: Matrix, height: int, width: int, line: int, budget: Budget) -> None:
    old_height, old_width = matrix.data.shape
    if height <= old_height and width <= old_width:
        return
    height, width = max(height, old_height), max(width, old_width)
    budget.allocate(height, width)
    grown = np.full((height, width), "" if matrix.is_cell else 0, dtype=matrix.data.dtype)
    grown[:old_height, :old_width] = matrix.data
    matrix.data = grown
    if matrix.lines is not None:
        matrix.lines = np.concatenate([matrix.lines, np.tile([line, 0], (height - old_height, 1))])
