"""The relaxations' cones, on voltage-product variables that a user has declared."""

from __future__ import annotations

import cmath
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Complex
from typing import Any

import numpy as np
from pyomo.core import Block
from pyomo.core.base.var import VarData

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.model.cones import add_cones
from pyomo_opfcvx.model.cut_sources import guard_cuts
from pyomo_opfcvx.model.equations import add_inequalities
from pyomo_opfcvx.model.expressions import add_constraints
from pyomo_opfcvx.model.formulations import Chordal, Relaxation, as_relaxation
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.model.staleness import range_of
from pyomo_opfcvx.network.cuts import Domain, voltage_cuts
from pyomo_opfcvx.network.graph import Graph

Pair = tuple[Any, Any]


@dataclass(frozen=True, eq=False)
class Products:
    """A graph, and the Pyomo variables for its products."""

    graph: Graph
    vmsq: list[Node]
    c: list[Node]
    s: list[Node]
    reversed_copies: Mapping[int, tuple[Node, Node]]  # line -> c and s of its opposite direction

    @classmethod
    def from_mappings(cls, vmsq: Any, c: Any, s: Any) -> Products:
        _check_mappings(vmsq, c, s)
        index = {bus: k for k, bus in enumerate(vmsq)}
        lines: dict[Pair, int] = {}
        copies = {}
        for pair in c:
            if pair[::-1] in lines:
                copies[lines[pair[::-1]]] = c[pair], s[pair]
            else:
                lines[pair] = len(lines)
        none = np.zeros(0, dtype=int)
        buses = Graph([str(bus) for bus in index], none, none, none + 0j, none + 0j, none > 0)
        graph = with_lines(buses, [(index[i], index[j]) for i, j in lines])
        return cls(
            graph, [vmsq[k] for k in index], [c[k] for k in lines], [s[k] for k in lines], copies
        )

    @property
    def variables(self) -> list[Node]:
        return [*self.vmsq, *self.c, *self.s]

    @property
    def squared_limits(self) -> Array:
        return np.maximum(np.array([range_of(square) for square in self.vmsq]).T, 0.0)

    def add_cones(self, block: Block, layout: Layout) -> None:
        """The layout's cones, and the equations that tie opposite directions of a line."""
        add_cones(block, self.graph, layout, self.variables)
        copies = self.reversed_copies
        keys = [self.graph.keys[line] for line in copies]
        add_constraints(block, "reverse_c", keys, (c == self.c[k] for k, (c, _) in copies.items()))
        add_constraints(block, "reverse_s", keys, (s == -self.s[k] for k, (_, s) in copies.items()))
        for square in self.vmsq:
            if square.lb is None or square.lb < 0:
                square.setlb(0)  # without it, c² + s² <= u v is not a cone

    def add_cuts(self, block: Block, domain: Domain) -> None:
        add_inequalities(block, voltage_cuts(self.graph, domain), self.graph.keys, self.variables)


def with_lines(graph: Graph, ends: list[tuple[int, int]]) -> Graph:
    """The graph with more lines, of unit admittance."""
    near, far = np.array(ends, dtype=int).reshape(-1, 2).T
    return Graph(
        graph.buses,
        np.append(graph.from_bus, near),
        np.append(graph.to_bus, far),
        np.append(graph.admittance, np.ones(len(ends))),
        np.append(graph.ratio, np.ones(len(ends))),
        np.append(graph.shifted, np.zeros(len(ends), dtype=bool)),
    )


def voltage_cones(
    vmsq: Any,
    c: Any,
    s: Any,
    formulation: Relaxation | str | None = None,
    *,
    admittance: Mapping[Pair, complex] | None = None,
    angle_limits: Mapping[Pair, tuple[float, float]] | None = None,
) -> Block:
    """A block of cones to assign to your own model. The formulation is `Chordal()` by default.

    `vmsq` maps each bus to its variable for |V|². `c` and `s` map (from, to) pairs to variables
    for the parts of V_from conj(V_to). `admittance` maps pairs to their series admittance, or its
    size: it changes no result, but large networks need it to solve accurately. `angle_limits`
    (radians) are limits that your model imposes, for a formulation with cuts to build on.
    """
    formulation = chosen_relaxation(formulation)
    products = Products.from_mappings(vmsq, c, s)
    graph = replace(products.graph, admittance=_admittances(products.graph, admittance or {}))
    products, angles = replace(products, graph=graph), _angle_table(graph, angle_limits or {})
    block = Block(concrete=True)
    products.add_cones(block, formulation.layout(graph))
    if formulation.cuts:
        products.add_cuts(block, Domain.within(np.sqrt(products.squared_limits), angles))
        guard_cuts(block, products.vmsq, [])
    return block


def chosen_relaxation(formulation: Any) -> Relaxation:
    if not isinstance(formulation, Relaxation | str | None):
        raise OptionError(
            f"the formulation is {formulation!r}; pass ROPF1(), ROPF2(), ROPF3() or Chordal(), "
            "or the name of one"
        )
    return Chordal() if formulation is None else as_relaxation(formulation)


def _check_mappings(vmsq: Any, c: Any, s: Any) -> None:
    for name, given in (("vmsq", vmsq), ("c", c), ("s", s)):
        if not hasattr(given, "keys") or isinstance(given, VarData):
            raise ModelError(f"{name} must be an indexed Var, or a dictionary of variables")
    if len(set(map(str, vmsq))) != len(vmsq) or not len(vmsq):
        raise ModelError("vmsq needs at least one bus, and its buses need different names")
    for bus in vmsq:
        if not isinstance(vmsq[bus], VarData):
            raise ModelError(f"vmsq must hold Pyomo variables, and vmsq[{bus!r}] is not one")
    if unmatched := set(c) ^ set(s):
        raise ModelError(f"c and s must have the same indices, but only one has {unmatched.pop()}")
    buses = set(vmsq)
    for pair in c:
        if not (isinstance(pair, tuple) and len(pair) == len(buses.intersection(pair)) == 2):
            raise ModelError(f"index {pair} of c is not a pair of two buses that vmsq has")


def _find_line(graph: Graph, argument: str, pair: Any) -> tuple[int, bool]:
    """The line between a pair of buses, and whether the pair is in the line's own order."""
    ends = [graph.bus_index.get(str(bus), -1) for bus in pair] if isinstance(pair, tuple) else []
    if len(ends) != 2 or (line := graph.line_between.get((ends[0], ends[1]))) is None:
        raise OptionError(f"{argument} has the key {pair!r}, which is not an index of c")
    return line, graph.ends[line][0] == ends[0]


def _admittances(graph: Graph, given: Mapping[Pair, complex]) -> Array:
    admittance = graph.admittance.copy()
    for pair, number in given.items():
        if not (isinstance(number, Complex) and cmath.isfinite(number) and number):
            raise OptionError(f"admittance[{pair!r}] is {number!r}; it must be finite and nonzero")
        admittance[_find_line(graph, "admittance", pair)[0]] = number
    return admittance


def _angle_table(graph: Graph, given: Mapping[Pair, tuple[float, float]]) -> Array:
    limits = np.tile([[-np.inf], [np.inf]], graph.line_count)
    for pair, (lower, upper) in given.items():
        line, along = _find_line(graph, "angle_limits", pair)
        if lower is None or upper is None or not lower <= upper:
            raise OptionError(
                f"angle_limits[{pair!r}] is {(lower, upper)}; give (lower, upper) in radians"
            )
        lower, upper = (lower, upper) if along else (-upper, -lower)
        limits[:, line] = max(limits[0, line], lower), min(limits[1, line], upper)
    return limits
