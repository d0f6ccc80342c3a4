"""Run a conic solver by its name: once with a well-scaled objective, or for many objectives."""

from __future__ import annotations

from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.solvers.conic.hermitian import with_real_cones
from pyomo_opfcvx.solvers.conic.problem import ConicProblem, ConicSettings, ConicSolution

CONIC_SOLVERS = ("auto", "interior", "clarabel", "mosek")


def backend(name: str) -> ModuleType:
    """The module with this solver's `solve`, `version` and `require`."""
    if name not in CONIC_SOLVERS:
        raise OptionError(f"conic_solver is {name!r}; it must be one of {', '.join(CONIC_SOLVERS)}")
    return import_module(f"pyomo_opfcvx.solvers.conic.{name}")


def solve_scaled(
    name: str, problem: ConicProblem, settings: ConicSettings, unit: float
) -> ConicSolution:
    """Solve with the objective counted in `unit`, a little above a typical multiplier."""
    scaled = replace(settings, target=settings.target / unit)
    solution = _solve(name, problem.scaled(1 / unit), scaled)
    return replace(solution, z=solution.z * unit)


def for_objectives(name: str, problem: ConicProblem, settings: ConicSettings) -> RepeatedSolver:
    """A function that solves the problem for a given linear objective, reusing what it can."""
    return RepeatedSolver(name, problem, settings)


class RepeatedSolver:
    """It holds a solver's workspace, so each thread needs its own."""

    def __init__(self, name: str, problem: ConicProblem, settings: ConicSettings) -> None:
        self._name, self._problem, self._settings = name, problem, settings
        self._open = getattr(backend(name), "Session", None)
        self._session: Any = None

    def __call__(
        self,
        linear: Array,
        target: float | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
    ) -> ConicSolution:
        """New bounds stay in force for later calls. A target does not."""
        problem, target = self._problem, self._settings.target if target is None else target
        bounds = (
            problem.lower if lower is None else np.array(lower),
            problem.upper if upper is None else np.array(upper),
        )
        self._problem = replace(problem, linear=linear, lower=bounds[0], upper=bounds[1])
        if self._open is None:
            return _solve(self._name, self._problem, replace(self._settings, target=target))
        is_moved = not np.array_equal(bounds, (problem.lower, problem.upper))
        if self._session is None or (is_moved and not self._session.set_bounds(*bounds)):
            self._session = self._open(self._problem, self._settings)
        return self._session.solve(linear, target)


def _solve(name: str, problem: ConicProblem, settings: ConicSettings) -> ConicSolution:
    if name != "mosek":
        return backend(name).solve(problem, settings)
    real, back = with_real_cones(problem)
    found = backend(name).solve(real, settings)
    return replace(found, z=back @ found.z, solver=name)
