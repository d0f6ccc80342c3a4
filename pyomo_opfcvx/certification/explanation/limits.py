"""Limits as the data names them, and their multipliers in the data's terms."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.elements import number
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.dual_function import Multipliers
from pyomo_opfcvx.proof.voltage_dual import FAMILIES, VoltageMultipliers

SIDES = ("min", "max")
ENDS = ("from", "to")
# Dispatch kind -> its element, the stem of its limits' fields, and their unit.
DISPATCH_LIMITS = {
    "pg": ("generator", "p", "MW"),
    "qg": ("generator", "q", "MVAr"),
    "dcpf": ("dc_branch", "p", "MW"),
    "dcqf": ("dc_branch", "qf", "MVAr"),
    "dcqt": ("dc_branch", "qt", "MVAr"),
}


@dataclass(frozen=True)
class Limit:
    """A field of an Egret element, or a side of a user's constraint or variable."""

    kind: str
    name: str
    field: str
    value: float
    unit: str
    end: str | None = None  # a rating holds at both ends of its branch
    block: str | None = None

    def entry(self, **figures: Any) -> dict[str, Any]:
        entry: dict[str, Any] = {"kind": self.kind, "name": self.name, "limit": self.field}
        entry |= {"value": self.value, "unit": self.unit, **figures}
        return entry if self.block is None else entry | {"block": self.block}


Weights = dict[Limit, float]


class ByLimit(NamedTuple):
    """A number for every limit of a network. Each array is [side or end, element]."""

    voltage: Array
    dispatch: Array
    rating: Array
    angle: Array
    capability: Array  # [first or second point of the curve, rule]


def summed(weights: Iterable[tuple[Limit, float]]) -> Weights:
    total: Weights = defaultdict(float)
    for limit, weight in weights:
        total[limit] += weight
    return dict(total)


def ranked(weights: Weights) -> list[tuple[Limit, float]]:
    """Heaviest first, with the two ends of a branch as one limit."""
    merged = summed((replace(limit, end=None), weight) for limit, weight in weights.items())
    return sorted(merged.items(), key=lambda item: -item[1])


def per_unit(unit: str, base_mva: float) -> float:
    """How many of a unit make one per unit, or one radian."""
    return {"pu": 1.0, "": 1.0, "deg": math.degrees(1)}.get(unit, base_mva)


def rating_unit(network: Network) -> str:
    return "MW" if network.options.flow_limit == "active" else "MVA"


def named(network: Network, weights: ByLimit, chosen: ByLimit) -> Weights:
    """The weights of the chosen limits. What the data does not limit is left out."""
    found = (
        (limit, weight.item(side, k))
        for group, weight, mask in zip(ByLimit._fields, weights, chosen)
        for side, k in np.argwhere(mask).tolist()
        if (limit := limit_at(network, group, side, k)) and math.isfinite(limit.value)
    )
    return summed(found)


def limit_at(network: Network, group: str, side: int, k: int) -> Limit | None:
    elements, branches = network.data.data["elements"], network.branches

    def given(kind: str, name: str, field: str, unit: str, end: str | None = None) -> Limit:
        return Limit(kind, name, field, number(elements[kind][name], field, math.inf), unit, end)

    if group == "voltage":
        return given("bus", network.graph.buses[k], f"v_{SIDES[side]}", "pu")
    if group == "rating":
        unit = rating_unit(network)
        return given("branch", branches.names[k], "rating_long_term", unit, ENDS[side])
    if group == "angle":
        angle = (branches.angle_min, branches.angle_max)[side][k]
        value = round(math.degrees(angle), 10)
        return Limit("branch", branches.names[k], f"angle_diff_{SIDES[side]}", value, "deg")
    if group == "capability":
        name, rule = network.dispatch.capability_names[k]
        field = f"qc{side + 1}_{SIDES[rule == 'upper']}"
        return None if rule == "power_factor" else given("generator", name, field, "MVAr")
    kind, name = network.dispatch.labels[k]
    if kind not in DISPATCH_LIMITS:
        return None
    element, stem, unit = DISPATCH_LIMITS[kind]
    field = f"{stem}_{SIDES[side]}"
    if kind == "dcpf" and elements[element][name].get(field) is None:
        field = "rating_long_term"
    limit = given(element, name, field, unit)
    # Some limits are zero unless the data gives them.
    is_zero = (network.dispatch.lower, network.dispatch.upper)[side][k] == 0
    return replace(limit, value=0.0) if is_zero else limit


def by_side(slope: Array) -> Array:
    """A Lagrangian that rises with a variable leans on its lower limit, and else on its upper."""
    return np.maximum([slope, -slope], 0)


def rating_rates(network: Network, multipliers: Multipliers) -> Array:
    """The Lagrangian's fall with each rating, by end."""
    branches, kind = network.branches, network.options.flow_limit
    rates, limited = np.zeros((2, len(branches.names))), branches.limited
    if kind == "apparent":
        rates[:, limited] = np.abs(multipliers.apparent).reshape(2, -1)
        return rates
    rates[0] = family(multipliers, "flow_limit_from") + family(multipliers, "flow_limit_across")
    rates[1] = family(multipliers, "flow_limit_to")
    if kind != "active":  # these rows limit rating² |z|
        rates[:, limited] *= 2 * (branches.rating * np.abs(branches.impedance))[limited]
    return rates


def angle_rates(network: Network, by_line: Array) -> Array:
    """Hand each line's rates to the branches whose limits are its tightest, in equal parts."""
    branches, along = network.branches, network.branches.direction > 0
    own = np.array([branches.angle_min, branches.angle_max])
    own = np.where(along, own, -own[::-1])
    tightest = own == np.array(network.angle_limits)[:, branches.line]
    ties = np.array([np.bincount(branches.line, side)[branches.line] for side in tightest])
    rates = tightest * by_line[:, branches.line] / np.maximum(ties, 1)
    return np.where(along, rates, rates[::-1])


def capability_rates(network: Network, on_rules: Array, dispatch: Array) -> Array:
    """A capability line runs through two points, and moves with each by its nearness to P."""
    rules, units = network.dispatch, network.data.data["elements"].get("generator", {})
    rates = np.zeros((2, len(on_rules)))
    for k in np.flatnonzero((on_rules > 0) & ~rules.capability_is_equality).tolist():
        name = rules.capability_names[k][0]
        first, second = (number(units[name], key, 0.0) for key in ("pc1", "pc2"))
        share = (network.base_mva * dispatch[rules.columns["pg"][name]] - first) / (second - first)
        on_q = abs(rules.capability[k, rules.columns["qg"][name]])
        rates[:, k] = on_rules[k] * on_q * np.maximum([1 - share, share], 0)
    return rates


def family(multipliers: VoltageMultipliers, name: str) -> Array:
    return np.maximum(multipliers.inequalities[FAMILIES.index(name)], 0)
