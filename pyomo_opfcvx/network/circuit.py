"""The currents that cuts are made from, whether they come from a case or from a user's model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, ranges
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.network import Network


@dataclass(frozen=True, eq=False)
class RatedEnds:
    """Branch ends at which |V| |I| <= rating, for I = on_from V_from + on_to V_to of a line."""

    owners: Array
    line: Array
    end: Array  # 0 where V is the line's from voltage, and 1 where it is its to voltage
    on_from: Array
    on_to: Array
    rating: Array
    impedance: Array  # its size, which scales the cut


@dataclass(frozen=True, eq=False)
class Circuit:
    """Each bus injects S = V conj(I) into its shunts, and into its lines that have no shifter.

    S is `own` times |V|², plus `mutual[0]` times W on the lines from the bus, plus `mutual[1]`
    times conj(W) on the lines to it. A cut holds for any such numbers, given true ranges of S.
    """

    graph: Graph
    own: Array
    mutual: Array
    rated: Mapping[str, RatedEnds]  # by family of cuts

    @classmethod
    def of(cls, network: Network) -> Circuit:
        graph, branches = network.graph, network.branches
        rigid = ~graph.shifted[branches.line]
        y_ff, y_ft, y_tf, y_tt = (y.conj() * rigid for y in branches.admittances())
        own, mutual = network.shunt.conj().copy(), np.zeros((2, graph.line_count), dtype=complex)
        np.add.at(own, branches.from_bus, y_ff)
        np.add.at(own, branches.to_bus, y_tt)
        against = (branches.direction < 0).astype(int)
        np.add.at(mutual, (against, branches.line), y_ft)
        np.add.at(mutual, (1 - against, branches.line), y_tf)
        return cls(graph, own, mutual, rated_ends(network))

    @cached_property
    def injection(self) -> Sparse:
        """Products to each bus's complex S."""
        graph, (near, far) = self.graph, self.mutual
        buses, c = np.arange(graph.bus_count), graph.bus_count + np.arange(graph.line_count)
        rows = np.concatenate([buses, *[graph.from_bus, graph.to_bus] * 2])
        columns = np.concatenate([buses, c, c, c + graph.line_count, c + graph.line_count])
        values = np.concatenate([self.own, near, far, 1j * near, -1j * far])
        matrix = sp.csr_array((values, (rows, columns)), (graph.bus_count, graph.product_count))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def admittance(self) -> Sparse:
        """The Y in I = Y V."""
        graph, buses = self.graph, np.arange(self.graph.bus_count)
        rows = np.concatenate([buses, graph.from_bus, graph.to_bus])
        columns = np.concatenate([buses, graph.to_bus, graph.from_bus])
        values = np.concatenate([self.own, *self.mutual]).conj()
        matrix = sp.csr_array((values, (rows, columns)), (len(buses),) * 2)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def current_terms(self) -> tuple[Array, Array, Array, Array]:
        """Each |I|² as a sum of value * V_first conj(V_second): bus, first, second, value."""
        rows = self.admittance
        lengths = np.diff(rows.indptr)
        owner = np.repeat(np.arange(len(lengths)), lengths)
        first = np.repeat(np.arange(rows.nnz), lengths[owner])
        second = ranges(rows.indptr[owner], lengths[owner])
        values = rows.data[first] * rows.data[second].conj()
        return owner[first], rows.indices[first], rows.indices[second], values

    @cached_property
    def strength(self) -> Array:
        """The largest admittance at each bus."""
        largest = np.abs(self.own)
        np.maximum.at(largest, self.graph.from_bus, np.abs(self.mutual[0]))
        np.maximum.at(largest, self.graph.to_bus, np.abs(self.mutual[1]))
        return largest

    @property
    def slot_count(self) -> int:
        """How many multipliers each family of the lines' cuts has room for."""
        owners = [ends.owners.max(initial=-1) + 1 for ends in self.rated.values()]
        return int(max([self.graph.line_count, *owners]))

    def star(self, bus: int) -> list[int]:
        """The bus, and those whose voltages make up its current."""
        pointers = self.admittance.indptr
        return sorted({bus, *self.admittance.indices[pointers[bus] : pointers[bus + 1]].tolist()})


def rated_ends(network: Network) -> dict[str, RatedEnds]:
    if network.options.flow_limit != "apparent":
        return {}
    branches, limited = network.branches, network.branches.limited
    y_ff, y_ft, y_tf, y_tt = (y[limited] for y in branches.admittances())
    along = branches.direction[limited] > 0
    return {
        name: RatedEnds(
            limited,
            branches.line[limited],
            np.where(along, end, 1 - end),
            np.where(along, near, far),
            np.where(along, far, near),
            branches.rating[limited],
            np.abs(branches.impedance[limited]),
        )
        for end, (name, near, far) in enumerate(
            [("current_from", y_ff, y_ft), ("current_to", y_tf, y_tt)]
        )
    }
