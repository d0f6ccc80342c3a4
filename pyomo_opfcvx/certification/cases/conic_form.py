"""A network's constraints in conic form, and its multipliers in a solver's answer.

The rows are the network's own matrices, so only the dispatch and its costs go through Pyomo.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import ConcreteModel, Objective

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.relaxation.columns import widened, with_columns, with_first
from pyomo_opfcvx.model.costs import add_cost, with_conic_costs
from pyomo_opfcvx.model.equations import add_dispatch, dispatch_variables
from pyomo_opfcvx.network.limits import apparent_limit_ends
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.dual_function import Multipliers
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import Cone, Segment


class ConicForm:
    """The columns of `problem` are the products, the dispatch, and what the costs add."""

    def __init__(self, network: Network) -> None:
        self.network, graph, dispatch = network, network.graph, network.dispatch
        model = ConcreteModel()
        add_dispatch(model, network)
        add_cost(model, with_conic_costs(network))
        model.objective = Objective(expr=model.cost)
        compiled = ConicModel(model)
        self._capability = compiled.rows_of(model.capability.values())
        columns, free = (
            compiled.columns_of(dispatch_variables(model)),
            np.full(2 * graph.line_count, np.inf),
        )
        missing, start = np.flatnonzero(columns < 0), len(compiled.problem.lower)
        columns[missing] = start + graph.product_count + np.arange(len(missing))
        problem = with_columns(
            compiled.problem,
            np.concatenate([network.v_min**2, -free, dispatch.box[0][missing]]),
            np.concatenate([network.v_max**2, free, dispatch.box[1][missing]]),
        )
        problem = with_first(problem, np.append(start + np.arange(graph.product_count), columns))[0]
        self._start, width = problem.matrix.shape

        balance = widened(sp.hstack([-network.outflow, dispatch.injection]), width)
        ends, ratings = apparent_limit_ends(network)
        flows, nothing = widened(network.flows[ends], width), np.zeros(len(ends))
        by_end = np.arange(3 * len(ends)).reshape(3, -1).T.ravel()
        cones = sp.vstack([sp.csr_array(flows.shape), flows.real, flows.imag], format="csr")[by_end]
        rows = sp.vstack([balance.real, balance.imag, cones], format="csr")
        rows.eliminate_zeros()
        radii = np.concatenate([ratings, nothing, nothing])[by_end]
        self.problem = problem.with_rows(
            rows,
            np.concatenate([-network.demand.real, -network.demand.imag, radii]),
            Segment(Cone.ZERO, 2 * graph.bus_count),
            Segment(Cone.SECOND_ORDER, 3, len(ends)),
        )

    def multipliers(self, z: Array, shared: dict[str, Any]) -> Multipliers:
        count, dispatch = self.network.graph.bus_count, self.network.dispatch
        active, reactive, cones = np.split(z[self._start :], [count, 2 * count])
        shared = shared | {"horizon": np.inf}  # a network's own limits bound every variable
        return Multipliers(
            balance=active + 1j * reactive,
            apparent=-cones[1::3] - 1j * cones[2::3],
            capability=np.where(dispatch.capability_is_equality, -1, 1) * z[self._capability],
            **shared,
        )


def typical_price(network: Network) -> float:
    """The marginal cost at which generation would just cover the load, if there were no network."""
    dispatch = network.dispatch
    units, demand = dispatch.positions("pg"), 1.02 * network.demand.real.sum()
    low, high = -20.0, 30.0
    for _ in range(10):
        middle = (low + high) / 2
        price = np.full(dispatch.size, 10**middle)
        supply = dispatch.costs.best_response(price, 1.0, *dispatch.box)[units]
        is_short = np.nan_to_num(supply, posinf=1e12, neginf=-1e9).sum() < demand
        low, high = (middle, high) if is_short else (low, middle)
    # Free or insufficient generation sets no price.
    return 10**high if low > -20 and high < 30 else dispatch.costs.unit(*dispatch.box)
