"""A starting point and a unit for the objective, both from least-squares solutions.

Newton's steps do not depend on how rows, columns or the objective are scaled, except through the
start. So this does the work that equilibration does in other solvers.
"""

from __future__ import annotations

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.interior.iterate import Iterate, Objective
from pyomo_opfcvx.solvers.interior.kkt import NewtonSystem

X: dict = {"unit": 1.0, "mode": 0}
_DAMPING = 1e-8


class Start:
    def __init__(self, system: NewtonSystem, linear: Array) -> None:
        form, cones, self._cones = system.form, system.cones, system.cones
        height, width = form.matrix.shape
        nothing, level = np.zeros(height), np.zeros(width)
        boxed = np.isfinite(form.lower) & np.isfinite(form.upper)
        centre = np.where(
            boxed, (form.lower + form.upper) / 2, np.clip(0.0, form.lower, form.upper)
        )
        # A limit that is far away must not pull the point towards itself.
        widths = np.maximum(form.offset, 1.0)
        widths[form.bound_rows[:, boxed]] = np.maximum((form.upper - centre)[boxed], 1.0)
        cones.start(widths)
        system.factorise(level, _DAMPING / (1 + centre**2))

        slack = system.rows.times(centre, form.offset, 1.0, np.empty(height))
        primal = system.direction(system.residuals(level, slack), 1.0, nothing, whole=False)
        self.x = centre + primal.x
        self._sizes = np.maximum(cones.magnitudes(primal.scaled_s) * widths, 1.0)

        costs = form.on_variables(linear)
        dual = system.direction(
            system.residuals(costs + form.hessian * self.x, nothing), 1.0, nothing
        )
        prices = np.abs(dual.z[: form.equations])
        products = cones.magnitudes(dual.scaled_z) * self._sizes / widths
        X["dbg"] = prices, products[products > 0]
        unit = [
            _root_mean_square(prices),
            np.sqrt(products @ products / max(np.count_nonzero(products), 1)),
            products.max(initial=0),
        ][X["mode"]]
        unit = (unit or _root_mean_square(products) or 1.0) * X["unit"]
        self.objective = Objective(
            form.hessian / unit, costs / unit, form.constant(linear) / unit, unit
        )

    def point(self) -> Iterate:
        return Iterate(self.x.copy(), *self._cones.start(self._sizes))


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(values @ values / max(len(values), 1)))
