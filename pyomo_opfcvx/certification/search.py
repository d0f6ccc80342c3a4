"""The moves of a search on one network: local solves, the multiplier test, and relaxations."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_opfcvx.certification.best_bounds import BestBounds
from pyomo_opfcvx.certification.candidates import EXACT, Candidate
from pyomo_opfcvx.certification.cases.local_opf import LocalOPF, checked
from pyomo_opfcvx.certification.cases.relaxed_opf import Relaxed, RelaxedOPF
from pyomo_opfcvx.certification.cases.zero_gap import factor_multipliers
from pyomo_opfcvx.certification.looseness import loose_parts
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.notes import problem_notes
from pyomo_opfcvx.network.point import Point, over_delivery, phase_shifts
from pyomo_opfcvx.network.recovery import raise_products, recover_point
from pyomo_opfcvx.network.solution import write_solution
from pyomo_opfcvx.proof.certificate_file import Evidence
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.tree import Node
from pyomo_opfcvx.proof.verdict import ZERO_GAP, relative_gap


class Search:
    def __init__(self, network: Network, bounds: BestBounds) -> None:
        self.network, self.bounds = network, bounds
        bounds.case = network.name
        bounds.cost_unit = network.dispatch.costs.unit(*network.dispatch.box)
        bounds.notes += problem_notes(network)
        self.best: Candidate | None = None
        self.local_solutions: list[Candidate] = []
        self.proof: Multipliers | Node | None = None
        self.strongest: Relaxed | None = None
        self.local_seconds = 0.0
        self.rank_test: dict[str, Any] | None = None

    @cached_property
    def dual(self) -> DualFunction:
        return DualFunction(self.network)

    @cached_property
    def local(self) -> LocalOPF:
        local = LocalOPF(self.network, self.bounds.ipopt_executable)
        self.bounds.local_solver = local.session.description
        return local

    def offer_point(self, candidate: Candidate) -> bool:
        """Keep a feasible point if it is the cheapest, and say whether it is."""
        if not candidate.violation.is_tolerable:
            return False
        if self.best is not None:
            # Of two points that differ by rounding, keep the one that comes with prices.
            saving = relative_gap(self.best.cost, candidate.cost, self.bounds.cost_unit)
            gains_prices = self.best.multipliers is None and candidate.multipliers is not None
            if saving < (-ZERO_GAP / 10 if gains_prices else ZERO_GAP / 10):
                return False
        self.best = candidate
        self.bounds.upper, self.bounds.violation = candidate.cost, candidate.violation.amount
        return True

    def offer_bound(self, value: float, method: str, proof: Multipliers | Node) -> None:
        if value > self.bounds.lower:
            self.bounds.lower, self.bounds.method, self.proof = value, method, proof
            self.bounds.is_dual_bound = isinstance(proof, Multipliers) and not proof.uses_cuts

    def bound_by_costs(self) -> None:
        """What the generators cost at their cheapest, which needs no solve."""
        nothing = Multipliers.zeros(self.network)
        self.offer_bound(self.dual(nothing), "costs", nothing)

    def solve_locally(self, start: Point | None, method: str, **options: Any) -> bool:
        """Run IPOPT, and say whether that improved the best point."""
        if self.bounds.budget.stop is not None:
            return False
        with self.bounds.step(method) as step:
            found = self.local.solve(start, self.bounds.budget, **options)
            step["status"] = found.status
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
        bounds, lenient = self.bounds, self.best
        if lenient is None or lenient.multipliers is None or bounds.gap >= -ZERO_GAP:
            return
        self.best = None
        if not self.solve_locally(lenient.point, "exact restart", **EXACT):
            self.best = lenient

    def test_multipliers(self) -> None:
        best, bounds = self.best, self.bounds
        if best is None or best.multipliers is None:
            return
        with bounds.step("multipliers") as step:
            gaps = {
                ZERO_GAP / 500,
                ZERO_GAP / 30,
                ZERO_GAP / 2,
                max(bounds.tol * 0.7, ZERO_GAP / 2),
            }
            losses = [bounds.upper - bounds.below_upper(gap) for gap in gaps]
            proof = factor_multipliers(self.dual, best.multipliers, best.point, losses)
            step["status"] = "A(Θ) is indefinite" if proof is None else "A(Θ) is semidefinite"
            if proof is not None:
                step["value"] = self.dual(proof)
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
        if bounds.budget.stop is not None:
            return None
        with bounds.step(method, layout) as step:
            if bounds.skips(step, layout.sizes, optional):
                return None
            try:
                with PauseGC():
                    problem = RelaxedOPF(self.network, layout, cuts)
            except ModelError:
                bounds.skip(step, "a polynomial cost has no form in powers that are each convex")
                return None
            if (stop := bounds.budget.stop) is not None:
                step["status"] = stop.value
                return None
            relaxed = problem.solve(bounds.conic_solver, bounds.conic_settings(stop_early))
            self.accept(relaxed, method, step)
        return relaxed

    def accept(self, relaxed: Relaxed, method: str, step: dict[str, Any]) -> None:
        step["value"] = relaxed.value
        step["status"] = "infeasible" if relaxed.value == math.inf else relaxed.stop.value
        self.offer_bound(relaxed.value, method, relaxed.multipliers)
        if relaxed.products is not None and (
            self.strongest is None or relaxed.value > self.strongest.value
        ):
            self.strongest = relaxed

    def recover(self, relaxed: Relaxed | None) -> Candidate | None:
        """The AC point that a relaxed solution suggests. It counts only if it passes the check."""
        if relaxed is None or relaxed.products is None:
            return None
        variants = [relaxed.products]
        if self.network.options.oversatisfies:
            variants.append(raise_products(self.network, relaxed.products))
        points = (recover_point(self.network, products, relaxed.dispatch) for products in variants)
        candidates = (checked(self.network, point) for point in points)
        return min(candidates, key=lambda candidate: candidate.violation.amount)

    def certificate(
        self, kind: type = Certificate, bound_only: bool = False, **details: Any
    ) -> Any:
        self.remove_undercut()
        network, bounds, best = self.network, self.bounds, self.best
        point = None if best is None else best.point
        if best is not None:
            priced = best.multipliers or (
                self.proof if bounds.is_settled and bounds.is_dual_bound else None
            )
            prices = priced.balance if isinstance(priced, Multipliers) else None
            details["_solution"] = partial(write_solution, network, best.point, prices)
            details |= point_details(network, best.point)
        products = None if self.strongest is None else self.strongest.products
        if products is not None and not bounds.is_settled:
            # Where W has a PSD completion, rank one on every line is rank one everywhere.
            whole = bounds.method.startswith(("chordal", "ropf1", "dual"))
            with_cycles = not whole and bounds.budget.stop is None
            details["loose_parts"] = loose_parts(
                network.graph, network.base_mva, products, with_cycles
            )
        details["rank_test"] = self.rank_test
        evidence = Evidence(network, point, self.proof)
        problem = network.options.to_dict()
        return bounds.certificate(kind, bound_only, problem=problem, _evidence=evidence, **details)


def point_details(network: Network, point: Point) -> dict[str, Any]:
    """The phase shifts in degrees and the over-delivered power, for the problems that have them."""
    details: dict[str, Any] = {}
    if network.options.shifters:
        details["phase_shifts"] = phase_shifts(network, point)
    if network.options.oversatisfies:
        details["oversatisfaction"] = over_delivery(network, point)
    return details
