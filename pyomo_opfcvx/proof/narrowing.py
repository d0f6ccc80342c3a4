"""The three ways to narrow a domain: a probe, reduced costs, and a split.

The search and `verify` narrow a domain through these same functions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.arrays import Array, near_minimum
from pyomo_opfcvx.network.bus_cuts import BUS_FAMILIES
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain, series_flow
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.proof.voltage_dual import FAMILIES, VoltageDual, VoltageMultipliers

_OUTWARD = 1e-12  # covers the rounding in turning a bound into a limit


@dataclass(frozen=True)
class Probe:
    """A linear function of the products, whose lower bound narrows one range.

    `heading` is +1 to raise a lower limit and -1 to lower an upper one. For an angle it is the ψ
    in Re(W e^(-jψ)), whose lower bound keeps the angle near ψ.
    """

    quantity: str
    element: int
    heading: float

    def direction(self, circuit: Circuit) -> Array:
        graph, direction = circuit.graph, np.zeros(circuit.graph.product_count)
        part = np.imag if self.quantity.endswith("reactive") else np.real
        if self.quantity == "voltage":
            direction[self.element] = self.heading
        elif self.quantity.startswith("bus"):
            rows = circuit.injection
            entries = slice(*rows.indptr[self.element : self.element + 2])
            direction[rows.indices[entries]] = self.heading * part(rows.data[entries])
        else:
            c = graph.bus_count + self.element
            direction[[*graph.ends[self.element], c, c + graph.line_count]] = (
                [0, 0, math.cos(self.heading), math.sin(self.heading)]
                if self.quantity == "angle"
                else self.heading * part(series_flow(graph)[:, self.element])
            )
        return direction

    def narrow(self, graph: Graph, domain: Domain, least: float) -> None:
        """Apply the fact that the function is at least `least` throughout the domain."""
        limits = domain.range_of(self.quantity)[:, self.element]
        least -= _OUTWARD * (1 + abs(least))
        if self.quantity == "angle":
            near, far = (domain.voltage[:, bus] for bus in graph.ends[self.element])
            size = float((near * far)[1 if least > 0 else 0])
            if size > 0 and least > -size:
                radius = math.acos(min(least / size, 1.0)) + _OUTWARD
                limits[:] = _within_arc(
                    limits[0], limits[1], self.heading - radius, self.heading + radius
                )
            return
        limit = self.heading * least
        if self.quantity == "voltage":
            limit = math.sqrt(max(limit, 0.0))
        if self.heading > 0:
            limits[0] = max(limits[0], limit)
        else:
            limits[1] = min(limits[1], limit)


@dataclass(frozen=True)
class Split:
    quantity: str
    element: int
    at: float

    def halves(self, domain: Domain) -> tuple[Domain, Domain]:
        below, above = domain.copy(), domain.copy()
        limits, at = domain.range_of(self.quantity)[:, self.element], self.at
        # Angles count up to whole turns, so any one turn covers an unlimited angle. Far from
        # zero, rounding would shrink that turn.
        if self.quantity == "angle" and not np.isfinite(limits).all():
            at = math.remainder(at, 2 * math.pi)
            limits = at + np.array([-1, 1]) * (math.pi + _OUTWARD)
        below.range_of(self.quantity)[:, self.element] = limits[0], min(at, limits[1])
        above.range_of(self.quantity)[:, self.element] = max(at, limits[0]), limits[1]
        return below, above


@np.errstate(all="ignore")
def narrow_by_reduced_costs(
    dual: VoltageDual, multipliers: VoltageMultipliers, cutoff: float, domain: Domain
) -> float:
    """Narrow a part of the dual's domain to the points that cost at most `cutoff`.

    The cost exceeds the dual function's value by a sum of terms that are each nonnegative, so no
    one of them can exceed the room up to the cutoff. Return that value.
    """
    value, slope = dual.evaluate(multipliers)
    room = cutoff - value + 1e-9 * (abs(cutoff) + abs(value))
    if multipliers.cost_weight != 1 or multipliers.horizon < cutoff or not 0 < room < math.inf:
        return value
    graph, known = dual.graph, dual.domain
    squares = near_minimum(slope, 0 * slope, known.voltage**2, room)
    moved = squares != known.voltage**2
    _intersect(domain.voltage, np.where(moved, np.sqrt(squares), known.voltage))
    for limits, found in zip(
        (domain.bus_active, domain.bus_reactive), dual.injections_within(multipliers, room)
    ):
        _intersect(limits, found)
    on_lines = np.zeros_like(multipliers.inequalities)
    on_lines[dual.slots] = multipliers.inequalities[dual.slots]
    for quantity in ("angle", "active", "reactive", "bus_active", "bus_reactive"):
        families, numbers = (
            (BUS_FAMILIES, multipliers.bus_cuts)
            if quantity.startswith("bus")
            else (FAMILIES, on_lines[:, : graph.line_count])
        )
        first = families.index(f"{quantity.removeprefix('bus_')}_min")
        reach, (lower, upper) = (
            room / np.abs(np.maximum(numbers[first : first + 2], 0)),
            known.range_of(quantity),
        )
        if quantity == "angle":  # a sector's row has a slack of |W| sin(distance)
            reach = np.arcsin(
                reach / (known.voltage[0, graph.from_bus] * known.voltage[0, graph.to_bus])
            )
            reach[:, ~(upper - lower <= math.pi / 2)] = np.inf
        reach = reach * (1 + 1e-6) + _OUTWARD * (np.abs(lower) + np.abs(upper))
        _intersect(domain.range_of(quantity), np.array([upper - reach[1], lower + reach[0]]))
    return value


def _intersect(limits: Array, other: Array) -> None:
    limits[:] = np.fmax(limits[0], other[0]), np.fmin(limits[1], other[1])


def _within_arc(lower: float, upper: float, start: float, end: float) -> tuple[float, float]:
    """A range that holds every angle that lies, up to whole turns, in both ranges."""
    turn = 2 * math.pi
    if not upper - lower < turn:
        return (start, end) if end - start < turn else (lower, upper)
    first = math.floor((lower - end) / turn)
    copies = [
        (start + k * turn - _OUTWARD, end + k * turn + _OUTWARD) for k in range(first, first + 4)
    ]
    pieces = [(max(a, lower), min(b, upper)) for a, b in copies if a <= upper and b >= lower]
    if not pieces:
        return 1.0, -1.0
    hull = pieces[0][0], pieces[-1][1]
    return (start, end) if end - start < hull[1] - hull[0] else hull
