"""An interval around an expression's values, within its variables' bounds and its own domain."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

import numpy as np
from pyomo.core.expr import (
    DivisionExpression,
    PowExpression,
    ProductExpression,
    UnaryFunctionExpression,
)
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_opfcvx.algebra.forms import Columns, Node, constant_value, is_constant
from pyomo_opfcvx.algebra.quadratics import as_power

Interval = tuple[float, float]
_ANYTHING = -inf, inf


def interval_of(node: Node, columns: Columns) -> Interval:
    form = columns.form(node)
    low, high = columns.interval(form)
    for coefficient, term in form.terms:
        least, most = product_interval((coefficient, coefficient), _term(term, columns))
        low, high = low + least, high + most
    return (low, high) if low <= high else _ANYTHING


@np.errstate(all="ignore")
def _term(node: Node, columns: Columns) -> Interval:
    if (power := as_power(node)) is not None:
        factor, base, exponent = power
        return product_interval(
            (factor, factor), power_interval(interval_of(base, columns), exponent)
        )
    name = node.getname() if isinstance(node, UnaryFunctionExpression) else ""
    kinds = ProductExpression | DivisionExpression | PowExpression | MaxExpression | MinExpression
    if not (name or isinstance(node, kinds)):
        return _ANYTHING
    parts = [interval_of(argument, columns) for argument in node.args]
    lows, highs = zip(*parts)
    if isinstance(node, MaxExpression):
        return max(lows), max(highs)
    if isinstance(node, MinExpression):
        return min(lows), min(highs)
    if isinstance(node, ProductExpression):
        return product_interval(parts[0], parts[1])
    if isinstance(node, DivisionExpression):
        return product_interval(parts[0], power_interval(parts[1], -1.0))
    if name == "sqrt":
        return power_interval(parts[0], 0.5)
    if name == "abs":
        return _magnitude(parts[0])
    if name == "exp":
        return _hull(np.exp(parts[0]))
    if name in ("log", "log10"):
        return _hull(getattr(np, name)(np.maximum(parts[0], 0.0)))
    if not name and is_constant(node.args[0]) and (base := constant_value(node.args[0])) > 0:
        return _hull(np.power(base, parts[1]))
    return _ANYTHING


@np.errstate(all="ignore")
def power_interval(base: Interval, exponent: float) -> Interval:
    low, high = base
    if exponent % 2 == 0:
        low, high = _magnitude(base)
    elif exponent % 1:
        low, high = max(low, 0.0), max(high, 0.0)
    elif exponent < 0 and low < 0 <= high:
        return _ANYTHING
    # Adding zero turns -0.0, whose reciprocal is negative, into 0.0.
    return _hull(np.power([low + 0.0, high + 0.0], exponent))


def _magnitude(interval: Interval) -> Interval:
    low, high = interval
    return max(low, -high, 0.0), max(-low, high)


def product_interval(first: Interval, second: Interval) -> Interval:
    return _hull([a * b if a and b else 0.0 for a in first for b in second])


def _hull(numbers: Iterable[float]) -> Interval:
    ordered = sorted(map(float, numbers))
    return ordered[0], ordered[-1]
