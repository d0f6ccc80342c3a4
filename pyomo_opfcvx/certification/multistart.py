"""Local solves from diverse starts, and the distinct optima that they reach."""

from typing import Any

import numpy as np

from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import Point, flat_start
from pyomo_opfcvx.network.recovery import recover_point
from pyomo_opfcvx.proof.verdict import relative_gap

_SAME_COST = 2e-6
# A large barrier or a steep objective pulls most starts to one optimum. With both weak, IPOPT
# finds its way to a feasible point first, and then to the optimum near it.
_NEAREST_BASIN = {"mu_init": 1e-3, "obj_scaling_factor": 1e-3, "compl_inf_tol": 1e-7}


def random_start(network: Network, random: np.random.Generator) -> Point:
    """Voltages and dispatch anywhere within their limits; line angles from nearly flat to wide."""
    graph, flat = network.graph, flat_start(network)
    vm = random.uniform(network.v_min, np.minimum(network.v_max, flat.vm + 0.5))
    spread = np.radians(60) * random.uniform()
    # Scaled by impedance, so that a strong line is not asked to carry an absurd flow.
    reach = np.minimum(5 / np.abs(graph.admittance), 1.0)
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
        options = _NEAREST_BASIN if number % 3 != 2 else {}
        search.solve_locally(random_start(search.network, random), "random start", **options)


def local_optima(search: Search, from_starts: list[Candidate]) -> list[dict[str, Any]]:
    """The distinct costs of the local solutions, cheapest first, and how many starts reached each.

    One that only a restart from a relaxation found has a count of zero.
    """
    bounds = search.bounds
    groups: list[dict[str, Any]] = []
    for found in sorted(search.local_solutions, key=lambda solution: solution.cost):
        if (
            not groups
            or relative_gap(found.cost, groups[-1]["cost"], bounds.cost_unit) > _SAME_COST
        ):
            gap = max(relative_gap(found.cost, bounds.lower, bounds.cost_unit), 0.0)
            groups.append(
                {"cost": found.cost, "count": 0, "gap": gap if np.isfinite(gap) else None}
            )
        groups[-1]["count"] += found in from_starts
    return groups
