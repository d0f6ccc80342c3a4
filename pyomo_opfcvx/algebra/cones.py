"""Rewrite convex constraints and objectives as linear forms in cones."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, log, sqrt
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core.expr import DivisionExpression, PowExpression, UnaryFunctionExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_opfcvx.algebra.forms import Columns, Form, Node, constant_value, is_constant
from pyomo_opfcvx.algebra.psd import MinorConstraint, PSDConstraintEigenvalue
from pyomo_opfcvx.algebra.quadratics import Terms, as_power, complete_squares, sort_terms
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError


class NotConvex(Exception):
    """Carries the reason; the caller adds the component's name."""


@dataclass(slots=True)
class Hermitian:
    entries: list[Form]  # in the order of PSDConstraintEigenvalue
    side: int
    is_complex: bool
    scaling: Array | None


class Placement(NamedTuple):
    """Where one side of a constraint went: `getattr(cones, kind)[index]`.

    `factor` is the rate at which the row (for a quadratic cone: the cone's determinant) grows
    with the constraint's bound. It turns a cone's multiplier into the constraint's dual.
    """

    kind: str
    number: int
    factor: float


class Cones:
    """Collects linear forms, by the cone that they must lie in."""

    def __init__(self) -> None:
        self.columns = Columns()
        self.zero: list[Form] = []
        self.nonnegative: list[Form] = []
        self.second_order: list[list[Form]] = []  # first >= norm of the rest
        self.hermitian: list[Hermitian] = []
        self.exponential: list[list[Form]] = []  # y exp(x / y) <= z
        self.power: list[list[Form]] = []  # x^a y^(1 - a) >= |z|
        self.power_exponents: list[float] = []

    def add_constraint(self, constraint: Any) -> list[Placement]:
        try:
            body, lower, upper = self.columns.constraint_form(constraint)
            if not body.terms:
                return self._add_linear(body, lower, upper)
            if lower == upper:
                raise NotConvex("it is a nonlinear equality")
            placements = []
            for sign, bound in ((1.0, upper), (-1.0, lower)):
                if sign * bound < inf:
                    side = body.scaled(sign)
                    side.constant -= sign * bound
                    kind, number, factor = self._add_nonpositive(side, constraint)
                    placements.append(Placement(kind, number, sign * factor))
            return placements
        except NotConvex as reason:
            raise ModelError(f"constraint {constraint.name} is not convex: {reason}") from None

    def add_objective(self, objective: Any) -> tuple[Form, dict[int, float]]:
        """The objective to minimise, as a linear form plus a weight on each column's square."""
        try:
            form = self.columns.form(objective.expr, float(objective.sense))
            squares, linear = self._convex_parts(form, sort_terms(form, self.columns))
        except NotConvex as reason:
            shape = "convex" if objective.is_minimizing() else "concave"
            raise ModelError(f"objective {objective.name} is not {shape}: {reason}") from None
        weights: dict[int, float] = {}
        for square in squares:
            if len(square.columns) != 1:
                root = self.columns.auxiliary()
                self.zero.append(square.scaled(-1.0).add(root))
                square = root
            (column,), (slope,) = square.columns, square.values
            weights[column] = weights.get(column, 0.0) + slope**2
            linear.add(Form([column], [2 * slope * square.constant], square.constant**2))
        return linear, weights

    def _add_linear(self, body: Form, lower: float, upper: float) -> list[Placement]:
        if lower == upper:
            body.constant -= lower
            return [self._place("zero", body, -1.0)]
        placements = []
        if upper < inf:
            room = body.scaled(-1.0)
            room.constant += upper
            placements.append(self._place("nonnegative", room, 1.0))
        if lower > -inf:
            body.constant -= lower
            placements.append(self._place("nonnegative", body, -1.0))
        return placements

    def _place(self, kind: str, item: Any, factor: float = 1.0) -> Placement:
        items = getattr(self, kind)
        items.append(item)
        return Placement(kind, len(items) - 1, factor)

    def _add_nonpositive(self, form: Form, constraint: Any) -> Placement:
        if isinstance(form.terms[0][1], PSDConstraintEigenvalue) and len(form.terms) == 1:
            return self._add_matrix(form)
        terms = sort_terms(form, self.columns)
        if not terms.others and not form.columns:
            if not terms.products and form.constant < 0:
                radius = Form(constant=sqrt(-form.constant))
                return self._place("second_order", [radius, *terms.squares])
            if form.constant >= 0 and (factors := self._cone_factors(terms)) is not None:
                return self._add_rotated(*factors, terms.squares, form.constant, constraint)
        return self._place("nonnegative", self._majorant(form, terms).scaled(-1.0))

    def _add_matrix(self, form: Form) -> Placement:
        ((sign, matrix),) = form.terms
        if sign > 0 or form.columns or form.constant:
            raise NotConvex("an eigenvalue may only be required to be nonnegative")
        entries = [self.columns.form(entry) for entry in matrix.args]
        if any(entry.terms for entry in entries):
            raise NotConvex("a PSD matrix must have linear entries")
        block = Hermitian(entries, matrix.side, matrix.is_complex, matrix.scaling)
        return self._place("hermitian", block, 0.0)

    def _cone_factors(self, terms: Terms) -> tuple[Form, Form] | None:
        """Nonnegative u and v, if the terms are a sum of squares minus u v."""
        if len(terms.products) != 1:
            return None
        ((weight, left, right),) = terms.products
        size = sqrt(abs(weight))
        for sign in (size, -size):
            u, v = left.scaled(sign), right.scaled(sign if weight < 0 else -sign)
            if self.columns.interval(u)[0] >= 0 and self.columns.interval(v)[0] >= 0:
                return u, v
        return None

    def _add_rotated(
        self, u: Form, v: Form, squares: list[Form], constant: float, constraint: Any
    ) -> Placement:
        squares = [*squares, Form(constant=sqrt(constant))] if constant else squares
        component = constraint.parent_component()
        if isinstance(component, MinorConstraint) and len(squares) == 2:
            scaling = component.scaling.get(constraint.index())
            (a, b), (c, d) = np.eye(2) if scaling is None else scaling.tolist()
            block = Hermitian([u, v, *squares], 2, True, scaling)
            return self._place("hermitian", block, 4 * abs(a * d - b * c) ** 2)
        return self._place("second_order", _rotated(u, v, squares), 4.0)

    def _convex_parts(self, form: Form, terms: Terms) -> tuple[list[Form], Form]:
        """Squares and a linear form whose sum, minimised over new columns, equals the form."""
        completed = complete_squares(terms, len(self.columns))
        if completed is None:
            raise NotConvex("its quadratic part is neither convex nor a second-order cone")
        squares, linear = completed
        linear.add(Form(form.columns, form.values, form.constant))
        for coefficient, node in terms.others:
            linear.add(self._atom(coefficient, node))
        return squares, linear

    def _majorant(self, form: Form, terms: Terms | None = None) -> Form:
        squares, linear = self._convex_parts(form, terms or sort_terms(form, self.columns))
        if squares:
            size = max(_size(square) for square in squares)
            total = self.columns.auxiliary()
            shrunk = [square.scaled(1 / size) for square in squares]
            self.second_order.append(_rotated(total, Form(constant=1.0), shrunk))
            linear.add(total, size**2)
        return linear

    def _above(self, node: Node) -> Form:
        return self._majorant(self.columns.form(node))

    def _below(self, node: Node) -> Form:
        return self._majorant(self.columns.form(node, -1.0)).scaled(-1.0)

    def _atom(self, weight: float, node: Node) -> Form:
        """A linear majorant of weight * node, for the functions that cones can express."""
        name = node.getname() if isinstance(node, UnaryFunctionExpression) else ""
        one, bound = Form(constant=1.0), self.columns.auxiliary()
        if (power := as_power(node)) is not None:
            return self._power(weight * power[0], power[1], power[2], bound)
        if name == "sqrt":
            return self._power(weight, node.args[0], 0.5, bound)
        if name == "exp" and weight > 0:
            self.exponential.append([self._above(node.args[0]), one, bound])
        elif isinstance(node, PowExpression) and weight > 0 and _is_positive(node.args[0]):
            exponent = self.columns.form(node.args[1], log(constant_value(node.args[0])))
            self.exponential.append([self._majorant(exponent), one, bound])
        elif name in ("log", "log10") and weight < 0:
            self.exponential.append([bound, one, self._below(node.args[0])])
            weight /= log(10) if name == "log10" else 1
        elif name == "abs" and weight > 0:
            self.nonnegative.append(self._above(node.args[0]).scaled(-1.0).add(bound))
            self.nonnegative.append(self._below(node.args[0]).add(bound))
        elif isinstance(node, MaxExpression if weight > 0 else MinExpression):
            for argument in node.args:
                excess = self._majorant(self.columns.form(argument, weight))
                self.nonnegative.append(excess.scaled(-1.0).add(bound, weight))
        elif isinstance(node, DivisionExpression) and self._is_nonnegative(node.args[1]):
            squares = self._sum_of_squares(self.columns.form(node.args[0], weight), node)
            self.second_order.append(_rotated(bound, self._below(node.args[1]), squares))
            return bound
        else:
            raise NotConvex(_describe(node))
        return bound.scaled(weight)

    def _power(self, weight: float, base: Node, exponent: float, bound: Form) -> Form:
        inner = self.columns.form(base)
        if not weight or not exponent:
            return Form(constant=weight)
        if exponent == 1:
            return self._majorant(inner.scaled(weight))
        if exponent == 0.5 and inner.terms and (root := self._root(weight, inner, base, bound)):
            return root
        whole = exponent == int(exponent)
        if whole and not self._is_nonnegative(base):
            if self._is_nonnegative(-base):
                return self._power(weight * (-1) ** int(exponent), -base, exponent, bound)
            if exponent < 0 or exponent % 2 or inner.terms:
                raise NotConvex(f"{_describe(base**exponent)} unless its base is bounded by zero")
        if (weight < 0) != (0 < exponent < 1):
            raise NotConvex(_describe(base**exponent))
        argument = self._above(base) if exponent > 1 else self._below(base)
        size, one = _size(argument), Form(constant=1.0)
        argument = argument.scaled(1 / size)
        if exponent > 1:
            if not whole:
                self.nonnegative.append(argument)
            rows, share = [bound, one, argument], 1 / exponent
        elif exponent > 0:
            rows, share = [argument, one, bound], exponent
        else:
            rows, share = [bound, argument, one], 1 / (1 - exponent)
        if share == 0.5:
            self.second_order.append(_rotated(rows[0], rows[1], rows[2:]))
        else:
            self.power.append(rows)
            self.power_exponents.append(share)
        return bound.scaled(weight * size**exponent)

    def _root(self, weight: float, inner: Form, base: Node, bound: Form) -> Form | None:
        """The square roots that are cones of their own: a norm, and a geometric mean."""
        if weight > 0:
            self.second_order.append([bound, *self._sum_of_squares(inner, base**0.5)])
            return bound.scaled(weight)
        terms = sort_terms(inner.scaled(-1.0), self.columns)
        if terms.others or inner.columns or inner.constant > 0:
            return None
        if (factors := self._cone_factors(terms)) is None:
            return None
        rest = [bound, *terms.squares, Form(constant=sqrt(-inner.constant))]
        self.second_order.append(_rotated(*factors, rest))
        return bound.scaled(weight)

    def _sum_of_squares(self, form: Form, whole: Node) -> list[Form]:
        terms = sort_terms(form, self.columns)
        if terms.products or terms.others or form.columns or form.constant < 0:
            raise NotConvex(_describe(whole))
        return [*terms.squares, Form(constant=sqrt(form.constant))]

    def _is_nonnegative(self, node: Node) -> bool:
        form = self.columns.form(node)
        lower = compute_bounds_on_expr(node)[0] if form.terms else self.columns.interval(form)[0]
        return lower is not None and lower >= 0


def _rotated(u: Form, v: Form, squares: list[Form]) -> list[Form]:
    """The second-order cone that says u v >= Σ square², with u and v nonnegative."""
    return [u.scaled(1.0).add(v), u.scaled(1.0).add(v, -1.0), *(s.scaled(2.0) for s in squares)]


def _size(form: Form) -> float:
    return max(map(abs, form.values), default=0.0) or 1.0


def _is_positive(node: Node) -> bool:
    return is_constant(node) and constant_value(node) > 0


def _describe(node: Node) -> str:
    text = str(node)
    return f"the term {text if len(text) < 80 else text[:77] + '...'} has no conic form here"
