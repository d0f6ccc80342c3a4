"""A lower bound on any conic problem from multipliers that may be inexact, or wrong.

Multipliers in the dual cones give a Lagrangian that lies below the objective on the feasible
set. Its minimum over a box that holds the feasible set is a bound, whatever the solver said.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, box_minimum
from pyomo_opfcvx.solvers.conic.exact_slopes import cancel_slopes
from pyomo_opfcvx.solvers.conic.hermitian import block_matrices, multiplier_factors, multiplier_rows
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, Segment, triangle

_EPSILON = float(np.finfo(float).eps)
_MARGIN = 1e-13  # moves a multiplier inside its cone by more than rounding can move it out
_PADDING = 1e-10  # widens an implied bound, relative to the terms that gave it
_CLEARLY_CROSSED = 1e-6  # less may come from rounding in the model's own constants
_HUGE = 1e6
_MOST_ROUNDS = 200
_MOST_CANCELLATIONS = 4


def valid_bound(
    problem: ConicProblem, z: Array, implied: tuple[Sparse, Array], cutoff: float
) -> float:
    """A bound on the optimum, or -inf. Only points that cost less than `cutoff` can lower it,
    which is what bounds epigraph variables from above."""
    box = implied_box(problem, implied, cutoff)
    return min(lagrangian_minimum(problem, z, *box)[0], cutoff)


def proves_infeasible(problem: ConicProblem, ray: Array, implied: tuple[Sparse, Array]) -> bool:
    box = implied_box(problem, implied, math.inf)
    return lagrangian_minimum(problem.scaled(0.0), ray, *box)[0] > 0


@np.errstate(all="ignore")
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
        worst = np.max(outside / _largest_term(segment, size[span].reshape(shape)), initial=worst)
    return math.inf if np.isnan(worst) else float(worst)


def into_dual_cones(problem: ConicProblem, z: Array) -> Array:
    """Multipliers near z that lie in the dual cones, rounding included."""
    # Within this range, squares and products neither underflow nor overflow.
    z = np.where((np.abs(z) > 1e-100) & (np.abs(z) < 1e100), z, 0.0)
    for segment, span in problem.spans():
        margin = _MARGIN + 2 * segment.size * _EPSILON
        part = z[span].reshape(segment.count, segment.size)
        match segment.cone:
            case Cone.NONNEGATIVE:
                part[:] = np.maximum(part, 0)
            case Cone.SECOND_ORDER:
                part[:, 0] = np.maximum(
                    part[:, 0], np.linalg.norm(part[:, 1:], axis=1) * (1 + margin)
                )
            case Cone.PSD:
                row, column, scale = triangle(segment.side)
                eigenvalues, vectors = np.linalg.eigh(_matrices(segment, part))
                floor = margin * np.abs(eigenvalues).max(axis=1, keepdims=True)
                clipped = vectors * np.maximum(eigenvalues, floor)[:, None] @ vectors.swapaxes(1, 2)
                part[:] = clipped[:, row, column] * scale
            case Cone.HERMITIAN:
                part[:] = multiplier_rows(multiplier_factors(part, segment.bases))
            case Cone.EXPONENTIAL:
                u, v, w = part.T
                inside = (u < 0) & (w > 0)
                with np.errstate(all="ignore"):
                    least = u * (1 + np.log(w / -u))
                v[:] = np.maximum(v, np.where(inside, least + margin * (abs(least) - u), 0))
                u[:], w[:] = np.where(inside, u, 0), np.maximum(w, 0)
            case Cone.POWER:
                share = np.array([segment.exponent, 1 - segment.exponent])
                part[:, :2] = np.maximum(part[:, :2], 0)
                reach = ((part[:, :2] / share) ** share).prod(axis=1) * (1 - margin)
                part[:, 2] = np.clip(part[:, 2], -reach, reach)
    return z


@np.errstate(all="ignore")
def implied_box(
    problem: ConicProblem, implied: tuple[Sparse, Array], cutoff: float
) -> tuple[Array, Array]:
    """A box around the feasible points that cost at most `cutoff`, from the linear rows that the
    constraints imply. If those rows leave no point, any box will do, and it is a single point."""
    parts = [implied, *(_linear_consequences(problem, *span) for span in problem.spans())]
    if math.isfinite(cutoff):
        curved = problem.squares > 0
        least = -(problem.linear[curved] ** 2 / (4 * problem.squares[curved])).sum()
        parts_of_room = np.array([cutoff, -problem.constant, -least])
        room = np.array([parts_of_room.sum() + _PADDING * np.abs(parts_of_room).sum()])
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
        limit = -(others + _PADDING * size[rows.row]) / rows.data
        usable = np.bincount(rows.row, unlimited, len(offset))[rows.row] == unlimited
        usable &= np.isfinite(limit)
        before = lower.copy(), upper.copy()
        np.maximum.at(lower, rows.col[usable & rising], limit[usable & rising])
        np.minimum.at(upper, rows.col[usable & ~rising], limit[usable & ~rising])
        shrunk = [np.abs(old) > 2 * np.abs(new) + 1 for old, new in zip(before, (lower, upper))]
        if (lower - upper > _CLEARLY_CROSSED * (1 + np.abs(lower))).any():
            point = np.clip(0.0, problem.lower, problem.upper)
            return point, point.copy()
        if (lower > upper).any():
            return before
        if not np.any(shrunk):
            break
    return lower, upper


def lagrangian_minimum(
    problem: ConicProblem, z: Array, lower: Array, upper: Array
) -> tuple[float, Array]:
    """A bound on the objective at feasible points in a box, and the multipliers that give it."""
    z = into_dual_cones(problem, z)
    found = _minimum_over_box(problem, z, lower, upper)
    # A huge bound magnifies its slope's rounding error. Without it, the slope is cancelled.
    wider = np.where(lower > -_HUGE, lower, -np.inf), np.where(upper < _HUGE, upper, np.inf)
    if np.array_equal(wider, (lower, upper)):
        return found
    return max(found, _minimum_over_box(problem, z, *wider), key=lambda pair: pair[0])


@np.errstate(all="ignore")
def _minimum_over_box(
    problem: ConicProblem, z: Array, lower: Array, upper: Array
) -> tuple[float, Array]:
    z = moved = np.where(rows_of(problem, idle_columns(problem, lower, upper)), 0.0, z)
    cancelled = np.zeros(len(lower), dtype=bool)
    for remaining in reversed(range(_MOST_CANCELLATIONS + 1)):
        least = np.where(cancelled, 0.0, _least_terms(problem, moved, lower, upper))
        if not remaining or np.isfinite(least).all():
            break
        # Cancelling some slopes tilts others, so the set may have to grow.
        cancelled |= ~np.isfinite(least)
        if (exact := cancel_slopes(problem, z, np.flatnonzero(cancelled))) is None:
            return -math.inf, z
        moved = exact
    parts = np.concatenate([[problem.constant], -problem.offset * moved, least])
    size = float(np.abs(parts).sum())
    return math.fsum(parts) - 4 * _EPSILON * size if math.isfinite(size) else -math.inf, moved


def idle_columns(problem: ConicProblem, lower: Array, upper: Array) -> Array:
    """The variables with no cost that can loosen inequalities without limit, and tighten nothing.

    Any multiplier on their rows takes the Lagrangian to minus infinity.
    """
    is_costless = (problem.linear == 0) & (problem.squares == 0)
    columns = np.flatnonzero(is_costless & (np.isinf(lower) | np.isinf(upper)))
    if not len(columns):
        return columns
    is_inequality = np.zeros(len(problem.offset), dtype=bool)
    for segment, span in problem.spans():
        is_inequality[span] = segment.cone is Cone.NONNEGATIVE
    entries, is_idle = problem.matrix[:, columns].tocoo(), np.zeros(len(columns), dtype=bool)
    for sign, end in ((1, upper), (-1, lower)):
        resists = (entries.data != 0) & ~(is_inequality[entries.row] & (sign * entries.data > 0))
        is_idle |= np.isinf(end[columns]) & (np.bincount(entries.col, resists, len(columns)) == 0)
    return columns[is_idle]


def rows_of(problem: ConicProblem, columns: Array) -> Array:
    """Whether each row holds one of these variables."""
    if not len(columns):
        return np.zeros(len(problem.offset), dtype=bool)
    return abs(problem.matrix[:, columns]).sum(axis=1) > 0


def _least_terms(problem: ConicProblem, z: Array, lower: Array, upper: Array) -> Array:
    """A lower bound on each variable's share of the Lagrangian, squares x² + slope x.

    The true slope is within `error` of the rounded one. A minimum over x is concave in the slope,
    so it is least at one end of that interval.
    """
    slope = problem.linear - problem.matrix.T @ z
    roundings = np.bincount(problem.matrix.indices, minlength=len(slope)) + 4
    error = _EPSILON * roundings * (np.abs(problem.linear) + abs(problem.matrix).T @ np.abs(z))
    ends, squares = np.array([slope - error, slope + error]), problem.squares
    vertex = np.clip(-ends / (2 * squares), lower, upper)
    curved = (squares * vertex + ends) * vertex
    return np.where(squares > 0, curved, box_minimum(ends, lower, upper)).min(axis=0)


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
        case Cone.PSD | Cone.HERMITIAN:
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
        case Cone.HERMITIAN:
            bases = segment.bases
            scaled = bases @ block_matrices(part) @ bases.conj().swapaxes(1, 2)
            return -np.linalg.eigvalsh(scaled)[:, 0]
        case Cone.EXPONENTIAL:
            x, (y, z) = part[:, 0], np.maximum(part[:, 1:].T, 1e-150)
            beyond = np.minimum(y * np.exp(np.minimum(x / y, 300)) - z, x - y * np.log(z / y))
            return np.maximum(beyond, -part[:, 1:].min(axis=1))
        case Cone.POWER:
            mean = (np.maximum(part[:, :2], 0) ** [segment.exponent, 1 - segment.exponent]).prod(
                axis=1
            )
            return np.maximum(np.abs(part[:, 2]) - mean, -part[:, :2].min(axis=1))


def _largest_term(segment: Segment, sizes: Array) -> Array:
    if segment.cone is not Cone.HERMITIAN:
        return sizes.max(axis=1)
    bases = np.abs(segment.bases)
    return 1 + (bases @ np.abs(block_matrices(sizes - 1)) @ bases.swapaxes(1, 2)).max(axis=(1, 2))


def _matrices(segment: Segment, part: Array) -> Array:
    row, column, scale = triangle(segment.side)
    matrices = np.empty((segment.count, segment.side, segment.side))
    matrices[:, row, column] = matrices[:, column, row] = part / scale
    return matrices
