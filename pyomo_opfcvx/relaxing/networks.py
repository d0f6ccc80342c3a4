"""Find the power networks in a Pyomo model: our own blocks, and Egret's models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.core import Block, Var

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.model.block import OPFBlockData, network_of
from pyomo_opfcvx.model.expressions import get_values, set_values
from pyomo_opfcvx.model.formulations import AC
from pyomo_opfcvx.network.branches import read_branches
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.relaxing.products import Products

# The constraint in `coupling` that marks a network as relaxed by us, and guards the translation.
RELAXED_MARK = "translation_holds"


@dataclass(frozen=True, eq=False)
class Site:
    """One network. The voltage lists are by bus, and empty where the model has no such variable."""

    block: Any
    data: ModelData
    products: Products
    network: Network | None = None  # for an OPFBlock
    has_cones: bool = False  # ours, in `coupling`
    vm: list[Node] = field(default_factory=list)
    va: list[Node] = field(default_factory=list)
    vr: list[Node] = field(default_factory=list)
    vj: list[Node] = field(default_factory=list)
    dva: Mapping[tuple[int, int], Node] = field(default_factory=dict)
    shift: Mapping[int, Node] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return describe(self.block)

    @property
    def is_exact(self) -> bool:
        return bool(self.vm or self.vr)

    @property
    def voltage_variables(self) -> list[Node]:
        return [*self.vm, *self.va, *self.vr, *self.vj, *self.dva.values(), *self.shift.values()]

    def voltages(self) -> tuple[Array, Array]:
        if self.vm:
            return get_values(self.vm), get_values(self.va)
        voltage = get_values(self.vr) + 1j * get_values(self.vj)
        return np.abs(voltage), np.angle(voltage)

    def recompute_products(self) -> None:
        """Make the products exact for the voltages, so that no error can hide between the two."""
        products, graph, (vm, va) = self.products, self.products.graph, self.voltages()
        angle = va[graph.from_bus] - va[graph.to_bus]
        angle[list(self.shift)] += get_values(self.shift.values())
        set_values(products.variables, graph.products(vm, angle))
        for line, copies in products.reversed_copies.items():
            set_values(copies, np.array([products.c[line].value, -products.s[line].value]))
        set_values(self.dva.values(), np.array([va[i] - va[j] for i, j in self.dva]))

    def recover_voltages(self) -> None:
        """Set the voltages from the products' current values (Lemma 1)."""
        graph = self.products.graph
        squared, mutual = graph.split(np.nan_to_num(get_values(self.products.variables), nan=1.0))
        fixed_first = np.argsort([not angle.fixed for angle in self.va or self.vj], kind="stable")
        roots = fixed_first[np.unique(graph.island[fixed_first], return_index=True)[1]]
        vm = np.sqrt(np.abs(squared))
        va = graph.bus_angles(np.angle(mutual), roots, np.nan_to_num(self.voltages()[1][roots]))
        if self.vm:
            set_values(self.vm + self.va, np.concatenate([vm, va]))
        else:
            set_values(self.vr + self.vj, np.concatenate([vm * np.cos(va), vm * np.sin(va)]))
        shifts = np.angle(mutual) - va[graph.from_bus] + va[graph.to_bus]
        set_values(self.shift.values(), shifts[list(self.shift)])
        self.recompute_products()


def describe(block: Block) -> str:
    """A block's name for a message. Pyomo calls a model without one "unknown"."""
    if block.parent_block() is not None:
        return f"block {block.name}"
    return "the model" if block.name == "unknown" else f"model {block.name}"


def find_sites(model: Block, data: Any) -> list[Site]:
    """`data` is an Egret model's network, or a mapping from block names to their networks."""
    sites = []
    for block in model.block_data_objects(active=True):
        if isinstance(block, OPFBlockData):
            sites.append(_own_site(block))
        elif _is_egret(block):
            sites.append(_egret_site(block, data))
    if not sites:
        raise ModelError(
            f"{describe(model)} holds no active OPFBlock and no Egret AC model; for a "
            "hand-written model, pass its variables to voltage_cones and solve it with "
            "opfcvx.clarabel"
        )
    return sites


def _is_egret(block: Block) -> bool:
    """Whether Egret built an AC model here, in terms of either powers or currents."""
    in_powers = _has_variables(block, "pg", "pf", "qf") and hasattr(block, "eq_qf_branch")
    return in_powers or _has_variables(block, "pg", "ifr", "ifj")


