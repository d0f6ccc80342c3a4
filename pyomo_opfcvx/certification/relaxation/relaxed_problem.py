"""A problem's blocks with the rows of a dual function, solved and turned into a valid bound."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.certification.relaxation.blocks import Blocks
from pyomo_opfcvx.certification.relaxation.columns import widened
from pyomo_opfcvx.network.bus_cuts import BUS_FAMILIES
from pyomo_opfcvx.proof.voltage_dual import FAMILIES, VoltageDual, VoltageMultipliers, cost_bound
from pyomo_opfcvx.solvers.conic.backends import solve_scaled
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicSettings, ConicSolution, Segment
from pyomo_opfcvx.solvers.control import Stop

# A second, more careful solve is worth it when the valid bound trails the solver's value by this;
# on a small problem it costs so little that less will do.
_LOSS, _SMALL_LOSS, _SMALL_ROWS = 1e-5, 5e-7, 2000
_ROUNDING_LOSS = 2e-4  # what bus cuts can cost our solver, however careful it is
PRICES_PER_UNIT = 20  # the solvers count the objective in this many typical prices
# "No current" leaves no interior, so the solver's bus cuts are this much looser than the proof's.
LOOSENING, LEAST_LOOSENING = 1e-4, 1e-7
# A voltage with no upper limit is rewarded by this share of a price, so that rounding cannot
# give it a negative slope and the bound none.
_VOLTAGE_REWARD = 1e-7
_UNFINISHED = Stop.INFEASIBLE, Stop.FAILED, Stop.ITERATION_LIMIT, Stop.NEARLY_CONVERGED
_IN_POWER = [
    k
    for k, name in enumerate(FAMILIES)
    if name.startswith(("flow", "current", "active", "reactive", "loss"))
]
_IMPLIED = [FAMILIES.index(name) for name in ("c_min", "c_max", "s_min", "s_max")]


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxation's valid bound (+inf if it is infeasible), its proof, and its own solution."""

    value: float
    multipliers: VoltageMultipliers
    products: Array | None  # None if the solver has no usable point
    x: Array  # the values of the problem's own columns
    solution: ConicSolution
    loosening_loss: float = 0.0  # about how much more exact bus cuts would prove


