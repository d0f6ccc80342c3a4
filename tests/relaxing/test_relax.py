"""What `opfcvx.relax` keeps, translates, refuses and drops."""

import logging
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_opfcvx as opf
from tests.model.user_models import (
    CASE5,
    CASE14,
    SDP5,
    SDP14,
    SOC5,
    case,
    grid_of,
    own,
    polar,
    rectangular,
    relax,
    relaxed,
    solve,
    solve_locally,
    structure,
    values,
)


def close(number):
    return pytest.approx(number, rel=2e-5)


def with_addition(build, addition, name=CASE14):
    """`addition` changes the network's block, and may return a constraint to add."""
    data = case(name)
    model = build(data)
    if (relation := addition(grid_of(model))) is not None:
        model.mine = pyo.Constraint(expr=relation)
    return model, data


def named(block, expression):
    block.part = pyo.Expression(expr=expression)
    return block.part


def voltage_dependent_load(g):
    g.p_injection["9"] = -0.2 * g.vm["9"] ** 2


def pinned_by_constraint(g):
    g.va["1"].unfix()
    g.va["2"].setlb(0.1)
    return g.va["1"] == 0.2


def two_fixed_angles(g):
    g.va["2"].fix(-0.1)
    return (-0.3, g.va["5"] - g.va["2"], 0.3)


def distant_limit(g):
    return (-0.29, g.va["1"] - g.va["14"], 0.29)


# Each binds on the 14-bus case and leaves its SDP exact, so the two bounds must agree.
POLAR = {
    "generation": lambda g: g.pg["1"] <= 2.5,
    "bound on vm": lambda g: g.vm["1"].setub(1.03),
    "fixed vm": lambda g: g.vm["1"].fix(1.03),
    "fixed vmsq": lambda g: g.vmsq["1"].fix(1.06),
    "upper limit": lambda g: g.vm["1"] <= 1.03,
    "negated and shifted": lambda g: 1 - 2 * g.vm["1"] >= -1.06,
    "range": lambda g: (-1, g.vm["1"] / 2, 0.515),
    "equality": lambda g: g.vm["1"] == 1.03,
    "named": lambda g: named(g, g.vm["1"] - 1) <= 0.03,
    "square": lambda g: g.vm["1"] ** 2 + 0.01 * g.pg["1"] <= 1.09,
    "cube": lambda g: g.vm["1"] ** 3 <= 1.09,
    "deviation": lambda g: (g.vm["1"] - 1) ** 2 + (g.vm["2"] - 1) ** 2 <= 0.001,
    "order": lambda g: g.vm["1"] <= 0.99 * g.vm["6"],
    "line angle": lambda g: g.va["1"] - g.va["2"] <= 0.1,
    "reversed angle": lambda g: 2 * (g.va["2"] - g.va["1"]) >= -0.2,
    "bus angle": lambda g: g.va["2"].setlb(-0.1),
    "fixed angle": lambda g: g.va["2"].fix(-0.1),
    "two fixed angles": two_fixed_angles,
    "pinned reference": pinned_by_constraint,
}
RECTANGULAR = {
    "reference vr": lambda g: g.vr["1"] <= 1.03,
    "fixed reference vr": lambda g: g.vr["1"].fix(1.03),
    "square": lambda g: g.vr["2"] ** 2 + g.vj["2"] ** 2 <= 1.02,
    "root": lambda g: pyo.sqrt(g.vr["2"] ** 2 + g.vj["2"] ** 2) <= 1.01,
    "root at the reference": lambda g: (g.vr["1"] ** 2 + g.vj["1"] ** 2) ** 0.5 <= 1.03,
}
EXACT = [
    *(pytest.param(b, f, id=f"{b.__name__} {k}") for b in (own, polar) for k, f in POLAR.items()),
    *(pytest.param(rectangular, f, id=f"rectangular {k}") for k, f in RECTANGULAR.items()),
    pytest.param(polar, lambda g: g.dva["1", "2"].setub(0.1), id="bound on dva"),
    pytest.param(polar, lambda g: g.dva["1", "2"].fix(0.1), id="fixed dva"),
    pytest.param(polar, lambda g: g.dva["1", "2"] <= 0.1, id="limit on dva"),
]


@pytest.mark.parametrize(("build", "addition"), EXACT)
def test_a_binding_limit_raises_both_bounds_alike(build, addition):
    model, data = with_addition(build, addition)
    bound, local = solve(relaxed(model, data)), solve_locally(model)
    assert local > SDP14 * (1 + 1e-4)
    assert bound == close(local)


