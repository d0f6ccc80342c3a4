"""Measure each iterate, keep the best, and decide when to stop."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interior.iterate import Iterate, Objective
from pyomo_opfcvx.solvers.interior.jit import Ints, Reals, kernel
from pyomo_opfcvx.solvers.interior.kkt import NewtonSystem, Residuals

_FAR = 1e4  # times a variable's size: a bound this far away does not hold it
_NEARLY, _NEARLY_FEASIBLE = 5e-5, 1e-5
_RAY, _NEARLY_RAY = 1e-8, 1e-4  # a ray's error, for each unit that it gains
_CLEAR = 1e-12  # what a ray must gain, relative to the terms that cancel in it
_TRUSTED = 1e-7  # a dual residual that is small enough for the bound to be held against a target
NEAR_THE_END = 1e-3  # an error from which only rounding can keep a path from converging
_ROUGH = 3e-2  # the same, if the directions are known to be inexact
_SPENT = 0.1  # the complementarity's share of a gap that further steps will not close
_PATIENCE, _PATIENCE_NEAR = 12, 3  # iterations without progress


class Measures(NamedTuple):
    """In the objective's unit. Errors are relative."""

    cost: float
    bound: float  # the Lagrangian's least value within the bounds, and near x where there are none
    complementarity: float
    primal_error: float
    dual_error: float
    gap: float
    infeasibility: float  # the error in z as a proof of that, or inf
    unboundedness: float  # the same for x

    @property
    def error(self) -> float:
        return max(self.gap, self.primal_error, self.dual_error)

    @property
    def ray_error(self) -> float:
        return min(self.infeasibility, self.unboundedness)

    @property
    def ray(self) -> Stop:
        return Stop.INFEASIBLE if self.infeasibility <= self.unboundedness else Stop.UNBOUNDED


class Progress:
    def __init__(
        self,
        system: NewtonSystem,
        objective: Objective,
        x: Array,
        settings: ConicSettings,
        most_iterations: int,
    ) -> None:
        self._system, self._objective, self.unit = system, objective, objective.unit
        self._tolerance, self._target = settings.tolerance, settings.target / self.unit
        self._gap_share = settings.gap_share if settings.target < math.inf else 0.0
        self.rough = max(_ROUGH, 100 * settings.tolerance)
        self.iterations, self._most_iterations = 0, most_iterations
        self._offset_sizes, self._typical_x = 1 + np.abs(system.form.offset), 1 + np.abs(x)
        self._slope_size = 1 + np.abs(objective.linear).max(initial=0.0)
        self._least = min(1.0, 1 / self.unit)  # gaps are absolute, for costs below this
        self._x, self._z = x, np.zeros(len(system.form.offset))
        self._ray = self._x, self._z
        # The measures of the iterates that x, z and the ray come from.
        self.of_x = self.of_z = self._of_ray = Measures(math.inf, -math.inf, *[math.inf] * 6)

    def restart(self) -> None:
        self._records, self._idle = [math.inf] * 5, 0

    def measure(self, point: Iterate, residuals: Residuals) -> Measures:
        system, form, objective, tau = self._system, self._system.form, self._objective, point.tau
        terms = system.sizes.times(np.abs(point.x), self._offset_sizes, tau, np.empty(len(point.s)))
        primal_error, drift, worth, noise = _over_rows(
            residuals.primal, form.offset, system.row_sizes, terms, point.z, tau
        )
        cost, descent, curved, gain, loose, proof, doubt = _over_variables(
            point.x,
            point.z,
            tau,
            residuals.dual,
            objective.linear,
            objective.hessian,
            self._typical_x,
            form.lower,
            form.upper,
            *form.bound_rows,
        )
        complementarity = float(point.s @ point.z) / tau / tau
        total = cost + objective.constant
        bound = total - complementarity - worth / tau / tau + gain
        size = max(min(abs(cost), abs(total)), self._least)
        proof -= float(form.offset @ point.z)
        return Measures(
            total,
            bound,
            complementarity,
            primal_error,
            loose / self._slope_size,
            max(abs(total - bound), complementarity) / size,
            doubt / proof if proof > _CLEAR * noise else math.inf,
            max(drift, curved) * self._slope_size / -descent if descent < 0 else math.inf,
        )

    def judge(self, point: Iterate, now: Measures, is_inexact: bool) -> Stop | None:
        """Note an iterate, and say whether to stop there. FAILED means that progress has ceased."""
        if not math.isfinite(now.gap + now.primal_error + now.dual_error + now.bound):
            return Stop.FAILED
        is_solved = now.error <= self._tolerance or self._is_clearly_short(now)
        self._keep_the_best(point, now, is_solved)
        if is_solved:
            return Stop.CONVERGED
        if now.ray_error <= _RAY:
            return now.ray
        if self.of_z.bound > self._target and self.of_z.dual_error <= _TRUSTED:
            return Stop.TARGET_REACHED
        if self.iterations >= self._most_iterations:
            return Stop.ITERATION_LIMIT
        return Stop.FAILED if self._has_stalled(now, is_inexact) else None

    def conclude(self, stop: Stop) -> Stop:
        """A path that went no further may have come near enough."""
        if stop is not Stop.FAILED:
            return stop
        best = self.of_x
        near = max(NEAR_THE_END, min(100 * self._tolerance, _ROUGH))
        if best.error <= near and best.primal_error <= _NEARLY_FEASIBLE:
            return Stop.NEARLY_CONVERGED
        return self._of_ray.ray if self._of_ray.ray_error <= _NEARLY_RAY else stop

    def answer(self, stop: Stop) -> tuple[Array, Array]:
        if stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
            x, z = (part / (np.abs(part).max(initial=0.0) or 1.0) for part in self._ray)
            return x, z
        return self._x, self._z * self.unit

    def _is_clearly_short(self, now: Measures) -> bool:
        """Of the target, so that the last digits are of no use."""
        if not self._gap_share or now.primal_error > _NEARLY_FEASIBLE or now.error > NEAR_THE_END:
            return False
        gap = max(abs(now.cost - now.bound), now.complementarity)
        return gap <= self._gap_share * (self._target - now.cost)

    def _keep_the_best(self, point: Iterate, now: Measures, is_solved: bool) -> None:
        if now.error < self.of_x.error or is_solved:
            self.of_x, self._x = now, point.x / point.tau
        # A bound that leans on a large dual residual may be no bound at all.
        is_surer = now.dual_error < self.of_z.dual_error > _NEARLY_FEASIBLE
        if now.bound > self.of_z.bound or is_surer or is_solved:
            self.of_z, self._z = now, point.z / point.tau
        if now.ray_error < min(self._of_ray.ray_error, _NEARLY_RAY):
            self._of_ray, self._ray = now, (point.x.copy(), point.z.copy())

    def _has_stalled(self, now: Measures, is_inexact: bool) -> bool:
        # Once the gap is mostly the directions' errors, a smaller complementarity is no progress.
        is_spent = now.complementarity < _SPENT * (now.cost - self.of_z.bound)
        is_near = self.of_x.error <= _NEARLY or (is_spent and self.of_x.error <= NEAR_THE_END)
        is_near |= is_inexact and self.of_x.error <= self.rough
        figures = [now.error, now.infeasibility, now.unboundedness]
        figures += [] if is_near else [max(now.primal_error, 1e-9), max(now.complementarity, 1e-9)]
        self._idle += 1
        for k, figure in enumerate(figures):
            if figure < 0.8 * self._records[k]:
                self._records[k], self._idle = figure, 0
        return self._idle >= (_PATIENCE_NEAR if is_near else _PATIENCE)


