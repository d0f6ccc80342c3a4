"""Cliques of a chordal extension, chosen to keep the conic solver's work small."""

import heapq
import random
from collections.abc import Callable, Iterable
from functools import cache
from itertools import count
from typing import NamedTuple

import networkx as nx

Clique = frozenset[int]
Adjacency = dict[int, set[int]]
Bias = Callable[[int, int], float]  # the weight of a bus's fill, from the bus and its degree

# Looking for a cheaper ordering may take this share of the solve, and this many seconds. Both are
# reckoned from the sizes, not from a clock, so that the cliques are always the same.
_SEARCH_SHARE, _LONGEST_SEARCH, _HURRIED_SEARCH = 0.08, 8.0, 0.7
_SECONDS_PER_BUS, _SECONDS_PER_PATCH, _SECONDS_PER_CUBE = 6e-5, 1e-3, 3.5e-7
_ITERATIONS = 40
_HOPELESS = 1000.0  # seconds of solving that no ordering will mend
_PATCH_GROWTH = 2, 5  # a patch has this many times the buses of the clique that it grows from
_WORTH_MERGING = 3e-6  # seconds an iteration


class _Costs(NamedTuple):
    """A solver's seconds an iteration for a clique of some size, less those for a separator."""

    clique: Callable[[int], float]
    separator: Callable[[int], float]

    def of(self, tree: nx.Graph) -> float:
        saved = sum(self.separator(len(a & b)) for a, b in tree.edges)
        return sum(self.clique(len(clique)) for clique in tree) - saved


def _front(size: int) -> float:
    return 1.2e-11 * (size * (size + 2)) ** 3 + 4e-9 * size**4


# With real cones, each block's whole Hessian is factorised. With Hermitian ones, only the part
# that the next block does not share.
_REAL = _Costs(lambda size: 3e-11 * (size * (2 * size - 1)) ** 3, lambda size: 0.0)
_HERMITIAN = _Costs(
    cache(lambda k: _front(k) + 1.5e-6 + 1e-7 * k**2 + 1.2e-8 * k**3 + 1.3e-9 * k**4),
    cache(lambda size: _front(size) - 5e-10 * size**4),
)


def chordal_cliques(
    graph: nx.Graph, largest: int | None = None, hermitian: bool = False, hurried: bool = False
) -> list[tuple[int, ...]]:
    """The maximal cliques, of two buses or more, of a chordal graph that contains this one.

    They are chosen for a solver with real cones, or for ours with `hermitian` ones, which gains
    from merging cliques that mostly overlap. Cliques of more than `largest` buses are replaced by
    smaller ones that cover their edges. Be `hurried` if the cliques may never be solved on.
    """
    adjacency = {bus: set(graph.adj[bus]) for bus in graph}
    costs = _HERMITIAN if hermitian else _REAL
    tree = _clique_tree({bus: set(around) for bus, around in adjacency.items()}, _plain)
    if largest is None or all(len(clique) <= largest for clique in tree):
        tree = _improved(tree, adjacency, costs, _HURRIED_SEARCH if hurried else _LONGEST_SEARCH)
    if hermitian:
        _merge(tree, costs, largest or len(adjacency))
    cliques = tree if largest is None else _split(tree, adjacency, max(largest, 2))
    return [tuple(sorted(clique)) for clique in cliques if len(clique) > 1]


def _plain(bus: int, degree: int) -> float:
    return 1.0


