"""The Pyomo solvers `opfcvx.interior`, `opfcvx.clarabel` and `opfcvx.mosek`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any

from pyomo.core import Block
from pyomo.opt import TerminationCondition

from pyomo_opfcvx.algebra.atoms import NotConvex
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.solvers.conic.backends import backend
from pyomo_opfcvx.solvers.conic.checked import CheckedSolution, solve_checked
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.interface import CONDITIONS, Outcome, Solver

_THREADS_OPTIONS = {"interior": "threads", "clarabel": "max_threads", "mosek": "num_threads"}
_TIGHT = 1e-5
_ADVICE = "give every variable finite bounds of a realistic size"


class ConicSolver(Solver):
    """`results.problem.lower_bound` is valid after any termination, or else it is -inf."""

    def __init__(self, engine: str, **keywords: Any) -> None:
        super().__init__(f"opfcvx.{engine}", **keywords)
        self.engine, self.threads_option = engine, _THREADS_OPTIONS[engine]

    def require(self) -> None:
        backend(self.engine).require()

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", backend(self.engine).version())))

    def run(self, model: Block, budget: Budget, options: Mapping[str, Any], tee: bool) -> Outcome:
        try:
            compiled = ConicModel(model)
        except ModelError as error:
            if not isinstance(error.__context__, NotConvex):
                raise
            advice = "opfcvx.ipopt finds a local optimum of a model that is not convex"
            raise ModelError(f"{error}; {advice}") from None
        checked = solve_checked(compiled, self.engine, ConicSettings(budget, options, tee))
        solution = checked.solution
        outcome = Outcome(
            *_judge(checked),
            engine=f"{self.engine} {backend(self.engine).version()}",
            iterations=solution.iterations,
            sense=compiled.sense,
            variable_count=len(compiled.columns.position),
            objective=checked.objective if checked.is_feasible else math.inf,
            bound=checked.bound,
            suffixes={"dual": list, "rc": list},
        )
        if math.isfinite(checked.violation):
            variables, full = compiled.columns.variables, compiled.full
            slope = full.linear + 2 * full.squares * solution.x - full.matrix.T @ solution.z
            outcome.values, reduced_costs = (
                [pair for pair in zip(variables, numbers.tolist()) if pair[0] is not None]
                for numbers in (solution.x, compiled.sense * slope)
            )
            outcome.suffixes = {
                "dual": lambda: list(zip(compiled.constraints, compiled.duals(solution))),
                "rc": lambda: reduced_costs,
            }
        return outcome


def _judge(checked: CheckedSolution) -> tuple[TerminationCondition, str]:
    stop = checked.solution.stop
    if checked.bound == math.inf:
        return TerminationCondition.infeasible, "infeasible, by a checked proof"
    if checked.looks_infeasible:
        return TerminationCondition.unknown, f"probably infeasible, but unproved; {_ADVICE}"
    if stop is Stop.INFEASIBLE or (stop is Stop.UNBOUNDED and checked.bound > -math.inf):
        return TerminationCondition.unknown, f"the solver {stop.value}, but its proof does not hold"
    if checked.is_optimal:
        if checked.bound == -math.inf or checked.gap > _TIGHT:
            lack = "no valid bound was found" if checked.bound == -math.inf else "its bound is weak"
            return TerminationCondition.optimal, f"optimal to tolerance, but {lack}; {_ADVICE}"
        return TerminationCondition.optimal, f"optimal to a relative {checked.gap:.0e}"
    if stop is Stop.UNBOUNDED:
        return TerminationCondition.unbounded, f"the solver {stop.value}"
    unsure = TerminationCondition.feasible if checked.is_feasible else TerminationCondition.unknown
    detail = f"violation {checked.violation:.0e}, relative gap {checked.gap:.0e}"
    return CONDITIONS.get(stop, unsure), f"the solver {stop.value} ({detail})"
