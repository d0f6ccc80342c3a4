"""`certify`, `bound` and `compare`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import Any

from pyomo.core.base.block import Block, BlockData

from pyomo_opfcvx.certification import strategy
from pyomo_opfcvx.certification.best_bounds import DEFAULT_TOLERANCE, BestBounds, Progress
from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.gap_closing.branch_and_bound import close_the_gap
from pyomo_opfcvx.certification.methods import RELAXATIONS, as_relaxation, prepare
from pyomo_opfcvx.certification.models.problem import ModelSearch, model_with_cost
from pyomo_opfcvx.certification.multistart import local_optima, run_starts
from pyomo_opfcvx.certification.result import Certificate, Comparison
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.options import switch, whole_number
from pyomo_opfcvx.network.solution import read_point
from pyomo_opfcvx.proof.verdict import relative_gap
from pyomo_opfcvx.results import strict_json

OnProgress = Callable[[Progress], None] | None


def certify(
    case: Any,
    relaxation: Any = "auto",
    *,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    cuts: bool = False,
    close_gap: bool = False,
    jobs: int | None = None,
    starts: int = 1,
    seed: int = 0,
    solution: Any = None,
    cost: Callable[[Any], Any] | None = None,
    data: Any = None,
    drop_unsupported: bool = False,
    conic_solver: str = "clarabel",
    ipopt_executable: Any = None,
    progress: OnProgress = None,
    **options: Any,
) -> Certificate:
    """Set a local AC solution against a valid lower bound.

    `case` is a name, a path, Egret data or a Pyomo model; an Egret model also needs its `data`.
    The remaining keywords are the problem options. docs/reference.md describes every argument.
    """
    bounds = BestBounds(tol, time_limit, conic_solver, ipopt_executable, progress)
    jobs = whole_number("jobs", min(os.cpu_count() or 1, 8) if jobs is None else jobs, 1)
    starts, seed = whole_number("starts", starts, 1), whole_number("seed", seed, 0)
    cuts, close_gap = switch("cuts", cuts), switch("close_gap", close_gap)
    if (model := _as_model(case, cost, data, options)) is not None:
        asked = {"close_gap": close_gap, "starts": starts > 1, "solution": solution is not None}
        for name in filter(asked.get, asked):
            raise OptionError(
                f"{name} works on network data, not on a Pyomo model or a custom cost"
            )
        with bounds.budget.catching_interrupts():
            return ModelSearch(model, data, drop_unsupported, bounds).certify(relaxation, cuts)

    search = Search(network := load_network(case, options), bounds)
    method = None if relaxation == "auto" else prepare(network, relaxation, cuts)
    point = None if solution is None else read_point(network, read_case(solution))
    details: dict[str, Any] = {}
    with bounds.budget.catching_interrupts():
        search.solve_locally(None, "ac")
        run_starts(search, starts - 1, seed)
        from_starts = list(search.local_solutions)
        submitted = None if point is None else strategy.submit(search, point)
        if method is None:
            strategy.bound_automatically(search, cuts)
        else:
            strategy.bound_with(search, method)
        if close_gap:
            close_the_gap(search, jobs)
    if starts > 1:
        details["local_optima"] = local_optima(search, from_starts)
    if submitted is not None:
        details["submitted"] = _assessment(submitted, bounds)
    return search.certificate(**details)


def bound(
    case: Any,
    relaxation: Any = "chordal",
    *,
    time_limit: float | None = None,
    cuts: bool = False,
    cost: Callable[[Any], Any] | None = None,
    data: Any = None,
    drop_unsupported: bool = False,
    conic_solver: str = "clarabel",
    progress: OnProgress = None,
    **options: Any,
) -> Certificate:
    """A valid lower bound alone. The verdict is `bounded`, `infeasible` or `inconclusive`."""
    bounds = BestBounds(time_limit=time_limit, conic_solver=conic_solver, progress=progress)
    with bounds.budget.catching_interrupts():
        if (model := _as_model(case, cost, data, options)) is not None:
            return ModelSearch(model, data, drop_unsupported, bounds).bound(relaxation, cuts)
        search = Search(network := load_network(case, options), bounds)
        prepare(network, relaxation, cuts)(search)
    return search.certificate(bound_only=True)


def compare(
    case: Any,
    *,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    cuts: bool = False,
    conic_solver: str = "clarabel",
    ipopt_executable: Any = None,
    progress: OnProgress = None,
    **options: Any,
) -> Comparison:
    """Every formulation side by side. One that is too large is listed with the reason."""
    bounds = BestBounds(tol, time_limit, conic_solver, ipopt_executable, progress)
    search = Search(network := load_network(case, options), bounds)
    with bounds.budget.catching_interrupts():
        search.solve_locally(None, "ac")
        for name in RELAXATIONS:
            relaxation = as_relaxation(name, cuts)
            try:
                layout = relaxation.layout(network.graph)
            except OptionError as refusal:
                with bounds.step(relaxation.label) as step:
                    step["status"] = f"skipped: {refusal}"
            else:
                search.relax(relaxation.label, layout, cuts, optional=True)
        rows = [dict(step) for step in bounds.steps]
        strategy.improve_from(search, search.strongest, test=False)
    for row in rows:
        name = row.pop("method")
        value = strict_json(bounds.upper) if name == "ac" else row["value"]
        gap = math.inf if value is None else relative_gap(bounds.upper, value, bounds.cost_unit)
        row |= {"formulation": name, "value": value, "gap": strict_json(max(gap, 0.0))}
    return search.certificate(Comparison, formulations=rows)


def _assessment(submitted: Candidate, bounds: BestBounds) -> dict[str, Any]:
    lower = min(bounds.lower, bounds.upper)
    figures = {
        "cost": submitted.cost,
        "feasible": submitted.violation.is_tolerable,
        "max_violation": submitted.violation.amount,
        "worst_constraint": submitted.violation.where,
        "gap": relative_gap(submitted.cost, lower, bounds.cost_unit),
    }
    return strict_json(figures)


def _as_model(case: Any, cost: Any, data: Any, options: dict[str, Any]) -> BlockData | None:
    """The Pyomo model to work on, or None for plain network data."""
    if not isinstance(case, BlockData):
        if isinstance(case, Block):
            raise OptionError(f"{case.name} is an indexed block; pass the model that holds it")
        if data is not None:
            raise OptionError("data= goes with a Pyomo model that Egret built from it")
        return None if cost is None else model_with_cost(case, cost, options)
    for name in [*options, *(["cost"] if cost is not None else [])]:
        raise OptionError(f"{name} cannot change a model that is built; pass it to OPFBlock.build")
    return case
