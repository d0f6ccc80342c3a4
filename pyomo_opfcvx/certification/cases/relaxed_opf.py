"""A network's relaxation in conic form, and the network multipliers in a solver's answer."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.certification.cases.local_opf import opf_model
from pyomo_opfcvx.model.equations import dispatch_variables, product_variables
from pyomo_opfcvx.model.formulations import GivenLayout
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.dual_function import FAMILIES, DualFunction, Multipliers
from pyomo_opfcvx.proof.tree import cost_bound
from pyomo_opfcvx.solvers.conic.backends import solve_scaled
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.control import Stop

# A second, more careful solve is worth it when the valid bound trails the solver's value by this;
# on a small problem it costs so little that less will do.
_LOSS, _SMALL_LOSS, _SMALL_ROWS = 1e-5, 5e-7, 2000
# Clarabel takes fewest iterations when the prices are a little below one.
_PRICES_PER_UNIT = 20


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A relaxation's valid bound (+inf if it is infeasible), its proof, and its own solution."""

    value: float
    multipliers: Multipliers
    products: Array | None
    dispatch: Array
    stop: Stop
    solver_seconds: float


class RelaxedOPF:
    def __init__(
        self, network: Network, layout: Layout, cuts: bool = False, bare: bool = False
    ) -> None:
        """A bare relaxation has none of the dual function's rows: its user appends their own."""
        self.network = network
        self.unit = _PRICES_PER_UNIT * typical_price(network)
        grid = (model := opf_model(network, GivenLayout(layout, cuts=cuts))).grid
        self.dual = DualFunction(network, Domain.of(network) if cuts else None)
        families = self.dual.slots[0]
        components = {family: _component(grid, FAMILIES[family]) for family in np.unique(families)}
        if bare:
            for component in components.values():
                component.deactivate()
            components = {}
        compiled = ConicModel(model)
        self.problem = compiled.problem
        self.product_columns = compiled.columns_of(product_variables(grid, network))
        self.dispatch_columns = compiled.columns_of(dispatch_variables(grid))
        self._balance = [compiled.rows_of(c.values()) for c in (grid.p_balance, grid.q_balance)]
        self._capability = compiled.rows_of(grid.capability.values())
        apparent = len(self.dual.ends) > 0
        limits = [*grid.flow_limit_from.values(), *grid.flow_limit_to.values()] if apparent else []
        self._apparent = compiled.rows_of(limits)
        self.inequality_rows = np.zeros(len(families), dtype=int)
        for family, component in components.items():
            self.inequality_rows[families == family] = compiled.rows_of(component.values())
        nodes = [
            *zip(self.dual.from_node[layout.lines], network.graph.to_bus[layout.lines]),
            *layout.blocks,
        ]
        numbers = compiled.blocks_of([*grid.coupling.line.values(), *grid.coupling.psd.values()])
        nodes_of = dict(zip(numbers.tolist(), nodes))
        self._groups = [
            (group, span, np.array([nodes_of[member] for member in group.members.tolist()]))
            for group, span in compiled.hermitian_spans(reduced=True)
        ]

    def solve(self, solver: str, settings: ConicSettings) -> Relaxed:
        """Solve fast, and once more with care if the recomputed bound shows a loss."""
        unit = self.unit
        found = solve_scaled(solver, self.problem, settings, unit)
        best = self.read(found)
        reached = math.nan if found.stop is Stop.INFEASIBLE else self.problem.objective(found.x)
        allowed = _SMALL_LOSS if len(self.problem.offset) < _SMALL_ROWS else _LOSS
        loss = abs(reached - best.value)
        is_enough = best.value >= settings.target or loss <= allowed * abs(reached)
        if is_enough or settings.budget.stop or settings.budget.remaining < found.seconds:
            return best
        if best.products is not None and found.stop is not Stop.FAILED:
            unit = _PRICES_PER_UNIT * float(np.median(np.abs(best.multipliers.balance))) or unit
        careful = replace(
            settings, careful=True, tolerance=settings.tolerance / 10, target=math.inf
        )
        second = self.read(solve_scaled(solver, self.problem, careful, unit))
        seconds = best.solver_seconds + second.solver_seconds
        return replace(max(best, second, key=lambda r: r.value), solver_seconds=seconds)

    def read(self, found: ConicSolution) -> Relaxed:
        is_ray = found.stop is Stop.INFEASIBLE
        on_rows = found.z[self.inequality_rows]
        multipliers = self.multipliers(found.z, self.dual, on_rows, 0.0 if is_ray else 1.0)
        return self.relaxed(found, multipliers, cost_bound(self.dual, multipliers))

    def relaxed(self, found: ConicSolution, multipliers: Multipliers, value: float) -> Relaxed:
        usable = found.stop not in (Stop.INFEASIBLE, Stop.UNBOUNDED) and np.isfinite(found.x).all()
        products = self.products(found.x) if usable else None
        return Relaxed(
            value, multipliers, products, found.x[self.dispatch_columns], found.stop, found.seconds
        )

    def products(self, x: Array) -> Array:
        """A bus with no line and no shunt is in no constraint, so its |V|² is any allowed one."""
        anywhere = np.zeros(self.network.graph.product_count)
        anywhere[: self.network.graph.bus_count] = (
            np.clip(1, self.network.v_min, self.network.v_max) ** 2
        )
        return np.where(self.product_columns < 0, anywhere, np.append(x, 0)[self.product_columns])

    def multipliers(
        self, z: Array, dual: DualFunction, on_rows: Array, weight: float
    ) -> Multipliers:
        """The network's multipliers in z. `on_rows` are those of the dual function's rows."""
        z = np.where(np.isfinite(z), z, 0.0)
        inequalities = np.zeros((len(FAMILIES), len(self.network.branches.names)))
        inequalities[dual.slots] = np.where(np.isfinite(on_rows), np.maximum(on_rows, 0), 0)
        is_equality = self.network.dispatch.capability_is_equality
        found = Multipliers(
            cost_weight=weight,
            balance=z[self._balance[0]] + 1j * z[self._balance[1]],
            apparent=-z[self._apparent + 1] - 1j * z[self._apparent + 2],
            inequalities=inequalities,
            capability=np.where(is_equality, -1, 1) * z[self._capability],
            factor=self._factor(z),
        )
        return dual.affordable(found)

    def _factor(self, z: Array) -> Sparse:
        """The blocks' factors side by side, each in the rows of its own buses."""
        values, rows, lengths = [np.zeros(0, complex)], [np.zeros(0, int)], [np.zeros(1, int)]
        for group, span, nodes in self._groups:
            columns = group.factors(z[span]).swapaxes(1, 2).reshape(-1, group.side)
            used = np.abs(columns).max(axis=1) > 0
            values.append(columns[used].ravel())
            rows.append(np.repeat(nodes, group.side, axis=0)[used].ravel())
            lengths.append(np.full(np.count_nonzero(used), group.side))
        pointers = np.cumsum(np.concatenate(lengths))
        shape = len(self.dual.node_bus), len(pointers) - 1
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), pointers), shape).tocsr()


def typical_price(network: Network) -> float:
    """The marginal cost at which generation would just cover the load, if there were no network."""
    dispatch = network.dispatch
    units, demand = dispatch.positions("pg"), 1.02 * network.demand.real.sum()
    low, high = -9.0, 12.0
    for _ in range(9):
        middle = (low + high) / 2
        price = np.full(dispatch.size, 10**middle)
        supply = dispatch.costs.best_response(price, 1.0, *dispatch.box)[units]
        is_short = np.nan_to_num(supply, posinf=1e12, neginf=-1e9).sum() < demand
        low, high = (middle, high) if is_short else (low, middle)
    # Free or insufficient generation sets no price.
    return 10**high if low > -9 and high < 12 else dispatch.costs.unit(*dispatch.box)


def _component(grid: Any, name: str) -> Any:
    return grid.component(name) if name.startswith("flow_limit") else grid.coupling.component(name)
