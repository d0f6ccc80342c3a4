"""Rewrite convex constraints and objectives as linear forms in cones."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from pyomo_opfcvx.algebra.atoms import Epigraphs, NotConvex
from pyomo_opfcvx.algebra.forms import Form
from pyomo_opfcvx.algebra.psd import MinorConstraint, PSDConstraintEigenvalue
from pyomo_opfcvx.algebra.quadratics import cone_factors, rotated_cone, sort_terms
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError

_CONSTANT_TOLERANCE = 1e-9  # for constraints whose variables are all fixed


@dataclass(slots=True)
class Hermitian:
    entries: list[Form]  # in the order of PSDConstraintEigenvalue
    side: int
    is_complex: bool
    scaling: Array | None


class Placement(NamedTuple):
    """Where one side of a constraint went: `getattr(cones, kind)[index]`.

    `factor` is the rate at which the row (for a quadratic cone: the cone's determinant) grows
    with the constraint's bound. It turns a cone's multiplier into the constraint's dual.
    """

    kind: str
    number: int
    factor: float


class Cones(Epigraphs):
    """Collects linear forms, by the cone that they must lie in."""

    def __init__(self) -> None:
        super().__init__()
        self.zero: list[Form] = []
        self.hermitian: list[Hermitian] = []

    def add_constraint(self, constraint: Any) -> list[Placement]:
        try:
            body, lower, upper = self.columns.constraint_form(constraint)
            if not body.terms:
                return self._add_linear(body, lower, upper)
            if lower == upper:
                raise NotConvex("it is a nonlinear equality")
            placements = []
            for sign, bound in ((1.0, upper), (-1.0, lower)):
                if sign * bound < inf:
                    side = body.scaled(sign)
                    side.constant -= sign * bound
                    kind, number, factor = self._add_nonpositive(side, constraint)
                    placements.append(Placement(kind, number, sign * factor))
            return placements
        except NotConvex as reason:
            raise ModelError(f"constraint {constraint.name} is not convex: {reason}") from None

    def add_objective(self, objective: Any) -> tuple[Form, dict[int, float]]:
        """The objective to minimise, as a linear form plus a weight on each column's square."""
        try:
            form = self.columns.form(objective.expr, float(objective.sense))
            squares, linear = self._convex_parts(form, sort_terms(form, self.columns))
        except NotConvex as reason:
            shape = "convex" if objective.is_minimizing() else "concave"
            raise ModelError(f"objective {objective.name} is not {shape}: {reason}") from None
        weights: dict[int, float] = {}
        for square in squares:
            if len(square.columns) != 1:
                root = self.columns.auxiliary()
                self.zero.append(square.scaled(-1.0).add(root))
                square = root
            (column,), (slope,) = square.columns, square.values
            weights[column] = weights.get(column, 0.0) + slope**2
            linear.add(Form([column], [2 * slope * square.constant], square.constant**2))
        return linear, weights

    def _add_linear(self, body: Form, lower: float, upper: float) -> list[Placement]:
        if not body.columns:
            # Rounding in 0.1 + 0.2 == 0.3 must not become a proof of infeasibility.
            nearest = min(max(body.constant, lower), upper)
            if abs(nearest - body.constant) <= _CONSTANT_TOLERANCE * max(abs(nearest), 1.0):
                body.constant = nearest
        if lower == upper:
            body.constant -= lower
            return [self._place("zero", body, -1.0)]
        placements = []
        if upper < inf:
            room = body.scaled(-1.0)
            room.constant += upper
            placements.append(self._place("nonnegative", room, 1.0))
        if lower > -inf:
            body.constant -= lower
            placements.append(self._place("nonnegative", body, -1.0))
        return placements

    def _place(self, kind: str, item: Any, factor: float = 1.0) -> Placement:
        items = getattr(self, kind)
        items.append(item)
        return Placement(kind, len(items) - 1, factor)

    def _add_nonpositive(self, form: Form, constraint: Any) -> Placement:
        if isinstance(form.terms[0][1], PSDConstraintEigenvalue) and len(form.terms) == 1:
            return self._add_matrix(form)
        terms = sort_terms(form, self.columns)
        if not terms.others and not form.columns:
            if not terms.products and form.constant < 0:
                radius = Form(constant=sqrt(-form.constant))
                return self._place("second_order", [radius, *terms.squares])
            if form.constant >= 0 and (factors := cone_factors(terms, self.columns)) is not None:
                return self._add_rotated(*factors, terms.squares, form.constant, constraint)
        return self._place("nonnegative", self._majorant(form, terms).scaled(-1.0))

    def _add_matrix(self, form: Form) -> Placement:
        ((sign, matrix),) = form.terms
        if sign > 0 or form.columns or form.constant:
            raise NotConvex("an eigenvalue may only be required to be nonnegative")
        entries = [self.columns.form(entry) for entry in matrix.args]
        if any(entry.terms for entry in entries):
            raise NotConvex("a PSD matrix must have linear entries")
        block = Hermitian(entries, matrix.side, matrix.is_complex, matrix.scaling)
        return self._place("hermitian", block, 0.0)

    def _add_rotated(
        self, u: Form, v: Form, squares: list[Form], constant: float, constraint: Any
    ) -> Placement:
        squares = [*squares, Form(constant=sqrt(constant))] if constant else squares
        component = constraint.parent_component()
        if isinstance(component, MinorConstraint) and len(squares) == 2:
            scaling = component.scaling.get(constraint.index())
            (a, b), (c, d) = np.eye(2) if scaling is None else scaling.tolist()
            block = Hermitian([u, v, *squares], 2, True, scaling)
            return self._place("hermitian", block, 4 * abs(a * d - b * c) ** 2)
        return self._place("second_order", rotated_cone(u, v, squares), 4.0)
