"""`opfcvx.relax` on the models that Egret builds."""

import contextlib
import io
import warnings

import pyomo.environ as pyo
import pytest
from egret.models import acopf

import pyomo_opfcvx as opf
from tests.model.user_models import (
    AC5,
    CASE5,
    CASE14,
    SDP5,
    SDP14,
    SOC5,
    case,
    own,
    polar,
    rectangular,
    relax,
    relaxed,
    solve,
    solve_locally,
)

# AC, ROPF 3 and SDP values from an independent matrix-level implementation.
REFERENCE = {
    "case3_lmbd": (5812.64294, 5736.1737, 5789.91401),
    "case5_pjm": (17551.8908, 14999.7161, 16635.7815),
    "case14_ieee": (2178.08041, 2175.70458, 2178.08043),
    "case24_ieee_rts": (63352.2011, 63344.5782, 63352.2025),
    "case30_as": (803.12731, 802.680192, 803.127314),
    "case30_ieee": (8208.51543, 6662.15951, 8208.51549),
    "case39_epri": (138415.563, 137654.069, 138407.22),
    "case57_ieee": (37589.3382, 37529.7172, 37588.3202),
    "case60_c": (92693.6696, 92637.0372, 92676.1525),
    "case73_ieee_rts": (189764.077, 189706.078, 189764.082),
    "case89_pegase": (107285.673, 106481.769, 106968.663),
    "case118_ieee": (97213.6069, 96335.8593, 97143.754),
    "case3_lmbd__sad": (5959.3129, 5736.1737, 5848.56938),
    "case5_pjm__sad": (26108.8423, 25164.9373, 26108.8444),
    "case14_ieee__sad": (2776.7876, 2179.1784, 2774.28469),
    "case24_ieee_rts__sad": (76917.9641, 69578.8715, 73572.5787),
    "case30_as__sad": (897.351065, 825.886431, 895.232237),
    "case30_ieee__sad": (8208.51543, 7412.59204, 8208.5155),
    "case39_epri__sad": (148340.499, 147360.531, 148310.144),
    "case57_ieee__sad": (38663.2821, 38391.3977, 38645.6882),
    "case60_c__sad": (113498.756, 108485.291, 110417.748),
    "case73_ieee_rts__sad": (227603.741, 212280.286, 221354.536),
    "case89_pegase__sad": (107285.673, 106492.119, 106968.66),
    "case118_ieee__sad": (105155.047, 96536.6269, 101753.476),
}
TOLERANCE = 2e-5
both_forms = pytest.mark.parametrize("build", [polar, rectangular])


def close(number):
    return pytest.approx(number, rel=TOLERANCE)


def second_order(data):
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        from egret.models.ac_relaxations import create_soc_relaxation
    return create_soc_relaxation(data, use_linear_relaxation=False)[0]


def free_products(model):
    for variable in [*model.c.values(), *model.s.values()]:
        variable.bounds = None, None
    return model


# For time, each larger network takes one form with its usual limits, and the other with small ones.
PGLIB = [
    (name, build)
    for name in REFERENCE
    for build in (polar, rectangular)
    if int(name.split("_")[0][4:]) <= 30 or name.endswith("__sad") == (build is polar)
]


@pytest.mark.parametrize(("name", "build"), PGLIB)
def test_pglib_bounds(name, build):
    data, (ac, ropf3, sdp) = case(f"pglib_opf_{name}"), REFERENCE[name]
    model = build(data)
    for formulation, expected in ((opf.ROPF3(), ropf3), (opf.Chordal(), sdp)):
        found = solve(relax(model, data, formulation))
        if found != close(expected):
            # Only Egret's own bounds on c and s may account for more.
            assert expected < found <= ac
            assert solve(free_products(model.clone())) == close(expected)


@pytest.mark.parametrize("build", [polar, rectangular, second_order])
@pytest.mark.parametrize(
    ("formulation", "expected"), [(opf.ROPF1(), SDP5), (None, SDP5), (opf.ROPF3(), SOC5)]
)
def test_each_model_takes_each_relaxation(build, formulation, expected):
    data = case(CASE5)
    assert solve(relaxed(build(data), data, formulation)) == close(expected)


@pytest.mark.parametrize("build", [polar, rectangular, second_order, own])
@pytest.mark.parametrize("formulation", [opf.ROPF3(), opf.Chordal()])
def test_opposite_parallel_branches(build, formulation):
    along = case(CASE5)
    branches = along.data["elements"]["branch"]
    branches["twin"] = branches["1"] | {"resistance": 0.03, "reactance": 0.02}
    against = along.clone()
    twin = against.data["elements"]["branch"]["twin"]
    twin["from_bus"], twin["to_bus"] = twin["to_bus"], twin["from_bus"]
    expected = solve(own(along, formulation))
    assert solve(relax(build(against), against, formulation)) == close(expected)


@both_forms
def test_data_may_be_per_unit_or_a_name(build):
    per_unit = acopf.create_psv_acopf_model(case(CASE5))[1]
    for data in (per_unit, per_unit.data, CASE5):
        assert solve(relax(build(case(CASE5)), data)) == close(SDP5)


