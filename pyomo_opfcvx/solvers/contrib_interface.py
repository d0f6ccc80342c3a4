"""Our solvers behind the newer interface, that of `pyomo.contrib.solver`."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import (
    NoFeasibleSolutionError,
    NoOptimalSolutionError,
    NoSolutionError,
)
from pyomo.core import Block

from pyomo_opfcvx.solvers.interface import Outcome, Solver

_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.locallyInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "maxIterations": TerminationCondition.iterationLimit,
    "maxTimeLimit": TerminationCondition.maxTimeLimit,
    "userInterrupt": TerminationCondition.interrupted,
    "solverFailure": TerminationCondition.error,
}


class ContribSolver(SolverBase):
    def __init__(self, solver: Solver, **keywords: Any) -> None:
        self._solver = solver
        super().__init__(**{"name": solver.name} | keywords)

    def available(self) -> Availability:
        return Availability.FullLicense if self._solver.available() else Availability.NotFound

    def version(self) -> tuple[int, ...]:
        return self._solver.version()

    def solve(self, model: Block, **keywords: Any) -> Results:
        config = self.config(value=keywords, preserve_implicit=True)
        results, log, options = Results(), io.StringIO(), config.solver_options.value()
        if config.threads is not None and (name := self._solver.threads_option):
            options.setdefault(name, config.threads)
        results.timing_info.start_timestamp = datetime.now(UTC)
        outcome = self._solver.outcome(model, config.time_limit, options, [log, *config.tee])
        _describe(results, outcome)
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.solution_loader = loader = _Loader(model, outcome)
        is_optimal = results.solution_status is SolutionStatus.optimal
        if config.raise_exception_on_nonoptimal_result and not is_optimal:
            raise NoOptimalSolutionError
        if config.load_solutions:
            if not (outcome.values or is_optimal):
                raise NoFeasibleSolutionError
            loader.load_solution()
        return results


def _describe(results: Results, outcome: Outcome) -> None:
    condition = _CONDITIONS.get(outcome.condition.name, TerminationCondition.unknown)
    is_refuted = outcome.bound == math.inf
    results.termination_condition = (
        TerminationCondition.provenInfeasible if is_refuted else condition
    )
    if condition is TerminationCondition.convergenceCriteriaSatisfied:
        results.solution_status = SolutionStatus.optimal
    elif math.isfinite(outcome.objective):
        results.solution_status = SolutionStatus.feasible
    elif outcome.values:
        is_infeasible = condition is TerminationCondition.locallyInfeasible
        results.solution_status = (
            SolutionStatus.infeasible if is_infeasible else SolutionStatus.unknown
        )
    if math.isfinite(outcome.objective):
        results.incumbent_objective = outcome.sense * outcome.objective
    results.objective_bound = outcome.sense * outcome.bound
    results.timing_info.wall_time = outcome.seconds
    results.extra_info.iteration_count = outcome.iterations
    results.extra_info.message, results.extra_info.engine = outcome.message, outcome.engine


class _Loader:
    """A solution loader. Pyomo 6.10 and 6.11 name its base class and its methods differently."""

    def __init__(self, model: Block, outcome: Outcome) -> None:
        self._model, self._outcome = model, outcome

    def get_number_of_solutions(self) -> int:
        return int(bool(self._outcome.values) or math.isfinite(self._outcome.objective))

    def get_solution_ids(self) -> list[None]:
        return [None] * self.get_number_of_solutions()

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return self._chosen(self._outcome.values, vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, Any]:
        return dict(self._chosen(self._outcome.suffixes["dual"](), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        return self._chosen(self._outcome.suffixes["rc"](), vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        for variable, value in self.get_vars(vars_to_load).items():
            variable.set_value(value, True)

    def load_import_suffixes(self) -> None:
        self._outcome.load_suffixes(self._model)

    def load_solution(self) -> None:
        self.load_vars()
        self.load_import_suffixes()

    def _chosen(self, entries: list[Any], wanted: Sequence[Any] | None) -> ComponentMap:
        if not self.get_number_of_solutions():
            raise NoSolutionError
        known = ComponentMap(entries)
        return (
            known if wanted is None else ComponentMap((c, known[c]) for c in wanted if c in known)
        )
