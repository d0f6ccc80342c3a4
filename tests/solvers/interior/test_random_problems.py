"""Planted optima and rays, and Clarabel's opinion of the same problems."""

import numpy as np
import pytest
from pytest import approx

from pyomo_opfcvx.solvers.conic.backends import solve_scaled
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.conic.valid_bound import (
    into_dual_cones,
    lagrangian_minimum,
    primal_violation,
)
from pyomo_opfcvx.solvers.control import Stop
from tests.solvers.interior.problems import infeasible, rescaled, solvable, unbounded

SEEDS = range(12)


def solve(problem, name="interior", **settings):
    return solve_scaled(name, problem, ConicSettings(**settings), 1.0)


def bound_near(problem, found, reach):
    box = np.maximum(problem.lower, found.x - reach), np.minimum(problem.upper, found.x + reach)
    return lagrangian_minimum(problem, found.z, *box)[0]


@pytest.fixture(params=["infeasible start", "homogeneous"])
def either_path(request, monkeypatch):
    from pyomo_opfcvx.solvers.interior import method

    kind = method.HomogeneousPath if request.param == "homogeneous" else method.InfeasiblePath
    monkeypatch.setattr(method, "InfeasiblePath", kind)


@pytest.mark.parametrize("degenerate", [False, True])
def test_planted_optima(either_path, degenerate):
    for seed in SEEDS:
        problem, optimum = solvable(seed, degenerate)
        found, close = solve(problem), approx(optimum, rel=1e-6, abs=1e-6)
        assert found.stop.converged, seed
        assert problem.objective(found.x) == close, seed
        assert primal_violation(problem, found.x) < 1e-6, seed
        assert bound_near(problem, found, 1.0) == close, seed


def test_units_of_rows_and_columns_hardly_matter():
    for seed in SEEDS:
        problem, optimum = solvable(seed)
        found = solve(problem := rescaled(problem, seed, decades=3))
        assert found.stop.converged and found.iterations < 40, seed
        assert problem.objective(found.x) == approx(optimum, rel=1e-6, abs=1e-6), seed


def test_the_objectives_unit_does_not_matter():
    problem, optimum = solvable(3)
    large, small = (solve(problem.scaled(factor)) for factor in (1e9, 1e2))
    assert large.iterations == small.iterations
    assert problem.objective(large.x) == approx(optimum, rel=1e-7)


def test_rays_prove_infeasibility(either_path):
    for seed in SEEDS:
        found = solve(problem := infeasible(seed))
        assert found.stop is Stop.INFEASIBLE, seed
        box = np.maximum(problem.lower, -1e4), np.minimum(problem.upper, 1e4)
        assert lagrangian_minimum(problem.scaled(0.0), found.z, *box)[0] > 0, seed
        assert into_dual_cones(problem, found.z) == approx(found.z, abs=1e-9), seed


def test_rays_prove_unboundedness(either_path):
    for seed in SEEDS:
        found = solve(problem := unbounded(seed))
        assert found.stop is Stop.UNBOUNDED, seed
        start = solve(problem.scaled(0.0)).x
        far = start + 1e3 * found.x
        assert primal_violation(problem, far) < 1e-4, seed
        assert problem.objective(far) < problem.objective(start) - 10, seed


@pytest.mark.parametrize("seed", range(4))
def test_clarabel_agrees(seed):
    for degenerate in (False, True):
        problem, _ = solvable(seed, degenerate)
        ours, theirs = solve(problem), solve(problem, "clarabel", careful=True)
        assert problem.objective(ours.x) == approx(problem.objective(theirs.x), rel=1e-5, abs=1e-5)
        assert bound_near(problem, theirs, 1.0) == approx(bound_near(problem, ours, 1.0), rel=1e-4)
    for problem in (infeasible(seed), unbounded(seed)):
        assert solve(problem).stop is solve(problem, "clarabel", careful=True).stop
