"""Proofs by bound tightening and branching, and the code that replays them.

The search and `verify` narrow a domain through the same functions, from multipliers alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.cuts import Domain, series_flow
from pyomo_opfcvx.network.feeders import starting_domain
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.proof.compressed_multipliers import unpack
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers

_OUTWARD = 1e-12  # covers the rounding in turning a bound into a limit
_UNDERFLOW = 1e-200  # covers products so small that their rounding error is no longer relative


@dataclass(frozen=True)
class Probe:
    """A linear function of the products, whose lower bound narrows one range.

    `heading` is +1 to raise a lower limit and -1 to lower an upper one. For an angle it is the ψ
    in Re(W e^(-jψ)), whose lower bound keeps the angle near ψ.
    """

    quantity: str
    element: int
    heading: float

    def direction(self, network: Network) -> Array:
        if self.quantity == "voltage":
            return self.heading * (np.arange(network.graph.product_count) == self.element)
        if self.quantity == "angle":
            coefficients = np.array([0, 0, math.cos(self.heading), math.sin(self.heading)])
        else:
            flow = series_flow(network.graph)[:, self.element]
            coefficients = self.heading * (flow.real if self.quantity == "active" else flow.imag)
        graph, direction = network.graph, np.zeros(network.graph.product_count)
        c = graph.bus_count + self.element
        direction[[*graph.ends[self.element], c, c + graph.line_count]] = coefficients
        return direction

    def narrow(self, network: Network, domain: Domain, least: float) -> None:
        """Apply the fact that the function is at least `least` throughout the domain."""
        limits = domain.range_of(self.quantity)[:, self.element]
        least -= _OUTWARD * (1 + abs(least))
        if self.quantity == "angle":
            near, far = (domain.voltage[:, bus] for bus in network.graph.ends[self.element])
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


@dataclass(frozen=True, eq=False)
class Round:
    """Probes that are all bounded over the same domain, among points that cost at most `cutoff`."""

    cutoff: float
    steps: list[tuple[Probe, bytes]]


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


@dataclass(eq=False)
class Node:
    """Steps in order (a round, or packed multipliers that bound the cost), then perhaps a split."""

    steps: list[Round | bytes] = field(default_factory=list)
    split: Split | None = None
    children: list[Node] = field(default_factory=list)


def cost_bound(dual: DualFunction, multipliers: Multipliers) -> float:
    """The bound on the cost that multipliers prove; +inf if they prove the domain empty."""
    value, weight = dual(multipliers), multipliers.cost_weight
    if weight <= 0:
        return math.inf if value > _UNDERFLOW else -math.inf
    if weight == 1:
        return value
    return (value - _OUTWARD * abs(value) - _UNDERFLOW) / weight


def replay(network: Network, root: Node) -> tuple[float, int]:
    """The lower bound that a tree proves, and the number of steps that it took."""
    overall, count = math.inf, 0
    # `ceiling` is the lowest cutoff so far: points that cost more may have been discarded.
    pending = [(root, starting_domain(network), -math.inf, math.inf)]
    while pending:
        node, domain, bound, ceiling = pending.pop()
        for step in node.steps:
            if domain.is_empty:
                break
            dual = DualFunction(network, domain.copy())
            if isinstance(step, bytes):
                bound = max(bound, min(cost_bound(dual, unpack(network, step)), ceiling))
                count += 1
                continue
            ceiling, count = min(ceiling, step.cutoff), count + len(step.steps)
            for probe, packed in step.steps:
                multipliers = unpack(network, packed)
                probe.narrow(
                    network, domain, dual(multipliers, probe.direction(network), step.cutoff)
                )
        if domain.is_empty or node.split is None:
            overall = min(overall, max(bound, ceiling) if domain.is_empty else bound)
        else:
            halves = zip(node.children, node.split.halves(domain), strict=True)
            pending += [(child, half, bound, ceiling) for child, half in halves]
    return overall, count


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
