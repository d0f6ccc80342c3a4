"""What `SolverFactory("opfcvx....")` returns has in common: Pyomo's calls and results."""

from __future__ import annotations

import io
import math
import os
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, redirect_stdout
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TextIO

from pyomo.common.collections import Bunch
from pyomo.core import Block, Constraint, Objective, Suffix, SymbolMap
from pyomo.opt import OptSolver, Solution, SolverResults, SolverStatus, TerminationCondition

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

Entries = list[tuple[Any, Any]]  # components, each with its value


@dataclass
class Outcome:
    condition: TerminationCondition
    message: str
    engine: str
    iterations: int | None
    sense: int
    variable_count: int
    objective: float = math.inf  # both as if minimising
    bound: float = -math.inf
    values: Entries = field(default_factory=list)
    suffixes: dict[str, Callable[[], Entries]] = field(default_factory=dict)
    seconds: float = 0.0

    def load_suffixes(self, model: Block) -> None:
        for name, entries in self.suffixes.items():
            if (suffix := importing(model, name)) is not None:
                suffix.clear_all_values()
                suffix.update(entries())


class _Options(Bunch):
    """Pyomo's options, whose names may also be a solver's own enums."""

    def __setitem__(self, name: Any, value: Any) -> None:
        super().__setitem__(str(name), value)

    def __getitem__(self, name: Any) -> Any:
        return super().__getitem__(str(name))


class Solver(OptSolver, ABC):
    """`solver_io` has no effect, here or in `solve`: each solver has one way in."""

    threads_option: str | None = None  # the option that limits its threads

    def __init__(
        self, name: str, options: Mapping[Any, Any] | None = None, solver_io: str | None = None
    ) -> None:
        super().__init__(type=name)
        self.options = _Options()
        self.set_options(options or {})
        self._capabilities.update(
            dict.fromkeys(["linear", "quadratic_objective", "quadratic_constraint"], True)
        )

    @abstractmethod
    def require(self) -> None:
        """Raise SolverUnavailableError, with the reason, unless the solver can run."""

    @abstractmethod
    def version(self) -> tuple[int, ...]: ...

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

    def set_options(self, options: str | Mapping[Any, Any]) -> None:
        """From a mapping, or from text such as "max_iter=100 tol=1e-6"."""
        self.options.update(self._parsed(options))

    def solve(
        self,
        model: Block,
        *,
        tee: bool = False,
        logfile: str | os.PathLike[str] | None = None,
        options: Mapping[Any, Any] | None = None,
        options_string: str = "",
        timelimit: float | None = None,
        time_limit: float | None = None,
        load_solutions: bool = True,
        suffixes: Iterable[str] = (),
        warmstart: bool = False,
        symbolic_solver_labels: bool = False,
        keepfiles: bool = False,
        report_timing: bool = False,
        solver_io: str | None = None,
    ) -> SolverResults:
        """Solve what is on the model now. The last five arguments have no effect.

        `suffixes` are patterns for what to keep in the results, besides the model's own suffixes.
        """
        chosen = self._parsed(options or {}) | self._parsed(options_string or "")
        with ExitStack() as stack:
            logs = [sys.stdout] if tee else []
            if logfile is not None:
                logs.append(stack.enter_context(_open_log(logfile)))
            seconds = time_limit if timelimit is None else timelimit
            outcome = self.outcome(model, seconds, chosen, logs)
        results = self._results(model, outcome)
        if load_solutions:
            for variable, value in outcome.values:
                variable.set_value(value, True)
            outcome.load_suffixes(model)
        patterns = [suffixes] if isinstance(suffixes, str) else list(suffixes or ())
        if outcome.values and (patterns or not load_solutions):
            _attach(results, model, outcome, patterns)
        return results

    def outcome(
        self,
        model: Block,
        seconds: float | None,
        options: Mapping[str, Any],
        logs: Sequence[TextIO],
    ) -> Outcome:
        """Solve, with the solver's output going to each of the logs, and load nothing."""
        if seconds is not None and not (isinstance(seconds, Real) and float(seconds) >= 0):
            raise OptionError(f"the time limit is {seconds!r}; it must be a number of seconds")
        self.require()
        budget = Budget(seconds)
        with budget.catching_interrupts(), ExitStack() as stack:
            if logs and list(logs) != [sys.stdout]:
                stack.enter_context(redirect_stdout(_Copies(logs)))
            outcome = self.run(model, budget, {**self.options, **options}, bool(logs))
        if budget.interrupted:
            raise KeyboardInterrupt
        outcome.seconds = budget.elapsed
        return outcome

    def _parsed(self, options: str | Mapping[Any, Any]) -> dict[str, Any]:
        try:
            named = self._options_string_to_dict(options) if isinstance(options, str) else options
        except ValueError:
            raise OptionError(f"the options {options!r} must each read name=value") from None
        return {str(name): value for name, value in named.items() if value is not None}

    def _results(self, model: Block, outcome: Outcome) -> SolverResults:
        results = SolverResults()
        solver, problem = results.solver, results.problem
        solver.name, solver.engine, solver.message = self.name, outcome.engine, outcome.message
        solver.termination_condition = outcome.condition
        optimal = outcome.condition == TerminationCondition.optimal
        solver.status = SolverStatus.ok if optimal else SolverStatus.warning
        solver.iterations, solver.time = outcome.iterations, outcome.seconds
        problem.name, problem.sense = model.name, outcome.sense
        problem.number_of_variables = outcome.variable_count
        problem.number_of_continuous_variables = outcome.variable_count
        problem.number_of_binary_variables = problem.number_of_integer_variables = 0
        problem.number_of_constraints, problem.number_of_objectives = (
            sum(1 for _ in model.component_data_objects(kind, active=True))
            for kind in (Constraint, Objective)
        )
        bounds = [outcome.sense * outcome.bound, outcome.sense * outcome.objective]
        problem.lower_bound, problem.upper_bound = bounds[:: outcome.sense]
        return results


class _Copies(io.StringIO):
    """Passes what is written on to several streams."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        super().__init__()
        self._streams = streams

    def write(self, text: str) -> int:
        for stream in self._streams:
            stream.write(text)
            stream.flush()
        return len(text)


def _open_log(path: str | os.PathLike[str]) -> TextIO:
    try:
        return open(path, "w", encoding="utf-8")
    except OSError as error:
        raise OptionError(f"the logfile {path} cannot be written: {error.strerror}") from None


def importing(model: Block, name: str) -> Suffix | None:
    suffix = model.component(name)
    usable = isinstance(suffix, Suffix) and suffix.active and suffix.import_enabled()
    return suffix if usable else None


def _attach(results: SolverResults, model: Block, outcome: Outcome, patterns: list[str]) -> None:
    """Store the solution where `model.solutions.load_from(results)` looks for it."""
    solution, symbols = Solution(), SymbolMap()

    def entry(component: Any) -> dict[str, Any]:
        symbol = symbols.getSymbol(component, lambda c: c.name)
        table = solution.variable if component.is_variable_type() else solution.constraint
        return table.setdefault(symbol, {})

    for variable, value in outcome.values:
        entry(variable)["Value"] = value
    for name, entries in outcome.suffixes.items():
        if importing(model, name) is not None or any(re.match(p, name) for p in patterns):
            for component, value in entries():
                if isinstance(value, float):  # Pyomo's results cannot hold a PSD dual
                    entry(component)["Dual" if name == "dual" else name] = value
    solution._cuid = False
    results.solution.insert(solution)
    results._smap = symbols
