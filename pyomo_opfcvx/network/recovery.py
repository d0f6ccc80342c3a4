"""From voltage products back to voltages (Lemma 1, and the proof of Theorem 4)."""

from dataclasses import replace

import networkx as nx
import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, surplus


def recover_point(network: Network, products: Array, dispatch: Array) -> Point:
    """Label the buses with angles along a spanning tree, as in (15); shifters take up the rest.

    The result reproduces the products only if they have rank one, so it must be checked.
    """
    graph = network.graph
    squared, mutual = network.split(products)
    lower, upper = network.angle_limits
    # Take each angle in the turn that its limits allow.
    centre = np.clip(0.0, lower, upper)
    angle = centre + np.angle(mutual * np.exp(-1j * centre))
    # An angle error matters most across a strong line, so those go in the tree.
    in_tree = graph.spanning_tree(np.where(graph.shifted, -1.0, np.abs(graph.admittance)))
    tree = nx.Graph(graph.ends[line] for line in np.flatnonzero(in_tree))
    tree.add_nodes_from(network.references.tolist())
    va = network.reference_angles[graph.island]
    for root in network.references.tolist():
        for parent, child in nx.bfs_edges(tree, root):
            line = graph.line_between[parent, child]
            va[child] = va[parent] + (angle[line] if graph.to_bus[line] == parent else -angle[line])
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
