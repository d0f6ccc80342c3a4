"""Evaluate a Pyomo model at its variables' values, whoever supplied them."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Block, Constraint, value

from pyomo_opfcvx.algebra.forms import active_objective


@contextmanager
def trying(values: Iterable[tuple[Any, float]]) -> Iterator[None]:
    """Give variables other values for a moment."""
    before = []
    try:
        for variable, number in values:
            before.append((variable, variable.value))
            variable.set_value(number, True)
        yield
    finally:
        for variable, number in before:
            variable.set_value(number, True)


def objective_value(model: Block) -> float:
    objective = active_objective(model)
    return 0.0 if objective is None else evaluate(objective.expr)


def worst_residual(model: Block, used: Iterable[Any]) -> tuple[float, str]:
    """The largest violation of an active constraint or a used variable's bounds, and its owner."""
    worst, owner = 0.0, None
    checks = [(v, v.lb, v, v.ub) for v in used]
    for constraint in model.component_data_objects(Constraint, active=True):
        checks.append((constraint, *constraint.to_bounded_expression(True)))
    for component, lower, body, upper in checks:
        level = evaluate(body)
        excess = max(0 if lower is None else lower - level, 0 if upper is None else level - upper)
        if math.isnan(level) or excess > worst:
            worst, owner = (math.inf if math.isnan(level) else excess), component
    return worst, "nothing" if owner is None else owner.name


def evaluate(expression: Any) -> float:
    """The value, or NaN where there is none."""
    try:
        number = value(expression, exception=False)
    except ArithmeticError:
        return math.nan
    return math.nan if number is None or isinstance(number, complex) else float(number)
