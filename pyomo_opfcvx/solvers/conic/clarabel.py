"""Solve a conic problem with Clarabel."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.solvers.conic.hermitian import with_real_cones
from pyomo_opfcvx.solvers.conic.problem import (
    Cone,
    ConicProblem,
    ConicSettings,
    ConicSolution,
    Segment,
)
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interior.threads import without_blas_threads

_STOPS = {
    "Solved": Stop.CONVERGED,
    "AlmostSolved": Stop.NEARLY_CONVERGED,
    "PrimalInfeasible": Stop.INFEASIBLE,
    "AlmostPrimalInfeasible": Stop.INFEASIBLE,
    "DualInfeasible": Stop.UNBOUNDED,
    "AlmostDualInfeasible": Stop.UNBOUNDED,
    "MaxIterations": Stop.ITERATION_LIMIT,
    "MaxTime": Stop.TIME_LIMIT,
}
_MIRRORED = {Stop.INFEASIBLE: Stop.UNBOUNDED, Stop.UNBOUNDED: Stop.INFEASIBLE}

# Dense operations for each row of the problem above which the supernodal factorisation wins.
_SUPERNODAL_WORK_PER_ROW = 4000


def require() -> None:
    """Clarabel is a dependency of the package, and needs no licence."""


def version() -> str:
    return clarabel.__version__


def solve(problem: ConicProblem, settings: ConicSettings) -> ConicSolution:
    return Session(problem, settings).solve(problem.linear, settings.target)


class Session:
    """One problem, ordered and analysed once, to be solved for many linear objectives.

    Clarabel stalls on the primal of large OPF relaxations, whose PSD multipliers are not unique,
    so by default it gets the conic dual: minimise squares @ x² + offset @ z, where
    matrix.T @ z = linear + 2 squares x and z is in the dual cones.
    """

    def __init__(self, problem: ConicProblem, settings: ConicSettings) -> None:
        self._started = time.perf_counter()
        self._settings, self._constant = settings, problem.constant
        problem, self._back = with_real_cones(problem)
        self._linear, (self._height, self._width) = problem.linear, problem.matrix.shape
        free = problem.with_bounds_as_rows()
        self._scales = scales = free.row_scales()
        free = replace(
            free, matrix=sp.diags_array(scales) @ free.matrix, offset=scales * free.offset
        )
        hessian, gradient, matrix, self._limit, segments = (_dual if settings.dualize else _primal)(
            free
        )
        cones = [cone for segment in segments for cone in [_cone(segment)] * segment.count]
        data = sp.csc_matrix(sp.diags_array(hessian)), gradient, sp.csc_matrix(matrix), self._limit
        try:
            self._solver = clarabel.DefaultSolver(*data, cones, _settings(segments, settings))
        except Exception as error:
            if type(error) is not Exception:  # Clarabel reports bad settings as a bare Exception
                raise
            raise OptionError(f"Clarabel refused its input: {error}") from None

    def set_bounds(self, lower: Array, upper: Array) -> bool:
        """New bounds need a new session, as Clarabel has scaled the problem by the old ones."""
        return False

    def solve(self, linear: Array, target: float) -> ConicSolution:
        dualized, stops = self._settings.dualize, []
        if linear is not self._linear:
            self._started, self._linear = time.perf_counter(), linear
            changed = np.concatenate([linear, self._limit[self._width :]]) if dualized else linear
            self._solver.update(**{"b" if dualized else "q": changed})

        def should_stop(info: Any) -> bool:
            value = self._constant + (-info.cost_primal if dualized else info.cost_dual)
            residual = info.res_primal if dualized else info.res_dual
            if value > target and residual < 1e-9:
                stops.append(Stop.TARGET_REACHED)
            elif stop := tick(info.iterations):
                stops.append(stop)
            return bool(stops)

        self._solver.set_termination_callback(should_stop)
        try:
            with without_blas_threads(), self._settings.budget.holding_errors() as tick:
                found = self._solver.solve()
        except BaseException as error:
            # Clarabel panics when an eigenvalue routine meets numbers that have blown up.
            if type(error).__name__ != "PanicException":
                raise
            nowhere = np.full(self._width, np.nan), np.zeros(self._back.shape[0])
            return ConicSolution(Stop.FAILED, *nowhere, 0, time.perf_counter() - self._started)
        finally:
            self._solver.unset_termination_callback()
        stop, x, z = _STOPS.get(str(found.status), Stop.FAILED), found.x, found.z
        if (
            stop is Stop.NEARLY_CONVERGED
            and found.iterations >= self._solver.get_settings().max_iter
        ):
            stop = Stop.ITERATION_LIMIT
        if dualized:
            stop, x, z = _MIRRORED.get(stop, stop), z, x
        return ConicSolution(
            stops[0] if stops else stop,
            np.array(x[: self._width]),
            self._back @ (np.array(z[: self._height]) * self._scales[: self._height]),
            found.iterations,
            time.perf_counter() - self._started,
            "clarabel",
        )


def _primal(problem: ConicProblem) -> tuple[Array, Array, Sparse, Array, list[Segment]]:
    segments = [segment for segment, _ in problem.spans()]
    return 2 * problem.squares, problem.linear, -problem.matrix, problem.offset, segments


def _dual(problem: ConicProblem) -> tuple[Array, Array, Sparse, Array, list[Segment]]:
    height, width = problem.matrix.shape
    curved = np.flatnonzero(problem.squares)
    hessian = 2 * problem.squares[curved]
    gradient = sp.csr_array((hessian, (curved, np.arange(len(curved)))), (width, len(curved)))
    membership = _dual_membership(problem, height + len(curved))
    cones = [segment for segment, _ in problem.spans() if segment.cone is not Cone.ZERO]
    return (
        np.concatenate([np.zeros(height), hessian]),
        np.concatenate([problem.offset, np.zeros(len(curved))]),
        sp.vstack([sp.hstack([problem.matrix.T.tocsr(), -gradient]), -membership]),
        np.concatenate([problem.linear, np.zeros(membership.shape[0])]),
        [Segment(Cone.ZERO, width), *cones],
    )


def _dual_membership(problem: ConicProblem, width: int) -> Sparse:
    """A map that takes z into the problem's cones exactly when z is in their duals."""
    parts = [sp.csr_array((0, width))]
    for segment, span in problem.spans():
        rows = sp.eye_array(span.stop - span.start, width, k=span.start, format="csr")
        if segment.cone is Cone.EXPONENTIAL:
            rows = sp.kron(sp.eye_array(segment.count), [[1, -1, 0], [-1, 0, 0], [0, 0, 1]]) @ rows
        elif segment.cone is Cone.POWER:
            stretch = [1 / segment.exponent, 1 / (1 - segment.exponent), 1.0]
            rows = sp.diags_array(np.tile(stretch, segment.count)) @ rows
        if segment.cone is not Cone.ZERO:
            parts.append(rows)
    return sp.vstack(parts, format="csr")


