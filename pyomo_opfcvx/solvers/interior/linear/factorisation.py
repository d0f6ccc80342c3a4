"""The numerical factorisation, front by front, and the triangular solves.

A front's panel holds its pivots' columns, with D on the diagonal. What is left of the front is its
update, which the parent adds to itself. An update is stored in strips of columns that each start
at the diagonal, and each strip is finished while it is in the cache.
"""

from __future__ import annotations

from typing import Any, NamedTuple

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
from pyomo_opfcvx.solvers.interior.lanes import LANES, load, store, total, zeros
from pyomo_opfcvx.solvers.interior.linear.tree import Analysis, Tree
from pyomo_opfcvx.solvers.interior.threads import Team

_GATHER, _PIVOT, _UPDATE = 1, 2, 4  # the stages of a front
_UNBLOCKED = 4  # columns that are eliminated without BLAS
_WIDEST_STRIP = 256
_CELL_BITS = 20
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
    cells: Ints  # the row, the column, and whether it is the imaginary part, in fields of bits
    sources: Ints  # where `_sandwich` puts that cell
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
            _WIDEST_STRIP * int(analysis.pivots.max(initial=0))
            + 2 * _padded(int(sides.max(initial=0))) ** 2
        )
        self.bytes = 8 * (int(self._tree.panel_start[-1]) + room)
        # The caller adds the matrix's other entries to the panels, before each factorisation.
        self.panels = np.empty(self._tree.panel_start[-1])
        self._updates, self._scratch = np.empty(room), np.empty(team.size * scratch)
        self._work = np.empty(len(signs) + int(analysis.heights.max(initial=0)))

    def factorise(self, caution: float) -> int:
        """Pivots grow by `caution` times their rounding error. Returns how many were replaced."""
        team = self._team
        layout = self._tree, self._blocks, self._signs, self._update_start
        data = *layout, self.panels, self._updates, self._scratch, self._lanes, _NOISE * caution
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
    side, cells = sides[block], cells[order]
    across, down = np.divmod(cells, side)
    row, column, is_imaginary = np.minimum(across, down), np.maximum(across, down), across > down
    counts = np.bincount(homes[used], minlength=len(analysis.parent))
    return Blocks(
        np.concatenate([np.zeros(1, dtype=np.int64), np.cumsum(counts)]),
        used[np.argsort(homes[used], kind="stable")],
        sides,
        2 * cell_start,
        metrics,
        rows.indptr[cell_start].astype(np.int64),
        analysis.places(homes[block], positions[order]),
        (row << _CELL_BITS | column) << 1 | is_imaginary,
        (2 * row + is_imaginary) * _padded(side) + column,
        rows.data[order] * np.where(row == column, 1.0, np.sqrt(2)),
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
def _padded(count: Any) -> Any:
    return count + LANES - 1 & -LANES


@helper
def _strip_bits(rest: Any) -> Any:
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
def _sandwich(
    metric: RealPointer, side: int, cell: int, weight: float, is_first: bool, out: RealPointer
) -> None:
    """Write or add the upper triangle of M E M, for the E of one cell, in padded rows that
    alternate between real and imaginary parts. It is u v* + v u*, for two of M's columns."""
    i, j, is_imaginary = cell >> _CELL_BITS + 1, cell >> 1 & (1 << _CELL_BITS) - 1, cell & 1
    u_real, u_imag = at(metric, i * side), at(metric, (side + i) * side)
    v_real, v_imag = at(metric, j * side), at(metric, (side + j) * side)
    real = imag = weight / 2
    if is_imaginary:  # u turns by a right angle
        u_real, u_imag, real = u_imag, u_real, -real
    width = _padded(side)
    for g in range(side):
        a, b, c, d = real * u_real[g], imag * u_imag[g], v_real[g], v_imag[g]
        real_row, imag_row = at(out, 2 * g * width), at(out, (2 * g + 1) * width)
        for h in range(g & -LANES, side, LANES):
            p, q = real * load(u_real, h, side), imag * load(u_imag, h, side)
            r, s = load(v_real, h, side), load(v_imag, h, side)
            x, y = a * r + b * s + c * p + d * q, b * r - a * s + d * p - c * q
            if not is_first:
                x, y = x + load(real_row, h, h + LANES), y + load(imag_row, h, h + LANES)
            store(real_row, h, h + LANES, x)
            store(imag_row, h, h + LANES, y)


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
    places, cells, sources = (
        at(blocks.places, start),
        at(blocks.cells, start),
        at(blocks.sources, start),
    )
    weights, metric = at(blocks.weights, start), at(blocks.metrics, blocks.metric_start[block])
    entry = _first_at_least(places, count, low)
    while entry < count and places[entry] < high:
        first, column = entry, at(strip, (places[entry] - low) * height - low)
        while entry < count and places[entry] == places[first]:
            _sandwich(metric, side, cells[entry], weights[entry], entry == first, scratch)
            entry += 1
        for other in range(first, count):
            column[places[other]] += weights[other] * scratch[sources[other]]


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
        i = j
        while i + LANES <= rest:
            place = places[i]
            if places[i + LANES - 1] == place + LANES - 1:  # a run of rows
                both = load(column, place, place + LANES) + load(source, i, i + LANES)
                store(column, place, place + LANES, both)
            else:
                for k in range(LANES):
                    column[places[i + k]] += source[i + k]
            i += LANES
        for k in range(i, rest):
            column[places[k]] += source[k]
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
        for i in range(0, width, LANES):
            store(target, i, width, pivot * load(source, i, width))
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
    noise: float,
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
        first, pivot = j & -_UNBLOCKED, column[j]
        for k in range(first, j):
            scratch[k - first] = factor = panel[k * height + j] * panel[k * height + k]
            pivot -= factor * panel[k * height + j]
        size = signs[j] * pivot + noise * tally[j]
        if not size > noise * tally[j] + 1e-40:
            size, replaced = max(abs(size), _STAND_IN * tally[j], 1e-20), replaced + 1
        inverse = signs[j] / size
        for i in range(first, height, LANES):  # from above the diagonal, to keep lanes aligned
            entries = load(column, i, height)
            for k in range(first, j):
                entries -= scratch[k - first] * load(at(panel, k * height), i, height)
            entries = inverse * entries
            store(column, i, height, entries)
            store(tally, i, height, load(tally, i, height) + size * entries * entries)
        column[j] = signs[j] * size
    return replaced


@helper
def _shape(tree: Tree, front: int) -> tuple[int, int]:
    """Its pivots and its rows."""
    pivots = tree.first[front + 1] - tree.first[front]
    return pivots, tree.row_start[front + 1] - tree.row_start[front]


@helper
def _gather(
    tree: Tree,
    blocks: Blocks,
    update_start: Ints,
    updates: Reals,
    front: int,
    low: int,
    high: int,
    strip: RealPointer,
    height: int,
    scratch: RealPointer,
) -> None:
    """Add a front's blocks and its children's updates to its columns from `low` to `high`."""
    for k in range(blocks.front_start[front], blocks.front_start[front + 1]):
        _add_block(blocks, blocks.members[k], low, high, strip, height, scratch)
    for k in range(tree.child_start[front], tree.child_start[front + 1]):
        child = tree.children[k]
        pivots, tall = _shape(tree, child)
        places = at(tree.in_parent, tree.row_start[child] + pivots)
        update = at(updates, update_start[child] + tall)
        _add_child(update, places, tall - pivots, low, high, strip, height)


@helper
def _gather_tallies(tree: Tree, update_start: Ints, updates: Reals, front: int) -> None:
    """How much has been subtracted from each row's pivot so far."""
    tally = at(updates, update_start[front])
    for i in range(_shape(tree, front)[1]):
        tally[i] = 0.0
    for k in range(tree.child_start[front], tree.child_start[front + 1]):
        child = tree.children[k]
        pivots, tall = _shape(tree, child)
        for i in range(pivots, tall):
            tally[tree.in_parent[tree.row_start[child] + i]] += updates[update_start[child] + i]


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
    noise: float,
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
        pivots, height = _shape(tree, front)
        panel, tally = at(panels, tree.panel_start[front]), at(updates, update_start[front])
        if stages & _GATHER:
            low, high = pivots * part // parts, pivots * (part + 1) // parts
            strip = at(panel, low * height + low)
            _gather(tree, blocks, update_start, updates, front, low, high, strip, height, scratch)
        if stages & _PIVOT:
            _gather_tallies(tree, update_start, updates, front)
            own_signs = at(signs, tree.first[front])
            replaced += _eliminate(panel, height, pivots, own_signs, tally, noise, scratch)
        rest = height - pivots if stages & _UPDATE else 0
        width = 1 << _strip_bits(rest)
        for top in range(0, rest, width):
            turn = top // width % (2 * parts)  # there and back, as the strips get shorter
            if min(turn, 2 * parts - 1 - turn) == part:
                low, high, tall = pivots + top, min(pivots + top + width, height), rest - top
                strip = at(_column(at(tally, height), rest, top), top)
                _subtract_products(
                    panel, height, 0, pivots, low, high - low, strip, tall, 0.0, scratch
                )
                _gather(tree, blocks, update_start, updates, front, low, high, strip, tall, scratch)
    return replaced


@helper
def _forward(panel: RealPointer, height: int, first: int, last: int, x: RealPointer) -> None:
    for j in range(first, last):
        value = x[j]
        for k in range(first, j):
            value -= panel[k * height + j] * x[k]
        x[j] = value
    for i in range(last, height, LANES):
        values = load(x, i, height)
        for j in range(first, last):
            values -= x[j] * load(at(panel, j * height), i, height)
        store(x, i, height, values)
    for j in range(first, last):
        x[j] /= panel[j * height + j]


@helper
def _backward(panel: RealPointer, height: int, first: int, last: int, x: RealPointer) -> None:
    for j in range(first, last):
        column, products = at(panel, j * height), zeros()
        for i in range(last, height, LANES):
            products += load(column, i, height) * load(x, i, height)
        x[j] -= total(products)
    for j in range(last - 1, first, -1):
        for k in range(first, j):
            x[k] -= panel[k * height + j] * x[j]


@kernel
def _solve(tree: Tree, panels: Reals, order: Ints, work: Reals, vector: Reals) -> None:
    x, local, count = at(work, 0), at(work, len(order)), len(tree.first) - 1
    for k in range(len(order)):
        x[k] = vector[order[k]]
    for turn in range(2 * count):
        front = turn if turn < count else 2 * count - 1 - turn
        pivots, height = _shape(tree, front)
        panel, rows = at(panels, tree.panel_start[front]), at(tree.rows, tree.row_start[front])
        for i in range(height):
            local[i] = x[rows[i]]
        for group in range(0, pivots, LANES):  # a triangle of pivots, and the rows below it
            first = group if turn < count else (pivots - 1 & -LANES) - group
            last = min(first + LANES, pivots)
            if turn < count:
                _forward(panel, height, first, last, local)
            else:
                _backward(panel, height, first, last, local)
        for i in range(height if turn < count else pivots):
            x[rows[i]] = local[i]
    for k in range(len(order)):
        vector[order[k]] = x[k]
