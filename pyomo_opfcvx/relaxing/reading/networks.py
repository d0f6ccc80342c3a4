"""The networks that need no search: our own blocks, and models that are relaxations already."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from egret.data.model_data import ModelData
from pyomo.core import Block

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.polynomials import combine, single
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model import cut_sources
from pyomo_opfcvx.model.block import OPFBlockData, network_of
from pyomo_opfcvx.model.formulations import AC
from pyomo_opfcvx.model.staleness import range_of
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.relaxing.products import Products
from pyomo_opfcvx.relaxing.reading import block_definitions, egret_models
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, Line
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row

RECORD = "opfcvx_products"  # the attribute of a coupling that `opfcvx.relax` filled


@dataclass(frozen=True, eq=False)
class KnownNetwork:
    """A block whose solution can be written as Egret data, if there is data."""

    block: Any
    data: ModelData | None
    network: Network | None = None  # for an OPFBlock


def describe(block: Block) -> str:
    """A block's name for a message. Pyomo calls a model without one "unknown"."""
    if block.parent_block() is not None:
        return f"block {block.name}"
    return "the model" if block.name == "unknown" else f"model {block.name}"


class Declarations:
    """`replaced` are the constraints that new cones stand in for, and `fill` their variables."""

    def __init__(self, model: Block, buses: Buses, data: Any) -> None:
        self.buses = buses
        self.known: list[KnownNetwork] = []
        self.replaced: list[Node] = []
        self.fill: list[Node] = []
        self.ties: list[Row] = []
        self.couplings: list[Block] = []  # those that hold cones now
        self.relaxed: list[Block] = []  # the blocks that are relaxations
        blocks = list(model.block_data_objects(active=True))
        for block in blocks:
            if hasattr(block, RECORD) and block is not model:
                self._take_cones(block.parent_block(), block, getattr(block, RECORD))
        for block in blocks:
            if isinstance(block, OPFBlockData):
                self._take_own(block)
            elif egret_models.is_egret(block):
                self.known.append(
                    KnownNetwork(block, egret_models.data_for(block, data, describe(block)))
                )
                if not egret_models.has_voltages(block) and not self._is_taken(block):
                    self._take_egret_cones(block)

    def _is_taken(self, block: Block) -> bool:
        first = next(iter(block.vmsq.values()))
        return self.buses.symbols.position.get(id(first)) in self.buses.by_square

    def _take_own(self, block: OPFBlockData) -> None:
        network, buses, of = network_of(block), self.buses, self.buses.symbols.of
        self.known.append(KnownNetwork(block, network.data, network))
        if self._is_taken(block):
            return
        graph, coupling = network.graph, block.component("coupling")
        c, s = ([part[key] for key in graph.keys] for part in (block.c, block.s))
        # The block ties its own reversed copies.
        products = Products(graph, list(block.vmsq.values()), c, s, {})
        if not isinstance(block.formulation, AC):
            self._take_cones(block, coupling, products)
            return
        definitions = block_definitions.voltage_definitions(block, graph)
        self.replaced += block_definitions.as_built(coupling, definitions, describe(block))
        for magnitude in block.vm.values():
            if range_of(magnitude)[0] < 0:
                raise ModelError(
                    f"{magnitude.name} can be negative, so it is not a voltage magnitude; give it "
                    "a lower bound of zero or more"
                )
        own = [Bus(of(vm), of(va)) for vm, va in zip(block.vm.values(), block.va.values())]
        shifted = [line for line in self._add(block, products, own) if line.is_free]
        for line, shift in zip(shifted, block.shift.values()):
            line.shift = ((of(shift), 1),)
            buses.variables.add(of(shift))
        buses.radians |= {of(v): 1.0 for v in (*block.va.values(), *block.shift.values())}

    def _take_cones(self, block: Block, coupling: Block, products: Products) -> None:
        definitions = block_definitions.cone_definitions(coupling)
        self.replaced += block_definitions.as_built(coupling, definitions, describe(block))
        for name in cut_sources.cut_names(products.graph):
            self.replaced += getattr(coupling, name, {}).values()
        self.fill += (fill := [*coupling.c_fill.values(), *coupling.s_fill.values()])
        self.buses.variables.update(map(self.buses.symbols.of, fill))
        self.couplings.append(coupling)
        self._take_products(block, products)

    def _take_egret_cones(self, block: Block) -> None:
        if block.component("ineq_soc") is None:
            raise ModelError(
                f"{describe(block)} is an Egret model with neither voltages nor ineq_soc; give "
                "create_soc_relaxation the argument use_linear_relaxation=False"
            )
        cones = block_definitions.egret_cones(block)
        self.replaced += block_definitions.as_built(block, cones, describe(block))
        products, of = Products.from_mappings(block.vmsq, block.c, block.s), self.buses.symbols.of
        for k, line in enumerate(self._take_products(block, products)):
            line.admittance = None
            for copy, own, sign in zip(
                products.reversed_copies.get(k, ()), (line.c, line.s), (1, -1)
            ):
                body = combine((1, single(of(copy))), (-sign, single(own)))
                self.ties.append(Row(copy, 0.0, body, 0.0, Fate.LIFTED))

    def _take_products(self, block: Block, products: Products) -> list[Line]:
        self.relaxed.append(block)
        return self._add(block, products, [Bus(is_given=True) for _ in products.vmsq])

    def _add(self, block: Block, products: Products, own: list[Bus]) -> list[Line]:
        buses, graph, of = self.buses, products.graph, self.buses.symbols.of
        for bus, name, square in zip(own, graph.buses, products.vmsq):
            bus.square, bus.name, bus.home = of(square), name, block
            buses.add(bus)
        lines = []
        for k, (i, j) in enumerate(graph.ends):
            line = Line(own[i], own[j], of(products.c[k]), of(products.s[k]))
            line.admittance, line.ratio = complex(graph.admittance[k]), complex(graph.ratio[k])
            line.is_free = bool(graph.shifted[k])
            lines.append(buses.lines.setdefault(frozenset((own[i], own[j])), line))
        return lines
