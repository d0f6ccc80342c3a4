"""Choose the lines on which controllable phase shifters save the most."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import numpy as np

from pyomo_opfcvx.certification import strategy
from pyomo_opfcvx.certification.best_bounds import DEFAULT_TOLERANCE, BestBounds, Progress
from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.cases.local_opf import LocalOPF
from pyomo_opfcvx.certification.cases.problem import CaseProblem
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.model.formulations import ROPF3
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import whole_number
from pyomo_opfcvx.results import strict_json

# Lines tried with a full AC solve for each shifter: about this many buses' worth, within limits.
_TRIAL_BUSES, _FEWEST_TRIALS, _MOST_TRIALS = 3000, 5, 40


@dataclass(eq=False, kw_only=True)
class Placement(Certificate):
    """The certificate of the network with the chosen shifters, and how they were chosen."""

    shifters: list[str] = field(default_factory=list)
    placements: list[dict[str, Any]] = field(default_factory=list)
    ranking: list[dict[str, Any]] = field(default_factory=list)
    ropf3_bound: float | None = None
    saving_limit: float | None = None


def place_shifters(
    case: Any,
    count: int,
    *,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    conic_solver: str = "auto",
    ipopt_executable: Any = None,
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Placement:
    """Add `count` shifters one at a time, each where it lowers the AC cost most.

    The choice is greedy. What is proved is each cost, and that no shifters at all can bring it
    below ROPF 3's bound.
    """
    count = whole_number("count", count, 1)
    clock = BestBounds(tol, time_limit, conic_solver, ipopt_executable, progress)

    def certified(network: Network, known: Candidate | None) -> Search:
        bounds = BestBounds(tol, None, conic_solver, ipopt_executable, progress)
        bounds.budget = clock.budget
        search = Search(CaseProblem(network, ipopt_executable), bounds)
        if known is None:
            search.solve_locally(None, "ac")
        else:
            search.offer_point(known)
            bounds.local_solver = searches[0].bounds.local_solver
        strategy.bound_automatically(search)
        return search

    network = load_network(case, options)
    ranking: list[dict[str, Any]] = []
    with clock.budget.catching_interrupts():
        searches = [certified(network, None)]
        Search(CaseProblem(network), clock).relax("ropf3", ROPF3().layout(network.graph))
        while len(searches) <= count and not clock.should_stop:
            rows, best = _try_lines(searches[-1], clock)
            ranking = ranking or rows
            if best is None:
                break
            searches.append(certified(*best))

    first, last = searches[0].bounds, searches[-1]
    chosen = list(_case_of(last).network.shifters)[len(network.shifters) :]
    limit = max(first.upper - clock.lower, 0.0) if math.isfinite(clock.lower) else math.nan
    placements = []
    for line, search in zip([None, *chosen], searches):
        result, saving = search.certificate().to_dict(), first.upper - search.bounds.upper
        keys = ("verdict", "upper_bound", "lower_bound", "gap", "phase_shifts")
        share = saving / limit if limit > 0 else None
        placements.append(
            {
                "line": line,
                **{k: result[k] for k in keys},
                "saving": saving,
                "share_of_limit": share,
            }
        )
    if math.isfinite(clock.lower):
        last.bounds.notes.append(
            f"No number of shifters can bring the cost below {clock.lower:.8g} (ROPF 3)."
        )
    if len(chosen) < count:
        stop = clock.budget.stop
        cause = (
            f"the search {stop.value}"
            if stop
            else "no line on a cycle is left that gives a feasible point"
        )
        last.bounds.notes.append(f"Only {len(chosen)} of {count} shifters were placed: {cause}.")
    found = {
        "placements": placements,
        "ranking": ranking,
        "ropf3_bound": clock.lower,
        "saving_limit": limit,
    }
    return last.certificate(Placement, shifters=chosen, **strict_json(found))


def _try_lines(
    search: Search, clock: BestBounds
) -> tuple[list[dict[str, Any]], tuple[Network, Candidate] | None]:
    """Rank the lines by the Lagrangian's slope in their shift, and solve with the steepest."""
    case, graph, now = _case_of(search), search.graph, search.best
    network = case.network
    useless = {graph.line_between[pair] for pair in nx.bridges(graph.rigid)}
    useless |= {line for line, _ in network.shifters.values()}
    slope = np.zeros(graph.line_count)
    if now is not None and now.multipliers is not None:
        matrix = case.dual.matrix(now.multipliers)[0]
        mutual = graph.split(now.point.products(network))[1]
        slope = np.abs(2 * (matrix[case.dual.from_node, graph.to_bus].conj() * mutual).imag)
    lines = [k for k in np.argsort(-slope, kind="stable").tolist() if k not in useless]
    rows = [
        {"line": graph.line_name(k), "sensitivity": np.radians(slope[k]), "saving": None}
        for k in lines
    ]
    best: tuple[Network, Candidate] | None = None
    for row in rows[: np.clip(_TRIAL_BUSES // graph.bus_count, _FEWEST_TRIALS, _MOST_TRIALS)]:
        if clock.budget.stop is not None:
            break
        clock.stage = f"trying {row['line']}"
        options = replace(network.options, shifters=(*network.shifters, row["line"]))
        trial = Network.from_model_data(network.data, options)
        found = LocalOPF(trial, clock.ipopt_executable).solve(
            None if now is None else now.point, clock.budget
        )
        if found.violation.is_tolerable:
            row["saving"] = search.bounds.upper - found.cost
            if best is None or found.cost < best[1].cost:
                best = trial, found
    return sorted(rows, key=lambda row: math.inf if row["saving"] is None else -row["saving"]), best


def _case_of(search: Search) -> CaseProblem:
    assert isinstance(search.problem, CaseProblem)
    return search.problem
