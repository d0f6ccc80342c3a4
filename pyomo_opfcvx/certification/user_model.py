"""Certificates for a user's own Pyomo model, with everything that they have added to it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, Constraint, Objective, Var

from pyomo_opfcvx.algebra.forms import active_objective
from pyomo_opfcvx.certification.gaps import relative_gap
from pyomo_opfcvx.certification.looseness import loose_parts
from pyomo_opfcvx.certification.methods import as_relaxation
from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.certification.search import point_details, problem_notes
from pyomo_opfcvx.certification.standing import Standing
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.block import OPFBlock, OPFBlockData, block_solution, get_point, network_of
from pyomo_opfcvx.model.egret_solution import egret_solution
from pyomo_opfcvx.model.expressions import get_values
from pyomo_opfcvx.model.formulations import AC, ROPF3, Chordal, Relaxation
from pyomo_opfcvx.model.relax import relax
from pyomo_opfcvx.model.sites import Site, find_sites
from pyomo_opfcvx.network.point import FEASIBILITY_TOLERANCE
from pyomo_opfcvx.solvers.checked import solve_checked
from pyomo_opfcvx.solvers.conic_model import ConicModel
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interface import importing
from pyomo_opfcvx.solvers.ipopt import open_session
from pyomo_opfcvx.solvers.local import LocalSolution
from pyomo_opfcvx.solvers.residuals import objective_value, worst_residual


def model_with_cost(case: Any, cost: Any, options: dict[str, Any]) -> ConcreteModel:
    model = ConcreteModel()
    model.grid = OPFBlock()
    model.grid.build(case, AC(), cost=cost, **options)
    model.cost = Objective(expr=model.grid.cost)
    return model


class ModelSearch:
    """The model's variables end up at the best point found, or else as they were."""

    def __init__(self, model: Block, data: Any, drop_unsupported: bool, standing: Standing) -> None:
        self.model, self.data, self.drop_unsupported, self.standing = (
            model,
            data,
            drop_unsupported,
            standing,
        )
        self.sites = find_sites(model, data)
        if (objective := active_objective(model)) is None:
            raise ModelError(
                "the model has no active objective; add one, such as Objective(expr=block.cost)"
            )
        self.sense = int(objective.sense)
        self.variables = list(model.component_data_objects(Var))
        self.best_values = [variable.value for variable in self.variables]
        self.best: LocalSolution | None = None
        self.relaxed_values: list[float | None] | None = None
        self.loose: list[dict[str, Any]] = []
        standing.case = self.sites[0].data.data["system"].get("model_name", model.name)
        if self.sense < 0:
            standing.notes.append("The objective is maximised, so the bounds are on its negative.")

    def certify(self, relaxation: Any, cuts: bool) -> Certificate:
        for site in self.sites:
            if not site.is_exact:
                raise ModelError(
                    f"{site.block.name} is a relaxation already, so it has no AC solution to "
                    "certify; build it with AC(), or call bound"
                )
        automatic = relaxation == "auto"
        first = ROPF3(cuts=cuts) if automatic else as_relaxation(relaxation, cuts)
        copy = self.relaxed_copy(first)  # refuses what it cannot relax before anything slow runs
        self.session = open_session(self.model, self.standing.ipopt_executable)
        self.standing.local_solver = self.session.description
        try:
            self.solve_locally("ac")
            self.bound(first, *copy)
            if automatic and not self.standing.should_stop:
                self.bound(
                    Chordal(cuts=cuts), *self.relaxed_copy(Chordal(cuts=cuts)), optional=True
                )
            for options in ({}, {"mu_init": 1e-6, "bound_push": 1e-6, "bound_frac": 1e-6}):
                if self.relaxed_values is not None and not self.standing.should_stop:
                    self._set(self.relaxed_values)
                    for site in self.sites:
                        site.recover_voltages()
                    self.solve_locally("restart", **options)
        finally:
            self._set(self.best_values)
        return self.standing.certificate(**self._details())

    def relaxed_copy(self, relaxation: Relaxation) -> tuple[Block, list[Any]]:
        copy = self.model.clone()
        variables = list(copy.component_data_objects(Var))
        for name in relax(copy, relaxation, self.data, self.drop_unsupported):
            if (note := f"The lower bound leaves out {name}.") not in self.standing.notes:
                self.standing.notes.append(note)
        return copy, variables

    def bound(
        self, relaxation: Relaxation, copy: Block, variables: list[Any], optional: bool = False
    ) -> None:
        standing, sites = self.standing, find_sites(copy, self.data)
        if standing.budget.stop is not None:
            return
        with standing.step(relaxation.label) as step:
            sizes = [size for site in sites for size in site.block.coupling.layout.sizes]
            if standing.skips(step, sizes, optional):
                return
            compiled = ConicModel(copy)
            slopes = np.abs(compiled.full.linear) + compiled.full.squares
            standing.cost_unit = float(slopes[slopes > 0].min()) if slopes.any() else 1.0
            checked = solve_checked(compiled, standing.conic_solver, standing.conic_settings(False))
            step |= {
                "value": checked.bound,
                "status": checked.solution.stop.value,
                "blocks": len(sizes),
            }
            if checked.bound > standing.lower:
                standing.lower, standing.method = checked.bound, relaxation.label
                standing.is_dual_bound = not relaxation.cuts
            elif checked.bound == -math.inf and checked.is_optimal:
                standing.notes.append(
                    f"{relaxation.label} gave no valid bound: give the model's variables finite bounds."
                )
            if math.isfinite(checked.violation):
                for variable, number in zip(
                    compiled.columns.variables, checked.solution.x.tolist()
                ):
                    if variable is not None:
                        variable.set_value(number, True)
                self.relaxed_values = [variable.value for variable in variables]
                self.loose = self._loose_parts(
                    sites, with_cycles=relaxation.name in ("ropf2", "ropf3")
                )

    def solve_locally(self, method: str, **options: Any) -> None:
        standing = self.standing
        if standing.budget.stop is not None:
            return
        with standing.step(method) as step:
            found = self.session.solve(standing.budget, options)
            step["status"] = found.stop.value
            found.load()
            for site in self.sites:
                site.recompute_products()
            violation, owner = worst_residual(self.model, found.variables)
            cost = self.sense * objective_value(self.model)
            if not (violation <= FEASIBILITY_TOLERANCE and math.isfinite(cost)):
                standing.local_failure = (
                    f"IPOPT {found.stop.value}; {owner} is off by {violation:.1e}"
                )
                return
            step["value"] = cost
            if relative_gap(standing.upper, cost, standing.cost_unit) > 1e-7:
                standing.upper, standing.violation, self.best = cost, violation, found
                self.best_values = [variable.value for variable in self.variables]

    def _set(self, values: list[float | None]) -> None:
        for variable, number in zip(self.variables, values):
            if not variable.fixed:
                variable.set_value(number, True)

    def _loose_parts(self, sites: list[Site], with_cycles: bool) -> list[dict[str, Any]]:
        parts = []
        for site in sites:
            values = np.nan_to_num(get_values(site.products.variables))
            found = loose_parts(
                site.products.graph, site.data.data["system"]["baseMVA"], values, with_cycles
            )
            parts += [part | {"block": site.block.name} for part in found]
        return sorted(parts, key=lambda part: -part["mismatch_mva"])[:10]

    def _details(self) -> dict[str, Any]:
        details: dict[str, Any] = {"loose_parts": [] if self.standing.is_settled else self.loose}
        if self.best is None:
            return details
        converged = self.best.stop in (Stop.CONVERGED, Stop.NEARLY_CONVERGED)
        read = self.best.dual_reader() if converged else None
        if read is not None and (suffix := importing(self.model, "dual")) is not None:
            constraints = list(self.model.component_data_objects(Constraint, active=True))
            suffix.update(list(zip(constraints, read(constraints).tolist())))
        solutions = {site.block.name: self._solution(site, read) for site in self.sites}
        solution = solutions if len(solutions) > 1 else next(iter(solutions.values()))
        if len(self.sites) == 1 and isinstance(block := self.sites[0].block, OPFBlockData):
            network = network_of(block)
            self.standing.notes += problem_notes(network)
            details |= point_details(network, get_point(block)) | {
                "problem": network.options.to_dict()
            }
        return details | {"_solution": solution}

    def _solution(self, site: Site, read: Any) -> Any:
        if not isinstance(block := site.block, OPFBlockData):
            return egret_solution(site, objective_value(self.model), read)
        prices = (
            None
            if read is None
            else read(block.p_balance.values()) + 1j * read(block.q_balance.values())
        )
        return block_solution(block, prices)
