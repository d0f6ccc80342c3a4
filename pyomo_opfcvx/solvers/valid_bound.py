"""A lower bound on any conic problem from multipliers that may be inexact, or wrong.

Multipliers in the dual cones give a Lagrangian that lies below the objective on the feasible
set. Its minimum over a box that holds the feasible set is a bound, whatever the solver said.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, box_minimum, times
from pyomo_opfcvx.solvers.conic import Cone, ConicProblem, Segment, triangle

_EPSILON = float(np.finfo(float).eps)
_MARGIN = 1e-13  # moves a multiplier inside its cone by more than rounding can move it out
_MOST_ROUNDS = 200


def valid_bound(
    problem: ConicProblem, z: Array, implied: tuple[Sparse, Array], cutoff: float
) -> float:
    """A bound on the optimum, or -inf. Only points that cost less than `cutoff` can lower it,
    which is what bounds epigraph variables from above."""
    box = implied_box(problem, implied, cutoff)
    return min(_lagrangian_minimum(problem, z, *box), cutoff)


def proves_infeasible(problem: ConicProblem, ray: Array, implied: tuple[Sparse, Array]) -> bool:
    box = implied_box(problem, implied, math.inf)
    return _lagrangian_minimum(problem.scaled(0.0), ray, *box) > 0


def primal_violation(problem: ConicProblem, x: Array) -> float:
    """How far x is outside the bounds and cones, relative to the size of each row's terms."""
    if not np.isfinite(x).all():
        return math.inf
    slack = problem.matrix @ x + problem.offset
    size = 1 + abs(problem.matrix) @ np.abs(x) + np.abs(problem.offset)
    worst = (np.maximum(problem.lower - x, x - problem.upper) / (1 + np.abs(x))).max(initial=0.0)
    for segment, span in problem.spans():
        linear = segment.cone in (Cone.ZERO, Cone.NONNEGATIVE)
        shape = (-1, 1) if linear else (segment.count, segment.size)
        outside = _outside(segment, slack[span].reshape(shape))
        worst = max(worst, (outside / size[span].reshape(shape).max(axis=1)).max())
    return float(worst)


def into_dual_cones(problem: ConicProblem, z: Array) -> Array:
    z = np.where(np.isfinite(z), z, 0.0)
    for segment, span in problem.spans():
        part = z[span].reshape(segment.count, segment.size)
        match segment.cone:
            case Cone.NONNEGATIVE:
                part[:] = np.maximum(part, 0)
            case Cone.SECOND_ORDER:
                part[:, 0] = np.maximum(
                    part[:, 0], np.linalg.norm(part[:, 1:], axis=1) * (1 + _MARGIN)
                )
            case Cone.PSD:
                row, column, scale = triangle(segment.side)
                eigenvalues, vectors = np.linalg.eigh(_matrices(segment, part))
                floor = _MARGIN * np.abs(eigenvalues).max(axis=1, keepdims=True)
                clipped = vectors * np.maximum(eigenvalues, floor)[:, None] @ vectors.swapaxes(1, 2)
                part[:] = clipped[:, row, column] * scale
            case Cone.EXPONENTIAL:
                u, v, w = part.T
                inside = (u < 0) & (w > 0)
                with np.errstate(all="ignore"):
                    least = u * (1 + np.log(w / -u))
                v[:] = np.maximum(v, np.where(inside, least + _MARGIN * (abs(least) - u), 0))
                u[:], w[:] = np.where(inside, u, 0), np.maximum(w, 0)
            case Cone.POWER:
                share = np.array([segment.exponent, 1 - segment.exponent])
                part[:, :2] = np.maximum(part[:, :2], 0)
                reach = ((part[:, :2] / share) ** share).prod(axis=1) * (1 - _MARGIN)
                part[:, 2] = np.clip(part[:, 2], -reach, reach)
    return z


def implied_box(
    problem: ConicProblem, implied: tuple[Sparse, Array], cutoff: float
) -> tuple[Array, Array]:
    """Tighten the variables' bounds with every linear row that the constraints imply."""
    parts = [implied, *(_linear_consequences(problem, *span) for span in problem.spans())]
    if math.isfinite(cutoff):
        curved = problem.squares > 0
        least = -(problem.linear[curved] ** 2 / (4 * problem.squares[curved])).sum()
        room = np.array([cutoff - problem.constant - least])
        parts.append((sp.csr_array(np.where(curved, 0.0, -problem.linear)[None]), room))
    rows = sp.vstack([matrix for matrix, _ in parts], format="csr")
    rows.eliminate_zeros()
    rows, offset = rows.tocoo(), np.concatenate([offset for _, offset in parts])
    rising = rows.data > 0
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for _ in range(_MOST_ROUNDS):
        # Each term must make up for what the row's other terms lack at their largest.
        largest = rows.data * np.where(rising, upper[rows.col], lower[rows.col])
        unlimited = np.isinf(largest)
        largest[unlimited] = 0
        others = (offset + np.bincount(rows.row, largest, len(offset)))[rows.row] - largest
        size = np.abs(offset) + np.bincount(rows.row, np.abs(largest), len(offset))
        limit = -(others + 1e-10 * size[rows.row]) / rows.data
        usable = np.bincount(rows.row, unlimited, len(offset))[rows.row] == unlimited
        before = lower.copy(), upper.copy()
        np.maximum.at(lower, rows.col[usable & rising], limit[usable & rising])
        np.minimum.at(upper, rows.col[usable & ~rising], limit[usable & ~rising])
        shrunk = [np.abs(old) > 2 * np.abs(new) + 1 for old, new in zip(before, (lower, upper))]
        if (lower > upper).any():
            return before
        if not np.any(shrunk):
            break
    return lower, upper


