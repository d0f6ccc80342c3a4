"""The Lagrangian dual function of a lifted model. Every bound on a model comes from here."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_opfcvx.arrays import Array, near_minimum
from pyomo_opfcvx.certification.models.circuit import ModelCircuit
from pyomo_opfcvx.certification.models.conic_form import ConicForm
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.voltage_dual import (
    EPSILON,
    Terms,
    VoltageDual,
    VoltageMultipliers,
    blank_fields,
)
from pyomo_opfcvx.relaxing.lifting import Lifting
from pyomo_opfcvx.solvers.conic.valid_bound import implied_box, lagrangian_minimum


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelMultipliers(VoltageMultipliers):
    constraints: Array  # by row of the conic form


class ModelDual(VoltageDual):
    """`whole` is the domain that holds every feasible point."""

    def __init__(self, lifting: Lifting) -> None:
        self.form, graph = ConicForm(lifting), lifting.graph
        self._boxes: dict[float, Array] = {}
        problem, box = self.form.problem, self._box(math.inf)
        self._found = ModelCircuit(graph, problem, box)
        voltage = np.sqrt(np.maximum(box[:, : graph.bus_count], 0)) * [[1 - EPSILON], [1 + EPSILON]]
        domain = Domain.within(voltage, lifting.angle_limits)
        active, reactive = self._found.injection_ranges(box)
        self.whole = replace(domain, bus_active=active, bus_reactive=reactive)
        self._on_products = problem.matrix[:, : graph.product_count].T.tocsr()
        longest = np.diff(self._on_products.indptr).max(initial=0)
        super().__init__(self._found.circuit, domain, {}, longest)

    def zeros(self) -> ModelMultipliers:
        constraints = np.zeros(len(self.form.problem.offset))
        return ModelMultipliers(
            constraints=constraints, **blank_fields(self.graph, self.circuit.slot_count)
        )

    def own_terms(self, multipliers: ModelMultipliers, cutoff: float) -> Terms:
        weight, count = max(multipliers.cost_weight, 0.0), self.graph.product_count
        if 0 < weight < 1e-100:  # its products with the costs would underflow
            return Terms(np.zeros(count), np.zeros(count), np.array([-np.inf]), 0.0)
        problem, box = self.form.problem.scaled(weight), self._box(multipliers.horizon).copy()
        box[:, :count] = 0  # their share is the slope
        least, z = lagrangian_minimum(problem, multipliers.constraints, *box)
        slope = problem.linear[:count] - self._on_products @ z
        size = np.abs(problem.linear[:count]) + abs(self._on_products) @ np.abs(z)
        parts = np.array([least, -weight * cutoff if weight else 0.0])
        return Terms(slope, size, parts, abs(problem.constant))

    def injections_within(self, multipliers: ModelMultipliers, room: float) -> Array:
        problem, box = self.form.problem, self._box(multipliers.horizon)
        others = box.copy()
        others[:, : self.graph.product_count] = 0
        z = lagrangian_minimum(problem, multipliers.constraints, *others)[1]
        slope = problem.linear - z @ problem.matrix
        error = 1e-12 * (np.abs(problem.linear) + np.abs(z) @ abs(problem.matrix))
        with np.errstate(invalid="ignore"):
            near = near_minimum(slope, problem.squares, box, room + error * np.ptp(box, axis=0))
        near[:, : self.graph.product_count] = box[:, : self.graph.product_count]
        return self._found.injection_ranges(near)

    def _box(self, horizon: float) -> Array:
        """Ranges that hold every feasible point that costs at most the horizon."""
        if horizon not in self._boxes:
            self._boxes[horizon] = np.array(
                implied_box(self.form.problem, self.form.implied, horizon)
            )
        return self._boxes[horizon]
