"""Array type names, and the few array idioms that several layers share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # SciPy's sparse arrays have no common static type


def times(a: Array, b: Array) -> Array:
    """Multiply elementwise, taking zero times infinity as zero."""
    with np.errstate(invalid="ignore"):
        return np.where((a == 0) | (b == 0), 0.0, a * b)


def box_minimum(slope: Array, lower: Array, upper: Array) -> Array:
    """The least value of each slope * x for x between lower and upper."""
    return times(slope, np.where(slope > 0, lower, upper))


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate arange(start, start + length) over all pairs."""
    offsets = np.cumsum(lengths) - lengths
    return np.repeat(starts - offsets, lengths) + np.arange(int(np.sum(lengths)))


def positions(mask: Any) -> list[int]:
    """Where a mask is true, as plain integers."""
    return np.flatnonzero(mask).tolist()


def row_ranges(matrix: Sparse, lower: Array, upper: Array) -> Array:
    """[least or most, row] of `matrix @ x` for x between lower and upper, rounded outward."""
    entries, ends = matrix.tocoo(), []
    for sign in (1, -1):
        terms = box_minimum(sign * entries.data, lower[entries.col], upper[entries.col])
        least = np.bincount(entries.row, terms - 1e-13 * np.abs(terms), matrix.shape[0])
        ends.append(sign * least)
    return np.array(ends)


@np.errstate(all="ignore")
def near_minimum(slope: Array, squares: Array, box: Array, room: Array | float) -> Array:
    """The range of x in which each squares x² + slope x is within `room` of its least value."""
    lower, upper = box
    best = np.clip(np.where(slope == 0, 0.0, -slope / (2 * np.abs(squares))), lower, upper)
    rise = slope + 2 * squares * best
    root = np.sqrt(rise**2 + 4 * squares * room)
    root = np.where(np.isfinite(root), root, np.nan)  # an overflow narrows nothing
    # A step d must have rise d + squares d² <= room. The side that falls is at its limit.
    down, up = (2 * room / (root + np.maximum(sign * rise, 0)) for sign in (-1, 1))
    down, up = np.where(rise > 1e-9 * root, np.inf, down), np.where(-rise > 1e-9 * root, np.inf, up)
    margin = 1 + 1e-6
    return np.array([np.fmax(lower, best - margin * down), np.fmin(upper, best + margin * up)])


def pair_keys(first: Array, second: Array, count: int) -> Array:
    """One number for each unordered pair of numbers below `count`."""
    return np.minimum(first, second).astype(np.int64) * count + np.maximum(first, second)


def find(wanted: Array, known: Array) -> Array:
    """The position of each wanted number among the known ones, or -1."""
    order = np.append(np.argsort(known), -1)
    found = order[np.searchsorted(known[order[:-1]], wanted)]
    return np.where(np.append(known, -1)[found] == wanted, found, -1)