def _lagrangian_minimum(problem: ConicProblem, z: Array, lower: Array, upper: Array) -> float:
    z = into_dual_cones(problem, z)
    _zero_unbounded_slopes(problem, z, lower, upper)
    slope = problem.linear - problem.matrix.T @ z
    curved = problem.squares > 0
    vertex = np.clip(-slope / np.where(curved, 2 * problem.squares, 1), lower, upper)
    least = np.where(
        curved, (problem.squares * vertex + slope) * vertex, box_minimum(slope, lower, upper)
    )
    if not np.isfinite(least).all():
        return -math.inf
    # A rounded slope is wrong by at most this much for each unit of the minimiser's size.
    terms = np.bincount(problem.matrix.indices, minlength=len(slope)) + 8
    error = _EPSILON * terms * (np.abs(problem.linear) + abs(problem.matrix).T @ np.abs(z))
    ends = np.abs([lower, upper])
    reach = np.where(np.isfinite(ends), ends, 0).max(axis=0, initial=0.0)
    reach = np.where(
        curved | (np.abs(slope) > error),
        np.abs(times(least, 1 / np.where(slope == 0, 1, slope))) * 2,
        reach,
    )
    parts = np.concatenate([[problem.constant], -problem.offset * z, least])
    return math.fsum(parts) - float(error @ reach + 8 * _EPSILON * np.abs(parts).sum())


def _zero_unbounded_slopes(problem: ConicProblem, z: Array, lower: Array, upper: Array) -> None:
    """Where a variable that no bound holds is in one linear row only, make its slope zero."""
    slope = problem.linear - problem.matrix.T @ z
    loose = np.isinf(box_minimum(slope, lower, upper)) & (problem.squares == 0)
    if not loose.any():
        return
    floor = np.full(len(z), np.inf)
    for segment, span in problem.spans():
        floor[span] = {Cone.ZERO: -np.inf, Cone.NONNEGATIVE: 0.0}.get(segment.cone, np.inf)
    by_column = problem.matrix.tocsc()
    alone = np.flatnonzero(loose & (np.diff(by_column.indptr) == 1))
    rows = by_column.indices[by_column.indptr[alone]]
    exact = problem.linear[alone] / by_column.data[by_column.indptr[alone]]
    z[rows] = np.where(exact >= floor[rows], exact, z[rows])


def _linear_consequences(
    problem: ConicProblem, segment: Segment, span: slice
) -> tuple[Sparse, Array]:
    """Combinations of a cone's rows that are nonnegative. PSD blocks supply their own."""
    identity = sp.eye_array(segment.size, format="csr")
    share = segment.exponent
    match segment.cone:
        case Cone.ZERO:
            one = sp.vstack([identity, -identity])
        case Cone.NONNEGATIVE:
            one = identity
        case Cone.SECOND_ORDER:
            first = identity[[0] * segment.size]
            one = sp.vstack([first + identity, (first - identity)[1:]])
        case Cone.PSD:
            one = identity[:0]
        case Cone.EXPONENTIAL:
            one = sp.csr_array([[0, 1, 0], [0, 0, 1], [-1, -1, 1]])
        case Cone.POWER:
            one = sp.csr_array(
                [[1, 0, 0], [0, 1, 0], [share, 1 - share, 1], [share, 1 - share, -1]]
            )
    every = sp.kron(sp.eye_array(segment.count), one, format="csr")
    return every @ problem.matrix[span], every @ problem.offset[span]


def _outside(segment: Segment, part: Array) -> Array:
    match segment.cone:
        case Cone.ZERO:
            return np.abs(part[:, 0])
        case Cone.NONNEGATIVE:
            return -part[:, 0]
        case Cone.SECOND_ORDER:
            return np.linalg.norm(part[:, 1:], axis=1) - part[:, 0]
        case Cone.PSD:
            return -np.linalg.eigvalsh(_matrices(segment, part))[:, 0]
        case Cone.EXPONENTIAL:
            x, (y, z) = part[:, 0], np.maximum(part[:, 1:].T, 1e-150)
            beyond = np.minimum(y * np.exp(np.minimum(x / y, 300)) - z, x - y * np.log(z / y))
            return np.maximum(beyond, -part[:, 1:].min(axis=1))
        case Cone.POWER:
            mean = (np.maximum(part[:, :2], 0) ** [segment.exponent, 1 - segment.exponent]).prod(
                axis=1
            )
            return np.maximum(np.abs(part[:, 2]) - mean, -part[:, :2].min(axis=1))


def _matrices(segment: Segment, part: Array) -> Array:
    row, column, scale = triangle(segment.side)
    matrices = np.empty((segment.count, segment.side, segment.side))
    matrices[:, row, column] = matrices[:, column, row] = part / scale
    return matrices
