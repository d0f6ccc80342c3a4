"""The method's variables, and the objective in the units that it is solved in."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.interior.standard_form import StandardForm


@dataclass(frozen=True, eq=False)
class Objective:
    """(x @ (hessian * x) / 2 + linear @ x + constant) * unit is the problem's own."""

    hessian: Array
    linear: Array
    constant: float
    unit: float

    @classmethod
    def of(cls, form: StandardForm, linear: Array, unit: float) -> Objective:
        unit = float(unit) if 1e-100 < unit < 1e100 else 1.0
        parts = form.hessian, form.on_variables(linear), form.constant(linear)
        return cls(parts[0] / unit, parts[1] / unit, parts[2] / unit, unit)


@dataclass(eq=False)
class Iterate:
    """The point is (x, s, z) / tau. Only the homogeneous embedding moves tau and kappa."""

    x: Array
    s: Array
    z: Array
    tau: float = 1.0
    kappa: float = 0.0
    infeasibility: float = 1.0  # the share of the first primal residual that is left
    first_residual: Array | float = 0.0  # in the equations
