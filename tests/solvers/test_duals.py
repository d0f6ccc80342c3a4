"""Feasibility, duals and complementarity, in the same way for every solver."""

from math import e, log, sqrt

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.algebra.psd import MinorConstraint
from tests.solvers.support import CONIC, LOCAL, accurate, new_model, solve_optimally

# For each: the constraint with bound b, the cost, and the optimum as a function of b near 2.
SMOOTH = {
    "upper": (lambda x, y, b: x + y <= b, lambda x, y: -3 * x - y, lambda b: 0.2 - 3 * b),
    "lower": (lambda x, y, b: x + y >= b, lambda x, y: 3 * x + y, lambda b: 0.2 + b),
    "equal": (lambda x, y, b: x + y == b, lambda x, y: x**2 + y**2, lambda b: b**2 / 2),
    "range top": (lambda x, y, b: (1, x + y, b), lambda x, y: -x + y, lambda b: 0.2 - b),
    "range foot": (lambda x, y, b: (b, x + y, 5), lambda x, y: x * x + y * y, lambda b: b * b / 2),
    "slack": (lambda x, y, b: x + y <= b, lambda x, y: x + y, lambda b: 0.2),
    "ball": (lambda x, y, b: x**2 + y**2 <= b, lambda x, y: -x - y, lambda b: -sqrt(2 * b)),
    "ball, negated": (
        lambda x, y, b: -(x**2) - y**2 + 4 >= b,
        lambda x, y: -x - y,
        lambda b: -sqrt(2 * (4 - b)),
    ),
    "parabola": (lambda x, y, b: 3 * x**2 + y <= b, lambda x, y: -x - y, lambda b: -b - 1 / 12),
    "ellipse": (
        lambda x, y, b: x**2 + x * y + y**2 <= b,
        lambda x, y: -x - y,
        lambda b: -2 * sqrt(b / 3),
    ),
    "cone": (
        lambda x, y, b: y**2 - x**2 >= b,
        lambda x, y: 2 * y - x,
        lambda b: sqrt(3 * b),
    ),
    "rotated": (lambda x, y, b: x * y >= b, lambda x, y: x + 4 * y, lambda b: 4 * sqrt(b)),
    "norm": (
        lambda x, y, b: pyo.sqrt(x**2 + y**2) <= b,
        lambda x, y: -3 * x - 4 * y,
        lambda b: -5 * b,
    ),
    "exp": (
        lambda x, y, b: pyo.exp(x) + pyo.exp(y) - 4 <= b,
        lambda x, y: -x - y,
        lambda b: -2 * log(b / 2 + 2),
    ),
    "log": (
        lambda x, y, b: pyo.log(x) + pyo.log(y) >= b,
        lambda x, y: x + y,
        lambda b: 2 * e ** (b / 2),
    ),
    "power": (
        lambda x, y, b: x**3 + y**3 <= b,
        lambda x, y: -x - y,
        lambda b: -2 * (b / 2) ** (1 / 3),
    ),
}


@pytest.mark.parametrize("solver", CONIC + LOCAL)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=["min", "max"])
def test_duals_are_the_slope_of_the_optimum(solver, sense):
    lacking = ("exp", "log", "power") if solver == "interior" else ()
    cases = {name: case for name, case in SMOOTH.items() if name not in lacking}
    # The cases share no variable, so that one solve answers them all.
    model = new_model()
    model.x, model.y = (pyo.Var(list(cases), bounds=(0.1, 10), initialize=1) for _ in "xy")
    model.c = pyo.Constraint(list(cases), rule=lambda m, k: cases[k][0](m.x[k], m.y[k], 2))
    costs = {k: cases[k][1](model.x[k], model.y[k]) for k in cases}
    model.cost = pyo.Objective(expr=int(sense) * sum(costs.values()), sense=sense)
    results = solve_optimally(model, solver)
    for name, (_, _, optimum) in cases.items():
        constraint, dual = model.c[name], model.dual[model.c[name]]
        assert pyo.value(costs[name]) == approx(optimum(2), abs=1e-5), name
        slope = (optimum(2 + 1e-5) - optimum(2 - 1e-5)) / 2e-5
        assert dual == approx(int(sense) * slope, abs=1e-3), name
        assert constraint.slack() >= -1e-6, name
        assert dual * constraint.slack() == approx(0, abs=1e-5), name
    assert model.rc[model.x["slack"]] == approx(int(sense), abs=1e-5)
    assert model.rc[model.y["upper"]] == approx(2 * int(sense), abs=1e-5)
    assert model.rc[model.x["upper"]] == approx(0, abs=1e-5)
    if solver in CONIC:
        total = int(sense) * sum(optimum(2) for _, _, optimum in cases.values())
        bound = (
            results.problem.lower_bound if sense == pyo.minimize else results.problem.upper_bound
        )
        assert 0 <= int(sense) * (total - bound) <= 1e-4


