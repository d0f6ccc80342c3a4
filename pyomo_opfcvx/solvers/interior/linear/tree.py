"""The symbolic analysis: dense fronts in a tree, and where each one's numbers are kept."""

from __future__ import annotations

import heapq
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.jit import Ints, helper, kernel
from pyomo_opfcvx.solvers.interior.linear.ordering import elimination_steps

# Nanoseconds for a front, for an entry of its panel and of its update, and for a multiplication.
_PER_FRONT, _PER_PANEL_ENTRY, _PER_UPDATE_ENTRY, _PER_PRODUCT = 1000.0, 4.0, 1.0, 0.07
_WIDEST_PANEL = 512  # a panel is factorised by one thread, and stored with its upper triangle
_SMALLEST_SHARED = 300  # rows; a smaller front is not worth the threads' meeting


class Tree(NamedTuple):
    """Fronts in postorder, over nodes that are numbered in their order of elimination."""

    first: Ints  # a front's pivots are the nodes from its first to the next front's
    row_start: Ints
    rows: Ints  # a front's nodes, ascending, and so with its pivots first
    in_parent: Ints  # the place of each of those in the parent's front
    child_start: Ints
    children: Ints
    panel_start: Ints


class Analysis:
    def __init__(self, elements: Sparse, equations: Sparse) -> None:
        """`elements` lists the variables of each dense part of H, in [H E'; E 0]."""
        elements = _with_equations(elements, equations)
        steps = elimination_steps(elements, equations)
        is_equation = np.arange(len(steps)) >= equations.shape[1]
        self.order = np.lexsort((is_equation, steps))
        first = _starts(np.bincount(steps))
        row_start, _, parent = _fronts(elements, _inverse(self.order), first)
        fronts = np.empty(len(parent), dtype=np.int64)
        _amalgamate(np.diff(first), np.diff(row_start), parent, fronts)
        fronts = np.unique(fronts, return_inverse=True)[1][steps]
        self.order = np.lexsort((steps, is_equation, fronts))
        self.position = _inverse(self.order)
        first = _starts(np.bincount(fronts))
        is_cut = (np.arange(len(steps)) - first[fronts[self.order]]) % _WIDEST_PANEL == 0
        first = np.append(np.flatnonzero(is_cut), len(steps))
        row_start, rows, self.parent = _fronts(elements, self.position, first)
        pattern = sp.csr_array(
            (np.ones(len(rows), dtype=bool), rows, row_start), (len(self.parent), len(steps))
        )
        pattern.sort_indices()
        self.pivots, self.heights = np.diff(first), np.diff(row_start)
        self.front_of = np.repeat(np.arange(len(self.pivots)), self.pivots)
        below = np.flatnonzero(self.parent >= 0)
        self.tree = Tree(
            first,
            row_start,
            pattern.indices.astype(np.int64),
            np.zeros(len(rows), dtype=np.int64),
            _starts(np.bincount(self.parent[below], minlength=len(self.parent))),
            below[np.argsort(self.parent[below], kind="stable")],
            _starts(self.pivots * self.heights),
        )
        parents = np.repeat(np.maximum(self.parent, 0), self.heights)
        self.tree.in_parent[:] = self.places(parents, self.tree.rows)
        self.seconds = 1e-9 * _cost(self.pivots, self.heights)

    @property
    def operations(self) -> float:
        rest = self.heights - self.pivots
        return float(np.sum(self.heights**3.0 - rest**3.0) / 3)

    def effort(self, weight: float) -> tuple[float, float]:
        """The seconds and bytes of a factorisation, if each node stood for `weight` unknowns."""
        pivots, heights = weight * self.pivots, weight * self.heights
        updates = ((heights - pivots) ** 2 / 2).astype(np.int64)
        room = self.stack_places(updates, self.lanes(1))[1]
        return 1e-9 * float(_cost(pivots, heights).sum()), 8 * (float(pivots @ heights) + room)

    def places(self, fronts: Array, positions: Array) -> Array:
        """The row of each front that holds the node at each position."""
        places = np.empty(len(fronts), dtype=np.int64)
        _search(self.tree.row_start, self.tree.rows, fronts, positions, places)
        return places

    def targets(self, rows: Array, columns: Array) -> Array:
        """Where the matrix's entries between these nodes are, in the panels."""
        rows, columns = self.position[rows], self.position[columns]
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        fronts, tree = self.front_of[columns], self.tree
        across = (columns - tree.first[fronts]) * self.heights[fronts]
        return tree.panel_start[fronts] + across + self.places(fronts, rows)

    def lanes(self, count: int) -> Array:
        """For each front the thread that has its subtree, or `count` if all must share it."""
        lanes = np.zeros(len(self.parent), dtype=np.int64)
        if count == 1:
            return lanes
        start, children = self.tree.child_start, self.tree.children
        work = self.seconds.tolist()
        for front, parent in enumerate(self.parent.tolist()):
            if parent >= 0:
                work[parent] += work[front]
        heap = [(-work[root], root) for root in np.flatnonzero(self.parent < 0).tolist()]
        heapq.heapify(heap)
        lanes[:] = -1
        while heap:
            loads, dealt = [0.0] * count, {}
            for negated, root in sorted(heap):
                dealt[root] = lane = loads.index(min(loads))
                loads[lane] -= negated
            top = heap[0][1]
            idle = max(loads) - sum(loads) / count
            price = self.seconds[top] * (0.2 if self.heights[top] >= _SMALLEST_SHARED else 1)
            if idle <= max(price, 0.02 * max(loads)) or np.count_nonzero(lanes == count) > 200:
                lanes[list(dealt)] = list(dealt.values())
                break
            lanes[heapq.heappop(heap)[1]] = count
            for child in children[start[top] : start[top + 1]].tolist():
                heapq.heappush(heap, (-work[child], child))
        for front in np.flatnonzero(lanes < 0)[::-1].tolist():
            lanes[front] = lanes[self.parent[front]]
        return lanes

    def stack_places(self, sizes: Array, lanes: Array) -> tuple[Array, int]:
        """Where each front's update waits for its parent, and the room that all need.

        A lane has two stacks, so that a parent can be built on one from its children on the other.
        """
        stacks, places = 2 * lanes, np.empty(len(sizes), dtype=np.int64)
        peaks = np.zeros(2 * lanes.max(initial=0) + 2, dtype=np.int64)
        _stack(self.tree, sizes, stacks, places, np.zeros_like(peaks), peaks)
        return places + _starts(peaks)[stacks], int(peaks.sum())

    def is_worth_sharing(self, front: int) -> bool:
        return self.heights[front] >= _SMALLEST_SHARED


