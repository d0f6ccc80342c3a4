"""Starting points, and a unit for the objective to go with each.

Newton's steps do not depend on how rows, columns or the objective are scaled, except through the
start. So this does the work that equilibration does in other solvers.
"""

from __future__ import annotations

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.interior.iterate import Iterate, Objective
from pyomo_opfcvx.solvers.interior.kkt import NewtonSystem
from pyomo_opfcvx.solvers.interior.path import CentringPath

_DAMPING = 1e-2  # keeps the least-squares point from drifting where little holds it
# A unit that is ten times too large costs an iteration or two. One too small costs many more.
_UNIT_MARGIN = 10.0
_MOST_CENTRING = 40
_FIRST_STRIDE = 20.0  # the length of the objective's slope at a centre, in the barrier's norm


class Start:
    """Each cone begins at a multiple of its identity, as large as its least-squares slack."""

    def __init__(self, system: NewtonSystem) -> None:
        self._system, form, cones = system, system.form, system.cones
        boxed = np.isfinite(form.lower) & np.isfinite(form.upper)
        middle = np.where(
            boxed, (form.lower + form.upper) / 2, np.clip(0.0, form.lower, form.upper)
        )
        # A limit that is far away must not pull the point towards itself.
        widths = np.maximum(form.offset, 1.0)
        widths[form.bound_rows[:, boxed]] = np.maximum((form.upper - middle)[boxed], 1.0)
        cones.start(widths)
        level, slack = np.zeros(len(middle)), form.matrix @ middle + form.offset
        system.factorise(level, _DAMPING / (1 + middle**2))
        move = system.direction(system.residuals(level, slack), np.zeros(len(slack)), whole=False)
        self.x = middle + move.x
        self._sizes = np.maximum(cones.magnitudes(move.scaled_s) * widths, 1.0)
        self._stretch, self._widths, self._middle = self._sizes / widths, widths, middle
        self._factorisation = system.factorisations

    def objective(self, linear: Array) -> Objective:
        """In a unit that makes the least-squares multipliers small beside the starting ones."""
        system = self._system
        if system.factorisations != self._factorisation:
            system.cones.start(self._widths)
            system.factorise(np.zeros(len(self.x)), _DAMPING / (1 + self._middle**2))
        products = system.cones.magnitudes(_multipliers(system, linear, self.x)) * self._stretch
        typical = np.sqrt(products @ products / max(np.count_nonzero(products), 1))
        return Objective.of(system.form, linear, _UNIT_MARGIN * typical)

    def point(self) -> Iterate:
        return Iterate(self.x.copy(), *self._system.cones.start(self._sizes))


class Centre:
    """A point deep inside the feasible set. Reaching a thin set is half of a solve's work, and is
    the same for every objective."""

    def __init__(self, system: NewtonSystem, point: Iterate) -> None:
        self._system, self._point, self._scaling, self.x = (
            system,
            point,
            system.cones.save(),
            point.x,
        )

    @classmethod
    def find(cls, system: NewtonSystem, start: Start, budget: Budget) -> Centre | None:
        """None if the set seems to be empty."""
        path = CentringPath(system, start.point())
        for _ in range(_MOST_CENTRING):
            if path.has_arrived:
                return cls(system, path.point)
            if budget.stop or not path.advance() or path.is_stuck:
                break
        return None

    def objective(self, linear: Array) -> Objective:
        """In a unit that puts the central path a step or two away."""
        system = self._system
        system.cones.restore(self._scaling)
        system.factorise(np.zeros(len(self.x)), _DAMPING**3 / (1 + self.x**2))
        distance = np.linalg.norm(_multipliers(system, linear, self.x))
        return Objective.of(system.form, linear, distance / _FIRST_STRIDE)

    def point(self) -> Iterate:
        self._system.cones.restore(self._scaling)
        # What infeasibility is left counts as the whole, so that it goes on falling with μ.
        x, s, z = self._point.x.copy(), self._point.s.copy(), self._point.z.copy()
        return Iterate(x, s, z)


def _multipliers(system: NewtonSystem, linear: Array, x: Array) -> Array:
    """The smallest, in the factorised scaling, that balance the objective's slope at x."""
    form = system.form
    slope, nothing = form.on_variables(linear) + form.hessian * x, np.zeros(len(form.offset))
    return system.direction(system.residuals(slope, nothing), nothing, whole=False).scaled_z
