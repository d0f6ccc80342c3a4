"""Indexed blocks, periods, sweeps, copies and prices."""

import pickle

import pyomo.environ as pyo
import pytest

import pyomo_opfcvx as opf
from tests.model.user_models import (
    AC5,
    CASE5,
    CASE14,
    SDP5,
    SOC5,
    case,
    own,
    polar,
    rectangular,
    relax,
    solve,
)

FORMULATIONS = [
    opf.AC(),
    opf.ROPF1(),
    opf.Chordal(),
    opf.ROPF2(),
    opf.ROPF2(split=True),
    opf.ROPF3(),
    opf.ROPF3(cuts=True),
]
every_formulation = pytest.mark.parametrize("formulation", FORMULATIONS, ids=repr)


def solver_for(formulation):
    return "opfcvx.ipopt" if formulation == opf.AC() else "opfcvx.clarabel"


def with_load(name, bus, mw=0.0, mvar=0.0):
    data = case(name)
    data.data["elements"]["load"]["more"] = {
        "bus": bus,
        "p_load": mw,
        "q_load": mvar,
        "in_service": True,
    }
    return data


def close(number):
    return pytest.approx(number, rel=2e-5)


def three_periods():
    data = with_load(CASE5, "2", {"data_type": "time_series", "values": [0.0, -100.0, 50.0]})
    data.data["system"]["time_keys"] = ["night", "morning", "noon"]
    return data


@every_formulation
def test_indexed_blocks_of_time_series(formulation):
    model, solver = pyo.ConcreteModel(), solver_for(formulation)
    model.grid = opf.OPFBlock(["night", "morning", "noon"])
    for key, block in model.grid.items():
        block.build(three_periods(), formulation, period=key)
    model.obj = pyo.Objective(expr=sum(block.cost for block in model.grid.values()))
    alone = [solve(own(with_load(CASE5, "2", mw), formulation), solver) for mw in (0, -100, 50)]
    assert solve(model, solver) == close(sum(alone))
    assert model.grid["noon"].solution().data["elements"]["bus"]["2"]["pl"] == 350

    model.steady = pyo.Constraint(expr=model.grid["morning"].pg["3"] == model.grid["noon"].pg["3"])
    assert solve(model, solver) > sum(alone) * (1 + 1e-4)


def test_blocks_from_a_rule_and_periods_by_position():
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock(
        range(3), rule=lambda block, t: block.build(three_periods(), opf.ROPF3(), period=t)
    )
    assert [model.grid[t].pl["2"].value for t in range(3)] == [3.0, 2.0, 3.5]


@pytest.mark.parametrize("period", ["dusk", 3, -1])
def test_an_unknown_period_is_refused(period):
    with pytest.raises(opf.OptionError, match="from 'night' to 'noon'"):
        own(three_periods(), period=period)


@every_formulation
@pytest.mark.parametrize("by_relaxing", [False, True])
def test_a_sweep_equals_rebuilding(formulation, by_relaxing):
    solver = solver_for(formulation)
    model = own(case(CASE5), formulation)
    if by_relaxing and formulation != opf.AC():
        model = relax(own(case(CASE5)), formulation=formulation)
    for mw, mvar in ((-80.0, 0.0), (40.0, 25.0)):
        model.grid.pl["1"], model.grid.ql["1"] = mw / 100, mvar / 100
        rebuilt = own(with_load(CASE5, "1", mw, mvar), formulation)
        assert solve(model, solver) == close(solve(rebuilt, solver))


@every_formulation
@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_is_whole_and_independent(formulation, copy):
    model, solver = own(case(CASE5), formulation), solver_for(formulation)
    twin = copy(model)
    model.grid.pl["2"] = 1.0
    model.grid.vmsq["1"].setlb(0.1)
    cost = solve(twin, solver)
    assert cost == close(solve(own(case(CASE5), formulation), solver))
    assert SOC5 * (1 - 2e-5) < cost < AC5 * (1 + 2e-5)
    assert twin.grid.solution().data["system"]["total_cost"] == close(cost)
    assert solve(relax(twin)) == close(SDP5)


def test_a_copy_of_a_relaxed_egret_model():
    model = relax(polar(case(CASE5)), CASE5, opf.Chordal(cuts=True))
    assert solve(model.clone()) == close(SDP5)


def differences(value_of, bus, step=0.5):
    """Central differences in $/MWh and $/MVArh, from data with one more load."""
    return [
        (value_of(with_load(CASE14, bus, *up)) - value_of(with_load(CASE14, bus, *down)))
        / (2 * step)
        for up, down in (((step, 0), (-step, 0)), ((0, step), (0, -step)))
    ]


def prices(solution, bus):
    return [solution.data["elements"]["bus"][bus][key] for key in ("lmp", "qlmp")]


def priced(formulation, sense=pyo.minimize):
    model = own(case(CASE14), formulation)
    model.obj.set_value(int(sense) * model.grid.cost)
    model.obj.sense = sense
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model, solver_for(formulation))
    return model.grid.solution()


@every_formulation
def test_prices_are_the_slopes_of_the_cost(formulation):
    expected = differences(
        lambda data: solve(own(data, formulation), solver_for(formulation)), "14"
    )
    assert expected[1] > 0.02
    assert prices(priced(formulation), "14") == pytest.approx(expected, abs=2e-3)
    assert prices(priced(formulation, pyo.maximize), "14") == pytest.approx(expected, abs=2e-3)


def test_prices_of_ac_and_sdp_agree_where_the_gap_is_zero():
    exact, relaxed = priced(opf.AC()), priced(opf.Chordal())
    for bus in exact.data["elements"]["bus"]:
        assert prices(relaxed, bus) == pytest.approx(prices(exact, bus), abs=1e-3)


def test_prices_of_certificates():
    expected = differences(lambda data: solve(own(data), "opfcvx.ipopt"), "14")
    data = case(CASE14)
    for certificate in (
        opf.certify(data),
        opf.certify(own(data)),
        opf.certify(polar(data), data=data),
        opf.certify(rectangular(data), data=data),
    ):
        assert prices(certificate.solution, "14") == pytest.approx(expected, abs=2e-3)


def test_no_prices_without_a_dual_suffix():
    solve(model := own(case(CASE5), opf.ROPF3()))
    assert "lmp" not in model.grid.solution().data["elements"]["bus"]["1"]
