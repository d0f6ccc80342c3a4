"""A network's AC problem as arrays for IPOPT, with flows and products substituted out.

The variables are the voltages' magnitudes and angles, the controllable shifts, and the pieces of
the dispatch. Powers count in a typical load and costs in a typical price, so that IPOPT sees the
same numbers whatever the base power and the currency.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.certification.cases.dispatch_pieces import DispatchPieces
from pyomo_opfcvx.network.limits import apparent_limit_ends, linear_flow_limits
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point
from pyomo_opfcvx.proof.dual_function import Multipliers
from pyomo_opfcvx.proof.voltage_dual import FAMILIES
from pyomo_opfcvx.solvers.local.program import Formula, Iterate, Program, Terms

_LEAST_RATING = 1e-6  # in typical loads; a smaller one is scaled as if it were this


@dataclass(frozen=True, eq=False)
class _Family:
    """Constraints `lower <= matrix @ [x, terms] <= upper`, before each is multiplied by `scale`."""

    matrix: Sparse
    lower: Array | float
    upper: Array
    scale: Array | float


class ACProgram:
    def __init__(self, network: Network) -> None:
        self.network, graph = network, network.graph
        self.pieces = DispatchPieces(network)
        self.power_unit = self.pieces.power_unit
        self._ends, self._ratings = apparent_limit_ends(network)
        self._linear = linear_flow_limits(network)
        self._angled = np.flatnonzero(np.isfinite(network.angle_limits).any(axis=0))
        sizes = {
            "vm": graph.bus_count,
            "va": graph.bus_count,
            "shift": int(graph.shifted.sum()),
            "pieces": len(self.pieces.slopes),
            "products": graph.product_count,
            "apparent": len(self._ends),
            "costs": len(self.pieces.curved),
        }
        self._columns, self._width = _spans(sizes), sum(sizes.values())
        families = self._balances() | self._limits()
        self._rows = _spans({name: len(family.upper) for name, family in families.items()})
        lower, upper, self._scale = (
            np.concatenate(
                [np.broadcast_to(getattr(f, name), f.upper.shape) for f in families.values()]
            )
            for name in ("lower", "upper", "scale")
        )
        rows = sp.diags_array(self._scale) @ sp.vstack([f.matrix for f in families.values()])
        cost = np.zeros((1, self._width))
        cost[0, self._columns["pieces"]], cost[0, self._columns["costs"]] = self.pieces.slopes, 1
        rows = sp.vstack([sp.csr_array(cost), rows], format="csr")
        rows.eliminate_zeros()
        limits = self._scale * np.array([lower, upper])
        terms = [terms for terms in self._terms() if len(terms.numbers)]
        self.program = Program(rows, np.zeros(rows.shape[0]), terms, self._box(), limits)

    def x(self, point: Point) -> Array:
        shift = point.shift[self.network.graph.shifted]
        return np.concatenate([point.vm, point.va, shift, self.pieces.split(point.dispatch)])

    def point(self, x: Array) -> Point:
        vm, va, own, pieces = (x[self._columns[name]] for name in ("vm", "va", "shift", "pieces"))
        shift = np.zeros(self.network.graph.line_count)
        shift[self.network.graph.shifted] = own
        return Point(vm, va, self.pieces.join(pieces), shift)

    def loading(self, x: Array) -> Array:
        """The share of each flow or angle limit that is in use; infinite for other constraints."""
        network, point = self.network, self.point(x)
        products, shares = point.products(network), np.full(len(self._scale), np.inf)
        flows = np.abs(network.flows @ products)[self._ends]
        shares[self._rows["apparent"]] = flows / np.maximum(self._ratings, 1e-300)
        for name, rows in self._linear.items():
            share = np.maximum(rows.matrix @ products, 0) / np.maximum(rows.limit, 1e-300)
            is_squared = network.options.flow_limit != "active"
            shares[self._rows[name]] = np.sqrt(share) if is_squared else share
        lower, upper = np.clip(network.angle_limits, -1e9, 1e9)[:, self._angled]
        off_centre = np.abs(2 * point.line_angles(network)[self._angled] - lower - upper)
        shares[self._rows["angle"]] = np.where(
            upper > lower, off_centre / np.maximum(upper - lower, 1e-300), np.inf
        )
        return shares

    def multipliers(self, solution: Iterate) -> Multipliers:
        network, graph, point = self.network, self.network.graph, self.point(solution.x)
        rates = solution.on_rows * self._scale * self.pieces.cost_unit
        on = {name: rates[span] for name, span in self._rows.items()}
        found = Multipliers.zeros(network)
        found.balance[:] = on["active"] + 1j * on["reactive"]
        found.capability[:] = on["capability"]
        flows = (network.flows @ point.products(network))[self._ends]
        found.apparent[:] = 2 * on["apparent"] * flows
        for name, rows in self._linear.items():
            found.inequalities[FAMILIES.index(name), rows.owners] = on[name]
        # A half-plane in W moves |W| times as fast as the angle that is limited here.
        lines = self._angled
        size = np.maximum(point.vm[graph.from_bus] * point.vm[graph.to_bus], 1e-9)[lines]
        found.inequalities[FAMILIES.index("angle_min"), lines] = np.maximum(-on["angle"], 0) / size
        found.inequalities[FAMILIES.index("angle_max"), lines] = np.maximum(on["angle"], 0) / size
        return found

    def _balances(self) -> dict[str, _Family]:
        """(4e), and the generators' capability."""
        network, dispatch, pieces = self.network, self.network.dispatch, self.pieces
        leaving = self._over("products", network.outflow)
        leaving -= self._over("pieces", dispatch.injection @ pieces.matrix)
        spare = dispatch.injection @ pieces.origin - network.demand
        limit = dispatch.capability_limit - dispatch.capability @ pieces.origin
        rules = self._over("pieces", dispatch.capability @ pieces.matrix)
        least, scale = (
            np.where(dispatch.capability_is_equality, limit, -np.inf),
            1 / self.power_unit,
        )
        return {
            "active": _Family(leaving.real, spare.real, spare.real, scale),
            "reactive": _Family(leaving.imag, spare.imag, spare.imag, scale),
            "capability": _Family(rules, least, limit, scale),
        }

    def _limits(self) -> dict[str, _Family]:
        """Squared limits are divided by their ratings, so that they too are of a power's size."""
        network, graph, unit = self.network, self.network.graph, self.power_unit
        squares = self._over("apparent", sp.eye_array(len(self._ends)))
        scale = 1 / (unit * np.maximum(self._ratings, _LEAST_RATING * unit))
        families = {"apparent": _Family(squares, -np.inf, self._ratings**2, scale)}
        for name, rows in self._linear.items():
            scale = np.full(len(rows.limit), 1 / unit)
            if network.options.flow_limit != "active":
                rating = np.maximum(network.branches.rating[rows.owners], _LEAST_RATING * unit)
                scale /= rating * np.abs(network.branches.impedance[rows.owners])
            families[name] = _Family(
                self._over("products", rows.matrix), -np.inf, rows.limit, scale
            )
        lines, buses = self._angled, sp.eye_array(graph.bus_count, format="csr")
        shifts = sp.eye_array(graph.line_count, format="csr")[:, graph.shifted]
        angles = self._over("va", buses[graph.from_bus[lines]] - buses[graph.to_bus[lines]])
        angles += self._over("shift", shifts[lines])
        lower, upper = np.array(network.angle_limits)[:, lines]
        return families | {"angle": _Family(angles, lower, upper, 1.0)}

    def _over(self, name: str, matrix: Sparse) -> Sparse:
        """Rows over one group of columns, as rows over all."""
        matrix = sp.csr_array(matrix)
        parts = matrix.data, matrix.indices + self._columns[name].start, matrix.indptr
        return sp.csr_array(parts, shape=(matrix.shape[0], self._width))

    def _box(self) -> Array:
        network = self.network
        box = np.tile([[-np.inf], [np.inf]], self._columns["pieces"].stop)
        box[:, self._columns["vm"]] = network.v_min, network.v_max
        box[:, self._columns["va"].start + network.references] = network.reference_angles
        box[:, self._columns["pieces"]] = self.pieces.box
        return box

    def _terms(self) -> Iterator[Terms]:
        graph, branches = self.network.graph, self.network.branches
        count, first = graph.bus_count, self._columns["products"].start

        def terms(formula: Formula, group: str, at: Array, x: Array, p: Any = None) -> Terms:
            parameters = np.zeros((len(at), 0)) if p is None else p
            return Terms(formula, self._columns[group].start - first + at, x, parameters)

        yield terms(_square, "products", np.arange(count), np.arange(count)[:, None])
        shift = self._columns["shift"].start + np.cumsum(graph.shifted) - 1
        ends = np.column_stack([graph.from_bus, graph.to_bus])
        by_line = np.column_stack([ends, count + ends, shift])
        # Each limited end's own |V|² and the line's c and s, as seen from that end.
        branch, is_far = self._ends % max(len(branches.names), 1), self._ends >= len(branches.names)
        y_ff, y_ft, y_tf, y_tt = (y[branch].conj() for y in branches.admittances())
        own, mutual = np.where(is_far, y_tt, y_ff), np.where(is_far, y_tf, y_ft)
        is_along = (branches.direction[branch] > 0) != is_far
        line, sign = branches.line[branch], np.where(is_along, 1.0, -1.0)
        by_end = np.where(is_along[:, None], by_line[line], by_line[line][:, [1, 0, 2, 3, 4]])
        seen = np.column_stack([own.real, own.imag, mutual.real, mutual.imag, sign])
        for is_shifted, width in ((False, 4), (True, 5)):
            lines = np.flatnonzero(graph.shifted == is_shifted)
            x = by_line[lines, :width]
            yield terms(_real_product, "products", count + lines, x)
            yield terms(_imaginary_product, "products", count + graph.line_count + lines, x)
            at = np.flatnonzero(graph.shifted[line] == is_shifted)
            yield terms(_squared_flow, "apparent", at, by_end[at, :width], seen[at])
        curved = self.pieces.curved
        x = self._columns["pieces"].start + curved[:, None]
        yield terms(_higher_powers, "costs", np.arange(len(curved)), x, self.pieces.higher_powers)


