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
from pyomo_opfcvx.certification.relaxation.relaxed_problem import LEAST_LOOSENING, Relaxed
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.bus_cuts import BUS_FAMILIES
from pyomo_opfcvx.solvers.control import Budget

_SHARE, _FEWEST = 0.05, 40  # of the buses in the first round; each later one takes twice as many
_UNCUT = 0.15  # the share of the looseness that must be at buses with no cut to earn a round
_COVERED = 0.999  # of the looseness at buses with no cut; the rest is noise
_QUICK_SOLVE = 0.1  # seconds
_MOST_ROUNDS = 5
_ROUNDS_SECONDS = 20.0  # for those after the first, unless a time limit allows more


def more_stars(search: Search, relaxed: Relaxed, count: int) -> Array:
    """The stars so far, and up to `count` more at the loosest buses that can have a cut."""
    assert relaxed.products is not None
    # A cut that the cliques held by chance, and that binds, must outlast their next ordering.
    prices = relaxed.multipliers.bus_cuts[: BUS_FAMILIES.index("active_min")].sum(axis=0)
    stars = search.stars | _can_be_cut(search) & (
        prices > 1e-3 * search.problem.typical_price / search.graph.power_scale
    )
    looseness = bus_looseness(search.graph, relaxed.products) * (_can_be_cut(search) & ~stars)
    loosest = np.argsort(-looseness)[:count]
    before = np.cumsum(looseness[loosest]) - looseness[loosest]
    stars[loosest[before < _COVERED * looseness.sum()]] = True
    return stars


def uncut_share(search: Search, relaxed: Relaxed) -> float:
    """How much of the relaxation's looseness is at buses that could still be given a cut."""
    assert relaxed.products is not None
    looseness = bus_looseness(search.graph, relaxed.products)
    is_uncut = _can_be_cut(search) & ~search.stars & ~relaxed.multipliers.bus_cuts.any(axis=0)
    return float(looseness[is_uncut].sum() / (looseness.sum() or 1.0))


def bound_with_bus_cuts(
    search: Search, label: str, largest: int | None = None, optional: bool = True
) -> Relaxed | None:
    """An optional search stops at the tolerance, and starts nothing that it cannot finish."""
    _add_in_rounds(search, label, largest, optional)
    while _loosening_matters(search) and search.strongest and search.layout:
        before, loosening = search.strongest, search.loosening
        search.loosening = max(loosening / 30, LEAST_LOOSENING)
        search.relax(label, search.layout, True, optional=True, stop_early=optional)
        if search.strongest is before:
            search.loosening = loosening
            break
    return search.strongest


def _loosening_matters(search: Search) -> bool:
    """Whether a solve with more exact cuts is likely to pay. It does where loads are tiny."""
    bounds, relaxed = search.bounds, search.strongest
    if relaxed is None or search.layout is None or bounds.should_stop or search.best is None:
        return False
    short = bounds.below_upper(bounds.tol) - relaxed.value
    share = 0.002 if bounds.estimate(search.layout).seconds < _QUICK_SOLVE else 1.0
    is_affordable = bounds.estimate(search.layout).seconds < _ROUNDS_SECONDS
    return (
        search.loosening > LEAST_LOOSENING
        and is_affordable
        and relaxed.loosening_loss > share * short
    )


def _add_in_rounds(
    search: Search, label: str, largest: int | None, optional: bool
) -> Relaxed | None:
    bounds, count = search.bounds, max(int(_SHARE * search.graph.bus_count), _FEWEST)

    def solve(layout: Layout) -> Relaxed | None:
        return search.relax(label, layout, True, optional, stop_early=optional)

    if search.graph.bus_count <= 2 * _FEWEST:
        every = layout_with_stars(search, stars := _can_be_cut(search), largest)
        if bounds.estimate(every).obstacle(bounds.budget) is None:
            search.stars = stars
            return solve(every)
    if search.strongest is None:
        solve(layout_with_stars(search, search.stars, largest))
        if optional and bounds.is_settled:
            return search.strongest
    deadline = math.inf
    for number in range(_MOST_ROUNDS):
        before, is_over = search.strongest, bounds.budget.stop or bounds.lower == math.inf
        if before is None or is_over or (number and optional and bounds.is_settled):
            break
        budget = bounds.budget.share(max(deadline - bounds.budget.elapsed, 0))
        if number and budget.remaining < 1.5 * before.solution.seconds:
            break  # more stars would take longer still
        layout = _next_layout(search, before, count * 2**number, largest, budget)
        if layout is None or (found := solve(layout)) is None:
            break
        if bounds.budget.remaining == math.inf:
            deadline = min(deadline, bounds.budget.elapsed + _ROUNDS_SECONDS)
        # Near the tolerance, even a little more may decide the verdict.
        worthwhile = _UNCUT / 10 if bounds.gap < 3 * bounds.tol or not optional else _UNCUT
        if (
            found.value <= before.value
            or found.products is None
            or uncut_share(search, found) < worthwhile
        ):
            break
    return search.strongest


def _next_layout(
    search: Search, relaxed: Relaxed, count: int, largest: int | None, budget: Budget
) -> Layout | None:
    """Add as many stars as fit. With none, the lines' cuts may still be new."""
    has_cuts = relaxed.multipliers.uses_cuts
    for tried in (count, count // 4) if has_cuts else (count, count // 4, count // 16, 0):
        stars = more_stars(search, relaxed, tried)
        if has_cuts and (stars == search.stars).all():
            break
        layout = layout_with_stars(search, stars, largest)
        if search.bounds.estimate(layout).obstacle(budget) is None:
            search.stars = stars
            return layout
    return None


def _can_be_cut(search: Search) -> Array:
    """A cut needs a least voltage, and powers that are limited to less than a short circuit's."""
    domain, strength = search.problem.domain, search.problem.dual.circuit.strength
    largest = np.abs([domain.bus_active, domain.bus_reactive]).max(axis=(0, 1), initial=0)
    is_affordable = np.diff(search.problem.dual.circuit.admittance.indptr) <= search.largest_star
    return (domain.voltage[0] > 0) & (largest < 2 * strength) & is_affordable
