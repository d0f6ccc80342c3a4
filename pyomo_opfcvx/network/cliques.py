"""Cliques of a chordal extension, chosen to keep the conic solver's work small."""

import heapq
import random
from collections.abc import Callable, Iterable, Sequence

import networkx as nx

Clique = frozenset[int]
Adjacency = dict[int, set[int]]

# Another local reordering is worth its time only while the factorisations would dwarf it.
_WORK_PER_TRY = 6e6
_MOST_TRIES = 300
_HOPELESS_WORK = 3e11  # beyond any solve, whatever the ordering
_PATCH_GROWTH = 2, 5  # a patch has this many times the buses of the clique that it grows from


def block_work(size: int) -> int:
    """The operations to factorise the dense Hessian of a block of `size` buses, up to a factor."""
    return (size * (2 * size - 1)) ** 3


def total_work(blocks: Iterable[Sequence[int] | Clique]) -> int:
    return sum(block_work(len(block)) for block in blocks)


def chordal_cliques(graph: nx.Graph, largest: int | None = None) -> list[tuple[int, ...]]:
    """The maximal cliques, of two buses or more, of a chordal graph that contains this one.

    A minimum-fill ordering comes first. The largest cliques set the cost, so patches of the clique
    tree around them are then ordered afresh, at random, and kept when they come out cheaper.
    Cliques of more than `largest` buses are replaced by smaller ones that cover their edges.
    """
    adjacency = {bus: set(graph.adj[bus]) for bus in graph}
    tree = _clique_tree({bus: set(around) for bus, around in adjacency.items()}, lambda bus: 1.0)
    chance, work, tries = random.Random(0), total_work(tree), 0
    while work < _HOPELESS_WORK and tries + 10 < min(work / _WORK_PER_TRY, _MOST_TRIES):
        cliques = [clique for clique in tree if len(clique) > 4]
        weights = [block_work(len(clique)) for clique in cliques]
        for seed in chance.choices(cliques, weights, k=10) if cliques else ():
            if seed in tree:
                work -= _reorder_patch(tree, adjacency, seed, chance)
        tries += 10
    cliques = tree if largest is None else _split(tree, adjacency, max(largest, 2))
    return [tuple(sorted(clique)) for clique in cliques if len(clique) > 1]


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
    tree: nx.Graph, adjacency: Adjacency, seed: Clique, chance: random.Random
) -> int:
    """Try another ordering near one clique, and return the work that it saved."""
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
    fresh = _clique_tree(local, noise.__getitem__)
    saving = total_work(patch) - total_work(fresh)
    if saving < 0:
        return 0
    tree.remove_nodes_from(patch)
    tree.update(fresh)
    for other, separator in border.items():
        tree.add_edge(other, next(clique for clique in fresh if separator <= clique))
    for other, separator in border.items():
        if separator in tree[other]:  # not maximal
            _absorb(tree, separator, other)
            saving += block_work(len(separator))
    return saving


def _absorb(tree: nx.Graph, part: Clique, whole: Clique) -> None:
    tree.add_edges_from([(whole, other) for other in tree[part] if other != whole])
    tree.remove_node(part)


def _clique_tree(neighbours: Adjacency, bias: Callable[[int], float]) -> nx.Graph:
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


def _eliminate(neighbours: Adjacency, bias: Callable[[int], float]) -> list[tuple[int, set[int]]]:
    """Remove the bus that adds the fewest new edges, until none is left. This uses up the graph."""

    def count_fill(bus: int) -> int:
        around = neighbours[bus]
        present = sum([len(around & neighbours[other]) for other in around])
        return (len(around) * (len(around) - 1) - present) // 2

    fill = {bus: count_fill(bus) for bus in neighbours}
    queue = [(fill[bus] * bias(bus), len(neighbours[bus]), bus) for bus in neighbours]
    heapq.heapify(queue)
    eliminated = []
    while queue:
        score, degree, bus = heapq.heappop(queue)
        if bus not in neighbours or (score, degree) != (
            fill[bus] * bias(bus),
            len(neighbours[bus]),
        ):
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
            heapq.heappush(queue, (fill[a] * bias(a), len(neighbours[a]), a))
    return eliminated
