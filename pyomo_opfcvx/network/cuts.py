"""Linear inequalities that every AC point within given ranges satisfies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.circuit import Circuit, RatedEnds, rated_ends
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.limits import Inequalities, squared_magnitude
from pyomo_opfcvx.network.network import Network

QUANTITIES = ("voltage", "angle", "active", "reactive", "bus_active", "bus_reactive")


@dataclass(frozen=True, eq=False)
class Domain:
    """Ranges, each as [lower or upper, element], that hold the AC points under consideration.

    `voltage` is each bus's |V|. `angle` is the angle of each line's W, up to whole turns.
    `active` and `reactive` are the parts of each line's series flow (see `series_flow`).
    `bus_active` and `bus_reactive` are the parts of each bus's injection (see `Circuit`).
    """

    voltage: Array
    angle: Array
    active: Array
    reactive: Array
    bus_active: Array
    bus_reactive: Array

    @classmethod
    def of(cls, network: Network) -> Domain:
        return cls.within(
            np.array([network.v_min, network.v_ceiling]), np.array(network.angle_limits)
        )

    @classmethod
    def within(cls, voltage: Array, angle: Array) -> Domain:
        def free(like: Array) -> Array:
            return np.full(like.shape, np.inf) * [[-1], [1]]

        angle = np.where(angle[1] - angle[0] < 2 * np.pi, angle, free(angle))
        return cls(voltage, angle, free(angle), free(angle), free(voltage), free(voltage))

    def copy(self) -> Domain:
        return Domain(*(self.range_of(quantity).copy() for quantity in QUANTITIES))

    def range_of(self, quantity: str) -> Array:
        return vars(self)[quantity]

    @property
    def is_empty(self) -> bool:
        return any((lower > upper).any() for lower, upper in map(self.range_of, QUANTITIES))


def series_flow(graph: Graph) -> Array:
    """The complex coefficients of S = U conj(y (U - V_to)), with U = V_from / ratio, by line."""
    y, ratio = graph.admittance.conj(), graph.ratio
    return np.array([y / np.abs(ratio) ** 2, 0 * y, -y / ratio, -1j * y / ratio])


def line_cuts(circuit: Circuit, domain: Domain) -> dict[str, Inequalities]:
    """The lines' cuts for a domain, by family. They go with its voltage ranges and sectors."""
    graph = circuit.graph
    rated = {name: _rating_cuts(graph, ends, domain) for name, ends in circuit.rated.items()}
    return voltage_cuts(graph, domain) | rated | _flow_cuts(graph, domain)


def voltage_cuts(graph: Graph, domain: Domain) -> dict[str, Inequalities]:
    """The cuts that need only the voltage and angle ranges."""
    return _product_bounds(graph, domain) | _lifted_cuts(graph, domain)


def _rows(graph: Graph, coefficients: list[Array] | Array, limit: Array) -> Inequalities:
    """One row for each line on which every number is finite."""
    table = np.array(coefficients)
    lines = np.flatnonzero(np.isfinite(table).all(axis=0) & np.isfinite(limit))
    return Inequalities(graph.line_rows(table[:, lines], lines), limit[lines], lines)


@np.errstate(invalid="ignore")
def _product_bounds(graph: Graph, domain: Domain) -> dict[str, Inequalities]:
    """Bounds on c and s: the extremes of |W| cos(angle - direction) over the domain."""
    least, most = domain.voltage[:, graph.from_bus] * domain.voltage[:, graph.to_bus]
    middle, half_width = domain.angle.mean(axis=0), (domain.angle[1] - domain.angle[0]) / 2
    zero = np.zeros(graph.line_count)
    found = {}
    for name, direction in (("c_max", 1), ("s_max", 1j), ("c_min", -1), ("s_min", -1j)):
        away = np.abs(np.angle(direction * np.exp(-1j * middle))) - half_width
        reach = np.cos(away) * np.where(np.cos(away) > 0, most, least)
        # Where the range holds the direction itself, the cone already gives the bound.
        limit = np.where(away > 0, reach, np.inf)
        found[name] = _rows(
            graph, [zero, zero, zero + direction.real, zero + direction.imag], limit
        )
    return found