@pytest.mark.parametrize("build", [own, polar])
@pytest.mark.parametrize(
    "addition",
    [
        lambda g: g.vm["1"] == 1.02 * g.vm["2"],
        lambda g: g.vm["1"] - g.vm["2"] <= 0.02,
        lambda g: (-0.02, g.vm["2"] - g.vm["1"], 0.03),
        lambda g: (-0.03, 2 * g.vm["1"] - 2.01 * g.vm["2"], 0.03),
        lambda g: 100 * (g.vm["1"] - g.vm["2"]) ** 2 <= 0.04,
        lambda g: g.vm["2"] + g.vm["3"] >= 2.045,
    ],
)
def test_a_limit_on_two_magnitudes_binds_exactly_where_it_should(build, addition):
    model, data = with_addition(build, addition)
    copy = relaxed(model, data)
    assert SDP14 * (1 + 2e-5) < solve(copy) <= solve_locally(model) * (1 + 1e-6)
    for bus, square in grid_of(copy).vmsq.items():
        grid_of(model).vm[bus].set_value(math.sqrt(square.value), skip_validation=True)
    assert model.mine.slack() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("build", [own, polar])
def test_an_angle_limit_between_buses_that_no_line_joins(build):
    model, data = with_addition(build, distant_limit)
    copy = relaxed(model, data)
    assert SDP14 * (1 + 1e-4) < solve(copy) < solve_locally(model)
    coupling = grid_of(copy).coupling
    product = complex(coupling.c_distant["1", "14"].value, coupling.s_distant["1", "14"].value)
    assert np.angle(product) == pytest.approx(0.29, abs=1e-6)


def test_a_load_that_goes_with_the_squared_voltage_is_a_shunt():
    model, data = with_addition(own, voltage_dependent_load)
    data.data["elements"]["shunt"]["shunt_9"]["gs"] = 20.0
    assert solve(relax(model)) == close(solve(own(data, opf.Chordal())))


def test_magnitudes_in_the_objective_and_in_the_cost():
    model = own(case(CASE14), cost=lambda g: g.pg["1"] + 10 * (g.vm["1"] - 1) ** 2)
    copy = relaxed(model)
    assert solve(copy) == close(solve_locally(model))
    assert copy.grid.solution().data["system"]["total_cost"] == close(pyo.value(model.obj))


def test_a_bound_on_vm_holds_when_its_square_is_fixed():
    model = own(case(CASE14))
    model.grid.vmsq["1"].fix(1.1)
    model.grid.vm["1"].setub(1.0)
    assert opf.bound(model).verdict == "infeasible"


def test_shifters_keep_their_angle_limits():
    data = case("pglib_opf_case5_pjm__sad")
    expected = solve(own(data, opf.Chordal(), shifters="all"))
    assert solve(relax(own(data, shifters="all"))) == close(expected)


def shifted(data):
    return own(data, shifters=["1-2"])


def unlimited(data):
    for branch in data.data["elements"]["branch"].values():
        branch.update(angle_diff_min=-360, angle_diff_max=360)
    return own(data)


def whole_turn_from_zero(g):
    g.va["2"].bounds = 0, 2 * math.pi


def integer_angle(g):
    g.va["2"].domain = pyo.Integers


REFUSED = {
    "product": (own, lambda g: g.pg["1"] * g.pg["2"] <= 1, "mine"),
    "nonlinear equality": (polar, lambda g: g.pg["1"] ** 2 == 0.1, "mine"),
    "sum from above": (polar, lambda g: g.vm["1"] + g.vm["2"] <= 2, "mine"),
    "least drop": (own, lambda g: g.vm["1"] - g.vm["2"] >= 0.01, "mine"),
    "exact drop": (own, lambda g: g.vm["1"] - g.vm["2"] == 0.01, "mine"),
    "angle and power": (polar, lambda g: g.va["1"] - g.va["2"] <= g.pg["1"], "mine"),
    "three angles": (own, lambda g: g.va["1"] + g.va["2"] + g.va["3"] <= 0, "mine"),
    "sum of angles": (own, lambda g: g.va["1"] + g.va["2"] <= 0, "mine"),
    "sine": (polar, lambda g: pyo.sin(g.dva["1", "2"]) <= 0.1, "mine"),
    "one side of a distant pair": (polar, lambda g: g.va["1"] - g.va["3"] <= 0.1, "mine"),
    "one side of a free line": (unlimited, lambda g: g.va["1"] - g.va["2"] <= 0.1, "mine"),
    "integer angle": (own, integer_angle, "grid.va['2']"),
    "condition": (own, lambda g: pyo.Expr_if(g.vm["1"] >= 1, 0, g.pg["1"]) <= 1, "mine"),
    "vr": (rectangular, lambda g: g.vr["2"] >= 1, "mine"),
    "unequal parts": (rectangular, lambda g: g.vr["2"] ** 2 + 2 * g.vj["2"] ** 2 <= 1, "mine"),
    "least flow": (polar, lambda g: g.pf["1"] ** 2 + g.qf["1"] ** 2 >= 0.1, "mine"),
    "power times voltage": (polar, lambda g: g.pg["1"] * g.vm["1"] <= 1, "mine"),
    "sine of a power": (polar, lambda g: pyo.sin(g.pg["1"]) == 0.1, "mine"),
    "angle across a shifter": (shifted, lambda g: (0, g.va["1"] - g.va["2"], 0.1), "mine"),
}


