"""Steps along the central path: Mehrotra's predictor and corrector, with Nesterov-Todd scaling."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.interior.cones.interface import Move
from pyomo_opfcvx.solvers.interior.iterate import Iterate, Objective
from pyomo_opfcvx.solvers.interior.kkt import Direction, NewtonSystem, Residuals

# Every variable and multiplier is damped as if by bounds a hundred times its own size away.
_DAMPING = 1e-4
_ALLOWED_ERROR = 0.1  # a direction's, as a share of the complementarity
_MOST_REFINEMENTS = 15
# The infeasibility may fall this much further than μ. Where the feasible set has no inside, the
# multipliers grow by the same factor, and take the factorisation's accuracy with them.
_LEAD, _LEAST_LEAD = 100.0, 2.0
_WARNING = 3e-3  # of the allowed error: from here on, the lead is given up
# A few cones can stop the predictor that do not stop the corrector. So while steps are not short,
# μ is asked to fall whatever the predictor says, which saves a tenth of the iterations.
_MOST_CENTRING, _SHORT_STEP = 0.25, 0.2
_THIN = 1e-6  # a centre may keep this share of the infeasibility, lest there be no inside
# An error that leaps by this factor shows factors that have broken down, and they are made again.
_BREAKDOWN, _CAUTIONS = 20.0, (1.0, 8.0, 64.0)
_DIVERGING = 3.0  # μ starts at one
_FURTHEST = 1.12  # beyond this, the step is a whole one anyway


class Step(NamedTuple):
    direction: Direction
    primal: float
    dual: float


class InfeasiblePath:
    """Follows the problem's own path from outside, with separate primal and dual steps.

    This takes a third fewer iterations than the homogeneous embedding, and each is cheaper. On a
    problem with no solution, it usually runs off along a ray.
    """

    def __init__(
        self, system: NewtonSystem, objective: Objective, point: Iterate, careful: bool
    ) -> None:
        self.point, self.last = point, (0.0, 0.0)
        self._system, self._cones, self._objective = system, system.cones, objective
        self._degree, self._careful = system.cones.degree, careful
        self._lead = _LEAST_LEAD if careful else _LEAD
        self._error = self._allowed = 0.0
        self._aim = np.zeros(len(point.s))
        self._share = 1.0  # of the primal residual, for the next step to remove
        self.residuals = self._residuals()
        if point.infeasibility == 1:
            point.first_residual = self.residuals.primal[: system.form.equations].copy()

    def advance(self) -> bool:
        """Take one step. False if rounding has left no room for another."""
        gap = self._gap()
        mu = gap / max(self._degree, 1)
        usual = max(self._error, _ALLOWED_ERROR * gap) if gap else np.inf
        for caution in _CAUTIONS:
            self._factorise(mu, gap, caution)
            predictor = self._longest(self._predict(mu), 1.0)
            corrector = self._correct(predictor.direction, self._centring(predictor, gap), mu)
            if self._error <= _BREAKDOWN * usual:
                return self._take(self._shortened(self._longest(corrector, _FURTHEST)))
        return False

    @property
    def is_inexact(self) -> bool:
        """Whether refinement failed to mend the last direction."""
        return not self._error <= self._allowed

    def _residuals(self) -> Residuals:
        point, objective, system = self.point, self._objective, self._system
        slope = objective.hessian * point.x + point.tau * objective.linear
        dual = -system.columns.times(point.z, slope, -1.0, slope)
        primal = system.rows.times(point.x, system.form.offset, point.tau, np.empty(len(point.s)))
        primal -= point.s
        return system.residuals(dual, primal)

    def _gap(self) -> float:
        return float(self._cones.point @ self._cones.point) + self.point.tau * self.point.kappa

    def _factorise(self, mu: float, gap: float, caution: float) -> None:
        point, system = self.point, self._system
        # An error in an equation matters in proportion to the variable that it multiplies.
        partners = np.concatenate([point.x, point.z[: system.form.equations]])
        self._weights, self._allowed = point.tau + np.abs(partners), _ALLOWED_ERROR * gap
        damping = _DAMPING * (mu or _DAMPING) / self._weights**2
        system.factorise(self._objective.hessian, damping, caution)

    def _refined(self, residuals: Residuals, aim: Array) -> Direction:
        direction, most = self._system.direction(residuals, aim), _MOST_REFINEMENTS << self._careful
        error, self._error = self._system.refine(
            direction, residuals.dual, self._weights, self._allowed, most
        )
        if error > _WARNING * self._allowed:
            self._lead = max(self._lead / 3, _LEAST_LEAD)
        return direction

    def _floor(self, mu: float) -> float:
        """The least infeasibility for this μ. One that has grown is on its way along a ray."""
        return mu / self._lead if mu < _DIVERGING else 0.0

    def _removing(self, share: float) -> Residuals:
        """A share of the infeasibility, and all that inexact steps have added to the equations."""
        self._share, point, count = share, self.point, self._system.form.equations
        if share == 1:
            return self.residuals
        residuals = self.residuals.times(1.0, share)
        kept = (1 - share) * point.infeasibility * point.first_residual
        residuals.primal[:count] = self.residuals.primal[:count] - kept
        return residuals

    def _predict(self, mu: float) -> Direction:
        """While the corrector is going to leave the infeasibility alone, so must the predictor."""
        floor = self._floor(mu)
        share = self.point.infeasibility / floor if self.point.infeasibility < floor else 1.0
        return self._system.direction(self._removing(share), -self._cones.point, whole=False)

    def _correct(self, guess: Direction, centring: float, mu: float) -> Direction:
        kept = centring * self._floor(mu)
        share = 1 - kept / self.point.infeasibility if kept < self.point.infeasibility else 0.0
        aim = self._cones.aim(guess.scaled_s, guess.scaled_z, centring * mu, self._aim)
        return self._refined(self._removing(share), aim)

    def _longest(self, direction: Direction, limit: float) -> Step:
        primal = self._cones.longest_step(direction.scaled_s, limit)
        return Step(direction, primal, self._cones.longest_step(direction.scaled_z, limit))

    def _centring(self, predictor: Step, gap: float) -> float:
        """Small if the predictor would close most of the gap, and would go far to do so."""
        (d, primal, dual), point, here = predictor, self.point, self._cones.point
        left = gap + primal * (d.scaled_s @ here) + dual * (d.scaled_z @ here)
        left += primal * dual * (d.scaled_s @ d.scaled_z + d.tau * d.kappa)
        left += primal * d.tau * point.kappa + dual * d.kappa * point.tau
        share = min(max(float(left) / gap, 0.0), 1.0) if gap else 0.0
        centring = share ** max(1, 3 * min(primal, dual) ** 2)
        if self._careful:
            return max(centring, 0.1)
        return min(centring, _MOST_CENTRING) if min(self.last) > _SHORT_STEP else centring

    def _shortened(self, step: Step) -> Step:
        """Stay further from the boundary after a short step, which shows a poorly centred point."""
        fraction = 0.9 + 0.09 * min(1.0, step.primal, step.dual)
        return Step(
            step.direction, min(1.0, fraction * step.primal), min(1.0, fraction * step.dual)
        )

    def _take(self, step: Step) -> bool:
        (d, primal, dual), point = step, self.point
        d.s[: self._system.form.equations] = 0.0
        point.x += primal * d.x
        point.s += primal * d.s
        point.z += dual * d.z
        point.tau += primal * d.tau
        point.kappa += dual * d.kappa
        self.last = primal, dual
        self.point.infeasibility *= 1 - primal * self._share
        is_inside = self._cones.rescale(
            point.s, point.z, Move(d.scaled_s, d.scaled_z, primal, dual)
        )
        self.residuals = self._residuals()
        return is_inside


class CentringPath(InfeasiblePath):
    """Becomes feasible at μ = 1, under the objective that the starting multipliers balance."""

    def __init__(self, system: NewtonSystem, point: Iterate) -> None:
        nothing = np.zeros(len(point.x))
        balanced = system.columns.times(point.z, nothing, 0.0, np.empty(len(point.x)))
        super().__init__(system, Objective(nothing, balanced, 0.0, 1.0), point, careful=False)
        self._is_settling = self.has_arrived = False

    @property
    def is_stuck(self) -> bool:
        return self.last[0] < 1e-3

    def _predict(self, mu: float) -> Direction:
        if self._is_settling:  # a plain Newton step centres best
            return Direction(len(self.point.x), len(self.point.s))
        return self._system.direction(self.residuals, -self._cones.point, whole=False)

    def _correct(self, guess: Direction, centring: float, mu: float) -> Direction:
        aim = self._cones.aim(guess.scaled_s, guess.scaled_z, 1.0, self._aim)
        return self._refined(self._removing(0.0 if self._is_settling else 1.0), aim)

    def _take(self, step: Step) -> bool:
        is_inside = super()._take(step)
        self.has_arrived, self._is_settling = self._is_settling, self.point.infeasibility < _THIN
        return is_inside


class HomogeneousPath(InfeasiblePath):
    """Follows the path of the homogeneous embedding, which always ends at a solution or a ray.

    The offsets and the linear costs are multiplied by τ, and κ + q x + h z + x P x / τ = 0.
    """

    def __init__(
        self, system: NewtonSystem, objective: Objective, point: Iterate, careful: bool
    ) -> None:
        super().__init__(system, objective, point, careful)
        point.kappa = 1.0
        self._degree += 1

    def _factorise(self, mu: float, gap: float, caution: float) -> None:
        """Also find how the rest moves with τ. Solving for its difference from the point itself
        keeps the right-hand side small."""
        super()._factorise(mu, gap, caution)
        point, objective, here = self.point, self._objective, self._cones.point
        d = self._refined(self.residuals, -2 * here)
        curvature = objective.hessian @ d.x**2
        d.x += point.x
        d.s += point.s
        d.z += point.z
        d.scaled_s += here
        d.scaled_z += here
        self._pivot = (d.scaled_s @ d.scaled_s + curvature + point.kappa * point.tau) / point.tau**2
        self._with_tau = d.all / point.tau
        bend = objective.hessian * point.x / point.tau
        self._slope = objective.linear + 2 * bend
        self._excess = point.kappa + (objective.linear + bend) @ point.x
        self._excess += self._system.form.offset @ point.z

    def _predict(self, mu: float) -> Direction:
        return self._completed(self._system.direction(self.residuals, -self._cones.point), 1.0, 0.0)

    def _correct(self, guess: Direction, centring: float, mu: float) -> Direction:
        aim = self._cones.aim(guess.scaled_s, guess.scaled_z, centring * mu, self._aim)
        product, share = centring * mu - guess.tau * guess.kappa, 1 - centring
        direction = self._refined(self.residuals.times(share, share), aim)
        return self._completed(direction, share, product)

    def _completed(self, d: Direction, share: float, product: float) -> Direction:
        """Add the moves of τ and κ that remove a share of their residual, and aim at a product."""
        point = self.point
        pull = product / point.tau - point.kappa
        change = self._slope @ d.x + self._system.form.offset @ d.z
        d.tau = float((share * self._excess + pull + change) / self._pivot)
        d.kappa = pull - point.kappa / point.tau * d.tau
        d.all += d.tau * self._with_tau
        return d

    def _longest(self, direction: Direction, limit: float) -> Step:
        for value, change in ((self.point.tau, direction.tau), (self.point.kappa, direction.kappa)):
            limit = min(limit, -value / change) if change < 0 else limit
        for scaled in (direction.scaled_s, direction.scaled_z):
            limit = self._cones.longest_step(scaled, limit)
        return Step(direction, limit, limit)
