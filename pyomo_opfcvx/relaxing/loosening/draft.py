"""A new Pyomo model over the symbols, in which rows are tried out and then kept."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyomo.core import Any as AnyIndex
from pyomo.core import ConcreteModel, Constraint, Objective, Var
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    identify_variables,
    replace_expressions,
)

from pyomo_opfcvx.algebra.cones import Cones
from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.polynomials import Symbols, add, is_number
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.relaxing.reading.ranges import Ranges
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row

_CONSTANT_TOLERANCE = 1e-9


class Draft:
    def __init__(self, symbols: Symbols, ranges: Ranges) -> None:
        self.symbols, self.ranges = symbols, ranges
        self.model = ConcreteModel()
        self.model.x = Var(AnyIndex, dense=False)
        self.variables: dict[int, Node] = {}
        self.checked: dict[Row, Node] = {}  # the expressions of the nonlinear rows
        self._cones = Cones()
        self._constraint, self._objective = Constraint(expr=relation(0, 0, 0)), Objective(expr=0.0)
        self._constraint.construct()
        self._objective.construct()

    def variable(self, symbol: int) -> Node:
        if (variable := self.variables.get(symbol)) is None:
            variable = self.variables[symbol] = self.model.x[symbol]
            self.bound(symbol, *self.ranges.declared(symbol))
        return variable

    def bound(self, symbol: int, lower: float, upper: float) -> None:
        variable = self.variable(symbol)
        variable.lower = float(lower) if lower > -math.inf else None
        variable.upper = float(upper) if upper < math.inf else None

    def is_convex(self, row: Row) -> bool:
        symbols = self.symbols
        if row.is_equation:
            return symbols.slopes(row.body) is not None
        for symbol in symbols.leaves(row.body) & self.ranges.stated.keys() & self.variables.keys():
            self.bound(symbol, *self.ranges.declared(symbol))
        body = symbols.expression(row.body, self.variable)
        if self._accepts(row, body if row.is_objective else relation(row.lower, body, row.upper)):
            return True
        # Multiplying out can hide a cone that the author's brackets show.
        return row.fate is Fate.KEPT and self._accepts(row, self._copy(row.source.expr))

    def _accepts(self, row: Row, expression: Node) -> bool:
        try:
            if row.is_objective:
                self._objective.sense = row.source.sense
                self._objective.set_value(expression)
                self._cones.add_objective(self._objective)
            else:
                self._constraint.set_value(expression)
                self._cones.add_constraint(self._constraint)
        except ModelError:
            return False
        self.checked[row] = expression
        return True

    def _copy(self, expression: Node) -> Node:
        copies = {
            id(v): v.value if v.fixed else self.variable(self.symbols.of(v))
            for v in identify_variables(expression)
        }
        return replace_expressions(expression, copies)


def relation(lower: float, body: Node, upper: float) -> Node:
    if lower == upper:
        return EqualityExpression((body, upper))
    if lower == -math.inf:
        return InequalityExpression((body, upper), False)
    if upper == math.inf:
        return InequalityExpression((lower, body), False)
    return RangedExpression((lower, body, upper), False)


def placeholder() -> Node:
    """A constraint that always holds. Older Pyomo has no such expression of its own."""
    is_expression = isinstance(Constraint.Feasible, InequalityExpression)
    return Constraint.Feasible if is_expression else relation(-math.inf, 0, 1)


def holds_anyway(row: Row) -> bool:
    """Whether nothing is left of a row but a true statement."""
    if not is_number(row.body):
        return (row.lower, row.upper) == (-math.inf, math.inf)
    value = row.body.get((), 0.0)
    slack = _CONSTANT_TOLERANCE * max(abs(value), 1.0)
    return row.lower - slack <= value <= row.upper + slack


def row_relation(row: Row, symbols: Symbols, node_of: Callable[[int], Node], defined: int) -> Node:
    """An equation is written `defined == ...` if it can be, so that a solver may substitute it."""
    if row.is_equation and abs(slope := row.body.get(((defined, 1),), 0.0)) == 1:
        rest = add(add({((defined, 1),): 1.0}, row.body, -slope), {(): row.upper}, slope)
        return EqualityExpression((node_of(defined), symbols.expression(rest, node_of)))
    return relation(row.lower, symbols.expression(row.body, node_of), row.upper)


def left_side(row: Row, symbols: Symbols) -> int:
    """The variable that the author put alone on the left, or -1."""
    if row.is_equation and isinstance(
        written := getattr(row.source, "expr", 0), EqualityExpression
    ):
        return symbols.position.get(id(written.args[0]), -1)
    return -1
