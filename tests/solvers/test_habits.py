"""The calls that scripts written for Pyomo's other solvers make."""

import io
import signal

import pyomo.environ as pyo
import pytest
from egret.models.acopf import solve_acopf
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.solvers.control import Budget
from tests.networks import RING, RING_COST, block_model
from tests.solvers.support import CONIC, LOCAL, Condition, make_solver, new_model, solve

every_solver = pytest.mark.parametrize("solver", CONIC + LOCAL)
ITERATION_OPTION = {"mosek": "intpnt_max_iterations"}


@pytest.fixture
def model():
    """Its optimum is -5, at (0.6, 0.8), where the ball's dual is -2.5."""
    model = new_model(x=(-2, 2), y=(-2, 2))
    model.ball = pyo.Constraint(expr=model.x**2 + model.y**2 <= 1)
    model.cost = pyo.Objective(expr=-3 * model.x - 4 * model.y)
    return model


@pytest.mark.parametrize("by_name", [False, True])
def test_egret_takes_our_ipopt(by_name):
    solver = "opfcvx.ipopt" if by_name else pyo.SolverFactory("opfcvx.ipopt", solver_io="nl")
    found = solve_acopf(opf.read_case(RING), solver, solver_tee=False)
    assert found.data["system"]["total_cost"] == approx(RING_COST, rel=1e-6)


@every_solver
def test_version_and_sizes(solver, model):
    version = make_solver(solver).version()
    assert len(version) >= 2 and all(isinstance(part, int) for part in version)
    assert solver != "ipopt" or version >= (3, 14)
    model.unused = pyo.Var()
    problem = solve(model, solver, solver_io="nl").problem
    assert (problem.number_of_variables, problem.number_of_constraints) == (2, 1)
    assert problem.number_of_objectives == 1


@every_solver
def test_options_as_text(solver, model):
    engine, name = make_solver(solver), ITERATION_OPTION.get(solver, "max_iter")
    engine.set_options(f"{name}=1")
    assert engine.solve(model).solver.termination_condition == Condition.maxIterations
    assert pyo.check_optimal_termination(engine.solve(model, options_string=f"{name}=100"))
    assert engine.options[name] == 1
    with pytest.raises(opf.OptionError, match="name=value"):
        engine.solve(model, options_string=f"{name} 100")


@every_solver
@pytest.mark.parametrize("tee", [False, True])
def test_logfile(solver, model, tee, tmp_path, capfd):
    solve(model, solver, logfile=tmp_path / "log", tee=tee)
    log = (tmp_path / "log").read_text(encoding="utf-8")
    assert solver in log.lower() and capfd.readouterr().out == (log if tee else "")


def test_a_logfile_that_cannot_be_written(model, tmp_path):
    with pytest.raises(opf.OptionError, match="logfile .*missing"):
        solve(model, logfile=tmp_path / "missing" / "log")


@every_solver
def test_suffixes_asked_for_in_the_call(solver, model):
    del model.dual
    results = solve(model, solver, suffixes=["dual"], load_solutions=False)
    assert results.solution(0).constraint["ball"]["Dual"] == approx(-2.5, abs=1e-4)


@pytest.mark.parametrize("name", ["clarabel", "ipopt"])
def test_the_contrib_factory(name, model, capfd):
    solver, log = ContribFactory(f"opfcvx.{name}"), io.StringIO()
    assert solver.available() and solver.version() == make_solver(name).version()
    results = solver.solve(model, load_solutions=False, tee=log, threads=1, time_limit=100)
    assert results.solution_status is SolutionStatus.optimal and model.x.value is None
    assert results.objective_bound <= -5 == approx(results.incumbent_objective)
    assert results.solution_loader.get_duals()[model.ball] == approx(-2.5, abs=1e-4)
    assert name in results.solver_log.lower() and log.getvalue() == results.solver_log
    solver.solve(model)
    assert (model.x.value, model.dual[model.ball]) == approx((0.6, -2.5), abs=1e-4)
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(model, solver_options={"max_iter": 1})
    model.far = pyo.Constraint(expr=model.x + model.y >= 3)
    results = solver.solve(model, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    proved = results.termination_condition is TerminationCondition.provenInfeasible
    assert proved == (name == "clarabel") and results.incumbent_objective is None
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", LOCAL)
def test_a_stray_options_file_is_not_read(solver, model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    assert pyo.check_optimal_termination(solve(model, solver))


@pytest.mark.parametrize("sense", [1, -1], ids=["min", "max"])
def test_the_warm_start_suffixes_are_used(sense):
    model = block_model(RING, opf.AC())
    model.cost.set_value(sense * model.grid.cost)
    model.cost.sense = sense
    for name in ("dual", "ipopt_zL_out", "ipopt_zU_out", "ipopt_zL_in", "ipopt_zU_in"):
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    solve(model, "ipopt")
    model.ipopt_zL_in.update(model.ipopt_zL_out)
    model.ipopt_zU_in.update(model.ipopt_zU_out)
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-9, "tol": 1e-6}
    warm |= {f"warm_start_{kind}_push": 1e-10 for kind in ("bound", "mult_bound", "slack_bound")}
    assert solve(model, "ipopt", options=warm).solver.iterations <= 1


@pytest.mark.parametrize("name", ["ma27", "pardiso", "wsmp"])
def test_a_missing_linear_solver(name, model, capfd):
    missing = {"linear_solver": name, "hsllib": "libmissing.so", "pardisolib": "libmissing.so"}
    with pytest.raises(opf.OptionError, match=name):
        solve(model, "ipopt", options=missing)
    assert capfd.readouterr() == ("", "")


def test_a_conic_solver_points_to_ipopt():
    with pytest.raises(opf.ModelError, match="not convex.*opfcvx.ipopt"):
        solve(block_model(RING, opf.AC()), "clarabel")


@every_solver
def test_an_error_in_the_progress_callback_stops_the_solver(solver, model, capfd):
    calls = []

    def fail(iteration):
        calls.append(iteration)
        raise LookupError

    with pytest.raises(LookupError):
        make_solver(solver).run(model, Budget(on_iteration=fail), {}, False)
    assert len(calls) == 1 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_an_error_in_a_signal_handler_stops_the_solver(solver, model, capfd):
    def fail(*_):
        raise TimeoutError

    class Signalling(io.StringIO):
        """The solver's log is written from compiled code, outside any of our callbacks."""

        def write(self, text):
            if "iter" in text:
                signal.raise_signal(signal.SIGTERM)
            return len(text)

    previous = signal.signal(signal.SIGTERM, fail)
    try:
        with pytest.raises(TimeoutError):
            make_solver(solver).outcome(model, None, {}, [Signalling()])
        assert signal.getsignal(signal.SIGTERM) is fail
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert capfd.readouterr() == ("", "")


def test_postponing_a_share_postpones_the_whole():
    whole = Budget(0)
    whole.share(5).postpone(100)
    assert 90 < whole.remaining <= 100
