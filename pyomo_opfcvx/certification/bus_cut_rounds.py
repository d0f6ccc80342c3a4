"""Add bus cuts in rounds, where the relaxation is loosest.

A bus's cut needs the bus and its neighbours in one clique. On every bus that would double the
cliques' size, and few of the cuts bind.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.layouts import layout_with_stars
from pyomo_opfcvx.certification.relaxation.looseness import bus_looseness
from pyomo_opfcvx.certification.relaxation.relaxed_problem import Relaxed
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.layout import Layout

_SHARE, _FEWEST = 0.05, 30  # of the buses, in one round
_PROGRESS = 0.1  # the share of the gap that a round must close to earn another
_CHEAP = 0.2  # seconds; with cuts on every bus at no more than this, there is one round
_ROUNDS_SECONDS = 60.0  # after the first, unless a time limit allows more
_MOST_ROUNDS = 8


def more_stars(search: Search, products: Array, count: int) -> Array:
    """The stars so far, and up to `count` more at the loosest buses that can have a cut."""
    looseness = bus_looseness(search.graph, products) * (_can_be_cut(search) & ~search.stars)
    loosest = np.argsort(-looseness)[:count]
    stars = search.stars.copy()
    stars[loosest[looseness[loosest] > 1e-6 * looseness.max(initial=0)]] = True
    return stars


def bound_with_bus_cuts(
    search: Search, label: str, largest: int | None = None, optional: bool = True
) -> Relaxed | None:
    """An optional search stops at the tolerance, and starts nothing that it cannot finish."""
    bounds, count = search.bounds, search.graph.bus_count
    if count < 1000 and (stars := _can_be_cut(search)).any():
        layout = layout_with_stars(search, stars, largest)
        estimate = bounds.estimate(layout)
        if estimate.seconds < _CHEAP and estimate.obstacle(bounds.budget) is None:
            search.stars = stars
            return search.relax(label, layout, True, optional, stop_early=optional)
    if search.strongest is None:
        search.relax(
            label, layout_with_stars(search, search.stars, largest), True, optional, optional
        )
    started = first = None
    for _ in range(_MOST_ROUNDS):
        if (before := search.strongest) is None or before.products is None:
            break
        if bounds.budget.stop or bounds.lower == math.inf or (optional and bounds.is_settled):
            break
        layout = _affordable_round(
            search, before.products, largest, needed=not before.multipliers.uses_cuts
        )
        if layout is None:
            break
        if started is not None and bounds.budget.remaining == math.inf:
            spent = bounds.budget.elapsed - started
            if spent + bounds.estimate(layout).seconds > _ROUNDS_SECONDS:
                break
        found = search.relax(label, layout, True, optional, stop_early=optional)
        started = started or bounds.budget.elapsed
        if found is None:
            break
        first = before.value if first is None else first
        # With no point to measure against, the rounds so far stand in for the gap.
        gap = bounds.upper - before.value if bounds.upper < math.inf else (found.value - first) / 5
        if not found.value - before.value > _PROGRESS * gap:
            break
    return search.strongest


def _affordable_round(
    search: Search, products: Array, largest: int | None, needed: bool
) -> Layout | None:
    """Choose the next stars: as many as fit. With none, only the lines' cuts may be `needed`."""
    count = max(int(_SHARE * search.graph.bus_count), _FEWEST)
    for tried in (count, count // 4, count // 16, 0):
        stars = more_stars(search, products, tried)
        if (stars == search.stars).all() and not needed:
            return None
        layout = layout_with_stars(search, stars, largest)
        if search.bounds.estimate(layout).obstacle(search.bounds.budget) is None:
            search.stars = stars
            return layout
    return None


def _can_be_cut(search: Search) -> Array:
    """A cut needs a least voltage, and powers that are limited to less than a short circuit's."""
    domain, strength = search.problem.domain, search.problem.dual.circuit.strength
    largest = np.abs([domain.bus_active, domain.bus_reactive]).max(axis=(0, 1), initial=0)
    return (domain.voltage[0] > 0) & (largest < 2 * strength)
