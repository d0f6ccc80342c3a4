"""Cliques of a chordal extension, chosen to keep the conic solver's work small."""

import heapq
import random
from collections.abc import Iterable, Sequence

import networkx as nx

Clique = tuple[int, ...]

# Another ordering is worth its time only while the factorisations would dwarf it.
_WORK_PER_BUS_AND_TRY = 4e5
_MOST_TRIES = 12


def block_work(size: int) -> int:
    """The operations to factorise the dense Hessian of a block of `size` buses, up to a factor."""
    return (size * (2 * size - 1)) ** 3


def total_work(blocks: Iterable[Sequence[int]]) -> int:
    return sum(block_work(len(block)) for block in blocks)


def chordal_cliques(graph: nx.Graph) -> list[Clique]:
    """The maximal cliques, of two buses or more, from the best of a few minimum-fill orderings."""
    best = _eliminate(graph, list(range(len(graph))))
    affordable = total_work(best) / (_WORK_PER_BUS_AND_TRY * len(graph))
    shuffler = random.Random(0)
    for _ in range(min(int(affordable), _MOST_TRIES)):
        cliques = _eliminate(graph, shuffler.sample(range(len(graph)), len(graph)))
        best = min(best, cliques, key=total_work)
    return best


def _eliminate(graph: nx.Graph, tie_break: list[int]) -> list[Clique]:
    """Eliminate the bus that adds the fewest new edges, until none is left."""
    neighbours = {bus: set(graph.adj[bus]) for bus in graph}

    def count_fill(bus: int) -> int:
        around = neighbours[bus]
        present = sum(len(around & neighbours[other]) for other in around)
        return (len(around) * (len(around) - 1) - present) // 2

    fill = {bus: count_fill(bus) for bus in graph}
    queue = [(fill[bus], len(neighbours[bus]), tie_break[bus], bus) for bus in graph]
    heapq.heapify(queue)
    cliques: list[Clique] = []
    separators: set[frozenset[int]] = set()
    while queue:
        queued_fill, degree, _, bus = heapq.heappop(queue)
        if bus not in neighbours or (queued_fill, degree) != (fill[bus], len(neighbours[bus])):
            continue
        around = neighbours.pop(bus)
        # A clique that is not maximal equals what an earlier elimination left behind.
        if around and frozenset((bus, *around)) not in separators:
            cliques.append(tuple(sorted((bus, *around))))
        separators.add(frozenset(around))
        changed = set(around)
        for a in around:
            neighbours[a].remove(bus)
        for a in around if queued_fill else ():
            for b in around - neighbours[a] - {a}:
                for witness in (neighbours[a] & neighbours[b]) - around:
                    fill[witness] -= 1
                    changed.add(witness)
                neighbours[a].add(b)
                neighbours[b].add(a)
        for a in around:
            fill[a] = count_fill(a)
        for a in changed:
            heapq.heappush(queue, (fill[a], len(neighbours[a]), tie_break[a], a))
    return cliques
