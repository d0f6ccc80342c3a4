"""A conic problem rearranged for the method.

Rows come by kind of cone, bounds are rows, pinned variables are gone, and nothing that would make
the Hessian dense is left: long rows and wide second-order cones are rewritten with new variables.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, Segment, triangle

_LONG_ROW = 40
_WIDEST_CONE, _BRANCHES = 32, 8
_EMPTY = -1  # the source of a row that the problem does not have


class StandardForm:
    """Equations, linear inequalities, second-order cones, and packed Hermitian blocks."""

    def __init__(self, problem: ConicProblem) -> None:
        self._problem, self._pattern = problem, _bound_pattern(problem.lower, problem.upper)
        self._pinned, below, above = self._pattern
        self._kept = np.flatnonzero(~self._pinned)
        self._below, self._above = np.flatnonzero(below), np.flatnonzero(above)
        height, width = problem.matrix.shape
        bounded = np.concatenate([self._below, self._above])
        signs = np.repeat([1.0, -1.0], [len(self._below), len(self._above)])
        parts = [sp.csr_array(problem.matrix, dtype=float), _selection(bounded, signs, width)]
        given = sp.vstack(parts, format="csr")
        given = given[:, self._kept] if self._pinned.any() else given
        given.sum_duplicates()
        given.eliminate_zeros()

        rows = _Rows(problem, height + np.arange(len(bounded)), given.shape[0])
        self.cone_sizes, self.bases = rows.cone_sizes, rows.bases
        self.inequalities = rows.inequalities
        if rows.heads:
            given = sp.block_diag([given, sp.eye_array(rows.heads)], format="csr")
        picked = _selection(rows.sources, rows.factors, given.shape[0])
        matrix = picked @ given
        first, last = rows.equations, rows.equations + rows.inequalities + self.cone_sizes.sum()
        long = first + _long_rows(matrix[first:last])
        self.matrix, moving = _with_own_variables(matrix, long)
        self.matrix.sort_indices()
        self.equations = rows.equations + len(long)
        self._offsets = (moving @ picked if len(long) else picked)[:, : height + len(bounded)]
        self._multipliers = picked[:, :height].T
        self._lifted = len(long)
        self._added = self.matrix.shape[1] - len(self._kept)
        # The rows of each variable's lower and upper bounds.
        self.bound_rows = np.full((2, self.matrix.shape[1]), _EMPTY)
        column = np.cumsum(~self._pinned) - 1
        self.bound_rows[(signs < 0) * 1, column[bounded]] = self.equations + np.arange(len(bounded))
        self.hessian = 2 * self.on_variables(problem.squares)
        self.set_bounds(problem.lower, problem.upper)

    def fits(self, lower: Array, upper: Array) -> bool:
        """Whether these bounds need the same rows."""
        return np.array_equal(self._pattern, _bound_pattern(lower, upper))

    def set_bounds(self, lower: Array, upper: Array) -> None:
        problem = self._problem
        self._fixed = np.where(self._pinned, lower, 0.0)
        offset = problem.offset + problem.matrix @ self._fixed
        self.offset = self._offsets @ np.concatenate(
            [offset, -lower[self._below], upper[self._above]]
        )
        self.lower, self.upper = self.on_variables(lower, -np.inf), self.on_variables(upper, np.inf)

    def constant(self, linear: Array) -> float:
        problem = self._problem
        return float(problem.constant + (linear + problem.squares * self._fixed) @ self._fixed)

    def on_variables(self, values: Array, for_new: float = 0.0) -> Array:
        return np.concatenate([values[self._kept], np.full(self._added, for_new)])

    def original(self, x: Array, z: Array, is_direction: bool = False) -> tuple[Array, Array]:
        values = np.zeros_like(self._fixed) if is_direction else self._fixed.copy()
        values[self._kept] = x[: len(self._kept)]
        return values, self._multipliers @ z[self._lifted :]


class _Rows:
    """For each row of the form, the row that it copies and its factor.

    Sources from `first_head` on are new variables, the heads of the parts of a wide cone.
    """

    def __init__(self, problem: ConicProblem, bounds: Array, first_head: int) -> None:
        nothing = np.zeros(0, dtype=np.int64)
        zero, linear, round_, sizes, cells, factors = [nothing], [bounds], [], [nothing], [], []
        self.bases: list[Array] = []
        self.heads, self._first_head = 0, first_head
        for segment, span in problem.spans():
            rows = np.arange(span.start, span.stop)
            if segment.cone is Cone.ZERO:
                zero.append(rows)
            elif segment.cone is Cone.NONNEGATIVE or segment.size == 1:
                linear.append(rows)
            elif segment.cone is Cone.SECOND_ORDER:
                for cones in self._narrowed(rows.reshape(segment.count, -1)):
                    round_.append(cones.ravel())
                    sizes.append(np.full(*cones.shape))
            else:
                listed, factor = _packing(segment)
                starts = rows[:: segment.size, None]
                cells.append(np.where(listed == _EMPTY, _EMPTY, starts + listed).ravel())
                factors.append(np.tile(factor, segment.count))
                self.bases.append(segment.bases)
        self.equations, self.inequalities = sum(map(len, zero)), sum(map(len, linear))
        self.cone_sizes = np.concatenate(sizes)
        self.sources = np.concatenate([*zero, *linear, *round_, *cells])
        plain = len(self.sources) - sum(map(len, cells))
        self.factors = np.concatenate([np.ones(plain), *factors])

    def _narrowed(self, cones: Array) -> list[Array]:
        """|(u, v)| <= t is |u| <= a, |v| <= b and |(a, b)| <= t."""
        count, size = cones.shape
        if size <= _WIDEST_CONE:
            return [cones]
        parts = (size - 1) // _BRANCHES
        heads = self._first_head + self.heads + np.arange(count * parts)
        self.heads += len(heads)
        tails = cones[:, 1 : 1 + parts * _BRANCHES].reshape(-1, _BRANCHES)
        top = [cones[:, :1], heads.reshape(count, parts), cones[:, 1 + parts * _BRANCHES :]]
        return [np.column_stack([heads, tails]), *self._narrowed(np.hstack(top))]


def _bound_pattern(lower: Array, upper: Array) -> Array:
    pinned = lower == upper
    return np.array([pinned, np.isfinite(lower) & ~pinned, np.isfinite(upper) & ~pinned])


def _packing(segment: Segment) -> tuple[Array, Array]:
    """For each cell of a packed block, which of the segment's rows it is, and the factor."""
    side = segment.side
    listed, factor = np.full((side, side), _EMPTY), np.ones((side, side))
    if segment.cone is Cone.PSD:
        listed[triangle(side)[:2]] = np.arange(segment.size)
    else:
        row, column = np.nonzero(np.arange(side)[:, None] < np.arange(side))
        listed[row, column] = side + np.arange(len(row))
        listed[column, row] = side + len(row) + np.arange(len(row))
        np.fill_diagonal(listed, np.arange(side))
        factor[listed >= side] = np.sqrt(2)
    return listed.ravel(), factor.ravel()


