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
from pyomo_opfcvx.model.products import Products
from pyomo_opfcvx.network.branches import read_branches
from pyomo_opfcvx.network.elements import Elements

_EGRET_DEFINITIONS = ("eq_vmsq", "eq_c", "eq_s", "eq_delta_va", "eq_ref_bus_nonzero", "ineq_soc")
_OWN_DEFINITIONS = ("vmsq_definition", "c_definition", "s_definition", "line", "psd")


@dataclass(frozen=True, eq=False)
class Site:
    """One network. The voltage lists are by bus, and empty where the model has no such variable."""

    block: Any
    data: ModelData
    products: Products
    definitions: list[Any]  # the constraints that tie the products together now
    vm: list[Node]
    va: list[Node]
    vr: list[Node] = field(default_factory=list)
    vj: list[Node] = field(default_factory=list)
    dva: Mapping[tuple[int, int], Node] = field(default_factory=dict)
    shift: Mapping[int, Node] = field(default_factory=dict)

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
        graph, (vm, va) = self.products.graph, self.voltages()
        squared, mutual = graph.split(np.nan_to_num(get_values(self.products.variables), nan=1.0))
        order = np.argsort([not angle.fixed for angle in self.va or self.vj], kind="stable")
        roots = order[np.unique(graph.island[order], return_index=True)[1]]
        vm, va = (
            np.sqrt(np.abs(squared)),
            graph.bus_angles(np.angle(mutual), roots, np.nan_to_num(va[roots])),
        )
        for variables, values in (
            (self.vm, vm),
            (self.va, va),
            (self.vr, vm * np.cos(va)),
            (self.vj, vm * np.sin(va)),
        ):
            set_values(variables, values[: len(variables)])
        shifts = np.angle(mutual) - va[graph.from_bus] + va[graph.to_bus]
        set_values(self.shift.values(), shifts[list(self.shift)])
        self.recompute_products()


def find_sites(model: Block, data: Any) -> list[Site]:
    """`data` is an Egret model's network, or a mapping from block names to their networks."""
    sites = []
    for block in model.block_data_objects(active=True):
        if isinstance(block, OPFBlockData):
            sites.append(_own_site(block))
        elif all(isinstance(block.component(name), Var) for name in ("pf", "qf", "pg")):
            if block.component("eq_pf_branch") is not None:
                sites.append(_egret_site(block, _data_for(block, data)))
    if not sites:
        raise ModelError(
            "the model holds no OPFBlock and no Egret AC model; for a hand-written model, pass "
            "its own variables to voltage_cones"
        )
    for site in sites:
        for component in site.definitions:
            switched_off = next((c for c in component.values() if not c.active), None)
            if switched_off is not None and site.is_exact:
                raise ModelError(
                    f"constraint {switched_off.name} is deactivated, so the model's products no "
                    "longer come from its voltages, and cones on them would not be a relaxation"
                )
    return sites


def _own_site(block: OPFBlockData) -> Site:
    graph = network_of(block).graph
    count, c, s = graph.line_count, list(block.c.values()), list(block.s.values())
    # The block ties its own reversed copies.
    products = Products(graph, list(block.vmsq.values()), c[:count], s[:count], {})
    definitions = _components(block.coupling, _OWN_DEFINITIONS)
    if block.formulation.name != "ac":
        return Site(block, network_of(block).data, products, definitions, [], [])
    shift = dict(zip(np.flatnonzero(graph.shifted).tolist(), block.shift.values()))
    vm, va = list(block.vm.values()), list(block.va.values())
    return Site(block, network_of(block).data, products, definitions, vm, va, shift=shift)


def _egret_site(block: Any, data: ModelData) -> Site:
    if block.component("c") is None or block.component("vmsq") is None:
        raise ModelError(
            f"{block.name} is an Egret model with no variables c and s, such as the "
            "current-voltage one; build it with create_psv_acopf_model or create_rsv_acopf_model"
        )
    products = Products.from_mappings(block.vmsq, block.c, block.s, {})
    graph, elements = products.graph, Elements(data)
    if strangers := set(elements.in_service("bus")) ^ set(graph.buses):
        raise OptionError(
            f"data is not the network of {block.name}: only one has bus {min(strangers)}"
        )
    # Impedances are per unit whether or not the powers are, and they only guide the scaling.
    known = read_branches(elements, graph.bus_index, 0.0).graph(list(graph.buses))
    admittance, ratio = graph.admittance.copy(), graph.ratio.copy()
    for k, pair in enumerate(known.ends):
        if (line := graph.line_between.get(pair)) is None:
            raise OptionError(
                f"data is not the network of {block.name}, which has no line {known.line_name(k)}"
            )
        admittance[line] = known.admittance[k]
        ratio[line] = known.ratio[k] ** (1 if graph.ends[line] == pair else -1)
    products = replace(products, graph=replace(graph, admittance=admittance, ratio=ratio))
    if (coupling := block.component("coupling")) is not None and hasattr(coupling, "layout"):
        return Site(block, data, products, _components(coupling, _OWN_DEFINITIONS), [], [])

    def by_bus(name: str) -> list[Node]:
        component = block.component(name) if block.component("eq_c") is not None else None
        return [] if component is None else [component[bus] for bus in block.vmsq]

    polar = block.component("eq_delta_va") is not None
    index = graph.bus_index
    dva = {(index[str(i)], index[str(j)]): v for (i, j), v in block.dva.items()} if polar else {}
    vm, va, vr, vj = (
        by_bus(name) if polar == (name in ("vm", "va")) else [] for name in ("vm", "va", "vr", "vj")
    )
    return Site(block, data, products, _components(block, _EGRET_DEFINITIONS), vm, va, vr, vj, dva)


def _components(block: Any, names: tuple[str, ...]) -> list[Any]:
    return [found for name in names if (found := block.component(name)) is not None]


def _data_for(block: Any, data: Any) -> ModelData:
    if isinstance(data, Mapping) and block.name in data:
        data = data[block.name]
    if data is None or (isinstance(data, Mapping) and not {"elements", "bus"} & set(data)):
        raise OptionError(
            f"{block.name} is an Egret model; pass the network that it was built from as data="
        )
    return data if isinstance(data, ModelData) else read_case(data)
