"""Whatever the multipliers or the status, a bound is a bound and `infeasible` is true."""

from fractions import Fraction
from math import inf

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import linprog

import pyomo_opfcvx as opf
from pyomo_opfcvx.solvers.conic import checked
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.conic.valid_bound import proves_infeasible, valid_bound
from pyomo_opfcvx.solvers.control import Stop
from tests.solvers.support import Condition, new_model, planted_model, solve, solve_optimally

PLANTING_ERROR = 1e-12  # the planted optimum is itself made of rounded numbers
BOXES = [(-4, 4), (-4, None), (None, None), (-1e20, 1e20)]


@pytest.mark.parametrize("box", BOXES, ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_bound_holds_for_any_multipliers(seed, box):
    model, optimum = planted_model(seed, box, curved=seed > 0)
    compiled, rng = ConicModel(model), np.random.default_rng(seed)
    found = checked.solve_checked(compiled, "clarabel", ConicSettings())
    assert found.is_optimal and found.objective == approx(optimum, abs=1e-5)
    assert found.bound <= optimum + PLANTING_ERROR
    if box == (-4, 4):
        assert found.bound == approx(optimum, abs=1e-4)
    good = found.solution.z
    noise = rng.normal(size=len(good))
    candidates = [good + size * noise for size in (1e-14, 1e-9, 1e-4, 1)]
    candidates += [size * z for size in (0, -1, 1e-170, 1e12, 1e300) for z in (good, noise)]
    candidates += [np.where(noise > 1, odd, good) for odd in (np.nan, inf, -inf)]
    for z in candidates:
        cutoff = rng.choice([optimum - 1, optimum, optimum + 1, inf])
        bound = valid_bound(compiled.full, z, compiled.implied_rows, cutoff)
        assert bound <= optimum + PLANTING_ERROR
        assert not proves_infeasible(compiled.full, z, compiled.implied_rows)


@pytest.mark.parametrize("iterations", [0, 1, 2, 4, 7, 10])
def test_bound_holds_after_an_iteration_limit(iterations):
    model, optimum = planted_model(iterations)
    results = solve(model, options={"max_iter": iterations})
    assert -inf < results.problem.lower_bound <= optimum + PLANTING_ERROR
    if iterations < 5:
        assert results.solver.termination_condition == Condition.maxIterations


@pytest.mark.parametrize("claim", [Stop.CONVERGED, Stop.INFEASIBLE, Stop.UNBOUNDED, Stop.FAILED])
@pytest.mark.parametrize("size", [0, 1, np.nan])
def test_a_lying_solver_is_not_believed(monkeypatch, claim, size):
    rng = np.random.default_rng(0)

    def lie(_name, problem, _settings, _unit):
        x, z = (size * rng.normal(size=count) for count in problem.matrix.shape[::-1])
        return ConicSolution(claim, x, z, 1, 0.0)

    monkeypatch.setattr(checked, "solve_scaled", lie)
    model, optimum = planted_model(0)
    results = solve(model)
    assert results.solver.termination_condition in (Condition.unknown, Condition.solverFailure)
    assert results.problem.lower_bound <= optimum <= results.problem.upper_bound


@pytest.mark.parametrize("seed", range(70))
def test_linear_programs_agree_with_highs(seed):
    rng = np.random.default_rng(seed)
    rows, limit, cost = (rng.integers(-4, 5, shape).tolist() for shape in ((6, 4), 6, 4))
    bounds = [[(None, None), (0, None), (-3, 5)][kind] for kind in rng.integers(3, size=4)]
    model = new_model()
    model.x = pyo.Var(range(4), bounds=lambda _, k: bounds[k])
    model.c = pyo.ConstraintList()
    for k, row in enumerate(rows):
        level = sum(a * x for a, x in zip(row, model.x.values()))
        model.c.add(level <= limit[k] if k else level == limit[k])
    model.cost = pyo.Objective(expr=sum(a * x for a, x in zip(cost, model.x.values())))
    data = rows[1:], limit[1:], rows[:1], limit[:1], bounds
    reference, results = linprog(cost, *data), solve(model)
    condition = results.solver.termination_condition
    if linprog([0] * 4, *data).status == 2:
        assert (condition, results.problem.lower_bound) == (Condition.infeasible, inf)
    elif reference.status == 0:
        assert condition == Condition.optimal
        assert reference.fun - 1e-5 <= results.problem.lower_bound <= reference.fun + 1e-12
    else:
        assert (condition, results.problem.lower_bound) == (Condition.unbounded, -inf)


def test_rounding_is_allowed_for():
    """With the exact multiplier, only rounding separates the bound from the optimum."""
    rng = np.random.default_rng(0)
    for a, b, c in 10.0 ** rng.uniform(-6, 6, (60, 3)):
        model = new_model(x=(-1e13, 1e13) if a > 1 else None)
        model.c = pyo.Constraint(expr=float(a) * model.x >= float(b))
        model.cost = pyo.Objective(expr=float(c) * model.x)
        compiled, optimum = ConicModel(model), Fraction(c) * Fraction(b) / Fraction(a)
        bound = valid_bound(compiled.full, np.array([c / a]), compiled.implied_rows, inf)
        assert -inf < bound <= optimum


def test_rounding_in_the_models_constants_does_not_empty_the_box():
    model = new_model(x=(0, 1), y=(-5, 5), first=None, second=None)
    model.first.fix(0.1)
    model.second.fix(0.2)
    model.c = pyo.Constraint(expr=model.x + model.first + model.second <= 0.3)
    model.cost = pyo.Objective(expr=model.x + model.y)
    assert -5 - 1e-6 <= solve_optimally(model).problem.lower_bound <= -5


def test_a_slope_that_rounds_to_zero_is_not_zero():
    model = new_model(x=None, y=None, w=None)
    model.a = pyo.Constraint(expr=model.x + model.y >= 0)
    model.b = pyo.Constraint(expr=1e-17 * model.x + model.w >= 0)
    model.cost = pyo.Objective(expr=model.x + model.y + model.w)  # falls as x grows
    compiled = ConicModel(model)
    assert valid_bound(compiled.full, np.ones(2), compiled.implied_rows, inf) == -inf


@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11])
def test_distant_feasible_points_are_not_called_infeasible(gap):
    model = new_model(x=None, y=None)
    model.a = pyo.Constraint(expr=model.x - model.y >= 1)
    model.b = pyo.Constraint(expr=model.y >= (1 - gap) * model.x)  # both hold if x >= 1 / gap
    results = solve(model)
    assert results.solver.termination_condition != Condition.infeasible
    assert results.problem.lower_bound <= 0


