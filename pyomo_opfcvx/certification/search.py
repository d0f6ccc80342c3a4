"""The moves of a search on any problem: local solves, the zero-gap test, and relaxations."""

from __future__ import annotations

import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.best_bounds import BestBounds
from pyomo_opfcvx.certification.candidates import EXACT, Candidate
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.relaxation.blocks import Blocks
from pyomo_opfcvx.certification.relaxation.looseness import loose_parts
from pyomo_opfcvx.certification.relaxation.relaxed_problem import LOOSENING, Relaxed, RelaxedProblem
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.proof.tree import is_dual_bound
from pyomo_opfcvx.proof.verdict import ZERO_GAP, relative_gap
from pyomo_opfcvx.solvers.control import one_blas_thread


class Search:
    def __init__(self, problem: Problem, bounds: BestBounds) -> None:
        self.problem, self.bounds, self.graph = problem, bounds, problem.graph
        bounds.case = problem.name
        bounds.notes += problem.notes
        self.best: Candidate | None = None
        self.local_solutions: list[Candidate] = []
        self.proof: Any = None
        self.strongest: Relaxed | None = None
        self.layout: Layout | None = None  # that of the strongest
        self.stars = np.zeros(
            self.graph.bus_count, dtype=bool
        )  # buses given a clique for their cut
        self.largest_star, self.loosening = math.inf, LOOSENING
        self.local_seconds, self.was_rescued = 0.0, False
        self.layouts: dict[tuple[bytes, int | None], Layout] = {}  # by stars and largest clique
        self._ahead: dict[Layout, Future[Relaxed]] = {}
        self.rank_test: dict[str, Any] | None = None

    def offer_point(self, candidate: Candidate) -> bool:
        """Keep a feasible point if it is the cheapest, and say whether it is."""
        if not candidate.violation.is_tolerable:
            return False
        if self.best is not None:
            # Of two points that differ by rounding, keep the one that comes with prices.
            saving = relative_gap(self.best.cost, candidate.cost)
            gains_prices = self.best.multipliers is None and candidate.multipliers is not None
            if saving < (-ZERO_GAP / 10 if gains_prices else ZERO_GAP / 10):
                return False
        self.best, bounds = candidate, self.bounds
        bounds.upper, bounds.violation = candidate.cost, candidate.violation.amount
        bounds.zero_margin = self.problem.zero_margin(candidate.point)
        return True

    def offer_bound(self, value: float, method: str, proof: Any) -> None:
        if value > self.bounds.lower:
            self.bounds.lower, self.bounds.method, self.proof = value, method, proof
            self.bounds.is_dual_bound = is_dual_bound(proof)

    def bound_by_costs(self) -> None:
        """What the cost is with every variable at its cheapest, which needs no solve."""
        nothing = self.problem.dual.zeros()
        self.offer_bound(self.problem.dual(nothing), "costs", nothing)

    def solve_locally(self, start: Any, method: str, **options: Any) -> bool:
        """Run IPOPT, and say whether that improved the best point."""
        if self.bounds.budget.stop is not None:
            return False
        with self.bounds.step(method) as step:
            found = self.problem.solve_locally(start, self.bounds.budget, **options)
            step["status"], self.bounds.local_solver = found.status, self.problem.local_solver
            if found.violation.is_tolerable:
                step["value"] = found.cost
                self.local_solutions += [] if found.multipliers is None else [found]
            else:
                missed = f"{found.violation.where} is off by {found.violation.amount:.1e}"
                self.bounds.local_failure = f"IPOPT {found.status}; {missed}"
            improved = self.offer_point(found)
        self.local_seconds = self.local_seconds or step["seconds"]
        return improved

    def remove_undercut(self) -> None:
        """If the point gains so much from the tolerance that it passes the bound, solve exactly."""
        lenient = self.best
        if lenient is None or lenient.multipliers is None or self.bounds.gap >= -ZERO_GAP:
            return
        self.best = None
        if not self.solve_locally(lenient.point, "exact restart", **EXACT):
            self.best = lenient

    def test_multipliers(self) -> None:
        best, bounds = self.best, self.bounds
        if best is None or best.multipliers is None or not self.problem.has_zero_gap_test:
            return
        with bounds.step("multipliers") as step:
            gaps = {
                ZERO_GAP / 500,
                ZERO_GAP / 30,
                ZERO_GAP / 2,
                max(bounds.tol * 0.45, ZERO_GAP / 2),
            }
            losses = [bounds.upper - bounds.below_upper(gap) for gap in gaps]
            found = self.problem.zero_gap_proof(best, losses)
            step["status"] = "A(Θ) is indefinite" if found is None else "A(Θ) is semidefinite"
            if found is not None:
                proof, step["value"] = found
                self.offer_bound(step["value"], "multipliers", proof)

    def relax(
        self,
        method: str,
        layout: Layout,
        cuts: bool = False,
        optional: bool = False,
        stop_early: bool = False,
    ) -> Relaxed | None:
        """Solve a relaxation, unless time or memory is too short for it."""
        bounds = self.bounds
        if bounds.budget.stop is not None and layout not in self._ahead:
            return None
        with bounds.step(method, layout) as step, one_blas_thread():
            if layout not in self._ahead and bounds.skips(step, layout, optional):
                return None
            if not cuts and layout in self._ahead:
                relaxed = self._ahead.pop(layout).result()
            else:
                relaxation = self._relaxation(layout, cuts)
                if (stop := bounds.budget.stop) is not None:
                    step["status"] = stop.value
                    return None
                settings = bounds.conic_settings(stop_early, self.graph.bus_count)
                relaxed = relaxation.solve(bounds.conic_solver, settings)
            self.accept(relaxed, method, layout, step)
        return relaxed

    @contextmanager
    def relaxing_ahead(self, layout: Layout) -> Iterator[None]:
        """Solve a relaxation on another core, for `relax` to collect or else be dropped."""
        budget = self.bounds.budget.share(math.inf)
        budget.on_iteration = None
        settings = self.bounds.conic_settings(False, self.graph.bus_count)
        solve = self._relaxation(layout, cuts=False).solve
        with one_blas_thread(), ThreadPoolExecutor(1) as pool:
            self._ahead[layout] = pool.submit(
                solve, self.bounds.conic_solver, replace(settings, budget=budget, threads=1)
            )
            try:
                yield
            finally:
                budget.deadline = -math.inf
                self._ahead.clear()

    def _relaxation(self, layout: Layout, cuts: bool) -> RelaxedProblem:
        with PauseGC():
            dual = self.problem.dual.over(self.problem.domain) if cuts else self.problem.dual
            return RelaxedProblem(Blocks(self.problem, layout), dual, self.loosening)

    def accept(self, relaxed: Relaxed, method: str, layout: Layout, step: dict[str, Any]) -> None:
        step["value"] = relaxed.value
        step["status"] = "infeasible" if relaxed.value == math.inf else relaxed.solution.stop.value
        self.offer_bound(relaxed.value, method, relaxed.multipliers)
        is_stronger = self.strongest is None or relaxed.value > self.strongest.value
        if relaxed.products is not None and is_stronger:
            self.strongest, self.layout = relaxed, layout

    def recover(self, relaxed: Relaxed | None) -> Candidate | None:
        """The point that a relaxed solution suggests. It counts only if it passes the check."""
        if relaxed is None or relaxed.products is None:
            return None
        return self.problem.recover(relaxed.x)

    @property
    def open_products(self) -> Array | None:
        """The strongest relaxation's products, if a gap is left for them to explain."""
        return None if self.strongest is None or self.bounds.is_settled else self.strongest.products

    def loose_parts(self, base_mva: float) -> list[dict[str, Any]]:
        assert self.open_products is not None
        # Where W has a PSD completion, rank one on every line is rank one everywhere.
        whole = not self.bounds.method.startswith(("ropf2", "ropf3", "adaptive"))
        with_cycles = not whole and self.bounds.budget.stop is None
        return loose_parts(self.graph, base_mva, self.open_products, with_cycles)

    def certificate(
        self, kind: type = Certificate, bound_only: bool = False, **details: Any
    ) -> Any:
        self.remove_undercut()
        details |= self.problem.details(self)
        return self.bounds.certificate(kind, bound_only, rank_test=self.rank_test, **details)
