"""Compile a Pyomo model to conic form, and read a solution back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block

from pyomo_opfcvx.algebra.cones import Cones, Placement
from pyomo_opfcvx.algebra.forms import Form, active_constraints, active_objective, to_matrix
from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.solvers.conic.hermitian import HermitianGroup, group_blocks
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, ConicSolution, Segment
from pyomo_opfcvx.solvers.presolve import Substitution, defined_variable


class ConicModel:
    """`full` mirrors the Pyomo model. `problem` is the same with defined variables removed."""

    def __init__(self, model: Block) -> None:
        with PauseGC():
            cones = Cones()
            self.columns = cones.columns
            self.constraints = list(active_constraints(model))
            self.placements = {id(c): cones.add_constraint(c) for c in self.constraints}
            self.objective = active_objective(model)
            cost = (Form(), {}) if self.objective is None else cones.add_objective(self.objective)
            self.columns.refuse_discrete("a conic solver")
            self.full = self._assemble(cones, *cost)
            self.substitution = self._find_substitution()
        self.problem = self._substitute()

    @property
    def sense(self) -> int:
        return 1 if self.objective is None else int(self.objective.sense)

    def expand(self, solution: ConicSolution, objective_weight: float = 1.0) -> ConicSolution:
        """Map a solution of `problem` to `full`. A ray has an objective weight of zero."""
        gradient = objective_weight * self.full.linear
        z = self.substitution.multipliers(self.full.matrix, gradient, solution.z)
        return replace(solution, x=self.substitution.values(solution.x), z=z)

    def columns_of(self, variables: Iterable[Any]) -> Array:
        """The variables' columns in `problem`; -1 for one that is in no constraint, or removed."""
        renumbered = np.full(len(self.columns) + 1, -1)
        renumbered[self.substitution.kept_columns] = np.arange(len(self.problem.lower))
        return renumbered[[self.columns.position.get(id(v), -1) for v in variables]]

    def rows_of(self, constraints: Iterable[Any]) -> Array:
        """The first row in `problem` of each constraint, which must have one side."""
        rows = [self.first_row(self.placements[id(c)][0]) for c in constraints]
        return np.searchsorted(self.substitution.kept_rows, np.array(rows, dtype=int))

    def blocks_of(self, constraints: Iterable[Any]) -> Array:
        """The number of each constraint's Hermitian block, as in the groups' `members`."""
        return np.array([self.placements[id(c)][0].number for c in constraints], dtype=int)

    def hermitian_spans(self, reduced: bool) -> Iterator[tuple[HermitianGroup, slice]]:
        for group in self.groups:
            start = int(self._starts["hermitian"][group.members[0]])
            start -= len(self.substitution.rows) if reduced else 0
            yield group, slice(start, start + group.segment.size * group.segment.count)

    def duals(self, solution: ConicSolution) -> list[Any]:
        """Each constraint's dual from a solution of `full`, with Pyomo's sign.

        That is the objective's rate of change with the constraint's bound. For a PSD constraint
        it is the PSD multiplier matrix.
        """
        z, slack = solution.z, self.full.matrix @ solution.x + self.full.offset
        matrices: dict[int, Array] = {}
        for group, span in self.hermitian_spans(reduced=False):
            factors = group.factors(z[span])
            products = factors @ factors.conj().swapaxes(1, 2)
            matrices |= dict(zip(group.members, products if group.is_complex else products.real))

        def dual(placement: Placement) -> Any:
            if not placement.factor:
                return matrices[placement.number]
            row = self.first_row(placement)
            rate = placement.factor
            if placement.kind in ("second_order", "hermitian"):
                rate /= 2 * max(slack[row], np.finfo(float).eps)
            return float(-self.sense * rate * z[row])

        return [sum(map(dual, self.placements[id(c)]), 0.0) for c in self.constraints]

    @cached_property
    def implied_rows(self) -> tuple[Sparse, Array]:
        """Rows over `full` that are nonnegative because their blocks are PSD."""
        empty = sp.csr_array((0, len(self.columns))), np.zeros(0)
        matrices, constants = zip(empty, *(group.implied_rows() for group in self.groups))
        return sp.vstack(matrices, format="csr"), np.concatenate(constants)

    def first_row(self, placement: Placement) -> int:
        return self._starts[placement.kind].item(placement.number)

    def _assemble(self, cones: Cones, cost: Form, squares: dict[int, float]) -> ConicProblem:
        width = len(self.columns)
        forms = cones.zero + cones.nonnegative
        segments = [Segment(Cone.ZERO, len(cones.zero))]
        segments.append(Segment(Cone.NONNEGATIVE, len(cones.nonnegative)))
        sizes = np.array([len(cone) for cone in cones.second_order], dtype=int)
        self._starts = {
            "zero": np.arange(len(cones.zero)),
            "nonnegative": len(cones.zero) + np.arange(len(cones.nonnegative)),
            "second_order": np.zeros(len(sizes), dtype=int),
            "hermitian": np.zeros(len(cones.hermitian), dtype=int),
        }
        for size in np.unique(sizes).tolist():
            members = np.flatnonzero(sizes == size)
            self._starts["second_order"][members] = len(forms) + size * np.arange(len(members))
            forms += [form for k in members.tolist() for form in cones.second_order[k]]
            segments.append(Segment(Cone.SECOND_ORDER, size, len(members)))
        forms += [form for cone in cones.exponential + cones.power for form in cone]
        segments.append(Segment(Cone.EXPONENTIAL, 3, len(cones.exponential)))
        segments += [Segment(Cone.POWER, 3, 1, exponent) for exponent in cones.power_exponents]
        parts, height = [to_matrix(forms, width)], len(forms)
        self.groups = group_blocks(cones.hermitian, width)
        for group in self.groups:
            segments.append(segment := group.segment)
            self._starts["hermitian"][group.members] = height + segment.size * np.arange(
                segment.count
            )
            parts.append(group.rows())
            height += segment.size * segment.count
        weights = np.zeros(width)
        weights[list(squares)] = list(squares.values())
        problem = ConicProblem(
            weights,
            to_matrix([cost], width)[0].toarray()[0],
            cost.constant,
            sp.vstack([matrix for matrix, _ in parts], format="csr"),
            np.concatenate([offset for _, offset in parts]),
            segments,
            *self.columns.bounds(),
        )
        numbers = (problem.squares, problem.linear, problem.matrix.data, problem.offset)
        if not all(np.isfinite(part).all() for part in numbers):
            raise ModelError("the model has a coefficient or a right-hand side that is infinite")
        return problem

    def _find_substitution(self) -> Substitution:
        full = self.full
        free = np.isinf(full.lower) & np.isinf(full.upper) & (full.squares == 0)
        definitions = [
            (self.placements[id(constraint)][0].number, self.columns.position[id(variable)])
            for constraint in self.constraints
            if (variable := defined_variable(constraint)) is not None
        ]
        rows, columns = np.array(definitions, dtype=int).reshape(-1, 2).T
        return Substitution.find(
            full.matrix, full.offset, rows[free[columns]], columns[free[columns]]
        )

    def _substitute(self) -> ConicProblem:
        full, substitution = self.full, self.substitution
        rows, columns = substitution.kept_rows, substitution.kept_columns
        equalities = Segment(Cone.ZERO, full.segments[0].size - len(substitution.rows))
        return ConicProblem(
            full.squares[columns],
            substitution.expansion.T @ full.linear,
            full.constant + float(full.linear @ substitution.offset),
            *substitution.apply(full.matrix[rows], full.offset[rows]),
            [equalities, *full.segments[1:]],
            full.lower[columns],
            full.upper[columns],
        )