INFEASIBLE = {
    "parallel rows": lambda x, y: [x + y >= 1, 3 * x + 3 * y <= 1],
    "equations": lambda x, y: [x + y == 1, x - y == 1, x + 2 * y == 0],
    "ball": lambda x, y: [x**2 + y**2 <= 1, x + y >= 1.5],
    "exp": lambda x, y: [pyo.exp(x) <= y, y <= -1],
    "negative square": lambda x, y: [x**2 <= -1],
    "with a descent": lambda x, y: [x >= 1, x <= 0],
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasibility_is_proved(name):
    model = new_model(x=None, y=None)
    model.c = pyo.ConstraintList(rule=INFEASIBLE[name](model.x, model.y))
    model.cost = pyo.Objective(expr=model.y)
    results = solve(model)
    assert results.solver.termination_condition == Condition.infeasible
    assert results.problem.lower_bound == inf
    assert model.x.value is None


def test_infeasible_psd_constraint():
    model = new_model(x=None)
    model.psd = opf.PSDConstraint(real=[[1, 0.9, model.x], [None, 1, 0.9], [None, None, 1]])
    model.c = pyo.Constraint(expr=model.x <= 0.6)  # it needs x >= 2 * 0.81 - 1
    assert solve(model).solver.termination_condition == Condition.infeasible


@pytest.mark.parametrize("huge", [1e6, 1e9, 1e15, 1e20, 1e30, 1e308])
def test_huge_limits_do_not_spoil_the_solve(huge):
    model = new_model(x=(-huge, huge), y=(-huge, huge))
    model.c = pyo.ConstraintList()
    model.c.add(model.x + 2 * model.y >= 3)
    model.c.add((3, 2 * model.x + model.y, huge))
    model.cost = pyo.Objective(expr=model.x + model.y)
    results = solve_optimally(model)
    assert (model.x.value, model.y.value) == approx((1, 1), abs=1e-5)
    assert 2 - 1e-5 <= results.problem.lower_bound <= 2


def test_a_huge_limit_that_binds_is_kept():
    model = new_model(x=(0, 3e7), y=(0, None))
    model.c = pyo.Constraint(expr=model.x + model.y <= 5e7)
    model.cost = pyo.Objective(expr=-2 * model.x - model.y)
    results = solve_optimally(model)
    assert (model.x.value, model.y.value) == approx((3e7, 2e7), rel=1e-5)
    assert results.problem.lower_bound <= -8e7


def test_an_optimum_without_a_bound_says_so():
    model = new_model(x=None, y=None)
    model.c = pyo.Constraint(expr=pyo.exp(model.x) <= model.y)
    model.cost = pyo.Objective(expr=model.y - model.x)
    results = solve_optimally(model)
    assert pyo.value(model.cost) == approx(1)
    assert results.problem.lower_bound == -inf
    assert "no valid bound" in results.solver.message