def _spans(sizes: dict[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}


# A line's variables are two magnitudes, its from and to angles, and its shift if it has one.


def _angle(x: Any) -> Any:
    return x[2] - x[3] + x[4] if x.shape[0] == 5 else x[2] - x[3]


def _square(x: Any, _p: Any, _functions: Any) -> Any:
    return x[0] ** 2


def _real_product(x: Any, _p: Any, functions: Any) -> Any:
    return x[0] * x[1] * functions.cos(_angle(x))


def _imaginary_product(x: Any, _p: Any, functions: Any) -> Any:
    return x[0] * x[1] * functions.sin(_angle(x))


def _squared_flow(x: Any, p: Any, functions: Any) -> Any:
    """|S|² for S = v (own v + mutual u e^(±j angle)), where v is the end's own magnitude."""
    c, s = x[1] * functions.cos(_angle(x)), p[4] * x[1] * functions.sin(_angle(x))
    real, imaginary = p[0] * x[0] + p[2] * c - p[3] * s, p[1] * x[0] + p[3] * c + p[2] * s
    return x[0] ** 2 * (real**2 + imaginary**2)


def _higher_powers(x: Any, p: Any, _functions: Any) -> Any:
    return sum(p[k] * x[0] ** (k + 2) for k in range(p.shape[0]))
