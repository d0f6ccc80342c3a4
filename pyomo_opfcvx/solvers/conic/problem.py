"""The conic form that every conic solver is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.control import Budget, Stop


class Cone(Enum):
    ZERO = "zero"
    NONNEGATIVE = "nonnegative"
    SECOND_ORDER = "second order"  # first >= norm of the rest
    PSD = "psd"  # upper triangle by columns, off-diagonal entries times sqrt(2)
    HERMITIAN = "hermitian"  # PSD: the diagonal, then real, then imaginary parts above it by rows
    EXPONENTIAL = "exponential"  # y exp(x / y) <= z
    POWER = "power"  # x^exponent y^(1 - exponent) >= |z|


@dataclass(frozen=True)
class Segment:
    """`count` like cones in a row, of `size` rows each."""

    cone: Cone
    size: int
    count: int = 1
    exponent: float = 0.0
    # For each Hermitian block M an invertible T, such that T M T* is well scaled.
    scaling: Array | None = field(default=None, compare=False, repr=False)

    @property
    def side(self) -> int:
        return math.isqrt(self.size if self.cone is Cone.HERMITIAN else 2 * self.size)

    @property
    def bases(self) -> Array:
        """Each block's T."""
        if self.scaling is not None:
            return self.scaling
        return np.tile(np.eye(self.side, dtype=complex), (self.count, 1, 1))


@dataclass(frozen=True, eq=False)
class ConicProblem:
    """Minimise squares @ x² + linear @ x + constant, for x between lower and upper, with
    `matrix @ x + offset` in the cones. Its Lagrangian subtracts z @ (matrix @ x + offset)."""

    squares: Array
    linear: Array
    constant: float
    matrix: Sparse
    offset: Array
    segments: Sequence[Segment]
    lower: Array
    upper: Array

    def __post_init__(self) -> None:
        # SciPy would do this in place on first need, which corrupts a matrix that threads share.
        self.matrix.sum_duplicates()

    def objective(self, x: Array) -> float:
        return float(self.squares @ x**2 + self.linear @ x + self.constant)

    def spans(self) -> Iterator[tuple[Segment, slice]]:
        start = 0
        for segment in self.segments:
            end = start + segment.size * segment.count
            if end > start:
                yield segment, slice(start, end)
            start = end

    def with_rows(self, matrix: Sparse, offset: Array, *segments: Segment) -> ConicProblem:
        return replace(
            self,
            matrix=sp.vstack([self.matrix, matrix], format="csr"),
            offset=np.concatenate([self.offset, offset]),
            segments=[*self.segments, *segments],
        )

    def with_bounds_as_rows(self) -> ConicProblem:
        """The same problem with free variables. Equal bounds become an equality."""
        pinned = self.lower == self.upper
        below, above = (np.flatnonzero(np.isfinite(b) & ~pinned) for b in (self.lower, self.upper))
        columns = np.concatenate([np.flatnonzero(pinned), below, above])
        signs = np.concatenate([np.ones(len(columns) - len(above)), -np.ones(len(above))])
        rows = sp.csr_array(
            (signs, columns, np.arange(len(columns) + 1)), shape=(len(columns), len(self.lower))
        )
        free = np.full(len(self.lower), np.inf)
        return replace(self, lower=-free, upper=free).with_rows(
            rows,
            np.concatenate([-self.lower[pinned], -self.lower[below], self.upper[above]]),
            Segment(Cone.ZERO, int(pinned.sum())),
            Segment(Cone.NONNEGATIVE, len(below) + len(above)),
        )

    def row_scales(self) -> Array:
        """Factors that bring wide cones down to radius one.

        Limits that never bind keep an interior-point method off its central path for long.
        """
        scales = np.ones(len(self.offset))
        for segment, span in self.spans():
            if segment.cone is Cone.SECOND_ORDER:
                radii = self.offset[span][:: segment.size]
                scales[span] = 1 / np.maximum(radii, 1).repeat(segment.size)
        return scales

    def scaled(self, factor: float) -> ConicProblem:
        """The same problem with its objective multiplied by `factor`."""
        return replace(
            self,
            squares=factor * self.squares,
            linear=factor * self.linear,
            constant=factor * self.constant,
        )


@dataclass(frozen=True, eq=False)
class ConicSolution:
    """A solver's last or best iterate. After INFEASIBLE, z is its candidate for a dual ray."""

    stop: Stop
    x: Array
    z: Array
    iterations: int
    seconds: float
    solver: str = ""  # the one that found it


@dataclass(frozen=True)
class ConicSettings:
    budget: Budget = field(default_factory=Budget)
    options: Mapping[str, Any] = field(default_factory=dict)  # in the solver's own names
    tee: bool = False
    tolerance: float = 1e-8
    careful: bool = False  # slower linear algebra, for a second try
    dualize: bool = True  # hand over the conic dual, if the solver does better on it
    threads: int | None = None  # the most that one solve may use
    target: float = np.inf  # the solver may stop once its dual objective has passed this
    gap_share: float = 0.0  # or once its gap is this share of what its cost lacks of the target


def triangle(side: int) -> tuple[Array, Array, Array]:
    """Row, column and scale of each entry of a PSD cone's vector."""
    column, row = np.tril_indices(side)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))