def _with_equations(elements: Sparse, equations: Sparse) -> Sparse:
    """Each coefficient of an equation is an element of two nodes."""
    height, width = equations.shape
    own = width + np.repeat(np.arange(height), np.diff(equations.indptr))
    elements = elements[np.diff(elements.indptr) > 1]
    nodes = np.concatenate([elements.indices, np.column_stack([equations.indices, own]).ravel()])
    starts = np.concatenate([elements.indptr, elements.nnz + 2 * np.arange(1, equations.nnz + 1)])
    return sp.csr_array((np.ones(len(nodes)), nodes, starts), (len(starts) - 1, width + height))


def _starts(lengths: Array) -> Array:
    return np.concatenate([np.zeros(1, dtype=np.int64), np.cumsum(lengths)])


def _inverse(order: Array) -> Array:
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    return position


def _fronts(elements: Sparse, position: Array, first: Array) -> tuple[Array, Array, Array]:
    """Each front's rows, and its parent. An element enters at the first of its nodes."""
    count, nodes = len(first) - 1, position[elements.indices]
    front_of = np.repeat(np.arange(count), np.diff(first))
    homes = front_of[np.minimum.reduceat(nodes, elements.indptr[:-1])]
    entering = sp.csr_array(
        (
            np.ones(len(nodes), dtype=bool),
            np.repeat(homes, np.diff(elements.indptr)),
            np.arange(len(nodes) + 1),
        ),
        (len(nodes), count),
    ).tocsc()
    given = entering.indptr.astype(np.int64), nodes[entering.indices]
    row_start, room = np.zeros(count + 1, dtype=np.int64), 4 * len(nodes) + len(position)
    while True:
        rows, parent = np.empty(room, dtype=np.int64), np.full(count, -1)
        if _gather_rows(first, front_of, *given, row_start, rows, parent):
            return row_start, rows[: row_start[-1]], parent
        room *= 4


@helper
def _filled(count: int) -> Ints:
    numbers = np.empty(count, np.int64)
    for k in range(count):
        numbers[k] = -1
    return numbers


