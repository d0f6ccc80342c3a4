"""Products with a sparse matrix, without SciPy's overhead and without the interpreter's lock."""

from __future__ import annotations

import copy

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.jit import Indices, Reals, at, kernel


class Rows:
    def __init__(self, matrix: Sparse) -> None:
        """Entries are kept by columns, in one loop, so that neighbours seldom wait for each other
        and no branch depends on a row's length."""
        entries = matrix.tocsc().tocoo()
        self._parts = entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data

    def absolute(self) -> Rows:
        sizes = copy.copy(self)
        sizes._parts = *self._parts[:2], np.abs(self._parts[2])
        return sizes

    def times(self, vector: Array, base: Array, factor: float, out: Array) -> Array:
        """matrix @ vector + factor * base."""
        _multiply(*self._parts, vector, base, factor, out)
        return out


@kernel
def _multiply(
    rows: Indices,
    columns: Indices,
    data: Reals,
    vector: Reals,
    base: Reals,
    factor: float,
    out: Reals,
) -> None:
    x, y = at(vector, 0), at(out, 0)
    for row in range(len(base)):
        y[row] = factor * base[row]
    for k in range(len(data)):
        y[rows[k]] += data[k] * x[columns[k]]