def _improved(tree: nx.Graph, adjacency: Adjacency, costs: _Costs, seconds: float) -> nx.Graph:
    """The largest cliques set the cost. Try weighing fill against degree, and then order patches
    of the clique tree around them afresh, at random, keeping what comes out cheaper."""
    solving = _ITERATIONS * costs.of(tree)
    left = min(_SEARCH_SHARE * solving, seconds) if solving < _HOPELESS else 0.0
    left -= (one_ordering := _SECONDS_PER_BUS * len(adjacency))
    for bias in (lambda _, degree: (degree + 1) ** -0.5, lambda _, degree: 1 / (degree + 1)):
        if left > one_ordering:
            other = _clique_tree({bus: set(around) for bus, around in adjacency.items()}, bias)
            tree, left = min(tree, other, key=costs.of), left - one_ordering
    chance = random.Random(0)
    while left > 10 * _SECONDS_PER_PATCH and (cliques := [c for c in tree if len(c) > 4]):
        for seed in chance.choices(cliques, [costs.clique(len(c)) for c in cliques], k=10):
            left -= _SECONDS_PER_PATCH + _SECONDS_PER_CUBE * len(seed) ** 3
            if seed in tree and left > 0:
                _reorder_patch(tree, adjacency, seed, costs, chance)
    return tree


def _merge(tree: nx.Graph, costs: _Costs, largest: int) -> None:
    """Join neighbouring cliques while that saves time, the greatest saving first."""
    queue: list[tuple[float, int, Clique, Clique]] = []
    offers = count()

    def offer(a: Clique, b: Clique) -> None:
        shared = len(a & b)
        apart = costs.clique(len(a)) + costs.clique(len(b)) - costs.separator(shared)
        size = len(a) + len(b) - shared
        if size <= largest and (saving := apart - costs.clique(size)) > _WORTH_MERGING:
            heapq.heappush(queue, (-saving, next(offers), a, b))

    for a, b in tree.edges:
        offer(a, b)
    while queue:
        *_, a, b = heapq.heappop(queue)
        if tree.has_edge(a, b):
            tree.add_node(whole := a | b)
            _absorb(tree, a, whole)
            _absorb(tree, b, whole)
            for other in tree[whole]:
                offer(whole, other)


def _split(tree: nx.Graph, adjacency: Adjacency, largest: int) -> list[Clique]:
    """Eliminate each huge clique's own buses again, from the leaves in, by mini-buckets: the
    edges and separators that hold a bus are joined into several cliques instead of one."""
    kept = [clique for clique in tree if len(clique) <= largest]
    huge = tree.subgraph([clique for clique in tree if len(clique) > largest])
    parts: list[Clique] = []
    for region in nx.connected_components(huge):
        root = max(region, key=lambda clique: (len(clique), sorted(clique)))
        buses, parent = frozenset().union(*region), nx.dfs_predecessors(huge, root)
        pending = {frozenset((a, b)) for a in buses for b in adjacency[a] & buses}
        pending |= {small & buses for big in region for small in tree[big] if small not in region}
        for clique in nx.dfs_postorder_nodes(huge, root):
            for bus in sorted(clique - parent.get(clique, frozenset())):
                bucket = {piece for piece in pending if bus in piece}
                groups = _grouped(bucket, largest)
                parts += groups
                pending = (pending - bucket) | {g - {bus} for g in groups if len(g) > 2}
    holding: dict[int, list[Clique]] = {}
    for clique in sorted([*kept, *parts], key=len, reverse=True):
        if not any(clique <= other for other in holding.get(min(clique), ())):
            for bus in clique:
                holding.setdefault(bus, []).append(clique)
    return [clique for bus, cliques in holding.items() for clique in cliques if bus == min(clique)]


def _grouped(pieces: Iterable[Clique], largest: int) -> list[Clique]:
    """Put each piece, largest first, with the group that it adds least to."""
    groups: list[Clique] = []
    for piece in sorted(pieces, key=lambda piece: (-len(piece), sorted(piece))):
        fitting = [k for k, group in enumerate(groups) if len(group | piece) <= largest]
        if fitting:
            groups[min(fitting, key=lambda k: len(piece - groups[k]))] |= piece
        else:
            groups.append(piece)
    return groups