@pytest.mark.parametrize("solver", CONIC + LOCAL)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=["min", "max"])
@pytest.mark.parametrize("length", [1, 3, 6])
def test_duals_of_a_chain_of_definitions(solver, sense, length):
    model = new_model(x=(1, 5))
    model.y = pyo.Var(range(length))
    # Pyomo's dual refers to left - right, so it is the gain from adding one on the right.
    model.link = pyo.Constraint(
        range(length), rule=lambda m, k: m.y[k] == 2 * (m.y[k - 1] if k else m.x) + 1
    )
    model.cost = pyo.Objective(expr=int(sense) * model.y[length - 1], sense=sense)
    solve_optimally(model, solver)
    assert [model.y[k].value for k in model.y] == approx([2 ** (k + 2) - 1 for k in model.y])
    expected = [int(sense) * 2 ** (length - 1 - k) for k in model.y]
    assert [model.dual[model.link[k]] for k in model.y] == approx(expected, rel=1e-5)
    assert model.rc[model.x] == approx(int(sense) * 2**length, rel=1e-5)


@pytest.mark.parametrize("solver", CONIC)
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize], ids=["min", "max"])
@pytest.mark.parametrize("side", [1, 2, 4])
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("scaled", [False, True], ids=["plain", "scaled"])
def test_psd_dual_is_the_top_eigenvector(solver, sense, side, is_complex, scaled):
    rng = np.random.default_rng(side)
    draws = rng.normal(size=(2, side, side)) + 1j * is_complex * rng.normal(size=(2, side, side))
    matrix = draws[0] + draws[0].conj().T
    model = new_model(t=None)
    model.psd = opf.PSDConstraint(
        real=[
            [model.t * int(i == j) - matrix[i, j].real for j in range(side)] for i in range(side)
        ],
        imag=-matrix.imag if is_complex else None,
        scaling=draws[1] + 3 * np.eye(side) if scaled else None,
    )
    model.cost = pyo.Objective(expr=int(sense) * model.t, sense=sense)
    solve_optimally(model, solver)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    dual, top = model.dual[model.psd], vectors[:, -1]
    assert model.t.value == approx(eigenvalues[-1], abs=1e-6)
    assert dual == approx(np.outer(top, top.conj()), abs=1e-4)
    assert np.trace(dual @ (model.t.value * np.eye(side) - matrix)) == approx(0, abs=1e-6)


@pytest.mark.parametrize("solver", CONIC + LOCAL)
@pytest.mark.parametrize("scaling", [None, [[1, 0], [-3 + 1j, 3]]], ids=["plain", "scaled"])
def test_dual_of_a_two_by_two_minor(solver, scaling):
    model = new_model(u=(0.5, 1), v=(0.5, 4), c=None, s=None)
    model.minor = MinorConstraint(
        [0],
        rule=lambda m, _: m.c**2 + m.s**2 <= m.u * m.v,
        scaling={} if scaling is None else {0: np.array(scaling)},
    )
    model.cost = pyo.Objective(expr=-3 * model.c - 4 * model.s)
    solve_optimally(model, solver, options=accurate(solver))
    # The optimum is -5 sqrt(4 + b).
    assert pyo.value(model.cost) == approx(-10)
    assert model.dual[model.minor[0]] == approx(-5 / 4, abs=1e-4)
