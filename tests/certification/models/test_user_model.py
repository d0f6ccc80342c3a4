"""`certify` and `bound` on a user's own Pyomo model."""

import pyomo.environ as pyo
import pytest
from egret.models import acopf

import pyomo_opfcvx as opf
from tests.model.user_models import (
    AC5,
    AC14,
    CASE5,
    CASE14,
    SDP5,
    SOC5,
    case,
    grid_of,
    own,
    polar,
    rectangular,
    relax,
    structure,
    values,
)

every_model = pytest.mark.parametrize("build", [own, polar, rectangular])


def close(number):
    return pytest.approx(number, rel=2e-5)


@every_model
def test_the_model_keeps_its_structure_and_gets_the_solution(build):
    model = build(case(CASE5))
    before, certificate = structure(model), opf.certify(model, "chordal", data=CASE5)
    assert (certificate.verdict, certificate.bound_method) == ("bounded", "chordal")
    assert (certificate.lower_bound, certificate.upper_bound) == (close(SDP5), close(AC5))
    assert certificate.max_violation <= 1e-6
    assert certificate.loose_parts
    assert structure(model) == before
    assert pyo.value(model.obj) == certificate.upper_bound


@every_model
def test_a_binding_constraint_raises_both_bounds(build):
    model, capped = build(case(CASE14)), case(CASE14)
    model.cap = pyo.Constraint(expr=grid_of(model).pg["1"] <= 2.5)
    capped.data["elements"]["generator"]["1"]["p_max"] = 250.0
    certificate, expected = opf.certify(model, data=CASE14), opf.certify(capped).upper_bound
    assert certificate.verdict == "certified"
    assert AC14 * 1.01 < certificate.lower_bound == close(expected)
    assert certificate.upper_bound == close(expected)
    assert certificate.solution.data["elements"]["generator"]["1"]["pg"] == close(250)


@every_model
def test_a_nonconvex_constraint_is_refused_or_only_left_out_of_the_bound(build):
    model = build(case(CASE14))
    model.odd = pyo.Constraint(expr=grid_of(model).pg["2"] ** 3 >= 0.008)
    before = values(model)
    with pytest.raises(opf.ModelError, match="constraint odd is not convex"):
        opf.certify(model, data=CASE14)
    assert values(model) == before
    certificate = opf.certify(model, data=CASE14, drop_unsupported=True)
    assert (certificate.verdict, certificate.lower_bound) == ("bounded", close(AC14))
    assert grid_of(model).pg["2"].value == close(0.2)
    assert certificate.notes == ["The lower bound leaves out odd."]


def test_bound_reports_what_an_earlier_transformation_dropped():
    model = own(case(CASE5))
    model.odd = pyo.Constraint(expr=model.grid.pg["2"] ** 3 >= 0.008)
    assert "The lower bound leaves out odd." in opf.bound(relax(model, drop_unsupported=True)).notes


def test_a_point_that_breaks_a_dropped_constraint_is_no_upper_bound():
    model = own(case(CASE5))
    model.odd = pyo.Constraint(expr=model.grid.pg["1"] ** 3 >= 100)
    before, certificate = values(model), opf.certify(model, drop_unsupported=True)
    assert (certificate.verdict, certificate.upper_bound) == ("inconclusive", None)
    assert values(model) == before


@every_model
def test_an_infeasible_model_is_proved_so_and_keeps_its_values(build):
    model = build(case(CASE5))
    model.short = pyo.Constraint(expr=sum(grid_of(model).pg.values()) <= 9)
    before = values(model)
    assert opf.certify(model, data=CASE5).verdict == "infeasible"
    assert values(model) == before


def test_contradictory_angle_limits_are_infeasible():
    model = own(case(CASE5))
    model.wide = pyo.Constraint(expr=model.grid.va["1"] - model.grid.va["2"] >= 1)
    assert opf.certify(model).verdict == "infeasible"


@pytest.mark.parametrize("build", [polar, rectangular])
def test_an_egret_solution_is_in_mw_whatever_the_data(build):
    expected = opf.certify(CASE14).solution.data["elements"]
    for data in (case(CASE14), acopf.create_psv_acopf_model(case(CASE14))[1]):
        untouched, solution = data.clone(), opf.certify(build(case(CASE14)), data=data).solution
        assert data.data == untouched.data
        for kind, keys in (("generator", "pg qg p_max"), ("branch", "pf qt"), ("bus", "vm va pl")):
            for name, element in solution.data["elements"][kind].items():
                for key in keys.split():
                    assert element[key] == pytest.approx(expected[kind][name][key], abs=1e-3)


def test_shed_load_is_in_the_solution():
    data = case(CASE14)
    data.data["system"].update(load_mismatch_cost=1000.0, q_load_mismatch_cost=500.0)
    data.data["elements"]["generator"]["1"]["p_max"] = 150.0
    solution = opf.certify(polar(data, include_feasibility_slack=True), data=data).solution
    shed = sum(bus["p_balance_violation"] for bus in solution.data["elements"]["bus"].values())
    assert 259 - 150 - 59 < shed < 60  # load less capacity, and some losses