@kernel
def _over_rows(
    residual: Reals, offset: Reals, row_sizes: Reals, terms: Reals, z: Reals, tau: float
) -> tuple[float, float, float, float]:
    """The largest residual and the largest of A x - s, each relative to its row, and then what
    the residuals and all the rows' terms are worth at the prices z."""
    error = drift = worth = noise = 0.0
    for i in range(len(residual)):
        error = max(error, abs(residual[i]) / terms[i])
        drift = max(drift, abs(residual[i] - tau * offset[i]) / row_sizes[i])
        worth += residual[i] * z[i]
        noise += terms[i] * abs(z[i])
    return error, drift, worth, noise


@kernel
def _over_variables(
    x: Reals,
    z: Reals,
    tau: float,
    residual: Reals,
    linear: Reals,
    hessian: Reals,
    typical: Reals,
    lower: Reals,
    upper: Reals,
    lower_row: Ints,
    upper_row: Ints,
) -> tuple[float, float, float, float, float, float, float]:
    """The cost. For x as a ray, its slope and curvature. What the Lagrangian gains with the best
    multipliers for the bounds, and the largest slope that no bound holds. For z as a ray, the
    same two."""
    cost = descent = curved = gain = loose = proof = doubt = 0.0
    for j in range(len(x)):
        value, slope = x[j] / tau, residual[j]
        reach = 1 + abs(value)
        cost += (linear[j] + hessian[j] * value / 2) * value
        descent += linear[j] * x[j]
        curved = max(curved, abs(hessian[j] * x[j]))
        if lower_row[j] >= 0:
            slope += z[lower_row[j]]
            gain += z[lower_row[j]] / tau * (value - lower[j])
            proof -= z[lower_row[j]] * lower[j]
        if upper_row[j] >= 0:
            slope -= z[upper_row[j]]
            gain += z[upper_row[j]] / tau * (upper[j] - value)
            proof += z[upper_row[j]] * upper[j]
        tilt = slope - tau * linear[j] - hessian[j] * x[j]
        end = lower[j] if tilt > 0 else upper[j]
        if abs(end) <= _FAR * typical[j]:
            proof += tilt * end
        else:
            doubt += abs(tilt) * typical[j]
        slope /= tau
        move = (lower[j] if slope > 0 else upper[j]) - value
        if hessian[j] > 0:
            move = min(max(-slope / hessian[j], lower[j] - value), upper[j] - value)
        if not abs(move) <= _FAR * reach:
            move, loose = -math.copysign(reach, slope), max(loose, abs(slope))
        gain += (slope + hessian[j] * move / 2) * move
    return cost, descent, curved, gain, loose, proof, doubt
