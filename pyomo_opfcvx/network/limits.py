"""The network's limits that are linear in the voltage products."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.network import Network


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`matrix @ products <= limit`; row k belongs to the line or branch `owners[k]`."""

    matrix: Sparse
    limit: Array
    owners: Array


def sector_sides(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Which angle ranges are convex, and the coefficients on (c, s) of their two half-planes.

    A range wider than 180° is not convex in W, so relaxations leave it out.
    """
    convex = np.flatnonzero(upper - lower <= np.pi)
    low, high = lower[convex], upper[convex]
    return convex, np.array([np.sin(low), -np.cos(low)]), np.array([-np.sin(high), np.cos(high)])


def angle_sectors(graph: Graph, lower: Array, upper: Array) -> dict[str, Inequalities]:
    """Im(W e^(-j lower)) >= 0 and Im(W e^(-j upper)) <= 0, by line."""
    lines, *sides = sector_sides(lower, upper)
    zeros = np.zeros((2, len(lines)))
    return {
        name: Inequalities(graph.line_rows(np.vstack([zeros, side]), lines), zeros[0], lines)
        for name, side in zip(("angle_min", "angle_max"), sides)
    }


def squared_magnitude(on_from: Array, on_to: Array) -> Array:
    """The coefficients of |on_from V_f + on_to V_t|² on |V_f|², |V_t|², c and s."""
    cross = 2 * on_from * np.conj(on_to)
    return np.array([np.abs(on_from) ** 2, np.abs(on_to) ** 2, cross.real, -cross.imag])


def linear_flow_limits(network: Network) -> dict[str, Inequalities]:
    """The flow limits by branch, unless they are on apparent power, which is conic.

    Active: (4d) at both ends. Current: |I| <= rating at both ends. Voltage difference:
    |V_f / ratio - V_t| <= rating * |z|. The last two are squared, then divided by |y| for scale.
    """
    branches, kind = network.branches, network.options.flow_limit
    limited = branches.limited
    rating, size = branches.rating[limited], np.abs(branches.impedance[limited])
    if kind == "apparent":
        return {}
    if kind == "active":
        return {
            name: Inequalities(network.flows[limited + offset].real, rating, limited)
            for name, offset in (("flow_limit_from", 0), ("flow_limit_to", len(branches.names)))
        }
    y_ff, y_ft, y_tf, y_tt = (y[limited] for y in branches.admittances())
    currents = {"flow_limit_from": (y_ff, y_ft), "flow_limit_to": (y_tf, y_tt)}
    if kind == "voltage-difference":
        currents = {"flow_limit_across": (y_tf, 1 / branches.impedance[limited])}
    return {
        name: Inequalities(
            network.branch_rows(squared_magnitude(*current) * size, limited),
            rating**2 * size,
            limited,
        )
        for name, current in currents.items()
    }


def apparent_limit_ends(network: Network) -> tuple[Array, Array]:
    """The rows of `network.flows` with an apparent-power limit, and those limits."""
    branches = network.branches
    limited = branches.limited if network.options.flow_limit == "apparent" else np.zeros(0, int)
    ends = np.concatenate([limited, limited + len(branches.names)])
    return ends, np.tile(branches.rating[limited], 2)
