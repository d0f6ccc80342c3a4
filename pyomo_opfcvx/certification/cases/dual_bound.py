"""The lower bound from solving Dual OPF itself."""

from dataclasses import replace

import numpy as np
from pyomo.core import Var

from pyomo_opfcvx.certification.cases.problem import CaseProblem
from pyomo_opfcvx.certification.relaxation.relaxed_problem import Relaxed, definite
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.expressions import set_values
from pyomo_opfcvx.model.formulations import Chordal
from pyomo_opfcvx.proof.voltage_dual import cost_bound
from pyomo_opfcvx.solvers.conic.backends import solve_scaled
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.theory.dual_opf import DualOPF


def bound_by_dual_opf(case: CaseProblem, search: Search) -> Relaxed | None:
    network, bounds, graph = case.network, search.bounds, case.graph
    with bounds.step("dual", layout := Chordal().layout(graph)) as step:
        if bounds.skips(step, layout, optional=False):
            return None
        compiled = ConicModel(model := DualOPF.of(network, layout))
        # The variables are prices here, so it is they that are counted in a typical price.
        problem, unit = compiled.problem, case.typical_price / graph.power_scale
        shrunk = {name: getattr(problem, name) / unit for name in ("offset", "lower", "upper")}
        problem = replace(problem, squares=problem.squares * unit, **shrunk)
        settings = ConicSettings(bounds.budget, tolerance=1e-9, careful=True, dualize=False)
        found = solve_scaled(bounds.conic_solver, problem, settings, 1.0)
        solution = compiled.expand(replace(found, x=np.nan_to_num(found.x) * unit))
        for variable in model.component_data_objects(Var):
            variable.set_value(0.0, True)
        own = [k for k, variable in enumerate(compiled.columns.variables) if variable is not None]
        set_values([compiled.columns.variables[k] for k in own], solution.x[own])
        # An unbounded dual is an infeasible OPF.
        is_ray = found.stop is Stop.UNBOUNDED
        guess = case.dual.affordable(replace(model.multipliers(), cost_weight=float(not is_ray)))
        size = float(np.abs(guess.balance) @ np.abs(network.demand)) or unit
        multipliers, value = definite(case.dual, guess, 0 * guess.diagonal, size)
        # The multipliers of this problem are the primal's variables.
        entries = found.z[compiled.rows_of(model.matrix_entry.values())]
        mutual = entries[graph.bus_count :].reshape(2, -1)[:, : graph.line_count]
        products = np.append(entries[: graph.bus_count], mutual)
        dispatch = -found.z[compiled.rows_of(model.marginal_cost.values())]
        value = cost_bound(multipliers, value)
        relaxed = Relaxed(
            value, multipliers, None if is_ray else products, np.append(products, dispatch), found
        )
        search.accept(relaxed, "dual", layout, step)
        if found.stop.converged:
            search.rank_test = model.rank_test()
    return relaxed
