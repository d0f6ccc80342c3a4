"""Local solutions of a network's AC problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Objective

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.candidates import COLD_START, EXACT, USUAL_WIDENING, Candidate
from pyomo_opfcvx.model.block import OPFBlock, build_block, get_point, set_point
from pyomo_opfcvx.model.formulations import AC, Formulation
from pyomo_opfcvx.network.limits import apparent_limit_ends, linear_flow_limits
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, branch_state, worst_violation
from pyomo_opfcvx.proof.dual_function import FAMILIES, Multipliers
from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.local.ipopt import open_session


def checked(network: Network, point: Point) -> Candidate:
    """The point, with its cost and violation recomputed from the network data."""
    violation = worst_violation(network, point)
    cost = point.cost(network) if np.isfinite(violation.amount) else np.inf
    return Candidate(point, cost, violation)


def opf_model(network: Network, formulation: Formulation) -> ConcreteModel:
    model = ConcreteModel()
    model.grid = OPFBlock()
    build_block(model.grid, network, formulation)
    model.cost = Objective(expr=model.grid.cost)
    return model


class LocalOPF:
    """The AC model, compiled once and solved from any number of starts."""

    def __init__(self, network: Network, executable: Any = None) -> None:
        self.network = network
        self.model = opf_model(network, AC())
        self.session = open_session(self.model, executable)

    def solve(self, start: Point | None, budget: Budget, **options: Any) -> Candidate:
        """Solve from the given start, or from the last one, which is flat at first."""
        if start is not None:
            set_point(self.model.grid, start)
        found = self.session.solve(budget, COLD_START | USUAL_WIDENING | options)
        found.load()
        point = get_point(self.model.grid)
        candidate = replace(checked(self.network, point), status=found.stop.value)
        if not found.stop.converged:
            return candidate
        if not candidate.violation.is_tolerable and options != EXACT:
            return self.solve(point, budget, **EXACT)
        return replace(candidate, multipliers=self._multipliers(found.dual_reader(), point))

    def _multipliers(self, read: Callable[[Any], Array], point: Point) -> Multipliers:
        network, grid, graph = self.network, self.model.grid, self.network.graph
        found = Multipliers.zeros(network)
        found.balance[:] = read(grid.p_balance.values()) + 1j * read(grid.q_balance.values())
        found.capability[:] = -read(grid.capability.values())
        if len(ends := apparent_limit_ends(network)[0]):
            on_squares = -read([*grid.flow_limit_from.values(), *grid.flow_limit_to.values()])
            found.apparent[:] = 2 * on_squares * branch_state(network, point)[0].ravel()[ends]
        for name, rows in linear_flow_limits(network).items():
            found.inequalities[FAMILIES.index(name), rows.owners] = -read(
                grid.component(name).values()
            )
        # A half-plane in W moves |W| times as fast as the angle that the AC model limits.
        lines = np.flatnonzero(np.isfinite(network.angle_limits).any(axis=0))
        size = np.maximum(point.vm[graph.from_bus] * point.vm[graph.to_bus], 1e-9)[lines]
        on_angles = read(grid.coupling.angle_limit.values()) / size
        found.inequalities[FAMILIES.index("angle_min"), lines] = np.maximum(on_angles, 0)
        found.inequalities[FAMILIES.index("angle_max"), lines] = np.maximum(-on_angles, 0)
        return found