@pytest.mark.parametrize(("build", "addition", "name"), REFUSED.values(), ids=REFUSED)
def test_refused_by_name_or_dropped_on_request(build, addition, name, caplog):
    model, data = with_addition(build, addition, CASE5)
    name, before = model.find_component(name).name, (structure(model), values(model))
    with pytest.raises(opf.ModelError, match="drop_unsupported=True") as refusal:
        relax(model, data)
    assert name in str(refusal.value)
    assert (structure(model), values(model)) == before

    with caplog.at_level(logging.WARNING, "pyomo_opfcvx"):
        relax(model, data, drop_unsupported=True)
    assert model.opfcvx_dropped == [name]
    assert name in caplog.text
    assert solve(model) == close(solve(relax(build(data), data)))


LOOSENED = {
    "droop": (own, lambda g: g.qg["1"] == 10 * (1.08 - g.vm["1"]), "mine"),
    "whole turn from zero": (own, whole_turn_from_zero, "grid.va['2']"),
    "bound on vj": (rectangular, lambda g: g.vj["2"].setlb(-0.01), "vj['2']"),
    "bound on shift": (shifted, lambda g: g.shift["1", "2"].setub(0.1), "grid.shift['1','2']"),
    "fixed shift": (shifted, lambda g: g.shift["1", "2"].fix(0), "grid.shift['1','2']"),
}


@pytest.mark.parametrize(("build", "addition", "name"), LOOSENED.values(), ids=LOOSENED)
def test_loosened_by_name(build, addition, name):
    model, data = with_addition(build, addition, CASE5)
    copy = relaxed(model)
    assert (copy.opfcvx_loosened, copy.opfcvx_dropped) == ([model.find_component(name).name], [])
    assert solve(relax(build(data))) * (1 - 1e-6) <= solve(copy) <= solve_locally(model)


def test_an_objective_is_never_dropped():
    model = own(case(CASE5))
    model.obj.expr += model.grid.va["2"] ** 2
    with pytest.raises(opf.ModelError, match=r"objective obj uses grid.va\['?2"):
        relax(model, drop_unsupported=True)


def test_a_refused_formulation_changes_nothing():
    model, _ = with_addition(own, lambda g: named(g, g.vm["1"]) <= 1.03)
    before = structure(model)
    with pytest.raises(opf.OptionError, match="ROPF1 needs"):
        relax(model, formulation=opf.ROPF1(max_buses=5))
    assert structure(model) == before


def test_bad_arguments():
    with pytest.raises(opf.OptionError, match="pass ROPF1"):
        relax(own(case(CASE5)), formulation=opf.AC())
    with pytest.raises(opf.OptionError, match="no option 'cuts'"):
        relax(own(case(CASE5)), cuts=True)
    with pytest.raises(opf.ModelError, match="^the model holds no active OPFBlock"):
        relax(pyo.ConcreteModel())


def test_a_magnitude_that_can_be_negative_is_refused():
    model, _ = with_addition(own, lambda g: g.vm["2"].setlb(None))
    with pytest.raises(opf.ModelError, match="can be negative"):
        relax(model, drop_unsupported=True)


def with_idle_variable(g):
    """At its present value the variable changes nothing, but it is a phase shifter."""
    g.turn = pyo.Var(initialize=0)
    g.eq_delta_va["1", "2"] = g.dva["1", "2"] == g.va["1"] - g.va["2"] + g.turn


