"""A program's values and exact sparse derivatives, as CasADi functions."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.local.program import Formula, Program, Terms


class Functions:
    """Each result is one sparse matrix times the stacked outputs of the terms' formulas."""

    def __init__(self, program: Program) -> None:
        width, height = program.width, program.rows.shape[0]
        x, nothing = ca.MX.sym("x", width), ca.MX.sym("p", 0)
        weights = ca.MX.sym("objective"), ca.MX.sym("multipliers", height - 1)
        # IPOPT asks for the objective on its own, which should not cost all the other terms.
        cost = _Rows(program.keeping(np.zeros(height - 1, dtype=bool)), x)
        self._all = whole = _Rows(program, x)
        objective, constraints = cost.values(slice(0, 1)), whole.values(slice(1, None))
        self.problem = {"x": x, "p": nothing, "f": objective, "g": constraints}
        self._terms = ca.Function("terms", [x], [whole.terms])
        gradient, jacobian = cost.jacobian(slice(0, 1)).T, whole.jacobian(slice(1, None))
        hessian = whole.hessian(ca.vertcat(*weights))
        self.derivatives = {
            "grad_f": ca.Function("gradient", [x, nothing], [objective, ca.densify(gradient)]),
            "jac_g": ca.Function("jacobian", [x, nothing], [constraints, jacobian]),
            "hess_lag": ca.Function("hessian", [x, nothing, *weights], [hessian]),
        }

    def terms(self, x: Array) -> Array:
        values = np.empty(len(self._all.order))
        values[self._all.order] = self._terms(x).full().ravel()
        return values


class _Rows:
    """A program's rows and their derivatives, as expressions in x."""

    def __init__(self, program: Program, x: ca.MX) -> None:
        self.program, self.x, self.width = program, x, program.width
        self.shapes = [_Shape(terms, x) for terms in program.terms]
        self.order: Array = _joined([shape.terms for shape in self.shapes])
        self.terms: ca.MX = _stacked([shape.value for shape in self.shapes])

    def values(self, span: slice) -> ca.MX:
        rows = self.program.rows[span][:, np.append(np.arange(self.width), self.width + self.order)]
        return _product(rows, ca.vertcat(self.x, self.terms)) + _column(self.program.offset[span])

    def jacobian(self, span: slice) -> ca.MX:
        rows, shapes = self.program.rows[span], self.shapes
        linear, on_terms = rows[:, : self.width].tocoo(), rows[:, self.width :].tocsc()
        # A derivative of a term adds to every row that holds the term.
        term = _joined([shape.slope_terms for shape in shapes])
        counts = np.diff(on_terms.indptr)[term]
        source = np.repeat(np.arange(len(term)), counts)
        entry = ranges(on_terms.indptr[term], counts)
        # A linear coefficient multiplies one more source, which is a one.
        slopes = _stacked([*(shape.slopes for shape in shapes), ca.MX(1)])
        row = np.append(on_terms.indices[entry], linear.row)
        column = np.append(_joined([shape.slope_columns for shape in shapes])[source], linear.col)
        source = np.append(source, np.full(linear.nnz, len(term)))
        weight = np.append(on_terms.data[entry], linear.data)
        return _scatter(linear.shape, row, column, source, weight, slopes)

    def hessian(self, weights: ca.MX) -> ca.MX:
        """The upper triangle, for the rows' weighted sum."""
        shapes, on_terms = self.shapes, self.program.rows[:, self.width :]
        by_term = _product(on_terms.T.tocsr()[self.order], weights)
        starts = np.cumsum([0, *(len(shape.terms) for shape in shapes)]).tolist()
        parts = zip(shapes, starts, starts[1:])
        values = _stacked([shape.curvatures(by_term[start:end]) for shape, start, end in parts])
        pairs = np.hstack([np.zeros((2, 0), int), *(shape.curvature_pairs for shape in shapes)])
        (row, column), count = np.sort(pairs, axis=0), pairs.shape[1]
        side = self.width, self.width
        return _scatter(side, row, column, np.arange(count), np.ones(count), values)


class _Shape:
    """One formula, mapped over its terms."""

    def __init__(self, terms: Terms, x: ca.MX) -> None:
        self.terms, columns, count = terms.numbers, terms.columns, len(terms.numbers)
        functions, sides = _derive(terms.formula, columns.shape[1], terms.parameters.shape[1])
        arguments = (
            ca.reshape(x[columns.ravel().tolist()], columns.shape[1], count),
            ca.reshape(_column(terms.parameters.ravel()), terms.parameters.shape[1], count),
        )
        value, slopes, curvatures = (function.map(count) for function in functions)
        self.value, self.slopes = ca.vec(value(*arguments)), ca.vec(slopes(*arguments))
        self.curvatures = lambda weights: ca.vec(curvatures(*arguments, weights.T))
        self.slope_terms = np.repeat(self.terms, columns.shape[1])
        self.slope_columns = columns.ravel()
        self.curvature_pairs = np.array([columns[:, side].ravel() for side in sides])


@lru_cache(maxsize=64)
def _derive(formula: Formula, variables: int, parameters: int) -> tuple[list[Any], Array]:
    """One term's value, gradient and weighted Hessian entries, and those entries' positions."""
    x, p, weight = ca.SX.sym("x", variables), ca.SX.sym("p", parameters), ca.SX.sym("weight")
    term = formula(x, p, ca)
    hessian, gradient = ca.hessian(term, x)
    hessian = ca.triu(hessian)
    functions = [
        ca.Function("term", inputs, [ca.vertcat(ca.SX(0, 1), *entries)], {"cse": True})
        for inputs, entries in (
            ([x, p], [term]),
            ([x, p], ca.densify(gradient).nonzeros()),
            ([x, p, weight], [weight * entry for entry in hessian.nonzeros()]),
        )
    ]
    return functions, np.array(hessian.sparsity().get_triplet(), dtype=int)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def _column(numbers: Array) -> ca.DM:
    return ca.DM(numbers.tolist()) if len(numbers) else ca.DM(0, 1)


def _stacked(parts: list[ca.MX]) -> ca.MX:
    return ca.vertcat(ca.MX(0, 1), *(part for part in parts if part.numel()))


def _product(matrix: Sparse, vector: ca.MX) -> ca.MX:
    matrix = sp.csc_array(matrix)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, _column(matrix.data)), vector))


def _scatter(
    shape: tuple[int, int], row: Array, column: Array, source: Array, weight: Array, values: ca.MX
) -> ca.MX:
    """The sparse matrix that sums weight * values[source] into each (row, column)."""
    if not len(row):
        return ca.MX(*shape)
    cells, target = np.unique(column.astype(np.int64) * shape[0] + row, return_inverse=True)
    pointers = np.searchsorted(cells, np.arange(shape[1] + 1) * shape[0])
    pattern = ca.Sparsity(*shape, pointers.tolist(), (cells % shape[0]).tolist())
    gather = sp.coo_array((weight, (target, source)), (len(cells), values.numel()))
    return ca.sparsity_cast(_product(gather, values), pattern)
