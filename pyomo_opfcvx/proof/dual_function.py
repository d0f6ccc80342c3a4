"""The Lagrangian dual function of OPF, evaluated with an allowance for rounding.

Every lower bound on a network comes from here, and so does `verify`'s. It trusts nothing about
the multipliers: any numbers at all give a valid bound, and good ones give a tight one.

At an AC point, the cost is at least the Lagrangian

    constant + Σ (f(x) - price x) + V* A V,

and V* A V >= V* E V for E = A - F F*, whatever F is. Each |E_ij| |V_i| |V_j| is at most
|E_ij| (|V_i|² + |V_j|²) / 2, which leaves a sum of terms in one variable each to minimise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, box_minimum, times
from pyomo_opfcvx.network.cuts import Domain, cuts
from pyomo_opfcvx.network.limits import angle_sectors, apparent_limit_ends, linear_flow_limits
from pyomo_opfcvx.network.network import Network

LIMIT_FAMILIES = ("angle_min", "angle_max", "flow_limit_from", "flow_limit_to", "flow_limit_across")
FAMILIES = (
    *LIMIT_FAMILIES,
    *("c_min", "c_max", "s_min", "s_max", "lifted_low", "lifted_high", "wide_angle"),
    *("current_from", "current_to", "active_min", "active_max", "reactive_min", "reactive_max"),
    *("loss_low", "loss_high"),
)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The paper's Θ, and a factor of A(Θ)."""

    cost_weight: float  # one for a bound on the cost, zero for a proof of infeasibility
    balance: Array  # complex, by bus: the prices of active and reactive power
    apparent: Array  # complex, by branch end with an apparent-power limit
    inequalities: Array  # [family, line or branch]
    capability: Array
    factor: Sparse  # complex; a row for each bus, then one for each shifted line

    @classmethod
    def zeros(cls, network: Network) -> Multipliers:
        graph = network.graph
        return cls(
            1.0,
            np.zeros(graph.bus_count, dtype=complex),
            np.zeros(len(apparent_limit_ends(network)[0]), dtype=complex),
            np.zeros((len(FAMILIES), len(network.branches.names))),
            np.zeros(len(network.dispatch.capability_limit)),
            sp.csr_array((graph.bus_count + int(graph.shifted.sum()), 0), dtype=complex),
        )

    def times(self, scale: float) -> Multipliers:
        return Multipliers(
            scale * self.cost_weight,
            scale * self.balance,
            scale * self.apparent,
            scale * self.inequalities,
            scale * self.capability,
            math.sqrt(scale) * self.factor,
        )

    @property
    def uses_cuts(self) -> bool:
        return bool(self.inequalities[len(LIMIT_FAMILIES) :].any())