def _selection(sources: Array, factors: Array, width: int) -> Sparse:
    used = sources != _EMPTY
    starts = np.append(0, np.cumsum(used))
    return sp.csr_array((factors[used], sources[used], starts), (len(sources), width))


def _long_rows(rows: Sparse) -> Array:
    """Those that cost less as equations. Many long rows over the same few variables do not."""
    lengths = np.diff(rows.indptr)
    long = np.flatnonzero(lengths > _LONG_ROW)
    columns = rows.indices[ranges(rows.indptr[long], lengths[long])]
    sharing = np.bincount(
        np.repeat(np.arange(len(long)), lengths[long]), np.bincount(columns)[columns]
    )
    return long[sharing < lengths[long] ** 2.0 / 2]


def _with_own_variables(matrix: Sparse, long: Array) -> tuple[Sparse, Sparse]:
    """Put a new variable in each long row, and its equation on top. Also the map of the rows."""
    height, count = matrix.shape[0], len(long)
    if not count:
        return matrix, None
    sources = np.concatenate([long, np.arange(height)])
    sources[count + long] = _EMPTY
    moving = _selection(sources, np.ones(len(sources)), height)
    where = np.concatenate([np.arange(count), count + long]), np.tile(np.arange(count), 2)
    own = sp.csr_array((np.repeat([-1.0, 1.0], count), where), (count + height, count))
    return sp.hstack([moving @ matrix, own], format="csr"), moving
