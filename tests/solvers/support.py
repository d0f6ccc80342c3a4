"""Small models, and every solver under a short name."""

import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_opfcvx as opf

# The binary inside the wheel: the launcher on the PATH takes far longer to start than to solve.
_POUNCE_PACKAGE = find_spec("pounce")
POUNCE = _POUNCE_PACKAGE and shutil.which(
    "pounce", path=Path(_POUNCE_PACKAGE.origin).parent / "bin"
)
CONIC = ["clarabel", "mosek", "interior"]
LOCAL = ["ipopt", "pounce"]
Condition = pyo.TerminationCondition


def make_solver(name):
    if name == "pounce":
        if POUNCE is None:
            pytest.skip("pounce-solver is not installed")
        return pyo.SolverFactory("opfcvx.ipopt", executable=POUNCE)
    solver = pyo.SolverFactory(f"opfcvx.{name}")
    if name == "mosek":
        pytest.importorskip("mosek")
        if not solver.available():
            pytest.skip("MOSEK has no licence")
    return solver


def accurate(name):
    """Options for tests of a point on a curved boundary, whose error is the root of the gap."""
    return {
        "clarabel": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12},
        "interior": {"tol": 1e-12},
        "mosek": {"intpnt_co_tol_rel_gap": 1e-12, "intpnt_co_tol_pfeas": 1e-12},
    }.get(name, {})


def solve(model, name="clarabel", **keywords):
    return make_solver(name).solve(model, **keywords)


def solve_optimally(model, name="clarabel", **keywords):
    results = solve(model, name, **keywords)
    assert results.solver.termination_condition == Condition.optimal, results.solver.message
    return results


def new_model(**bounds):
    """A model that imports duals, with a scalar variable for each keyword."""
    model = pyo.ConcreteModel()
    for name, pair in bounds.items():
        model.add_component(name, pyo.Var(bounds=pair))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def planted_model(seed, box=(-4, 4), curved=True):
    """A random model with every cone, and its optimum, known by construction.

    Each constraint is made tight at a chosen point, and the objective's gradient there is a
    positive combination of the constraints' inward normals. So the point satisfies the KKT
    conditions of a convex problem.
    """
    rng = np.random.default_rng(seed)
    size = 12
    model = new_model()
    model.x = pyo.Var(range(size), bounds=box)
    model.c = pyo.ConstraintList()
    x, point = np.array(list(model.x.values()), dtype=object), rng.uniform(-1, 1, size)
    gradient = np.zeros(size)

    def affine(count):
        """Linear expressions that are zero at the point, and their coefficients."""
        rows = rng.normal(size=(count, size))
        return [sum(a * v for a, v in zip(row, x)) - row @ point for row in rows], rows

    def tight(relation, inward):
        model.c.add(relation)
        gradient[:] += rng.uniform(0.5, 2) * inward

    (a, b), rows = affine(2)
    tight(a == 0, -rows[0])
    tight(b >= 0, rows[1])
    (a, b, c), rows = affine(3)
    tight((a + 3) ** 2 + (b + 4) ** 2 <= 25, -3 * rows[0] - 4 * rows[1])
    tight(pyo.sqrt((b + 4) ** 2 + 9) <= c + 5, rows[2] - 0.8 * rows[1])
    (a, b, c, d), rows = affine(4)
    tight(pyo.exp(a) <= b + 1, rows[1] - rows[0])
    tight((c + 1) ** 0.3 >= d + 1, 0.3 * rows[2] - rows[3])
    # diag(1, 2, 3, 0) in a random basis, so that no two entries of the multiplier are alike.
    basis = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    at_point, null = basis * [1, 2, 3, 0] @ basis.T, basis[:, 3]
    matrix, weight = [[None] * 4 for _ in range(4)], rng.uniform(0.5, 2)
    for i, j, entry, row in zip(*np.triu_indices(4), *affine(10)):
        matrix[i][j] = entry + at_point[i, j]
        gradient += weight * (1 if i == j else 2) * null[i] * null[j] * row
    model.psd = opf.PSDConstraint(real=matrix)
    cost = 7 + sum(g * (v - p) for g, v, p in zip(gradient, x, point))
    squares = sum((k + 1) * (x[k] - point[k]) ** 2 for k in range(3)) if curved else 0
    model.cost = pyo.Objective(expr=cost + squares)
    return model, 7.0
