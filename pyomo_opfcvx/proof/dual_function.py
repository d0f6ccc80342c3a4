"""The Lagrangian dual function of a network's OPF. Every bound on a case comes from here.

Beside V* A V, which `VoltageDual` bounds, the Lagrangian is a constant plus Σ (f(x) - price x)
over the dispatch, and each of those terms is minimised over its own limits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_opfcvx.arrays import Array, near_minimum, times
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.limits import apparent_limit_ends, linear_flow_limits
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.ranges import injection_ranges, reachable_dispatch
from pyomo_opfcvx.proof.voltage_dual import (
    Terms,
    VoltageDual,
    VoltageMultipliers,
    blank_fields,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Multipliers(VoltageMultipliers):
    """The paper's Θ."""

    balance: Array  # complex, by bus: the prices of active and reactive power
    apparent: Array  # complex, by branch end with an apparent-power limit
    capability: Array

    @classmethod
    def zeros(cls, network: Network) -> Multipliers:
        return cls(
            balance=np.zeros(network.graph.bus_count, dtype=complex),
            apparent=np.zeros(len(apparent_limit_ends(network)[0]), dtype=complex),
            capability=np.zeros(len(network.dispatch.capability_limit)),
            **blank_fields(network.graph, len(network.branches.names)),
        )


class DualFunction(VoltageDual):
    def __init__(self, network: Network) -> None:
        self.network, dispatch = network, network.dispatch
        self.ends, self.ratings = apparent_limit_ends(network)
        self.end_bus = np.concatenate([network.branches.from_bus, network.branches.to_bus])
        self.box = reachable_dispatch(network)
        self._flows = network.flows.conj().T.tocsr()
        self._gains, self._rules = dispatch.injection.T.tocsr(), dispatch.capability.T.tocsr()
        self._sizes = abs(self._flows), abs(self._gains), abs(self._rules)
        longest = np.diff(self._flows.indptr).max(initial=0)
        limits = linear_flow_limits(network)
        super().__init__(Circuit.of(network), Domain.of(network), limits, longest)

    def zeros(self) -> Multipliers:
        return Multipliers.zeros(self.network)

    def own_terms(self, multipliers: Multipliers, cutoff: float) -> Terms:
        network, dispatch, buses = self.network, self.network.dispatch, slice(self.graph.bus_count)
        weight, balance = max(multipliers.cost_weight, 0.0), multipliers.balance
        flow_sizes, gain_sizes, rule_sizes = self._sizes
        on_flows = balance[self.end_bus]
        on_flows_size = np.abs(on_flows)
        on_flows[self.ends] += multipliers.apparent
        on_flows_size[self.ends] += np.abs(multipliers.apparent)
        slope, slope_size = (self._flows @ on_flows).real, flow_sizes @ on_flows_size
        slope[buses] += (balance * network.shunt).real
        slope_size[buses] += np.abs(balance * network.shunt)

        on_rules, price = self._on_rules(multipliers), self.prices(multipliers)
        price_size = gain_sizes @ np.abs(balance) + rule_sizes @ np.abs(on_rules)
        x = dispatch.costs.best_response(price, weight, *self.box)
        reach = np.where(np.isfinite(self.box), np.abs(self.box), np.abs(x)).max(axis=0)
        least = [
            weight * dispatch.costs.below(x) - price * x,
            balance.real * network.demand.real,
            balance.imag * network.demand.imag,
            -np.abs(multipliers.apparent) * self.ratings,
            -on_rules * dispatch.capability_limit,
            np.array([-weight * cutoff if weight else 0.0]),
        ]
        size = weight * dispatch.costs.magnitude(x).sum() + price_size @ reach
        return Terms(slope, slope_size, np.concatenate(least), size)

    def injections_within(self, multipliers: Multipliers, room: float) -> Array:
        costs, weight = self.network.dispatch.costs, multipliers.cost_weight
        slope, squares = weight * costs.polynomials[1:3]
        box = near_minimum(slope - self.prices(multipliers), squares, self.box, room)
        is_quadratic = ~costs.polynomials[3:].any(axis=0) & (squares >= 0)
        is_quadratic[list(costs.curves)] = False
        return injection_ranges(self.network, *np.where(is_quadratic, box, self.box))

    def prices(self, multipliers: Multipliers) -> Array:
        """What each dispatch variable earns, less what its capability rules charge."""
        earned = (self._gains @ multipliers.balance.conj()).real
        return earned - self._rules @ self._on_rules(multipliers)

    def affordable(self, multipliers: Multipliers) -> Multipliers:
        """Clip the prices at which an unlimited generator would make the function -inf.

        This is a repair for solvers' multipliers. A bound's validity does not rest on it.
        """
        dispatch, gains = self.network.dispatch, self._gains
        unlimited = np.isinf(dispatch.box)
        if not unlimited.any():
            return multipliers
        weight = np.array(max(multipliers.cost_weight, 0.0))
        slopes = np.array([times(weight, side) for side in dispatch.costs.slope_range()])
        slopes += self._rules @ self._on_rules(multipliers)
        slopes = np.where(unlimited, slopes, [[-np.inf], [np.inf]])
        alone = np.flatnonzero(np.diff(gains.indptr) == 1)
        bus, gain = (part[gains.indptr[alone]] for part in (gains.indices, gains.data))
        balance = multipliers.balance.copy()
        for prices, sign in ((balance.real, gain.real), (balance.imag, gain.imag)):
            used = sign != 0
            low, high = np.sort(slopes[:, alone[used]] / sign[used], axis=0)
            np.maximum.at(prices, bus[used], low)
            np.minimum.at(prices, bus[used], high)
        return replace(multipliers, balance=balance)

    def _on_rules(self, multipliers: Multipliers) -> Array:
        is_equality, on_rules = self.network.dispatch.capability_is_equality, multipliers.capability
        return np.where(is_equality, on_rules, np.maximum(on_rules, 0))
