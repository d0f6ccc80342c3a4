"""Upper voltage limits that the power balance implies, where the data give none."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pyomo_opfcvx.arrays import Array, times

if TYPE_CHECKING:
    from pyomo_opfcvx.network.network import Network

HUGE_VOLTAGE = 100.0


def implied_voltage_ceiling(network: Network) -> Array:
    """Upper voltage limits, with infinite and huge ones replaced by what (4e) implies.

    With g = Re Y_kk > 0, a bus that can supply at most P has g v² - v Σ|Y_kl| v_l <= P.
    Reactive power gives a second such bound.
    """
    ceiling = network.v_max_given.copy()
    if (ceiling < HUGE_VOLTAGE).all():
        return ceiling
    graph, count = network.graph, network.graph.bus_count
    own = network.outflow[:, :count].diagonal()
    mutual = abs(network.outflow[:, count : count + graph.line_count]).tocoo()
    neighbour = graph.from_bus[mutual.col] + graph.to_bus[mutual.col] - mutual.row
    spare = network.dispatch.supply_range()[1] - [network.demand.real, network.demand.imag]
    for _ in range(count):
        before = np.count_nonzero(ceiling < HUGE_VOLTAGE)
        pull = np.bincount(mutual.row, times(mutual.data, ceiling[neighbour]), count)
        for part, supply in zip((np.real, np.imag), np.maximum(spare, 0)):
            with np.errstate(all="ignore"):
                root = (pull + np.sqrt(pull**2 + 4 * part(own) * supply)) / (2 * part(own))
            usable = (part(own) > 1e-6 * np.abs(own)) & (network.v_max >= HUGE_VOLTAGE)
            ceiling = np.where(usable, np.fmin(ceiling, root * (1 + 1e-6)), ceiling)
        if np.count_nonzero(ceiling < HUGE_VOLTAGE) == before:
            break
    return ceiling
