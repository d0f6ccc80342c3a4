"""What every way of running IPOPT takes and returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.control import Budget, Stop

if TYPE_CHECKING:
    from pyomo_opfcvx.solvers.local.nonlinear_model import NonlinearModel

# IPOPT's own defaults let constraints be off by 1e-4, and widen every limit by 1e-8.
DEFAULT_OPTIONS: dict[str, Any] = {
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "honor_original_bounds": "no",
    "bound_relax_factor": 1e-10,
}


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """IPOPT's last iterate. Duals and bound multipliers have Pyomo's signs."""

    stop: Stop
    message: str
    iterations: int | None = None
    variables: list[Any] = field(default_factory=list)
    values: Array = field(default_factory=lambda: np.zeros(0))
    constraints: list[Any] = field(default_factory=list)
    duals: Array = field(default_factory=lambda: np.zeros(0))
    reduced_costs: Array = field(default_factory=lambda: np.zeros(0))  # by variable

    def load(self) -> None:
        for variable, value in zip(self.variables, self.values.tolist()):
            variable.set_value(value, True)

    def dual_reader(self) -> Any:
        """A function from some constraints to their duals."""
        by_id = dict(zip(map(id, self.constraints), self.duals.tolist()))

        def read(constraints: Iterable[Any]) -> Array:
            return np.array([by_id.get(id(constraint), 0.0) for constraint in constraints])

        return read


class LocalSession(Protocol):
    """A model made ready for IPOPT. Between solves, only the variables' values may change."""

    description: str  # which IPOPT this is
    model: NonlinearModel

    def solve(self, budget: Budget, options: Mapping[str, Any], tee: bool = False) -> LocalSolution:
        """Start from the variables' current values, and leave them as they are."""
