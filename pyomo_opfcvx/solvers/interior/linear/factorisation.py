"""The numerical factorisation, front by front, and the triangular solves.

A front's panel holds its pivots' columns, with D on the diagonal. What is left of the front is its
update, which the parent adds to itself. An update is stored in strips of columns that each start
at the diagonal, and each strip is finished while it is in the cache.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.jit import (
    PLAIN,
    TRANSPOSED,
    IntPointer,
    Ints,
    RealPointer,
    Reals,
    at,
    gemm,
    helper,
    kernel,
)
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis, Tree
from pyomo_opfcvx.solvers.interior.threads import Team

_GATHER, _PIVOT, _UPDATE = 1, 2, 4  # the stages of a front
_UNBLOCKED = 4  # columns that are eliminated without BLAS
_WIDEST_STRIP = 256
# Relative to all that was subtracted from a pivot: its rounding error, and what stands in for a
# pivot that is lost in it, as those of dependent equations are.
_NOISE, _STAND_IN = 2e-16, 1e-12


class Blocks(NamedTuple):
    """Terms G' (M ⊗ M) G of the matrix, which are too large to store and so are written straight
    into their fronts. G takes the variables to the cells of a packed Hermitian matrix."""

    front_start: Ints
    members: Ints  # the blocks that enter at each front
    sides: Ints
    metric_start: Ints
    metrics: Reals  # the real parts of each M's columns, then the imaginary parts
    entry_start: Ints  # G's entries, for each member by their place in the front
    places: Ints
    cells: Ints
    weights: Reals


class Factorisation:
    def __init__(
        self,
        analysis: Analysis,
        rows: Sparse,
        sides: Array,
        metrics: Array,
        signs: Array,
        team: Team,
    ) -> None:
        """`rows` is every block's G, and `signs` has the sign of each node's pivot."""
        self._analysis, self._tree, self._team = analysis, analysis.tree, team
        self._blocks = _place_blocks(analysis, rows, sides, metrics)
        self._signs = signs[analysis.order]
        lanes = analysis.lanes(team.size)
        self._lanes, self._shared = lanes, np.flatnonzero(lanes == team.size)
        self._update_start, room = analysis.stack_places(_update_sizes(analysis), lanes)
        scratch = (
            _WIDEST_STRIP * int(analysis.pivots.max(initial=0)) + int(sides.max(initial=0)) ** 2
        )
        self.bytes = 8 * (int(self._tree.panel_start[-1]) + room)
        # The caller adds the matrix's other entries to the panels, before each factorisation.
        self.panels = np.empty(self._tree.panel_start[-1])
        self._updates, self._scratch = np.empty(room), np.empty(team.size * scratch)
        self._work = np.empty(len(signs) + int(analysis.heights.max(initial=0)))

    def factorise(self) -> int:
        """Returns the number of pivots that had to be replaced."""
        team = self._team
        data = self._tree, self._blocks, self._signs, self._update_start
        data += self.panels, self._updates, self._scratch, self._lanes
        replaced = sum(team.run(_factorise, *data, -1, _GATHER | _PIVOT | _UPDATE))
        for front in self._shared.tolist():
            if self._analysis.is_worth_sharing(front):
                team.run(_factorise, *data, front, _GATHER)
                replaced += _factorise(*data, front, _PIVOT, 0, 1)
                team.run(_factorise, *data, front, _UPDATE)
            else:
                replaced += _factorise(*data, front, _GATHER | _PIVOT | _UPDATE, 0, 1)
        return replaced

    def solve(self, vector: Array) -> None:
        """Overwrite a right-hand side with the solution."""
        _solve(self._tree, self.panels, self._analysis.order, self._work, vector)


def _place_blocks(analysis: Analysis, rows: Sparse, sides: Array, metrics: Array) -> Blocks:
    cell_start = np.concatenate([np.zeros(1, dtype=np.int64), np.cumsum(sides**2)])
    lengths = np.diff(rows.indptr[cell_start])
    used = np.flatnonzero(lengths)
    block = np.repeat(np.arange(len(sides)), lengths)
    cells = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr)) - cell_start[block]
    positions = analysis.position[rows.indices]
    homes = np.zeros(len(sides), dtype=np.int64)
    homes[used] = analysis.front_of[np.minimum.reduceat(positions, rows.indptr[cell_start[used]])]
    order = np.argsort(block * len(analysis.position) + positions, kind="stable")
    counts = np.bincount(homes[used], minlength=len(analysis.parent))
    return Blocks(
        np.concatenate([np.zeros(1, dtype=np.int64), np.cumsum(counts)]),
        used[np.argsort(homes[used], kind="stable")],
        sides,
        2 * cell_start,
        metrics,
        rows.indptr[cell_start].astype(np.int64),
        analysis.places(homes[block], positions[order]),
        cells[order],
        (rows.data * np.where(cells % (sides[block] + 1), np.sqrt(2), 1.0))[order],
    )


def _update_sizes(analysis: Analysis) -> Array:
    """Room for each update's strips, after a tally for each of the front's rows."""
    rest = analysis.heights - analysis.pivots
    width = 1 << _strip_bits(rest)
    return (
        analysis.heights
        + rest * (rest + np.minimum(rest, width)) // 2
        + width * (rest > width) * width
    )


@helper
def _strip_bits(rest: int) -> int:
    return 5 + (rest > 200) + (rest > 600) + (rest > 1500)


@helper
def _column(update: RealPointer, rest: int, column: int) -> RealPointer:
    """A column of an update, to be indexed by row."""
    bits = _strip_bits(rest)
    top = column >> bits << bits
    return at(
        update, top * rest - top * (top - (1 << bits)) // 2 + (column - top) * (rest - top) - top
    )


@helper
def _first_at_least(values: IntPointer, count: int, least: int) -> int:
    low = 0
    while low < count:
        middle = (low + count) >> 1
        if values[middle] < least:
            low = middle + 1
        else:
            count = middle
    return low


@helper
def _add_sandwich(
    metric: RealPointer, side: int, cell: int, weight: float, out: RealPointer
) -> None:
    """Add M E M, for the E of one cell. It is u v* + v u*, for two of M's columns."""
    i, j = cell // side, cell % side
    u_real, u_imag = at(metric, i * side), at(metric, (side + i) * side)
    v_real, v_imag = at(metric, j * side), at(metric, (side + j) * side)
    real = imag = weight / 2
    if i > j:  # an imaginary part, for which u turns by a right angle
        u_real, u_imag, imag = u_imag, u_real, -imag
    for g in range(side):
        a, b, c, d = real * u_real[g], imag * u_imag[g], v_real[g], v_imag[g]
        row = at(out, g * side)
        c_real, d_imag, c_imag, d_real = c * real, d * imag, c * imag, d * real
        for h in range(g):
            row[h] += a * v_imag[h] - b * v_real[h] + c_imag * u_imag[h] - d_real * u_real[h]
        for h in range(g, side):
            row[h] += a * v_real[h] + b * v_imag[h] + c_real * u_real[h] + d_imag * u_imag[h]


@helper
def _add_block(
    blocks: Blocks,
    block: int,
    low: int,
    high: int,
    strip: RealPointer,
    height: int,
    scratch: RealPointer,
) -> None:
    start, side = blocks.entry_start[block], blocks.sides[block]
    count = blocks.entry_start[block + 1] - start
    places, cells = at(blocks.places, start), at(blocks.cells, start)
    weights, metric = at(blocks.weights, start), at(blocks.metrics, blocks.metric_start[block])
    entry = _first_at_least(places, count, low)
    while entry < count and places[entry] < high:
        first, column = entry, at(strip, (places[entry] - low) * height - low)
        for cell in range(side * side):
            scratch[cell] = 0.0
        while entry < count and places[entry] == places[first]:
            _add_sandwich(metric, side, cells[entry], weights[entry], scratch)
            entry += 1
        for other in range(first, count):
            column[places[other]] += weights[other] * scratch[cells[other]]


@helper
def _add_child(
    update: RealPointer,
    places: IntPointer,
    rest: int,
    low: int,
    high: int,
    strip: RealPointer,
    height: int,
) -> None:
    j = _first_at_least(places, rest, low)
    while j < rest and places[j] < high:
        source, column = _column(update, rest, j), at(strip, (places[j] - low) * height - low)
        for i in range(j, rest):
            column[places[i]] += source[i]
        j += 1


@helper
def _subtract_products(
    panel: RealPointer,
    height: int,
    first: int,
    last: int,
    top: int,
    width: int,
    strip: RealPointer,
    stride: int,
    kept: float,
    scratch: RealPointer,
) -> None:
    """strip = kept * strip - L D L', for pivots first to last, and `width` columns from `top`."""
    for j in range(first, last):
        source, target = at(panel, j * height + top), at(scratch, (j - first) * width)
        pivot = panel[j * height + j]
        for i in range(width):
            target[i] = pivot * source[i]
    left, tall, deep = at(panel, first * height + top), height - top, last - first
    gemm(
        PLAIN,
        TRANSPOSED,
        tall,
        width,
        deep,
        -1.0,
        left,
        height,
        scratch,
        width,
        kept,
        strip,
        stride,
    )


