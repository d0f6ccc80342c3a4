"""Why no operating point exists: the limits that a checked proof leans on.

A ray proves that a weighted sum of the constraints cannot hold. Loosening a limit takes its
multiplier times the loosening from that proof, so limits are weighed by their multipliers, times
a loosening of a like size in each unit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.explanation import limits, wording
from pyomo_opfcvx.certification.explanation.limits import ByLimit, Limit, Weights
from pyomo_opfcvx.certification.explanation.plain_causes import plain_cause
from pyomo_opfcvx.presentation.summary import quantity
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.tree import Node, Proof
from pyomo_opfcvx.proof.voltage_dual import VoltageMultipliers

# Loosenings of a like size: in per unit, in radians, and as a share of the load that a ray prices.
VOLTAGE_STEP, ANGLE_STEP, POWER_STEP = 0.05, 0.1, 0.25
# A unit that can make no active power, such as a condenser, is seldom what is amiss.
IDLE_WEIGHT = 0.01
_LEAST_SHARE, _LEAST_NEED, _MOST_LISTED, _MOST_SAID = 1e-3, 0.02, 100, 3
_ANGLE_CUTS = ("c_min", "c_max", "s_min", "s_max", "lifted_low", "lifted_high", "wide_angle")


@dataclass(frozen=True)
class Conflict:
    entries: list[dict[str, Any]] = field(default_factory=list)
    sentence: str = ""

    @classmethod
    def of(cls, weights: Weights, needs: Sequence[str] = ()) -> Conflict:
        """`needs` are clauses on what the limits stand in the way of."""
        total = sum(weights.values())
        heaviest = limits.ranked(weights)[:_MOST_LISTED] if 0 < total < math.inf else []
        least = min(_LEAST_SHARE * total, heaviest[0][1] / 10) if heaviest else 0.0
        entries = [limit.entry(share=w / total) for limit, w in heaviest if w >= least]
        said = [e for e in entries[:_MOST_SAID] if e["share"] >= entries[0]["share"] / 3]
        return cls(
            entries, wording.sentence([*needs, *dict.fromkeys(map(wording.describe_limit, said))])
        )


def find_conflict(dual: DualFunction, proof: Proof) -> Conflict:
    cause = plain_cause(network := dual.network)
    if cause is not None and cause.is_proof:
        return Conflict(Conflict.of(cause.weights).entries, cause.sentence)
    parts: list[tuple[Limit, float]] = []
    prices = np.zeros(network.graph.bus_count, dtype=complex)
    for ray in rays(dual.zeros(), proof):
        weights = _weights(dual, ray)
        if 0 < (total := sum(weights.values())) < math.inf:
            parts += shares(weights)
            prices += ray.balance / total
    if cause is None:
        clauses = needs(network.graph.buses, network.demand, prices, network.base_mva)
        return Conflict.of(limits.summed(parts), clauses)
    # The surplus is half of the proof. The other half is why losses cannot take it up.
    halves = [*shares(cause.weights), *shares(limits.summed(parts))]
    return Conflict(Conflict.of(limits.summed(halves)).entries, cause.sentence)


def shares(weights: Weights) -> list[tuple[Limit, float]]:
    total = sum(weights.values())
    return [(limit, w / total) for limit, w in weights.items()] if 0 < total < math.inf else []


def needs(
    buses: Sequence[str], demand: Array, prices: Array, base_mva: float, where: str = ""
) -> list[str]:
    """The load of the buses with the highest prices, in a ray whose limits weigh one in all."""
    active, reactive = prices.real * demand.real, prices.imag * demand.imag
    part, unit = (np.real, "MW") if active.sum() >= reactive.sum() else (np.imag, "MVAr")
    price, load = part(prices), part(demand)
    if not POWER_STEP * (price * load).sum() > _LEAST_NEED:
        return []  # the load is not what is amiss
    pocket = np.flatnonzero((load > 0) & (price >= price[load > 0].max(initial=0) / 2))
    if not len(pocket):
        return []
    names = [buses[k] for k in pocket[np.argsort(-(price * load)[pocket], kind="stable")]]
    verb = "needs" if len(names) == 1 else "need"
    return [f"{wording.buses(names)}{where} {verb} {quantity(base_mva * load[pocket].sum(), unit)}"]


def power_step(demand: Array, prices: Array) -> float:
    """A loosening of a power, to set beside those of a voltage and an angle."""
    highest = np.abs(prices).max(initial=0.0)
    priced_load = float(np.abs(prices) @ np.abs(demand) / highest) if highest else 0.0
    return POWER_STEP * (priced_load or 1.0)


def rays(zeros: Any, proof: Proof) -> Iterator[Any]:
    """The proof's own multipliers, or those of the last step in each leaf of a tree."""
    if not isinstance(proof, Node):
        yield proof
        return
    pending = [(proof, proof.steps[-1:])]
    while pending:
        node, last = pending.pop()
        pending += [(child, child.steps[-1:] or last) for child in node.children]
        for step in [] if node.children else last:
            own = zeros if step.multipliers is None else proof.read(step.multipliers, zeros)
            # A leaf ends with a ray, or with probes that leave some range empty.
            found = [proof.read(probe.multipliers, own) for probe in step.probes] or [own]
            yield from (ray for ray in found if ray.cost_weight <= 0)


def cut_angle_rates(ray: VoltageMultipliers, angle_limits: Any) -> Array:
    """The Lagrangian's fall with each line's angle limits, through half-planes and cuts."""
    lines = slice(len(angle_limits[0]))
    on_sides = np.array([limits.family(ray, f"angle_{side}")[lines] for side in limits.SIDES])
    # The cuts hold the cosine of half the angle's range, which either limit widens.
    on_cuts = sum(limits.family(ray, name)[lines] for name in _ANGLE_CUTS)
    half_width = np.minimum((angle_limits[1] - angle_limits[0]) / 2, np.pi)
    return on_sides + on_cuts * np.sin(half_width) / 2


def _weights(dual: DualFunction, ray: Multipliers) -> Weights:
    network, branches = dual.network, dual.network.branches
    on_voltage = 2 * limits.by_side(-np.bincount(dual.node_bus, ray.diagonal))
    on_dispatch = limits.by_side(-dual.prices(ray))
    idle = network.dispatch.positions("pg")
    on_dispatch[:, idle[~np.array(network.dispatch.box)[:, idle].any(axis=0)]] *= IDLE_WEIGHT

    on_rating, limited = limits.rating_rates(network, ray), branches.limited
    current = np.array([limits.family(ray, f"current_{end}") for end in limits.ENDS])
    on_rating[:, limited] += (2 * current * np.abs(branches.impedance))[:, limited] * (
        branches.rating[limited]
    )
    on_angle = cut_angle_rates(ray, network.angle_limits)

    step = power_step(network.demand, ray.balance)
    middle = np.nan_to_num(np.mean(network.dispatch.box, axis=0), posinf=0.0, neginf=0.0)
    weights = ByLimit(
        VOLTAGE_STEP * on_voltage,
        step * on_dispatch,
        step * on_rating,
        ANGLE_STEP * limits.angle_rates(network, on_angle),
        step * limits.capability_rates(network, ray.capability, middle),
    )
    least = 1e-5 * max(weight.max(initial=0.0) for weight in weights)
    return limits.named(network, weights, ByLimit(*(weight > least for weight in weights)))
