"""A layout's PSD blocks, appended to a problem's conic form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse, find, pair_keys
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.relaxation.columns import with_free_columns
from pyomo_opfcvx.model.cones import by_size, difference_bases, line_bases
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.solvers.conic.hermitian import HermitianGroup
from pyomo_opfcvx.solvers.conic.problem import ConicProblem


@dataclass(frozen=True, eq=False)
class BlockGroup:
    """Blocks of one size. Each lists its diagonal, then the real and imaginary parts above it."""

    buses: Array  # [block, member]
    columns: Array  # [block, entry]
    signs: Array
    bases: Array

    def part(self, chosen: Array) -> BlockGroup:
        return BlockGroup(*(array[chosen] for array in vars(self).values()))

    def cones(self, width: int) -> HermitianGroup:
        count = self.columns.size
        selection = (self.signs.ravel(), self.columns.ravel(), np.arange(count + 1))
        members, side = np.arange(len(self.buses)), self.buses.shape[1]
        entries = sp.csr_array(selection, (count, width))
        return HermitianGroup(members, side, True, self.bases, entries, np.zeros(count))


def with_blocks(problem: ConicProblem, groups: list[BlockGroup]) -> ConicProblem:
    cones = [group.cones(len(problem.lower)) for group in groups]
    if not cones:
        return problem
    matrices, offsets = zip(*(group.rows() for group in cones))
    segments = (group.segment for group in cones)
    return problem.with_rows(sp.vstack(matrices, format="csr"), np.concatenate(offsets), *segments)


class Blocks:
    """`conic` has the problem's own rows and columns, then the blocks and their fill entries."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self.problem, self.layout, graph = problem, layout, problem.graph
        self.own_height, self.own_width = problem.conic.matrix.shape
        lines, fill = (
            np.flatnonzero(~graph.shifted),
            np.array(layout.fill, dtype=int).reshape(-1, 2),
        )
        # Each entry of W above the diagonal: its two buses, and the columns of its two parts.
        self.first = np.append(graph.from_bus[lines], fill[:, 0])
        self.second = np.append(graph.to_bus[lines], fill[:, 1])
        added = self.own_width + np.arange(len(fill))
        self.real = np.append(graph.bus_count + lines, added)
        self.imaginary = np.append(graph.bus_count + graph.line_count + lines, added + len(fill))
        self.groups = [self._line_group(layout.lines)] if len(layout.lines) else []
        self.groups += [self._group(buses) for _, buses in by_size(layout.blocks)]
        self.conic = with_blocks(
            with_free_columns(problem.scaled.conic, 2 * len(fill)), self.groups
        )
        self.width = len(self.conic.lower)

    @cached_property
    def group_rows(self) -> list[Array]:
        """Each group's rows in `conic`, as [block, row]."""
        rows, start = [], self.own_height
        for segment in self.conic.segments[len(self.problem.conic.segments) :]:
            rows.append(start + np.arange(segment.count * segment.size).reshape(segment.count, -1))
            start += rows[-1].size
        return rows

    @cached_property
    def squared_currents(self) -> tuple[Sparse, Array]:
        """Each bus's |I|² as a row, and whether W has every entry that the row needs."""
        circuit, count = self.problem.dual.circuit, self.problem.graph.bus_count
        bus, first, second, values = circuit.current_terms
        real, imaginary, sign = self._entries(first, second)
        real = np.where(first == second, first, real)
        is_whole = np.bincount(bus, real < 0, count) == 0
        used, off = is_whole[bus], is_whole[bus] & (first != second)
        where = np.append(bus[used], bus[off]), np.append(real[used], imaginary[off])
        entries = np.append(values.real[used], -(sign * values.imag)[off])
        rows = sp.csr_array((entries, where), (count, self.width))
        return rows, is_whole & (circuit.strength > 0)

    def behind_shifters(self, z: Array) -> Array:
        """What each shifted line's block puts on the diagonal of A(Θ) at its from end."""
        shifted = self.problem.graph.shifted[self.layout.lines]
        if not shifted.any():
            return np.zeros(0)
        factors = self.groups[0].cones(self.width).factors(z[self.group_rows[0].ravel()])
        return (np.abs(factors[shifted, 0]) ** 2).sum(axis=1)

    def _entries(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """The columns of V_first conj(V_second), or -1, and the sign of its imaginary part."""
        count = self.problem.graph.bus_count
        at = find(pair_keys(first, second, count), pair_keys(self.first, self.second, count))
        real, imaginary, start = (
            np.append(x, -1)[at] for x in (self.real, self.imaginary, self.first)
        )
        return real, imaginary, np.where(start == first, 1.0, -1.0)

    def _line_group(self, lines: Array) -> BlockGroup:
        graph = self.problem.graph
        buses, c = np.array([graph.from_bus[lines], graph.to_bus[lines]]).T, graph.bus_count + lines
        columns = np.column_stack([buses, c, c + graph.line_count])
        return BlockGroup(buses, columns, np.ones(columns.shape), line_bases(graph, lines))

    def _group(self, buses: Array) -> BlockGroup:
        row, column = np.triu_indices(buses.shape[1], 1)
        real, imaginary, sign = self._entries(buses[:, row], buses[:, column])
        signs = np.hstack([np.ones(buses.shape), np.ones(real.shape), sign])
        bases = difference_bases(self.problem.graph, buses)
        return BlockGroup(buses, np.hstack([buses, real, imaginary]), signs, bases)