@helper
def _eliminate(
    panel: RealPointer,
    height: int,
    pivots: int,
    signs: RealPointer,
    tally: RealPointer,
    scratch: RealPointer,
) -> int:
    """Factorise a panel. This is recursive halving, written as a loop."""
    replaced = 0
    for j in range(pivots):
        column, done = at(panel, j * height), j & -j
        if done >= _UNBLOCKED:
            width = min(done, pivots - j)
            _subtract_products(
                panel, height, j - done, j, j, width, at(column, j), height, 1.0, scratch
            )
        for k in range(j - j % _UNBLOCKED, j):
            earlier = at(panel, k * height)
            factor = earlier[j] * earlier[k]
            for i in range(j, height):
                column[i] -= factor * earlier[i]
        size = signs[j] * column[j] + _NOISE * tally[j]
        if not size > _NOISE * tally[j] + 1e-40:
            size, replaced = max(abs(size), _STAND_IN * tally[j], 1e-20), replaced + 1
        column[j], inverse = signs[j] * size, signs[j] / size
        for i in range(j + 1, height):
            column[i] *= inverse
            tally[i] += size * column[i] * column[i]
    return replaced


@kernel
def _factorise(
    tree: Tree,
    blocks: Blocks,
    signs: Reals,
    update_start: Ints,
    panels: Reals,
    updates: Reals,
    scratches: Reals,
    lanes: Ints,
    only: int,
    stages: int,
    share: int,
    shares: int,
) -> int:
    """Do a share of some stages of `only` one front, or if that is -1, all of a lane's fronts."""
    scratch, replaced = at(scratches, len(scratches) // shares * share), 0
    part, parts = (share, shares) if only >= 0 else (0, 1)
    for front in range(max(only, 0), only + 1 if only >= 0 else len(lanes)):
        if only < 0 and lanes[front] != share:
            continue
        pivots = tree.first[front + 1] - tree.first[front]
        height = tree.row_start[front + 1] - tree.row_start[front]
        panel, tally = at(panels, tree.panel_start[front]), at(updates, update_start[front])
        rest = height - pivots
        width = 1 << _strip_bits(rest)
        children = range(tree.child_start[front], tree.child_start[front + 1])
        for number in range(-1, (rest + width - 1) // width):  # the panel, then the strips
            if number < 0:
                low, high, stride = pivots * part // parts, pivots * (part + 1) // parts, height
                strip, is_mine = at(panel, low * height + low), stages & _GATHER != 0
            else:
                top, turn = number * width, number % (2 * parts)
                low, high, stride = pivots + top, min(pivots + top + width, height), rest - top
                strip = at(_column(at(tally, height), rest, top), top)
                is_mine = stages & _UPDATE != 0 and min(turn, 2 * parts - 1 - turn) == part
                if is_mine:
                    _subtract_products(
                        panel,
                        height,
                        0,
                        pivots,
                        low,
                        high - low,
                        strip,
                        stride,
                        0.0,
                        scratch,
                    )
            if is_mine:
                for k in range(blocks.front_start[front], blocks.front_start[front + 1]):
                    _add_block(blocks, blocks.members[k], low, high, strip, stride, scratch)
                for k in children:
                    child = tree.children[k]
                    own, start = tree.first[child + 1] - tree.first[child], tree.row_start[child]
                    tall = tree.row_start[child + 1] - start
                    update, places = (
                        at(updates, update_start[child] + tall),
                        at(tree.in_parent, start + own),
                    )
                    _add_child(update, places, tall - own, low, high, strip, stride)
            if number < 0 and stages & _PIVOT:
                for i in range(height):
                    tally[i] = 0.0
                for k in children:
                    child = tree.children[k]
                    own, start = tree.first[child + 1] - tree.first[child], tree.row_start[child]
                    for i in range(own, tree.row_start[child + 1] - start):
                        tally[tree.in_parent[start + i]] += updates[update_start[child] + i]
                replaced += _eliminate(
                    panel, height, pivots, at(signs, tree.first[front]), tally, scratch
                )
    return replaced


@kernel
def _solve(tree: Tree, panels: Reals, order: Ints, work: Reals, vector: Reals) -> None:
    x, local, count = at(work, 0), at(work, len(order)), len(tree.first) - 1
    for k in range(len(order)):
        x[k] = vector[order[k]]
    for turn in range(2 * count):
        front = turn if turn < count else 2 * count - 1 - turn
        pivots = tree.first[front + 1] - tree.first[front]
        height = tree.row_start[front + 1] - tree.row_start[front]
        panel, rows = at(panels, tree.panel_start[front]), at(tree.rows, tree.row_start[front])
        for i in range(height):
            local[i] = x[rows[i]]
        if turn < count:
            for j in range(pivots):
                column, value = at(panel, j * height), local[j]
                for i in range(j + 1, height):
                    local[i] -= value * column[i]
                local[j] = value / column[j]
        else:
            for j in range(pivots - 1, -1, -1):
                column, value = at(panel, j * height), 0.0
                for i in range(j + 1, height):
                    value += column[i] * local[i]
                local[j] -= value
        for i in range(height if turn < count else pivots):
            x[rows[i]] = local[i]
    for k in range(len(order)):
        vector[order[k]] = x[k]
