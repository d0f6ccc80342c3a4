"""What `SolverFactory("opfcvx....")` returns has in common: Pyomo's calls and results."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core import Block, Suffix, SymbolMap
from pyomo.opt import Solution, SolverResults, SolverStatus, TerminationCondition

from pyomo_opfcvx.errors import OptionError, SolverUnavailableError
from pyomo_opfcvx.solvers.control import Budget, Stop

CONDITIONS = {
    Stop.INFEASIBLE: TerminationCondition.infeasible,
    Stop.UNBOUNDED: TerminationCondition.unbounded,
    Stop.ITERATION_LIMIT: TerminationCondition.maxIterations,
    Stop.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Stop.INTERRUPTED: TerminationCondition.userInterrupt,
    Stop.FAILED: TerminationCondition.solverFailure,
}


@dataclass
class Outcome:
    condition: TerminationCondition
    message: str
    engine: str
    iterations: int | None
    sense: int
    objective: float = math.inf  # both as if minimising
    bound: float = -math.inf
    values: list[tuple[Any, float]] = field(default_factory=list)
    suffixes: dict[str, list[tuple[Any, Any]]] = field(default_factory=dict)


class Solver(ABC):
    name: str

    def __init__(self, options: Mapping[str, Any] | None = None) -> None:
        self.options = Bunch(**(options or {}))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    @abstractmethod
    def require(self) -> None:
        """Raise SolverUnavailableError, with the reason, unless the solver can run."""

    @abstractmethod
    def run(
        self, model: Block, budget: Budget, options: Mapping[str, Any], tee: bool
    ) -> Outcome: ...

    def available(self, exception_flag: bool = False) -> bool:
        try:
            self.require()
        except SolverUnavailableError:
            if exception_flag:
                raise
            return False
        return True

    def license_is_valid(self) -> bool:
        return self.available()

    def warm_start_capable(self) -> bool:
        return False

    def solve(
        self,
        model: Block,
        *,
        tee: bool = False,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        time_limit: float | None = None,
        load_solutions: bool = True,
        warmstart: bool = False,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
    ) -> SolverResults:
        """Solve what is on the model now. The last three arguments have no effect."""
        seconds = time_limit if timelimit is None else timelimit
        if seconds is not None and not (isinstance(seconds, Real) and float(seconds) >= 0):
            raise OptionError(f"the time limit is {seconds!r}; it must be a number of seconds")
        self.require()
        budget = Budget(seconds)
        with budget.catching_interrupts():
            outcome = self.run(model, budget, {**self.options, **(options or {})}, tee)
        if budget.interrupted:
            raise KeyboardInterrupt
        results = self._results(outcome, budget.elapsed)
        if load_solutions:
            _load(model, outcome)
        elif outcome.values:
            _attach(results, model, outcome)
        return results

    def _results(self, outcome: Outcome, seconds: float) -> SolverResults:
        results = SolverResults()
        solver, problem = results.solver, results.problem
        solver.name, solver.engine, solver.message = self.name, outcome.engine, outcome.message
        solver.termination_condition = outcome.condition
        optimal = outcome.condition == TerminationCondition.optimal
        solver.status = SolverStatus.ok if optimal else SolverStatus.warning
        solver.iterations, solver.time = outcome.iterations, seconds
        problem.sense = outcome.sense
        bounds = [outcome.sense * outcome.bound, outcome.sense * outcome.objective]
        problem.lower_bound, problem.upper_bound = bounds[:: outcome.sense]
        return results


def importing(model: Block, name: str) -> Suffix | None:
    suffix = model.component(name)
    usable = isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()
    return suffix if usable else None


def _load(model: Block, outcome: Outcome) -> None:
    for variable, value in outcome.values:
        variable.set_value(value, True)
    for name, entries in outcome.suffixes.items():
        if (suffix := importing(model, name)) is not None:
            suffix.clear_all_values()
            suffix.update(entries)


def _attach(results: SolverResults, model: Block, outcome: Outcome) -> None:
    """Store the solution where `model.solutions.load_from(results)` looks for it."""
    solution, symbols = Solution(), SymbolMap()

    def entry(component: Any) -> dict[str, Any]:
        symbol = symbols.getSymbol(component, lambda c: c.name)
        table = solution.variable if component.is_variable_type() else solution.constraint
        return table.setdefault(symbol, {})

    for variable, value in outcome.values:
        entry(variable)["Value"] = value
    for name, entries in outcome.suffixes.items():
        for component, value in entries if importing(model, name) is not None else ():
            if isinstance(value, float):  # Pyomo's results cannot hold a PSD dual
                entry(component)["Dual" if name == "dual" else name] = value
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols
