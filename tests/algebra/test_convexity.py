"""An expression is either refused by name, or its cones describe it exactly."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.environ import exp, log, log10, sqrt
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.algebra.cones import Cones
from pyomo_opfcvx.algebra.forms import Columns
from pyomo_opfcvx.algebra.intervals import interval_of
from tests.solvers.support import Condition, new_model, solve, solve_optimally


def most(*arguments):
    return MaxExpression(arguments)


def least(*arguments):
    return MinExpression(arguments)


def signed_model():
    """x is free of sign, p and q are positive, and n is negative."""
    return new_model(x=(-2, 2), y=(-2, 2), p=(0, 3), q=(0.5, 3), n=(-3, -0.5))


# Each with its value at x = -1, y = 0.5, p = 2, q = 1.5, n = -2.
POINT = {"x": -1, "y": 0.5, "p": 2, "q": 1.5, "n": -2}
CONVEX = {
    "3 * (x - 2 * y + 1) ** 2": 3,
    "x * x + x * y + y * y": 0.75,
    "(x + 2) * (2 * x - 1)": -3,
    "(x + y) ** 2 - 2 * x * y": 1.25,
    "(x + y) * (x + y)": 0.25,
    "(x - x) * y + x": -1,
    "1e4 * (x + 1) ** 2 + (x + 1) * y + y**2": 0.25,
    "abs(3 * x + y)": 2.5,
    "most(x, y, p - 1)": 1,
    "-2 * least(x, log(p))": 2,
    "exp(2 * x + y**2)": math.exp(-1.75),
    "3**y + 0.5**x": math.sqrt(3) + 2,
    "-log(2 * p - x**2)": -math.log(3),
    "-3 * log10(5 * p)": -3,
    "x**4 + (3 * y) ** 4": 6.0625,
    "p**3": 8,
    "2 * p * p**2": 16,
    "-(n**3)": 8,
    "(2 * p) ** 1.5": 8,
    "(x**2 + 1) ** 2": 4,
    "(x**2 + 3) ** 1.5": 8,
    "abs(x - 1) ** 3": 8,
    "most(y - x, 0) ** 2": 2.25,
    "least(x, 0) ** 2": 1,
    "-sqrt(2 * p)": -2,
    "-((4 * p) ** (1 / 3))": -2,
    "-sqrt(5 - x**2)": -2,
    "q**-2 + n**-2": 4 / 9 + 1 / 4,
    "3 / q": 2,
    "(x**2 + 2 * y**2 + 3) / q": 3,
    "1 / (5 - x**2)": 0.25,
    "sqrt(x**2 + 4 * y**2 + 2)": 2,
    "sqrt(x**2 - 2 * x * y + 8 * y**2)": 2,
    "-sqrt(3 * p * q)": -3,
    "-sqrt(p * q - x**2 - 1)": -1,
}
NOT_CONVEX = [
    "-(x**2)",
    "x * y",
    "p * q",
    "x**2 + 3 * x * y + y**2",
    "1e17 * x**2 + x * y - y**2",
    "x**2 + 1e-9 * x * y",
    "x**3",
    "n**3",
    "x**-2",
    "1 / x",
    "x / q",
    "(x**2 - 1) ** 2",
    "most(x, -1) ** 2",
    "(x**2 - 1) ** 1.5",
    "x**1.5 * x**0.5",
    "x**3 * x**-1",
    "p**0.5",
    "-(p**1.5)",
    "sqrt(x**2 - y**2)",
    "sqrt(x**2 + y)",
    "-sqrt(x * y)",
    "-sqrt(x**2 + 1)",
    "log(p)",
    "-log(x**2 + 1)",
    "-exp(x)",
    "exp(-(x**2))",
    "0.5 ** (x**2)",
    "-abs(x)",
    "abs(x**2 - 1)",
    "least(x, y)",
    "-most(x, y)",
    "1 / (x**2 + 1)",
    "pyo.sin(x)",
    "p**q",
    "pyo.Expr_if(x >= 0, y, p)",
]


def expression(text, model):
    return eval(text, globals() | {name: model.component(name) for name in POINT})


def pin(model, point):
    """Hold the variables by constraints, which leaves their bounds as they were."""
    model.pins = pyo.Constraint(list(point), rule=lambda m, k: 2 * m.component(k) == 2 * point[k])


@pytest.mark.parametrize("text", CONVEX)
@pytest.mark.parametrize("place", ["constraint", "minimised", "maximised"])
def test_convex_functions_have_their_values(text, place):
    model = signed_model()
    pin(model, POINT)
    function, sign = expression(text, model), -1 if place == "maximised" else 1
    if place == "constraint":
        model.t = pyo.Var()
        model.c = pyo.Constraint(expr=function <= model.t)
    model.cost = pyo.Objective(expr=model.t if place == "constraint" else sign * function)
    model.cost.sense = sign
    problem = solve_optimally(model).problem
    bound, found = (sign * v for v in (problem.lower_bound, problem.upper_bound)[::sign])
    assert found == approx(CONVEX[text], rel=1e-5, abs=1e-5)
    assert CONVEX[text] - 1e-3 <= bound <= CONVEX[text] + 1e-12


@pytest.mark.parametrize("text", NOT_CONVEX)
def test_other_functions_are_refused_by_name(text):
    model = signed_model()
    model.part = pyo.Block()
    model.part.c = pyo.Constraint(expr=expression(text, model) <= 1)
    with pytest.raises(opf.ModelError, match=r"constraint part\.c is not convex"):
        solve(model)
    model.part.deactivate()
    model.gain = pyo.Objective(expr=-expression(text, model), sense=pyo.maximize)
    with pytest.raises(opf.ModelError, match="objective gain is not concave"):
        solve(model)


@pytest.mark.parametrize(
    "text",
    [
        "x**2 == 1",
        "(1, x**2, 2)",
        "x**2 <= y**2",  # two cones
        "x**2 <= p * y",  # y may be negative where p is zero
        "x**2 <= p * q + 1",
        "x**2 <= p * n + q * q",
        "p * q <= 1",
    ],
)
def test_sets_that_are_not_cones_are_refused(text):
    model = signed_model()
    model.c = pyo.Constraint(expr=expression(text, model))
    with pytest.raises(opf.ModelError, match="constraint c is not convex"):
        solve(model)


@pytest.mark.parametrize(
    ("text", "largest_x"),
    [
        ("x**2 + y**2 <= q**2", math.sqrt(2)),
        ("4 * x**2 + 3 <= n**2", 0.5),
        ("2 * x**2 + 1 <= p * q", 1),
        ("3 * x**2 <= -n * q", 1),
        ("x**2 <= (n + 0.5) * (-q)", 1.5),
        ("(1 - x) ** 1.5 <= 9", 1),  # the power's domain
        ("sqrt(-x) >= -1", 0),
    ],
)
def test_cones_and_domains(text, largest_x):
    model = signed_model()
    pin(model, {name: POINT[name] for name in "ypqn"})
    model.c = pyo.Constraint(expr=expression(text, model))
    model.cost = pyo.Objective(expr=-model.x)
    solve_optimally(model)
    assert model.x.value == approx(largest_x, abs=1e-5)


def test_convexity_follows_parameters_and_fixed_variables():
    model = signed_model()
    model.weight = pyo.Param(initialize=1, mutable=True)
    model.cost = pyo.Objective(expr=model.weight * model.x**2 + model.x * model.y)
    model.y.fix(2)
    assert solve_optimally(model).problem.upper_bound == approx(-1)
    model.weight = -1
    with pytest.raises(opf.ModelError, match="objective cost"):
        solve(model)


def random_expression(rng, variables, depth):
    def inner():
        return random_expression(rng, variables, rng.integers(depth))

    if not depth:
        variable = variables[rng.integers(len(variables))]
        return float(rng.choice([1, 1, -1, 2])) * variable + float(rng.choice([0, 0, 1, -1]))
    forms = [
        lambda: inner() + inner(),
        lambda: inner() - inner(),
        lambda: -inner(),
        lambda: inner() * inner(),
        lambda: inner() ** 2 / inner(),
        lambda: inner() ** float(rng.choice([2, 2, 3, 4, 0.5, 1.5, 0.3, -1, -2, -0.5])),
        lambda: -(inner() ** 0.5),
        lambda: [exp, log, log10, sqrt, abs][rng.integers(5)](inner()),
        lambda: float(rng.choice([0.5, 2])) ** inner(),
        lambda: [most, least][rng.integers(2)](inner(), inner()),
    ]
    return forms[rng.integers(len(forms))]()


def is_accepted(constraint):
    try:
        Cones().add_constraint(constraint)
    except opf.ModelError:
        return False
    return True


def evaluate(function):
    """The value, or infinity if any part is outside its domain."""
    if function.__class__ in (int, float) or function.is_variable_type():
        return pyo.value(function)
    if math.inf in (arguments := [evaluate(argument) for argument in function.args]):
        return math.inf
    try:
        return float(function._apply_operation(arguments))
    except (ValueError, TypeError, ArithmeticError):
        return math.inf


@pytest.mark.parametrize("seed", range(2))
def test_intervals_hold_every_value(seed):
    rng, model = np.random.default_rng(seed), signed_model()
    variables = [model.component(name) for name in POINT]
    for _ in range(500):
        function = random_expression(rng, variables, 3)
        low, high = interval_of(function, Columns())
        for _ in range(4):
            for variable in variables:
                variable.value = rng.uniform(*variable.bounds)
            if (true := evaluate(function)) < math.inf:
                rounding = 1e-12 * (1 + abs(true))
                assert low - rounding <= true <= high + rounding, str(function)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_are_refused_or_exact(seed):
    rng, accepted = np.random.default_rng(seed), 0
    while accepted < 40:
        model = signed_model()
        variables = [model.component(name) for name in POINT]
        function = random_expression(rng, variables, 3)
        model.t = pyo.Var(bounds=(-1e3, 1e3))
        model.c = pyo.Constraint(expr=function <= model.t)
        if not is_accepted(model.c):
            continue
        for variable in variables:
            variable.value = rng.uniform(*variable.bounds)
        if 100 < abs(true := evaluate(function)) < math.inf:
            continue
        accepted += 1
        pin(model, {variable.name: variable.value for variable in variables})
        model.cost = pyo.Objective(expr=model.t)
        results = solve(model)
        if true == math.inf:
            assert results.solver.termination_condition != Condition.optimal, str(function)
        else:
            assert results.problem.lower_bound <= true + 1e-11, str(function)
            assert results.problem.upper_bound == approx(true, rel=1e-4, abs=1e-5), str(function)
