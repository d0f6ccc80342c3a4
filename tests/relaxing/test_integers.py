"""Commitment, switching and tap steps, against the best of all their settings."""

import itertools
import math

import pyomo.environ as pyo
import pytest

import pyomo_opfcvx as opf
from tests.model.user_models import CASE5, case, relaxed
from tests.relaxing import written_models as written


def switching():
    return written.polar(case(CASE5), switches=["4", "5", "6"])


def tap_steps():
    return written.polar(case("pglib_opf_case3_lmbd"), taps=["1"], steps=2)


def commitment():
    """Five binaries, of which one also multiplies a power."""
    m = written.polar(case(CASE5))
    m.runs = pyo.Var(m.pg.index_set(), domain=pyo.Binary, initialize=1)
    m.commit = pyo.ConstraintList()
    for k, (unit, power) in enumerate(m.pg.items()):
        m.commit.add(power >= 0.4 * power.ub * m.runs[unit])
        m.commit.add(power <= power.ub * m.runs[unit] if k else power == power * m.runs[unit])
    m.cost.expr += sum(price * on for price, on in zip((900, 300, 500, 200, 800), m.runs.values()))
    return m


def integers(model):
    return [v for v in model.component_data_objects(pyo.Var) if not v.is_continuous()]


def least(model, cost):
    best, settings = math.inf, integers(model)
    for values in itertools.product(*(range(v.lb, v.ub + 1) for v in settings)):
        for variable, value in zip(settings, values):
            variable.fix(value)
        best = min(best, cost(model))
    return best


def local_cost(model):
    capacity = (
        (p.ub * model.runs[k].value for k, p in model.pg.items())
        if hasattr(model, "runs")
        else [math.inf]
    )
    if sum(capacity) < sum(map(pyo.value, model.pd.values())):
        return math.inf
    results = pyo.SolverFactory("opfcvx.ipopt").solve(copy := model.clone(), load_solutions=False)
    if not pyo.check_optimal_termination(results):
        return math.inf
    copy.solutions.load_from(results)
    return pyo.value(copy.cost)


@pytest.mark.parametrize("build", [switching, tap_steps, commitment])
def test_closing_the_gap_matches_enumeration(build):
    expected, model = least(build(), local_cost), build()
    assert opf.bound(model).lower_bound <= expected
    result = opf.certify(model, close_gap=True, time_limit=60)
    assert (result.verdict, result.upper_bound) == ("certified", pytest.approx(expected, rel=1e-4))
    assert result.lower_bound <= expected * (1 + 1e-7)
    assert all(variable.value == round(variable.value) for variable in integers(model))


def test_scip_takes_ropf3_with_its_integers():
    pytest.importorskip("pyscipopt")

    def relaxed_cost(model):
        result = opf.bound(model, "ropf3")
        return math.inf if result.verdict == "infeasible" else result.lower_bound

    def build():
        model = written.polar(case(CASE5), switches=["6"])
        model.runs = pyo.Var(domain=pyo.Binary)
        model.commit = pyo.Constraint(expr=model.pg["1"] <= 0.4 * model.runs)
        model.cost.expr += 700 * model.runs
        return model

    model = relaxed(build(), formulation="ropf3")
    results = pyo.SolverFactory("scip_direct").solve(model, options={"limits/gap": 1e-6})
    pyo.assert_optimal_termination(results)
    assert pyo.value(model.cost) == pytest.approx(least(build(), relaxed_cost), rel=1e-4)
    assert [round(v.value, 6) % 1 for v in integers(model)] == [0, 0]
