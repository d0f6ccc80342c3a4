"""Choose between our interior-point method and Clarabel, and try Clarabel if ours fails."""

from __future__ import annotations

from dataclasses import replace

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.conic import clarabel, effort, interior
from pyomo_opfcvx.solvers.conic.problem import ConicProblem, ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interior import compiling

# Clarabel's expected seconds, below which ours is not worth setting up, loading or compiling.
_TO_SET_UP, _TO_LOAD, _TO_COMPILE = 0.04, 0.7, 2.5
_PAST_WEIGHT = 0.5  # time already spent in Clarabel counts too, as it shows more to come
_USUAL_REPEATS = 30
# A second try goes to Clarabel, whose errors differ, if it takes under this many seconds, or
# this many times as long as ours took to fail. A failed solve's best z is usually a fair bound.
_SECOND_OPINION, _LAST_RESORT = 1.0, 5.0
_LEAST_CHANCE = 10.0  # seconds; beyond this, a second try that outlasts its allowance is cut off
_CONCLUSIVE = Stop.INFEASIBLE, Stop.UNBOUNDED, Stop.TARGET_REACHED

_forgone_seconds = 0.0  # what Clarabel has had of the work that ours would do if it were loaded

require, version = interior.require, interior.version


def _is_worth_it(clarabel_seconds: float) -> bool:
    global _forgone_seconds
    if clarabel_seconds <= _TO_SET_UP:
        return False
    least = _TO_LOAD if compiling.is_compiled() else _TO_COMPILE
    if compiling.is_loaded() or clarabel_seconds + _PAST_WEIGHT * _forgone_seconds > least:
        return True
    _forgone_seconds += clarabel_seconds
    return False


def solve(problem: ConicProblem, settings: ConicSettings) -> ConicSolution:
    return Session(problem, settings, repeats=1).solve(problem.linear, settings.target)


class Session:
    def __init__(
        self, problem: ConicProblem, settings: ConicSettings, repeats: int = _USUAL_REPEATS
    ) -> None:
        self._problem, self._settings = problem, settings
        self._effort = effort.of_clarabel(effort.equivalent_sides(problem))
        self._is_ours = (
            interior.accepts(problem)
            and settings.options.keys() <= interior.OPTIONS.keys()
            and not (settings.careful and self._effort.seconds < _SECOND_OPINION)
            and _is_worth_it(self._effort.seconds * repeats)
        )
        self._first = (
            interior.Session(problem, settings, repeated=repeats > 1)
            if self._is_ours
            else clarabel.Session(problem, self._for_clarabel())
        )

    def set_bounds(self, lower: Array, upper: Array) -> bool:
        self._problem = replace(self._problem, lower=lower, upper=upper)
        return self._first.set_bounds(lower, upper)

    def solve(self, linear: Array, target: float) -> ConicSolution:
        first = self._first.solve(linear, target)
        if not (self._is_ours and first.stop is Stop.FAILED and self._can_afford(first.seconds)):
            return first
        budget = self._settings.budget.share(max(_LAST_RESORT * first.seconds, _LEAST_CHANCE))
        settings = replace(self._for_clarabel(), target=target, budget=budget)
        second = clarabel.solve(replace(self._problem, linear=linear), settings)
        is_better = second.stop.converged or second.stop in _CONCLUSIVE
        return replace(
            second if is_better else first,
            iterations=first.iterations + second.iterations,
            seconds=first.seconds + second.seconds,
        )

    def _can_afford(self, spent: float) -> bool:
        seconds = min(max(_SECOND_OPINION, _LAST_RESORT * spent), self._settings.budget.remaining)
        return self._effort.seconds < seconds and self._effort.memory < effort.free_memory()

    def _for_clarabel(self) -> ConicSettings:
        options = dict(self._settings.options)
        options.pop("threads", None)
        tolerance = options.pop("tol", self._settings.tolerance)
        return replace(self._settings, options=options, tolerance=tolerance)
