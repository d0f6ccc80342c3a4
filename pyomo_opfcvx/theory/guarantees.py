"""Which of Theorems 3, 5 and 6 guarantees a zero duality gap, before any solve.

All three rest on Lemma 2: raising Re W_lm lowers every flow, and breaks no limit.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array, Sparse, positions
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.cliques import chordal_cliques
from pyomo_opfcvx.network.limits import apparent_limit_ends, linear_flow_limits
from pyomo_opfcvx.network.network import HUGE_VOLTAGE, Network
from pyomo_opfcvx.network.notes import problem_notes
from pyomo_opfcvx.network.options import ProblemOptions
from pyomo_opfcvx.network.recovery import oversatisfiable, raising_directions
from pyomo_opfcvx.results import Result

Broken = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Inspection(Result):
    """A network's topology, and the guarantees that it earns under the given options."""

    case: str
    buses: int
    branches: int
    lines: int
    islands: int
    cycles: int
    bridges: list[str]
    clique_sizes: dict[str, int]
    largest_clique: int
    guarantee: str | None
    reason: str
    theorems: list[dict[str, Any]]
    shifters_needed: list[str]
    problem: dict[str, Any]
    notes: list[str]


def inspect(case: Any, **options: Any) -> Inspection:
    """Describe the topology, and say which theorem promises a zero gap or why none does."""
    objective = ProblemOptions.from_keywords(options).objective
    # Costs play no part here, so a case that has none is welcome.
    network = load_network(case, options | {"objective": "generation"})
    graph = network.graph
    preference = np.where(graph.shifted, -1.0, np.abs(graph.admittance))
    closing = ~graph.spanning_tree(preference)
    needed = [graph.line_name(k) for k in positions(closing & ~graph.shifted)]
    shared, everywhere = _lemma_2(network), _oversatisfaction(network)
    covered = _unless("a shifter on every line outside a spanning tree", needed)
    radial = _unless(
        "a radial network, but these lines close cycles",
        map(graph.line_name, positions(closing)),
    )
    broken = {
        "Theorem 3": radial + everywhere + shared,
        "Theorem 5": covered + everywhere + shared,
        "Theorem 6": covered + _theorem_6(network) + shared,
    }
    guarantee = next((name for name, faults in broken.items() if not faults), None)
    sizes = Counter(map(len, chordal_cliques(graph.rigid)))
    return Inspection(
        case=network.name,
        buses=graph.bus_count,
        branches=len(network.branches.names),
        lines=graph.line_count,
        islands=graph.island_count,
        cycles=int(closing.sum()),
        bridges=[graph.line_name(k) for k in graph.bridges()],
        clique_sizes={str(size): sizes[size] for size in sorted(sizes)},
        largest_clique=max(sizes, default=1),
        guarantee=guarantee,
        reason=f"By {guarantee}, ROPF 3 is exact for any loads and costs that give an optimum."
        if guarantee
        else "No theorem applies. The gap may be zero all the same; only a solve can tell.",
        theorems=[
            {"name": name, "applies": not faults, "broken": faults}
            for name, faults in broken.items()
        ],
        shifters_needed=needed,
        problem=replace(network.options, objective=objective).to_dict(),
        notes=problem_notes(network),
    )


def _unless(hypothesis: str, elements: Iterable[str]) -> list[Broken]:
    names = list(dict.fromkeys(elements))
    return [{"hypothesis": hypothesis, "elements": names}] if names else []


def _buses(network: Network, mask: Any) -> list[str]:
    return [network.graph.buses[k] for k in positions(mask)]


def _lines_of(network: Network, branches: Array) -> Iterable[str]:
    return map(
        network.graph.line_name, network.branches.line[branches % len(network.branches.names)]
    )


def _oversatisfaction(network: Network) -> list[Broken]:
    strict = _buses(network, ~oversatisfiable(network).all(axis=0))
    return _unless(
        "over-satisfaction of active and reactive load (--oversatisfy) at every bus", strict
    )


