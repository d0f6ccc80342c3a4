"""The Pyomo solver `opfcvx.ipopt`, and the choice of which IPOPT it runs."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from typing import Any

from pyomo.core import Block
from pyomo.opt import TerminationCondition

from pyomo_opfcvx.algebra.forms import active_objective
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.interface import CONDITIONS, Outcome, Solver
from pyomo_opfcvx.solvers.local.executable_solver import ExecutableSolver
from pyomo_opfcvx.solvers.local.ipopt_executable import (
    ExecutableSession,
    describe,
    executable_version,
    find_executable,
)
from pyomo_opfcvx.solvers.local.program import Program
from pyomo_opfcvx.solvers.local.residuals import objective_value, trying, worst_residual
from pyomo_opfcvx.solvers.local.screening import ScreenedSolver
from pyomo_opfcvx.solvers.local.session import LocalSession

Executable = str | PathLike[str] | None

_FEASIBLE = 1e-4  # IPOPT's own default; certificates apply a stricter check


def open_session(model: Block, executable: Executable = None) -> LocalSession:
    """Use the named executable, else IDAES's, else the PATH's, else the library in casadi."""
    if (found := find_executable(executable)) is not None:
        return ExecutableSession(model, found)
    from pyomo_opfcvx.solvers.local.ipopt_casadi import CasadiSession  # slow to import

    return CasadiSession(model)


def open_program(
    program: Program, loading: Callable[[Array], Array], executable: Executable = None
) -> tuple[str, ScreenedSolver]:
    """Which IPOPT will run, chosen as in `open_session`, and a solver that uses it."""
    if (found := find_executable(executable)) is not None:
        # Writing a file for each pass would cost more than leaving limits out saves.
        prepare = partial(ExecutableSolver, executable=found)
        return describe(found), ScreenedSolver(program, loading, prepare, screen=False)
    from pyomo_opfcvx.solvers.local.ipopt_casadi import DESCRIPTION, CasadiSolver

    return DESCRIPTION, ScreenedSolver(program, loading, CasadiSolver)


class IpoptSolver(Solver):
    """`results.solver.engine` says which IPOPT ran. Its optima are local, so it gives no bound."""

    def __init__(self, executable: Executable = None, **keywords: Any) -> None:
        super().__init__("opfcvx.ipopt", **keywords)
        self.executable = executable

    def version(self) -> tuple[int, ...]:
        if (found := find_executable(self.executable)) is not None:
            banner = executable_version(found)
        else:
            from pyomo_opfcvx.solvers.local.ipopt_casadi import library_version

            banner = library_version()
        return tuple(map(int, re.findall(r"\d+", banner)[-3:]))

    def require(self) -> None:
        find_executable(self.executable)

    def warm_start_capable(self) -> bool:
        return True

    def run(self, model: Block, budget: Budget, options: Mapping[str, Any], tee: bool) -> Outcome:
        session = open_session(model, self.executable)
        # Pyomo's own interface marks the options that go by way of a file.
        options = {name.removeprefix("OF_"): value for name, value in options.items()}
        found = session.solve(budget, options, tee)
        objective = active_objective(model)
        sense = 1 if objective is None else int(objective.sense)
        values = list(zip(found.variables, found.values.tolist()))
        costs = list(zip(found.variables, found.reduced_costs.tolist()))
        outcome = Outcome(
            CONDITIONS.get(found.stop, TerminationCondition.optimal),
            found.message,
            session.description,
            found.iterations,
            sense,
            len(session.model.variables),
            values=values,
            suffixes={
                "dual": lambda: list(zip(found.constraints, found.duals.tolist())),
                "rc": lambda: costs,
                "ipopt_zL_out": lambda: [pair for pair in costs if sense * pair[1] > 0],
                "ipopt_zU_out": lambda: [pair for pair in costs if sense * pair[1] < 0],
            },
        )
        if found.stop is Stop.INFEASIBLE and found.variables:
            outcome.message += "; that is a local finding, and another start may succeed"
        if found.stop.converged:
            with trying(values):
                residual, owner = worst_residual(model, found.variables)
                outcome.objective = sense * objective_value(model)
            if residual > max(_FEASIBLE, float(options.get("constr_viol_tol", 0))):
                outcome.condition, outcome.objective = TerminationCondition.unknown, math.inf
                outcome.message += f", but {owner} is violated by {residual:.1e}"
        return outcome
