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
from pyomo_opfcvx.solvers.interior.progress import Progress
from pyomo_opfcvx.solvers.interior.standard_form import StandardForm
from pyomo_opfcvx.solvers.interior.start import Start
from pyomo_opfcvx.solvers.interior.threads import Team

_WORTH_THREADS = 4e-3  # seconds for one factorisation


class Solver:
    """One thread at a time may use it."""

    def __init__(self, problem: ConicProblem, threads: int) -> None:
        self.form, self._team = StandardForm(problem), Team()
        cones = ProductCone(self.form, self._team)
        self.analysis = Analysis(cones.elements, self.form.matrix[: self.form.equations])
        self._team.size = threads if self.analysis.seconds.sum() > _WORTH_THREADS else 1
        self._system = NewtonSystem(self.form, cones, self.analysis, self._team)

    @np.errstate(all="ignore")
    def solve(self, linear: Array, settings: ConicSettings, most_iterations: int) -> ConicSolution:
        started, form = time.perf_counter(), self.form
        if settings.tee:
            log.heading(form, self.analysis, self._team.size)
        with self._team.working():
            start = Start(self._system, linear)
            progress = Progress(self._system, start, settings, most_iterations)
            for kind in (InfeasiblePath, HomogeneousPath):
                path = kind(self._system, start.objective, start.point(), settings.careful)
                if (
                    stop := progress.conclude(_follow(path, progress, settings))
                ) is not Stop.FAILED:
                    break
        if settings.tee:
            log.ending(stop, progress.iterations)
        x, z = form.original(*progress.answer(stop), is_direction=stop is Stop.UNBOUNDED)
        seconds = time.perf_counter() - started
        return ConicSolution(stop, x, z, progress.iterations, seconds, "interior")


def _follow(path: InfeasiblePath, progress: Progress, settings: ConicSettings) -> Stop:
    progress.restart()
    while True:
        now = progress.measure(path.point, path.residuals)
        if settings.tee:
            log.iteration(progress.iterations, now, progress.unit, path.last)
        cut_short = settings.budget.tick(progress.iterations)
        if stop := progress.judge(path.point, now) or cut_short:
            return stop
        progress.iterations += 1
        if not path.advance():
            return Stop.FAILED
