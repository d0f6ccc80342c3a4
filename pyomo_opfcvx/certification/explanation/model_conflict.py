"""Why a user's model has no point: a ray over the lifted model, in the user's own names."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import Constraint, Var, value

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.explanation import conflict, limits
from pyomo_opfcvx.certification.explanation.conflict import ANGLE_STEP, VOLTAGE_STEP, Conflict
from pyomo_opfcvx.certification.explanation.limits import Limit, Weights
from pyomo_opfcvx.certification.explanation.model_limits import ModelLimits
from pyomo_opfcvx.certification.models.dual_function import ModelDual, ModelMultipliers
from pyomo_opfcvx.proof.tree import Proof
from pyomo_opfcvx.relaxing.lifting import FoundNetwork, Lifting
from pyomo_opfcvx.solvers.conic.problem import Cone

# Where the network is the user's own, most equations are physics, which nobody can loosen.
_EQUATION_WEIGHT = 0.25
_SLIGHT = 1e-5


def find_model_conflict(parts: Iterable[tuple[Lifting, ModelDual, Proof]]) -> Conflict:
    """There is a part for each range of the integers that was proved empty."""
    shares: list[tuple[Limit, float]] = []
    needs: list[str] = []
    for lifting, dual, proof in parts:
        reader = _RayReader(lifting, dual)
        for ray in conflict.rays(dual.zeros(), proof):
            weights, clauses = reader.read(ray)
            shares, needs = shares + conflict.shares(weights), needs or clauses
    return Conflict.of(limits.summed(shares), needs)


class _RayReader:
    def __init__(self, lifting: Lifting, dual: ModelDual) -> None:
        self.lifting, self.dual, self.compiled = lifting, dual, (compiled := dual.form.compiled)
        self.known = ModelLimits(lifting.networks)
        self.has_own_network = any(found.base_mva is None for found in lifting.networks)
        position, full = compiled.columns.position, compiled.full
        self.is_product = np.zeros(len(full.lower), dtype=bool)
        self.is_product[[position[id(v)] for v in lifting.products if id(v) in position]] = True
        self.variables = [
            (own, position[id(lifted)])
            for own, lifted in lifting.counterparts
            if id(lifted) in position and not self.is_product[position[id(lifted)]]
            if own.is_continuous() or own.bounds == lifted.bounds  # or else branching set them
        ]
        self.rows = [
            (lifting.source(constraint), compiled.first_row(placement), int(placement.factor > 0))
            for constraint in compiled.constraints
            for placement in compiled.placements[id(constraint)]
        ]
        self.row_of = {id(source): row for source, row, _ in self.rows}
        self.blocks = [found for found in lifting.networks if found.network is not None]
        self.is_linear = np.zeros(len(full.offset), dtype=bool)
        for segment, span in full.spans():
            self.is_linear[span] = segment.cone in (Cone.ZERO, Cone.NONNEGATIVE)
        sizes = abs(full.matrix)
        on_others = (sizes @ sp.diags_array(1.0 * ~self.is_product)).tocsr()
        on_others.eliminate_zeros()
        self.units = _natural_units(on_others)
        self.on_others = _row_maxima(on_others @ sp.diags_array(self.units))
        self.on_products = _row_maxima(sizes @ sp.diags_array(1.0 * self.is_product))

    def read(self, ray: ModelMultipliers) -> tuple[Weights, list[str]]:
        compiled, full = self.compiled, self.compiled.full
        kept = ray.constraints[: len(compiled.problem.offset)]
        z = compiled.substitution.multipliers(full.matrix, np.zeros(len(full.lower)), kept)
        loads = [(found, *self._priced_load(found, z)) for found in self.blocks]
        dearest = max(loads, key=lambda load: np.abs(load[1]) @ np.abs(load[2]), default=None)
        step = conflict.POWER_STEP * self.lifting.graph.power_scale
        if dearest is not None and (dearest[1] * dearest[2]).any():
            step = conflict.power_step(*dearest[1:])
        found = [*self._bounds(ray, z, step), *self._constraints(ray, z, step)]
        least = _SLIGHT * max((weight for *_, weight in found), default=0.0)
        weights = limits.summed(
            (limit, weight * self._factor(limit, factor, meanings))
            for source, side, weight in found
            if weight > least and _has_side(source, side)
            for meanings in [self.known.meanings(source, side)]
            for limit, factor in meanings
        )
        if dearest is None or not (total := sum(weights.values())):
            return weights, []
        home, demand, prices = dearest
        where = f" of {home.block.name}" if len(self.lifting.networks) > 1 else ""
        buses, base = list(home.block.buses), home.base_mva or 1.0
        return weights, conflict.needs(buses, demand, prices / total, base, where)

    def _factor(self, limit: Limit, factor: float, meanings: list[tuple[Limit, float]]) -> float:
        """The share of a component's weight that goes to one of the limits that it stands for."""
        share = factor / sum(each for _, each in meanings) if len(meanings) > 1 else 1.0
        is_physics = limit.field == "equal" and self.has_own_network
        return share * _EQUATION_WEIGHT if is_physics else share

    def _bounds(
        self, ray: ModelMultipliers, z: Array, step: float
    ) -> Iterator[tuple[Any, int, float]]:
        slopes = -(z @ self.compiled.full.matrix) * self.units
        for variable, column in self.variables:
            is_idle = variable.bounds == (0, 0)
            weight = step * abs(slopes.item(column)) * (conflict.IDLE_WEIGHT if is_idle else 1)
            yield variable, int(slopes[column] < 0), weight
        on_voltage = 2 * limits.by_side(-np.bincount(self.dual.node_bus, ray.diagonal))
        for (bus, side), source in self.lifting.voltage_sources.items():
            yield source, _own_side(source, side), VOLTAGE_STEP * on_voltage.item(side, bus)

    def _constraints(
        self, ray: ModelMultipliers, z: Array, step: float
    ) -> Iterator[tuple[Any, int, float]]:
        full = self.compiled.full
        on_angle = conflict.cut_angle_rates(ray, self.lifting.angle_limits)
        for source, row, side in self.rows:
            weight = abs(z.item(row))
            if isinstance(source, int):
                on_angle[self._sector_side(source, row), source] += weight * self.on_products[row]
            elif not self.is_linear[row]:  # a cone's first row is its radius
                yield source, _own_side(source, side), weight * step * (self.on_others[row] or 1.0)
            elif self.on_others[row]:
                yield source, _own_side(source, side), weight * step * self.on_others[row]
            elif not getattr(source, "equality", False) or full.offset[row]:
                size = min(ANGLE_STEP * self.on_products[row], step) or step
                yield source, _own_side(source, side), weight * size
        for (line, side), source in self.lifting.angle_sources.items():
            yield source, _own_side(source, side), ANGLE_STEP * on_angle.item(side, line)

    def _sector_side(self, line: int, row: int) -> int:
        """Which of a line's angle limits a half-plane is, by the way that it faces."""
        graph, position = self.lifting.graph, self.compiled.columns.position
        parts = (self.lifting.products[graph.bus_count + k + line] for k in (0, graph.line_count))
        on_c, on_s = (
            self.compiled.full.matrix[row, position[id(v)]] if id(v) in position else 0.0
            for v in parts
        )
        middle = self.lifting.angle_limits[:, line].mean()
        return int(on_s * np.cos(middle) - on_c * np.sin(middle) < 0)

    def _priced_load(self, found: FoundNetwork, z: Array) -> tuple[Array, Array]:
        """A block's complex loads, and the ray's prices of them."""
        block, parts = found.block, []
        for balance, load in ((block.p_balance, block.pl), (block.q_balance, block.ql)):
            rows = np.array([self.row_of.get(id(each), -1) for each in balance.values()])
            demand = np.array([value(each) for each in load.values()])
            # Lifting may turn an equation round, and its constant shows whether it did.
            sign = -np.sign(self.compiled.full.offset[rows] * demand)
            parts.append(np.array([demand, np.where(rows < 0, 0.0, sign * z[rows])]))
        demand, prices = parts[0] + 1j * parts[1]
        return demand, prices


def _natural_units(sizes: Any) -> Array:
    """How much of each variable it takes to matter as much as the others in its rows.

    A user's variable in MW then counts like a network's in per unit.
    """
    entries, units = sizes.tocoo(), np.full(sizes.shape[1], np.inf)
    shared = (np.diff(sizes.indptr) > 1)[entries.row]
    ratios = _row_maxima(sizes)[entries.row] / entries.data
    np.minimum.at(units, entries.col[shared], ratios[shared])
    return np.where(np.isinf(units), 1.0, units)


def _row_maxima(sizes: Any) -> Array:
    entries, maxima = sizes.tocoo(), np.zeros(sizes.shape[0])
    np.maximum.at(maxima, entries.row, entries.data)
    return maxima


def _has_side(source: Any, side: int) -> bool:
    return source.ctype in (Var, Constraint) and (source.lb, source.ub)[side] is not None


def _own_side(source: Any, side: int) -> int:
    """A constraint with one side means that one, whichever way lifting turned it."""
    return side if _has_side(source, side) else 1 - side
