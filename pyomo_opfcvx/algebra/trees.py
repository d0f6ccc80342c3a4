"""Questions about a Pyomo expression as it was written."""

from __future__ import annotations

from collections.abc import Container

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import UnaryFunctionExpression, identify_variables

from pyomo_opfcvx.algebra.forms import Node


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
