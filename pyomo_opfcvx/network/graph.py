"""The graph of buses and lines: islands, bridges and spanning trees."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pyomo_opfcvx.arrays import Array, Sparse, find, pair_keys
from pyomo_opfcvx.errors import OptionError


@dataclass(frozen=True, eq=False)
class Graph:
    """Buses, and one line for each connected pair however many branches join it.

    Flows are linear in the *products*: the vector of each bus's |V|², then each line's Re W,
    then each line's Im W, where W = V_from conj(V_to) e^(j shift).

    The current in a line's strongest branch is about `admittance * (V_from / ratio - V_to)`.
    The two only guide scaling and the choice of cuts, so any nonzero values are valid.
    """

    buses: Sequence[str]
    from_bus: Array
    to_bus: Array
    admittance: Array
    ratio: Array
    shifted: Array  # lines whose angle a controllable shifter frees from the bus angles

    @property
    def bus_count(self) -> int:
        return len(self.buses)

    @property
    def line_count(self) -> int:
        return len(self.from_bus)

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.buses)}

    @cached_property
    def ends(self) -> list[tuple[int, int]]:
        return list(zip(self.from_bus.tolist(), self.to_bus.tolist()))

    @cached_property
    def keys(self) -> list[tuple[str, str]]:
        """Each line's index in a Pyomo component."""
        return [(self.buses[i], self.buses[j]) for i, j in self.ends]

    @cached_property
    def line_between(self) -> dict[tuple[int, int], int]:
        """The line that joins two buses, in either order."""
        lines = {pair: line for line, pair in enumerate(self.ends)}
        return lines | {(j, i): line for (i, j), line in lines.items()}

    @cached_property
    def rigid(self) -> nx.Graph:
        """The lines with no controllable shifter: those whose angles sum to zero on cycles."""
        graph = nx.Graph()
        graph.add_nodes_from(range(self.bus_count))
        graph.add_edges_from(self.ends[line] for line in np.flatnonzero(~self.shifted))
        return graph

    @cached_property
    def adjacency(self) -> Sparse:
        shape = (self.bus_count, self.bus_count)
        one_way = sp.csr_matrix((np.ones(self.line_count), (self.from_bus, self.to_bus)), shape)
        return (one_way + one_way.T).tocsr()

    @cached_property
    def island(self) -> Array:
        """The island number of each bus."""
        return connected_components(self.adjacency, directed=False)[1]

    @property
    def island_count(self) -> int:
        return int(self.island.max(initial=-1)) + 1

    @property
    def product_count(self) -> int:
        return self.bus_count + 2 * self.line_count

    @cached_property
    def power_scale(self) -> float:
        """The size of an ordinary flow: one in per unit, unless the base power is far off."""
        typical = float(np.median(np.abs(self.admittance))) if self.line_count else 1.0
        return 1.0 if 1 <= typical <= 1000 else typical / 20

    def rigid_line(self, first: Array, second: Array) -> Array:
        """The line with no shifter between each pair of buses, or -1."""
        lines, count = np.flatnonzero(~self.shifted), self.bus_count + self.line_count
        known = pair_keys(self.from_bus[lines], self.to_bus[lines], count)
        return np.append(lines, -1)[find(pair_keys(first, second, count), known)]

    def line_rows(self, coefficients: Array, lines: Array) -> Sparse:
        """Rows over the products, from coefficients on a line's |V_f|², |V_t|², c and s."""
        c = self.bus_count + lines
        columns = np.array([self.from_bus[lines], self.to_bus[lines], c, c + self.line_count])
        rows = sp.csr_array(
            (coefficients.T.flatten(), columns.T.flatten(), 4 * np.arange(len(lines) + 1)),
            shape=(len(lines), self.product_count),
        )
        rows.eliminate_zeros()
        return rows

    def split(self, products: Array) -> tuple[Array, Array]:
        """The buses' |V|² and the lines' complex W."""
        c, s = products[self.bus_count :].reshape(2, -1)
        return products[: self.bus_count], c + 1j * s

    def products(self, vm: Array, line_angles: Array) -> Array:
        size = vm[self.from_bus] * vm[self.to_bus]
        return np.concatenate([vm**2, size * np.cos(line_angles), size * np.sin(line_angles)])

    def bus_angles(self, line_angles: Array, roots: Array, root_angles: Array) -> Array:
        """Sum line angles outward from each island's root, as in (15)."""
        # An angle error matters most across a strong line, so those go in the tree.
        in_tree = self.spanning_tree(np.where(self.shifted, -1.0, np.abs(self.admittance)))
        tree = nx.Graph(self.ends[line] for line in np.flatnonzero(in_tree))
        tree.add_nodes_from(roots.tolist())
        va = root_angles[self.island]
        for root in roots.tolist():
            for parent, child in nx.bfs_edges(tree, root):
                line = self.line_between[parent, child]
                va[child] = va[parent] + line_angles[line] * (
                    1 if self.to_bus[line] == parent else -1
                )
        return va

    def line_name(self, line: int) -> str:
        return f"{self.buses[self.from_bus[line]]}-{self.buses[self.to_bus[line]]}"

    def find_line(self, name: str) -> tuple[int, bool]:
        """The line called "from-to", and whether the name runs in the line's own direction."""
        # Bus names may hold hyphens themselves.
        splits = [(name[:k], name[k + 1 :]) for k, letter in enumerate(name) if letter == "-"]
        pairs = [(self.bus_index.get(a, -1), self.bus_index.get(b, -1)) for a, b in splits]
        found = [pair for pair in pairs if pair in self.line_between]
        if len(found) != 1:
            cause = "could be several lines" if found else "is not a line in service"
            raise OptionError(f"{name!r} {cause}; name a line by its two buses, as in 25-27")
        line = self.line_between[found[0]]
        return line, self.ends[line] == found[0]

    def bridges(self) -> list[int]:
        return sorted(self.line_between[pair] for pair in nx.bridges(nx.Graph(self.ends)))

    def spanning_tree(self, preference: Array) -> Array:
        """Mark a spanning forest, taking lines in descending preference."""
        joined = nx.utils.UnionFind()
        in_tree = np.zeros(self.line_count, dtype=bool)
        for line in np.argsort(-preference, kind="stable").tolist():
            i, j = self.ends[line]
            if joined[i] != joined[j]:
                joined.union(i, j)
                in_tree[line] = True
        return in_tree

    def with_shifters(self, has_shifter: Array) -> Graph:
        """Free the shifters' lines, except those needed to keep each island connected.

        Lemma 3: a shifter on a bridge only turns one side of the network, so it can stay at zero.
        """
        if not has_shifter.any():
            return self
        in_tree = self.spanning_tree(np.where(has_shifter, 0.0, 1.0))
        return replace(self, shifted=has_shifter & ~in_tree)