def loosened(g):
    g.eq_vmsq["2"] = g.vmsq["2"] <= g.vr["2"] ** 2 + g.vj["2"] ** 2


def scaled(g):
    g.coupling.vmsq_definition["2"] = g.vmsq["2"] == 0.9 * g.vm["2"] ** 2


def with_cones(data):
    return own(data, opf.ROPF3())


@pytest.mark.parametrize(
    ("build", "change", "message"),
    [
        (own, scaled, "vmsq_definition.* changed"),
        (own, lambda g: g.coupling.deactivate(), "coupling of block grid has been deactivated"),
        (own, lambda g: g.del_component("coupling"), "coupling of block grid has been deleted"),
        (with_cones, lambda g: g.coupling.line["1", "2"].deactivate(), "line.* deactivated"),
    ],
)
def test_a_block_with_changed_definitions_is_never_relaxed(build, change, message):
    model, data = with_addition(build, change, CASE5)
    with pytest.raises(opf.ModelError, match=message):
        relax(model, data, drop_unsupported=True)


@pytest.mark.parametrize(
    ("build", "change"),
    [
        (polar, with_idle_variable),
        (rectangular, loosened),
        (polar, lambda g: g.eq_c["1", "2"].deactivate()),
        (polar, lambda g: g.eq_delta_va["1", "2"].deactivate()),
        (rectangular, lambda g: g.eq_s.__delitem__(("1", "2"))),
    ],
)
def test_other_changed_definitions_are_lifted_as_they_stand(build, change):
    """Each change widens the problem, below what cones on c, s and vmsq would allow."""
    model, _ = with_addition(build, change, "pglib_opf_case3_lmbd")
    assert solve(relaxed(model)) <= solve_locally(model) * (1 + 1e-6)


@pytest.mark.parametrize("build", [own, polar])
def test_relaxing_again_keeps_the_limits(build):
    model, data = with_addition(build, distant_limit)
    grid_of(model).vm["6"].setub(1.05)
    original = model.clone()
    for formulation in (opf.ROPF3(), opf.Chordal(cuts=True), opf.Chordal(), opf.ROPF3()):
        at_once = solve(relaxed(original, data, formulation))
        assert solve(relax(model, data, formulation)) == close(at_once)


def test_a_block_built_as_one_relaxation_becomes_another():
    model = own(case(CASE5), opf.Chordal(cuts=True))
    assert solve(relax(model, formulation=opf.ROPF3())) == close(SOC5)
    assert solve(relax(model)) == close(SDP5)
    model.mine = pyo.Constraint(expr=next(iter(model.grid.coupling.c_fill.values())) <= 1)
    with pytest.raises(opf.ModelError, match="mine uses grid.coupling.c_fill"):
        relax(model)


def test_limits_on_magnitudes_follow_parameters_and_fixed_variables():
    model = own(case(CASE14))
    model.cap, model.sign = (pyo.Param(initialize=x, mutable=True) for x in (1.05, 1.0))
    model.margin = pyo.Var()
    model.margin.fix(0)
    model.room = pyo.Expression(expr=0.0)
    limit = model.cap - model.margin + model.room
    model.mine = pyo.Constraint(expr=model.sign * model.grid.vm["2"] <= limit)
    copy = relaxed(model)
    for sign, cap, margin, room in [(1, 1.02, 0, 0), (1, 1.02, 0.02, 0.01), (-1, -1.036, 0, 0)]:
        copy.sign, copy.cap, copy.room = sign, cap, room
        copy.margin.fix(margin)
        assert solve(copy) > SDP14 * (1 + 2e-5)
        assert sign * math.sqrt(copy.grid.vmsq["2"].value) == pytest.approx(cap - margin + room)
    copy.mine.deactivate()
    assert solve(copy) == close(SDP14)


def test_a_range_on_a_magnitude_follows_a_fixed_variable():
    model = own(case(CASE14))
    model.target = pyo.Var()
    model.target.fix(1.05)
    model.band = pyo.Constraint(expr=(-0.01, model.grid.vm["1"] - model.target, 0.01))
    relax(model).target.fix(1.02)
    solve(model)
    assert model.grid.vmsq["1"].value == pytest.approx(1.03**2)


def test_each_network_guards_its_own_translation():
    model = pyo.ConcreteModel()
    model.limit = pyo.Param(initialize=0.1, mutable=True)
    model.first, model.second = own(case(CASE5)), own(case(CASE5))
    model.first.obj.deactivate()
    model.second.mine = pyo.Constraint(expr=model.second.grid.va["1"] <= model.limit)
    relax(model).first.deactivate()
    model.limit = 0.2
    with pytest.raises(opf.ModelError, match="limit has changed"):
        solve(model)


