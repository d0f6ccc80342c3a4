"""The costs' convex conjugates, (6), as terms of Dual OPF."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from pyomo.core import Block, Constraint, ConstraintList, VarList, quicksum

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.costs import convex_expansion
from pyomo_opfcvx.model.expressions import add_variables, row_sums
from pyomo_opfcvx.network.costs import Curve
from pyomo_opfcvx.network.dispatch import Dispatch


def add_conjugate_costs(model: Block, dispatch: Dispatch) -> Node:
    """Return the least of cost - price * x, summed over the dispatch.

    Each variable's price, plus the multipliers of its limits, must equal its marginal cost.
    """
    floor = np.where(dispatch.capability_is_equality, -np.inf, 0)
    on_rules = add_variables(model, "capability_price", dispatch.capability_names, floor)
    gains = sp.vstack([dispatch.injection.real, dispatch.injection.imag, -dispatch.capability])
    prices = row_sums(gains.T, [*model.p_price.values(), *model.q_price.values(), *on_rules])
    terms = [-limit * price for limit, price in zip(dispatch.capability_limit.tolist(), on_rules)]
    model.cost_term, model.cost_segment = VarList(), ConstraintList()
    model.marginal_cost = Constraint(dispatch.labels)
    for k, (lower, upper) in enumerate(np.transpose(dispatch.box).tolist()):
        on_limits, limit_term = _limits(model, lower, upper)
        if k in dispatch.costs.minorants:
            marginal, term = _curve(model, dispatch.costs.minorants[k])
        else:
            marginal, term = _polynomial(model, dispatch.costs.polynomials[:, k], lower, upper)
        model.marginal_cost[dispatch.labels[k]] = prices[k] + on_limits - marginal == 0
        terms += [limit_term, term]
    return quicksum(terms)


def _variable(model: Block, lower: float | None = None, upper: float | None = None) -> Node:
    variable = model.cost_term.add()
    variable.bounds = lower, upper
    return variable


def _limits(model: Block, lower: float, upper: float) -> tuple[Node, Node]:
    """The net multiplier of a variable's limits, and its term in the objective."""
    if lower == upper:
        multiplier = _variable(model)
        return multiplier, lower * multiplier
    sides = [
        (sign * _variable(model, 0), end)
        for sign, end in ((1, lower), (-1, upper))
        if np.isfinite(end)
    ]
    return sum(multiplier for multiplier, _ in sides), sum(m * end for m, end in sides)


def _curve(model: Block, curve: Curve) -> tuple[Node, Node]:
    """A marginal cost between the outer slopes, at which some corner of the curve is best."""
    marginal = _variable(model, float(curve.slopes[0]), float(curve.slopes[-1]))
    height = _variable(model)
    for x, y in zip(curve.x.tolist(), curve.y.tolist()):
        model.cost_segment.add(height <= y - x * marginal)
    return marginal, height


def _polynomial(model: Block, coefficients: Array, lower: float, upper: float) -> tuple[Node, Node]:
    """Each power takes a share of the marginal cost, and pays its own conjugate for it."""
    origin, facing, expanded = convex_expansion(coefficients, lower, upper)
    factors = np.append(expanded, 0.0).tolist()
    term, slope = factors[0], factors[1]
    for power, factor in enumerate(factors[2:], start=2):
        if not factor:
            continue
        # A fractional power needs a nonnegative base, so its share comes in two signed parts.
        parts = [(1, None)] if power == 2 else [(1, 0), (-1, 0)]
        for sign, floor in parts:
            share = _variable(model, floor)
            slope = slope + sign * share
            term = term - (power - 1) * factor * (share / (power * factor)) ** (power / (power - 1))
    return facing * slope, term - origin * facing * slope
