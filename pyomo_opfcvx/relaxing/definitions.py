"""Check that a model's products still come from voltages. If not, cones would cut points off."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.core import Block, cos, sin

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.polynomials import is_identical
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.relaxing.networks import Site

# A constraint's name and index, and the relation that it was built with.
Definition = tuple[str, Any, Node]


def checked_definitions(site: Site) -> list[Node]:
    """The constraints that tie the site's products together now, all of them as built."""
    block, definitions = site.block, _cones
    if site.is_exact:
        definitions = _own if site.network is not None else _polar if site.vm else _rectangular
    elif not site.has_cones:
        definitions = _egret_cones
    owner = block.component("coupling") if definitions in (_own, _cones) else block
    if owner is None or not owner.active:
        raise _refusal(site, "block coupling", "deleted" if owner is None else "deactivated")
    constraints = []
    for name, index, relation in definitions(site):
        component = owner.component(name)
        if component is None or index not in component:
            raise _refusal(site, f"constraint {name}[{index}]", "deleted")
        if not (constraint := component[index]).active:
            raise _refusal(site, f"constraint {constraint.name}", "deactivated")
        if relation is not None and not is_identical(constraint.expr, relation):
            raise _refusal(site, f"constraint {constraint.name}", "changed")
        constraints.append(constraint)
    return constraints


def _refusal(site: Site, what: str, fate: str) -> ModelError:
    return ModelError(
        f"{what} of {site.name} has been {fate}, so c, s and vmsq need not be products of "
        "voltages, and cones on them could cut off feasible points; restore it, or choose the "
        "cones' variables yourself with voltage_cones"
    )


def _own(site: Site) -> Iterator[Definition]:
    products, graph, vm, va = site.products, site.products.graph, site.vm, site.va
    for bus, square, magnitude in zip(graph.buses, products.vmsq, vm):
        yield "vmsq_definition", bus, square == magnitude**2
    for line, (key, (i, j)) in enumerate(zip(graph.keys, graph.ends)):
        angle = va[i] - va[j] + site.shift.get(line, 0)
        yield "c_definition", key, products.c[line] == vm[i] * vm[j] * cos(angle)
        yield "s_definition", key, products.s[line] == vm[i] * vm[j] * sin(angle)


def _cones(site: Site) -> Iterator[Definition]:
    coupling: Block = site.block.coupling
    for name in ("line", "psd"):
        component = coupling.component(name)
        for index in [None] if component is None else component.index_set():
            yield name, index, None


def _polar(site: Site) -> Iterator[Definition]:
    m = site.block
    for bus in m.vmsq:
        yield "eq_vmsq", bus, m.vmsq[bus] == m.vm[bus] ** 2
    for i, j in m.c:
        yield "eq_delta_va", (i, j), m.dva[i, j] == m.va[i] - m.va[j]
        yield "eq_c", (i, j), m.c[i, j] == m.vm[i] * m.vm[j] * cos(m.dva[i, j])
        yield "eq_s", (i, j), m.s[i, j] == m.vm[i] * m.vm[j] * sin(m.dva[i, j])


def _rectangular(site: Site) -> Iterator[Definition]:
    m = site.block
    for bus in m.vmsq:
        yield "eq_vmsq", bus, m.vmsq[bus] == m.vr[bus] ** 2 + m.vj[bus] ** 2
    for i, j in m.c:
        yield "eq_c", (i, j), m.c[i, j] == m.vr[i] * m.vr[j] + m.vj[i] * m.vj[j]
        yield "eq_s", (i, j), m.s[i, j] == m.vj[i] * m.vr[j] - m.vr[i] * m.vj[j]


def _egret_cones(site: Site) -> Iterator[Definition]:
    m = site.block
    for i, j in m.c:
        yield "ineq_soc", (i, j), m.c[i, j] ** 2 + m.s[i, j] ** 2 <= m.vmsq[i] * m.vmsq[j]
