"""Dual OPF, (7), as a Pyomo model."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core import (
    ConcreteModel,
    Constraint,
    ConstraintList,
    Objective,
    VarList,
    maximize,
    quicksum,
)

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.psd import psd_relation
from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.certification.dual_function import FAMILIES, DualFunction, Multipliers
from pyomo_opfcvx.certification.null_space import null_voltages, rank_test
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.model.cones import difference_basis, line_links
from pyomo_opfcvx.model.costs import convex_expansion
from pyomo_opfcvx.model.expressions import add_constraints, add_variables, get_values, row_sums
from pyomo_opfcvx.model.formulations import Chordal
from pyomo_opfcvx.network.network import Network


def dual_opf(case: Any, **options: Any) -> DualOPF:
    """Dual OPF of a case, as a model for `opfcvx.clarabel` or `opfcvx.mosek` to maximise."""
    return DualOPF.of(load_network(case, options))


class DualOPF(ConcreteModel):
    """Maximise the dual function over Θ, subject to A(Θ) >= 0.

    `p_price` and `q_price` are the multipliers of (4e), in $/h for one per unit. A(Θ) is as sparse
    as the network, so it is PSD exactly when it is a sum of PSD blocks on the chordal cliques.
    """

    @classmethod
    def of(cls, network: Network) -> DualOPF:
        model = cls(name=f"Dual OPF of {network.name}")
        model._dual, model.layout = DualFunction(network), Chordal().layout(network.graph)
        constant, slopes = model._add_network_multipliers(network)
        model._add_semidefiniteness(network, slopes)
        model.bound = Objective(expr=constant + model._add_conjugate_costs(network), sense=maximize)
        return model

    def matrix(self) -> Sparse:
        """A(Θ) at the current values: complex, in the order of `buses`, then a row a shifter."""
        multipliers, count = self.multipliers(), len(self.buses)
        behind_shifters = (multipliers.factor @ multipliers.factor.conj().T).diagonal().real[count:]
        diagonal = np.append(
            get_values(self.v_max_price.values()) - get_values(self.v_min_price.values()),
            behind_shifters,
        )
        np.subtract.at(diagonal, self._dual.node_bus[count:], behind_shifters)
        return (self._dual.matrix(multipliers)[0] + sp.diags_array(diagonal)).tocsr()

    def rank_test(self) -> dict[str, Any]:
        """Theorem 1's sufficient condition: rank A(Θ) = n - 1, on each island."""
        return rank_test(self.matrix(), self._dual.network.graph.island[self._dual.node_bus])

    def voltages(self) -> dict[str, complex]:
        """The bus voltages from the null space of A(Θ). They are optimal if the rank test holds."""
        network = self._dual.network
        on_limits = get_values(self.v_max_price.values()) - get_values(self.v_min_price.values())
        return dict(
            zip(
                self.buses,
                null_voltages(network, self._dual.node_bus, self.matrix(), on_limits).tolist(),
            )
        )

    def multipliers(self) -> Multipliers:
        def read(name: str) -> Array:
            values = get_values(self.component(name).values())
            if not np.isfinite(values).all():
                raise ModelError("the dual model has no values yet; solve it first")
            return values

        blank, columns = Multipliers.zeros(self._dual.network), []
        blank.inequalities[self._dual.slots] = read("limit_price")
        entries = iter(read("block_entry"))
        for nodes, lift in self._blocks:
            side = lift.shape[1]
            block = np.diag(np.fromiter(entries, float, side))
            block[np.triu_indices(side, 1)] = np.fromiter(entries, float, side * (side - 1) // 2)
            eigenvalues, vectors = np.linalg.eigh(block, UPLO="U")
            place = sp.csc_array(
                (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)),
                (blank.factor.shape[0], len(nodes)),
            )
            columns.append(
                place @ sp.csc_array(lift @ (vectors * np.sqrt(np.maximum(eigenvalues, 0))))
            )
        return Multipliers(
            1.0,
            read("p_price") + 1j * read("q_price"),
            read("p_flow_price") + 1j * read("q_flow_price"),
            blank.inequalities,
            read("capability_price"),
            sp.hstack([blank.factor.tocsc(), *columns], format="csr"),
        )

    def _add_network_multipliers(self, network: Network) -> tuple[Node, list[Node]]:
        """Return h(Θ), and the Lagrangian's slope on each product."""
        dual, graph, names = self._dual, network.graph, network.branches.names
        self.buses = list(graph.buses)
        ends = [
            (("from", "to")[k // len(names)], names[k % len(names)]) for k in dual.ends.tolist()
        ]
        limits = [(FAMILIES[family], int(owner)) for family, owner in zip(*dual.slots)]
        v_min, v_max = dual.domain.voltage**2
        pinned, unlimited = v_min == v_max, np.isinf(v_max)
        on_p, on_q = (add_variables(self, f"{power}_price", self.buses) for power in "pq")
        on_pf, on_qf = (add_variables(self, f"{power}_flow_price", ends) for power in "pq")
        on_rating = add_variables(self, "rating_price", ends, np.zeros(len(ends)))
        on_rows = add_variables(self, "limit_price", limits, np.zeros(len(limits)))
        on_min = add_variables(
            self, "v_min_price", self.buses, np.zeros(len(pinned)), np.where(pinned, 0, np.inf)
        )
        on_max = add_variables(
            self,
            "v_max_price",
            self.buses,
            np.where(pinned, -np.inf, 0),
            np.where(unlimited, 0, np.inf),
        )
        norms = (p**2 + q**2 <= size**2 for p, q, size in zip(on_pf, on_qf, on_rating))
        add_constraints(self, "flow_price_norm", ends, norms)
        diagonal, flows = (
            sp.eye_array(graph.bus_count, graph.product_count),
            network.flows[dual.ends],
        )
        slopes = [
            network.outflow.real,
            network.outflow.imag,
            flows.real,
            flows.imag,
            dual.rows,
            -diagonal,
            diagonal,
        ]
        constants = [
            network.demand.real,
            network.demand.imag,
            -dual.ratings,
            -dual.limits,
            v_min,
            -np.where(unlimited, 0, v_max),
        ]
        (constant,) = row_sums(
            sp.csr_array(np.concatenate(constants)[None]),
            on_p + on_q + on_rating + on_rows + on_min + on_max,
        )
        return constant, row_sums(
            sp.vstack(slopes).T, on_p + on_q + on_pf + on_qf + on_rows + on_min + on_max
        )

    def _add_semidefiniteness(self, network: Network, slopes: list[Node]) -> None:
        """A(Θ) = Σ R X R*, with each X real and PSD. R scales as the primal's blocks do."""
        graph, dual, links = network.graph, self._dual, line_links(network.graph)
        groups = [(int(dual.from_node[k]), graph.ends[k][1]) for k in self.layout.lines.tolist()]
        self._blocks = []
        for nodes in groups + self.layout.blocks:
            basis = difference_basis(nodes, links).conj().T
            self._blocks.append((np.array(nodes), np.hstack([basis, 1j * basis[:, 1:]])))
        cells = [
            [(k, i, i) for i in range(side)]
            + [(k, int(i), int(j)) for i, j in zip(*np.triu_indices(side, 1))]
            for k, side in enumerate(lift.shape[1] for _, lift in self._blocks)
        ]
        add_variables(self, "block_entry", [cell for block in cells for cell in block])
        blocks = [[self.block_entry[cell] for cell in block] for block in cells]
        add_constraints(
            self, "block_psd", range(len(blocks)), (psd_relation(b, False, None) for b in blocks)
        )

        pairs = [*zip(dual.from_node.tolist(), graph.to_bus.tolist()), *self.layout.fill]
        number, fill = {pair: k for k, pair in enumerate(pairs)}, len(self.layout.fill)
        sums: list[list[Node]] = [[] for _ in range(graph.bus_count + 2 * len(pairs))]
        for (nodes, lift), block, entries in zip(self._blocks, cells, blocks):
            _, p, q = np.array(block).T
            for a, b in np.ndindex(len(nodes), len(nodes)):
                weights = lift[a, p] * lift[b, q].conj() + (p != q) * lift[a, q] * lift[b, p].conj()
                if a == b:
                    targets = [(dual.node_bus[nodes[a]], weights.real)]
                elif (k := number.get((nodes[a], nodes[b]))) is not None:
                    targets = [
                        (graph.bus_count + k, 2 * weights.real),
                        (graph.bus_count + len(pairs) + k, 2 * weights.imag),
                    ]
                else:
                    continue
                for row, part in targets:
                    sums[row] += [part.item(e) * entries[e] for e in np.flatnonzero(part)]
        count = graph.bus_count + graph.line_count
        wanted = [*slopes[:count], *[0] * fill, *slopes[count:], *[0] * fill]
        relations = (slope - quicksum(terms) == 0 for slope, terms in zip(wanted, sums))
        add_constraints(self, "matrix_entry", range(len(sums)), relations)

    def _add_conjugate_costs(self, network: Network) -> Node:
        """Return -Σ conj f_k(price), (6), with the multipliers of the dispatch's own limits."""
        dispatch, costs, labels = network.dispatch, network.dispatch.costs, network.dispatch.labels
        floor = np.where(dispatch.capability_is_equality, -np.inf, 0)
        on_rules = add_variables(self, "capability_price", dispatch.capability_names, floor)
        gains = sp.vstack(
            [dispatch.injection.real, dispatch.injection.imag, -dispatch.capability]
        ).T
        prices = row_sums(gains, [*self.p_price.values(), *self.q_price.values(), *on_rules])
        terms = [
            -limit * price for limit, price in zip(dispatch.capability_limit.tolist(), on_rules)
        ]
        self.cost_term, self.cost_segment = VarList(), ConstraintList()
        self.marginal_cost = Constraint(labels)

        def new(lower: float | None = None, upper: float | None = None) -> Node:
            (variable := self.cost_term.add()).bounds = lower, upper
            return variable

        for k, (net, lower, upper) in enumerate(
            zip(prices, *(side.tolist() for side in dispatch.box))
        ):
            for limit, sign in ((lower, 1), (upper, -1))[: 1 if lower == upper else 2]:
                if np.isfinite(limit):
                    on_limit = new(None if lower == upper else 0)
                    net = net + sign * on_limit
                    terms.append(sign * limit * on_limit)
            if (curve := costs.minorants.get(k)) is not None:
                marginal, height = new(float(curve.slopes[0]), float(curve.slopes[-1])), new()
                for x, y in zip(curve.x.tolist(), curve.y.tolist()):
                    self.cost_segment.add(height <= y - x * marginal)
                terms.append(height)
            else:
                origin, facing, coefficients = convex_expansion(
                    costs.polynomials[:, k], lower, upper
                )
                padded = np.append(coefficients, 0.0).tolist()
                constant, slope, higher = padded[0], padded[1], padded[2:]
                for power, a in enumerate(higher, start=2):
                    if a < 0:
                        raise ModelError("the cost of {}[{}] has no conic form".format(*labels[k]))
                    # Each power takes a share of the slope, and pays its own conjugate for it.
                    for direction in (1, -1)[: 0 if not a else 1 if power == 2 else 2]:
                        share, conjugate = new(None if power == 2 else 0), power / (power - 1)
                        slope = slope + direction * share
                        terms.append(-(power - 1) * a * (share / (power * a)) ** conjugate)
                marginal = facing * slope
                terms.append(constant - origin * marginal)
            self.marginal_cost[labels[k]] = net - marginal == 0
        return quicksum(terms)
