"""Solve a conic problem with our own interior-point method, in `solvers.interior`."""

from __future__ import annotations

import numbers
import time
from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.interior import compiling
from pyomo_opfcvx.solvers.interior.threads import available_threads

OPTIONS = {"max_iter": numbers.Integral, "tol": numbers.Real, "threads": numbers.Integral}
_MOST_ITERATIONS = 200


def require() -> None:
    """numba is a dependency of the package, and compiles on the first solve."""


def version() -> str:
    try:
        return metadata.version("pyomo-opfcvx")
    except metadata.PackageNotFoundError:
        return "0"


def accepts(problem: ConicProblem) -> bool:
    return not any(s.cone in (Cone.EXPONENTIAL, Cone.POWER) for s, _ in problem.spans())


def solve(problem: ConicProblem, settings: ConicSettings) -> ConicSolution:
    return Session(problem, settings, repeated=False).solve(problem.linear, settings.target)


class Session:
    """One problem, analysed once, to be solved for many linear objectives and bounds."""

    def __init__(
        self, problem: ConicProblem, settings: ConicSettings, repeated: bool = True
    ) -> None:
        if not accepts(problem):
            raise ModelError(
                "the model needs exponential or power cones, which the interior solver does not "
                'have; use opfcvx.clarabel, or conic_solver="auto"'
            )
        options = _checked(settings.options)
        self._settings = replace(settings, tolerance=options.get("tol", settings.tolerance))
        self._most_iterations = options.get("max_iter", _MOST_ITERATIONS)
        method, waited = compiling.load()
        settings.budget.postpone(waited)
        started = time.perf_counter()
        threads = min(available_threads(), settings.threads or available_threads())
        self._solver = method.Solver(problem, options.get("threads", threads), repeated)
        self._setup_seconds = time.perf_counter() - started

    def set_bounds(self, lower: Array, upper: Array) -> bool:
        """False if these bounds need a new session, as different ones are infinite or equal."""
        return self._solver.set_bounds(lower, upper)

    def solve(self, linear: Array, target: float) -> ConicSolution:
        settings = replace(self._settings, target=target)
        found = self._solver.solve(linear, settings, self._most_iterations)
        setup, self._setup_seconds = self._setup_seconds, 0.0
        return replace(found, seconds=setup + found.seconds)


def _checked(options: Mapping[str, Any]) -> Mapping[str, Any]:
    for name, value in options.items():
        if name not in OPTIONS:
            known = ", ".join(OPTIONS)
            raise OptionError(f"the interior solver has no option {name!r}; it has {known}")
        is_number = isinstance(value, OPTIONS[name]) and not isinstance(value, bool)
        if not is_number or not (value >= 0 if name == "max_iter" else value > 0):
            wanted = "a positive number" if name == "tol" else "a positive whole number"
            raise OptionError(
                f"the interior solver's option {name!r} cannot be {value!r}; it must be {wanted}"
            )
    return options
