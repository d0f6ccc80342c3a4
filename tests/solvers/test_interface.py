"""What a Pyomo user expects of any solver."""

import signal
from math import inf

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity, complements
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.solvers.control import Budget
from tests.solvers.support import (
    CONIC,
    LOCAL,
    Condition,
    accurate,
    make_solver,
    new_model,
    solve,
    solve_optimally,
)

ITERATION_OPTION = {"mosek": "MSK_IPAR_INTPNT_MAX_ITERATIONS"}


@pytest.fixture(params=CONIC + LOCAL)
def solver(request):
    return request.param


@pytest.fixture
def model():
    """Its optimum is -5, at (0.6, 0.8)."""
    model = new_model(x=(-2, 2), y=(-2, 2))
    model.limit = pyo.Param(initialize=1, mutable=True)
    model.ball = pyo.Constraint(expr=model.x**2 + model.y**2 <= model.limit)
    model.cost = pyo.Objective(expr=-3 * model.x - 4 * model.y)
    return model


def test_results_and_silence(solver, model, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = solve_optimally(model, solver, warmstart=True, options=accurate(solver))
    assert pyo.check_optimal_termination(results)
    assert (model.x.value, model.y.value) == approx((0.6, 0.8), abs=1e-5)
    assert results.problem.lower_bound <= -5 == approx(results.problem.upper_bound)
    assert results.solver.iterations > 0 and solver in results.solver.engine.lower()
    assert "optimal" in str(results)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_tee(solver, model, capfd):
    solve_optimally(model, solver, tee=True)
    assert solver in capfd.readouterr().out.lower()


def test_loading_later(solver, model):
    results = solve_optimally(model, solver, load_solutions=False)
    assert model.x.value is None and not model.dual
    model.solutions.load_from(results)
    assert (model.x.value, model.dual[model.ball]) == approx((0.6, -2.5), abs=1e-4)


def test_changes_between_solves_are_seen(solver, model):
    engine = make_solver(solver)
    engine.solve(model)
    model.limit = 4
    model.x.fix(0)
    model.extra = pyo.Block()
    model.extra.cap = pyo.Constraint(expr=model.y <= 0)
    model.extra.deactivate()
    engine.solve(model)
    assert (model.x.value, model.y.value) == approx((0, 2), abs=1e-3)


def test_options_on_the_solver_and_in_the_call(solver, model):
    engine, name = make_solver(solver), ITERATION_OPTION.get(solver, "max_iter")
    engine.options[name] = 1
    assert engine.solve(model).solver.termination_condition == Condition.maxIterations
    assert pyo.check_optimal_termination(engine.solve(model, options={name: 100}))


@pytest.mark.parametrize("options", [{"no_such_option": 1}, {"max_iter": "many"}], ids=str)
def test_bad_options(solver, model, options, capfd):
    with pytest.raises(opf.OptionError, match=next(iter(options))):
        solve(model, solver, options=options)
    assert capfd.readouterr() == ("", "")


def test_time_limit(solver, model):
    results = solve(model, solver, timelimit=0)
    assert results.solver.termination_condition == Condition.maxTimeLimit
    assert results.problem.lower_bound <= -5


@pytest.mark.parametrize("seconds", [-1, "soon", float("nan")])
def test_bad_time_limit(model, seconds):
    with pytest.raises(opf.OptionError, match="time limit"):
        solve(model, timelimit=seconds)


def test_ctrl_c_raises_and_loads_nothing(solver, model, monkeypatch):
    def press_once(budget, _iteration):
        if not budget.interrupted:
            signal.raise_signal(signal.SIGINT)
        return budget.stop

    monkeypatch.setattr(Budget, "tick", press_once)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve(model, solver)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert model.x.value is None


def test_empty_model(solver):
    assert solve_optimally(pyo.ConcreteModel(), solver).problem.upper_bound == 0


def test_no_objective(solver, model):
    model.cost.deactivate()
    model.side = pyo.Constraint(expr=model.x + model.y >= 1.2)
    solve_optimally(model, solver)
    assert min(model.ball.slack(), model.side.slack()) >= -1e-7


def test_no_constraints(solver):
    model = new_model(x=None, y=(0, 1))
    model.cost = pyo.Objective(expr=4 - (model.x - 3) ** 2 + model.y, sense=pyo.maximize)
    results = solve_optimally(model, solver)
    assert (model.x.value, model.y.value) == approx((3, 1), abs=1e-5)
    assert results.problem.lower_bound == approx(5) and results.problem.upper_bound >= 5


@pytest.mark.parametrize("with_free_variable", [False, True])
@pytest.mark.parametrize(("total", "feasible"), [(0.3, True), (0.4, False)])
def test_constraints_on_fixed_variables(solver, total, feasible, with_free_variable):
    model = new_model(x=None, y=None, w=(1, 2))
    model.x.fix(0.1)
    model.y.fix(0.2)
    model.c = pyo.Constraint(expr=model.x + model.y == total)
    model.cost = pyo.Objective(expr=model.x + (model.w if with_free_variable else 1))
    results = solve(model, solver)
    expected = Condition.optimal if feasible else Condition.infeasible
    assert results.solver.termination_condition == expected
    assert results.problem.upper_bound == (approx(1.1) if feasible else inf)


def test_variables_that_are_all_defined(solver):
    model = new_model(x=None, y=None)
    model.a = pyo.Constraint(expr=model.x == 3)
    model.b = pyo.Constraint(expr=model.y == 2 * model.x)
    model.cost = pyo.Objective(expr=model.y)
    solve_optimally(model, solver)
    assert (model.y.value, model.dual[model.a]) == approx((6, 2))


def test_a_term_that_a_parameter_switches_off(solver, model):
    model.w = pyo.Var(bounds=(1, 2))
    model.weight = pyo.Param(initialize=0, mutable=True)
    model.cost.expr += model.weight * pyo.exp(model.w)
    solve_optimally(model, solver)
    assert pyo.value(model.cost) == approx(-5)


@pytest.mark.parametrize("solver", ["clarabel", "ipopt"])
def test_a_long_chain_of_named_expressions(solver):
    model = new_model(x=(1, 2))
    model.level = pyo.Expression(
        range(2000), rule=lambda m, t: 0.999 * m.level[t - 1] + m.x if t else m.x
    )
    model.cost = pyo.Objective(expr=model.level[1999])
    assert solve_optimally(model, solver).problem.upper_bound == approx(1000 * (1 - 0.999**2000))


def test_crossed_and_equal_bounds(solver, model):
    model.x.bounds = 0.8, 0.8
    solve_optimally(model, solver)
    assert model.y.value == approx(0.6, abs=1e-5)
    model.x.bounds = 0.8, 0.7
    assert solve(model, solver).solver.termination_condition == Condition.infeasible


def test_infeasible(solver, model):
    model.far = pyo.Constraint(expr=model.x + model.y >= 3)
    assert solve(model, solver).solver.termination_condition == Condition.infeasible


@pytest.mark.parametrize("constrained", [False, True])
def test_unbounded(solver, constrained):
    model = new_model(x=(0, None), y=(0, None))
    if constrained:
        model.c = pyo.Constraint(expr=model.x <= 2 * model.y)
    model.cost = pyo.Objective(expr=model.x, sense=pyo.maximize)
    results = solve(model, solver)
    assert results.solver.termination_condition == Condition.unbounded
    assert results.problem.upper_bound == inf


def test_integers_are_refused_until_fixed(solver, model):
    model.y.domain = pyo.Integers
    with pytest.raises(opf.ModelError, match="variable y is integer"):
        solve(model, solver)
    model.y.fix(0)
    solve_optimally(model, solver)
    assert model.x.value == approx(1)


UNSUPPORTED = {
    "disjunct": lambda m: Disjunct(),
    "sos": lambda m: pyo.SOSConstraint(var=m.v, sos=1),
    "logic": lambda m: pyo.LogicalConstraint(expr=m.flag),
    "derivative": lambda m: DerivativeVar(m.path),
    "kernel cone": lambda m: pmo.conic.quadratic(pmo.variable(lb=0), [pmo.variable()]),
    "second objective": lambda m: pyo.Objective(expr=m.x),
}


@pytest.mark.parametrize("kind", UNSUPPORTED)
def test_what_would_be_ignored_is_refused(solver, model, kind):
    model.v = pyo.Var([1, 2], bounds=(0, 1))
    model.flag, model.time = pyo.BooleanVar(), ContinuousSet(bounds=(0, 1))
    model.path = pyo.Var(model.time)
    model.inner = pyo.Block()
    model.inner.odd = UNSUPPORTED[kind](model)
    with pytest.raises(opf.ModelError, match="inner"):
        solve(model, solver)


@pytest.mark.parametrize("transformation", ["mpec.nl", "mpec.standard_form"])
def test_a_complementarity_that_is_only_marked_is_refused(solver, model, transformation):
    model.either = Complementarity(expr=complements(model.x >= 0, model.y >= 0))
    pyo.TransformationFactory(transformation).apply_to(model)
    with pytest.raises(opf.ModelError, match=r"either\.c .*complementarity"):
        solve(model, solver)


def test_an_ordered_set_in_a_suffix_is_refused(solver, model):
    model.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    solve_optimally(model, solver)
    model.sosno[model.x] = model.sosno[model.y] = 1
    with pytest.raises(opf.ModelError, match="suffix sosno"):
        solve(model, solver)


@pytest.mark.parametrize("wrong", [pyo.AbstractModel, pmo.block, dict])
def test_only_concrete_models(solver, wrong):
    with pytest.raises(opf.ModelError, match="the model is"):
        solve(wrong(), solver)


def test_a_fixed_variable_needs_a_value(solver, model):
    model.x.fix()
    with pytest.raises(opf.ModelError, match="no value"):
        solve(model, solver)
