"""Solve a conic problem with MOSEK."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError, OptionError, SolverUnavailableError
from pyomo_opfcvx.solvers.conic.problem import (
    Cone,
    ConicProblem,
    ConicSettings,
    ConicSolution,
    Segment,
    triangle,
)
from pyomo_opfcvx.solvers.control import Stop, solver_threads

_LICENCE_ADVICE = (
    "get a trial or academic licence at https://www.mosek.com/license/request/, and save it as "
    "~/mosek/mosek.lic or name it in MOSEKLM_LICENSE_FILE. Clarabel needs no licence: use "
    "opfcvx.clarabel, or --conic-solver clarabel"
)
_STOPS_BY_STATUS = {
    "optimal": Stop.CONVERGED,
    "prim_infeas_cer": Stop.INFEASIBLE,
    "dual_infeas_cer": Stop.UNBOUNDED,
}
_STOPS_BY_TERMINATION = {
    "trm_max_iterations": Stop.ITERATION_LIMIT,
    "trm_max_time": Stop.TIME_LIMIT,
    "trm_stall": Stop.NEARLY_CONVERGED,
}


@cache
def require() -> None:
    """Solve an empty task, which needs the licence like any other. Only success is cached."""
    with open_task() as task:
        # Otherwise the process keeps the token, though it may only hand out work to others.
        task.putparam("MSK_IPAR_CACHE_LICENSE", "MSK_OFF")
        task.optimize()


def version() -> str:
    return ".".join(map(str, _package().Env.getversion()))


def solve(problem: ConicProblem, settings: ConicSettings) -> ConicSolution:
    mosek, started = _package(), time.perf_counter()
    ours: list[Stop] = []
    iterations = 0

    def should_stop(where: int, _reals: Any, integers: Any, _longs: Any) -> int:
        nonlocal iterations
        if where in (mosek.callbackcode.intpnt, mosek.callbackcode.conic):
            iterations = integers[mosek.iinfitem.intpnt_iter]
            stop = tick(iterations)
        else:
            stop = settings.budget.stop
        ours.extend([stop] if stop else [])
        return int(bool(ours))

    with open_task() as task:
        configure(task, settings)
        write_problem(task, problem)
        task.set_InfoCallback(should_stop)
        with settings.budget.holding_errors() as tick:
            termination = task.optimize()
        status, x, z = read_solution(task, problem)
    limit = ours[0] if ours else _STOPS_BY_TERMINATION.get(_name(termination), Stop.FAILED)
    return ConicSolution(status or limit, x, z, iterations, time.perf_counter() - started)


@contextmanager
def open_task() -> Iterator[Any]:
    """A new task, with MOSEK's errors turned into ours."""
    mosek = _package()
    try:
        with mosek.Task() as task:
            yield task
    except mosek.Error as error:
        code = _name(error.errno)
        reason = str(error.msg).strip().rstrip(".") or code
        if "licens" in code or "flexlm" in code:
            message = f"MOSEK has no usable licence ({reason}); {_LICENCE_ADVICE}"
            raise SolverUnavailableError(message) from None
        raise ModelError(f"MOSEK refused the problem: {reason}") from None


def configure(task: Any, settings: ConicSettings) -> None:
    mosek = _package()
    if settings.tee:
        task.set_Stream(mosek.streamtype.log, lambda text: print(text, end="", file=sys.stdout))
    chosen: dict[str, Any] = {
        "MSK_IPAR_OPTIMIZER": "MSK_OPTIMIZER_INTPNT",
        "MSK_IPAR_INTPNT_BASIS": "MSK_BI_NEVER",
        # Left free, MOSEK dualises where that pays, but never a problem with a PSD cone.
        "MSK_IPAR_INTPNT_SOLVE_FORM": "MSK_SOLVE_FREE" if settings.dualize else "MSK_SOLVE_PRIMAL",
    }
    for measure in ("PFEAS", "DFEAS", "REL_GAP"):
        chosen[f"MSK_DPAR_INTPNT_CO_TOL_{measure}"] = settings.tolerance
        chosen[f"MSK_DPAR_INTPNT_TOL_{measure}"] = settings.tolerance
    if math.isfinite(settings.budget.remaining):
        chosen["MSK_DPAR_OPTIMIZER_MAX_TIME"] = settings.budget.remaining
    if threads := settings.threads or solver_threads():
        chosen["MSK_IPAR_NUM_THREADS"] = threads
    for name, value in [*chosen.items(), *settings.options.items()]:
        try:  # MOSEK's enums are ints, as are True and False
            task.putparam(_parameter(name), str(int(value) if isinstance(value, int) else value))
        except mosek.Error as error:
            raise OptionError(f"MOSEK's option {name!r} cannot be {value!r}: {error.msg}") from None


