"""The analysis keeps sparse problems sparse, and the factors solve Newton's equations."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, ConicSettings, Segment
from pyomo_opfcvx.solvers.control import Stop
from pyomo_opfcvx.solvers.interior import compiling


def solver_for(problem, threads=1):
    return compiling.load()[0].Solver(problem, threads)


def optimum(solver, problem):
    found = solver.solve(problem.linear, ConicSettings(), 100)
    assert found.stop is Stop.CONVERGED
    return problem.objective(found.x)


def boxed(linear, lower, upper):
    width = len(linear)
    limits = (np.full(width, float(end)) for end in (lower, upper))
    nothing = sp.csr_array((0, width)), np.zeros(0), []
    return ConicProblem(np.zeros(width), np.array(linear, dtype=float), 0.0, *nothing, *limits)


def banded(order, side, seed=0):
    """The least eigenvalue of a Hermitian band matrix C, as the least <C, W> with trace W = 1 and
    each block along W's band PSD. Returns the problem and that eigenvalue."""
    rng = np.random.default_rng(seed)
    row, column = np.nonzero(np.triu(np.tril(np.ones((order, order)), side - 1), 1))
    diagonal, above = rng.normal(size=order), rng.normal(size=(2, len(row)))
    matrix = np.diag(diagonal).astype(complex)
    matrix[row, column] = above[0] + 1j * above[1]
    number = np.zeros((order, order), dtype=int)
    number[row, column] = order + np.arange(len(row))
    i, j = np.triu_indices(side, 1)
    first = np.arange(order - side + 1)[:, None]
    real = number[first + i, first + j]
    listed = np.hstack([first + np.arange(side), real, real + len(row)]).ravel()
    problem = boxed(np.append(diagonal, 2 * above), -np.inf, np.inf)
    identity = sp.eye_array(len(problem.linear), format="csr")
    problem = problem.with_rows(
        sp.vstack([identity[listed], sp.csr_array(identity[:order].sum(axis=0)[None])]),
        np.append(np.zeros(len(listed)), -1),
        Segment(Cone.HERMITIAN, side**2, len(first)),
        Segment(Cone.ZERO, 1),
    )
    return problem, np.linalg.eigvalsh(matrix, "U")[0]


def test_overlapping_blocks_cause_little_fill():
    problem, least = banded(120, 6)
    solver = solver_for(problem)
    assert optimum(solver, problem) == approx(least, rel=1e-7)
    assert solver.analysis.heights.max() < 3 * 6**2


def test_threads_share_subtrees_and_large_fronts():
    problem, least = banded(34, 24)
    solver = solver_for(problem, threads=2)
    lanes = solver.analysis.lanes(2)
    assert any(map(solver.analysis.is_worth_sharing, np.flatnonzero(lanes == 2)))
    assert optimum(solver, problem) == approx(least, rel=1e-7)
    problem, least = banded(260, 8)
    solver = solver_for(problem, threads=3)
    assert {0, 1} <= set(solver.analysis.lanes(3))
    assert optimum(solver, problem) == approx(least, rel=1e-7)


@pytest.mark.parametrize("threads", [2, 5, 8])
def test_threads_give_the_same_iterates_on_a_branching_tree(monkeypatch, threads):
    """Neighbours may differ by at most a tenth. Shared fronts fall between a thread's subtrees."""
    rows = nx.incidence_matrix(nx.barabasi_albert_graph(400, 1, seed=0), oriented=True).T.tocsr()
    problem = boxed(np.random.default_rng(0).normal(size=400), -1, 1).with_rows(
        sp.vstack([rows, -rows]), np.full(798, 0.1), Segment(Cone.NONNEGATIVE, 798)
    )
    monkeypatch.setattr(compiling.load()[0], "_WORTH_THREADS", 0)
    alone, shared = (
        solver_for(problem, n).solve(problem.linear, ConicSettings(), 5) for n in (1, threads)
    )
    assert shared.x == approx(alone.x, abs=1e-9)


def test_a_dense_inequality_stays_out_of_the_hessian():
    """A knapsack, which takes the most valuable half."""
    values = np.random.default_rng(0).uniform(1, 2, 3000)
    problem = boxed(-values, 0, 1).with_rows(
        sp.csr_array(-np.ones((1, 3000))), np.array([1500.0]), Segment(Cone.NONNEGATIVE, 1)
    )
    solver = solver_for(problem)
    assert optimum(solver, problem) == approx(-np.sort(values)[1500:].sum(), rel=1e-7)
    assert solver.analysis.heights.max() < 200


def test_a_wide_cone_stays_out_of_the_hessian():
    slope = np.random.default_rng(0).normal(size=2000)
    rows = sp.vstack([sp.csr_array((1, 2000)), sp.eye_array(2000)])
    problem = boxed(slope, -np.inf, np.inf).with_rows(
        rows, np.append(3.0, np.zeros(2000)), Segment(Cone.SECOND_ORDER, 2001)
    )
    solver = solver_for(problem)
    assert optimum(solver, problem) == approx(-3 * np.linalg.norm(slope), rel=1e-7)
    assert solver.analysis.heights.max() < 200


@pytest.mark.parametrize("cone", [Cone.ZERO, Cone.NONNEGATIVE])
def test_a_variable_in_every_row_comes_last(cone):
    """The largest t with x = t * demand, or x >= t * demand, for x up to one."""
    demand = np.random.default_rng(0).uniform(1, 2, 2000)
    problem = boxed(np.append(np.zeros(2000), -1), 0, 1).with_rows(
        sp.hstack([sp.eye_array(2000), -demand[:, None]]), np.zeros(2000), Segment(cone, 2000)
    )
    solver = solver_for(problem)
    assert optimum(solver, problem) == approx(-1 / demand.max(), rel=1e-7)
    assert solver.analysis.heights.max() < 200


def test_free_variables_and_dependent_equations():
    """Least squares under equations that are each given three times."""
    rng = np.random.default_rng(0)
    rows, wanted = rng.normal(size=(5, 12)), rng.normal(size=5)
    mixing = np.vstack([np.eye(5), np.eye(5), rng.normal(size=(5, 5))])
    problem = replace(boxed(np.zeros(12), -np.inf, np.inf), squares=np.ones(12)).with_rows(
        sp.csr_array(mixing @ rows), -mixing @ wanted, Segment(Cone.ZERO, 15)
    )
    least = np.sum(np.linalg.lstsq(rows, wanted, rcond=None)[0] ** 2)
    assert optimum(solver_for(problem), problem) == approx(least, rel=1e-7)
    clashing = replace(problem, offset=problem.offset + (np.arange(15) == 7))
    found = solver_for(clashing).solve(clashing.linear, ConicSettings(), 100)
    assert found.stop is Stop.INFEASIBLE


def test_problems_with_no_cone_or_no_variable():
    free = boxed([1, 0], -np.inf, np.inf)
    assert solver_for(free).solve(free.linear, ConicSettings(), 100).stop is Stop.UNBOUNDED
    pinned = boxed([1, 2], 3, 3)
    assert optimum(solver_for(pinned), pinned) == 9
    for cone in (Cone.ZERO, Cone.NONNEGATIVE):
        short = pinned.with_rows(sp.csr_array([[1.0, 1.0]]), np.array([-7.0]), Segment(cone, 1))
        assert solver_for(short).solve(short.linear, ConicSettings(), 100).stop is Stop.INFEASIBLE
