"""`certify`, `bound` and `compare`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from pyomo_opfcvx.certification import strategy
from pyomo_opfcvx.certification.best_bounds import DEFAULT_TOLERANCE, BestBounds, Progress
from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.cases.local_opf import checked
from pyomo_opfcvx.certification.cases.problem import CaseProblem
from pyomo_opfcvx.certification.gap_closing.branch_and_bound import close_the_gap
from pyomo_opfcvx.certification.methods import prepare
from pyomo_opfcvx.certification.models.integer_search import branch_on_integers
from pyomo_opfcvx.certification.models.problem import ModelProblem
from pyomo_opfcvx.certification.multistart import local_optima, run_starts
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.result import Certificate, Comparison
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.certification.subjects import as_model
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.model.formulations import RELAXATIONS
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
    voltages: Any = None,
    drop_unsupported: bool = False,
    conic_solver: str = "auto",
    ipopt_executable: Any = None,
    progress: OnProgress = None,
    **options: Any,
) -> Certificate:
    """Set a local AC solution against a valid lower bound.

    `case` is a name, a path, Egret data or a Pyomo model, which is left at the best point found.
    The remaining keywords are the problem options. docs/reference.md describes every argument.
    """
    bounds = BestBounds(tol, time_limit, conic_solver, ipopt_executable, progress)
    jobs = whole_number("jobs", min(os.cpu_count() or 1, 8) if jobs is None else jobs, 1)
    starts, seed = whole_number("starts", starts, 1), whole_number("seed", seed, 0)
    cuts, close_gap = switch("cuts", cuts), switch("close_gap", close_gap)
    hints = {"data": data, "voltages": voltages, "drop_unsupported": drop_unsupported}
    problem = _problem(case, cost, hints, options, ipopt_executable)
    if isinstance(problem, ModelProblem) and not problem.lifting.is_exact:
        raise ModelError(
            "the model is a relaxation already, so it has no AC solution to certify; pass the AC "
            "model, or call bound"
        )
    method = None if relaxation == "auto" else prepare(problem, relaxation, cuts)
    submitted, search = _submitted(problem, solution), Search(problem, bounds)
    has_spare_core = jobs > 1 and method is None and not cuts
    with problem.keeping_values_on_error(), bounds.budget.catching_interrupts():
        with strategy.head_start(search) if has_spare_core else nullcontext():
            search.solve_locally(None, "ac")
            run_starts(search, starts - 1, seed)
            from_starts = list(search.local_solutions)
            if submitted is not None:
                strategy.submit(search, submitted)
            if method is None:
                strategy.bound_automatically(search, cuts)
            else:
                strategy.bound_with(search, method)
        if isinstance(problem, ModelProblem) and problem.integers:
            branch_on_integers(problem, search, jobs, close_gap)
        elif close_gap:
            close_the_gap(search, jobs)
    details: dict[str, Any] = {}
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
    voltages: Any = None,
    drop_unsupported: bool = False,
    conic_solver: str = "auto",
    progress: OnProgress = None,
    **options: Any,
) -> Certificate:
    """A valid lower bound alone. The verdict is `bounded`, `infeasible` or `inconclusive`."""
    bounds = BestBounds(time_limit=time_limit, conic_solver=conic_solver, progress=progress)
    hints = {"data": data, "voltages": voltages, "drop_unsupported": drop_unsupported}
    with bounds.budget.catching_interrupts():
        search = Search(problem := _problem(case, cost, hints, options), bounds)
        prepare(problem, relaxation, cuts)(search)
    return search.certificate(bound_only=True)


def compare(
    case: Any,
    *,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    cuts: bool = False,
    conic_solver: str = "auto",
    ipopt_executable: Any = None,
    progress: OnProgress = None,
    **options: Any,
) -> Comparison:
    """Every formulation side by side; with `cuts`, each also with its cuts.

    One that is too large is listed with the reason.
    """
    bounds = BestBounds(tol, time_limit, conic_solver, ipopt_executable, progress)
    search = Search(problem := _problem(case, None, {}, options, ipopt_executable), bounds)
    suffixes = ("", "+cuts") if switch("cuts", cuts) else ("",)
    with problem.keeping_values_on_error(), bounds.budget.catching_interrupts():
        search.solve_locally(None, "ac")
        rows = [dict(step) for step in bounds.steps]
        for label in (name + suffix for name in RELAXATIONS for suffix in suffixes):
            first = len(bounds.steps)
            try:
                prepare(problem, label, cuts=False, optional=True)(search)
            except OptionError as refusal:
                with bounds.step(label) as step:
                    step["status"] = f"skipped: {refusal}"
            if rounds := bounds.steps[first:]:
                best = max(
                    rounds, key=lambda step: -math.inf if step["value"] is None else step["value"]
                )
                rows.append(best | {"seconds": sum(step["seconds"] for step in rounds)})
        strategy.improve_from(search, search.strongest, test=False)
    for row in rows:
        name = row.pop("method")
        value = strict_json(bounds.upper) if name == "ac" else row["value"]
        gap = math.inf if value is None else relative_gap(bounds.upper, value, bounds.zero_margin)
        row |= {"formulation": name, "value": value, "gap": strict_json(max(gap, 0.0))}
    return search.certificate(Comparison, formulations=rows)


def _problem(
    case: Any, cost: Any, hints: dict[str, Any], options: dict[str, Any], executable: Any = None
) -> Problem:
    model = as_model(case, cost, hints, options)
    if model is None:
        return CaseProblem(load_network(case, options), executable)
    return ModelProblem(model, hints, executable)


def _submitted(problem: Problem, solution: Any) -> Candidate | None:
    if solution is None:
        return None
    if not isinstance(problem, CaseProblem):
        raise OptionError("solution works on network data, not on a Pyomo model or a custom cost")
    return checked(problem.network, read_point(problem.network, read_case(solution)))


def _assessment(submitted: Candidate, bounds: BestBounds) -> dict[str, Any]:
    lower = min(bounds.lower, bounds.upper)
    figures = {
        "cost": submitted.cost,
        "feasible": submitted.violation.is_tolerable,
        "max_violation": submitted.violation.amount,
        "worst_constraint": submitted.violation.where,
        "gap": relative_gap(submitted.cost, lower, bounds.zero_margin),
    }
    return strict_json(figures)
