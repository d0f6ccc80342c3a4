"""Give IPOPT only the limits that come near to binding, and add any that it violates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.local.program import Iterate, Program, ProgramSolution, ProgramSolver

_NEAR = 0.7  # the loading above which a limit is given
_FEW_LIMITS = 300  # up to here, a second pass costs more than all the limits do
_MOST_SCOUTS, _MOST_PASSES = 4, 6
_COLD_BARRIER, _WARM_BARRIER = 1.0, 1e-4
# A point on the central path shows which limits matter, in a quarter of a solve's iterations.
# The barrier starts high, as the objective would pull too hard with no limits to hold it.
_SCOUT = {
    "mu_init": 100.0,
    "mu_target": _COLD_BARRIER,
    "tol": 10 * _COLD_BARRIER,
    "constr_viol_tol": 1e-2,
    "compl_inf_tol": 1e3,
    "dual_inf_tol": 1e3,
    "max_iter": 40,
}
_RESUME = {"warm_start_init_point": "yes", "mu_init": _COLD_BARRIER}


class ScreenedSolver:
    """Solves the whole program. The limits that one solve needed are kept for the next.

    `loading` gives the share of each limit that is in use at a point, and is infinite for the
    constraints that must always be given.
    """

    def __init__(
        self,
        program: Program,
        loading: Callable[[Array], Array],
        prepare: Callable[[Program], ProgramSolver],
        screen: bool = True,
    ) -> None:
        self.program, self._loading, self._prepare = program, loading, prepare
        self._all = ~program.is_constant
        essential = np.isposinf(loading(np.clip(1.0, *program.box)))
        is_worthwhile = screen and np.count_nonzero(~essential) > _FEW_LIMITS
        self.given = self._all & essential if is_worthwhile else self._all
        self._has_scouted = False

    def solve(self, x: Array, budget: Budget, options: Mapping[str, Any]) -> ProgramSolution:
        start = Iterate(x, np.zeros(len(self.given)), np.zeros(len(x)))
        if any(map(len, self.program.impossible)):
            return ProgramSolution(Stop.INFEASIBLE, "a constraint cannot hold", 0, start)
        if (self.given != self._all).any():
            found = self._solve_in_passes(start, budget, options)
            if found.stop.converged and not self._violates(found):
                return found
            if (stop := budget.stop) is not None:
                return replace(found, stop=stop)
        # Limits also keep the iterates in a sensible region, so a failure gets a try with all.
        screened = self.given
        self._give(self._all)
        found = self._run(start, budget, options)
        if found.stop.converged:
            self._give(screened | (self._loading(found.last.x) > _NEAR))
        return found

    def _solve_in_passes(
        self, start: Iterate, budget: Budget, options: Mapping[str, Any]
    ) -> ProgramSolution:
        barrier = options.get("mu_init", 0.1)
        is_cold = barrier >= _COLD_BARRIER
        if barrier <= _WARM_BARRIER:
            self._give_those_near(start.x)
        if is_cold and not self._has_scouted:
            self._has_scouted = True
            if (scouted := self._scout(start, budget, options)) is not None:
                start, options = scouted, {**options, **_RESUME}
        for _ in range(_MOST_PASSES):
            found = self._run(start, budget, options)
            if not (found.stop.converged and self._violates(found)):
                break
            self._give_those_near(found.last.x)
            if is_cold:  # any other start is meant to choose the optimum, and so is used again
                start, options = found.last, {**options, **_RESUME}
        return found

    def _scout(self, start: Iterate, budget: Budget, options: Mapping[str, Any]) -> Iterate | None:
        """Add limits until a point on the central path meets them all, and return that point."""
        reached: Iterate | None = None
        for _ in range(_MOST_SCOUTS):
            resume = {} if reached is None else _RESUME
            found = self._run(reached or start, budget, {**options, **_SCOUT, **resume})
            violates = self._violates(found)
            self._give_those_near(found.last.x)
            # A run that got lost still shows where the limits are missed.
            reached = found.last if found.stop.converged else None
            if not violates or budget.stop is not None:
                break
        return reached

    def _violates(self, found: ProgramSolution) -> bool:
        return bool((self._loading(found.last.x)[self._all & ~self.given] > 1).any())

    def _give_those_near(self, x: Array) -> None:
        self._give(self.given | (self._loading(x) > _NEAR))

    def _give(self, constraints: Array) -> None:
        if ((constraints := constraints & self._all) != self.given).any():
            self.given = constraints
            vars(self).pop("_solver", None)

    @cached_property
    def _solver(self) -> ProgramSolver:
        return self._prepare(self.program.keeping(self.given))

    def _run(self, start: Iterate, budget: Budget, options: Mapping[str, Any]) -> ProgramSolution:
        start = replace(start, on_rows=start.on_rows[self.given])
        found = self._solver.solve(start, budget, options)
        on_rows = np.zeros(len(self.given))
        on_rows[self.given] = found.last.on_rows
        return replace(found, last=replace(found.last, on_rows=on_rows))
