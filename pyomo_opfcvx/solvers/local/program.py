"""A smooth problem as arrays, which is the form that IPOPT is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.control import Budget, Stop

# A term from its variables, its parameters, and a module that has `sin`, `cos` and the like.
Formula = Callable[[Any, Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Terms:
    """Nonlinear terms with one formula: their numbers, and a row of arguments for each."""

    formula: Formula
    numbers: Array
    columns: Array
    parameters: Array


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise the first row of `rows @ [x, terms(x)] + offset`, with the others within limits."""

    rows: Sparse
    offset: Array
    terms: Sequence[Terms]
    box: Array  # [lower or upper, variable]
    row_limits: Array  # [lower or upper, row after the first]

    @property
    def width(self) -> int:
        return self.box.shape[1]

    @cached_property
    def is_constant(self) -> Array:
        """Which constraints hold no variable."""
        return np.diff(self.rows.indptr)[1:] == 0

    @cached_property
    def impossible(self) -> tuple[Array, Array]:
        """The constraints, and the variables, whose limits no point can meet."""
        (lower, upper), level = self.row_limits, self.offset[1:]
        broken = self.is_constant & (np.maximum(lower - level, level - upper) > 1e-9)
        return np.flatnonzero(broken | (lower > upper)), np.flatnonzero(self.box[0] > self.box[1])

    def keeping(self, constraints: Array) -> Program:
        """With only the constraints in a mask, and only the terms that are then in use."""
        kept = np.append(True, constraints)
        rows = self.rows[kept]
        used = np.bincount(rows.indices, minlength=rows.shape[1]) > 0
        used[: self.width] = True
        number = np.cumsum(used[self.width :]) - 1
        terms = [
            Terms(t.formula, number[t.numbers[own]], t.columns[own], t.parameters[own])
            for t in self.terms
            if (own := used[self.width + t.numbers]).any()
        ]
        limits = self.row_limits[:, constraints]
        return replace(
            self, rows=rows[:, used], offset=self.offset[kept], terms=terms, row_limits=limits
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point with IPOPT's multipliers, which are positive at upper limits."""

    x: Array
    on_rows: Array
    on_bounds: Array


@dataclass(frozen=True, eq=False)
class ProgramSolution:
    stop: Stop
    message: str
    iterations: int | None
    last: Iterate


class ProgramSolver(Protocol):
    """A program made ready for IPOPT."""

    def solve(
        self, start: Iterate, budget: Budget, options: Mapping[str, Any], tee: bool = False
    ) -> ProgramSolution:
        """The start's multipliers count only with the option `warm_start_init_point`."""
