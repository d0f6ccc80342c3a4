"""The probes that a line needs, and where to split, given a relaxed solution."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.looseness import line_mismatch
from pyomo_opfcvx.network.cuts import Domain, series_flow
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.tree import Probe, Split

# Narrower ranges leave the solver too thin a set, and gain nothing at the gaps that we certify.
_NARROWEST = {"voltage": 1e-4, "angle": 1e-5, "active": 1e-3, "reactive": 1e-3}


def coordinates(network: Network, domain: Domain, products: Array) -> dict[str, Array]:
    """Where a relaxed solution lies in each of the domain's ranges."""
    graph, (squared, mutual) = network.graph, network.graph.split(products)
    local = np.array([squared[graph.from_bus], squared[graph.to_bus], mutual.real, mutual.imag])
    flow = (series_flow(network.graph) * local).sum(axis=0)
    middle = np.where(np.isfinite(domain.angle), domain.angle, 0).mean(axis=0)
    return {
        "voltage": np.sqrt(np.maximum(squared, 0)),
        "angle": middle + np.angle(mutual * np.exp(-1j * middle)),
        "active": flow.real,
        "reactive": flow.imag,
    }


def line_probes(
    network: Network, domain: Domain, line: int, angle: float
) -> Iterator[tuple[Probe, int]]:
    """The probes of one line and its two buses, each with the side (0 or 1) that it moves."""
    ranges = [("active", line), ("reactive", line)]
    ranges += [("voltage", bus) for bus in network.graph.ends[line]]
    for quantity, element in ranges:
        lower, upper = domain.range_of(quantity)[:, element]
        if upper - lower > _NARROWEST[quantity]:
            yield Probe(quantity, element, 1.0), 0
            yield Probe(quantity, element, -1.0), 1
    # Once probed, the flows' ranges hold the angle more tightly than its own probes do.
    is_untouched = domain.active[0, line] == -domain.active[1, line]
    lower, upper = domain.angle[:, line].tolist()
    if upper - lower > math.pi:
        yield Probe("angle", line, angle), 0
    elif upper - lower > _NARROWEST["angle"] and is_untouched:
        yield Probe("angle", line, lower + math.pi / 2), 0
        yield Probe("angle", line, upper - math.pi / 2), 1


def choose_split(network: Network, domain: Domain, products: Array) -> Split | None:
    """Split the range that leaves the loosest line's cuts the most slack at this solution."""
    at = coordinates(network, domain, products)
    for line in np.argsort(-line_mismatch(network.graph, products))[:10].tolist():
        near = network.graph.ends[line][0]
        slack: dict[tuple[str, int], float] = {}
        reach = 0.0
        for quantity in ("active", "reactive"):
            (lower, upper), x = domain.range_of(quantity)[:, line], at[quantity][line]
            slack[quantity, line] = (x - lower) * (upper - x)
            reach += abs(upper**2 - lower**2) if upper - lower < np.inf else 0.0
        (lower, upper), x = domain.voltage[:, near], at["voltage"][near]
        slack["voltage", near] = min(x - lower, upper - x) * reach
        (lower, upper), x = domain.angle[:, line], at["angle"][line]
        if not np.isfinite(list(slack.values())).all():
            slack = {("angle", line): 1.0}
        for quantity, element in sorted(slack, key=slack.__getitem__, reverse=True):
            (lower, upper), x = domain.range_of(quantity)[:, element], at[quantity][element]
            if upper - lower == np.inf:
                return Split(quantity, element, float(x))
            if upper - lower > _NARROWEST[quantity] / 10:
                return Split(
                    quantity, element, float((np.clip(x, lower, upper) + (lower + upper) / 2) / 2)
                )
    return None
