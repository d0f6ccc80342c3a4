"""The limits of a Pyomo model: a network's by the data's names, and the user's by their own.

Values come from the model and not from the data, since a user may have changed a bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Var, value

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.explanation import limits
from pyomo_opfcvx.certification.explanation.binding import binds
from pyomo_opfcvx.certification.explanation.limits import DISPATCH_LIMITS, SIDES, Limit, Weights
from pyomo_opfcvx.model.equations import dispatch_variables
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.relaxing.lifting import FoundNetwork

# A limit, and how far a component's bound moves with one of the limit's units.
Meanings = list[tuple[Limit, float]]

_RATINGS = {
    **{f"flow_limit_{end}": end for end in limits.ENDS},
    "flow_limit_across": "from",
    "ineq_sf_branch_thermal_limit": "from",
    "ineq_st_branch_thermal_limit": "to",
}
_FLOWS = {"pf": "from", "qf": "from", "pt": "to", "qt": "to"}
_PHYSICS = (
    *("p_balance", "q_balance", "reverse_c", "reverse_s", "cost_segment", "p_over", "q_over"),
    *(f"{flow}_definition" for flow in _FLOWS),
)


class NetworkLimits:
    """What the bounds of one block mean. It is an `OPFBlock`, or else a model that Egret built."""

    def __init__(self, block: Any, network: Network | None, base_mva: float) -> None:
        self.block, self.network, self.base = block, network, base_mva

    def meanings(self, component: Any, side: int) -> Meanings | None:
        """None if the component is the user's own; empty if it is physics, and no limit."""
        name, key = component.parent_component().local_name, component.index()
        bound = (component.lb, component.ub)[side]
        if component.parent_block().local_name == "coupling":
            return self._coupling(name, key, side)
        if name in _PHYSICS or (self.network is None and name.startswith("eq_")):
            return []
        if name in ("vm", "vmsq"):
            vm = math.sqrt(max(bound, 0)) if name == "vmsq" else bound
            limit = Limit("bus", str(key), f"v_{SIDES[side]}", round(vm, 12), "pu")
            return [(limit, 2 * vm if name == "vmsq" else 1.0)]
        if name in DISPATCH_LIMITS:
            kind, stem, unit = DISPATCH_LIMITS[name]
            field = f"{stem}_{SIDES[side]}"
            return [(Limit(kind, str(key), field, self._scaled(bound), unit), 1 / self.base)]
        if name in _RATINGS:
            return [self._rating(key, _RATINGS[name], bound)]
        if self.network is not None:
            return self._capability(self.network, key) if name == "capability" else None
        if name in _FLOWS:  # Egret also bounds each flow by the rating
            rating = self._scaled(abs(bound))
            limit = Limit("branch", str(key), "rating_long_term", rating, "MVA", _FLOWS[name])
            return [(limit, 1 / self.base)]
        return None

    def _scaled(self, per_unit: float) -> float:
        return float(f"{self.base * per_unit:.12g}")

    def _rating(self, branch: Any, end: str, bound: float) -> tuple[Limit, float]:
        network, size, unit = self.network, 1.0, "MVA"
        kind = "apparent" if network is None else network.options.flow_limit
        if network is not None and kind != "apparent":
            size = abs(network.branches.impedance[self._branch_positions[branch]].item())
            unit = limits.rating_unit(network)
        rating = bound if kind == "active" else math.sqrt(max(bound, 0) / size)
        limit = Limit("branch", str(branch), "rating_long_term", self._scaled(rating), unit, end)
        return limit, (1.0 if kind == "active" else 2 * rating * size) / self.base

    @cached_property
    def _branch_positions(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.block.branches)}

    def _coupling(self, name: str, key: Any, side: int) -> Meanings:
        if (network := self.network) is None:
            return []
        if name not in ("angle_limit", "angle_min", "angle_max"):
            return []
        by_line = np.zeros((2, network.graph.line_count))
        line = self._line_positions[key]
        by_line[side if name == "angle_limit" else int(name == "angle_max"), line] = math.radians(1)
        rates = limits.angle_rates(network, by_line)
        return _named(network, "angle", rates)

    @cached_property
    def _line_positions(self) -> dict[Any, int]:
        return {key: k for k, key in enumerate(self.block.bus_pairs)}

    def _capability(self, network: Network, key: Any) -> Meanings:
        rules = network.dispatch.capability_names
        x = np.array([variable.value or 0.0 for variable in dispatch_variables(self.block)])
        rates = limits.capability_rates(network, np.array([r == key for r in rules], float), x)
        return _named(network, "capability", rates / self.base)


def _named(network: Network, group: str, rates: Array) -> Meanings:
    return [
        (limit, rates.item(side, k))
        for side, k in np.argwhere(rates).tolist()
        if (limit := limits.limit_at(network, group, side, k)) is not None
    ]


class ModelLimits:
    """What the bounds of a whole model mean."""

    def __init__(self, networks: Sequence[FoundNetwork]) -> None:
        self._has_several = len(networks) > 1
        self._networks = {
            id(found.block): NetworkLimits(found.block, found.network, found.base_mva)
            for found in networks
            if found.base_mva is not None
        }

    def meanings(self, component: Any, side: int) -> Meanings:
        """What the lower (0) or upper (1) bound of a variable or a constraint stands for."""
        block = component.parent_block()
        if block.local_name == "coupling" and block.parent_block() is not None:
            block = block.parent_block()
        if (network := self._networks.get(id(block))) is not None and (
            found := network.meanings(component, side)
        ) is not None:
            label = block.name if self._has_several else None
            return [(replace(limit, block=label), factor) for limit, factor in found]
        kind = "variable" if component.ctype is Var else "constraint"
        field = "equal" if getattr(component, "equality", False) else ("lower", "upper")[side]
        bound = (component.lb, component.ub)[side]
        return [(Limit(kind, component.name, field, float(bound or 0), ""), 1.0)]


def model_shadow_prices(known: ModelLimits, duals: Iterable[tuple[Any, float]]) -> Weights:
    """The binding inequalities and bounds, at the model's current values.

    `duals` pairs each with the rate at which the minimised objective rises with its bound, or
    with NaN if that is unknown.
    """
    duals = list(duals)
    sizes = [abs(rate) for component, rate in duals if getattr(component, "equality", False)]
    typical = float(np.mean(sizes)) if sizes and np.mean(sizes) > 0 else 1.0
    return limits.summed(
        (limit, rate * factor)
        for component, dual in duals
        for side, rate in _binding_sides(component, dual, typical)
        for limit, factor in known.meanings(component, side)
    )


def _binding_sides(component: Any, dual: float, typical: float) -> Iterator[tuple[int, float]]:
    if getattr(component, "equality", False) or not (component.has_lb() or component.has_ub()):
        return
    level = component.value if component.ctype is Var else value(component.body, exception=False)
    if level is None:
        return
    lower, upper = component.lb, component.ub
    for side, (sign, bound) in enumerate(((1, lower), (-1, upper))):
        rate = max(sign * dual, 0.0)  # NaN stays NaN
        if bound is None or (lower == upper and not rate > 0):
            continue
        if binds(sign * (level - bound) / max(abs(bound), 1.0), rate / typical):
            yield side, rate
