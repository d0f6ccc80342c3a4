"""Linear inequalities."""

from __future__ import annotations

import math

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.interior.cones.interface import Move
from pyomo_opfcvx.solvers.interior.jit import Ints, Reals, at, kernel
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis


class NonnegativeCones:
    def __init__(self, matrix: Sparse, first: int, count: int) -> None:
        self._rows, self._first, self.degree = slice(first, first + count), first, count
        self.elements = matrix[self._rows]
        self._entry_start = self.elements.indptr.astype(np.int64)
        self._weights = np.ones(count)
        self.scaling: tuple[Array, ...] = (self._weights,)

    def place(self, analysis: Analysis) -> None:
        self._targets = analysis.targets(*element_pairs(self.elements))

    def start(self, sizes: Array, s: Array, z: Array, point: Array) -> None:
        rows = self._rows
        s[rows], point[rows] = sizes[rows], 1.0
        z[rows] = self._weights[:] = 1 / sizes[rows]

    def magnitudes(self, scaled: Array, out: Array) -> None:
        out[self._rows] = np.abs(scaled[self._rows])

    def rescale(self, s: Array, z: Array, move: Move, point: Array) -> bool:
        return _rescale(self._first, s, z, self._weights, point)

    def scale(self, vector: Array, out: Array) -> None:
        np.multiply(self._weights, vector[self._rows], out=out[self._rows])

    unscale = scale

    def add_hessian(self, panels: Array) -> None:
        _add_hessian(self._entry_start, self.elements.data, self._weights, self._targets, panels)

    def longest_step(self, point: Array, direction: Array, limit: float) -> float:
        return _longest_step(self._first, self.degree, point, direction, limit)

    def aim(self, point: Array, slack: Array, multiplier: Array, mu: float, out: Array) -> None:
        _aim(self._first, self.degree, point, slack, multiplier, mu, out)


def element_pairs(elements: Sparse) -> tuple[Array, Array]:
    """The variables of each entry in each element's lower triangle, by rows."""
    starts = np.repeat(elements.indptr[:-1], np.diff(elements.indptr))
    lengths = np.arange(elements.nnz) - starts + 1
    return np.repeat(elements.indices, lengths), elements.indices[ranges(starts, lengths)]


@kernel
def _rescale(first: int, s: Reals, z: Reals, weights: Reals, point: Reals) -> bool:
    slack, multiplier, scaled, is_inside = at(s, first), at(z, first), at(point, first), True
    for i in range(len(weights)):
        is_inside &= (slack[i] > 0) & (multiplier[i] > 0)
        weights[i] = math.sqrt(multiplier[i] / slack[i])
        scaled[i] = weights[i] * slack[i]
    return is_inside


@kernel
def _add_hessian(start: Ints, entries: Reals, weights: Reals, targets: Ints, panels: Reals) -> None:
    target, values, out = at(targets, 0), at(entries, 0), at(panels, 0)
    for row in range(len(weights)):
        for a in range(start[row], start[row + 1]):
            factor = weights[row] * weights[row] * values[a]
            for b in range(start[row], a + 1):
                out[target[0]] += factor * values[b]
                target = at(target, 1)


@kernel
def _longest_step(first: int, count: int, point: Reals, direction: Reals, limit: float) -> float:
    here, towards = at(point, first), at(direction, first)
    for i in range(count):
        if here[i] + limit * towards[i] < 0:
            limit = -here[i] / towards[i]
    return limit


@kernel
def _aim(
    first: int, count: int, point: Reals, slack: Reals, multiplier: Reals, mu: float, out: Reals
) -> None:
    here, a, b, aim = at(point, first), at(slack, first), at(multiplier, first), at(out, first)
    for i in range(count):
        aim[i] = (mu - a[i] * b[i]) / here[i] - here[i]