def write_problem(task: Any, problem: ConicProblem) -> None:
    """Every row becomes part of an affine conic constraint.

    MOSEK takes no quadratic objective beside cones. So each square gets a variable t after the
    problem's own, and a rotated cone 2 t (1/2) >= (sqrt(weight) x)² after the problem's rows.
    """
    keys = _package().boundkey
    curved = np.flatnonzero(problem.squares)
    count, (height, width) = len(curved), problem.matrix.shape
    lower = np.concatenate([problem.lower, np.full(count, -np.inf)])
    upper = np.concatenate([problem.upper, np.full(count, np.inf)])
    kinds = np.where(lower == upper, 4, np.isfinite(lower) + 2 * np.isfinite(upper))
    by_kind = keys.fr, keys.lo, keys.up, keys.ra, keys.fx
    task.appendvars(width + count)
    task.putvarboundslice(0, width + count, [by_kind[kind] for kind in kinds], lower, upper)
    task.putcslice(0, width + count, np.concatenate([problem.linear, np.ones(count)]))
    task.putcfix(problem.constant)

    order = row_order(problem)
    rows, first = sp.coo_array(problem.matrix[order]), height + 3 * np.arange(count)
    rows.sum_duplicates()
    offset = np.concatenate([problem.offset[order], np.tile([0.0, 0.5, 0.0], count)])
    task.appendafes(len(offset))
    task.putafefentrylist(
        np.concatenate([rows.row, first, first + 2]).astype(np.int64),
        np.concatenate([rows.col, width + np.arange(count), curved]).astype(np.int32),
        np.concatenate([rows.data, np.ones(count), np.sqrt(problem.squares[curved])]),
    )
    task.putafegslice(0, len(offset), offset)
    domains = [d for s, _ in problem.spans() for d in [_append_domain(task, s)] * s.count]
    domains += [task.appendrquadraticconedomain(3)] * count
    if domains:
        task.appendaccsseq(domains, len(offset), 0, None)


def read_solution(task: Any, problem: ConicProblem) -> tuple[Stop | None, Array, Array]:
    """What MOSEK says that it found, if anything, with x and z in the problem's order."""
    interior = _package().soltype.itr
    x, z = np.full(len(problem.lower), np.nan), np.zeros(len(problem.offset))
    if not task.solutiondef(interior):
        return None, x, z
    x[:] = task.getxx(interior)[: len(x)]
    z[row_order(problem)] = task.getaccdotys(interior)[: len(z)]
    return _STOPS_BY_STATUS.get(_name(task.getsolsta(interior))), x, z


def row_order(problem: ConicProblem) -> Array:
    """The problem's row at each of MOSEK's positions."""
    order = np.arange(len(problem.offset))
    for segment, span in problem.spans():
        cones = order[span].reshape(segment.count, segment.size)
        if segment.cone is Cone.PSD:  # its lower triangle by columns is the upper one by rows
            row, column, _ = triangle(segment.side)
            cones[:] = cones[:, np.lexsort((column, row))]
        elif segment.cone is Cone.EXPONENTIAL:
            cones[:] = cones[:, [2, 1, 0]]
    return order


def _append_domain(task: Any, segment: Segment) -> int:
    match segment.cone:
        case Cone.ZERO:
            return task.appendrzerodomain(segment.size)
        case Cone.NONNEGATIVE:
            return task.appendrplusdomain(segment.size)
        case Cone.SECOND_ORDER:
            return task.appendquadraticconedomain(segment.size)
        case Cone.PSD:
            return task.appendsvecpsdconedomain(segment.size)
        case Cone.EXPONENTIAL:
            return task.appendprimalexpconedomain()
        case Cone.POWER:
            return task.appendprimalpowerconedomain(3, [segment.exponent, 1 - segment.exponent])
    raise ValueError(f"MOSEK has no {segment.cone.name.lower()} cone; embed it in a real one first")


def _parameter(name: Any) -> str:
    """MOSEK's full name for MSK_IPAR_NUM_THREADS, iparam.num_threads or num_threads."""
    short = str(name).rpartition(".")[2].lower()
    for letter in "ids":
        prefix = f"msk_{letter}par_"
        if hasattr(getattr(_package(), f"{letter}param"), short.removeprefix(prefix)):
            return (prefix + short.removeprefix(prefix)).upper()
    raise OptionError(f"MOSEK has no option {name!r}")


def _name(code: Any) -> str:
    return repr(code).rpartition(".")[2]


def _package() -> Any:
    try:
        import mosek
    except ImportError:
        raise SolverUnavailableError(
            f"MOSEK is not installed; run pip install 'pyomo-opfcvx[mosek]', then {_LICENCE_ADVICE}"
        ) from None
    return mosek
