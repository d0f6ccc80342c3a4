"""Ranges that a network's limits imply, on which bounds and cuts rest."""

from dataclasses import replace

import numpy as np

from pyomo_opfcvx.arrays import Array, box_minimum, row_ranges, times
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.dispatch import Dispatch
from pyomo_opfcvx.network.feeders import starting_domain
from pyomo_opfcvx.network.limits import apparent_limit_ends
from pyomo_opfcvx.network.network import Network

_OUTWARD = 1e-13


def whole_domain(network: Network) -> Domain:
    """The ranges that hold every AC point of the network."""
    active, reactive = injection_ranges(network, *reachable_dispatch(network))
    return replace(starting_domain(network), bus_active=active, bus_reactive=reactive)


def injection_ranges(network: Network, lower: Array, upper: Array) -> Array:
    """The range of each bus's S, as `Circuit` defines it, for a dispatch between these limits.

    It is [active or reactive, lower or upper, bus]. What a shifter's line takes counts as a load.
    """
    branches, count, reach = network.branches, network.graph.bus_count, _largest_products(network)
    shifted = np.flatnonzero(np.tile(network.graph.shifted[branches.line], 2))
    ratings = np.full(network.flows.shape[0], np.inf)
    ends, limits = apparent_limit_ends(network)
    ratings[ends] = limits
    flows, bus = abs(network.flows) @ reach, np.concatenate([branches.from_bus, branches.to_bus])
    spread = np.bincount(bus[shifted], np.minimum(flows, ratings)[shifted], count)
    # Y is a rounded sum of the branches' admittances.
    size = np.bincount(bus, flows, count) + times(np.abs(network.shunt), reach[:count])
    spread = spread + _OUTWARD * (size + np.abs(network.demand))
    injection, demand = network.dispatch.injection, network.demand
    supplies = [row_ranges(part, lower, upper) for part in (injection.real, injection.imag)]
    return np.array(supplies) - [[demand.real], [demand.imag]] + [-spread, spread]


def _largest_products(network: Network) -> Array:
    graph, ceiling = network.graph, network.v_ceiling
    mutual = times(ceiling[graph.from_bus], ceiling[graph.to_bus])
    return np.concatenate([ceiling**2, mutual, mutual])


def reachable_dispatch(network: Network) -> Array:
    """The dispatch limits, narrowed to the capability lines and to what each bus could balance."""
    capacity = abs(network.outflow) @ _largest_products(network)
    capacity = 1.001 * (capacity + np.abs(network.demand))
    lower, upper = _within_capability(network.dispatch)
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


def _within_capability(dispatch: Dispatch) -> Array:
    """Each rule a P + b Q <= limit bounds either power, given the other's limits."""
    box, rules = np.array(dispatch.box), dispatch.capability
    for row, limit in enumerate(dispatch.capability_limit.tolist()):
        entries = slice(*rules.indptr[row : row + 2])
        columns, gains = rules.indices[entries], rules.data[entries]
        least = box_minimum(gains, *box[:, columns])
        for k in np.flatnonzero(gains):
            others = np.delete(least, k).sum()
            end = (limit - others + 1e-9 * (abs(limit) + abs(others))) / gains[k]
            if gains[k] > 0:
                box[1, columns[k]] = min(box[1, columns[k]], end)
            else:
                box[0, columns[k]] = max(box[0, columns[k]], end)
    return box
