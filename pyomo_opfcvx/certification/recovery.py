"""A solution from a relaxation alone: the four steps after Theorem 3."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_opfcvx.certification.best_bounds import DEFAULT_TOLERANCE, BestBounds, Progress
from pyomo_opfcvx.certification.cases.problem import CaseProblem
from pyomo_opfcvx.certification.methods import prepare
from pyomo_opfcvx.certification.relaxation.blocks import Blocks
from pyomo_opfcvx.certification.relaxation.relaxed_problem import Relaxed, RelaxedProblem
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.model.formulations import ROPF3
from pyomo_opfcvx.network.options import nonnegative
from pyomo_opfcvx.network.recovery import oversatisfiable


def recover(
    case: Any,
    relaxation: Any = "ropf3",
    *,
    epsilon: float = 0.0,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    conic_solver: str = "auto",
    progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Certificate:
    """Solve a relaxation, raise W to rank one (Lemma 2), read off V (Lemma 1), and check it.

    No local solver runs. With `epsilon`, the point comes from Theorem 6's ε-ROPF, which rewards
    |V|² by that many $/h at each bus that may not over-deliver.
    """
    bounds = BestBounds(tol, time_limit, conic_solver, progress=progress)
    bounds.conic_tolerance = 1e-10  # the point must pass the AC check with no polishing
    epsilon = nonnegative("epsilon", epsilon)
    search = Search(problem := CaseProblem(load_network(case, options)), bounds)
    method = prepare(problem, relaxation, cuts=False)
    with bounds.budget.catching_interrupts():
        relaxed = method(search)
        if epsilon and not bounds.should_stop:
            relaxed = _epsilon_ropf(problem, bounds, epsilon)
        candidate = search.recover(relaxed)
    bounds.local_failure = "the relaxation gave no point"
    if candidate is not None and not search.offer_point(candidate):
        missed = candidate.violation
        bounds.local_failure = (
            f"at the recovered point, the {missed.where} is off by {missed.amount:.1e}"
        )
    return search.certificate()


def _epsilon_ropf(problem: CaseProblem, bounds: BestBounds, epsilon: float) -> Relaxed:
    with bounds.step("epsilon-ropf", layout := ROPF3().layout(problem.graph)) as step:
        relaxation = RelaxedProblem(Blocks(problem, layout), problem.dual)
        linear = relaxation.conic.linear.copy()
        linear[np.flatnonzero(~oversatisfiable(problem.network).all(axis=0))] -= epsilon
        relaxation.conic = replace(relaxation.conic, linear=linear)
        relaxed = relaxation.solve(bounds.conic_solver, bounds.conic_settings(False))
        step["status"] = relaxed.solution.stop.value
    return relaxed
