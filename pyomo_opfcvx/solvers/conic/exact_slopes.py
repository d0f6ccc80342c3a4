"""Move multipliers, in exact arithmetic, until chosen variables leave the Lagrangian.

A variable without bounds takes the Lagrangian to minus infinity unless its slope is exactly zero,
which floating point can neither reach nor confirm.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem

_TRACE = 1e-7
_MOST_ENTRIES = 200_000
_MOST_WORK = 1_000_000  # bits written by the elimination, whose fractions can grow fast

Equation = tuple[dict[int, Fraction], Fraction]  # Σ coefficient * (change of z[row]) = total


def cancel_slopes(problem: ConicProblem, z: Array, columns: Array) -> Array | None:
    """The rounding of exact multipliers, in the dual cones if z is, that give these columns no
    slope. Only those of linear rows change. None if that fails, or would take long."""
    floor = np.full(len(z), np.inf)
    for segment, span in problem.spans():
        floor[span] = {Cone.ZERO: -np.inf, Cone.NONNEGATIVE: 0.0}.get(segment.cone, np.inf)
    entries = problem.matrix[:, columns].tocsc()
    if entries.nnz > _MOST_ENTRIES:
        return None
    costs = problem.linear[columns]
    if (moved := _eliminate(entries, costs, z, floor)) is not None:
        return moved
    # An interior-point method leaves traces on slack rows, which may all have to vanish together.
    traces = (floor == 0) & (z > 0) & (z < _TRACE * np.abs(z).max(initial=0.0))
    return _eliminate(entries, costs, np.where(traces, 0.0, z), floor) if traces.any() else None


def _eliminate(entries: Sparse, costs: Array, z: Array, floor: Array) -> Array | None:
    """Solve entries.T @ z = costs by Gaussian elimination, moving the z with most room to fall."""

    def equation(k: int) -> Equation:
        part = slice(*entries.indptr[k : k + 2])
        pairs = list(zip(entries.indices[part].tolist(), map(Fraction, entries.data[part])))
        slope = Fraction(costs[k]) - sum(a * Fraction(z[i]) for i, a in pairs)
        return {row: a for row, a in pairs if a and floor[row] < np.inf}, slope

    pivots: dict[int, Equation] = {}
    room, work = np.minimum(z - floor, 1e100), 0
    for left, total in map(equation, np.argsort(np.diff(entries.indptr), kind="stable")):
        while (row := next((row for row in left if row in pivots), None)) is not None:
            (others, rest), factor = pivots[row], left.pop(row)
            total -= factor * rest
            for other, coefficient in others.items():
                left[other] = left.get(other, 0) - factor * coefficient
                if (work := work + 64 + left[other].denominator.bit_length()) > _MOST_WORK:
                    return None
        if left := {row: a for row, a in left.items() if a}:
            row = max(left, key=lambda row: Fraction(room[row]) * abs(left[row]))
            pivot = left.pop(row)
            pivots[row] = {other: a / pivot for other, a in left.items()}, total / pivot
        elif total:
            return None

    moved = z.copy()
    changes: dict[int, Fraction] = {}
    for row, (others, total) in reversed(pivots.items()):
        changes[row] = total - sum(a * changes[i] for i, a in others.items() if i in changes)
        exact = Fraction(z[row]) + changes[row]
        if exact < floor.item(row) or (exact and not 1e-150 < abs(exact) < 1e150):
            return None
        moved[row] = float(exact)
    return moved
