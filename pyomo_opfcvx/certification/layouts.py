"""Chordal blocks for a search: with room for bus cuts, and within its time and memory."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.cliques import chordal_cliques
from pyomo_opfcvx.solvers.control import Budget

_DEAR = 0.3  # of a solve's time
_SMALL_NETWORK = 80  # buses; `auto` may give so few to Clarabel


def layout_with_stars(search: Search, stars: Array, largest: int | None = None) -> Layout:
    """Chordal blocks in which each marked bus shares a clique with all its neighbours."""
    if (key := (np.flatnonzero(stars).tobytes(), largest)) in search.layouts:
        return search.layouts[key]
    graph = search.graph.rigid
    if stars.any():
        graph, circuit = graph.copy(), search.problem.dual.circuit
        for bus in np.flatnonzero(stars).tolist():
            graph.add_edges_from(combinations(circuit.star(bus), 2))
    solver, is_large = search.bounds.conic_solver, search.graph.bus_count > _SMALL_NETWORK
    is_ours = solver == "interior" or (solver == "auto" and is_large)
    cliques = chordal_cliques(graph, largest, hermitian=is_ours, hurried=bool(stars.any()))
    return search.layouts.setdefault(key, Layout.covering(search.graph, cliques))


def strongest_that_fits(search: Search, budget: Budget) -> tuple[Layout, int | None, str | None]:
    """The chordal blocks, with the largest split until they fit the time and memory.

    Also the size that they were split to, and why; both are None for the whole SDP.
    """
    largest, cause = None, None
    while True:
        layout = layout_with_stars(search, search.stars, largest)
        obstacle = search.bounds.estimate(layout).obstacle(budget)
        if obstacle is None or not layout.blocks:
            return layout, largest, cause
        largest, cause = max(int(0.7 * max(layout.sizes)), 2), cause or obstacle


def drop_dear_stars(search: Search) -> None:
    """Give up the stars with the most buses, for as long as they take much of a solve's time."""
    sizes = np.diff(search.problem.dual.circuit.admittance.indptr)

    def seconds(stars: Array) -> float:
        return search.bounds.estimate(layout_with_stars(search, stars)).seconds

    while search.stars.any():
        largest = int(0.8 * sizes[search.stars].max())
        fewer = search.stars & (sizes <= largest)
        if seconds(fewer) > (1 - _DEAR) * seconds(search.stars):
            return
        search.stars, search.largest_star = fewer, largest
