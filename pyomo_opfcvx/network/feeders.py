"""Limits on the flows in radial parts, from Kirchhoff's current law alone.

A relaxation can waste any amount of power on a line with no rating. On a feeder, the currents of
the buses beyond a line limit its own, and so its losses.
"""

from dataclasses import replace

import numpy as np

from pyomo_opfcvx.arrays import Array, times
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.network import Network

_OUTWARD = 1 + 1e-9


def starting_domain(network: Network) -> Domain:
    """The network's limits, with the series flows that its feeders can carry."""
    graph, branches = network.graph, network.branches
    # Seen from its far end, a transformer's series current is scaled by its ratio.
    by_branch = _series_currents(network) * np.where(branches.direction > 0, 1, abs(branches.ratio))
    current = np.zeros(graph.line_count)
    np.maximum.at(current, branches.line, by_branch)
    reach = times(current, network.v_ceiling[graph.from_bus]) / np.abs(graph.ratio)
    ranges = np.array([-reach, reach]) * _OUTWARD
    return replace(Domain.of(network), active=ranges, reactive=ranges.copy())


def _series_currents(network: Network) -> Array:
    """Work inward from the leaves. The limit stays infinite on every branch of a cycle."""
    branches, count = network.branches, network.graph.bus_count
    bus = np.array([branches.from_bus, branches.to_bus])
    turns = np.array([np.abs(branches.ratio), np.ones(len(branches.ratio))])
    to_ground = times(np.abs(branches.shunts), network.v_ceiling[bus] / turns)
    injected, series = _bus_currents(network), np.full(len(branches.ratio), np.inf)
    for _ in range(count):
        ends = (series + to_ground) / turns
        unknown = np.isinf(ends)
        ends[unknown] = 0
        at_bus = _OUTWARD * (injected + np.bincount(bus.ravel(), ends.ravel(), count))
        others_known = np.bincount(bus[unknown], minlength=count)[bus] == unknown
        found = np.where(others_known, (at_bus[bus] - ends) * turns + to_ground, np.inf).min(axis=0)
        if not (found < series).any():
            break
        series = np.minimum(series, found)
    return series


def _bus_currents(network: Network) -> Array:
    """The largest current that each bus can exchange with its branches."""
    demand = np.array([network.demand.real, network.demand.imag])
    largest = np.abs(network.dispatch.supply_range() - demand).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        drawn = np.where(network.v_min > 0, np.hypot(*largest) / network.v_min, np.inf)
    return drawn + times(np.abs(network.shunt), network.v_ceiling)
