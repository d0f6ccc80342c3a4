"""Choose a conic solver, and run it with a well-scaled objective."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from types import ModuleType

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.solvers.conic.problem import ConicProblem, ConicSettings, ConicSolution

CONIC_SOLVERS = ("auto", "clarabel", "mosek")


def backend(name: str) -> ModuleType:
    """The module with this solver's `solve`, `version` and `require`."""
    if name not in CONIC_SOLVERS:
        raise OptionError(f"conic_solver is {name!r}; it must be one of {', '.join(CONIC_SOLVERS)}")
    return import_module(f"pyomo_opfcvx.solvers.conic.{'clarabel' if name == 'auto' else name}")


def solve_scaled(
    name: str, problem: ConicProblem, settings: ConicSettings, unit: float
) -> ConicSolution:
    """Solve with the objective counted in `unit`, a little above a typical multiplier."""
    scaled = replace(settings, target=settings.target / unit)
    solution = backend(name).solve(problem.scaled(1 / unit), scaled)
    return replace(solution, z=solution.z * unit)


def for_objectives(
    name: str, problem: ConicProblem, settings: ConicSettings
) -> Callable[[Array], ConicSolution]:
    """A function that solves the problem for a given linear objective, reusing what it can."""
    solver = backend(name)
    if hasattr(solver, "Session"):
        return solver.Session(problem, settings).solve
    return lambda linear: solver.solve(replace(problem, linear=linear), settings)
