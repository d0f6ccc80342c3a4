"""Put a layout's PSD blocks on given voltage-product variables."""

from collections.abc import Iterator, Sequence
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


def add_cones(parent: Block, graph: Graph, layout: Layout, products: Sequence[Node]) -> None:
    """(10): W restricted to each block is PSD. (11b): c² + s² <= W_ll W_mm on the other lines."""
    parent.layout = layout
    count, lines = graph.bus_count, graph.line_count
    vmsq, c, s = products[:count], products[count : count + lines], products[count + lines :]

    keys = [graph.keys[k] for k in layout.lines.tolist()]
    scaling = line_bases(graph, layout.lines)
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
    for k in np.flatnonzero(~graph.shifted).tolist() if layout.blocks else ():
        i, j = graph.ends[k]
        pair = min(i, j), max(i, j)
        real[pair] = c[k]
        imaginary[pair] = s[k] if i < j else MonomialTermExpression((-1.0, s[k]))

    def relation(block: tuple[int, ...], basis: Array) -> Node:
        pairs = list(combinations(block, 2))
        entries = [*map(vmsq.__getitem__, block), *map(real.get, pairs), *map(imaginary.get, pairs)]
        return psd_relation(entries, True, basis)

    relations = map(relation, layout.blocks, block_bases(graph, layout.blocks))
    add_constraints(parent, "psd", range(len(layout.blocks)), relations)


def by_size(blocks: Sequence[tuple[int, ...]]) -> Iterator[tuple[Array, Array]]:
    """The positions of the blocks of each size, and those blocks as [block, member]."""
    sizes = np.array([len(block) for block in blocks], dtype=int)
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        yield members, np.array([blocks[k] for k in members.tolist()])


def block_bases(graph: Graph, blocks: Sequence[tuple[int, ...]]) -> list[Array]:
    bases: dict[int, Array] = {}
    for members, buses in by_size(blocks):
        bases |= dict(zip(members.tolist(), difference_bases(graph, buses)))
    return [bases[k] for k in range(len(blocks))]


def line_bases(graph: Graph, lines: Array) -> Array:
    """The difference basis of each line's 2x2 block, as [line, 2, 2]."""
    bases, weight = np.zeros((len(lines), 2, 2), dtype=complex), _weights(graph)[lines]
    bases[:, 0, 0], bases[:, 1, 0], bases[:, 1, 1] = 1, -weight / graph.ratio[lines], weight
    return bases


def difference_bases(graph: Graph, blocks: Array) -> Array:
    """For each block, the T that keeps one voltage and replaces the others by scaled drops.

    Neighbouring voltages are almost equal, so W itself is nearly singular in the directions that
    set the flows. The drops follow the block's maximum-admittance spanning tree (Prim's algorithm).
    """
    (count, side), every = blocks.shape, np.arange(len(blocks))
    line = graph.rigid_line(blocks[:, :, None], blocks[:, None, :])
    weights, ratios = np.append(_weights(graph), 1.0)[line], np.append(graph.ratio, 1.0)[line]
    against = np.append(graph.from_bus, -1)[line] != blocks[:, :, None]
    ratios = np.where(against, 1 / ratios, ratios)
    bases = np.zeros((count, side, side), dtype=complex)
    bases[:, 0, 0] = 1
    best, parent = weights[:, 0].copy(), np.zeros((count, side), dtype=int)
    waiting = np.tile(np.arange(side) > 0, (count, 1))
    for _ in range(side - 1):
        new = np.where(waiting, best, 0).argmax(axis=1)
        waiting[every, new] = False
        weight, source = best[every, new], parent[every, new]
        bases[every, new, new], bases[every, new, source] = (
            weight,
            -weight / ratios[every, source, new],
        )
        closer = weights[every, new] > best
        best, parent = (
            np.where(closer, weights[every, new], best),
            np.where(closer, new[:, None], parent),
        )
    return bases


def _weights(graph: Graph) -> Array:
    return np.sqrt(np.maximum(np.abs(graph.admittance) / graph.power_scale, 1.0))
