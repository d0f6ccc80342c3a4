"""A network's data as the problem of a search."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.candidates import Candidate
from pyomo_opfcvx.certification.cases.conic_form import ConicForm, typical_price
from pyomo_opfcvx.certification.cases.details import case_details
from pyomo_opfcvx.certification.cases.local_opf import LocalOPF, checked
from pyomo_opfcvx.certification.cases.zero_gap import zero_gap_proof
from pyomo_opfcvx.certification.problem import Problem
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.elements import Elements, column
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.notes import problem_notes
from pyomo_opfcvx.network.point import Point, flat_start
from pyomo_opfcvx.network.ranges import whole_domain
from pyomo_opfcvx.network.recovery import raise_products, recover_point
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.verdict import dispatch_zero_margin
from pyomo_opfcvx.solvers.conic.problem import ConicProblem
from pyomo_opfcvx.solvers.control import Budget


class CaseProblem(Problem):
    has_zero_gap_test = True

    def __init__(self, network: Network, ipopt_executable: Any = None) -> None:
        self.network, self._executable = network, ipopt_executable
        self.name, self.graph, self.notes = network.name, network.graph, problem_notes(network)

    @cached_property
    def local(self) -> LocalOPF:
        local = LocalOPF(self.network, self._executable)
        self.local_solver = local.description
        return local

    def solve_locally(self, start: Point | None, budget: Budget, **options: Any) -> Candidate:
        return self.local.solve(start, budget, **options)

    def recover(self, x: Array) -> Candidate:
        network, count = self.network, self.graph.product_count
        variants, dispatch = [x[:count]], x[count : count + network.dispatch.size]
        if network.options.oversatisfies:
            variants.append(raise_products(network, x[:count]))
        found = (checked(network, recover_point(network, p, dispatch)) for p in variants)
        return min(found, key=lambda candidate: candidate.violation.amount)

    def random_start(self, products: Array, random: np.random.Generator) -> Point:
        network = self.network
        middle, span = flat_start(network).dispatch, np.abs(network.demand).sum() + 1e-3
        lower, upper = network.dispatch.box
        dispatch = random.uniform(
            np.maximum(lower, middle - span), np.minimum(upper, middle + span)
        )
        return recover_point(network, products, dispatch)

    def stored_start(self) -> Point | None:
        buses = Elements(self.network.data).in_service("bus").values()
        va = np.radians(column(buses, "va", 0.0))
        if not np.ptp(va):
            return None
        return replace(flat_start(self.network), vm=column(buses, "vm", 1.0), va=va)

    def zero_margin(self, point: Point) -> float:
        return dispatch_zero_margin(self.network, point)

    @cached_property
    def _form(self) -> ConicForm:
        return ConicForm(self.network)

    @property
    def conic(self) -> ConicProblem:
        return self._form.problem

    @cached_property
    def typical_price(self) -> float:
        return typical_price(self.network) * self.graph.power_scale

    @cached_property
    def dual(self) -> DualFunction:
        return DualFunction(self.network)

    @cached_property
    def domain(self) -> Domain:
        return whole_domain(self.network)

    def multipliers(self, z: Array, shared: dict[str, Any]) -> Multipliers:
        return self.dual.affordable(self._form.multipliers(z, shared))

    def zero_gap_proof(self, best: Candidate, losses: list[float]) -> tuple[Any, float] | None:
        return zero_gap_proof(self.dual, best.multipliers, best.point, losses)

    def details(self, search: Search) -> dict[str, Any]:
        return case_details(self.dual, search)
