"""Rewrite expressions in voltage magnitudes over the squared magnitudes, exactly."""

from __future__ import annotations

import math
from collections.abc import Iterable

from pyomo.core import sqrt, value
from pyomo.core.expr import PowExpression, identify_variables
from pyomo.core.expr.visitor import ExpressionReplacementVisitor
from pyomo.repn import generate_standard_repn

from pyomo_opfcvx.algebra.forms import Columns, Node, is_constant
from pyomo_opfcvx.model.sites import Site


class Magnitudes:
    def __init__(self, sites: Iterable[Site]) -> None:
        self.pairs: list[tuple[Node, Node]] = []  # a magnitude, and its square
        self.refused: list[Node] = []
        self._parts: dict[int, tuple[Node, Node]] = {}  # vr or vj -> the other part, and |V|²
        for site in sites:
            self.pairs += zip(site.vm, site.products.vmsq)
            self._add_rectangular(site)
        self._square = {id(magnitude): square for magnitude, square in self.pairs}

    def tighten_squares(self) -> None:
        """Carry the magnitudes' bounds and fixed values over to their squares."""
        for magnitude, square in self.pairs:
            lower, upper = (magnitude.value,) * 2 if magnitude.fixed else magnitude.bounds
            if lower is not None and (square.lb is None or max(lower, 0) ** 2 > square.lb):
                square.setlb(max(lower, 0) ** 2)
            if upper is not None and (square.ub is None or upper * abs(upper) < square.ub):
                square.setub(upper * abs(upper))

    def relations(self, constraint: Node) -> list[Node]:
        """The constraint over the squares. Linear limits on one or two magnitudes are squared."""
        columns = Columns()
        form, lower, upper = columns.constraint_form(constraint)
        weights = [
            (w, self._square.get(id(columns.variables[k]))) for k, w in form.merged().items()
        ]
        signs = [weight > 0 for weight, _ in weights]
        simple = not form.terms and all(square is not None for _, square in weights)
        if simple and len(set(signs)) == len(signs):
            sides = [
                _squared(
                    [(sign * w, square) for w, square in weights], sign * (end - form.constant)
                )
                for sign, end in ((1, upper), (-1, lower))
                if math.isfinite(end)
            ]
            if all(side is not None for side in sides):
                if lower == upper and (len(weights) == 1 or lower == form.constant):
                    return [sides[0] == 0] if signs != [False] else [sides[1] == 0]
                return [side <= 0 for side in sides]
        lower, body, upper = constraint.to_bounded_expression()
        body = self.rewrite(body)
        return [body == upper if constraint.equality else (lower, body, upper)]

    def rewrite(self, expression: Node) -> Node:
        parts = generate_standard_repn(expression, compute_values=False)
        terms = [parts.constant]
        terms += [a * self._root(x) for a, x in zip(parts.linear_coefs, parts.linear_vars)]
        squares = {
            id(x): value(a)
            for a, (x, y) in zip(parts.quadratic_coefs, parts.quadratic_vars)
            if x is y
        }
        for a, (x, y) in zip(parts.quadratic_coefs, parts.quadratic_vars):
            if id(x) in self._square and id(y) in self._square:
                u, v = self._square[id(x)], self._square[id(y)]
                terms.append(a * (u if x is y else sqrt(u * v)))
            elif (
                x is y
                and id(x) in self._parts
                and squares.get(id(self._parts[id(x)][0])) == value(a)
            ):
                terms.append(a / 2 * self._parts[id(x)][1])  # half from vr², half from vj²
            else:
                terms.append(a * self._root(x) * self._root(y))
        if parts.nonlinear_expr is not None:
            terms.append(_Substitution(self).walk_expression(parts.nonlinear_expr))
        return sum(terms)

    def _root(self, variable: Node) -> Node:
        square = self._square.get(id(variable))
        return variable if square is None else sqrt(square)

    def _add_rectangular(self, site: Site) -> None:
        anchored = set()
        for vr, vj, square, island in zip(
            site.vr, site.vj, site.products.vmsq, site.products.graph.island
        ):
            on_axis = vj.fixed and vj.value == 0 and (vr.value if vr.fixed else vr.lb or -1) >= 0
            if on_axis and island not in anchored:
                anchored.add(island)
                self.pairs.append((vr, square))
                continue
            self._parts |= {id(vr): (vj, square), id(vj): (vr, square)}
            reach = math.inf if square.ub is None else math.sqrt(square.ub) * (1 - 1e-12)
            for part in (vr, vj):
                lower, upper = part.bounds
                if (
                    part.fixed
                    or (lower is not None and lower > -reach)
                    or (upper is not None and upper < reach)
                ):
                    self.refused.append(part)


class _Substitution(ExpressionReplacementVisitor):
    """Replace a power of a magnitude by half that power of its square."""

    def __init__(self, magnitudes: Magnitudes) -> None:
        super().__init__(remove_named_expressions=True)
        self._magnitudes = magnitudes

    def beforeChild(self, node: Node, child: Node, position: int) -> tuple[bool, Node]:
        squares = self._magnitudes._square
        if (
            isinstance(child, PowExpression)
            and id(child.args[0]) in squares
            and is_constant(child.args[1])
        ):
            return False, squares[id(child.args[0])] ** (child.args[1] / 2)
        if id(child) in squares:
            return False, sqrt(squares[id(child)])
        return super().beforeChild(node, child, position)


def uses(expression: Node, variable_ids: set[int]) -> Node | None:
    """One of the given variables that the expression depends on."""
    return next((v for v in identify_variables(expression, False) if id(v) in variable_ids), None)


def _squared(weights: list[tuple[float, Node]], limit: float) -> Node | None:
    """An expression that is <= 0 just when Σ weight sqrt(square) <= limit, if that is convex."""
    a, left = next(((w, square) for w, square in weights if w > 0), (0.0, 0.0))
    b, right = next(((-w, square) for w, square in weights if w < 0), (0.0, 0.0))
    if not a or not b:
        return a * a * left - b * b * right - limit * abs(limit)
    if limit < 0:
        return None
    return a * a * left - b * b * right - limit**2 - (2 * b * limit * sqrt(right) if limit else 0)
