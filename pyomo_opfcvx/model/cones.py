"""Put a layout's PSD blocks on given voltage-product variables."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from pyomo.core import Block
from pyomo.core.expr import InequalityExpression, MonomialTermExpression, ProductExpression

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.psd import MinorConstraint, psd_relation
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.equations import sum_of_squares
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.graph import Graph

# The ratio V_i / V_j at which no current flows, and the strength of the link.
Links = dict[tuple[int, int], tuple[complex, float]]


def add_cones(parent: Block, graph: Graph, layout: Layout, products: Sequence[Node]) -> None:
    """(10): W restricted to each block is PSD. (11b): c² + s² <= W_ll W_mm on the other lines."""
    parent.layout = layout
    count, lines = graph.bus_count, graph.line_count
    vmsq, c, s = products[:count], products[count : count + lines], products[count + lines :]
    weight = _weights(graph)

    keys = [graph.keys[k] for k in layout.lines.tolist()]
    scaling = np.zeros((len(keys), 2, 2), dtype=complex)
    scaling[:, 0, 0] = 1
    scaling[:, 1, 0], scaling[:, 1, 1] = -(weight / graph.ratio)[layout.lines], weight[layout.lines]
    minors = (
        InequalityExpression(
            (sum_of_squares(c[k], s[k]), ProductExpression([vmsq[bus] for bus in graph.ends[k]])),
            False,
        )
        for k in layout.lines.tolist()
    )
    add_constraints(parent, "line", keys, minors, MinorConstraint, scaling=dict(zip(keys, scaling)))

    fill = [(graph.buses[i], graph.buses[j]) for i, j in layout.fill]
    real = dict(zip(layout.fill, add_variables(parent, "c_fill", fill)))
    imaginary = dict(zip(layout.fill, add_variables(parent, "s_fill", fill)))
    links = line_links(graph) if layout.blocks else {}
    for k in np.flatnonzero(~graph.shifted).tolist() if layout.blocks else ():
        i, j = graph.ends[k]
        pair = min(i, j), max(i, j)
        real[pair] = c[k]
        imaginary[pair] = s[k] if i < j else MonomialTermExpression((-1.0, s[k]))

    def relation(block: tuple[int, ...]) -> Node:
        pairs = list(combinations(block, 2))
        entries = [*map(vmsq.__getitem__, block), *map(real.get, pairs), *map(imaginary.get, pairs)]
        return psd_relation(entries, True, difference_basis(block, links))

    add_constraints(parent, "psd", range(len(layout.blocks)), map(relation, layout.blocks))


def line_links(graph: Graph) -> Links:
    links: Links = {}
    for (i, j), ratio, weight in zip(graph.ends, graph.ratio.tolist(), _weights(graph).tolist()):
        if not graph.shifted[graph.line_between[i, j]]:
            links[i, j], links[j, i] = (ratio, weight), (1 / ratio, weight)
    return links


def _weights(graph: Graph) -> Array:
    return np.sqrt(np.maximum(np.abs(graph.admittance), 1.0))


def difference_basis(block: tuple[int, ...], links: Links) -> Array:
    """The T that keeps one voltage and replaces the others by scaled drops along a tree.

    Neighbouring voltages are almost equal, so W itself is nearly singular in the directions that
    set the flows. The tree is the block's maximum-admittance spanning tree (Prim's algorithm).
    """
    basis = np.zeros((len(block), len(block)), dtype=complex)
    basis[0, 0] = 1
    best: dict[int, tuple[float, int, complex]] = dict.fromkeys(range(1, len(block)), (1.0, 0, 1))
    newest = 0
    while best:
        for other in best:
            link = links.get((block[newest], block[other]))
            if link is not None and link[1] > best[other][0]:
                best[other] = link[1], newest, link[0]
        newest = max(best, key=lambda other: best[other][0])
        weight, parent, ratio = best.pop(newest)
        basis[newest, newest], basis[newest, parent] = weight, -weight / ratio
    return basis
