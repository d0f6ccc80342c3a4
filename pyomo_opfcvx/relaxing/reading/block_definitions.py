"""Check that a block's products are still tied together as they were built.

Its `solution()` reads them as products, and its cones are put on them without a search.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyomo.core import Block, cos, sin

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.trees import is_identical
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.network.graph import Graph

# A constraint's name and index, and the relation that it was built with.
Definition = tuple[str, Any, Node]


def as_built(owner: Block | None, definitions: Iterable[Definition], network: str) -> list[Node]:
    if owner is None or not owner.active:
        raise _refusal(network, "block coupling", "deleted" if owner is None else "deactivated")
    constraints = []
    for name, index, relation in definitions:
        component = owner.component(name)
        if component is None or index not in component:
            raise _refusal(network, f"constraint {name}[{index}]", "deleted")
        if not (constraint := component[index]).active:
            raise _refusal(network, f"constraint {constraint.name}", "deactivated")
        if relation is not None and not is_identical(constraint.expr, relation):
            raise _refusal(network, f"constraint {constraint.name}", "changed")
        constraints.append(constraint)
    return constraints


def _refusal(network: str, what: str, fate: str) -> ModelError:
    return ModelError(
        f"{what} of {network} has been {fate}, so c, s and vmsq need not be products of "
        "voltages, and cones on them could cut off feasible points; restore it, or choose the "
        "cones' variables yourself with voltage_cones"
    )


def voltage_definitions(block: Block, graph: Graph) -> Iterator[Definition]:
    vm, va = list(block.vm.values()), list(block.va.values())
    shift = dict(zip(np.flatnonzero(graph.shifted).tolist(), block.shift.values()))
    for bus, magnitude in zip(graph.buses, vm):
        yield "vmsq_definition", bus, block.vmsq[bus] == magnitude**2
    for line, (key, (i, j)) in enumerate(zip(graph.keys, graph.ends)):
        angle = va[i] - va[j] + shift.get(line, 0)
        yield "c_definition", key, block.c[key] == vm[i] * vm[j] * cos(angle)
        yield "s_definition", key, block.s[key] == vm[i] * vm[j] * sin(angle)


def cone_definitions(coupling: Block) -> Iterator[Definition]:
    for name in ("line", "psd"):
        component = coupling.component(name)
        for index in [None] if component is None else component.index_set():
            yield name, index, None


def egret_cones(block: Block) -> Iterator[Definition]:
    c, s, vmsq = block.c, block.s, block.vmsq
    for i, j in c:
        yield "ineq_soc", (i, j), c[i, j] ** 2 + s[i, j] ** 2 <= vmsq[i] * vmsq[j]