def _has_variables(block: Block, *names: str) -> bool:
    return all(isinstance(block.component(name), Var) for name in names)


def _own_site(block: OPFBlockData) -> Site:
    network = network_of(block)
    graph = network.graph
    c, s = ([part[key] for key in graph.keys] for part in (block.c, block.s))
    # The block ties its own reversed copies.
    products = Products(graph, list(block.vmsq.values()), c, s, {})
    site = Site(block, network.data, products, network)
    if not isinstance(block.formulation, AC):
        return replace(site, has_cones=True)
    shift = dict(zip(np.flatnonzero(graph.shifted).tolist(), block.shift.values()))
    return replace(site, vm=list(block.vm.values()), va=list(block.va.values()), shift=shift)


def _egret_site(block: Block, given: Any) -> Site:
    if not _has_variables(block, "vmsq", "c", "s"):
        raise ModelError(
            f"{describe(block)} is an Egret model with no variables c and s, such as the "
            "current-voltage one; build it with create_psv_acopf_model or create_rsv_acopf_model"
        )
    data, products = _data_for(block, given), Products.from_mappings(block.vmsq, block.c, block.s)
    site = Site(
        block, data, replace(products, graph=_with_admittances(block, products.graph, data))
    )
    if (coupling := block.component("coupling")) is not None:
        if not isinstance(coupling, Block) or coupling.component(RELAXED_MARK) is None:
            raise ModelError(f"{coupling.name} is in the way of the cones; rename it")
        return replace(site, has_cones=True)

    def by_bus(variable: Var) -> list[Node]:
        return [variable[bus] for bus in block.vmsq]

    if _has_variables(block, "vm", "va", "dva"):
        index = {bus: k for k, bus in enumerate(block.vmsq)}
        dva = {(index[i], index[j]): block.dva[i, j] for i, j in block.c}
        return replace(site, vm=by_bus(block.vm), va=by_bus(block.va), dva=dva)
    if _has_variables(block, "vr", "vj"):
        return replace(site, vr=by_bus(block.vr), vj=by_bus(block.vj))
    if block.component("ineq_soc") is None:
        raise ModelError(
            f"{describe(block)} is an Egret model with neither voltages nor ineq_soc; give "
            "create_soc_relaxation the argument use_linear_relaxation=False"
        )
    return site


def _with_admittances(block: Block, graph: Graph, data: ModelData) -> Graph:
    """Impedances are per unit whether or not the powers are, and they only guide the scaling."""
    wrong = f"data is not the network that {describe(block)} was built from"
    elements = Elements(data)
    for kind, variable in (("bus", block.vmsq), ("branch", block.pf), ("generator", block.pg)):
        missing = set(variable) - set(data.data["elements"].get(kind, ()))
        if strangers := missing or set(elements.in_service(kind)) - set(variable):
            owner = "model" if missing else "data"
            raise OptionError(f"{wrong}: only the {owner} has {kind} {min(strangers)}")
    try:
        branches = read_branches(elements, {bus: k for k, bus in enumerate(block.vmsq)}, 0.0)
    except (KeyError, TypeError) as error:
        raise OptionError(f"{wrong}: its branches are incomplete, or hold time series") from error
    known = branches.graph(list(graph.buses))
    admittance, ratio = graph.admittance.copy(), graph.ratio.copy()
    for k, pair in enumerate(known.ends):
        if (line := graph.line_between.get(pair)) is None:
            raise OptionError(f"{wrong}: only the data has a line {known.line_name(k)}")
        admittance[line] = known.admittance[k]
        ratio[line] = known.ratio[k] ** (1 if graph.ends[line] == pair else -1)
    return replace(graph, admittance=admittance, ratio=ratio)


def _data_for(block: Block, data: Any) -> ModelData:
    if isinstance(data, Mapping) and not {"elements", "baseMVA"} & set(data):
        if block.name not in data:
            raise OptionError(f"data has no key {block.name!r}, for the network of that block")
        data = data[block.name]
    if data is None:
        raise OptionError(
            f"{describe(block)} is an Egret model; pass the network that it was built from as data="
        )
    return data if isinstance(data, ModelData) else read_case(data)
