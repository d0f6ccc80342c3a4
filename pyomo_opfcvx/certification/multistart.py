"""Local solves from diverse starts, and the distinct optima that they reach."""

from typing import Any

import numpy as np

from pyomo_opfcvx.certification.gaps import relative_gap
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, flat_start
from pyomo_opfcvx.network.recovery import recover_point

_SAME_COST = 2e-6


def random_start(network: Network, random: np.random.Generator) -> Point:
    """Voltages and dispatch anywhere within their limits; line angles from nearly flat to wide."""
    graph, flat = network.graph, flat_start(network)
    vm = random.uniform(network.v_min, np.minimum(network.v_max, flat.vm + 0.5))
    spread = np.radians(60) * random.uniform() ** 2
    # Scaled by impedance, so that a strong line is not asked to carry an absurd flow.
    reach = np.minimum(3 / np.abs(graph.admittance), 1.0)
    angle = np.clip(
        spread * reach * random.standard_normal(graph.line_count), *network.angle_limits
    )
    span = np.abs(network.demand).sum() + 1e-3
    lower, upper = network.dispatch.box
    dispatch = random.uniform(
        np.maximum(lower, flat.dispatch - span), np.minimum(upper, flat.dispatch + span)
    )
    return recover_point(network, np.concatenate([vm**2, np.cos(angle), np.sin(angle)]), dispatch)


def run_starts(search: Search, count: int, seed: int) -> None:
    random = np.random.default_rng(seed)
    for number in range(count):
        # A large barrier would pull every start to the same central path, and so the same optimum.
        barrier = {"mu_init": 1e-3} if number % 2 else {}
        search.solve_locally(random_start(search.network, random), "random start", **barrier)


def local_optima(search: Search) -> list[dict[str, Any]]:
    """The converged, feasible solutions so far, grouped by cost, cheapest first."""
    standing, groups = search.standing, []
    for cost in sorted(solution.cost for solution in search.local_solutions):
        if not groups or relative_gap(cost, groups[-1]["cost"], standing.cost_unit) > _SAME_COST:
            gap = max(relative_gap(cost, standing.lower, standing.cost_unit), 0.0)
            groups.append({"cost": cost, "count": 0, "gap": gap if np.isfinite(gap) else None})
        groups[-1]["count"] += 1
    return groups
