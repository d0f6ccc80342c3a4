"""Causes of infeasibility that an island's totals show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.arrays import Array, positions
from pyomo_opfcvx.certification.explanation import limits, wording
from pyomo_opfcvx.certification.explanation.limits import ByLimit, Limit, Weights
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.presentation.summary import quantity


@dataclass(frozen=True)
class PlainCause:
    sentence: str
    weights: Weights
    is_proof: bool = True  # whether the totals leave nothing to explain


def plain_cause(network: Network) -> PlainCause | None:
    graph, dispatch = network.graph, network.dispatch
    for island in range(graph.island_count):
        inside = graph.island == island
        gain = inside @ dispatch.injection.real  # of a DC line within the island: its loss
        used = gain != 0
        least, most = np.sort(gain[used] * np.array(dispatch.box)[:, used], axis=0).sum(axis=1)
        load = network.demand.real[inside].sum()
        where = "" if graph.island_count == 1 else f" on the island of {_buses(network, inside)}"
        total, floor, capacity = (
            quantity(network.base_mva * power, "MW") for power in (load, least, most)
        )
        if load > 0 and not used.any():
            sentence = f"There is {total} of load{where}, and no generator in service."
            return PlainCause(sentence, _loads(network, inside))
        if load > most:
            sentence = f"The load{where}, {total}, is above the generators' capacity, {capacity}."
            return PlainCause(sentence, _outputs(network, gain))
        # Losses can take up a small surplus, so on one island of several this may be no cause.
        if least > load and (graph.island_count == 1 or least > 1.1 * load):
            sentence = f"The minimum output{where}, {floor}, is above the load, {total}."
            return PlainCause(sentence, _outputs(network, -gain), is_proof=False)
    return None


def _buses(network: Network, inside: Array) -> str:
    return wording.buses([network.graph.buses[k] for k in positions(inside)])


def _loads(network: Network, inside: Array) -> Weights:
    load = (network.base_mva * network.demand.real).tolist()
    return {
        Limit("bus", network.graph.buses[k], "p_load", load[k], "MW"): load[k]
        for k in positions(inside)
        if load[k] > 0
    }


def _outputs(network: Network, gain: Array) -> Weights:
    """The limits that hold `gain @ dispatch` down. A MW helps equally anywhere, so size ranks."""
    sizes = np.where([gain < 0, gain > 0], np.abs(network.dispatch.box), 0.0)
    if not sizes.any():
        sizes = np.array([gain < 0, gain > 0], dtype=float)
    none = np.zeros((2, 0))
    weights = ByLimit(none, sizes, none, none, none)
    return limits.named(network, weights, ByLimit(*(weight > 0 for weight in weights)))
