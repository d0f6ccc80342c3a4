"""Recognise quadratic terms, and write convex ones as sums of squares."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import sqrt

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.var import VarData
from pyomo.core.expr import MonomialTermExpression, PowExpression, ProductExpression
from scipy.sparse.csgraph import connected_components

from pyomo_opfcvx.algebra.forms import Columns, Form, Node, constant_value, is_constant, to_matrix
from pyomo_opfcvx.arrays import Array, Sparse

Product = tuple[float, Form, Form]  # a square holds the same form twice


@dataclass
class Terms:
    """A form's nonlinear terms, sorted by kind."""

    squares: list[Form] = field(default_factory=list)  # each adds form²
    products: list[Product] = field(default_factory=list)  # the other quadratic terms
    others: list[tuple[float, Node]] = field(default_factory=list)


def sort_terms(form: Form, columns: Columns) -> Terms:
    terms = Terms()
    for coefficient, node in form.terms:
        product = _as_product(node, columns)
        if product is None:
            terms.others.append((coefficient, node))
            continue
        factor, left, right = product
        factor *= coefficient
        if left is right and factor > 0:
            terms.squares.append(left if factor == 1 else left.scaled(sqrt(factor)))
        elif factor:
            terms.products.append((factor, left, right))
    return terms


def as_power(node: Node) -> tuple[float, Node, float] | None:
    """(factor, base, exponent) if the node is factor * base**exponent, as 3*x*x**2 is."""
    if isinstance(node, VarData):
        return 1.0, node, 1.0
    if isinstance(node, PowExpression) and is_constant(node.args[1]):
        return 1.0, node.args[0], constant_value(node.args[1])
    if not isinstance(node, ProductExpression | MonomialTermExpression):
        return None
    left, right = node.args
    for constant, rest in ((left, right), (right, left)):
        if is_constant(constant):
            factor, base, exponent = as_power(rest) or (1.0, rest, 1.0)
            return factor * constant_value(constant), base, exponent
    first, second = as_power(left) or (1.0, left, 1.0), as_power(right) or (1.0, right, 1.0)
    # Adding other exponents would forget the domain, as in x**1.5 * x**0.5.
    if first[1] is not second[1] or any(p % 1 or p < 0 for p in (first[2], second[2])):
        return None
    return first[0] * second[0], first[1], first[2] + second[2]


def cone_factors(terms: Terms, columns: Columns) -> tuple[Form, Form] | None:
    """Nonnegative u and v, if the terms are a sum of squares minus u v."""
    if len(terms.products) != 1:
        return None
    ((weight, left, right),) = terms.products
    size = sqrt(abs(weight))
    for sign in (size, -size):
        u, v = left.scaled(sign), right.scaled(sign if weight < 0 else -sign)
        if columns.interval(u)[0] >= 0 and columns.interval(v)[0] >= 0:
            return u, v
    return None


def rotated_cone(u: Form, v: Form, squares: list[Form]) -> list[Form]:
    """The second-order cone that says u v >= Σ square², with u and v nonnegative."""
    return [u.scaled(1.0).add(v), u.scaled(1.0).add(v, -1.0), *(s.scaled(2.0) for s in squares)]


def complete_squares(terms: Terms, width: int) -> tuple[list[Form], Form] | None:
    """The quadratic terms as (squares, linear remainder), or None if they are not convex."""
    if not terms.products:
        return terms.squares, Form()
    products = [(1.0, square, square) for square in terms.squares] + terms.products
    weights = np.array([weight for weight, _, _ in products])
    left, left_constant = to_matrix([form for _, form, _ in products], width)
    right, right_constant = to_matrix([form for _, _, form in products], width)
    linear = left.T @ (weights * right_constant) + right.T @ (weights * left_constant)
    used = np.flatnonzero(linear)
    constant = float(weights @ (left_constant * right_constant))
    remainder = Form(used.tolist(), linear[used].tolist(), constant)
    involved = np.union1d(left.indices, right.indices)
    left, right = sp.diags_array(weights) @ left[:, involved], right[:, involved]
    hessian = left.T @ right
    sizes = np.sqrt(abs(left.multiply(right)).sum(axis=0))
    squares = _factorise(((hessian + hessian.T) / 2).tocsr(), sizes, involved)
    return None if squares is None else (squares, remainder)


def _factorise(hessian: Sparse, sizes: Array, columns: Array) -> list[Form] | None:
    """Forms whose squares sum to x' H x, or None if H is not PSD.

    Each variable is measured by the size of its own squared terms. Otherwise one large
    coefficient would pass off another variable's negative curvature as rounding.
    """
    hessian.eliminate_zeros()
    filled = np.diff(hessian.indptr) > 0
    if not sizes[filled].all():
        return None
    if not filled.any():
        return []
    hessian, sizes, columns = hessian[filled][:, filled], sizes[filled], columns[filled]
    group = connected_components(hessian, directed=False)[1]
    squares, diagonal = [], hessian.diagonal()
    for members in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        part = hessian[members][:, members].toarray() if len(members) > 1 else diagonal[members]
        eigenvalues, vectors = np.linalg.eigh(part / np.outer(sizes[members], sizes[members]))
        noise = 8 * len(members) * np.finfo(float).eps * max(eigenvalues[-1], 1.0)
        if not eigenvalues[0] >= -noise:
            return None
        for eigenvalue, vector in zip(eigenvalues, vectors.T):
            if eigenvalue > noise:
                slopes = sqrt(eigenvalue) * vector * sizes[members]
                squares.append(Form(columns[members].tolist(), slopes.tolist()))
    return squares


def _as_product(node: Node, columns: Columns) -> Product | None:
    if node.__class__ is PowExpression and node.args[1].__class__ is int and node.args[1] == 2:
        return None if (base := columns.form(node.args[0])).terms else (1.0, base, base)
    if (power := as_power(node)) is not None:
        if power[2] != 2 or (base := columns.form(power[1])).terms:
            return None
        return power[0], base, base
    if not isinstance(node, ProductExpression):
        return None
    left, right = map(columns.form, node.args)
    return None if left.terms or right.terms else (1.0, left, right)
