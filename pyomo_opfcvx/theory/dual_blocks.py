"""The constraint A(Θ) >= 0 of Dual OPF, as a sum of small PSD blocks.

A(Θ) is as sparse as the network, so it is PSD exactly when it is a sum of PSD matrices on the
cliques of a chordal extension. Each of those is R X R*, with X real and PSD. R scales the block
as the primal's are scaled, and leaves out the imaginary part of its first voltage.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from pyomo.core import Block, quicksum

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.psd import psd_relation
from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.model.cones import block_bases
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.proof.dual_function import DualFunction


class DualBlocks:
    def __init__(self, dual: DualFunction, layout: Layout) -> None:
        graph = dual.graph
        self.graph, self.node_bus, self.fill_count = graph, dual.node_bus, len(layout.fill)
        lines = list(zip(dual.from_node.tolist(), graph.to_bus.tolist()))
        self.pairs = {pair: k for k, pair in enumerate(lines + layout.fill)}
        self.nodes = [lines[k] for k in layout.lines.tolist()] + layout.blocks
        bases = [basis.conj().T for basis in block_bases(graph, self.nodes)]
        self.lifts = [np.hstack([basis, 1j * basis[:, 1:]]) for basis in bases]

    def add_to(self, model: Block, slopes: list[Node]) -> None:
        """Equate the blocks' sum with A(Θ), given the Lagrangian's slope on each product."""
        cells = [
            [(k, *cell) for cell in _cells(lift).T.tolist()] for k, lift in enumerate(self.lifts)
        ]
        add_variables(model, "block_entry", [cell for block in cells for cell in block])
        blocks = [[model.block_entry[cell] for cell in block] for block in cells]
        cones = (psd_relation(entries, False, None) for entries in blocks)
        add_constraints(model, "block_psd", range(len(blocks)), cones)

        count, zeros = self.graph.bus_count + self.graph.line_count, [0] * self.fill_count
        wanted = [*slopes[:count], *zeros, *slopes[count:], *zeros]
        sums: list[list[Node]] = [[] for _ in wanted]
        for nodes, lift, entries in zip(self.nodes, self.lifts, blocks):
            for row, weights in self._contributions(nodes, lift):
                sums[row] += [weights.item(e) * entries[e] for e in np.flatnonzero(weights)]
        relations = (slope - quicksum(terms) == 0 for slope, terms in zip(wanted, sums))
        add_constraints(model, "matrix_entry", range(len(sums)), relations)

    def factor(self, entries: Array) -> Sparse:
        """An F whose F F* is the blocks' sum, from the values of `block_entry`."""
        place = sp.eye_array(len(self.node_bus), format="csc", dtype=complex)
        columns, start = [place[:, :0]], 0
        for nodes, lift in zip(self.nodes, self.lifts):
            row, column = _cells(lift)
            block = np.zeros((lift.shape[1],) * 2)
            block[row, column] = entries[start : (start := start + len(row))]
            eigenvalues, vectors = np.linalg.eigh(block, UPLO="U")
            root = lift @ (vectors * np.sqrt(np.maximum(eigenvalues, 0)))
            columns.append(place[:, list(nodes)] @ sp.csc_array(root))
        return sp.hstack(columns, format="csr")

    def _contributions(self, nodes: tuple[int, ...], lift: Array) -> Iterator[tuple[int, Array]]:
        """Each row of `matrix_entry` that a block adds to, with its weights on X's entries."""
        p, q = _cells(lift)
        for a, b in np.ndindex(len(nodes), len(nodes)):
            weights = lift[a, p] * lift[b, q].conj() + (p != q) * lift[a, q] * lift[b, p].conj()
            if a == b:
                yield self.node_bus[nodes[a]], weights.real
            elif (pair := self.pairs.get((nodes[a], nodes[b]))) is not None:
                yield self.graph.bus_count + pair, 2 * weights.real
                yield self.graph.bus_count + len(self.pairs) + pair, 2 * weights.imag


def _cells(lift: Array) -> Array:
    """The row and column of each entry of X: the diagonal, then those above it."""
    side = lift.shape[1]
    return np.hstack([np.diag_indices(side), np.triu_indices(side, 1)])
