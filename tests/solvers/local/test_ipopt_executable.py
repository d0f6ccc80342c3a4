"""Finding an executable, and living with one that misbehaves."""

import os
import sys
import tempfile

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.solvers.control import Budget, Stop
from pyomo_opfcvx.solvers.local import child_process
from pyomo_opfcvx.solvers.local.ipopt import open_session
from pyomo_opfcvx.solvers.local.ipopt_executable import find_executable
from pyomo_opfcvx.solvers.local.sol_file import parse_sol
from tests.solvers.support import POUNCE, Condition, new_model

pytestmark = pytest.mark.skipif(os.name == "nt", reason="the stand-ins are POSIX scripts")

SOL = "\nIpopt 3.13.2: {message}\n\nOptions\n3\n1\n1\n0\n1\n1\n1\n1\n0.5\n{x}\nobjno 0 {code}\n"


def install(path, body="", version="Ipopt 3.13.2 (x86_64-pc-linux-gnu), ASL(20190605)"):
    """A stand-in for IPOPT that runs some Python."""
    path.parent.mkdir(parents=True, exist_ok=True)
    head = f"#!{sys.executable} -S\nimport os, signal, sys, time\n"
    path.write_text(f"{head}if '-v' in sys.argv: print({version!r}); sys.exit()\n{body}\n")
    path.chmod(0o755)
    return path


def answer(message, x, code):
    return f"open('model.sol', 'w').write({SOL.format(message=message, x=x, code=code)!r})"


@pytest.fixture
def model():
    model = new_model(x=(0, 4))
    model.x.value = 1
    model.c = pyo.Constraint(expr=model.x**3 >= 8)
    model.cost = pyo.Objective(expr=model.x)
    return model


def test_look_up_order(tmp_path, monkeypatch):
    assert find_executable(None) is None
    on_path = install(tmp_path / "path" / "ipopt")
    assert find_executable(None) == on_path
    monkeypatch.delenv("IDAES_DATA")
    monkeypatch.setenv("HOME", str(tmp_path))
    at_home = install(tmp_path / ".idaes" / "bin" / "ipopt")
    assert find_executable(None) == at_home
    monkeypatch.setenv("IDAES_DATA", str(tmp_path / "data"))
    assert find_executable(None) == on_path  # IDAES_DATA replaces the home folder
    in_data = install(tmp_path / "data" / "bin" / "ipopt")
    assert find_executable(None) == in_data
    named = install(tmp_path / "path" / "other")
    monkeypatch.chdir(tmp_path)
    for name in (named, "other", "path/other", "~/path/other"):
        assert find_executable(name) == named
    assert "idaes" not in sys.modules


@pytest.mark.parametrize("name", ["missing", "plain.txt", ".", ""])
def test_a_named_executable_has_no_substitute(tmp_path, model, name):
    install(tmp_path / "path" / "ipopt")
    (tmp_path / "plain.txt").touch()
    solver = pyo.SolverFactory("opfcvx.ipopt", executable=name and tmp_path / name)
    assert not solver.available()
    with pytest.raises(opf.SolverUnavailableError, match="neither an executable"):
        solver.solve(model)


def test_idaes_binary_gets_its_libraries(tmp_path, model):
    folder, before = tmp_path / "idaes" / "bin", dict(os.environ)
    check = f"assert {str(folder)!r} in os.environ['LD_LIBRARY_PATH'].split(':')\n"
    install(folder / "ipopt", check + answer("Optimal Solution Found", 2, 0))
    results = pyo.SolverFactory("opfcvx.ipopt").solve(model)
    assert results.solver.termination_condition == Condition.optimal
    assert results.solver.engine == f"Ipopt 3.13.2 at {folder / 'ipopt'}"
    assert dict(os.environ) == before


