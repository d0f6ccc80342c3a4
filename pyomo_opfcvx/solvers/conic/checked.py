"""Solve a compiled model, and recompute everything that the solver claims."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.conic.backends import solve_scaled
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import (
    Cone,
    ConicProblem,
    ConicSettings,
    ConicSolution,
    Segment,
)
from pyomo_opfcvx.solvers.conic.valid_bound import (
    into_dual_cones,
    primal_violation,
    proves_infeasible,
    valid_bound,
)
from pyomo_opfcvx.solvers.control import Stop

_FEASIBLE = 1e-6
_CLOSE = 1e-5
_GOOD = 2e-6  # a relative gap that another solve is unlikely to improve
_HUGE = 1e7  # limits beyond this stand for "none", and spoil an interior-point method's start
_FAR = 1e3  # times a variable's size: a bound this far away does not hold it
_CUT_SHORT = (Stop.TIME_LIMIT, Stop.ITERATION_LIMIT, Stop.INTERRUPTED, Stop.TARGET_REACHED)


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
        """Relative to the valid bound, or to the dual objective if there is no bound."""
        return self._estimated_gap if self.bound == -math.inf else self._gap_to(self.bound)

    @property
    def is_optimal(self) -> bool:
        """To tolerance. The valid bound can still be weak, where variables have huge bounds."""
        return self.is_feasible and min(self.gap, self._estimated_gap) <= _CLOSE

    @property
    def looks_infeasible(self) -> bool:
        """To tolerance, which can be wrong. Only an infinite `bound` proves it."""
        return self.bound == math.inf or (
            self.solution.stop is Stop.INFEASIBLE and self.dual_residual <= _FEASIBLE
        )

    @property
    def _estimated_gap(self) -> float:
        return self._gap_to(self.dual_objective) if self.dual_residual <= _FEASIBLE else math.inf

    def _gap_to(self, below: float) -> float:
        gap = abs(self.objective - below) / max(abs(self.objective), 1e-2)
        return math.inf if math.isnan(gap) else gap


def solve_checked(model: ConicModel, solver: str, settings: ConicSettings) -> CheckedSolution:
    """The best of a few checked solves, with the best bound of them all."""
    problem = model.problem
    if (model.full.lower > model.full.upper).any():
        nothing = np.zeros(len(model.full.lower)), np.zeros(len(model.full.offset))
        crossed = ConicSolution(Stop.INFEASIBLE, *nothing, 0, 0.0)
        return CheckedSolution(crossed, math.inf, math.inf, math.inf, 0.0, math.inf)
    attempts: list[CheckedSolution] = []
    if (loosened := _without_huge_limits(problem)) is not None:
        attempts += _attempts(model, *loosened, solver, settings)
    if not any(a.is_optimal or _is_final(a) for a in attempts):
        attempts += _attempts(model, problem, np.arange(len(problem.offset)), solver, settings)
    best = min(attempts, key=_rank)
    if best.solution.stop is Stop.UNBOUNDED:
        # A direction of descent means nothing unless there is a point to start from.
        point = _check(model, solve_scaled(solver, problem.scaled(0.0), settings, 1.0))
        attempts.append(point)
        if not point.is_feasible:
            best = point
    total = replace(
        best.solution,
        iterations=sum(a.solution.iterations for a in attempts),
        seconds=sum(a.solution.seconds for a in attempts),
    )
    return replace(best, solution=total, bound=max(a.bound for a in attempts))


def _attempts(
    model: ConicModel, problem: ConicProblem, rows: Array, solver: str, settings: ConicSettings
) -> Iterator[CheckedSolution]:
    """Solve fast; if the check finds that wanting, again with more care, and at last undualised.

    `rows` says where the problem's rows are in the model's problem.
    """
    coefficients = np.abs(problem.linear) + problem.squares
    unit = float(np.median(coefficients[coefficients > 0])) if coefficients.any() else 1.0
    careful = replace(settings, careful=True, tolerance=settings.tolerance / 10)
    for attempt in (settings, careful, replace(careful, dualize=not settings.dualize)):
        found = solve_scaled(solver, problem, attempt, unit)
        z = np.zeros(len(model.problem.offset))
        z[rows] = found.z
        yield (checked := _check(model, replace(found, z=z)))
        enough = _GOOD if attempt is settings else _CLOSE
        if _is_final(checked) or (checked.is_feasible and checked.gap <= enough):
            return
        if checked.is_feasible and (largest := np.abs(checked.solution.x).max(initial=0.0)):
            size = abs(checked.objective - problem.constant) / largest
            unit = min(unit, size) if size > _CLOSE * _FEASIBLE * unit else unit


def _is_final(checked: CheckedSolution) -> bool:
    return checked.solution.stop in _CUT_SHORT or checked.bound == math.inf


def _rank(checked: CheckedSolution) -> tuple[bool | float, ...]:
    proved, unbounded = checked.bound == math.inf, checked.solution.stop is Stop.UNBOUNDED
    merits = [proved, checked.is_optimal, unbounded and checked.bound == -math.inf]
    merits += [checked.is_feasible, checked.looks_infeasible, not unbounded]
    return *(not merit for merit in merits), checked.gap


def _without_huge_limits(problem: ConicProblem) -> tuple[ConicProblem, Array] | None:
    """A relaxation that lacks the huge bounds and inequalities, and the rows that it keeps."""
    kept, segments = np.ones(len(problem.offset), dtype=bool), []
    for segment, span in problem.spans():
        if segment.cone is Cone.NONNEGATIVE:
            kept[span] = problem.offset[span] < _HUGE
            segment = Segment(Cone.NONNEGATIVE, int(kept[span].sum()))
        segments.append(segment)
    lower = np.where(problem.lower > -_HUGE, problem.lower, -np.inf)
    upper = np.where(problem.upper < _HUGE, problem.upper, np.inf)
    if kept.all() and (lower == problem.lower).all() and (upper == problem.upper).all():
        return None
    rows = np.flatnonzero(kept)
    loosened = replace(problem, matrix=problem.matrix[rows], offset=problem.offset[rows])
    return replace(loosened, segments=segments, lower=lower, upper=upper), rows


@np.errstate(all="ignore")
def _check(model: ConicModel, found: ConicSolution) -> CheckedSolution:
    full = model.full
    if found.stop is Stop.INFEASIBLE:
        ray = model.expand(found, objective_weight=0.0)
        bound = math.inf if proves_infeasible(full, ray.z, model.implied_rows) else -math.inf
        residual, value = _dual_estimate(full.scaled(0.0), replace(ray, x=np.zeros_like(ray.x)))
        return CheckedSolution(ray, math.inf, math.inf, bound, residual if value > 0 else 1, value)
    if not (full.linear.any() or full.squares.any()):
        found = replace(found, z=np.zeros_like(found.z))  # exact, where the solver's are noise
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
    """The part of the Lagrangian's slope that no bound holds, and the dual objective without it."""
    z = into_dual_cones(problem, solution.z)
    slope = problem.linear + 2 * problem.squares * solution.x - problem.matrix.T @ z
    end = np.where(slope > 0, problem.lower, problem.upper)
    held = np.abs(end) <= _FAR * (1 + np.abs(solution.x))
    value = problem.constant - problem.squares @ solution.x**2 - problem.offset @ z
    size = (np.abs(problem.linear) + abs(problem.matrix).T @ np.abs(z)).max(initial=0.0)
    size = max(size, problem.squares.max(initial=0.0)) or 1.0
    return float(np.abs(slope[~held]).max(initial=0.0) / size), float(
        value + slope[held] @ end[held]
    )
