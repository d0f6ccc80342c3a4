"""Cycle bases of the lines that have no controllable shifter."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

import networkx as nx

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.network.graph import Graph

Cycle = tuple[int, ...]


def short_cycle_basis(graph: Graph) -> list[Cycle]:
    """A basis of short cycles, shortest first. It is close to a minimum basis, at far less cost."""
    core = nx.k_core(graph.rigid, 2)
    core.remove_edges_from(list(nx.bridges(core)))
    candidates = _closing_cycles(core)
    for i, j in list(core.edges):
        core.remove_edge(i, j)
        candidates.append(tuple(nx.bidirectional_shortest_path(core, i, j)))
        core.add_edge(i, j)
    return _independent(graph, sorted(candidates, key=len))


def named_cycle_basis(graph: Graph, cycles: Iterable[Sequence[object]]) -> list[Cycle]:
    """Check a user's basis. Theorem 4: the cycles through a shifter are left out."""
    basis = []
    for names in cycles if isinstance(cycles, Iterable) else [cycles]:
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise OptionError(f"cycles must be lists of bus names, and {names!r} is not one")
        buses = [str(name) for name in names]
        if len(buses) > 1 and buses[0] == buses[-1]:
            buses.pop()
        label = "-".join(buses)
        if len(buses) < 3 or len(set(buses)) < len(buses):
            raise OptionError(f"cycle {label} must list three or more different buses, in order")
        for a, b in pairwise([*buses, buses[0]]):
            if (graph.bus_index.get(a), graph.bus_index.get(b)) not in graph.line_between:
                raise OptionError(f"cycle {label} steps from bus {a} to {b}, which no line joins")
        basis.append(tuple(graph.bus_index[bus] for bus in buses))
    needed = graph.line_count - graph.bus_count + graph.island_count - int(graph.shifted.sum())
    found = len(_independent(graph, basis))
    if found < needed:
        raise OptionError(
            f"the cycles are not a basis: {found} are independent, and the network has {needed}"
        )
    return [cycle for cycle in basis if not graph.shifted[cycle_lines(graph, cycle)].any()]


def cycle_lines(graph: Graph, cycle: Cycle) -> list[int]:
    return [graph.line_between[pair] for pair in pairwise((*cycle, cycle[0]))]


def triangles(cycle: Cycle) -> list[Cycle]:
    """Split a cycle into triangles by cutting off every other bus, which keeps chords short."""
    ring, found = list(cycle), []
    while len(ring) > 3:
        found.append((ring[0], ring[1], ring[2]))
        ring = [*ring[2:], ring[0]]
    return [*found, tuple(ring)]


def _closing_cycles(core: nx.Graph) -> list[Cycle]:
    """One cycle for each line outside a tree. Each holds a new line, so they form a basis."""
    grown = nx.Graph()
    closing = []
    for i, j in nx.edge_bfs(core, [min(part) for part in nx.connected_components(core)]):
        if i in grown and j in grown:
            closing.append(tuple(nx.bidirectional_shortest_path(grown, i, j)))
        grown.add_edge(i, j)
    return closing


def _independent(graph: Graph, cycles: Iterable[Cycle]) -> list[Cycle]:
    """Gaussian elimination over GF(2), keeping each cycle that the earlier ones do not span."""
    pivots: dict[int, set[int]] = {}
    kept = []
    for cycle in cycles:
        lines = set(cycle_lines(graph, cycle))
        while lines and (last := max(lines)) in pivots:
            lines ^= pivots[last]
        if lines:
            pivots[max(lines)] = lines
            kept.append(cycle)
    return kept
