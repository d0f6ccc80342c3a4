"""The probes that a line needs, and where to split, given a relaxed solution."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.relaxation.looseness import line_mismatch
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain, series_flow
from pyomo_opfcvx.proof.narrowing import Probe, Split


def narrowest(circuit: Circuit, quantity: str) -> float:
    """Narrower ranges leave the solver too thin a set, and gain nothing at certifiable gaps."""
    return {"voltage": 1e-4, "angle": 1e-5}.get(quantity, 1e-3 * circuit.graph.power_scale)


def coordinates(circuit: Circuit, domain: Domain, products: Array) -> dict[str, Array]:
    """Where a relaxed solution lies in each of the domain's ranges."""
    graph, (squared, mutual) = circuit.graph, circuit.graph.split(products)
    local = np.array([squared[graph.from_bus], squared[graph.to_bus], mutual.real, mutual.imag])
    flow, injection = (series_flow(graph) * local).sum(axis=0), circuit.injection @ products
    middle = np.where(np.isfinite(domain.angle), domain.angle, 0).mean(axis=0)
    return {
        "voltage": np.sqrt(np.maximum(squared, 0)),
        "angle": middle + np.angle(mutual * np.exp(-1j * middle)),
        "active": flow.real,
        "reactive": flow.imag,
        "bus_active": injection.real,
        "bus_reactive": injection.imag,
    }


def line_probes(
    circuit: Circuit, domain: Domain, line: int, angle: float, has_cut: Array
) -> Iterator[tuple[Probe, int]]:
    """The probes of one line and its two buses, each with the side (0 or 1) that it moves."""
    ranges = [("active", line), ("reactive", line)]
    for bus in circuit.graph.ends[line]:
        powers = ("bus_active", "bus_reactive") if has_cut[bus] else ()
        ranges += [(quantity, bus) for quantity in ("voltage", *powers)]
    for quantity, element in ranges:
        lower, upper = domain.range_of(quantity)[:, element]
        if upper - lower > narrowest(circuit, quantity):
            yield Probe(quantity, element, 1.0), 0
            yield Probe(quantity, element, -1.0), 1
    # Once probed, the flows' ranges hold the angle more tightly than its own probes do.
    is_untouched = domain.active[0, line] == -domain.active[1, line]
    lower, upper = domain.angle[:, line].tolist()
    if upper - lower > math.pi:
        yield Probe("angle", line, angle), 0
    elif upper - lower > narrowest(circuit, "angle") and is_untouched:
        yield Probe("angle", line, lower + math.pi / 2), 0
        yield Probe("angle", line, upper - math.pi / 2), 1


def choose_split(circuit: Circuit, domain: Domain, products: Array) -> Split | None:
    """Split the range that leaves the loosest line's cuts the most slack at this solution."""
    at = coordinates(circuit, domain, products)
    for line in np.argsort(-line_mismatch(circuit.graph, products))[:10].tolist():
        near = circuit.graph.ends[line][0]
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
            if upper - lower > narrowest(circuit, quantity) / 10:
                return Split(
                    quantity, element, float((np.clip(x, lower, upper) + (lower + upper) / 2) / 2)
                )
    return None
