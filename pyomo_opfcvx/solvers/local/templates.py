"""Nonlinear terms grouped by shape, so that each shape is differentiated once.

A power network has thousands of terms but three or four shapes. One scalar CasADi graph of them
all would take longer to build than to solve.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_opfcvx.algebra.forms import Columns, Node, constant_value, is_constant
from pyomo_opfcvx.algebra.psd import PSDConstraintEigenvalue
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.local.program import Terms

_OPERATORS: dict[type, Callable[..., Any]] = {
    pyomo_expr.SumExpression: lambda *terms: reduce(operator.add, terms),
    pyomo_expr.LinearExpression: lambda *terms: reduce(operator.add, terms),
    pyomo_expr.ProductExpression: operator.mul,
    pyomo_expr.MonomialTermExpression: operator.mul,
    pyomo_expr.DivisionExpression: operator.truediv,
    pyomo_expr.PowExpression: operator.pow,
    pyomo_expr.NegationExpression: operator.neg,
    pyomo_expr.AbsExpression: ca.fabs,
    MaxExpression: lambda *terms: reduce(ca.fmax, terms),
    MinExpression: lambda *terms: reduce(ca.fmin, terms),
    pyomo_expr.Expr_ifExpression: lambda test, yes, no: ca.if_else(test, yes, no),
    pyomo_expr.EqualityExpression: operator.eq,
    pyomo_expr.InequalityExpression: operator.le,
    pyomo_expr.RangedExpression: lambda low, x, high: ca.logic_and(low <= x, x <= high),
}
_FUNCTIONS = (
    *("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
)

# An int is a variable's slot, None the next parameter, and a tuple an operator with its
# arguments. A literal exponent is a string, since as a float it could compare equal to a slot.
Shape = Any


class NotSmooth(Exception):
    """Carries the reason; the caller adds the component's name."""


@dataclass
class Template:
    """The terms of one shape: their numbers, and a row of columns and parameters for each."""

    shape: Shape
    terms: list[int] = field(default_factory=list)
    columns: list[list[int]] = field(default_factory=list)
    parameters: list[list[float]] = field(default_factory=list)

    def compiled(self, renumbered: Array) -> Terms:
        """With each column replaced by its new number."""
        parameters = np.array(self.parameters).reshape(len(self.terms), -1)
        columns = renumbered[np.array(self.columns)]
        return Terms(partial(_build, self.shape), np.array(self.terms), columns, parameters)


def _build(whole: Shape, x: ca.SX, p: ca.SX, functions: Any) -> ca.SX:
    unused = iter(range(p.numel()))

    def build(shape: Shape) -> Any:
        if isinstance(shape, tuple):
            kind = shape[0]
            apply = getattr(functions, kind) if isinstance(kind, str) else _OPERATORS[kind]
            return apply(*map(build, shape[1:]))
        if isinstance(shape, str):
            return float(shape)
        return p[next(unused)] if shape is None else x[shape]

    return build(whole)


class Templates:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.by_shape: dict[Shape, Template] = {}
        self.term_count = 0

    def add(self, node: Node) -> int:
        """Register a nonlinear term, and return its number."""
        columns: dict[int, int] = {}
        parameters: list[float] = []
        shape = self._shape(node, columns, parameters)
        template = self.by_shape.get(shape) or self.by_shape.setdefault(shape, Template(shape))
        template.terms.append(self.term_count)
        template.columns.append(list(columns))
        template.parameters.append(parameters)
        self.term_count += 1
        return self.term_count - 1

    def _shape(self, node: Node, slots: dict[int, int], parameters: list[float]) -> Shape:
        if isinstance(node, VarData) and not node.fixed:
            return slots.setdefault(self.columns.of(node), len(slots))
        if is_constant(node):
            parameters.append(constant_value(node))
            return None
        if node.is_named_expression_type():
            return self._shape(node.expr, slots, parameters)
        kind = node.__class__
        if kind is pyomo_expr.PowExpression and is_constant(node.args[1]):
            exponent = repr(constant_value(node.args[1]))
            return kind, self._shape(node.args[0], slots, parameters), exponent
        if kind is pyomo_expr.UnaryFunctionExpression and node.getname() in _FUNCTIONS:
            kind = node.getname()
        elif kind is pyomo_expr.InequalityExpression and node.strict:
            kind = "lt"
        elif kind is PSDConstraintEigenvalue:
            raise NotSmooth("it is a PSD constraint; use opfcvx.interior or opfcvx.clarabel")
        elif kind not in _OPERATORS:
            raise NotSmooth(f"it calls {node.getname()}, which has no derivative here")
        return (kind, *[self._shape(argument, slots, parameters) for argument in node.args])
