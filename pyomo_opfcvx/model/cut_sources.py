"""Cuts from the limits that a model has now, which need not be those of its data."""

from __future__ import annotations

import cmath
import math
from collections.abc import Iterable, Iterator

import numpy as np
from pyomo.core import Block

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.trees import is_identical
from pyomo_opfcvx.model.equations import (
    add_inequalities,
    dispatch_variables,
    flow_variables,
    product_variables,
    sum_of_squares,
)
from pyomo_opfcvx.model.expressions import row_sums
from pyomo_opfcvx.model.staleness import Snapshot, inputs_of
from pyomo_opfcvx.network.cuts import Domain, current_cuts, voltage_cuts
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.network.limits import Inequalities
from pyomo_opfcvx.network.network import Network

_GUARD = "cuts_hold"
_POWER_FLOW = ("p_balance", "q_balance", *(f"{x}_definition" for x in ("pf", "qf", "pt", "qt")))


def guard_cuts(coupling: Block, variables: Iterable[Node], sources: Iterable[Node]) -> None:
    """Make solvers refuse the model once a limit that its cuts follow from is gone."""
    snapshot = Snapshot(
        coupling,
        "since cuts were derived from it, and they may no longer hold; apply opfcvx.relax again "
        "to derive new ones (or call voltage_cones again), or do without cuts=True",
    )
    snapshot.forbid_widening(variables)
    for constraint in sources:
        snapshot.forbid_changing([constraint, *inputs_of(constraint.expr)])
    snapshot.install(_GUARD)


def guard_built_cuts(block: Block, network: Network) -> None:
    variables, sources = list(block.vmsq.values()), list(sector_rows(block.coupling))
    sources += [row for group in intact_branches(block, network).values() for row in group]
    if (network.v_ceiling < network.v_max).any():
        # A missing voltage limit was replaced by what the loads and generators imply.
        variables += dispatch_variables(block)
        sources += [row for name in _POWER_FLOW for row in block.component(name).values()]
    guard_cuts(block.coupling, variables, sources)


def cut_names(graph: Graph) -> list[str]:
    """The components that `cuts=True` can add to a coupling."""
    anything = Domain.within(np.ones((2, graph.bus_count)), np.zeros((2, graph.line_count)))
    return [*voltage_cuts(graph, anything), "current_from", "current_to", _GUARD]


def sector_rows(coupling: Block) -> Iterator[Node]:
    """The active rows of ours that keep a line's W in a half-plane."""
    for component in map(coupling.component, ("angle_min", "angle_max")):
        if component is not None:
            yield from (row for row in component.values() if row.active)


def angles_within(normals: list[complex]) -> tuple[float, float]:
    """The range of angles that lie within 90° of each of the directions."""
    if normals:
        first, *others = map(cmath.phase, normals)
        turned = [first, *(first + math.remainder(other - first, math.tau) for other in others)]
        lower, upper = max(turned) - math.pi / 2, min(turned) + math.pi / 2
        if upper - lower > 1e-9:  # opposite half-planes meet in two rays, not in one range
            return lower, upper
    return -math.inf, math.inf


def add_current_cuts(block: Block, network: Network, domain: Domain) -> list[Node]:
    """Add the cuts of the branches that are intact, and return what they follow from."""
    intact, families = intact_branches(block, network), {}
    for name, rows in current_cuts(network, domain).items():
        kept = np.flatnonzero(np.isin(rows.owners, list(intact)))
        families[name] = Inequalities(rows.matrix[kept], rows.limit[kept], rows.owners[kept])
    products = product_variables(block, network)
    add_inequalities(block.coupling, families, network.branches.names, products)
    return [constraint for group in intact.values() for constraint in group]


def intact_branches(block: Block, network: Network) -> dict[int, list[Node]]:
    """The branches whose flow equations and apparent-power limits are as built, with those."""
    if network.options.flow_limit != "apparent":
        return {}
    branches, products = network.branches, product_variables(block, network)
    p, q = flow_variables(block)
    active, reactive = (row_sums(m, products) for m in (network.flows.real, network.flows.imag))
    intact = {}
    for k, limit in zip(
        branches.limited.tolist(), (branches.rating[branches.limited] ** 2).tolist()
    ):
        built = {}
        for end, row in (("from", k), ("to", k + len(branches.names))):
            built[f"p{end[0]}_definition"] = p[row] == active[row]
            built[f"q{end[0]}_definition"] = q[row] == reactive[row]
            built[f"flow_limit_{end}"] = sum_of_squares(p[row], q[row]) <= limit
        found = [_as_built(block, name, branches.names[k], built[name]) for name in built]
        if all(constraint is not None for constraint in found):
            intact[k] = found
    return intact


def _as_built(block: Block, name: str, index: str, relation: Node) -> Node | None:
    component = block.component(name)
    if component is None or index not in component:
        return None
    constraint = component[index]
    return constraint if constraint.active and is_identical(constraint.expr, relation) else None
