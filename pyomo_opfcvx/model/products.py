"""The relaxations' cones, on voltage-product variables that a user has declared."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Block

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.model.cones import add_cones
from pyomo_opfcvx.model.equations import add_inequalities
from pyomo_opfcvx.model.expressions import add_constraints
from pyomo_opfcvx.model.formulations import Relaxation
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
    def from_mappings(
        cls, vmsq: Any, c: Any, s: Any, admittance: Mapping[Pair, complex]
    ) -> Products:
        index = {bus: k for k, bus in enumerate(vmsq.keys())}
        lines: dict[Pair, int] = {}
        copies = {}
        if unmatched := set(c.keys()) ^ set(s.keys()):
            raise ModelError(
                f"c and s must have the same indices, but only one has {unmatched.pop()}"
            )
        for pair in c:
            is_pair = isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]
            if not is_pair or any(bus not in index for bus in pair):
                raise ModelError(f"index {pair} of c is not a pair of two buses that vmsq has")
            if pair[::-1] in lines:
                copies[lines[pair[::-1]]] = c[pair], s[pair]
            else:
                lines[pair] = len(lines)
        ends = np.array([[index[bus] for bus in pair] for pair in lines], dtype=int).reshape(-1, 2)
        strengths = [admittance.get(pair) or admittance.get(pair[::-1]) or 1 for pair in lines]
        graph = Graph(
            [str(bus) for bus in index],
            *ends.T,
            np.array(strengths, dtype=complex),
            np.ones(len(lines), dtype=complex),
            np.zeros(len(lines), dtype=bool),
        )
        return cls(
            graph, [vmsq[k] for k in index], [c[k] for k in lines], [s[k] for k in lines], copies
        )

    @property
    def variables(self) -> list[Node]:
        return [*self.vmsq, *self.c, *self.s]

    @property
    def voltage_limits(self) -> Array:
        bounds = np.array([variable.bounds for variable in self.vmsq], dtype=float).T
        return np.sqrt(np.maximum(np.where(np.isnan(bounds), [[0], [np.inf]], bounds), 0))

    def with_lines(self, ends: list[tuple[int, int]], c: list[Node], s: list[Node]) -> Products:
        """The same, with the products of some pairs of buses that no line joins."""
        graph, (near, far), ones = (
            self.graph,
            np.array(ends, int).reshape(-1, 2).T,
            np.ones(len(ends)),
        )
        columns = {
            "from_bus": near,
            "to_bus": far,
            "admittance": ones,
            "ratio": ones,
            "shifted": ones < 0,
        }
        longer = replace(graph, **{k: np.append(getattr(graph, k), v) for k, v in columns.items()})
        return replace(self, graph=longer, c=self.c + c, s=self.s + s)

    def couple(self, block: Block, formulation: Relaxation, angle_limits: Array) -> None:
        graph, copies = self.graph, self.reversed_copies
        add_cones(block, graph, formulation.layout(graph), self.variables)
        keys = [graph.keys[line] for line in copies]
        add_constraints(block, "reverse_c", keys, (c == self.c[k] for k, (c, _) in copies.items()))
        add_constraints(block, "reverse_s", keys, (s == -self.s[k] for k, (_, s) in copies.items()))
        if formulation.cuts:
            domain = Domain.within(self.voltage_limits, angle_limits)
            add_inequalities(block, voltage_cuts(graph, domain), graph.keys, self.variables)


def voltage_cones(
    vmsq: Any,
    c: Any,
    s: Any,
    formulation: Relaxation,
    *,
    admittance: Mapping[Pair, complex] | None = None,
    angle_limits: Mapping[Pair, tuple[float, float]] | None = None,
) -> Block:
    """A block of cones to assign to your own model.

    `vmsq` maps each bus to its variable for |V|². `c` and `s` map (from, to) pairs to variables
    for the parts of V_from conj(V_to). `admittance` maps pairs to their series admittance, or its
    size: it changes no result, but large networks need it to solve accurately. `angle_limits`
    (radians) are limits that your model imposes, for a formulation with cuts to build on.
    """
    require_relaxation(formulation)
    products = Products.from_mappings(vmsq, c, s, admittance or {})
    for variable in products.vmsq:
        if not hasattr(variable, "setlb"):
            raise ModelError(f"vmsq must hold Pyomo variables, and {variable} is not one")
    limits = np.full((2, products.graph.line_count), np.inf) * [[-1], [1]]
    for (near, far), (lower, upper) in (angle_limits or {}).items():
        line, along = products.graph.find_line(f"{near}-{far}")
        limits[:, line] = (lower, upper) if along else (-upper, -lower)
    block = Block(concrete=True)
    products.couple(block, formulation, limits)
    for variable in products.vmsq:
        if variable.lb is None or variable.lb < 0:
            variable.setlb(0)  # without it, c² + s² <= u v is not a cone
    return block


def require_relaxation(formulation: Any) -> None:
    if not isinstance(formulation, Relaxation):
        raise OptionError(
            f"the formulation is {formulation!r}; pass ROPF1(), ROPF2(), ROPF3() or Chordal()"
        )
