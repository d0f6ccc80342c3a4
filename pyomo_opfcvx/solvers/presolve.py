"""Substitute out free variables that a short equation `variable == ...` defines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression

from pyomo_opfcvx.arrays import Array, Sparse

# Longer definitions, and longer chains of them, would fill the matrix in.
_LONGEST_DEFINITION = 8
_LONGEST_CHAIN = 3


def defined_variable(constraint: Any) -> VarData | None:
    relation = constraint.expr
    if relation.__class__ is EqualityExpression and isinstance(left := relation.args[0], VarData):
        return None if left.fixed else left
    return None


@dataclass(frozen=True, eq=False)
class Substitution:
    """All columns in terms of the kept ones: x = expansion @ kept + offset."""

    kept_rows: Array
    kept_columns: Array
    expansion: Sparse
    offset: Array
    rows: Array
    _to_multipliers: Sparse

    @classmethod
    def find(cls, matrix: Sparse, constant: Array, rows: Array, columns: Array) -> Substitution:
        """Use the equations `matrix @ x + constant == 0` in `rows` to define `columns`."""
        first = np.unique(columns, return_index=True)[1]
        rows, columns = rows[first], columns[first]
        pivots = matrix[rows][:, columns].diagonal()
        usable = (np.abs(pivots) == 1) & (np.diff(matrix.indptr)[rows] <= _LONGEST_DEFINITION)
        rows, columns, pivots = rows[usable], columns[usable], pivots[usable]
        needs = abs(matrix[rows][:, columns]) - sp.eye_array(len(rows))
        pending = np.ones(len(rows))
        for _ in range(_LONGEST_CHAIN):
            pending = (needs @ pending > 0).astype(float)
        rows, columns, pivots = rows[pending == 0], columns[pending == 0], pivots[pending == 0]

        height, width = matrix.shape
        kept = np.delete(np.arange(width), columns)
        definitions = (sp.diags_array(-pivots) @ matrix[rows]).tocsc()
        identity = sp.eye_array(len(rows), format="csr")
        step, resolve = definitions[:, columns] + identity, identity
        for _ in range(_LONGEST_CHAIN - 1):
            resolve = identity + step @ resolve
        place = sp.eye_array(width, format="csc")
        spread = place[:, columns] @ resolve
        return cls(
            kept_rows=np.delete(np.arange(height), rows),
            kept_columns=kept,
            expansion=(place[:, kept] + spread @ definitions[:, kept]).tocsr(),
            offset=spread @ (-pivots * constant[rows]),
            rows=rows,
            _to_multipliers=(sp.diags_array(pivots) @ spread.T).tocsr(),
        )

    def apply(self, matrix: Sparse, constant: Array) -> tuple[Sparse, Array]:
        """Rows over all columns, rewritten over the kept ones."""
        return (matrix @ self.expansion).tocsr(), constant + matrix @ self.offset

    def values(self, kept: Array) -> Array:
        return self.expansion @ kept + self.offset

    def multipliers(self, matrix: Sparse, gradient: Array, kept: Array) -> Array:
        """All rows' y, such that gradient - matrix.T @ y vanishes on the defined columns."""
        full = np.zeros(matrix.shape[0])
        full[self.kept_rows] = kept
        full[self.rows] = self._to_multipliers @ (gradient - matrix.T @ full)
        return full
