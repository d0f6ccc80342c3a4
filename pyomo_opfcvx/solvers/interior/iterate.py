"""The method's variables, and the objective in the units that it is solved in."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_opfcvx.arrays import Array


@dataclass(frozen=True, eq=False)
class Objective:
    """(x @ (hessian * x) / 2 + linear @ x + constant) * unit is the problem's own."""

    hessian: Array
    linear: Array
    constant: float
    unit: float


@dataclass(eq=False)
class Iterate:
    """The point is (x, s, z) / tau. Only the homogeneous embedding moves tau and kappa."""

    x: Array
    s: Array
    z: Array
    tau: float = 1.0
    kappa: float = 0.0