class DualFunction:
    """The dual function over the network's limits and, if given, the cuts of a domain."""

    def __init__(self, network: Network, domain: Domain | None = None) -> None:
        self.network, graph = network, network.graph
        families = linear_flow_limits(network) | ({} if domain is None else cuts(network, domain))
        self.domain = domain = domain or Domain.of(network)
        families |= angle_sectors(network.graph, *domain.angle)
        self.rows = sp.vstack([rows.matrix for rows in families.values()], format="csr")
        self.limits = np.concatenate([rows.limit for rows in families.values()])
        self.slots = (
            np.concatenate(
                [np.full(len(r.owners), FAMILIES.index(n)) for n, r in families.items()]
            ),
            np.concatenate([rows.owners for rows in families.values()]),
        )
        self.ends, self.ratings = apparent_limit_ends(network)
        self.end_bus = np.concatenate([network.branches.from_bus, network.branches.to_bus])
        # Behind a shifter sits a node with its from bus's |V| and an angle of its own.
        self.node_bus = np.concatenate([np.arange(graph.bus_count), graph.from_bus[graph.shifted]])
        self.from_node = graph.from_bus.copy()
        self.from_node[graph.shifted] = np.arange(graph.bus_count, len(self.node_bus))
        self.box = _reachable_dispatch(network)
        self._coefficients = sp.vstack([network.flows.conj(), self.rows]).T.tocsr()
        self._sizes = abs(self._coefficients)

    def matrix(
        self, multipliers: Multipliers, direction: Array | None = None
    ) -> tuple[Sparse, Array]:
        """A(Θ) without the voltage limits' multipliers, and the size of what each row sums."""
        network, graph = self.network, self.network.graph
        on_flows = multipliers.balance[self.end_bus]
        on_flows_size = np.abs(on_flows)
        on_flows[self.ends] += multipliers.apparent
        on_flows_size[self.ends] += np.abs(multipliers.apparent)
        on_rows = np.maximum(multipliers.inequalities[self.slots], 0)
        slope = (self._coefficients @ np.concatenate([on_flows, on_rows])).real
        size = self._sizes @ np.concatenate([on_flows_size, on_rows])
        slope[: graph.bus_count] += (multipliers.balance * network.shunt).real
        size[: graph.bus_count] += np.abs(multipliers.balance * network.shunt)
        if direction is not None:
            slope, size = slope + direction, size + np.abs(direction)
        own, mutual = graph.split(slope)
        own_size, mutual_size = graph.split(size)
        buses, count = np.arange(graph.bus_count), len(self.node_bus)
        row = np.concatenate([buses, self.from_node, graph.to_bus])
        column = np.concatenate([buses, graph.to_bus, self.from_node])
        entries = np.concatenate([own, mutual / 2, mutual.conj() / 2])
        sizes = np.concatenate([own_size, *[np.abs(mutual_size)] * 2])
        matrix = sp.csr_array((entries, (row, column)), (count, count))
        return matrix, np.bincount(row, sizes, count)

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(
        self, multipliers: Multipliers, direction: Array | None = None, cutoff: float = 0.0
    ) -> float:
        """A lower bound on cost_weight * (cost - cutoff) + direction @ products at AC points."""
        network, dispatch, factor = self.network, self.network.dispatch, multipliers.factor
        weight, balance = max(multipliers.cost_weight, 0.0), multipliers.balance
        matrix, size = self.matrix(multipliers, direction)
        residual = (matrix - factor @ factor.conj().T).tocsr()
        diagonal, spread = residual.diagonal(), abs(residual).sum(axis=1)
        magnitude = abs(factor)
        size = size + magnitude @ magnitude.sum(axis=0) + spread
        # A sum of n rounded terms is off by at most n eps times the sum of their sizes. The 64
        # covers the operations behind each coefficient.
        longest = sum(
            np.diff(m.tocsr().indptr).max(initial=0) for m in (self._sizes, factor, residual)
        )
        rounding = (longest + 64) * np.finfo(float).eps
        slope = diagonal.real - (spread - np.abs(diagonal)) - rounding * size
        voltages = box_minimum(np.bincount(self.node_bus, slope), *self.domain.voltage**2)

        on_rules = multipliers.capability
        on_rules = np.where(dispatch.capability_is_equality, on_rules, np.maximum(on_rules, 0))
        price = (balance.conj() @ dispatch.injection).real - on_rules @ dispatch.capability
        price_size = np.abs(balance) @ abs(dispatch.injection)
        price_size += np.abs(on_rules) @ abs(dispatch.capability)
        x = dispatch.costs.best_response(price, weight, *self.box)
        reach = np.where(np.isfinite(self.box), np.abs(self.box), np.abs(x)).max(axis=0)
        parts = np.concatenate(
            [
                voltages,
                weight * dispatch.costs.below(x) - price * x,
                balance.real * network.demand.real,
                balance.imag * network.demand.imag,
                -np.abs(multipliers.apparent) * self.ratings,
                -np.maximum(multipliers.inequalities[self.slots], 0) * self.limits,
                -on_rules * dispatch.capability_limit,
                [-weight * cutoff if weight else 0.0],
            ]
        )
        sizes = (
            np.abs(parts).sum() + weight * dispatch.costs.magnitude(x).sum() + price_size @ reach
        )
        return float(math.fsum(parts) - rounding * sizes) if np.isfinite(sizes) else -math.inf

    def affordable(self, multipliers: Multipliers) -> Multipliers:
        """Clip the prices at which an unlimited generator would make the function -inf.

        This is a repair for solvers' multipliers. A bound's validity does not rest on it.
        """
        dispatch = self.network.dispatch
        unlimited = np.isinf(dispatch.box)
        if not unlimited.any():
            return multipliers
        by_variable = dispatch.injection.tocsc()
        weight = np.array(max(multipliers.cost_weight, 0.0))
        least, greatest = (times(weight, slopes) for slopes in dispatch.costs.slope_range())
        least, greatest = np.where(unlimited, [least, greatest], [[-np.inf], [np.inf]])
        alone = np.flatnonzero(np.diff(by_variable.indptr) == 1)
        bus, gain = (
            part[by_variable.indptr[alone]] for part in (by_variable.indices, by_variable.data)
        )
        balance = multipliers.balance.copy()
        for prices, sign in ((balance.real, gain.real), (balance.imag, gain.imag)):
            used = sign != 0
            low, high = np.sort(np.array([least, greatest])[:, alone[used]] / sign[used], axis=0)
            np.maximum.at(prices, bus[used], low)
            np.minimum.at(prices, bus[used], high)
        return replace(multipliers, balance=balance)


def _reachable_dispatch(network: Network) -> Array:
    """The dispatch limits, narrowed to what the rest of each bus could possibly balance."""
    graph, ceiling = network.graph, network.v_ceiling
    mutual = ceiling[graph.from_bus] * ceiling[graph.to_bus]
    capacity = abs(network.outflow) @ np.concatenate([ceiling**2, mutual, mutual])
    capacity = 1.001 * (capacity + np.abs(network.demand))
    lower, upper = (side.copy() for side in network.dispatch.box)
    for part in (network.dispatch.injection.real, network.dispatch.injection.imag):
        entries = part.tocoo()
        used = entries.data != 0
        bus, variable, gain = entries.row[used], entries.col[used], entries.data[used]
        for sign in (1.0, -1.0):
            least = box_minimum(sign * gain, lower[variable], upper[variable])
            endless = np.isinf(least)
            slack = np.where(endless, 0, np.maximum(-least, 0))
            room = (capacity + 1.001 * np.bincount(bus, slack, len(capacity)))[bus] / np.abs(gain)
            held = np.bincount(bus, endless, len(capacity))[bus] == endless
            np.fmin.at(upper, variable[held & (sign * gain > 0)], room[held & (sign * gain > 0)])
            np.fmax.at(lower, variable[held & (sign * gain < 0)], -room[held & (sign * gain < 0)])
    # Limits that cross only mean that there is no AC point; keep the box a box.
    crossed = lower > upper
    return np.where(crossed, network.dispatch.box, [lower, upper])