@kernel
def _gather_rows(
    first: Ints,
    front_of: Ints,
    given_start: Ints,
    given: Ints,
    row_start: Ints,
    rows: Ints,
    parent: Ints,
) -> bool:
    """False if `rows` is too short."""
    count, free = len(parent), 0
    seen, eldest, sibling = _filled(len(front_of)), _filled(count), _filled(count)
    for front in range(count):
        if free + len(front_of) - first[front] > len(rows):
            return False
        for node in range(first[front], first[front + 1]):
            rows[free] = node
            free += 1
        source, start, stop = given, given_start[front], given_start[front + 1]
        child, nearest = eldest[front], len(front_of)
        while True:
            for k in range(start, stop):
                node = source[k]
                if node >= first[front + 1] and seen[node] != front:
                    seen[node], rows[free] = front, node
                    free, nearest = free + 1, min(nearest, node)
            if child < 0:
                break
            source, start, stop, child = (
                rows,
                row_start[child],
                row_start[child + 1],
                sibling[child],
            )
        row_start[front + 1] = free
        if nearest < len(front_of):
            parent[front] = above = front_of[nearest]
            sibling[front], eldest[above] = eldest[above], front
    return True


@helper
def _cost(pivots: Any, height: Any) -> Any:
    """Nanoseconds, for one front or for arrays of them."""
    rest = 1.0 * (height - pivots)
    products = pivots * (rest * height / 2 + pivots * pivots / 6)
    entries = _PER_PANEL_ENTRY * pivots * (height + rest) / 2 + _PER_UPDATE_ENTRY * rest * rest / 2
    return _PER_FRONT + entries + _PER_PRODUCT * products


@kernel
def _amalgamate(pivots: Ints, heights: Ints, parent: Ints, fronts: Ints) -> None:
    """Merge children into their parents where that saves time. `fronts` gets the rank, in a
    postorder, of the front that each ends up in."""
    count = len(parent)
    merged, span, free = _filled(count), _filled(count), _filled(count)
    eldest, sibling = _filled(count), _filled(count)
    for front in range(count):
        span[front] = 1
        while True:
            best, most, child, previous = -1, 0.0, eldest[front], -1
            while child >= 0:
                own = pivots[child]
                saving = _cost(own, heights[child]) + _cost(pivots[front], heights[front])
                saving -= _cost(pivots[front] + own, heights[front] + own)
                if merged[child] < 0 and saving > 0:
                    previous = child
                    if saving > most:
                        best, most = child, saving
                elif previous < 0:
                    eldest[front] = sibling[child]
                else:
                    sibling[previous] = sibling[child]
                child = sibling[child]
            if best < 0:
                break
            merged[best] = front
            pivots[front] += pivots[best]
            heights[front] += pivots[best]
        if parent[front] >= 0:
            sibling[front], eldest[parent[front]] = eldest[parent[front]], front
    for front in range(count):
        if parent[front] >= 0:
            span[parent[front]] += span[front]
    end = count
    for front in range(count - 1, -1, -1):
        above = parent[front]
        if above < 0:
            last, end = end, end - span[front]
        else:
            last = free[above]
            free[above] -= span[front]
        free[front] = last - 1
        fronts[front] = last - 1 if merged[front] < 0 else fronts[above]


@kernel
def _search(row_start: Ints, rows: Ints, fronts: Ints, nodes: Ints, places: Ints) -> None:
    for k in range(len(nodes)):
        low = start = row_start[fronts[k]]
        length = row_start[fronts[k] + 1] - start
        while length > 1:
            half = length >> 1
            low += half if rows[low + half] <= nodes[k] else 0
            length -= half
        places[k] = low - start


@kernel
def _stack(tree: Tree, sizes: Ints, stacks: Ints, places: Ints, tops: Ints, peaks: Ints) -> None:
    for front in range(len(sizes) - 1, -1, -1):
        for k in range(tree.child_start[front], tree.child_start[front + 1]):
            stacks[tree.children[k]] += 1 - stacks[front] % 2
    is_spent = _filled(len(sizes))
    under, newest = _filled(len(sizes)), _filled(len(tops))
    for front in range(len(sizes)):
        stack = stacks[front]
        while newest[stack] >= 0 and is_spent[newest[stack]] > 0:
            tops[stack], newest[stack] = places[newest[stack]], under[newest[stack]]
        places[front], under[front], newest[stack] = tops[stack], newest[stack], front
        tops[stack] += sizes[front]
        peaks[stack] = max(peaks[stack], tops[stack])
        for k in range(tree.child_start[front], tree.child_start[front + 1]):
            # A shared front runs after all the lanes, so what it needs from them must stay.
            if stacks[tree.children[k]] // 2 == stack // 2:
                is_spent[tree.children[k]] = 1