@np.errstate(invalid="ignore", divide="ignore")
def _lifted_cuts(graph: Graph, domain: Domain) -> dict[str, Inequalities]:
    """Re(W e^(-j middle)) >= cos(half width) |W|, with |W| replaced by linear bounds on it.

    Up to a half width of 90° these are the lifted nonlinear cuts: |W| is at least either of two
    planes through corners of the voltage box. Beyond, the cosine is negative and those cuts are
    false, so |W| is bounded from above instead, by the mean of the two |V|².
    """
    near, far = domain.voltage[:, graph.from_bus], domain.voltage[:, graph.to_bus]
    middle, half_width = domain.angle.mean(axis=0), (domain.angle[1] - domain.angle[0]) / 2
    cosine, facing = np.cos(half_width), [-np.cos(middle), -np.sin(middle)]
    found = {}
    for name, corner in (("lifted_low", 0), ("lifted_high", 1)):
        # The plane through this corner and its two neighbours.
        on_from, on_to = far[corner] / near.sum(axis=0), near[corner] / far.sum(axis=0)
        offset = near[corner] * far[corner] - on_from * near[corner] ** 2 - on_to * far[corner] ** 2
        limit = np.where(cosine >= 0, -cosine * offset, np.inf)
        found[name] = _rows(graph, [cosine * on_from, cosine * on_to, *facing], limit)
    wide = np.where((cosine < 0) & (half_width < np.pi), 0.0, np.inf)
    return found | {"wide_angle": _rows(graph, [cosine / 2, cosine / 2, *facing], wide)}


def current_cuts(network: Network, domain: Domain) -> dict[str, Inequalities]:
    """The cuts from apparent-power limits, by branch."""
    ends = rated_ends(network)
    return {name: _rating_cuts(network.graph, ends[name], domain) for name in ends}


@np.errstate(invalid="ignore", divide="ignore")
def _rating_cuts(graph: Graph, ends: RatedEnds, domain: Domain) -> Inequalities:
    """|I|² = |S|² / |V|² <= rating² / |V|², which lies below its chord over the voltage range."""
    bus = np.where(ends.end, graph.to_bus[ends.line], graph.from_bus[ends.line])
    low, high = domain.voltage[:, bus] ** 2
    coefficients, size = squared_magnitude(ends.on_from, ends.on_to), ends.impedance
    coefficients[ends.end, np.arange(len(bus))] += ends.rating**2 / (low * high)
    limit = ends.rating**2 * (1 / low + 1 / high)
    # A cut that the voltage limits imply by a wide margin would only spoil the scaling.
    binds = limit * size**2 < 16
    rows = graph.line_rows((coefficients * size)[:, binds], ends.line[binds])
    return Inequalities(rows, (limit * size)[binds], ends.owners[binds])


@np.errstate(invalid="ignore", divide="ignore")
def _flow_cuts(graph: Graph, domain: Domain) -> dict[str, Inequalities]:
    """The ranges of the series flow P + jQ, and the side of |U|² |I|² = P² + Q² that cones lack.

    P² + Q² is at most the sum C of its two chords, so |I|² <= C / |U|². With C between C0 and C1
    and u = |U|² between u0 and u1, (C - C0)(1/u0 - 1/u) >= 0 and (C1 - C)(1/u - 1/u1) >= 0 bound
    C / u by terms in C and in 1/u, and 1/u lies below its own chord.
    """
    flow = series_flow(graph)
    found = {}
    chord, chord_offset = np.zeros(flow.shape), np.zeros(graph.line_count)
    extremes = np.zeros((2, graph.line_count))
    for name, part in (("active", flow.real), ("reactive", flow.imag)):
        lower, upper = domain.range_of(name)
        found[f"{name}_min"] = _rows(graph, -part, -lower)
        found[f"{name}_max"] = _rows(graph, part, upper)
        chord += (lower + upper) * part
        chord_offset -= lower * upper
        extremes += np.sort([lower**2, upper**2], axis=0)
    current = squared_magnitude(graph.admittance / graph.ratio, -graph.admittance)
    turns = np.abs(graph.ratio) ** 2
    low, high = domain.voltage[:, graph.from_bus] ** 2 / turns
    size = 1 / np.abs(graph.admittance)
    for name, u, extreme in (("loss_low", low, extremes[0]), ("loss_high", high, extremes[1])):
        coefficients = current - chord / u
        coefficients[0] += extreme / (low * high * turns)
        limit = (chord_offset - extreme) / u + extreme * (1 / low + 1 / high)
        found[name] = _rows(graph, coefficients * size, limit * size)
    return found
