"""The order of a search: from cheap to dear, until the gap is within the tolerance."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from pyomo_opfcvx.certification.bus_cut_rounds import bound_with_bus_cuts
from pyomo_opfcvx.certification.candidates import WARM_START, Candidate
from pyomo_opfcvx.certification.gap_closing.branch_and_bound import try_to_prove_infeasible
from pyomo_opfcvx.certification.layouts import strongest_that_fits
from pyomo_opfcvx.certification.methods import Method
from pyomo_opfcvx.certification.multistart import random_start, run_starts
from pyomo_opfcvx.certification.relaxation.relaxed_problem import Relaxed
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.formulations import ROPF3
from pyomo_opfcvx.network.point import FEASIBILITY_TOLERANCE
from pyomo_opfcvx.solvers.interior import compiling

_RESCUE_STARTS = 3
_CHEAP = 0.5  # seconds for the plain SDP
_LARGE_NETWORK = 2000  # buses
_QUICK = 10.0  # seconds for a local solve
_SMALL_NETWORK, _EXTRA_STARTS = 60, 3  # buses, and the random starts that so few get for free


def head_start(search: Search) -> AbstractContextManager[None]:
    """Begin the SDP beside the local solve, where both are long and nothing needs compiling."""
    bounds = search.bounds
    if search.graph.bus_count < _LARGE_NETWORK or bounds.conic_solver not in ("auto", "interior"):
        return nullcontext()
    if not compiling.is_compiled() or bounds.budget.remaining < math.inf:
        return nullcontext()
    return search.relaxing_ahead(strongest_that_fits(search, bounds.budget)[0])


def bound_automatically(search: Search, cuts: bool = False) -> None:
    """With `cuts`, no time goes into the relaxations without them."""
    bounds = search.bounds
    search.test_multipliers()
    if bounds.is_settled:
        return
    search.bound_by_costs()
    if bounds.should_stop:
        return
    layout, largest, cause = strongest_that_fits(search, search.bounds.budget)
    name = "ropf3" if not layout.blocks else "chordal" if largest is None else "adaptive"
    if cause is not None:
        bounds.notes.append(f"chordal was skipped: {cause}. Cliques were split to {largest} buses.")
    # ROPF 3 comes first only if it may be all that is needed, or all that there is time for.
    is_hurried = bounds.estimate(layout).seconds > bounds.budget.remaining / 3
    if layout.blocks and (search.best is None or is_hurried or bounds.tol >= 0.01):
        relaxed = search.relax(
            "ropf3", ROPF3().layout(search.graph), optional=True, stop_early=True
        )
        improve_from(search, relaxed, only_if_promising=True)
        _rescue(search)
    if not cuts and not bounds.is_settled:
        relaxed = search.relax(name, layout, optional=True, stop_early=True)
        improve_from(search, relaxed, only_if_promising=True)
        _rescue(search)
    # A verdict that only just holds gets a round of cuts too, if that is cheap.
    is_narrow = bounds.gap > bounds.tol / 2 and bounds.estimate(layout).seconds < _CHEAP
    if not bounds.should_stop or (is_narrow and bounds.lower < math.inf):
        bound_with_bus_cuts(search, f"{'chordal' if largest is None else name}+cuts", largest)
        improve_from(search, search.strongest)
        _rescue(search)
    if search.best is not None and search.graph.bus_count <= _SMALL_NETWORK:
        run_starts(search, _EXTRA_STARTS, seed=0, until=lambda: bounds.is_settled)
    if search.best is None and not search.problem.integers:
        try_to_prove_infeasible(search)
    if bounds.lower == -math.inf and bounds.budget.stop is None:
        bounds.notes.append("No relaxation gave a valid bound; give every variable finite bounds.")


def bound_at_a_node(search: Search) -> None:
    """The strongest bound that needs no tightening, and nothing else."""
    bound_with_bus_cuts(
        search, "chordal+cuts", strongest_that_fits(search, search.bounds.budget)[1]
    )


def bound_with(search: Search, method: Method) -> None:
    improve_from(search, method(search), test=False)
    _rescue(search, test=False)


def improve_from(
    search: Search, relaxed: Relaxed | None, only_if_promising: bool = False, test: bool = True
) -> None:
    """Restart IPOPT at the point recovered from a relaxation."""
    bounds = search.bounds
    if bounds.is_settled or (recovered := search.recover(relaxed)) is None:
        return
    miss = recovered.violation.amount / search.graph.power_scale
    if only_if_promising and search.best is not None and miss > 1e-3:
        return
    for options in [WARM_START, {}] if miss < 1 else [{}]:
        # Another cold start seldom finds more on a large network, and takes long.
        most = bounds.budget.remaining if options else min(bounds.budget.remaining, _QUICK)
        affordable = search.best is None or search.local_seconds < most
        if affordable and not bounds.is_settled:
            _restart(search, recovered.point, "restart", test, **options)
    if not bounds.is_settled and miss <= FEASIBILITY_TOLERANCE:
        search.offer_point(recovered)


def submit(search: Search, submitted: Candidate) -> None:
    """Take another tool's solution: as it stands if it is feasible, and as a start."""
    search.offer_point(submitted)
    if np.isfinite(submitted.violation.amount):
        search.solve_locally(submitted.point, "submitted start")


def _restart(search: Search, start: Any, method: str, test: bool, **options: float) -> None:
    if search.solve_locally(start, method, **options) and test and not search.bounds.is_settled:
        search.test_multipliers()


def _rescue(search: Search, test: bool = True) -> None:
    """With no feasible point yet, try the voltages stored in the case, then a few random starts."""
    if search.best is not None or search.bounds.should_stop or search.was_rescued:
        return
    search.was_rescued, problem, random = True, search.problem, np.random.default_rng(0)
    starts = [] if (stored := problem.stored_start()) is None else [("stored start", stored)]
    if search.local_seconds < _QUICK:
        starts += [("random start", random_start(problem, random)) for _ in range(_RESCUE_STARTS)]
    for method, start in starts:
        if search.best is None and not search.bounds.should_stop:
            _restart(search, start, method, test)
