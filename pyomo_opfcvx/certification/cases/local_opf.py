"""Local solutions of a network's AC problem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_opfcvx.certification.candidates import COLD_START, EXACT, USUAL_WIDENING, Candidate
from pyomo_opfcvx.certification.cases.ac_program import ACProgram
from pyomo_opfcvx.certification.cases.idle_start import idle_start
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, worst_violation
from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.local.ipopt import open_program
from pyomo_opfcvx.solvers.local.session import DEFAULT_OPTIONS

# The first two hold even if a steep slope at the start makes IPOPT shrink the objective. The last
# is for tiny ratings, at which rounding hides the direction of the flow.
_ACCURATE = {"compl_inf_tol": 1e-6, "acceptable_compl_inf_tol": 1e-6, "acceptable_tol": 1e-4}
_IN_POWER_UNITS = ("constr_viol_tol", "acceptable_constr_viol_tol", "bound_relax_factor")


def checked(network: Network, point: Point) -> Candidate:
    """The point, with its cost and violation recomputed from the network data."""
    point = point.within_limits(network)
    violation = worst_violation(network, point)
    cost = point.cost(network) if np.isfinite(violation.amount) else np.inf
    return Candidate(point, cost, violation)


class LocalOPF:
    """The AC problem, compiled once and solved from any number of starts."""

    def __init__(self, network: Network, executable: Any = None) -> None:
        self.network, self._ac = network, ACProgram(network)
        self.description, self._solver = open_program(
            self._ac.program, self._ac.loading, executable
        )
        self._last: Point | None = None

    def solve(self, start: Point | None, budget: Budget, **options: Any) -> Candidate:
        """Solve from the given start, or from where the last solve ended, or from idle branches."""
        ac = self._ac
        chosen = DEFAULT_OPTIONS | COLD_START | USUAL_WIDENING | _ACCURATE | options
        for name in _IN_POWER_UNITS:
            chosen[name] /= max(ac.power_unit, 1.0)  # the check is in per unit
        x = ac.x(start or self._last or idle_start(self.network))
        found = self._solver.solve(np.nan_to_num(x, posinf=0, neginf=0), budget, chosen)
        self._last = point = ac.point(found.last.x)
        candidate = replace(checked(self.network, point), status=found.stop.value)
        if not found.stop.converged:
            return candidate
        if not candidate.violation.is_tolerable and options != EXACT:
            return self.solve(point, budget, **EXACT)
        return replace(candidate, multipliers=ac.multipliers(found.last))
