"""The IPOPT library inside the casadi wheel."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np
from pyomo.core import Block

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.local.casadi_functions import Functions
from pyomo_opfcvx.solvers.local.nonlinear_model import NonlinearModel
from pyomo_opfcvx.solvers.local.program import Iterate, Program, ProgramSolution
from pyomo_opfcvx.solvers.local.session import DEFAULT_OPTIONS, LocalSolution

_STOPS = {
    "Solve_Succeeded": Stop.CONVERGED,
    "Feasible_Point_Found": Stop.CONVERGED,
    "Solved_To_Acceptable_Level": Stop.NEARLY_CONVERGED,
    "Infeasible_Problem_Detected": Stop.INFEASIBLE,
    "Diverging_Iterates": Stop.UNBOUNDED,
    "Maximum_Iterations_Exceeded": Stop.ITERATION_LIMIT,
    "Maximum_CpuTime_Exceeded": Stop.TIME_LIMIT,
    "Maximum_WallTime_Exceeded": Stop.TIME_LIMIT,
}
# AMD is the quickest of MUMPS's orderings on network problems. IPOPT still refines a step whose
# residual is poor. With no file named, it would obey any ./ipopt.opt.
_LIBRARY_OPTIONS = {"mumps_pivot_order": 0, "min_refinement_steps": 0, "option_file_name": ""}

DESCRIPTION = f"IPOPT in casadi {ca.__version__}"


@cache
def library_version() -> str:
    """Such as "3.14.19". casadi has no call for it, but IPOPT prints it."""
    x, settings = ca.SX.sym("x"), {"ipopt": _LIBRARY_OPTIONS | {"sb": "yes"}, "print_time": False}
    with contextlib.redirect_stdout(io.StringIO()) as output:
        ca.nlpsol("version", "ipopt", {"x": x, "f": x**2}, settings)()
    match = re.search(r"Ipopt version ([\d.]+)", output.getvalue())
    return match[1] if match else ""


class CasadiSession:
    description = DESCRIPTION

    def __init__(self, model: Block) -> None:
        self.model = NonlinearModel(model)

    @cached_property
    def _solver(self) -> CasadiSolver:
        return CasadiSolver(self.model.program)

    def solve(self, budget: Budget, options: Mapping[str, Any], tee: bool = False) -> LocalSolution:
        model = self.model
        if model.impossible is not None:
            return LocalSolution(Stop.INFEASIBLE, f"{model.impossible.name} cannot hold")
        if not len(model.free):
            values, duals = model.values(np.zeros(0), np.zeros(0)), model.duals(np.zeros(0))
            known = model.variables, values, model.constraints, duals, 0 * values
            return LocalSolution(Stop.CONVERGED, "no variable is free", 0, *known)
        found = self._solver.solve(model.start(), budget, options, tee)
        reduced_costs = np.zeros(len(model.variables))
        reduced_costs[model.free] = -model.sense * found.last.on_bounds
        return LocalSolution(
            found.stop,
            found.message,
            found.iterations,
            model.variables,
            model.values(found.last.x, self._solver.functions.terms(found.last.x)),
            model.constraints,
            model.duals(found.last.on_rows),
            reduced_costs,
        )


class CasadiSolver:
    def __init__(self, program: Program) -> None:
        self.program, self.functions = program, Functions(program)
        self._watcher = _Watcher()
        self._solvers: dict[str, Any] = {}

    def solve(
        self, start: Iterate, budget: Budget, options: Mapping[str, Any], tee: bool = False
    ) -> ProgramSolution:
        solver = self._solver(options, tee)
        (lbx, ubx), (lbg, ubg) = self.program.box, self.program.row_limits
        given = {"x0": start.x, "lam_g0": start.on_rows, "lam_x0": start.on_bounds}
        with budget.holding_errors() as tick:
            self._watcher.watch(tick)
            found = solver(**given, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        status = solver.stats()["return_status"]
        if status == "Invalid_Option":
            raise OptionError(
                f"IPOPT refused the options {dict(options)}; if they name a linear solver, its "
                "library could not be loaded: set hsllib or pardisolib to it, or use mumps"
            )
        return ProgramSolution(
            self._watcher.stop or _STOPS.get(status, Stop.FAILED),
            status.replace("_", " ").lower(),
            max(self._watcher.iterations - 1, 0),
            Iterate(*(found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))),
        )

    def _solver(self, options: Mapping[str, Any], tee: bool) -> Any:
        quiet = {} if tee else {"print_level": 0, "sb": "yes"}
        ipopt = DEFAULT_OPTIONS | _LIBRARY_OPTIONS | quiet | dict(options)
        if (key := repr(ipopt)) not in self._solvers:
            settings = self.functions.derivatives | {
                "ipopt": ipopt,
                "iteration_callback": self._watcher,
                "print_time": False,
                "inputs_check": False,  # it prints its doubts; crossed limits are caught earlier
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
            }
            try:
                with contextlib.redirect_stdout(io.StringIO()):
                    self._solvers[key] = ca.nlpsol("opf", "ipopt", self.functions.problem, settings)
            except RuntimeError as error:
                if not options:
                    raise
                cause = str(error).splitlines()[-1].split(": ", 1)[-1]
                raise OptionError(f"IPOPT refused the options {dict(options)}: {cause}") from None
        return self._solvers[key]


class _Watcher(ca.Callback):
    """Called after each iteration, which is also when Python gets to see a Ctrl-C."""

    def __init__(self) -> None:
        super().__init__()
        self.watch(Budget().tick)
        self.construct("watcher", {})

    def watch(self, tick: Callable[[int], Stop | None]) -> None:
        self.tick, self.iterations = tick, 0
        self.stop: Stop | None = None

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, _: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, _: Any) -> list[int]:
        self.stop = self.tick(self.iterations)
        self.iterations += 1
        return [int(self.stop is not None)]
