"""Where a relaxed solution is furthest from rank one.

Lines and cycles are compared by the power that the relaxation gains from them, since the same
error in W matters more on a strong line.
"""

from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.cycles import Cycle, short_cycle_basis
from pyomo_opfcvx.network.graph import Graph

_NEGLIGIBLE = 1e-5
_MOST_NAMED = 10


def line_mismatch(graph: Graph, products: Array) -> Array:
    """|y| (sqrt(W_ll W_mm) - |W_lm|), by line: zero where (11b) is an equality."""
    squared, mutual = graph.split(products)
    full = np.sqrt(np.maximum(squared[graph.from_bus] * squared[graph.to_bus], 0))
    return np.abs(graph.admittance) * np.maximum(full - np.abs(mutual), 0)


def cycle_mismatch(graph: Graph, products: Array, cycles: list[Cycle]) -> Array:
    """The flow that each cycle's angle sum, which (14) needs to be zero, would drive round it."""
    angle = np.angle(graph.split(products)[1]).tolist()
    reactance = (1 / abs(graph.admittance)).tolist()
    flows = []
    for cycle in cycles:
        steps = [(i, graph.line_between[i, j]) for i, j in zip(cycle, (*cycle[1:], cycle[0]))]
        total = sum(angle[k] if graph.ends[k][0] == i else -angle[k] for i, k in steps)
        flows.append(
            abs((total + np.pi) % (2 * np.pi) - np.pi) / sum(reactance[k] for _, k in steps)
        )
    return np.array(flows)


def loose_parts(
    graph: Graph, base_mva: float, products: Array, with_cycles: bool
) -> list[dict[str, Any]]:
    squared, mutual = graph.split(products)
    cycles = short_cycle_basis(graph) if with_cycles else []
    mismatch = np.concatenate(
        [line_mismatch(graph, products), cycle_mismatch(graph, products, cycles)]
    )
    parts = []
    for k in np.argsort(-mismatch, kind="stable")[:_MOST_NAMED].tolist():
        if mismatch[k] <= _NEGLIGIBLE:
            break
        is_line = k < graph.line_count
        buses = graph.ends[k] if is_line else cycles[k - graph.line_count]
        ratio = None
        if is_line:
            own = squared[list(buses)]
            small, large = np.linalg.eigvalsh([[own[0], abs(mutual[k])], [abs(mutual[k]), own[1]]])
            ratio = float(small / large)
        names = [graph.buses[bus] for bus in buses]
        parts.append(
            {
                "kind": "line" if is_line else "cycle",
                "name": "-".join(names),
                "buses": names,
                "mismatch_mva": float(mismatch[k] * base_mva),
                "eigenvalue_ratio": ratio,
            }
        )
    return parts


def bus_looseness(graph: Graph, products: Array) -> Array:
    """How much each bus's lines gain from not having rank one, which its cut can take away."""
    squared, mutual = graph.split(products)
    excess = squared[graph.from_bus] * squared[graph.to_bus] - np.abs(mutual) ** 2
    by_line = np.maximum(excess, 0) * np.abs(graph.admittance) ** 1.5 * ~graph.shifted
    ends = np.append(graph.from_bus, graph.to_bus)
    return np.bincount(ends, np.tile(by_line, 2), graph.bus_count)