@pytest.mark.parametrize(("version", "option"), [("3.13.2", "cpu"), ("3.14.16", "wall")])
def test_time_limit_returns_the_last_iterate(tmp_path, model, version, option):
    check = f"assert 'max_{option}_time' in open('ipopt.opt').read()\n"
    body = check + answer("Maximum CPU Time Exceeded.", 3, 401)
    found = open_session(model, install(tmp_path / "a", body, f"Ipopt {version}")).solve(
        Budget(100), {}
    )
    assert (found.stop, found.values.tolist()) == (Stop.TIME_LIMIT, [3])


def test_a_false_claim_of_success_is_caught(tmp_path, model):
    liar = install(tmp_path / "liar", answer("Optimal Solution Found", 1.5, 0))
    results = pyo.SolverFactory("opfcvx.ipopt", executable=liar).solve(model)
    assert results.solver.termination_condition == Condition.unknown
    assert "c is violated" in results.solver.message


@pytest.mark.parametrize("extra", ["", "open('model.sol', 'w').write('Ipopt\\nOptions\\n3')"])
def test_a_crash_gives_its_message(tmp_path, model, extra):
    crash = install(tmp_path / "crash", f"{extra}\nsys.exit('libgfortran.so.5: not found')")
    found = open_session(model, crash).solve(Budget(), {})
    assert found.stop is Stop.FAILED and not found.variables
    assert "exit status 1" in found.message and "libgfortran" in found.message


def test_a_file_that_is_no_program(tmp_path, model):
    install(tmp_path / "junk").write_bytes(b"\0\1\2")
    found = open_session(model, tmp_path / "junk").solve(Budget(), {})
    assert found.stop is Stop.FAILED and "cannot be run" in found.message


def test_one_that_overruns_and_ignores_signals_is_killed(tmp_path, model, monkeypatch):
    monkeypatch.setattr(child_process, "_GRACE_SECONDS", 0.1)
    deaf = install(tmp_path / "deaf", "signal.signal(2, signal.SIG_IGN); time.sleep(600)")
    assert open_session(model, deaf).solve(Budget(0), {}).stop is Stop.TIME_LIMIT


def test_ctrl_c_is_passed_on_and_the_iterate_kept(tmp_path, model, monkeypatch):
    monkeypatch.setattr(child_process, "_GRACE_SECONDS", 60)
    progress = "print('   7r 1.0000000e+00 7.00e+00', flush=True); time.sleep(600)"
    body = f"try: {progress}\nexcept KeyboardInterrupt: {answer('User request.', 3, 403)}"
    body = f"signal.signal(2, signal.default_int_handler)\n{body}"
    budget = Budget(on_iteration=lambda _: budget._interrupt.set())
    found = open_session(model, install(tmp_path / "slow", body)).solve(budget, {})
    assert (found.stop, found.iterations, found.values.tolist()) == (Stop.INTERRUPTED, 7, [3])


@pytest.mark.skipif(POUNCE is None, reason="pounce-solver is not installed")
def test_a_session_reports_progress_and_leaves_no_trace(tmp_path, model, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before, seen = list(model.component_map()), []
    found = open_session(model, POUNCE).solve(Budget(on_iteration=seen.append), {})
    assert found.stop is Stop.CONVERGED and found.values == approx([2])
    assert found.duals == approx([1 / 12])
    assert set(seen) == set(range(found.iterations + 1))
    assert model.x.value == 1 and list(model.component_map()) == before
    assert not list(tmp_path.iterdir())


def test_sol_file_with_a_tolerance_line_and_suffixes():
    text = "Done\n\nOptions\n5\n1\n3\n0\n1\n1\n2\n2\n1e-9\n0.5\n7\n8\nobjno 0 200\n"
    text += "suffix 4 1 13 0 0\nipopt_zL_out\n1 2.5\nsuffix 1 1 7 9 1\nstatus\n1 a table\n0 1\n"
    sol = parse_sol(text)
    assert (sol.code, sol.duals.tolist(), sol.values.tolist()) == (200, [0.5], [7, 8])
    assert sol.variable_suffixes == {"ipopt_zL_out": {1: 2.5}}
