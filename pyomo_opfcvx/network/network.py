"""The network that every formulation, check and proof is written over."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from egret.data.model_data import ModelData

from pyomo_opfcvx.arrays import Array, Sparse, positions
from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import validate
from pyomo_opfcvx.io.fields import bus_type, is_word, show
from pyomo_opfcvx.network.branches import Branches, read_branches
from pyomo_opfcvx.network.dispatch import Dispatch, read_dispatch
from pyomo_opfcvx.network.elements import Element, Elements, column, number
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.options import FLOW_LIMITS, ProblemOptions
from pyomo_opfcvx.network.voltage_ceiling import HUGE_VOLTAGE, implied_voltage_ceiling


@dataclass(frozen=True, eq=False)
class Network:
    """The parts in service, in per unit, with the problem options applied."""

    data: ModelData
    name: str
    base_mva: float
    options: ProblemOptions
    graph: Graph
    branches: Branches
    dispatch: Dispatch
    v_min: Array
    v_max_given: Array
    load: Array
    shunt: Array
    references: Array  # one bus on each island, in island order
    reference_angles: Array
    shifters: Mapping[str, tuple[int, int]]  # name -> line, and +1 if named along it or else -1

    @classmethod
    def from_model_data(cls, data: ModelData, options: ProblemOptions | None = None) -> Network:
        validate(data)
        elements = Elements(data)
        options = options or ProblemOptions()
        if not options.flow_limit:
            options = replace(options, flow_limit=_meaning_of_ratings(elements))
        buses = elements.in_service("bus")
        if not buses:
            raise CaseError(f"{elements.name}: no bus is in service")
        bus_index = {name: k for k, name in enumerate(buses)}
        branches = read_branches(elements, bus_index, options.min_resistance)
        graph = branches.graph(list(buses))
        shifters = _find_shifters(graph, options.shifters)
        has_shifter = np.isin(np.arange(graph.line_count), [k for k, _ in shifters.values()])
        references = _choose_references(graph, buses, elements.system.get("reference_bus"))
        angles = column(buses.values(), "va", 0.0)
        if (datum := bus_index.get(elements.system.get("reference_bus"))) is not None:
            angles[datum] = number(elements.system, "reference_bus_angle", angles[datum])
        v_max = column(buses.values(), "v_max", np.inf)
        return cls(
            data=data,
            name=elements.name,
            base_mva=elements.base_mva,
            options=options,
            graph=graph.with_shifters(has_shifter),
            branches=branches,
            dispatch=read_dispatch(elements, bus_index, options),
            v_min=np.maximum(column(buses.values(), "v_min", 0.0), 0.0),
            v_max_given=v_max,
            load=_sum_by_bus(elements, "load", "p_load", "q_load", bus_index),
            shunt=_sum_by_bus(elements, "shunt", "gs", "bs", bus_index),
            references=references,
            reference_angles=np.radians(angles[references]),
            shifters=shifters,
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Network:
        """Cloned Pyomo models share their network, which never changes."""
        return self

    @cached_property
    def v_max(self) -> Array:
        """The upper voltage limits that models use. Huge ones would only derail a solver."""
        return np.where(self.v_max_given < HUGE_VOLTAGE, self.v_max_given, np.inf)

    @cached_property
    def demand(self) -> Array:
        """What the dispatch must cover at each bus: the load, and DC lines' constant losses."""
        return self.load - self.dispatch.fixed_injection

    @cached_property
    def angle_limits(self) -> tuple[Array, Array]:
        """The limits on the angle of each line's W: the tightest among its branches."""
        branches, along = self.branches, self.branches.direction > 0
        lower = np.full(self.graph.line_count, -np.inf)
        upper = np.full(self.graph.line_count, np.inf)
        np.maximum.at(
            lower, branches.line, np.where(along, branches.angle_min, -branches.angle_max)
        )
        np.minimum.at(
            upper, branches.line, np.where(along, branches.angle_max, -branches.angle_min)
        )
        for line in positions(lower > upper):
            raise CaseError(
                f"{self.name}: the parallel branches of line {self.graph.line_name(line)} have "
                "angle limits that exclude each other"
            )
        return lower, upper

    @cached_property
    def flows(self) -> Sparse:
        """Products to complex power entering each branch: all from ends, then all to ends."""
        y_ff, y_ft, y_tf, y_tt = (y.conj() for y in self.branches.admittances())
        zero = np.zeros(len(y_ff))
        return sp.vstack(
            [
                self.branch_rows(np.array([y_ff, zero, y_ft, 1j * y_ft])),
                self.branch_rows(np.array([zero, y_tt, y_tf, -1j * y_tf])),
            ],
            format="csr",
        )

    @cached_property
    def outflow(self) -> Sparse:
        """Products to the complex power that leaves each bus: the left side of (4e)."""
        bus = np.concatenate([self.branches.from_bus, self.branches.to_bus])
        count = self.graph.bus_count
        incidence = sp.csr_array((np.ones(len(bus)), (bus, np.arange(len(bus)))), (count, len(bus)))
        shunts = sp.diags_array(self.shunt.conj(), shape=(count, self.graph.product_count))
        return (incidence @ self.flows + shunts).tocsr()

    @cached_property
    def v_ceiling(self) -> Array:
        """Upper voltage limits, with infinite and huge ones replaced by what (4e) implies."""
        return implied_voltage_ceiling(self)

    def branch_rows(self, coefficients: Array, branches: Array | slice = slice(None)) -> Sparse:
        """Rows over the products, from coefficients on a branch's own |V_f|², |V_t|², c and s."""
        on_from, on_to, on_c, on_s = coefficients
        direction = self.branches.direction[branches]
        along = direction > 0
        oriented = [np.where(along, on_from, on_to), np.where(along, on_to, on_from), on_c]
        return self.graph.line_rows(
            np.array([*oriented, on_s * direction]), self.branches.line[branches]
        )


def _meaning_of_ratings(elements: Elements) -> str:
    meaning = elements.system.get("flow_limit")
    if meaning is not None and not is_word(meaning, *FLOW_LIMITS):
        raise CaseError(
            f"{elements.name}: system has flow_limit {show(meaning)}; "
            f"use one of {', '.join(FLOW_LIMITS)}"
        )
    return meaning or "apparent"


def _sum_by_bus(
    elements: Elements, kind: str, real: str, imaginary: str, bus_index: Mapping[str, int]
) -> Array:
    rows = elements.in_service(kind).values()
    total = np.zeros(len(bus_index), dtype=complex)
    buses = np.array([bus_index[row["bus"]] for row in rows], dtype=int)
    np.add.at(total, buses, column(rows, real, 0.0) + 1j * column(rows, imaginary, 0.0))
    return total / elements.base_mva


def _choose_references(graph: Graph, buses: Mapping[str, Element], named: str | None) -> Array:
    rank = [
        0 if name == named else 1 if bus_type(bus) == "ref" else 2 for name, bus in buses.items()
    ]
    order = np.argsort(rank, kind="stable")
    return order[np.unique(graph.island[order], return_index=True)[1]]


def _find_shifters(graph: Graph, names: str | tuple[str, ...]) -> dict[str, tuple[int, int]]:
    if names == "all":
        outside = np.flatnonzero(~graph.spanning_tree(np.abs(graph.admittance)))
        return {graph.line_name(line): (line, 1) for line in outside.tolist()}
    by_line: dict[int, tuple[str, int]] = {}
    for name in names:
        line, along = graph.find_line(name)
        by_line.setdefault(line, (name, 1 if along else -1))
    return {name: (line, sign) for line, (name, sign) in by_line.items()}