def test_maximising():
    model = own(case(CASE14))
    model.obj.deactivate()
    model.profit = pyo.Objective(expr=3000 - model.grid.cost, sense=pyo.maximize)
    certificate = opf.certify(model)
    assert (certificate.verdict, certificate.upper_bound) == ("certified", close(AC14 - 3000))
    assert "maximised" in certificate.notes[0]
    marginal = case(CASE14).data["elements"]["generator"]["1"]["p_cost"]["values"][1]
    assert certificate.solution.data["elements"]["bus"]["1"]["lmp"] == close(marginal)


def test_a_sub_block_with_a_variable_from_outside():
    model = pyo.ConcreteModel()
    model.spare, model.idle = pyo.Var(bounds=(0, 1), initialize=0.5), pyo.Var(initialize=7)
    model.east = polar(case(CASE14))
    model.east.obj.expr += 10 * model.spare
    model.elsewhere = pyo.Constraint(expr=model.east.vm["1"] <= 0.5)
    bound = opf.bound(model.east, data={"east": CASE14})
    assert (bound.lower_bound, model.spare.value) == (close(AC14), 0.5)
    certificate = opf.certify(model.east, data={"east": CASE14})
    assert (certificate.verdict, certificate.upper_bound) == ("certified", close(AC14))
    assert "block east alone" in certificate.notes[0]
    assert (model.spare.value, model.idle.value) == (pytest.approx(0, abs=1e-6), 7)


def test_a_block_needs_an_objective():
    model = own(case(CASE14))
    with pytest.raises(opf.ModelError, match="block grid has no active objective; pass the whole"):
        opf.certify(model.grid)
    model.grid.goal = pyo.Objective(expr=model.grid.cost)
    assert opf.certify(model.grid).upper_bound == close(AC14)


def test_several_networks_get_a_solution_each():
    model = pyo.ConcreteModel()
    model.east, model.west = polar(case(CASE14)), own(case(CASE14))
    model.east.obj.deactivate()
    model.west.obj.expr += model.east.obj.expr
    certificate = opf.certify(model, data=CASE14)
    assert (certificate.verdict, certificate.upper_bound) == ("certified", close(2 * AC14))
    costs = {name: data.data["system"]["total_cost"] for name, data in certificate.solution.items()}
    assert costs == {"east": close(AC14), "west.grid": close(AC14)}


def test_an_integer_variable_is_relaxed_for_the_bound_and_whole_in_the_point():
    model = own(case(CASE14))
    model.on = pyo.Var(domain=pyo.Binary)
    model.commit = pyo.Constraint(expr=model.grid.pg["2"] <= model.on)
    assert opf.bound(model).lower_bound == close(AC14)
    assert opf.certify(model).upper_bound == close(AC14)
    assert model.on.value in (0, 1)


def test_variables_without_bounds():
    model = own(case(CASE14))
    model.total, model.extra = pyo.Var(), pyo.Var()
    model.above = pyo.Constraint(expr=model.total >= model.grid.cost + (model.extra - 1) ** 2)
    model.obj.expr = model.total
    certificate = opf.certify(model)
    assert (certificate.verdict, certificate.lower_bound) == ("certified", close(AC14))


def test_an_unbounded_model_gets_no_bound():
    model = own(case(CASE5))
    model.gift = pyo.Var()
    model.obj.expr -= model.gift
    certificate = opf.certify(model)
    assert (certificate.verdict, certificate.lower_bound) == ("inconclusive", None)
    assert "finite bounds" in certificate.notes[0]


@pytest.mark.parametrize(
    "addition",
    [
        lambda g: (g.vm["1"] - 1) ** 2 + (g.vm["2"] - 1) ** 2 <= 0.001,
        lambda g: (-0.02, g.vm["2"] - g.vm["1"], 0.03),
        lambda g: (-0.29, g.va["1"] - g.va["14"], 0.29),
        lambda g: g.vm["1"] == 1.03,
    ],
)
def test_translated_constraints_give_a_checked_bound(addition):
    model = own(case(CASE14))
    model.mine = pyo.Constraint(expr=addition(model.grid))
    certificate = opf.certify(model)
    assert AC14 * (1 + 1e-4) < certificate.lower_bound <= certificate.upper_bound
    assert certificate.verdict in ("certified", "bounded")


def test_the_dual_suffix_is_filled():
    model = own(case(CASE14))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.cap = pyo.Constraint(expr=model.grid.pg["1"] <= 2.5)
    cost, rate = opf.certify(model).upper_bound, model.dual[model.cap]
    model.cap = model.grid.pg["1"] <= 2.501
    assert rate == pytest.approx((opf.certify(model).upper_bound - cost) / 0.001, rel=1e-3)


def test_bound_leaves_the_model_alone_and_takes_a_relaxation():
    for model in (own(case(CASE5)), own(case(CASE5), opf.ROPF2())):
        before = structure(model), values(model)
        assert opf.bound(model).lower_bound == close(SDP5)
        assert opf.bound(model, "ropf3").lower_bound == close(SOC5)
        assert (structure(model), values(model)) == before
    with pytest.raises(opf.ModelError, match="is a relaxation already"):
        opf.certify(model)


def test_bound_derives_new_cuts_after_limits_are_lifted():
    model = own(case(CASE5), opf.ROPF3(cuts=True))
    model.grid.flow_limit_from.deactivate()
    model.grid.flow_limit_to.deactivate()
    data = case(CASE5)
    for branch in data.data["elements"]["branch"].values():
        branch["rating_long_term"] = None
    assert opf.bound(model, cuts=True).lower_bound == close(opf.certify(data).upper_bound)
