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