def _reorder_patch(
    tree: nx.Graph, adjacency: Adjacency, seed: Clique, costs: _Costs, chance: random.Random
) -> None:
    """Try another ordering near one clique, and keep it unless it is dearer."""
    patch, buses = {seed}, set(seed)
    border = {other: other & seed for other in tree[seed]}  # with their separators
    wanted = len(seed) * chance.uniform(*_PATCH_GROWTH)
    while border and len(buses) < wanted:
        joining = max(border, key=lambda other: len(border[other]) + 2 * chance.random())
        del border[joining]
        patch.add(joining)
        buses |= joining
        border |= {other: other & joining for other in tree[joining] if other not in patch}
    # The rest of the tree stays valid as long as each separator stays within a clique.
    local = {bus: adjacency[bus] & buses for bus in buses}
    for separator in border.values():
        for bus in separator:
            local[bus] |= separator - {bus}
    noise = {bus: 1 + chance.random() for bus in buses}
    power = -chance.random()
    fresh = _clique_tree(local, lambda bus, degree: noise[bus] * (degree + 1) ** power)
    if costs.of(fresh) > costs.of(tree.subgraph(patch)):
        return
    tree.remove_nodes_from(patch)
    tree.update(fresh)
    for other, separator in border.items():
        tree.add_edge(other, next(clique for clique in fresh if separator <= clique))
    for other, separator in border.items():
        if separator in tree[other]:  # not maximal
            _absorb(tree, separator, other)


def _absorb(tree: nx.Graph, part: Clique, whole: Clique) -> None:
    tree.add_edges_from([(whole, other) for other in tree[part] if other != whole])
    tree.remove_node(part)


def _clique_tree(neighbours: Adjacency, bias: Bias) -> nx.Graph:
    eliminated = _eliminate(neighbours, bias)
    position = {bus: k for k, (bus, _) in enumerate(eliminated)}
    tree = nx.Graph()
    home: dict[int, int] = {}  # the clique that holds a bus and all it left behind
    # Going backwards, each bus either extends its parent's clique or starts a new one.
    members: list[set[int]] = []
    links = []
    for bus, around in reversed(eliminated):
        parent = home[min(around, key=position.__getitem__)] if around else None
        if parent is not None and len(members[parent]) == len(around):
            members[parent].add(bus)
            home[bus] = parent
        else:
            home[bus] = len(members)
            links += [] if parent is None else [(parent, len(members))]
            members.append({bus, *around})
    cliques = list(map(frozenset, members))
    tree.add_nodes_from(cliques)
    tree.add_edges_from((cliques[a], cliques[b]) for a, b in links)
    return tree


def _eliminate(neighbours: Adjacency, bias: Bias) -> list[tuple[int, set[int]]]:
    """Remove the bus that adds the fewest new edges, until none is left. This uses up the graph."""

    def count_fill(bus: int) -> int:
        around = neighbours[bus]
        present = sum([len(around & neighbours[other]) for other in around])
        return (len(around) * (len(around) - 1) - present) // 2

    def rank(bus: int) -> tuple[float, int, int]:
        degree = len(neighbours[bus])
        return fill[bus] * bias(bus, degree), degree, bus

    fill = {bus: count_fill(bus) for bus in neighbours}
    ranks = {bus: rank(bus) for bus in neighbours}
    queue = list(ranks.values())
    heapq.heapify(queue)
    eliminated = []
    while queue:
        score, _, bus = entry = heapq.heappop(queue)
        if entry is not ranks[bus]:
            continue
        around = neighbours[bus]
        changed = set(around)
        for a in around if score else ():
            for b in around - neighbours[a] - {a}:
                common = neighbours[a] & neighbours[b]
                for witness in common:
                    fill[witness] -= 1
                changed |= common
                for end, other in ((a, b), (b, a)):
                    fill[end] += len(neighbours[end]) - len(common)
                    neighbours[end].add(other)
        for a in around:
            fill[a] -= len(neighbours[a]) - len(around)
            neighbours[a].remove(bus)
        eliminated.append((bus, neighbours.pop(bus)))
        for a in changed - {bus}:
            ranks[a] = rank(a)
            heapq.heappush(queue, ranks[a])
    return eliminated
