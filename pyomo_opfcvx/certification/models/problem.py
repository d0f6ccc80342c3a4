"""Certificates for a user's own Pyomo model, with everything that they have added to it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from egret.data.model_data import ModelData
from pyomo.core import Block, ComponentUID, ConcreteModel, Constraint, Objective, Var, value

from pyomo_opfcvx.algebra.forms import Node, active_objective
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.best_bounds import BestBounds
from pyomo_opfcvx.certification.candidates import COLD_START, WARM_START
from pyomo_opfcvx.certification.looseness import loose_parts
from pyomo_opfcvx.certification.methods import as_relaxation
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.certification.search import point_details
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.block import OPFBlock, block_solution, get_point
from pyomo_opfcvx.model.formulations import AC, ROPF3, Chordal, Relaxation
from pyomo_opfcvx.model.staleness import lineage
from pyomo_opfcvx.network.notes import problem_notes
from pyomo_opfcvx.network.point import FEASIBILITY_TOLERANCE
from pyomo_opfcvx.proof.verdict import relative_gap
from pyomo_opfcvx.relaxing.egret_solution import PriceReader, egret_solution
from pyomo_opfcvx.relaxing.networks import Site, describe, find_sites
from pyomo_opfcvx.relaxing.transformation import relax, require_concrete
from pyomo_opfcvx.solvers.conic.checked import solve_checked
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.interface import importing
from pyomo_opfcvx.solvers.local.ipopt import open_session
from pyomo_opfcvx.solvers.local.residuals import objective_value, worst_residual
from pyomo_opfcvx.solvers.local.session import LocalSession, LocalSolution

_RESTARTS: tuple[dict[str, float], ...] = WARM_START, {}
_IMPROVEMENT = 1e-7
_MOST_LOOSE_PARTS = 10


def model_with_cost(case: Any, cost: Any, options: dict[str, Any]) -> ConcreteModel:
    model = ConcreteModel()
    model.grid = OPFBlock()
    model.grid.build(case, AC(), cost=cost, **options)
    model.cost = Objective(expr=model.grid.cost)
    return model


@dataclass(frozen=True, eq=False)
class RelaxedCopy:
    model: Block
    relaxation: Relaxation
    variables: list[Node]  # in the order of the original's


class ModelSearch:
    """The model's variables end up at the best point found, or else as they were."""

    def __init__(self, model: Block, data: Any, drop_unsupported: bool, bounds: BestBounds) -> None:
        require_concrete(model)
        self.model, self.bounds = model, bounds
        self.data, self.drop_unsupported = data, drop_unsupported
        self.sites, self.sense = find_sites(model, data), _sense(model)
        # A block's constraints may use variables from anywhere in its model.
        *_, self.root = lineage(model)
        self.variables = list(self.root.component_data_objects(Var))
        self.best_values = [variable.value for variable in self.variables]
        self.best: LocalSolution | None = None
        self.relaxed_values: list[float | None] | None = None
        self.loose: list[dict[str, Any]] = []
        bounds.case = self.sites[0].data.data["system"].get("model_name", describe(model))
        if self.sense < 0:
            self._note("The objective is maximised, so the bounds are on its negative.")
        if self.root is not model:
            self._note(f"This is about {describe(model)} alone, without the rest of its model.")

    def certify(self, relaxation: Any, cuts: bool) -> Certificate:
        for site in self.sites:
            if not site.is_exact:
                raise ModelError(
                    f"{site.name} is a relaxation already, so it has no AC solution to certify; "
                    "pass the AC model, or call bound"
                )
        bounds, automatic = self.bounds, relaxation == "auto"
        # This refuses what it cannot relax before anything slow runs.
        first = self._relaxed_copy(
            ROPF3(cuts=cuts) if automatic else as_relaxation(relaxation, cuts)
        )
        session = open_session(self.model, bounds.ipopt_executable)
        bounds.local_solver = session.description
        try:
            self._solve_locally(session, "ac", {})
            self._solve_relaxed(first)
            if automatic and not bounds.should_stop:
                self._solve_relaxed(self._relaxed_copy(Chordal(cuts=cuts)), optional=True)
            for options in _RESTARTS:
                if self.relaxed_values is not None and not bounds.should_stop:
                    self._set(self.relaxed_values)
                    for site in self.sites:
                        site.recover_voltages()
                    self._solve_locally(session, "restart", options)
        finally:
            self._set(self.best_values)
        return bounds.certificate(**self._details())

    def bound(self, relaxation: Any, cuts: bool) -> Certificate:
        if not all(site.is_exact for site in self.sites):
            self._note("The model's own cones were replaced: the bound is on its AC problem.")
        self._solve_relaxed(self._relaxed_copy(as_relaxation(relaxation, cuts)))
        return self.bounds.certificate(bound_only=True)

    def _relaxed_copy(self, relaxation: Relaxation) -> RelaxedCopy:
        root = copy = self.root.clone()
        if self.model is not self.root:
            copy = ComponentUID(self.model, context=self.root).find_component_on(root)
        variables = list(root.component_data_objects(Var))
        relax(copy, relaxation, self.data, self.drop_unsupported, alone=True)
        for block in copy.block_data_objects(active=True):
            for name in getattr(block, "opfcvx_dropped", ()):
                self._note(f"The lower bound leaves out {name}.")
        return RelaxedCopy(copy, relaxation, variables)

    def _solve_relaxed(self, copy: RelaxedCopy, optional: bool = False) -> None:
        bounds, label = self.bounds, copy.relaxation.label
        if bounds.budget.stop is not None:
            return
        with bounds.step(label) as step:
            sites = find_sites(copy.model, self.data)
            sizes = [size for site in sites for size in site.block.coupling.layout.sizes]
            step |= {"blocks": len(sizes), "largest_block": max(sizes, default=0)}
            if bounds.skips(step, sizes, optional):
                return
            compiled = ConicModel(copy.model)
            slopes = np.abs(compiled.full.linear) + compiled.full.squares
            bounds.cost_unit = float(slopes[slopes > 0].min()) if slopes.any() else 1.0
            checked = solve_checked(compiled, bounds.conic_solver, bounds.conic_settings(False))
            step |= {"value": checked.bound, "status": checked.solution.stop.value}
            if checked.bound > bounds.lower:
                bounds.lower, bounds.method = checked.bound, label
                bounds.is_dual_bound = not copy.relaxation.cuts
            elif checked.bound == -math.inf and bounds.budget.stop is None:
                self._note(f"{label} gave no valid bound; give your own variables finite bounds.")
            if math.isfinite(checked.violation):
                found = dict(zip(map(id, compiled.columns.variables), checked.solution.x.tolist()))
                self.relaxed_values = [
                    found.get(id(variable), otherwise)
                    for variable, otherwise in zip(copy.variables, self.best_values)
                ]
                self.loose = _loose_parts(sites, found, copy.relaxation)

    def _solve_locally(self, session: LocalSession, method: str, options: dict[str, float]) -> None:
        bounds = self.bounds
        if bounds.budget.stop is not None:
            return
        with bounds.step(method) as step:
            found = session.solve(bounds.budget, COLD_START | options)
            step["status"] = found.stop.value
            if not found.variables:
                bounds.local_failure = found.message
                return
            found.load()
            for site in self.sites:
                site.recompute_products()
            violation, owner = worst_residual(self.model, found.variables)
            cost = self.sense * objective_value(self.model)
            if not (violation <= FEASIBILITY_TOLERANCE and math.isfinite(cost)):
                bounds.local_failure = (
                    f"IPOPT {found.stop.value}; {owner} is off by {violation:.1e}"
                )
                return
            step["value"] = cost
            if relative_gap(bounds.upper, cost, bounds.cost_unit) > _IMPROVEMENT:
                bounds.upper, bounds.violation, self.best = cost, violation, found
                self.best_values = [variable.value for variable in self.variables]

    def _set(self, values: list[float | None]) -> None:
        for variable, number in zip(self.variables, values):
            if not variable.fixed:
                variable.set_value(number, True)

    def _note(self, note: str) -> None:
        if note not in self.bounds.notes:
            self.bounds.notes.append(note)

    def _details(self) -> dict[str, Any]:
        details: dict[str, Any] = {"loose_parts": [] if self.bounds.is_settled else self.loose}
        if self.best is None:
            return details
        read_prices = self._load_duals(self.best)
        solutions = {site.block.name: self._solution(site, read_prices) for site in self.sites}
        if len(self.sites) > 1:
            return details | {"_solution": solutions}
        (site,) = self.sites
        if site.network is not None:
            self.bounds.notes += problem_notes(site.network)
            details |= point_details(site.network, get_point(site.block))
            details["problem"] = site.network.options.to_dict()
        return details | {"_solution": solutions[site.block.name]}

    def _load_duals(self, best: LocalSolution) -> PriceReader | None:
        """Fill the model's `dual` suffix. There are prices only if IPOPT converged."""
        if (suffix := importing(self.model, "dual")) is not None:
            suffix.clear_all_values()
        if not best.stop.converged:
            return None
        read = best.dual_reader()
        if suffix is not None:
            constraints = list(self.model.component_data_objects(Constraint, active=True))
            suffix.update(list(zip(constraints, read(constraints).tolist())))
        return lambda balances: self.sense * read(balances)

    def _solution(self, site: Site, read_prices: PriceReader | None) -> ModelData:
        block = site.block
        if site.network is None:
            own = block.component("obj") if len(self.sites) > 1 else None
            cost = objective_value(self.model) if own is None else value(own.expr, exception=False)
            return egret_solution(site, cost, read_prices)
        if read_prices is None:
            return block_solution(block, None)
        active, reactive = (read_prices(b.values()) for b in (block.p_balance, block.q_balance))
        return block_solution(block, active + 1j * reactive)


def _sense(model: Block) -> int:
    if (objective := active_objective(model)) is not None:
        return int(objective.sense)
    advice = "add one, such as Objective(expr=block.cost)"
    if model.parent_block() is not None:
        advice = f"pass the whole model, or {advice}"
    raise ModelError(f"{describe(model)} has no active objective; {advice}")


def _loose_parts(
    sites: list[Site], values: dict[int, float], relaxation: Relaxation
) -> list[dict[str, Any]]:
    parts, with_cycles = [], relaxation.name in ("ropf2", "ropf3")
    for site in sites:
        products: Array = np.array(
            [values.get(id(v), v.value or 0) for v in site.products.variables]
        )
        base = site.data.data["system"]["baseMVA"]
        found = loose_parts(site.products.graph, base, products, with_cycles)
        parts += [part | {"block": site.block.name} for part in found]
    return sorted(parts, key=lambda part: -part["mismatch_mva"])[:_MOST_LOOSE_PARTS]
