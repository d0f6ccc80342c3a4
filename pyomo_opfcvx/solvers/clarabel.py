"""Solve a conic problem with Clarabel."""

from __future__ import annotations

import sys
import time
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.solvers.conic import Cone, ConicProblem, ConicSettings, ConicSolution, Segment
from pyomo_opfcvx.solvers.control import Stop, one_blas_thread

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
    started = time.perf_counter()
    free = problem.with_bounds_as_rows()
    stop, x, z, iterations = (_solve_dual if settings.dualize else _solve_primal)(free, settings)
    return ConicSolution(
        stop, x, z[: len(problem.offset)], iterations, time.perf_counter() - started
    )


def _solve_primal(problem: ConicProblem, settings: ConicSettings) -> tuple[Stop, Array, Array, int]:
    segments = [segment for segment, _ in problem.spans()]
    stop, found = _run(
        2 * problem.squares,
        problem.linear,
        -problem.matrix,
        problem.offset,
        segments,
        settings,
        lambda info: info.res_dual < 1e-7 and info.cost_dual + problem.constant > settings.target,
    )
    return stop, np.array(found.x), np.array(found.z), found.iterations


def _solve_dual(problem: ConicProblem, settings: ConicSettings) -> tuple[Stop, Array, Array, int]:
    """Minimise squares @ x² + offset @ z, where matrix.T @ z = linear + 2 squares x.

    Clarabel stalls on the primal of large OPF relaxations, whose PSD multipliers are not unique.
    """
    height, width = problem.matrix.shape
    curved = np.flatnonzero(problem.squares)
    hessian = 2 * problem.squares[curved]
    gradient = sp.csr_array((hessian, (curved, np.arange(len(curved)))), (width, len(curved)))
    membership = _dual_membership(problem, height + len(curved))
    cones = [segment for segment, _ in problem.spans() if segment.cone is not Cone.ZERO]
    stop, found = _run(
        np.concatenate([np.zeros(height), hessian]),
        np.concatenate([problem.offset, np.zeros(len(curved))]),
        sp.vstack([sp.hstack([problem.matrix.T.tocsr(), -gradient]), -membership]),
        np.concatenate([problem.linear, np.zeros(membership.shape[0])]),
        [Segment(Cone.ZERO, width), *cones],
        settings,
        lambda info: (
            info.res_primal < 1e-7 and problem.constant - info.cost_primal > settings.target
        ),
    )
    x, z = np.array(found.z)[:width], np.array(found.x)[:height]
    return _MIRRORED.get(stop, stop), x, z, found.iterations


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


def _run(
    hessian: Array,
    gradient: Array,
    matrix: Sparse,
    limit: Array,
    segments: list[Segment],
    settings: ConicSettings,
    on_target: Any,
) -> tuple[Stop, Any]:
    cones = [cone for segment in segments for cone in [_cone(segment)] * segment.count]
    ours: list[Stop] = []

    def should_stop(info: Any) -> bool:
        stop = Stop.TARGET_REACHED if on_target(info) else settings.budget.tick(info.iterations)
        ours.extend([stop] if stop else [])
        return bool(ours)

    with one_blas_thread():
        curvature = sp.csc_matrix(sp.diags_array(hessian))
        try:
            solver = clarabel.DefaultSolver(
                curvature,
                gradient,
                sp.csc_matrix(matrix),
                limit,
                cones,
                _settings(segments, settings),
            )
        except Exception as error:
            if type(error) is not Exception:  # Clarabel reports bad settings as a bare Exception
                raise
            raise OptionError(f"Clarabel refused its input: {error}") from None
        solver.set_termination_callback(should_stop)
        found = solver.solve()
    sys.stdout.flush() if settings.tee else None
    return ours[0] if ours else _STOPS.get(str(found.status), Stop.FAILED), found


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