class RelaxedProblem:
    """`conic` is that of the blocks, and then those of the dual function's rows that can bind."""

    def __init__(self, blocks: Blocks, dual: VoltageDual, loosening: float = LOOSENING) -> None:
        self.loosening = loosening
        self.blocks, self.dual, self.problem = blocks, dual, blocks.problem
        graph, conic = dual.graph, blocks.conic
        self.price = self.problem.typical_price
        lower, upper = conic.lower.copy(), conic.upper.copy()
        if dual.bus_cuts is not None:
            narrowed = dual.domain.voltage != self.problem.domain.voltage
            for side, bounds in enumerate((lower, upper)):
                buses = np.flatnonzero(narrowed[side])
                bounds[buses] = dual.domain.voltage[side, buses] ** 2
        self.unlimited = np.flatnonzero(np.isinf(dual.domain.voltage[1]))
        self.reward = _VOLTAGE_REWARD * self.price
        linear = conic.linear.copy()
        linear[self.unlimited] -= self.reward
        self._line_rows = self._choose_line_rows()
        self._bus_rows, at_buses, bus_limits = self._choose_bus_cuts()
        rows = sp.vstack(
            [widened(dual.rows[self._line_rows], blocks.width), at_buses], format="csr"
        )
        limits = np.append(dual.limits[self._line_rows], bus_limits)
        is_power = np.isin(dual.slots[0][self._line_rows], _IN_POWER)
        is_power = np.append(is_power, np.ones(len(bus_limits), dtype=bool))
        self._scales = np.where(is_power, 1 / graph.power_scale, 1.0)
        rows, limits = sp.diags_array(self._scales) @ rows, self._scales * limits
        self.conic = replace(conic, linear=linear, lower=lower, upper=upper).with_rows(
            -rows, limits, Segment(Cone.NONNEGATIVE, len(limits))
        )

    def solve(self, solver: str, settings: ConicSettings) -> Relaxed:
        """Solve fast, and once more with care if the recomputed bound shows a loss."""
        unit = PRICES_PER_UNIT * self.price
        found = solve_scaled(solver, self.conic, settings, unit)
        best = self.read(found)
        reached = math.nan if best.products is None else self.conic.objective(found.x)
        allowed = (_SMALL_LOSS if len(found.z) < _SMALL_ROWS else _LOSS) * abs(reached)
        if found.solver == "interior" and len(self._bus_rows[0]):
            allowed = _ROUNDING_LOSS * abs(reached)
        if settings.target < math.inf:
            allowed = max(allowed, 0.05 * (settings.target - reached))
        # The proof regains the loosening of bus cuts, and so may pass the solver's value.
        is_trusted = found.stop.converged or len(self._bus_rows[0]) > 0
        loss = reached - best.value if is_trusted else abs(reached - best.value)
        is_enough = best.value >= settings.target or loss <= allowed
        if is_enough or settings.budget.stop or settings.budget.remaining < found.seconds:
            return best
        if best.products is not None and found.stop is not Stop.FAILED:
            unit = PRICES_PER_UNIT * self._median_price(found.z) or unit
        careful = replace(
            settings, careful=True, tolerance=settings.tolerance / 10, target=math.inf
        )
        second = self.read(solve_scaled(solver, self.conic, careful, unit))
        better = max(best, second, key=lambda relaxed: relaxed.value)
        seconds = found.seconds + second.solution.seconds
        return replace(better, solution=replace(better.solution, seconds=seconds))

    def _loosening_loss(self, found: ConicSolution) -> float:
        family = self._bus_rows[0]
        on_cuts = found.z[len(found.z) - len(family) :]
        return self.loosening * float(on_cuts @ (family < BUS_FAMILIES.index("active_min")))

    def read(self, found: ConicSolution) -> Relaxed:
        is_ray = found.stop is Stop.INFEASIBLE
        usable = not is_ray and found.stop is not Stop.UNBOUNDED and np.isfinite(found.x).all()
        products = found.x[: self.dual.graph.product_count] if usable else None
        reached = self.conic.objective(found.x) if usable else math.inf
        multipliers, value = self._prove(found.z, 0.0 if is_ray else 1.0, reached)
        is_suspect = found.stop in _UNFINISHED or np.abs(found.z).max(initial=0) > 1e6 * self.price
        if value < math.inf and is_suspect:
            # Multipliers that have grown past the dearest possible dispatch are a ray.
            other = self._prove(found.z, float(is_ray), reached)
            multipliers, value = max((multipliers, value), other, key=lambda pair: pair[1])
        x = found.x[: self.blocks.own_width] * self.problem.scaled.columns
        products = None if value == math.inf else products
        return Relaxed(value, multipliers, products, x, found, self._loosening_loss(found))

    def multipliers(
        self, z: Array, weight: float, linear: Array, reward: float, horizon: float
    ) -> tuple[Any, Array]:
        """The dual function's argument, from the z of a solve with this linear objective.

        Also how much more each node's diagonal needs, at most, to cover the solver's residual.
        """
        dual, blocks, count = self.dual, self.blocks, self.dual.graph.bus_count
        z, shared = np.where(np.isfinite(z), z, 0.0), dual.zeros()
        first = len(blocks.conic.offset)
        on_lines, on_buses = np.split(
            np.maximum(z[first:], 0) * self._scales, [len(self._line_rows)]
        )
        shared.inequalities[tuple(part[self._line_rows] for part in dual.slots)] = on_lines
        shared.bus_cuts[self._bus_rows] = on_buses
        reduced = linear - z @ self.conic.matrix
        reduced[self.unlimited] = np.maximum(reduced[self.unlimited], 0) + reward / 2
        diagonal = np.append(-reduced[:count], blocks.behind_shifters(z))
        np.subtract.at(diagonal, dual.node_bus[count:], diagonal[count:].copy())
        shifted = count + np.flatnonzero(dual.graph.shifted)
        real, imaginary = (
            np.append(blocks.real, shifted),
            np.append(blocks.imaginary, shifted + dual.graph.line_count),
        )
        ends = (
            blocks.first,
            count + np.arange(len(shifted)),
            blocks.second,
            dual.graph.to_bus[dual.graph.shifted],
        )
        residual = np.tile(np.hypot(reduced[real], reduced[imaginary]) / 2, 2)
        cover = np.bincount(np.concatenate(ends), residual, len(diagonal))
        cover[np.isinf(dual.domain.voltage[1, dual.node_bus])] = 0
        fields: dict[str, Any] = {"inequalities": shared.inequalities, "bus_cuts": shared.bus_cuts}
        fields |= {"cost_weight": weight, "diagonal": diagonal, "horizon": horizon}
        return self.problem.multipliers(
            z[: blocks.own_height] * self.problem.scaled.rows, fields
        ), cover

    def _prove(self, z: Array, weight: float, reached: float) -> tuple[VoltageMultipliers, float]:
        # Any horizon above the bound will do. Rounded, it seldom changes between solves.
        horizon = (
            2.0 ** math.ceil(math.log2(2 * abs(reached) + self.price))
            if weight and abs(reached) < 1e100
            else math.inf
        )
        linear = weight * self.conic.linear
        multipliers, cover = self.multipliers(z, weight, linear, weight * self.reward, horizon)
        size = (
            abs(reached)
            if weight and math.isfinite(reached)
            else abs(np.nan_to_num(z) @ self.conic.offset)
        )
        multipliers, value = definite(self.dual, multipliers, cover, size or self.price)
        return multipliers, cost_bound(multipliers, value)

    def _median_price(self, z: Array) -> float:
        prices = [z[span] for segment, span in self.conic.spans() if segment.cone is Cone.ZERO]
        return float(np.median(np.abs(np.concatenate(prices)))) if prices else 0.0

    def _choose_line_rows(self) -> Array:
        dual, (family, owner) = self.dual, self.dual.slots
        wanted = ~np.isin(family, _IMPLIED)  # by the sectors and the lifted cuts
        for quantity in ("angle", "active", "reactive"):
            if quantity == "angle" and not self.problem.has_angle_rows:
                continue
            whole = dual.domain if dual.bus_cuts is None else self.problem.domain
            is_implied = dual.domain.range_of(quantity) == whole.range_of(quantity)
            if quantity == "angle":  # a range that was too wide had no rows
                is_implied &= np.ptp(whole.angle, axis=0) <= np.pi
            for side, name in enumerate(("min", "max")):
                rows = family == FAMILIES.index(f"{quantity}_{name}")
                wanted[rows] = ~is_implied[side, owner[rows]]
        losses = np.isin(family, [FAMILIES.index("loss_low"), FAMILIES.index("loss_high")])
        wanted[losses] &= _can_bind(dual.rows[losses], dual.limits[losses])
        return np.flatnonzero(wanted)

    def _choose_bus_cuts(self) -> tuple[tuple[Array, ...], Sparse, Array]:
        dual, cuts, width = self.dual, self.dual.bus_cuts, self.blocks.width
        if cuts is None:
            return (np.zeros(0, int),) * 2, sp.csr_array((0, width)), np.zeros(0)
        currents, is_whole = self.blocks.squared_currents
        wanted, first = cuts.holds & ~cuts.is_repeat, BUS_FAMILIES.index("active_min")
        wanted[:first] &= is_whole & (np.abs(cuts.limit[:first]) < 8 * dual.circuit.strength)
        now, whole = (
            np.vstack([d.bus_active, d.bus_reactive]) for d in (dual.domain, self.problem.domain)
        )
        # The generators' limits imply the ranges at first, and a constant load's for good.
        wanted[first:] &= ~np.isclose(now, whole, rtol=0, atol=1e-7 * dual.graph.power_scale)
        family, bus = chosen = np.nonzero(wanted)
        rows = widened(cuts.rows(dual.circuit, family, bus), width)
        rows = rows + sp.diags_array(cuts.on_current[chosen]) @ currents[bus]
        slack = self.loosening * dual.graph.power_scale * (family < first)
        return chosen, rows.tocsr(), cuts.limit[chosen] + slack


def definite(
    dual: VoltageDual, multipliers: Any, cover: Array, size: float
) -> tuple[VoltageMultipliers, float]:
    """Raise the diagonal by as little as gives A(Θ) a factor, and return the dual's value there.

    `cover` is enough in exact arithmetic, but an even shift of far less usually is too.
    """
    loss = float(cover.sum())
    modest = [share * loss for share in (1e-3, 1e-2, 1e-1) if share * loss > 1e-10 * size]
    if found := modest and loss > 1e-8 * size and dual.shifted(multipliers, modest):
        return found
    multipliers = replace(multipliers, diagonal=multipliers.diagonal + cover)
    losses = [size * 10.0**power for power in range(-11, 3)]
    return dual.shifted(multipliers, losses) or (multipliers, dual(multipliers))


def _can_bind(rows: Sparse, limits: Array) -> Array:
    """A limit far beyond what ordinary voltages reach would only spoil the scaling."""
    return np.abs(limits) < 2 * abs(rows).sum(axis=1)
