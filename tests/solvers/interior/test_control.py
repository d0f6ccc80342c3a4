"""Sessions, targets, limits, threads, the choice of solver, and compiling."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx

from pyomo_opfcvx.errors import ModelError, OptionError
from pyomo_opfcvx.solvers.conic import auto, interior
from pyomo_opfcvx.solvers.conic.backends import for_objectives, solve_scaled
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicSettings, Segment
from pyomo_opfcvx.solvers.conic.valid_bound import lagrangian_minimum
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.interior import compiling
from tests.solvers.interior.test_structure import banded, boxed


def solve(problem, name="interior", **settings):
    return solve_scaled(name, problem, ConicSettings(**settings), 1.0)


def bound(problem, found):
    """No entry of a PSD matrix is larger than its trace."""
    ones = np.ones(len(problem.lower))
    return lagrangian_minimum(problem, found.z, -ones, ones)[0]


@pytest.mark.parametrize("name", ["interior", "clarabel", "auto"])
def test_a_session_takes_new_objectives_and_bounds(name):
    solve = for_objectives(name, banded(12, 3)[0], ConicSettings())
    for seed in range(3):
        other, least = banded(12, 3, seed)
        assert bound(other, solve(other.linear)) == approx(least, rel=1e-6)
    first = -np.eye(len(other.linear))[0]
    for most in (0.5, 0.25, 0.25, 0.0, np.inf):
        found = solve(first, upper=np.append(most, other.upper[1:]))
        assert found.x[0] == approx(min(most, 1), abs=1e-6)


def test_probes_of_a_thin_set_are_quicker_from_its_centre():
    problem, least = banded(30, 4)
    cutoff = sp.csr_array(-problem.linear[None]), np.array([least + 1e-2])
    thin = problem.with_rows(*cutoff, Segment(Cone.NONNEGATIVE, 1))
    probe = for_objectives("interior", thin, ConicSettings(tolerance=1e-6))
    for linear in np.random.default_rng(0).normal(size=(3, len(thin.linear))):
        warm, cold = probe(linear), solve(replace(thin, linear=linear), tolerance=1e-6)
        assert linear @ warm.x == approx(linear @ cold.x, abs=1e-5)
        assert warm.stop is Stop.CONVERGED and warm.iterations < cold.iterations


def test_sessions_in_two_threads_give_what_they_do_alone():
    def run(seed):
        problem, _ = banded(30, 4, seed)
        solve = for_objectives("interior", problem, ConicSettings())
        return np.array([solve(sign * problem.linear).z for sign in (1, -1)])

    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(list(pool.map(run, range(4))), list(map(run, range(4))))


def test_a_target_ends_the_solve_early_with_a_bound_past_it():
    problem, least = banded(20, 4)
    whole, early = solve(problem), solve(problem, target=least - 0.1)
    assert early.stop is Stop.TARGET_REACHED and early.iterations < whole.iterations
    assert least - 0.1 < bound(problem, early) <= least
    assert solve(problem, target=least + 0.1).stop is Stop.CONVERGED


def test_a_target_out_of_reach_needs_fewer_digits():
    problem, least = banded(20, 4)
    found = solve(problem, target=least + 0.1, gap_share=0.01)
    assert found.stop is Stop.CONVERGED and found.iterations < solve(problem).iterations
    assert least - 1e-3 <= bound(problem, found) <= least


def test_a_solve_that_is_cut_short_returns_its_best_bound():
    problem, least = banded(20, 4)
    found = [solve(problem, options={"max_iter": count}) for count in (3, 6)]
    assert [(f.stop, f.iterations) for f in found] == [(Stop.ITERATION_LIMIT, n) for n in (3, 6)]
    assert bound(problem, found[0]) < bound(problem, found[1]) <= least
    assert solve(problem, budget=Budget(0)).stop is Stop.TIME_LIMIT


def test_a_tolerance_beyond_rounding_ends_soon_with_the_best_iterate():
    problem, least = banded(20, 4)
    found = solve(problem, tolerance=1e-18)
    assert found.stop is Stop.NEARLY_CONVERGED and found.iterations < 50
    assert bound(problem, found) == approx(least, rel=1e-8)


def test_progress_and_tee_show_every_iteration(capsys):
    seen = []
    found = solve(banded(8, 3)[0], budget=Budget(None, seen.append), tee=True)
    assert seen == list(range(found.iterations + 1))
    lines = capsys.readouterr().out.splitlines()
    assert "6 PSD blocks of side up to 3" in lines[0] and "converged" in lines[-1]
    assert [int(line.split()[0]) for line in lines[3:-1]] == seen


@pytest.mark.parametrize("options", [{"tolerance": 1}, {"tol": 0}, {"threads": 1.5}, {"tol": "a"}])
def test_bad_options_are_named(options):
    with pytest.raises(OptionError, match=repr(next(iter(options)))):
        solve(boxed([1], 0, 1), options=options)


def test_auto_leaves_tiny_problems_and_exponential_cones_to_clarabel():
    small, large = boxed([1], 0, 1), banded(60, 4)[0]
    assert [solve(p, "auto").solver for p in (small, large)] == ["clarabel", "interior"]
    assert (
        for_objectives("auto", banded(8, 3)[0], ConicSettings())(banded(8, 3)[0].linear).solver
        == "interior"
    )
    rows = sp.csr_array((3, len(large.linear))), np.array([0.0, 1.0, 2.0])
    curved = large.with_rows(*rows, Segment(Cone.EXPONENTIAL, 3))
    assert solve(curved, "auto").solver == "clarabel"
    with pytest.raises(ModelError, match="exponential or power cones.*clarabel"):
        solve(curved)


def test_auto_asks_clarabel_when_ours_fails(monkeypatch):
    problem, least = banded(60, 4)
    failed = replace(solve(problem, options={"max_iter": 1}), stop=Stop.FAILED)
    monkeypatch.setattr(interior.Session, "solve", lambda *_: failed)
    found = solve(problem, "auto")
    assert (found.solver, bound(problem, found)) == ("clarabel", approx(least, rel=1e-6))


def test_a_second_try_has_a_time_limit_of_its_own(monkeypatch):
    problem, _ = banded(60, 4)
    failed = replace(solve(problem, options={"max_iter": 1}), stop=Stop.FAILED)
    monkeypatch.setattr(interior.Session, "solve", lambda *_: failed)
    monkeypatch.setattr(auto, "_LAST_RESORT", 0.0)
    monkeypatch.setattr(auto, "_LEAST_CHANCE", 0.0)
    found = solve(problem, "auto")
    assert (found.solver, found.stop) == ("interior", Stop.FAILED)


def test_auto_compiles_only_once_clarabel_has_had_as_much_work(monkeypatch):
    monkeypatch.setattr(compiling, "is_loaded", lambda: False)
    monkeypatch.setattr(compiling, "is_compiled", lambda: False)
    monkeypatch.setattr(auto, "_forgone_seconds", 0.0)
    choices = [auto._is_worth_it(0.5) for _ in range(20)]
    assert not any(choices[:5]) and choices[-1]


def test_a_small_bound_does_not_even_import_numba():
    script = (
        "import sys, pyomo_opfcvx as opf; opf.bound('pglib_opf_case14_ieee');"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.fixture
def nothing_cached(monkeypatch, tmp_path):
    """A package whose own folder cannot hold a cache. Returns the user's cache folder."""
    (package := tmp_path / "package").mkdir()
    (package / "__pycache__").write_text("a file in the way")
    monkeypatch.setattr(compiling, "_PACKAGE", package)
    monkeypatch.setattr(compiling, "_loaded", compiling.threading.Event())
    monkeypatch.setenv("XDG_CACHE_HOME", os.fspath(tmp_path / "home"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for cached in (compiling.cache_folder, compiling._stamp):
        monkeypatch.setattr(compiling, cached.__name__, cached.__wrapped__)
    return tmp_path / "home"


def test_the_first_load_says_so_and_leaves_a_stamp_in_the_users_cache(nothing_cached, capsys):
    assert not compiling.is_compiled()
    compiling.load()
    assert "compiling" in capsys.readouterr().err
    compiling._loaded.clear()
    assert compiling.is_compiled() and compiling.cache_folder() == nothing_cached / "numba"
    assert compiling.load()[1] == 0 and not capsys.readouterr().err


def test_with_nowhere_to_cache_it_says_what_to_set(nothing_cached, capsys):
    nothing_cached.write_text("a file in the way")
    compiling.load()
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
