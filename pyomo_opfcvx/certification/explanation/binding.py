"""The limits that bind at an AC point, and their shadow prices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import polynomial as poly

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.explanation import limits
from pyomo_opfcvx.certification.explanation.limits import ByLimit, Weights
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, branch_state
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers

# An interior point stops short of a limit by its barrier over the multiplier. So a limit binds if
# it is all but touched, or if it is near and has more of the barrier in its price than its slack.
TOUCHING, NEAR = 1e-6, 1e-3


def shadow_prices(dual: DualFunction, point: Point, multipliers: Multipliers | None) -> Weights:
    """The cost saved by loosening each binding limit one of its units; NaN with no multipliers."""
    slacks = _slacks(network := dual.network, point)
    if multipliers is None:
        rates = ByLimit(*(np.full(slack.shape, math.nan) for slack in slacks))
        chosen = ByLimit(*(slack <= TOUCHING for slack in slacks))
    else:
        rates = _rates(dual, point, multipliers)
        price = float(np.abs(multipliers.balance).mean()) or 1.0
        chosen = ByLimit(*(binds(slack, rate / price) for slack, rate in zip(slacks, rates)))
    # Of a range that is a single value, only a side that is worth moving counts.
    for group in ("voltage", "dispatch", "angle"):
        mask = getattr(chosen, group)
        mask &= ~mask.all(axis=0) | (getattr(rates, group) > 0)
    return {
        limit: rate / limits.per_unit(limit.unit, network.base_mva)
        for limit, rate in limits.named(network, rates, chosen).items()
    }


def binds(slack: Any, relative_rate: Any) -> Any:
    return (slack <= TOUCHING) | ((slack <= NEAR) & (relative_rate > slack))


def binding_fields(prices: Weights) -> dict[str, Any]:
    entries = [
        limit.entry(price=None if math.isnan(price) else price)
        for limit, price in limits.ranked(prices)
    ]
    return {"binding_limits": entries, "_shadow_prices": prices}


def _slacks(network: Network, point: Point) -> ByLimit:
    branches, dispatch = network.branches, network.dispatch
    power, current, series = branch_state(network, point)
    flow = {
        "apparent": np.abs(power),
        "active": power.real,
        "current": np.abs(current),
        "voltage-difference": np.abs([series, series]),
    }[network.options.flow_limit]
    angle = branches.direction * point.line_angles(network)[branches.line]
    return ByLimit(
        np.array([point.vm - network.v_min, network.v_max_given - point.vm]),
        np.array([point.dispatch - dispatch.lower, dispatch.upper - point.dispatch]),
        branches.rating - flow,
        np.array([angle - branches.angle_min, branches.angle_max - angle]),
        np.tile(dispatch.capability_limit - dispatch.capability @ point.dispatch, (2, 1)),
    )


def _rates(dual: DualFunction, point: Point, multipliers: Multipliers) -> ByLimit:
    """A variable's limits have no multipliers of their own; they hold the Lagrangian's slope."""
    network, graph = dual.network, dual.network.graph
    phase = np.append(point.va, (point.va[graph.from_bus] + point.shift)[graph.shifted])
    direction = np.exp(1j * phase)
    pull = dual.matrix(multipliers)[0] @ (point.vm[dual.node_bus] * direction)
    on_voltage = np.bincount(dual.node_bus, 2 * (direction.conj() * pull).real)
    paid = dual.prices(multipliers)
    below, above = _marginal_costs(network, point.dispatch)
    # The multipliers are those of half-planes in W, which move |W| times as fast as the angle.
    on_angle = np.array([limits.family(multipliers, f"angle_{side}") for side in limits.SIDES])
    size = point.vm[graph.from_bus] * point.vm[graph.to_bus]
    return ByLimit(
        limits.by_side(on_voltage),
        np.maximum([below - paid, paid - above], 0),
        limits.rating_rates(network, multipliers),
        limits.angle_rates(network, on_angle[:, : graph.line_count] * size),
        limits.capability_rates(network, multipliers.capability, point.dispatch),
    )


def _marginal_costs(network: Network, x: Array) -> Array:
    """The slopes of the costs just below and just above x, which differ at a curve's corner."""
    costs = network.dispatch.costs
    slopes = np.tile(poly.polyval(x, poly.polyder(costs.polynomials), tensor=False), (2, 1))
    for k, curve in costs.curves.items():
        segments = np.searchsorted(curve.x[1:-1], x[k] + np.array([-10, 10]) * TOUCHING)
        slopes[:, k] += curve.slopes[segments]
    return slopes
