"""Points of a user's model, checked against the model itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException, reverse_ad

from pyomo_opfcvx.algebra.forms import Node, active_objective
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.model.equations import dispatch_variables
from pyomo_opfcvx.model.staleness import lineage
from pyomo_opfcvx.network.costs import Curve
from pyomo_opfcvx.network.point import FEASIBILITY_TOLERANCE, Violation
from pyomo_opfcvx.proof.verdict import zero_margin
from pyomo_opfcvx.relaxing.lifting import FoundNetwork, Lifting
from pyomo_opfcvx.solvers.local.residuals import evaluate


class ModelPoints:
    """A point is the values of `variables`: those that are not fixed, and that the model uses."""

    def __init__(self, model: Block, lifting: Lifting) -> None:
        self.lifting, self.objective = lifting, active_objective(model)
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        # A block's constraints may use variables from anywhere in its model.
        *_, root = lineage(model)
        self._original = [(v, v.value) for v in root.component_data_objects(Var)]
        self._heights = [height for found in lifting.networks for height in _heights(found)]

    @cached_property
    def variables(self) -> list[Node]:
        parts = [self.objective, *self.constraints]
        used = {id(v): v for part in parts for v in identify_variables(part.expr, False)}
        declared = [used.pop(id(v)) for v, _ in self._original if id(v) in used]
        self._original += [(v, v.value) for v in used.values()]
        return [*declared, *used.values()]

    @cached_property
    def _snapped(self) -> list[Node]:
        chosen = [
            *(variable for variable in self.variables if not variable.is_continuous()),
            *identify_variables(self.objective.expr),
            *(power for _, power, *_ in self._heights),
        ]
        return [variable for variable in chosen if not variable.fixed]

    def read(self) -> Array:
        return np.array([variable.value for variable in self.variables], dtype=float)

    def write(self, point: Array) -> None:
        for variable, number in zip(self.variables, point.tolist(), strict=True):
            variable.set_value(None if math.isnan(number) else number, True)

    def restore(self) -> None:
        """Give the model the values that it came with."""
        for variable, number in self._original:
            variable.set_value(number, True)

    def checked(self) -> Candidate:
        """The model's current point, with all that follows from its voltages and powers exact."""
        # A steep cost, or a big-M beside an integer, would profit from even the tolerance.
        for variable in self._snapped:
            if (x := variable.value) is not None and math.isfinite(x):
                nearest = _within(x, variable) if variable.is_continuous() else round(x)
                if abs(x - nearest) <= FEASIBILITY_TOLERANCE:
                    variable.set_value(float(nearest), True)
        self.lifting.settle()
        for height, power, curve, unit in self._heights:
            if not height.fixed and power.value is not None:
                height.set_value(curve(power.value) / unit, True)
        point, violation = self.read(), self._worst_violation()
        cost = int(self.objective.sense) * evaluate(self.objective.expr)
        if not math.isfinite(cost):
            return Candidate(
                point, math.inf, Violation(math.inf, f"objective {self.objective.name}")
            )
        return Candidate(point, cost, violation)

    def zero_margin(self, point: Array) -> float:
        self.write(point)
        sense, cost = int(self.objective.sense), evaluate(self.objective.expr)
        slopes = _slopes(self.objective.expr)
        heights: dict[int, Any] = {id(height): rest for height, *rest in self._heights}
        loads = [
            np.abs(n.network.demand).sum() for n in self.lifting.networks if n.network is not None
        ]
        step = FEASIBILITY_TOLERANCE * min(sum(loads) or 1.0, 1.0)
        changes = []
        for variable, slope in slopes.items():
            power, curve, unit = heights.get(id(variable), (variable, lambda x: x, 1.0))
            if not power.fixed and power.is_continuous():
                moved = power.value + np.array([-step, step])
                within = _within(moved, power)
                changes.append(
                    [
                        sense * slope * (curve(x) - curve(power.value)) / unit
                        for x in (0.0, *within, *moved)
                    ]
                )
        table = np.array(changes).reshape(-1, 5).T
        return zero_margin(sense * cost, table[0], table[1:3], table[3:])

    def _worst_violation(self) -> Violation:
        worst, owner = 0.0, None
        for variable in self.variables:
            if (x := variable.value) is None or not math.isfinite(x):
                return Violation(math.inf, f"variable {variable.name}")
            if (excess := max(abs(x - _within(x, variable)), _off_domain(x, variable))) > worst:
                worst, owner = excess, variable
        for constraint in self.constraints:
            if not (excess := _distance(constraint)) <= worst:
                worst, owner = (math.inf if math.isnan(excess) else excess), constraint
        return Violation(float(worst), "nothing" if owner is None else owner.name)


def _heights(found: FoundNetwork) -> Iterator[tuple[Node, Node, Curve, float]]:
    """For each piecewise cost of a block: its variable, the power, the true curve, and the unit."""
    if found.network is None:
        return
    dispatch, powers = found.network.dispatch, dispatch_variables(found.block)
    for k, curve in dispatch.costs.curves.items():
        if (label := dispatch.labels[k]) in found.block.piecewise_cost:
            yield (
                found.block.piecewise_cost[label],
                powers[k],
                curve,
                dispatch.costs.minorants[k].unit,
            )


def _within(x: Array | float, variable: Node) -> Node:
    lower, upper = variable.bounds
    x = x if lower is None else np.maximum(x, lower)
    return x if upper is None else np.minimum(x, upper)


def _off_domain(x: float, variable: Node) -> float:
    if variable.is_continuous():
        return 0.0
    if variable.is_integer():
        return abs(x - round(x))
    return 0.0 if x in variable.domain else math.inf


def _distance(constraint: Node) -> float:
    """How far a constraint is missed. Squaring a tiny rating must not hide an overload, so a
    nonlinear inequality whose slope is less than one is measured along that slope."""
    lower, body, upper = constraint.to_bounded_expression(True)
    level = evaluate(body)
    excess = max(0 if lower is None else lower - level, 0 if upper is None else level - upper)
    if math.isnan(level):
        return math.nan
    if excess <= FEASIBILITY_TOLERANCE**2 or lower == upper or body.polynomial_degree() in (0, 1):
        return excess
    steepness = math.hypot(*(slope for v, slope in _slopes(body).items() if not v.fixed))
    return max(excess, excess / max(steepness, math.sqrt(excess)))


def _slopes(expression: Node) -> Node:
    """The slope in each variable, at the current values; none where there is no derivative."""
    slopes = ComponentMap()
    try:
        slopes.update(
            (v, slope) for v, slope in reverse_ad(expression).items() if isinstance(v, VarData)
        )
    except (ArithmeticError, ValueError, DifferentiationException, AttributeError):
        slopes.clear()
    return slopes
