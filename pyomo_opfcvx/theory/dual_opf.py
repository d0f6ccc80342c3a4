"""Dual OPF, (7), as a Pyomo model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import ConcreteModel, Objective, maximize

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.model.costs import with_conic_costs
from pyomo_opfcvx.model.expressions import add_constraints, add_variables, get_values, row_sums
from pyomo_opfcvx.model.formulations import Chordal
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.voltage_dual import FAMILIES
from pyomo_opfcvx.theory.conjugates import add_conjugate_costs
from pyomo_opfcvx.theory.dual_blocks import DualBlocks
from pyomo_opfcvx.theory.null_space import NullSpace


def dual_opf(case: Any, **options: Any) -> DualOPF:
    """Dual OPF of a case, as a model for `opfcvx.clarabel` or `opfcvx.mosek` to maximise."""
    network = load_network(case, options)
    return DualOPF.of(network, Chordal().layout(network.graph))


class DualOPF(ConcreteModel):
    """Maximise the dual function over Θ, subject to A(Θ) >= 0.

    `p_price` and `q_price` are the multipliers of (4e), in $/h for one per unit.
    """

    @classmethod
    def of(cls, network: Network, layout: Layout) -> DualOPF:
        model = cls(name=f"Dual OPF of {network.name}")
        model.buses = list(network.graph.buses)
        model._dual = DualFunction(network)
        model._blocks = DualBlocks(model._dual, layout)
        constant, slopes = model._add_network_multipliers(network)
        model._blocks.add_to(model, slopes)
        conjugates = add_conjugate_costs(model, with_conic_costs(network).dispatch)
        model.bound = Objective(expr=constant + conjugates, sense=maximize)
        return model

    def matrix(self) -> Sparse:
        """A(Θ) at the current values: complex, in the order of `buses`, then a row a shifter."""
        multipliers = self.multipliers()
        return (self._dual.matrix(multipliers)[0] + sp.diags_array(multipliers.diagonal)).tocsr()

    def rank_test(self) -> dict[str, Any]:
        """Theorem 1's sufficient condition: rank A(Θ) = n - 1, on each island."""
        return self._null_space().rank_test()

    def voltages(self) -> dict[str, complex]:
        """The bus voltages from the null space of A(Θ). They are optimal if the rank test holds."""
        return dict(zip(self.buses, self._null_space().voltage.tolist()))

    def multipliers(self) -> Multipliers:
        blank, dual = self._dual.zeros(), self._dual
        blank.inequalities[dual.slots] = self._values("limit_price")
        factor = self._blocks.factor(self._values("block_entry"))
        count = len(self.buses)
        behind_shifters = (factor @ factor.conj().T).diagonal().real[count:]
        diagonal = np.append(self._on_voltage_limits(), behind_shifters)
        np.subtract.at(diagonal, dual.node_bus[count:], behind_shifters)
        return replace(
            blank,
            balance=self._values("p_price") + 1j * self._values("q_price"),
            apparent=self._values("p_flow_price") + 1j * self._values("q_flow_price"),
            capability=self._values("capability_price"),
            diagonal=diagonal,
        )

    def _values(self, name: str) -> Array:
        values = get_values(self.component(name).values())
        if not np.isfinite(values).all():
            raise ModelError("the dual model has no values yet; solve it first")
        return values

    def _null_space(self) -> NullSpace:
        sizes = self._dual.matrix(self.multipliers())[1]
        return NullSpace(self._dual, self.matrix(), sizes, self._on_voltage_limits())

    def _on_voltage_limits(self) -> Array:
        return self._values("v_max_price") - self._values("v_min_price")

    def _add_network_multipliers(self, network: Network) -> tuple[Node, list[Node]]:
        """Return h(Θ), and the Lagrangian's slope on each product."""
        dual, buses, branches = self._dual, self.buses, network.branches.names
        every_end = [(end, name) for end in ("from", "to") for name in branches]
        ends = [every_end[k] for k in dual.ends.tolist()]
        limits = [(FAMILIES[family], int(owner)) for family, owner in zip(*dual.slots)]
        v_min, v_max = dual.domain.voltage**2
        # Equal voltage limits share one free multiplier, and a missing limit has none.
        pinned, unlimited = v_min == v_max, np.isinf(v_max)
        min_range = np.zeros(len(buses)), np.where(pinned, 0, np.inf)
        max_range = np.where(pinned, -np.inf, 0), np.where(unlimited, 0, np.inf)

        on_p, on_q = (add_variables(self, f"{power}_price", buses) for power in "pq")
        on_pf, on_qf = (add_variables(self, f"{power}_flow_price", ends) for power in "pq")
        on_rating = add_variables(self, "rating_price", ends, np.zeros(len(ends)))
        on_rows = add_variables(self, "limit_price", limits, np.zeros(len(limits)))
        on_min = add_variables(self, "v_min_price", buses, *min_range)
        on_max = add_variables(self, "v_max_price", buses, *max_range)
        norms = (p**2 + q**2 <= size**2 for p, q, size in zip(on_pf, on_qf, on_rating))
        add_constraints(self, "flow_price_norm", ends, norms)

        own = sp.eye_array(len(buses), network.graph.product_count)
        flows, nothing = network.flows[dual.ends], np.zeros(len(ends))
        multipliers, slopes, constants = zip(
            (on_p, network.outflow.real, network.demand.real),
            (on_q, network.outflow.imag, network.demand.imag),
            (on_pf, flows.real, nothing),
            (on_qf, flows.imag, nothing),
            (on_rating, sp.csr_array(flows.shape), -dual.ratings),
            (on_rows, dual.rows, -dual.limits),
            (on_min, -own, v_min),
            (on_max, own, -np.where(unlimited, 0, v_max)),
        )
        theta = [variable for group in multipliers for variable in group]
        (constant,) = row_sums(sp.csr_array(np.concatenate(constants)[None]), theta)
        return constant, row_sums(sp.vstack(slopes).T, theta)
