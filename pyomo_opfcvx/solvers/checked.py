"""Solve a compiled model, and recompute everything that the solver claims."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_opfcvx.solvers.conic import ConicProblem, ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.conic_backends import solve_scaled
from pyomo_opfcvx.solvers.conic_model import ConicModel
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.valid_bound import (
    into_dual_cones,
    primal_violation,
    proves_infeasible,
    valid_bound,
)

_FEASIBLE = 1e-6
_CLOSE = 1e-5
_GOOD = 2e-6  # a relative gap that another solve is unlikely to improve


@dataclass(frozen=True, eq=False)
class CheckedSolution:
    """A solution of the model's full form, in the sense of minimising."""

    solution: ConicSolution
    objective: float
    violation: float
    bound: float  # valid; +inf if infeasibility is proved, -inf if there is no bound
    dual_residual: float  # relative; what there is to go by when there is no bound
    dual_objective: float

    @property
    def is_feasible(self) -> bool:
        return self.violation <= _FEASIBLE

    @property
    def gap(self) -> float:
        settled = self.bound == -math.inf and self.dual_residual <= _FEASIBLE
        below = self.dual_objective if settled else self.bound
        return abs(self.objective - below) / max(abs(self.objective), 1e-2)

    @property
    def is_optimal(self) -> bool:
        return self.is_feasible and self.gap <= _CLOSE

    @property
    def looks_infeasible(self) -> bool:
        return self.bound == math.inf or (
            self.solution.stop is Stop.INFEASIBLE and self.dual_residual <= _FEASIBLE
        )


def solve_checked(model: ConicModel, solver: str, settings: ConicSettings) -> CheckedSolution:
    """Solve fast; if the check finds that wanting, again with more care, and at last undualised."""
    problem = model.problem
    coefficients = np.abs(problem.linear) + problem.squares
    unit = float(np.median(coefficients[coefficients > 0])) if coefficients.any() else 1.0
    attempts: list[CheckedSolution] = []
    careful = replace(settings, careful=True, tolerance=settings.tolerance / 10)
    for attempt in (settings, careful, replace(careful, dualize=not settings.dualize)):
        checked = _check(model, solve_scaled(solver, problem, attempt, unit))
        attempts.append(checked)
        cut_short = (Stop.TIME_LIMIT, Stop.ITERATION_LIMIT, Stop.INTERRUPTED, Stop.TARGET_REACHED)
        if checked.solution.stop in cut_short or checked.bound == math.inf:
            break
        if checked.is_feasible and checked.gap <= (_GOOD if attempt is settings else _CLOSE):
            break
        if checked.is_feasible:
            size = abs(checked.objective - problem.constant) / np.abs(checked.solution.x).max()
            unit = min(unit, size) or unit
    best = min(attempts, key=lambda a: (not a.looks_infeasible, not a.is_feasible, a.gap))
    total = replace(
        best.solution,
        iterations=sum(a.solution.iterations for a in attempts),
        seconds=sum(a.solution.seconds for a in attempts),
    )
    return replace(best, solution=total, bound=max(a.bound for a in attempts))


@np.errstate(all="ignore")
def _check(model: ConicModel, found: ConicSolution) -> CheckedSolution:
    full = model.full
    if found.stop is Stop.INFEASIBLE:
        ray = model.expand(found, objective_weight=0.0)
        bound = math.inf if proves_infeasible(full, ray.z, model.implied_rows) else -math.inf
        residual, value = _dual_estimate(full.scaled(0.0), replace(ray, x=np.zeros_like(ray.x)))
        return CheckedSolution(ray, math.inf, math.inf, bound, residual if value > 0 else 1, value)
    solution = model.expand(found)
    objective = full.objective(solution.x)
    cutoff = objective + 0.1 * abs(objective) + 1 if math.isfinite(objective) else math.inf
    return CheckedSolution(
        solution,
        objective,
        math.inf if found.stop is Stop.UNBOUNDED else primal_violation(full, solution.x),
        valid_bound(full, solution.z, model.implied_rows, cutoff),
        *_dual_estimate(full, solution),
    )


def _dual_estimate(problem: ConicProblem, solution: ConicSolution) -> tuple[float, float]:
    """The part of the Lagrangian's slope that no bound can hold, and the dual objective without it."""
    z = into_dual_cones(problem, solution.z)
    slope = problem.linear + 2 * problem.squares * solution.x - problem.matrix.T @ z
    end = np.where(slope > 0, problem.lower, problem.upper)
    held = np.isfinite(end)
    value = problem.constant - problem.squares @ solution.x**2 - problem.offset @ z
    size = (np.abs(problem.linear) + abs(problem.matrix).T @ np.abs(z)).max(initial=1e-300)
    return float(np.abs(slope[~held]).max(initial=0.0) / size), float(
        value + slope[held] @ end[held]
    )
