"""A user's model, as a convex model that is linear in the voltage products."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.core import Block, ComponentUID, Reals, Var

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model import cut_sources
from pyomo_opfcvx.model.block import block_solution
from pyomo_opfcvx.model.expressions import set_values
from pyomo_opfcvx.model.formulations import ROPF3
from pyomo_opfcvx.model.staleness import lineage
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.relaxing.egret_solution import PriceReader, egret_solution
from pyomo_opfcvx.relaxing.networks import Site, describe, find_sites
from pyomo_opfcvx.relaxing.transformation import relax, require_concrete


@dataclass(frozen=True, eq=False)
class FoundNetwork:
    block: Any
    network: Network | None
    base_mva: float | None
    buses: Array
    site: Site

    def solution(self, total_cost: float, read_prices: PriceReader | None) -> ModelData | None:
        block = self.block
        if self.network is None:
            return egret_solution(self.site, total_cost, read_prices)
        if read_prices is None:
            return block_solution(block, None)
        active, reactive = (read_prices(b.values()) for b in (block.p_balance, block.q_balance))
        return block_solution(block, active + 1j * reactive)


@dataclass(eq=False)
class Lifting:
    model: Block
    graph: Graph
    products: list[Node]
    angle_limits: Array
    counterparts: list[tuple[Node, Node]]
    integers: list[Node]
    is_exact: bool
    name: str
    networks: list[FoundNetwork]
    dropped: list[str]
    notes: list[str] = field(default_factory=list)
    loosened: list[str] = field(default_factory=list)

    def original_name(self, constraint: Node) -> str:
        return constraint.name

    def set_voltages(self, products: Array) -> None:
        squared, mutual = self.graph.split(products)
        for found in self.networks:
            own = mutual[np.isin(self.graph.from_bus, found.buses)]
            values = np.concatenate([squared[found.buses], own.real, own.imag])
            set_values(found.site.products.variables, values)
            found.site.recover_voltages()

    def settle(self) -> None:
        for found in self.networks:
            found.site.recompute_products()

    def magnitudes(self) -> Array:
        return np.concatenate([found.site.voltages()[0] for found in self.networks])


def lift(
    model: Block, *, voltages: Any = None, data: Any = None, drop_unsupported: bool = False
) -> Lifting:
    """The model is not changed. A sub-block is taken alone, without the rest of its model."""
    require_concrete(model)
    sites = find_sites(model, data)
    *_, root = lineage(model)
    copy = whole = root.clone()
    if model is not root:
        copy = ComponentUID(model, context=root).find_component_on(whole)
    pairs = list(zip(root.component_data_objects(Var), whole.component_data_objects(Var)))
    relax(copy, ROPF3(), data, drop_unsupported, alone=True)
    pairs = [(own, other) for own, other in pairs if not other.fixed]
    integers = [own for own, _ in pairs if not own.is_continuous()]
    for _, other in pairs:
        if not other.is_continuous():
            other.bounds, other.domain = other.bounds, Reals
    parts, limits = [], []
    for site in find_sites(copy, data):
        site.block.coupling.line.deactivate()
        parts.append(site.products)
        rows = cut_sources.sector_rows(site.block)
        limits.append(cut_sources.angles_within(rows, site.products.c, site.products.s))
    starts = np.cumsum([0, *(part.graph.bus_count for part in parts)])
    graphs = [part.graph for part in parts]
    prefixes = [f"{site.block.name}:" if len(sites) > 1 else "" for site in sites]
    graph = Graph(
        [prefix + bus for prefix, g in zip(prefixes, graphs) for bus in g.buses],
        np.concatenate([g.from_bus + start for g, start in zip(graphs, starts)]),
        np.concatenate([g.to_bus + start for g, start in zip(graphs, starts)]),
        np.concatenate([g.admittance for g in graphs]),
        np.concatenate([g.ratio for g in graphs]),
        np.concatenate([g.shifted for g in graphs]),
    )
    networks = [
        FoundNetwork(
            site.block, site.network, site.data.data["system"]["baseMVA"], np.arange(a, b), site
        )
        for site, a, b in zip(sites, starts, starts[1:])
    ]
    blocks = copy.block_data_objects(active=True)
    return Lifting(
        copy,
        graph,
        [v for name in ("vmsq", "c", "s") for part in parts for v in getattr(part, name)],
        np.hstack(limits),
        pairs,
        integers,
        all(site.is_exact for site in sites),
        sites[0].data.data["system"].get("model_name", describe(model)),
        networks,
        [name for block in blocks for name in getattr(block, "opfcvx_dropped", ())],
    )