@both_forms
def test_reference_angle_changes_nothing(build):
    data = case(CASE5)
    data.data["system"]["reference_bus_angle"] = 30.0
    assert solve(relax(build(data), data)) == close(SDP5)


@both_forms
def test_feasibility_slack(build):
    data = case(CASE14)
    data.data["system"].update(load_mismatch_cost=1000.0, q_load_mismatch_cost=500.0)
    data.data["elements"]["generator"]["1"]["p_max"] = 150.0
    model = build(data, include_feasibility_slack=True)
    bound = solve(relaxed(model, data))
    assert 10 * SDP14 < bound == close(solve_locally(model))


@pytest.mark.parametrize("pw_cost_model", ["delta", "epi"])
def test_piecewise_costs(pw_cost_model):
    data = case(CASE5)
    for unit in data.data["elements"]["generator"].values():
        price, points = unit["p_cost"]["values"][1], (0, unit["p_max"] / 2, unit["p_max"])
        unit["p_cost"] = {
            "data_type": "cost_curve",
            "cost_curve_type": "piecewise",
            "values": [(p, price * p) for p in points],
        }
    assert solve(relax(polar(data, pw_cost_model=pw_cost_model), data)) == close(SDP5)


@both_forms
def test_variables_kept_for_elements_out_of_service(build):
    data = case(CASE14)
    data.data["elements"]["branch"]["7"]["in_service"] = False
    data.data["elements"]["generator"]["5"]["in_service"] = False
    model = build(data, keep_vars_for_out_of_service_elements=True)
    assert solve(relax(model, data)) == close(solve(own(data, opf.Chordal())))


def test_several_networks_as_sub_blocks():
    model = pyo.ConcreteModel()
    model.east, model.west = polar(case(CASE5)), rectangular(case(CASE14))
    model.north = own(case(CASE5))
    parts = [model.east.obj, model.west.obj, model.north.obj]
    for part in parts:
        part.deactivate()
    model.total = pyo.Objective(expr=sum(part.expr for part in parts))
    with pytest.raises(opf.OptionError, match="no key 'west'"):
        relax(model, {"east": case(CASE5)})
    relax(model, {"east": case(CASE5), "west": case(CASE14)})
    assert solve(model) == close(2 * SDP5 + SDP14)


def test_a_sub_block_is_not_relaxed_behind_its_parents_back():
    model, data = pyo.ConcreteModel(), case(CASE5)
    model.east = polar(data)
    model.cap = pyo.Constraint(expr=model.east.vm["1"] <= 1)
    with pytest.raises(opf.ModelError, match=r"cap uses east.vm\['?1'?\] from outside block east"):
        relax(model.east, data)
    model.cap.deactivate()
    relax(model.east, data)
    assert solve(model) == close(SDP5)


@both_forms
def test_cuts_use_egrets_angle_limits(build):
    data, (ac, ropf3, _) = case("pglib_opf_case30_as__sad"), REFERENCE["case30_as__sad"]
    plain = solve(relaxed(free_products(build(data)), data, opf.ROPF3()))
    cut = solve(relaxed(free_products(build(data)), data, opf.ROPF3(cuts=True)))
    assert plain == close(ropf3)
    assert ropf3 * (1 + 1e-4) < cut < ac


def test_load_sweep_through_egrets_fixed_variables():
    data, heavier = case(CASE5), case(CASE5)
    heavier.data["elements"]["load"]["load_2"]["p_load"] = 350.0
    model = relax(polar(data), data)
    assert solve(model) < AC5
    model.pl["2"].fix(3.5)
    assert solve(model) == close(solve(own(heavier, opf.Chordal())))


def test_the_current_voltage_model_needs_no_data_but_for_a_solution():
    model = acopf.create_riv_acopf_model(case(CASE14))[0]
    assert solve(relaxed(model)) == close(SDP14)
    assert opf.certify(model).solution is None
    found, expected = (
        opf.certify(x, **data).solution.data["elements"]["branch"]
        for x, data in ((model, {"data": CASE14}), (CASE14, {}))
    )
    for key in ("pf", "qf", "pt", "qt"):
        assert found["3"][key] == pytest.approx(expected["3"][key], abs=1e-3)


def test_linear_second_order_model_is_refused():
    model = second_order(case(CASE5))
    del model.ineq_soc
    with pytest.raises(opf.ModelError, match="use_linear_relaxation=False"):
        relax(model, case(CASE5))


def test_wrong_data():
    model, rewired = polar(case(CASE5)), case(CASE5)
    rewired.data["elements"]["branch"]["1"]["to_bus"] = "3"
    for data, message in [
        (case(CASE14), "only the data has bus 10"),
        (case("pglib_opf_case3_lmbd"), "only the model has bus 4"),
        (rewired, "only the data has a line 1-3"),
    ]:
        with pytest.raises(opf.OptionError, match=message):
            relax(model, data)


def test_a_component_called_coupling_is_not_overwritten():
    model = polar(case(CASE5))
    model.coupling = pyo.Constraint(expr=model.pg["1"] <= 1)
    with pytest.raises(opf.ModelError, match="coupling is in the way"):
        relax(model, case(CASE5))