@pytest.mark.parametrize("suffix", ["lp", "nl"])
def test_other_solvers_take_ropf3_and_notice_changes_too(suffix, tmp_path):
    model, path = relax(own(case(CASE5)), formulation=opf.ROPF3()), tmp_path / f"model.{suffix}"
    model.write(str(path))
    assert solve_locally(model) == close(SOC5)
    model.grid.vm["1"].setub(1.0)
    with pytest.raises(opf.ModelError, match="has changed"):
        model.write(str(path))


def swept_model():
    model = own(case(CASE14))
    grid = model.grid
    model.p = pyo.Param(["angle", "drop", "bound"], initialize=0.2, mutable=True)
    model.x = pyo.Var()
    model.x.fix(1)
    model.rules = pyo.Block()
    model.rules.angle = pyo.Constraint(
        expr=grid.va["1"] - grid.va["2"] <= model.p["angle"] * model.x
    )
    model.drop = pyo.Constraint(expr=grid.vm["3"] - grid.vm["2"] <= model.p["drop"])
    model.part = pyo.Expression(expr=grid.vm["3"] - 1)
    model.cap = pyo.Constraint(expr=model.part <= 0.1)
    grid.vm["4"].setub(model.p["bound"] + 0.85)
    grid.vm["1"].fix(1.06)
    return relax(model)


CHANGES = {
    "p[angle]": lambda m: m.p["angle"].set_value(0.3),
    "p[drop]": lambda m: m.p["drop"].set_value(0.3),
    "vm['4']": lambda m: m.p["bound"].set_value(0.3),
    "x": lambda m: m.x.unfix(),
    "part": lambda m: m.part.set_value(0),
    "vm['1']": lambda m: m.grid.vm["1"].fix(1.05),
    "vm['2']": lambda m: m.grid.vm["2"].fix(1.0),
    "va['2']": lambda m: m.grid.va["2"].setlb(-0.1),
    "rules.angle": lambda m: m.rules.angle.deactivate(),
    "angle": lambda m: m.rules.deactivate(),
    " angle": lambda m: m.rules.del_component("angle"),
}


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_change_that_the_translation_cannot_follow_stops_the_solver(copy):
    original = swept_model()
    for name, change in CHANGES.items():
        change(model := copy(original))
        for attempt in (solve, relax):
            with pytest.raises(opf.ModelError, match="has changed since opfcvx.relax") as refusal:
                attempt(model)
            assert name.strip() in str(refusal.value)
    assert solve(copy(original)) == close(SDP14)


def test_a_voltage_cannot_be_used_after_relaxing():
    model = relax(own(case(CASE5)))
    model.late = pyo.Constraint(expr=model.grid.vm["1"] <= 1)
    with pytest.raises(opf.ModelError, match=r"grid.vm\['?1"):
        solve(model)


def widen_voltages(g):
    for bus in g.buses:
        g.vm[bus].bounds, g.vmsq[bus].bounds = (0.5, 1.5), (0.25, 2.25)


def fix_beyond_bounds(g):
    for bus in g.buses:
        g.vm[bus].setub(1.2)
        g.vmsq[bus].setub(1.44)
    g.vmsq["3"].setub(1.0)
    g.vmsq["3"].fix(1.15**2, skip_validation=True)


def lift_flow_limits(g):
    g.flow_limit_from.deactivate()
    for branch in g.branches:
        g.flow_limit_to[branch] = g.pt[branch] ** 2 + g.qt[branch] ** 2 <= 100


def open_branch(g):
    for name in ("pf", "qf", "pt", "qt"):
        g.component(f"{name}_definition")["6"].deactivate()
        g.component(name)["6"].fix(0)


def lift_angle_limits(g):
    g.coupling.angle_limit.deactivate()


@pytest.mark.parametrize("name", [CASE5, "pglib_opf_case5_pjm__sad"])
@pytest.mark.parametrize(
    "change", [widen_voltages, fix_beyond_bounds, lift_flow_limits, lift_angle_limits]
)
def test_cuts_follow_the_models_limits(name, change):
    model, _ = with_addition(own, change, name)
    assert_point_survives(model, opf.ROPF3(cuts=True))


