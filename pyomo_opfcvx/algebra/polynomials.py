"""Expand an expression in a few chosen variables, and leave the rest of it as it is."""

from __future__ import annotations

from collections.abc import Container

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    DivisionExpression,
    NegationExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
    identify_variables,
)

from pyomo_opfcvx.algebra.forms import Node

# The sorted ids of a monomial's variables -> its coefficient, which is any expression.
Polynomial = dict[tuple[int, ...], Node]


class Expander:
    """Coefficients stay symbolic, so they follow the model's mutable parameters."""

    def __init__(self, variable_ids: Container[int]) -> None:
        self.variable_ids = variable_ids
        self.opened: list[Node] = []  # the named expressions that were expanded

    def expand(self, node: Node) -> Polynomial:
        if find_variable(node, self.variable_ids) is None:
            return {(): node}
        if node.is_variable_type():
            return {(id(node),): 1}
        if node.is_named_expression_type():
            self.opened.append(node)
            return self.expand(node.expr)
        if isinstance(node, SumExpression):
            total: Polynomial = {}
            for term in node.args:
                for monomial, coefficient in self.expand(term).items():
                    total[monomial] = total.get(monomial, 0) + coefficient
            return total
        if isinstance(node, NegationExpression):
            return multiply({(): -1}, self.expand(node.args[0]))
        if isinstance(node, ProductExpression):
            return multiply(*map(self.expand, node.args))
        if isinstance(node, DivisionExpression):
            above, below = node.args
            if find_variable(below, self.variable_ids) is None:
                return multiply({(): 1 / below}, self.expand(above))
        return self.expand_function(node)

    def expand_function(self, node: Node) -> Polynomial:
        """Anything but a sum or a product counts as a coefficient."""
        return {(): node}


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left, a in first.items():
        for right, b in second.items():
            monomial = tuple(sorted(left + right))
            product[monomial] = product.get(monomial, 0) + a * b
    return product


def find_variable(expression: Node, variable_ids: Container[int]) -> Node | None:
    """One of the given variables that is in the expression."""
    if expression.__class__ in native_types:
        return None
    return next((v for v in identify_variables(expression) if id(v) in variable_ids), None)


def is_identical(first: Node, second: Node) -> bool:
    """Whether two expressions are the same tree over the same components."""
    if first is second:
        return True
    if first.__class__ in native_types or second.__class__ in native_types:
        return {first.__class__, second.__class__} <= native_types and first == second
    if first.__class__ is not second.__class__ or first.is_component_type():
        return False
    if isinstance(first, UnaryFunctionExpression) and first.getname() != second.getname():
        return False
    return (
        first.is_expression_type()
        and first.nargs() == second.nargs()
        and all(map(is_identical, first.args, second.args))
    )
