"""Products with a sparse matrix, without SciPy's overhead and without the interpreter's lock."""

from __future__ import annotations

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.jit import Ints, Reals, at, kernel


class Rows:
    def __init__(self, matrix: Sparse) -> None:
        matrix = matrix.tocsr()
        self._parts = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data

    def times(self, vector: Array, base: Array, factor: float, out: Array) -> Array:
        """matrix @ vector + factor * base."""
        _multiply(*self._parts, vector, base, factor, out)
        return out


@kernel
def _multiply(
    starts: Ints, indices: Ints, data: Reals, vector: Reals, base: Reals, factor: float, out: Reals
) -> None:
    columns, values, x, k = at(indices, 0), at(data, 0), at(vector, 0), 0
    for row in range(len(starts) - 1):
        total, stop = factor * base[row], starts[row + 1]
        while k < stop:
            total += values[k] * x[columns[k]]
            k += 1
        out[row] = total
