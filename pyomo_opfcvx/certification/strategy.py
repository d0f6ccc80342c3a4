"""The order of a search: from cheap to dear, until the gap is within the tolerance."""

from dataclasses import replace

import numpy as np

from pyomo_opfcvx.certification.candidates import WARM_START, Candidate
from pyomo_opfcvx.certification.cases.local_opf import checked
from pyomo_opfcvx.certification.cases.relaxed_opf import Relaxed
from pyomo_opfcvx.certification.gap_closing.branch_and_bound import close_the_gap
from pyomo_opfcvx.certification.methods import Method, stronger_bounds
from pyomo_opfcvx.certification.multistart import random_start
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.formulations import ROPF3
from pyomo_opfcvx.network.elements import Elements, column
from pyomo_opfcvx.network.point import Point, flat_start

_RESCUE_STARTS = 3
_QUICK = 10.0  # seconds for a local solve


def bound_automatically(search: Search, cuts: bool) -> None:
    bounds = search.bounds
    search.test_multipliers()
    if bounds.is_settled:
        return
    search.bound_by_costs()
    if bounds.should_stop:
        return
    cheap = ROPF3(cuts=cuts)
    layout = cheap.layout(search.network.graph)
    relaxed = search.relax(cheap.label, layout, cuts, optional=True, stop_early=True)
    tried = relaxed if improve_from(search, relaxed, only_if_promising=True) else None
    _rescue(search)
    if not bounds.should_stop:
        stronger_bounds(search, cuts)
    if search.strongest is not tried:
        improve_from(search, search.strongest)
    if search.best is None:
        # The cuts often prove infeasibility where the plain relaxations cannot.
        close_the_gap(search, root_only=True)


def bound_with(search: Search, method: Method) -> None:
    improve_from(search, method(search), test=False)
    _rescue(search, test=False)


def improve_from(
    search: Search, relaxed: Relaxed | None, only_if_promising: bool = False, test: bool = True
) -> bool:
    """Restart IPOPT at the point recovered from a relaxation, and say whether that was done."""
    bounds = search.bounds
    if bounds.is_settled or (recovered := search.recover(relaxed)) is None:
        return False
    if only_if_promising and search.best is not None and recovered.violation.amount > 1e-3:
        return False
    is_near = recovered.violation.amount < 1
    for options in [WARM_START, {}] if is_near else [{}]:
        # Another cold start seldom finds more on a large network, and takes long.
        most = bounds.budget.remaining if options else min(bounds.budget.remaining, _QUICK)
        affordable = search.best is None or search.local_seconds < most
        if affordable and not bounds.is_settled:
            _restart(search, recovered.point, "restart", test, **options)
    if not bounds.is_settled:
        search.offer_point(recovered)
    return True


def submit(search: Search, point: Point) -> Candidate:
    """Take another tool's solution: as it stands if it is feasible, and as a start."""
    submitted = checked(search.network, point)
    search.offer_point(submitted)
    if np.isfinite(submitted.violation.amount):
        search.solve_locally(point, "submitted start")
    return submitted


def _restart(search: Search, start: Point, method: str, test: bool, **options: float) -> None:
    if search.solve_locally(start, method, **options) and test and not search.bounds.is_settled:
        search.test_multipliers()


def _rescue(search: Search, test: bool = True) -> None:
    """With no feasible point yet, try the voltages stored in the case, then a few random starts."""
    if search.best is not None or search.bounds.should_stop:
        return
    network, random = search.network, np.random.default_rng(0)
    buses = Elements(network.data).in_service("bus").values()
    va = np.radians(column(buses, "va", 0.0))
    stored = replace(flat_start(network), vm=column(buses, "vm", 1.0), va=va)
    starts = [("stored start", stored)] if np.ptp(va) else []
    if search.local_seconds < _QUICK:
        starts += [("random start", random_start(network, random)) for _ in range(_RESCUE_STARTS)]
    for method, start in starts:
        if search.best is None and not search.bounds.should_stop:
            _restart(search, start, method, test)
