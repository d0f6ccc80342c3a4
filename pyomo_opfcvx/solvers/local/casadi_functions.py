"""A compiled model's values and exact sparse derivatives, as CasADi functions."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.local.nonlinear_model import NonlinearModel
from pyomo_opfcvx.solvers.local.templates import Template


class Functions:
    """Each result is one sparse matrix times the stacked outputs of the templates."""

    def __init__(self, model: NonlinearModel) -> None:
        width, height = len(model.free), model.rows.shape[0]
        x, nothing = ca.MX.sym("x", width), ca.MX.sym("p", 0)
        weights = ca.MX.sym("objective"), ca.MX.sym("multipliers", height - 1)
        renumbered = np.zeros(len(model.columns), dtype=int)
        renumbered[model.free] = np.arange(width)
        shapes = [_Shape(t, renumbered, x) for t in model.templates.by_shape.values()]
        order = _joined([shape.terms for shape in shapes])
        linear, on_terms = model.rows[:, :width].tocoo(), model.rows[:, width:].tocsc()

        terms = _stacked([shape.value for shape in shapes])
        everything = sp.hstack([linear, on_terms[:, order]], format="csr")
        both = ca.vertcat(x, terms)
        objective = _product(everything[:1], both) + model.offset[0]
        constraints = _product(everything[1:], both) + ca.DM(model.offset[1:])
        self.problem = {"x": x, "p": nothing, "f": objective, "g": constraints}
        self._terms, self._order = ca.Function("terms", [x], [terms]), order

        gradient, jacobian = _first_derivatives(shapes, linear, on_terms)
        hessian = _hessian(shapes, on_terms, ca.vertcat(*weights), width)
        self.derivatives = {
            "grad_f": ca.Function("gradient", [x, nothing], [objective, ca.densify(gradient)]),
            "jac_g": ca.Function("jacobian", [x, nothing], [constraints, jacobian]),
            "hess_lag": ca.Function("hessian", [x, nothing, *weights], [hessian]),
        }

    def terms(self, x: Array) -> Array:
        values = np.empty(len(self._order))
        values[self._order] = self._terms(x).full().ravel()
        return values


class _Shape:
    """One template, mapped over its terms."""

    def __init__(self, template: Template, renumbered: Array, x: ca.MX) -> None:
        self.terms = np.array(template.terms)
        columns = renumbered[np.array(template.columns)]
        local, parameters, term = template.symbolic()
        hessian, gradient = ca.hessian(term, local)
        hessian = ca.triu(hessian)
        arguments = (
            ca.reshape(x[columns.ravel().tolist()], columns.shape[1], len(columns)),
            ca.DM(np.array(template.parameters).reshape(len(columns), -1).T),
        )

        def mapped(entries: list[Any]) -> ca.MX:
            one = ca.Function("term", [local, parameters], [ca.vertcat(ca.SX(0, 1), *entries)])
            return ca.vec(one.map(len(columns))(*arguments))

        self.value = mapped([term])
        self.slopes = mapped(ca.densify(gradient).nonzeros())
        self.slope_terms = np.repeat(self.terms, columns.shape[1])
        self.slope_columns = columns.ravel()
        self.curvatures = mapped(hessian.nonzeros())
        self.curvature_terms = np.repeat(self.terms, hessian.nnz())
        sides = (np.array(side, dtype=int) for side in hessian.sparsity().get_triplet())
        self.curvature_pairs = np.array([columns[:, side].ravel() for side in sides])


def _first_derivatives(
    shapes: list[_Shape], linear: Sparse, on_terms: Sparse
) -> tuple[ca.MX, ca.MX]:
    """The objective's gradient and the constraints' Jacobian."""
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
    (height, width), first, rest = linear.shape, row == 0, row > 0
    return (
        _scatter((width, 1), column[first], row[first], source[first], weight[first], slopes),
        _scatter(
            (height - 1, width), row[rest] - 1, column[rest], source[rest], weight[rest], slopes
        ),
    )


def _hessian(shapes: list[_Shape], on_terms: Sparse, weights: ca.MX, width: int) -> ca.MX:
    """The upper triangle of the Hessian of the rows' weighted sum."""
    term = _joined([shape.curvature_terms for shape in shapes])
    pairs = np.hstack([np.zeros((2, 0), int), *(shape.curvature_pairs for shape in shapes)])
    row, column = np.sort(pairs, axis=0)
    values = _stacked([shape.curvatures for shape in shapes])
    values *= _product(on_terms.T.tocsr()[term], weights)
    return _scatter((width, width), row, column, np.arange(len(term)), np.ones(len(term)), values)


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, dtype=int), *parts])


def _stacked(parts: list[ca.MX]) -> ca.MX:
    return ca.vertcat(ca.MX(0, 1), *(part for part in parts if part.numel()))


def _product(matrix: Sparse, vector: ca.MX) -> ca.MX:
    matrix = sp.csc_array(matrix)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, ca.DM(matrix.data)), vector))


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