def test_an_open_branch_gets_no_current_cut():
    model, _ = with_addition(own, open_branch, CASE5)
    copy = assert_point_survives(model, opf.ROPF3(cuts=True))
    assert set(copy.grid.coupling.current_from) == set("12345")


def assert_point_survives(model, formulation):
    solve_locally(model)
    copy = relaxed(model, formulation=formulation)
    rows = list(copy.grid.coupling.component_data_objects(pyo.Constraint, active=True))
    assert np.min([row.slack() for row in rows]) > -1e-6
    return copy


@pytest.mark.parametrize("built", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        lambda g: g.vmsq["1"].setub(1.5),
        lambda g: g.vmsq["1"].fix(0.5),
        lambda g: g.coupling.angle_max["1", "2"].deactivate(),
        lift_flow_limits,
        open_branch,
    ],
)
def test_cuts_are_refused_once_their_limits_are_gone(built, change):
    cut = opf.ROPF3(cuts=True)
    model = own(case(CASE5), cut) if built else relax(own(case(CASE5)), formulation=cut)
    model.grid.vmsq["2"].setub(1.2)  # narrower, so the cuts still hold
    change(model.grid)
    with pytest.raises(opf.ModelError, match="since cuts were derived") as refusal:
        solve(model)
    assert "vmsq['2']" not in str(refusal.value)
    results = pyo.SolverFactory("opfcvx.clarabel").solve(relax(model, formulation=cut))
    assert results.solver.termination_condition in ("optimal", "infeasible")


def test_cuts_on_an_implied_voltage_limit_are_refused_after_an_injection():
    data = case(CASE5)
    data.data["elements"]["bus"]["2"]["v_max"] = 1e6
    model = own(data, opf.ROPF3(cuts=True))
    model.grid.q_injection["2"] = 50.0
    with pytest.raises(opf.ModelError, match="q_injection.* since cuts were derived"):
        solve(model)


def test_cuts_are_the_same_whether_built_or_relaxed():
    data, cut = case("pglib_opf_case30_as__sad"), opf.ROPF3(cuts=True)
    assert solve(relax(own(data), formulation=cut)) == close(solve(own(data, cut)))


def size_difference(grid):
    grid.va["2"].fix(0)
    return -0.05, grid.vm["1"] - grid.vm["2"], 0.05


def current_times_a_third_voltage(grid):
    solve_locally(grid.model())  # the root has no slope at a flat start
    grid.cost.set_value(-grid.s["1", "3"] - grid.s["3", "2"])
    drop = grid.vmsq["1"] + grid.vmsq["2"] - 2 * grid.c["1", "2"]
    return grid.vm["3"] * pyo.sqrt(drop) <= 0.05


@pytest.mark.parametrize("limit", [size_difference, current_times_a_third_voltage])
def test_a_shifted_lines_product_is_not_taken_for_that_of_its_voltages(limit):
    model = own(case("pglib_opf_case3_lmbd"), shifters="all")
    assert list(model.grid.shift) == [("1", "2")]
    model.limit = pyo.Constraint(expr=limit(model.grid))
    assert opf.bound(model, drop_unsupported=True).lower_bound <= solve_locally(model) + 1e-6


def test_current_cuts_take_the_limits_of_their_own_island():
    data = case("pglib_opf_case3_lmbd")
    elements = data.data["elements"]
    for name in "123":  # a second island, with higher voltages and no ratings
        elements["bus"]["1" + name] = elements["bus"][name] | {"v_min": 1.2, "v_max": 1.3}
        branch = elements["branch"][name]
        ends = {end: "1" + branch[end] for end in ("from_bus", "to_bus")}
        elements["branch"]["1" + name] = branch | ends | {"rating_long_term": None}
        elements["generator"]["1" + name] = elements["generator"][name] | {"bus": "1" + name}
    model = own(data)
    # A bus outside the block takes the first island's cones out of it.
    model.v, model.a, model.flow = pyo.Var(bounds=(0.9, 1.1)), pyo.Var(), pyo.Var(["p", "q"])
    vm, va = model.grid.vm["1"], model.grid.va["1"]
    model.tie = pyo.ConstraintList()
    model.tie.add(model.flow["p"] == model.v * vm * pyo.sin(model.a - va))
    model.tie.add(model.flow["q"] == model.v**2 - model.v * vm * pyo.cos(model.a - va))
    copy = relaxed(model, formulation=opf.Chordal(cuts=True))
    assert len(copy.coupling.vmsq) == 1
    assert solve(copy) <= solve_locally(model)
