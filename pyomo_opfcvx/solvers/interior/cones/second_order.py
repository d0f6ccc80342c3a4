"""Second-order cones.

With J = diag(1, -1, ..., -1), the scaling is W = η (2 v v' - J), where v' J v = 1.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.cones.interface import Move
from pyomo_opfcvx.solvers.interior.cones.nonnegative import element_pairs
from pyomo_opfcvx.solvers.interior.jit import Ints, RealPointer, Reals, at, helper, kernel
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis


class SecondOrderCones:
    def __init__(self, matrix: Sparse, first: int, sizes: Array) -> None:
        self.degree, self._starts = len(sizes), first + np.append(0, np.cumsum(sizes))
        self._rows, self._heads = slice(first, self._starts[-1]), self._starts[:-1]
        entries, width = matrix[self._rows].tocoo(), matrix.shape[1]
        cone = np.repeat(np.arange(len(sizes)), sizes)[entries.row]
        keys, variable = np.unique(cone * width + entries.col, return_inverse=True)
        owner = keys // max(width, 1)
        self._variable_start = np.searchsorted(owner, np.arange(len(sizes) + 1))
        pattern = np.ones(len(keys)), keys - owner * width, self._variable_start
        self.elements = sp.csr_array(pattern, (len(sizes), width))
        # Each cone's rows as a dense matrix, by columns.
        column_start = np.append(0, np.cumsum(sizes[owner]))
        self._columns = np.zeros(column_start[-1])
        self._columns[column_start[variable] + first + entries.row - self._heads[cone]] = (
            entries.data
        )
        self._scratch = np.empty((np.diff(self._variable_start) * sizes).max(initial=0))
        self._eta, self._v = np.ones(len(sizes)), np.zeros(self._starts[-1])
        self.scaling: tuple[Array, ...] = self._eta, self._v

    def place(self, analysis: Analysis) -> None:
        self._targets = analysis.targets(*element_pairs(self.elements))

    def start(self, sizes: Array, s: Array, z: Array, point: Array) -> None:
        s[self._rows] = z[self._rows] = 0.0
        s[self._heads], z[self._heads] = sizes[self._heads], 1 / sizes[self._heads]
        _rescale(self._starts, s, z, self._eta, self._v, point)

    def magnitudes(self, scaled: Array, out: Array) -> None:
        out[self._heads] = np.sqrt(np.add.reduceat(scaled[: self._rows.stop] ** 2, self._heads))

    def rescale(self, s: Array, z: Array, move: Move, point: Array) -> bool:
        return _rescale(self._starts, s, z, self._eta, self._v, point)

    def scale(self, vector: Array, out: Array) -> None:
        _scale(self._starts, self._eta, self._v, vector, out)

    unscale = scale

    def add_hessian(self, panels: Array) -> None:
        matrices = self._variable_start, self._columns, self._scratch
        _add_hessian(self._starts, self._eta, self._v, *matrices, self._targets, panels)

    def longest_step(self, point: Array, direction: Array, limit: float) -> float:
        return _longest_step(self._starts, point, direction, limit)

    def aim(self, point: Array, slack: Array, multiplier: Array, mu: float, out: Array) -> None:
        _aim(self._starts, point, slack, multiplier, mu, out)


@helper
def _tail_product(a: RealPointer, b: RealPointer, size: int) -> float:
    """The inner product without the first entries. Most cones have three or four."""
    if size == 3:
        return a[1] * b[1] + a[2] * b[2]
    if size == 4:
        return a[1] * b[1] + a[2] * b[2] + a[3] * b[3]
    total = 0.0
    for i in range(1, size):
        total += a[i] * b[i]
    return total


@helper
def _reflect(eta: float, v: RealPointer, vector: RealPointer, size: int, out: RealPointer) -> None:
    twice = 2 * (v[0] * vector[0] + _tail_product(v, vector, size))
    out[0] = eta * (twice * v[0] - vector[0])
    for i in range(1, size):
        out[i] = eta * (twice * v[i] + vector[i])


@kernel
def _rescale(starts: Ints, s: Reals, z: Reals, etas: Reals, vs: Reals, point: Reals) -> bool:
    for cone in range(len(etas)):
        first, size = starts[cone], starts[cone + 1] - starts[cone]
        a, b, v, out = at(s, first), at(z, first), at(vs, first), at(point, first)
        a_square = a[0] * a[0] - _tail_product(a, a, size)
        b_square = b[0] * b[0] - _tail_product(b, b, size)
        if not (a_square > 0 and b_square > 0 and a[0] > 0 and b[0] > 0):
            return False
        a_unit, b_unit = 1 / math.sqrt(a_square), 1 / math.sqrt(b_square)
        cosh = max((a[0] * b[0] + _tail_product(a, b, size)) * a_unit * b_unit, 1.0)
        gamma, a_head, b_head = math.sqrt((1 + cosh) / 2), a[0] * a_unit, b[0] * b_unit
        v[0] = math.sqrt(((a_head + b_head) / (2 * gamma) + 1) / 2)
        etas[cone] = math.sqrt(a_unit / b_unit)
        radius = etas[cone] / a_unit
        out[0] = radius * gamma
        across, along = 1 / (4 * gamma * v[0]), radius / (a_head + b_head + 2 * gamma)
        for i in range(1, size):
            v[i] = across * (b[i] * b_unit - a[i] * a_unit)
            out[i] = along * ((gamma + b_head) * a[i] * a_unit + (gamma + a_head) * b[i] * b_unit)
    return True


@kernel
def _scale(starts: Ints, etas: Reals, vs: Reals, vector: Reals, out: Reals) -> None:
    for cone in range(len(etas)):
        first, size = starts[cone], starts[cone + 1] - starts[cone]
        _reflect(etas[cone], at(vs, first), at(vector, first), size, at(out, first))


@kernel
def _add_hessian(
    starts: Ints,
    etas: Reals,
    vs: Reals,
    variable_start: Ints,
    columns: Reals,
    scratch: Reals,
    targets: Ints,
    panels: Reals,
) -> None:
    column, target, out = at(columns, 0), at(targets, 0), at(panels, 0)
    for cone in range(len(etas)):
        v, size = at(vs, starts[cone]), starts[cone + 1] - starts[cone]
        for i in range(variable_start[cone + 1] - variable_start[cone]):
            a = at(scratch, i * size)
            _reflect(etas[cone], v, column, size, a)
            for j in range(i + 1):
                b = at(scratch, j * size)
                out[target[j]] += a[0] * b[0] + _tail_product(a, b, size)
            column, target = at(column, size), at(target, i + 1)


@kernel
def _longest_step(starts: Ints, point: Reals, direction: Reals, limit: float) -> float:
    for cone in range(len(starts) - 1):
        size = starts[cone + 1] - starts[cone]
        p, d = at(point, starts[cone]), at(direction, starts[cone])
        # The determinant along the line is c + 2 b t + a t².
        a = d[0] * d[0] - _tail_product(d, d, size)
        b = p[0] * d[0] - _tail_product(p, d, size)
        c = p[0] * p[0] - _tail_product(p, p, size)
        if c + limit * (2 * b + limit * a) <= 0 or p[0] + limit * d[0] <= 0:
            root = math.sqrt(max(b * b - a * c, 0.0))
            limit = min(limit, c / (root - b) if b <= 0 else (root + b) / -a)
    return limit


@kernel
def _aim(
    starts: Ints, point: Reals, slack: Reals, multiplier: Reals, mu: float, aims: Reals
) -> None:
    for cone in range(len(starts) - 1):
        first, size = starts[cone], starts[cone + 1] - starts[cone]
        p, a, b, out = at(point, first), at(slack, first), at(multiplier, first), at(aims, first)
        head = mu - a[0] * b[0] - _tail_product(a, b, size)
        tail = a[0] * _tail_product(p, b, size) + b[0] * _tail_product(p, a, size)
        head = (p[0] * head + tail) / (p[0] * p[0] - _tail_product(p, p, size))
        out[0] = head - p[0]
        for i in range(1, size):
            out[i] = -(a[0] * b[i] + b[0] * a[i] + head * p[i]) / p[0] - p[i]
