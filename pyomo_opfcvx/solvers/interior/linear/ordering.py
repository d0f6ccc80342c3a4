"""A fill-reducing order for a matrix that is a sum of dense elements.

This is approximate minimum fill on a quotient graph. Elements stay whole, so a block costs the
analysis its side, not its area, and blocks that overlap along a tree are taken from the leaves in.
An equation waits for its variables, so that its pivot is negative without any regularisation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.interior.jit import Ints, helper, kernel

_BUCKETS, _BUCKETS_PER_E_FOLD = 2048, 48
_CROWDED = 40  # equations; more of them than this, all waiting for one variable, make a dense front


class _Graph(NamedTuple):
    """Nodes that are in the same elements are merged, and one of them stands for all."""

    node_start: Ints  # each node's list of elements
    node_length: Ints
    node_lists: Ints
    element_start: Ints  # each element's list of nodes
    element_length: Ints
    weight: Ints  # the nodes that a node stands for; 0 once it is merged or eliminated
    size: Ints  # an element's weight; 0 once it is absorbed
    outside: Ints  # an element's weight outside the newest element
    seen: Ints  # the last step to look at an element
    degree: Ints
    waiting: Ints  # the variables that an equation still waits for
    next_merged: Ints  # a ring of the nodes that are merged
    signature: Ints
    first_alike: Ints  # a hash table of signatures
    next_alike: Ints
    after: Ints  # the queue: rings of nodes, each through its bucket's own node
    before: Ints


def elimination_steps(elements: Sparse, equations: Sparse) -> Array:
    """The step at which each node is eliminated. Nodes are the variables, then the equations.

    `elements` has a row for each dense element of the matrix, which lists its nodes.
    """
    count, width = elements.shape[1], equations.shape[1]
    is_dense = np.bincount(elements.indices, minlength=count) > 200 + 10 * math.sqrt(count)
    if is_dense.any():  # these would be scanned at every step, and come last anyway
        elements = elements @ sp.diags_array(1.0 * ~is_dense)
        elements.eliminate_zeros()
    awaited = _awaited(equations)
    waiting = np.bincount(awaited.indices + width, minlength=count) + is_dense
    by_node, total = elements.tocsc(), elements.shape[0] + count

    def lengths(matrix: Sparse, room: int) -> Array:
        return np.concatenate([np.diff(matrix.indptr), np.zeros(room, dtype=np.int64)])

    graph = _Graph(
        by_node.indptr.astype(np.int64),
        lengths(by_node, 0),
        by_node.indices.astype(np.int64),
        np.concatenate([elements.indptr, np.zeros(count, dtype=np.int64)]),
        lengths(elements, count),
        1 - is_dense.astype(np.int64),
        lengths(elements, count),
        np.zeros(total, dtype=np.int64),
        np.full(total, -1),
        np.full(count, count),
        waiting,
        np.arange(count),
        np.zeros(count, dtype=np.int64),
        np.full(count, -1),
        np.full(count, -1),
        np.arange(count + _BUCKETS + 1),
        np.arange(count + _BUCKETS + 1),
    )
    waiters = np.concatenate([awaited.indptr, np.full(count - width, awaited.nnz)]).astype(np.int64)
    lists = np.concatenate([elements.indices, np.zeros(elements.nnz + 2 * count, dtype=np.int64)])
    steps = np.full(count, total)
    _order(
        graph, lists, waiters, awaited.indices.astype(np.int64) + width, steps, np.full(count, -1)
    )
    return np.unique(steps, return_inverse=True)[1]


def _awaited(equations: Sparse) -> Sparse:
    """By columns, the equations that wait for each variable."""
    uses = np.bincount(equations.indices, minlength=equations.shape[1])
    is_crowded = uses > _CROWDED + 10 * equations.nnz / max(np.count_nonzero(uses), 1)
    if not is_crowded.any():
        return equations.tocsc()
    entries = equations.tocoo()
    has_others = np.bincount(entries.row, ~is_crowded[entries.col], equations.shape[0]) > 0
    kept = ~(is_crowded[entries.col] & has_others[entries.row])
    return sp.csc_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)


@helper
def _unlink(after: Ints, before: Ints, node: int) -> None:
    after[before[node]], before[after[node]] = after[node], before[node]
    after[node] = before[node] = node


@helper
def _link(after: Ints, before: Ints, node: int, bucket: int) -> None:
    after[node], before[node] = after[bucket], bucket
    before[after[bucket]] = node
    after[bucket] = node


@helper
def _bucket(degree: int, joined: int, weight: int) -> int:
    """By the fill for each node eliminated, given that `joined` neighbours are a clique already."""
    fill = (float(degree) * degree - float(joined) * joined) / weight
    return min(int(_BUCKETS_PER_E_FOLD * math.log(1.0 + max(fill, 0.0))), _BUCKETS - 1)


@helper
def _compact(g: _Graph, lists: Ints, elements: int) -> int:
    """Close the gaps that absorbed elements have left, and return the first free place."""
    free = 0
    for element in range(elements):
        start, g.element_start[element] = g.element_start[element], free
        if g.size[element]:
            for k in range(start, start + g.element_length[element]):
                lists[free] = lists[k]
                free += 1
    return free


@helper
def _refresh(g: _Graph, lists: Ints, newest: int, is_new: bool) -> int:
    """Absorb the elements inside the newest, merge its nodes that have become alike, and queue
    them afresh. Returns the lowest bucket used."""
    count, size, outside, weight, held = len(g.weight), g.size, g.outside, g.weight, g.node_lists
    start = g.element_start[newest]
    members = range(start, start + g.element_length[newest])
    for k in members:
        node = lists[k]
        for place in range(g.node_start[node], g.node_start[node] + g.node_length[node]):
            element = held[place]
            if g.seen[element] != newest:
                g.seen[element], outside[element] = newest, size[element]
            outside[element] -= weight[node]
    for k in members:
        node = lists[k]
        if not weight[node]:
            continue
        kept = first = g.node_start[node]
        reach, signature = size[newest], 0
        for place in range(first, first + g.node_length[node]):
            element = held[place]
            if element != newest and outside[element] > 0:
                held[kept] = element
                kept, reach, signature = kept + 1, reach + outside[element], signature + element
            elif element != newest:
                size[element] = 0
        held[kept] = newest
        g.node_length[node] = kept + 1 - first
        g.degree[node] = min(reach, g.degree[node] + (size[newest] if is_new else 0))
        if g.waiting[node]:
            continue
        _unlink(g.after, g.before, node)
        g.signature[node] = signature
        other = g.first_alike[signature % count]
        while other >= 0:
            is_alike = g.signature[other] == signature and g.node_length[other] == kept + 1 - first
            for place in range(kept - first if is_alike else 0):  # lists keep a common order
                is_alike &= held[first + place] == held[g.node_start[other] + place]
            if is_alike:
                weight[other] += weight[node]
                weight[node] = g.node_length[node] = 0
                g.degree[other] = min(g.degree[other], g.degree[node])
                g.next_merged[node], g.next_merged[other] = (
                    g.next_merged[other],
                    g.next_merged[node],
                )
                break
            other = g.next_alike[other]
        if other < 0:
            g.next_alike[node], g.first_alike[signature % count] = (
                g.first_alike[signature % count],
                node,
            )
    lowest = _BUCKETS
    for k in members:
        node = lists[k]
        if weight[node] and not g.waiting[node]:
            g.first_alike[g.signature[node] % count] = -1
            largest = 0
            for place in range(g.node_start[node], g.node_start[node] + g.node_length[node]):
                largest = max(largest, size[held[place]])
            own = weight[node]
            bucket = _bucket(g.degree[node] - own, largest - own, own)
            _link(g.after, g.before, node, count + bucket)
            lowest = min(lowest, bucket)
    return lowest


@kernel
def _order(
    g: _Graph, lists: Ints, waiter_start: Ints, waiters: Ints, steps: Ints, joined: Ints
) -> None:
    count = len(steps)
    given = len(g.size) - count
    free, lowest = g.element_start[given], 0
    for node in range(count):
        if not g.waiting[node]:
            reach = 1
            for place in range(g.node_start[node], g.node_start[node] + g.node_length[node]):
                reach += g.size[g.node_lists[place]] - 1
            g.degree[node] = reach
            _link(g.after, g.before, node, count + _bucket(reach - 1, 0, g.weight[node]))
    for newest in range(given + count):
        if newest >= given:
            while lowest < _BUCKETS and g.after[count + lowest] == count + lowest:
                lowest += 1
            if lowest == _BUCKETS:
                return
            pivot = node = g.after[count + lowest]
            _unlink(g.after, g.before, pivot)
            g.weight[pivot] = 0
            while steps[node] != newest:
                steps[node] = newest
                for k in range(waiter_start[node], waiter_start[node + 1]):
                    g.waiting[waiters[k]] -= 1
                node = g.next_merged[node]
            if free + count > len(lists):
                free = _compact(g, lists, newest)
            g.element_start[newest] = free
            for place in range(g.node_start[pivot], g.node_start[pivot] + g.node_length[pivot]):
                element = g.node_lists[place]
                start = g.element_start[element]
                for k in range(
                    start, start + (g.element_length[element] if g.size[element] else 0)
                ):
                    node = lists[k]
                    if g.weight[node] and joined[node] != newest:
                        joined[node], lists[free] = newest, node
                        g.size[newest] += g.weight[node]
                        free += 1
                g.size[element] = 0
            g.element_length[newest], g.node_length[pivot] = free - g.element_start[newest], 0
        if newest >= given or g.size[newest] > 2:
            lowest = min(lowest, _refresh(g, lists, newest, newest >= given))