def _raising_step(network: Network) -> Array:
    """The change in the products when every W_lm is raised by one."""
    direction = raising_directions(network)
    return np.concatenate([np.zeros(network.graph.bus_count), direction.real, direction.imag])


def _lemma_2(network: Network) -> list[Broken]:
    graph, direction = network.graph, raising_directions(network)
    raising = _raising_step(network)

    def rising(rows: Sparse) -> Array:
        return np.flatnonzero(rows @ raising > 1e-12 * abs(rows).sum(axis=1))

    active = np.union1d(rising(network.flows.real), rising(network.flows.imag))
    fragile = [rows.owners[rising(rows.matrix)] for rows in linear_flow_limits(network).values()]
    lower, upper = np.array(network.angle_limits) - np.angle(direction)
    margin = np.where(upper - lower <= np.pi, 0, np.pi / 2)
    penalty = [{"hypothesis": "no penalty on over-delivery", "elements": []}]
    return [
        *_unless(
            "r >= 0 and x >= 0 on every line, and one fixed shift on parallel branches",
            _lines_of(network, active),
        ),
        *_unless(
            "flow limits that survive raising Re W (--flow-limit active or voltage-difference)",
            _lines_of(network, np.concatenate([apparent_limit_ends(network)[0], *fragile])),
        ),
        *_unless(
            "angle limits that hold the line's fixed shift, and are convex or 90° clear of it",
            map(graph.line_name, positions((lower > -margin) | (upper < margin))),
        ),
        *_unless(
            "a finite voltage limit, given or implied",
            _buses(network, network.v_ceiling >= HUGE_VOLTAGE),
        ),
        *_unless(
            "finite limits on DC lines, and on generators with a capability curve",
            _coupled_and_unlimited(network),
        ),
        *(penalty if network.options.oversatisfy_penalty else []),
    ]


def _coupled_and_unlimited(network: Network) -> list[str]:
    """A bound on these needs several prices to cancel exactly, which no solver's prices do."""
    dispatch = network.dispatch
    terms = (dispatch.injection != 0).sum(axis=0) + (dispatch.capability != 0).sum(axis=0)
    unlimited = np.flatnonzero((terms > 1) & np.isinf(dispatch.box).any(axis=0))
    return ["{}[{}]".format(*dispatch.labels[k]) for k in unlimited]


def _theorem_6(network: Network) -> list[Broken]:
    """The conditions on each bus r that may not over-deliver. y_rr is the diagonal entry of Y."""
    graph, branches = network.graph, network.branches
    active, reactive = oversatisfiable(network)
    strict = ~(active & reactive)
    own = network.outflow[:, : graph.bus_count].diagonal()
    bus = np.concatenate([branches.from_bus, branches.to_bus])
    mutual = -(network.flows @ _raising_step(network))
    # Im/Re of conj(y_rr) less Im/Re of conj(y_rl), cross-multiplied: the sine between the two.
    with np.errstate(invalid="ignore"):
        lead = np.sin(np.angle(own[bus] * mutual.conj()))
    fails_25 = strict[bus] & active[bus] & (lead < -1e-9)
    fails_26 = strict[bus] & ~active[bus] & (np.abs(lead) > 1e-9)
    rated = strict[bus] & np.isin(np.arange(len(bus)) % len(branches.names), branches.limited)
    return [
        *_unless(
            "no upper voltage limit where over-delivery is forbidden",
            _buses(network, strict & (network.v_max < HUGE_VOLTAGE)),
        ),
        *_unless(
            "no flow limit next to a bus where over-delivery is forbidden",
            _lines_of(network, np.flatnonzero(rated)),
        ),
        *_unless(
            "an inductive y_rr where over-delivery is forbidden",
            _buses(network, strict & (own.imag <= 0)),
        ),
        *_unless(
            "(25) where reactive over-delivery alone is forbidden",
            _lines_of(network, np.flatnonzero(fails_25)),
        ),
        *_unless(
            "(26) where active over-delivery is forbidden",
            _lines_of(network, np.flatnonzero(fails_26)),
        ),
    ]