def _cone(segment: Segment) -> Any:
    match segment.cone:
        case Cone.ZERO:
            return clarabel.ZeroConeT(segment.size)
        case Cone.NONNEGATIVE:
            return clarabel.NonnegativeConeT(segment.size)
        case Cone.SECOND_ORDER:
            return clarabel.SecondOrderConeT(segment.size)
        case Cone.PSD:
            return clarabel.PSDTriangleConeT(segment.side)
        case Cone.EXPONENTIAL:
            return clarabel.ExponentialConeT()
        case Cone.POWER:
            return clarabel.PowerConeT(segment.exponent)


def _settings(segments: list[Segment], settings: ConicSettings) -> Any:
    work = sum(s.count * s.size**3 for s in segments if s.cone is Cone.PSD)
    rows = sum(s.count * s.size for s in segments)
    chosen = {
        "verbose": settings.tee,
        "chordal_decomposition_enable": False,
        "presolve_enable": False,  # it would only drop infinite rows, and forbid updates
        "direct_solve_method": "faer" if work > _SUPERNODAL_WORK_PER_ROW * rows else "qdldl",
        "max_threads": 1,
        "iterative_refinement_enable": settings.careful,
        "tol_gap_abs": settings.tolerance,
        "tol_gap_rel": settings.tolerance,
        "tol_feas": settings.tolerance,
    }
    native = clarabel.DefaultSettings()
    for name, value in (chosen | dict(settings.options)).items():
        try:
            setattr(native, name, value)
        except AttributeError:
            raise OptionError(f"Clarabel has no option {name!r}") from None
        except (TypeError, OverflowError, ValueError) as error:
            raise OptionError(f"Clarabel's option {name!r} cannot be {value!r}: {error}") from None
    return native
