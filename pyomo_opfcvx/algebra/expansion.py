"""Read a Pyomo expression as a polynomial, in time that is linear in its size."""

from __future__ import annotations

from collections.abc import Callable

from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    DivisionExpression,
    Expr_ifExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from pyomo_opfcvx.algebra.forms import Node, constant_value
from pyomo_opfcvx.algebra.polynomials import (
    Monomial,
    Polynomial,
    Symbols,
    add,
    constant,
    is_number,
    single,
    times,
)

_Pending = list[tuple[Node, float, Monomial]]


class Expander:
    """Parameters become numbers, and so do the fixed variables that `is_symbol` turns down.

    One term times a sum is multiplied out. Powers and products of sums are not, and nor is a
    sum like 1 - z, which is more use as a factor.
    """

    def __init__(self, symbols: Symbols, is_symbol: Callable[[Node], bool]) -> None:
        self.symbols, self.is_symbol = symbols, is_symbol

    def is_number(self, node: Node) -> bool:
        return node.__class__ in native_types or not node.is_potentially_variable()

    def is_leaf(self, node: Node) -> bool:
        """Whether to make a symbol of something that is not a variable."""
        return not node.is_expression_type()

    def expand(self, expression: Node) -> Polynomial:
        total: Polynomial = {}
        # A stack, since a chain like level[t] = level[t - 1] + ... can be very deep.
        pending: _Pending = [(expression, 1.0, ())]
        while pending:
            node, scale, by = pending.pop()
            if isinstance(node, VarData):
                if node.fixed and not self.is_symbol(node):
                    scale *= constant_value(node)
                else:
                    by = times(by, ((self.symbols.of(node), 1),))
            elif self.is_number(node):
                scale *= constant_value(node)
            else:
                if scale and (part := self._open(node, scale, by, pending)) is not None:
                    add(total, part, scale, by)
                continue
            total[by] = total.get(by, 0.0) + scale
        return self.symbols.opened({monomial: k for monomial, k in total.items() if k})

    def _open(self, node: Node, scale: float, by: Monomial, pending: _Pending) -> Polynomial | None:
        """The node's polynomial, or None if its parts have been put on the stack."""
        symbols = self.symbols
        if self.is_leaf(node):
            return single(symbols.of(node))
        if isinstance(node, ProductExpression):
            return self._product(node, scale, by, pending)
        if isinstance(node, SumExpression):
            if by and node.nargs() == 2 and any(map(self.is_number, node.args)):
                return self._factor(self.expand(node))
            pending += [(term, scale, by) for term in reversed(node.args)]
        elif isinstance(node, NegationExpression):
            pending.append((node.args[0], -scale, by))
        elif node.is_named_expression_type():
            pending.append((node.expr, scale, by))
        elif isinstance(node, DivisionExpression):
            ((monomial, factor),) = symbols.whole(
                symbols.power(self.expand(node.args[1]), -1)
            ).items()
            pending.append((node.args[0], scale * factor, times(by, monomial)))
        elif isinstance(node, PowExpression) and self.is_number(node.args[1]):
            return symbols.power(self.expand(node.args[0]), constant_value(node.args[1]))
        elif isinstance(node, UnaryFunctionExpression) and node.getname() == "sqrt":
            return symbols.power(self.expand(node.args[0]), 0.5)
        elif isinstance(node, Expr_ifExpression) and is_number(test := self.expand(node.args[0])):
            pending.append((node.args[1 if test else 2], scale, by))
        else:
            arguments = (constant(0) if isinstance(a, str) else self.expand(a) for a in node.args)
            return symbols.function(node, tuple(arguments))
        return None

    def _product(
        self, node: Node, scale: float, by: Monomial, pending: _Pending
    ) -> Polynomial | None:
        left, right = node.args
        if not self.is_number(left) and (self.is_number(right) or not right.is_expression_type()):
            left, right = right, left
        if self.is_number(left):
            pending.append((right, scale * constant_value(left), by))
            return None
        first = self._factor(self.expand(left))
        if len(first) <= 1:
            pending += [(right, scale * k, times(by, monomial)) for monomial, k in first.items()]
            return None
        second = self.expand(right)
        if len(self._factor(second)) > 1:
            first = self.symbols.whole(first)
        total: Polynomial = {}
        for monomial, coefficient in self.symbols.whole(second).items():
            add(total, first, coefficient, monomial)
        return total

    def _factor(self, polynomial: Polynomial) -> Polynomial:
        is_offset = len(polynomial) == 2 and () in polynomial
        return self.symbols.whole(polynomial) if is_offset else polynomial
