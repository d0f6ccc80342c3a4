"""Convex functions as linear forms over new columns, which cones hold above the functions.

Each rule is exact: the least value that the cones allow the form is the function's value, and a
point outside the function's domain allows none.
"""

from __future__ import annotations

from math import log, sqrt

from pyomo.core.expr import DivisionExpression, PowExpression, UnaryFunctionExpression
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_opfcvx.algebra.forms import Columns, Form, Node, constant_value, is_constant
from pyomo_opfcvx.algebra.intervals import interval_of
from pyomo_opfcvx.algebra.quadratics import (
    Terms,
    as_power,
    complete_squares,
    cone_factors,
    rotated_cone,
    sort_terms,
)


class NotConvex(Exception):
    """Carries the reason; the caller adds the component's name."""


class Epigraphs:
    """Collects the cones that bound convex functions from above."""

    def __init__(self) -> None:
        self.columns = Columns()
        self.nonnegative: list[Form] = []
        self.second_order: list[list[Form]] = []  # first >= norm of the rest
        self.exponential: list[list[Form]] = []  # y exp(x / y) <= z
        self.power: list[list[Form]] = []  # x^a y^(1 - a) >= |z|
        self.power_exponents: list[float] = []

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
            self.second_order.append(rotated_cone(total, Form(constant=1.0), shrunk))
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
            self.second_order.append(rotated_cone(bound, self._below(node.args[1]), squares))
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
        if (whole or exponent > 1) and not self._is_nonnegative(base):
            if whole and self._is_nonnegative(-base):
                return self._power(weight * (-1) ** int(exponent), -base, exponent, bound)
            # A curved base could go negative, where the power falls or is undefined.
            if inner.terms or (whole and (exponent < 0 or exponent % 2)):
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
            self.second_order.append(rotated_cone(rows[0], rows[1], rows[2:]))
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
        if (factors := cone_factors(terms, self.columns)) is None:
            return None
        rest = [bound, *terms.squares, Form(constant=sqrt(-inner.constant))]
        self.second_order.append(rotated_cone(*factors, rest))
        return bound.scaled(weight)

    def _sum_of_squares(self, form: Form, whole: Node) -> list[Form]:
        terms = sort_terms(form, self.columns)
        if terms.others or (completed := complete_squares(terms, len(self.columns))) is None:
            raise NotConvex(_describe(whole))
        squares, rest = completed
        rest.add(Form(form.columns, form.values, form.constant))
        if rest.merged() or rest.constant < 0:
            raise NotConvex(_describe(whole))
        return [*squares, Form(constant=sqrt(rest.constant))]

    def _is_nonnegative(self, node: Node) -> bool:
        return interval_of(node, self.columns)[0] >= 0


def _size(form: Form) -> float:
    return max(map(abs, form.values), default=0.0) or 1.0


def _is_positive(node: Node) -> bool:
    return is_constant(node) and constant_value(node) > 0


def _describe(node: Node) -> str:
    text = str(node)
    return f"the term {text if len(text) < 80 else text[:77] + '...'} has no conic form here"
