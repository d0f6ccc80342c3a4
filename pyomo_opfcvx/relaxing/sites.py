"""Group the buses by the Pyomo block that holds them, and give them names and a graph."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Block

from pyomo_opfcvx.algebra.polynomials import Polynomial, combine, single
from pyomo_opfcvx.model.staleness import lineage
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, Line
from pyomo_opfcvx.relaxing.rewriting.product_ranges import ProductRanges


@dataclass(eq=False)
class Site:
    """The islands whose smallest enclosing block is the same one."""

    block: Any
    buses: list[Bus]
    lines: list[Line]
    names: list[str]

    def graph(self) -> Graph:
        index = {bus: k for k, bus in enumerate(self.buses)}
        lines = self.lines
        return Graph(
            self.names,
            np.array([index[line.near] for line in lines], dtype=int),
            np.array([index[line.far] for line in lines], dtype=int),
            np.array([line.admittance or 1 for line in lines], dtype=complex),
            np.array([line.ratio for line in lines], dtype=complex),
            np.array([line.is_free for line in lines], dtype=bool),
        )

    @property
    def products(self) -> list[int]:
        lines = self.lines
        return [*(bus.square for bus in self.buses), *(k.c for k in lines), *(k.s for k in lines)]


def home_of(bus: Bus, buses: Buses) -> Block | None:
    symbol = bus.angle if bus.magnitude is None else bus.magnitude
    if bus.home is not None or symbol is None:
        return bus.home
    return buses.symbols.nodes[symbol].parent_block()


def find_sites(model: Block, buses: Buses) -> list[Site]:
    islands, members = buses.islands(), defaultdict(list)
    # In the order of the model's variables, and then the buses that it has none for.
    order = {bus: k for k, bus in enumerate(buses.all)}
    ordered = sorted(
        buses.all,
        key=lambda b: (
            b.name is None,
            b.parent is not None,
            b.name is None and b.magnitude or 0,
            order[b],
        ),
    )
    for bus in ordered:
        members[islands[bus]].append(bus)
    blocks = {
        first: _enclosing(model, [home_of(b, buses) for b in own]) for first, own in members.items()
    }
    sites: dict[int, Site] = {}
    for bus in ordered:
        block = blocks[islands[bus]]
        sites.setdefault(id(block), Site(block, [], [], [])).buses.append(bus)
    for line in sorted(buses.lines.values(), key=lambda line: line.is_distant):
        sites[id(blocks[islands[line.near]])].lines.append(line)
    for site in sites.values():
        site.names = _names(site, buses)
    return list(sites.values())


def joined(model: Block, sites: list[Site]) -> Site:
    """All sites as one, with their blocks' names in front of their buses' if there are several."""
    names = [
        name if len(sites) == 1 or site.block is model else f"{site.block.name}:{name}"
        for site in sites
        for name in site.names
    ]
    buses = [bus for site in sites for bus in site.buses]
    return Site(model, buses, [line for site in sites for line in site.lines], _unique(names))


def _enclosing(model: Block, homes: list[Block | None]) -> Block:
    chains = [list(lineage(home)) for home in {id(h): h for h in homes if h is not None}.values()]
    shared = set.intersection(*(set(map(id, chain)) for chain in chains)) if chains else set()
    if id(model) not in shared:
        return model
    return next(block for block in chains[0] if id(block) in shared)


def _names(site: Site, buses: Buses) -> list[str]:
    """A bus is called by its variable's index, or by that variable's name if indices clash."""
    nodes = buses.symbols.nodes

    def short(bus: Bus) -> str:
        symbol = bus.angle if bus.magnitude is None else bus.magnitude
        if bus.name is not None or symbol is None:
            return "slack" if bus.name is None else bus.name
        index = nodes[symbol].index()
        parts = (
            index
            if isinstance(index, tuple)
            else [nodes[symbol].local_name if index is None else index]
        )
        return ",".join(map(str, parts))

    names = {bus: short(bus) for bus in site.buses if bus.parent is None}
    counts = Counter(names.values())
    for bus, name in names.items():
        if counts[name] > 1:
            names[bus] = f"{bus.home.name}:{name}" if bus.is_given else buses.label(bus)
    return _unique([buses.label(bus) if bus.parent else names[bus] for bus in site.buses])


def _unique(names: list[str]) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "'"
        found[name] = None
    return list(found)


def half_planes(line: Line, products: ProductRanges) -> dict[str, Polynomial]:
    """The line's angle limits as forms that are at most zero; `angle_fixed` equals zero.

    A range wider than 180° is not convex in W, so it has none.
    """
    lower, upper = products.angles.limits.get(line, (-math.inf, math.inf))
    if not upper - lower <= math.pi + 1e-12:
        return {}
    c, s = single(line.c), single(line.s)

    def turned(angle: float) -> Polynomial:
        """Im(W e^(-j angle))"""
        weights = -math.sin(angle), math.cos(angle)
        return combine(*((k, part) for k, part in zip(weights, (c, s)) if abs(k) > 1e-15))

    is_signed = products.angles.signed_end(line) is not None
    if is_signed and lower != upper:
        return {}
    if lower < upper:
        return {"angle_min": combine((-1, turned(lower))), "angle_max": turned(upper)}
    if lower > upper:  # no angle is left, which only W = 0 can say
        return {"angle_fixed": s, "angle_min": c, "angle_max": combine((-1, c))}
    # The opposite direction solves the equation too, and is real if a magnitude can be negative.
    facing = {} if is_signed else {"angle_facing": turned(lower + math.pi / 2)}
    return {"angle_fixed": turned(lower)} | facing
