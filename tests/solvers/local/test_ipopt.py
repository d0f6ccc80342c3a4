"""`opfcvx.ipopt` on general smooth models, as a library and as an executable."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.solvers.support import LOCAL, new_model, solve, solve_optimally

pytestmark = pytest.mark.parametrize("solver", LOCAL)

# Hock and Schittkowski's problems: start, bounds, cost, constraints, optimum.
HOCK_SCHITTKOWSKI = {
    1: ([-2, 1], (-1.5, None), lambda x, y: (100 * (y - x**2) ** 2 + (1 - x) ** 2, []), 0),
    5: (
        [0, 0],
        (-3, 3),
        lambda x, y: (pyo.sin(x + y) + (x - y) ** 2 - 1.5 * x + 2.5 * y + 1, [x >= -1.5]),
        -math.sqrt(3) / 2 - math.pi / 3,
    ),
    7: (
        [2, 2],
        None,
        lambda x, y: (pyo.log(1 + x**2) - y, [(1 + x**2) ** 2 + y**2 == 4]),
        -math.sqrt(3),
    ),
    39: (
        [2, 2, 2, 2],
        None,
        lambda a, b, c, d: (-a, [b == a**3 + c**2, a**2 - b - d**2 == 0]),
        -1,
    ),
    71: (
        [1, 5, 5, 1],
        (1, 5),
        lambda a, b, c, d: (
            a * d * (a + b + c) + c,
            [a * b * c * d >= 25, a**2 + b**2 + c**2 + d**2 == 40],
        ),
        17.0140173,
    ),
}


@pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)
def test_known_optima(solver, number):
    start, bounds, build, optimum = HOCK_SCHITTKOWSKI[number]
    model = new_model()
    model.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(start)))
    model.x[0].set_value(max(start[0], model.x[0].lb or -math.inf))
    cost, constraints = build(*model.x.values())
    model.cost, model.c = pyo.Objective(expr=cost), pyo.ConstraintList(rule=constraints)
    results = solve_optimally(model, solver)
    assert pyo.value(model.cost) == approx(optimum, abs=1e-6)
    assert results.problem.lower_bound == -math.inf  # a local optimum bounds nothing from below


def test_every_function_and_its_slope(solver):
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    functions = [getattr(pyo, name) for name in names.split()]
    functions += [lambda x: pyo.acosh(x + 1), lambda x: x**x, lambda x: 2**x, lambda x: 1 / x]
    functions += [lambda x: abs(x - 1), lambda x: pyo.Expr_if(x < 1, x**3, x)]
    model = new_model()
    model.x = pyo.Var(range(len(functions)), initialize=0.4)
    model.pin = pyo.Constraint(model.x.index_set(), rule=lambda m, k: 2 * m.x[k] == 1)
    model.cost = pyo.Objective(expr=sum(f(x) for f, x in zip(functions, model.x.values())))
    solve_optimally(model, solver)
    slopes = [pyo.value(f(0.5 + 1e-6) - f(0.5 - 1e-6)) / 2e-6 for f in functions]
    assert [2 * model.dual[c] for c in model.pin.values()] == approx(slopes, abs=1e-6)


@pytest.mark.parametrize("sense", [1, -1], ids=["min", "max"])
def test_nonlinear_definitions_and_shared_expressions(solver, sense):
    model = new_model(x=(1, 3), y=None, w=None, square=(1, 9))
    model.shared = pyo.Expression(expr=pyo.exp(model.x))
    model.a = pyo.Constraint(expr=model.y == model.shared + model.x * model.shared)
    model.b = pyo.Constraint(expr=model.w == 3 * model.y + model.square)
    model.c = pyo.Constraint(expr=model.square == model.x**2)
    model.floor = pyo.Constraint(expr=model.x >= 2)
    model.cost = pyo.Objective(expr=sense * (model.w + model.shared), sense=sense)
    solve_optimally(model, solver)
    e2 = math.exp(2)
    assert (model.y.value, model.w.value) == approx((3 * e2, 9 * e2 + 4))
    duals = [sense * model.dual[c] for c in (model.a, model.b, model.c, model.floor)]
    assert duals == approx([3, 1, 1, 13 * e2 + 4], rel=1e-5)


@pytest.mark.parametrize("sense", [1, -1], ids=["min", "max"])
def test_bound_multipliers(solver, sense):
    model = new_model(x=(1, 2), y=(1, 2))
    model.cost = pyo.Objective(expr=sense * (model.x**3 - model.y**3), sense=sense)
    model.ipopt_zL_out, model.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in "LU")
    solve_optimally(model, solver)
    assert model.ipopt_zL_out[model.x] == approx(3 * sense, rel=1e-5)
    assert model.ipopt_zU_out[model.y] == approx(-12 * sense, rel=1e-5)


@pytest.mark.parametrize("start", [-2, 2])
def test_it_starts_from_the_current_values(solver, start):
    model = new_model(x=None)
    model.x.value = start
    model.cost = pyo.Objective(expr=(model.x**2 - 1) ** 2)
    solve_optimally(model, solver)
    assert model.x.value == approx(start / 2)


def test_an_undefined_start_is_a_failure(solver, capfd):
    model = new_model(x=None)
    model.x.value = -1
    model.cost = pyo.Objective(expr=model.x - pyo.log(model.x))
    results = solve(model, solver)
    assert results.solver.termination_condition == pyo.TerminationCondition.solverFailure
    assert capfd.readouterr() == ("", "")


def test_refusals_name_the_component(solver):
    model = new_model(x=(0, 1))
    model.matrix = opf.PSDConstraint(real=[[1, model.x], [None, 1]])
    with pytest.raises(opf.ModelError, match="matrix: it is a PSD constraint"):
        solve(model, solver)
    model.matrix.deactivate()
    model.steps = pyo.Objective(expr=pyo.floor(model.x))
    with pytest.raises(opf.ModelError, match="steps: it calls floor"):
        solve(model, solver)
