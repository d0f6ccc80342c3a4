"""Local solves from diverse starts, and the distinct optima that they reach."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.proof.verdict import relative_gap

_SAME_COST = 2e-6
# A large barrier or a steep objective pulls most starts to one optimum. With both weak, IPOPT
# finds its way to a feasible point first, and then to the optimum near it.
_NEAREST_BASIN = {"mu_init": 1e-3, "obj_scaling_factor": 1e-3, "compl_inf_tol": 1e-7}


def random_start(problem: Problem, random: np.random.Generator) -> Any:
    """Voltages anywhere within their limits, and line angles from nearly flat to wide."""
    graph, domain = problem.graph, problem.domain
    lower, upper = domain.voltage
    vm = random.uniform(lower, np.minimum(upper, 1.5 * np.clip(1.0, lower, upper)))
    spread = np.radians(60) * random.uniform()
    # Scaled by impedance, so that a strong line is not asked to carry an absurd flow.
    reach = np.minimum(5 * graph.power_scale / np.abs(graph.admittance), 1.0)
    angle = np.clip(spread * reach * random.standard_normal(graph.line_count), *domain.angle)
    return problem.random_start(graph.products(vm, angle), random)


def run_starts(
    search: Search, count: int, seed: int, until: Callable[[], bool] = lambda: False
) -> None:
    random = np.random.default_rng(seed)
    for number in range(count):
        if until() or search.bounds.budget.stop:
            return
        options = _NEAREST_BASIN if number % 3 != 2 else {}
        search.solve_locally(random_start(search.problem, random), "random start", **options)


def local_optima(search: Search, from_starts: list[Candidate]) -> list[dict[str, Any]]:
    """The distinct costs of the local solutions, cheapest first, and how many starts reached each.

    One that only a restart from a relaxation found has a count of zero.
    """
    bounds = search.bounds
    groups: list[dict[str, Any]] = []
    for found in sorted(search.local_solutions, key=lambda solution: solution.cost):
        if (
            not groups
            or relative_gap(found.cost, groups[-1]["cost"], bounds.zero_margin) > _SAME_COST
        ):
            gap = max(relative_gap(found.cost, bounds.lower, bounds.zero_margin), 0.0)
            groups.append(
                {"cost": found.cost, "count": 0, "gap": gap if np.isfinite(gap) else None}
            )
        groups[-1]["count"] += found in from_starts
    return groups
