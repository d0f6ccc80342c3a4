"""The solver: one analysis of a problem, and any number of solves."""

from __future__ import annotations

import time

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.solvers.conic.problem import ConicProblem, ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interior import log
from pyomo_opfcvx.solvers.interior.cones.product import ProductCone
from pyomo_opfcvx.solvers.interior.kkt import NewtonSystem
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis
from pyomo_opfcvx.solvers.interior.path import HomogeneousPath, InfeasiblePath
from pyomo_opfcvx.solvers.interior.progress import NEAR_THE_END, Progress
from pyomo_opfcvx.solvers.interior.standard_form import StandardForm
from pyomo_opfcvx.solvers.interior.start import Centre, Start
from pyomo_opfcvx.solvers.interior.threads import Team

_WORTH_THREADS = 4e-3  # seconds for one factorisation
_CHEAP = 1e-3  # the same, below which a second path is followed for the last digits


class Solver:
    """One thread at a time may use it."""

    def __init__(self, problem: ConicProblem, threads: int, repeated: bool = False) -> None:
        """If solves are to be `repeated`, the first finds a centre from which they all start.

        New bounds may not last, so a centre for them waits for their second solve.
        """
        self._form, self._team = StandardForm(problem), Team()
        cones = ProductCone(self._form, self._team)
        self.analysis = Analysis(cones.elements, self._form.matrix[: self._form.equations])
        self._seconds = self.analysis.seconds.sum()
        self._team.size = threads if self._seconds > _WORTH_THREADS else 1
        self._system = NewtonSystem(self._form, cones, self.analysis, self._team)
        self._start: Start | None = None
        self._centre: Centre | None = None
        self._until_centre = 0 if repeated else -1  # solves

    def set_bounds(self, lower: Array, upper: Array) -> bool:
        """False if these bounds need another analysis, as different ones are infinite or equal."""
        if fits := self._form.fits(lower, upper):
            self._form.set_bounds(lower, upper)
            self._start, self._centre, self._until_centre = None, None, 1
        return fits

    @np.errstate(all="ignore")
    def solve(self, linear: Array, settings: ConicSettings, most_iterations: int) -> ConicSolution:
        started, system = time.perf_counter(), self._system
        if settings.tee:
            log.heading(self._form, self.analysis, self._team.size)
        with self._team.working():
            first, second = self._starts(settings)
            objective = first.objective(linear)
            progress = Progress(system, objective, first.x, settings, most_iterations)
            for kind, start in ((InfeasiblePath, first), (HomogeneousPath, second)):
                path = kind(system, objective, start.point(), settings.careful)
                stop = progress.conclude(_follow(path, progress, settings))
                if not self._deserves_another(path, stop, progress, settings):
                    break
        if settings.tee:
            log.ending(stop, progress.iterations)
        x, z = self._form.original(*progress.answer(stop), is_direction=stop is Stop.UNBOUNDED)
        seconds = time.perf_counter() - started
        return ConicSolution(stop, x, z, progress.iterations, seconds, "interior")

    def _starts(self, settings: ConicSettings) -> tuple[Start | Centre, Start]:
        self._start = self._start or Start(self._system)
        if self._until_centre == 0:
            self._centre = Centre.find(self._system, self._start, settings.budget)
        self._until_centre -= 1
        return self._centre or self._start, self._start

    def _deserves_another(
        self, path: InfeasiblePath, stop: Stop, progress: Progress, settings: ConicSettings
    ) -> bool:
        """Rounding, which is what stops a path near its end, stops the other path too."""
        if stop not in (Stop.NEARLY_CONVERGED, Stop.FAILED):
            return False
        if self._seconds < _CHEAP:
            return progress.of_x.error > max(20 * settings.tolerance, 1e-7)
        return progress.of_x.error > (progress.rough if path.is_inexact else NEAR_THE_END)


def _follow(path: InfeasiblePath, progress: Progress, settings: ConicSettings) -> Stop:
    progress.restart()
    while True:
        now = progress.measure(path.point, path.residuals)
        if settings.tee:
            log.iteration(progress.iterations, now, progress.unit, path.last)
        cut_short = settings.budget.tick(progress.iterations)
        if stop := progress.judge(path.point, now, path.is_inexact) or cut_short:
            return stop
        progress.iterations += 1
        if not path.advance():
            return Stop.FAILED
