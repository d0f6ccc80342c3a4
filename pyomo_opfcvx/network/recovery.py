"""From voltage products back to voltages (Lemma 1, and the proof of Theorem 4)."""

from dataclasses import replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, surplus

_MOST_RAISES = 2000


def recover_point(network: Network, products: Array, dispatch: Array) -> Point:
    """Label the buses with angles along a spanning tree, as in (15); shifters take up the rest.

    The result reproduces the products only if they have rank one, so it must be checked.
    """
    graph = network.graph
    squared, mutual = network.graph.split(products)
    lower, upper = network.angle_limits
    # Take each angle in the turn that its limits allow, and nearest to the line's fixed shift.
    centre = np.clip(np.angle(graph.ratio), lower, upper)
    angle = centre + np.angle(mutual * np.exp(-1j * centre))
    va = graph.bus_angles(angle, network.references, network.reference_angles)
    shift = np.where(graph.shifted, angle - va[graph.from_bus] + va[graph.to_bus], 0.0)
    point = Point(np.sqrt(np.maximum(squared, 0.0)), va, dispatch, shift)
    return absorb_surplus(network, point)


def absorb_surplus(network: Network, point: Point) -> Point:
    """Book each bus's surplus as over-delivered power, where (20) allows it."""
    if not network.options.oversatisfies:
        return point
    left, dispatch = surplus(network, point), point.dispatch.copy()
    for kind, part in (("p_over", left.real), ("q_over", left.imag)):
        for bus, position in network.dispatch.columns[kind].items():
            dispatch[position] = max(dispatch[position] + part[network.graph.bus_index[bus]], 0.0)
    return replace(point, dispatch=dispatch)


def oversatisfiable(network: Network) -> Array:
    """Whether each bus may over-deliver: [active or reactive, bus]."""
    allowed = (network.dispatch.columns[kind] for kind in ("p_over", "q_over"))
    return np.array([[bus in buses for bus in network.graph.buses] for buses in allowed])


def raising_directions(network: Network) -> Array:
    """The direction in which Lemma 2 moves each W_lm: along the real axis, past any fixed shift."""
    return network.graph.ratio / np.abs(network.graph.ratio)


def raise_products(network: Network, products: Array) -> Array:
    """Lemma 2: raise each Re W_lm until (11b) is an equality, which only lowers the flows.

    A bus that may not over-deliver has its |V|² raised to restore its reactive balance, as
    in the proof of Theorem 6. That loosens its lines again, so the two steps alternate.
    """
    graph, direction = network.graph, raising_directions(network)
    squared, mutual = network.graph.split(products.copy())
    across = (mutual / direction).imag
    wanted = (network.outflow @ products).imag
    own = network.outflow[:, : graph.bus_count].diagonal().imag
    strict = (own > 0) & ~oversatisfiable(network).all(axis=0)
    for _ in range(_MOST_RAISES):
        room = squared[graph.from_bus] * squared[graph.to_bus] - across**2
        mutual = (np.sqrt(np.maximum(room, 0)) + 1j * across) * direction
        products = np.concatenate([squared, mutual.real, mutual.imag])
        missing = (wanted - (network.outflow @ products).imag)[strict]
        if not 1e-10 < np.abs(missing).max(initial=0) < 1e6:
            break
        squared[strict] += missing / own[strict]
    return products
