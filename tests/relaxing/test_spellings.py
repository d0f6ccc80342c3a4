"""Less usual ways to write a model, and what is loosened or refused in one."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.core.expr import replace_expressions

import pyomo_opfcvx as opf
from pyomo_opfcvx.relaxing.lifting import lift
from tests.model.user_models import (
    CASE5,
    CASE14,
    SDP5,
    SDP14,
    SOC14,
    case,
    own,
    relax,
    relaxed,
    solve,
    solve_locally,
)
from tests.relaxing import written_models as written
from tests.relaxing.test_relax_egret import close


def replaced(model, values):
    """The model with numbers, or other expressions, in place of some of its variables."""
    values = {id(variable): value for variable, value in values}
    for row in model.component_data_objects(pyo.Constraint, active=True):
        found = replace_expressions(row.expr, values)
        row.deactivate() if isinstance(found, bool) else row.set_value(found)
    return model


def angle_as_a_number(data):
    m = written.polar(data)
    return replaced(m, [(m.t["1"], 0.0)])


def slack_as_a_number(data):
    m = written.polar(data)
    return replaced(m, [(m.t["1"], 0.0), (m.v["1"], 1.06)])


def magnitudes_as_numbers(data):
    m = written.polar(data)
    return replaced(m, [(m.v[bus], 1.06) for bus in "168"])


def no_reference(data):
    m = written.polar(data)
    m.t.unfix()
    return m


def roots_of_squares(data):
    m = written.polar(data)
    m.w = pyo.Var(m.v.index_set(), bounds=(0.94**2, 1.06**2))
    return replaced(m, [(m.v[bus], pyo.sqrt(m.w[bus])) for bus in m.v])


def parts_from_polar(data):
    m = written.rectangular_injections(data)
    m.f.unfix()
    written.add_polar_voltages(m, written.grid(data))
    m.parts = pyo.ConstraintList()
    for bus in m.v:
        m.parts.add(m.e[bus] == m.v[bus] * pyo.cos(m.t[bus]))
        m.parts.add(m.f[bus] == m.v[bus] * pyo.sin(m.t[bus]))
    return m


def no_imaginary_part(data):
    m = written.rectangular_injections(data)
    return replaced(m, [(m.f["1"], 0.0)])


def rectangular_slack_as_a_number(data):
    m = written.rectangular_injections(data)
    return replaced(m, [(m.f["1"], 0.0), (m.e["1"], 1.06)])


def slack_fixed_at_an_angle(data):
    m = written.currents(data)
    m.e["1"].fix(1.06 * math.cos(0.4))
    m.f["1"].fix(1.06 * math.sin(0.4))
    return m


def magnitude_variables(data):
    m = written.currents(data)
    for k in m.limit:
        m.limit[k].deactivate()
    m.size = pyo.Var(m.e.index_set(), bounds=(0.94, 1.06))
    m.sizes = pyo.Constraint(
        m.e.index_set(), rule=lambda m, k: m.size[k] ** 2 == m.e[k] ** 2 + m.f[k] ** 2
    )
    return m


def parts_in_kilovolts(data):
    m = written.rectangular_injections(data)
    m.kv = pyo.Var(m.e.index_set(), ["re", "im"])
    m.kv["1", "im"].fix(0)
    parts = (("re", m.e), ("im", m.f))
    return replaced(m, [(x[bus], m.kv[bus, part] / 138) for part, x in parts for bus in x])


def fixed_devices(data):
    m = written.polar(data, taps=["8", "14"], shifters=["3", "14"], switches=["2", "14"])
    for device, value in ((m.tap, 1), (m.shift, 0), (m.on, 1)):
        device.fix(value)
    return m


def whole_turns_allowed(data):
    m = written.polar(data)
    for row in m.angle.values():
        row.set_value((-2 * math.pi, row.body, 2 * math.pi))
    return m


def unsigned_magnitudes(data):
    m = whole_turns_allowed(data)
    for magnitude in m.v.values():
        magnitude.bounds = None, None
        m.limit.add((0.94**2, magnitude**2, 1.06**2))
    return m


def long_chain(data):
    m = written.polar(data)
    m.spare, m.level = pyo.Var(bounds=(0, 1)), pyo.Expression(range(3000))
    for k in m.level:
        m.level[k] = 0.999 * m.level[k - 1] + m.spare if k else m.v["1"] ** 2
    m.cap = pyo.Constraint(expr=m.level[2999] <= 10)
    return m


@pytest.mark.parametrize(
    "build",
    [
        angle_as_a_number,
        slack_as_a_number,
        magnitudes_as_numbers,
        no_reference,
        roots_of_squares,
        parts_from_polar,
        no_imaginary_part,
        rectangular_slack_as_a_number,
        slack_fixed_at_an_angle,
        magnitude_variables,
        parts_in_kilovolts,
        fixed_devices,
        whole_turns_allowed,
        unsigned_magnitudes,
        long_chain,
    ],
)
def test_the_same_problem_gives_the_same_bound(build):
    """At the optimum of this case, the voltages at buses 1, 6 and 8 are 1.06."""
    model = build(case(CASE14))
    lifting = lift(model)
    assert (lifting.graph.bus_count, lifting.graph.line_count) == (14, 20)
    assert opf.bound(model).lower_bound == close(SDP14)


def test_the_difference_basis_comes_from_the_coefficients():
    data = case("pglib_opf_case30_ieee")
    expected = lift(own(data)).graph
    for build in (written.polar, written.rectangular, written.polar_injections):
        graph = lift(build(data)).graph
        for k, (i, j) in enumerate(expected.keys):
            if build is written.rectangular:
                i, j = (str(expected.bus_index[bus]) for bus in (i, j))
            line, along = graph.find_line(f"{i}-{j}")
            assert abs(graph.admittance[line]) == pytest.approx(
                abs(expected.admittance[k]), rel=0.1
            )
            ratio = graph.ratio[line] ** (1 if along else -1)
            assert abs(ratio) == pytest.approx(abs(expected.ratio[k]), abs=0.01)


def test_an_angle_limit_needs_magnitudes_that_cannot_be_negative():
    """With v = -1 at one end, the line's W points the other way."""
    model = unsigned_magnitudes(case(CASE14))
    model.mine = pyo.Constraint(expr=(-0.05, model.t["1"] - model.t["2"], 0.05))
    with pytest.raises(opf.ModelError, match=r"mine has no form in W while v\['?.'?\] can be neg"):
        opf.bound(model)


@pytest.mark.parametrize(
    ("devices", "loosened"),
    [
        ({"taps": ["8", "9", "10"]}, "tap['8']"),
        ({"taps": ["8"], "shifters": ["8", "3"]}, "shift['3']"),
        ({"zip_loads": True}, "balance[3]"),
    ],
)
def test_devices_are_loosened_only_a_little(devices, loosened):
    model = written.polar(case(CASE14), **devices)
    assert model.find_component(loosened).name in opf.inspect(model).loosened
    result = opf.certify(model)
    assert 0 <= result.gap < 2e-3
    assert result.upper_bound != close(SDP14)
    assert any("loosens" in note for note in result.notes)
    assert solve(relaxed(model)) == pytest.approx(result.upper_bound, rel=2e-3)


def rectangular_devices(data):
    """A tap on branch 8, and a tap and a shifter on branch 9, as in `written.polar`."""
    net = written.grid(data)
    m = written.with_generators(net)
    written.add_parts(m, net)
    m.tap = pyo.Var(["8", "9"], bounds=(0.95, 1.05))
    m.shift = pyo.Var(bounds=(-0.1, 0.15))
    e, f, p, q = m.e, m.f, {}, {}
    for (k, side), end in net.ends.items():
        i, j, tap = end.i, end.j, dict(m.tap).get(k, 1)
        square = (e[i] ** 2 + f[i] ** 2) / (tap**2 if side == "from" else 1)
        c, s = (e[i] * e[j] + f[i] * f[j]) / tap, (f[i] * e[j] - e[i] * f[j]) / tap
        if k == "9":
            turn = m.shift if side == "from" else -m.shift
            c, s = c * pyo.cos(turn) + s * pyo.sin(turn), s * pyo.cos(turn) - c * pyo.sin(turn)
        p[k, side] = end.own.real * square + end.far.real * c + end.far.imag * s
        q[k, side] = -end.own.imag * square + end.far.real * s - end.far.imag * c
    written.add_rectangular_limits(m, net, e, f)
    written.add_balances(m, net, lambda i: e[i] ** 2 + f[i] ** 2, p, q)
    return m


def taps_as_factors(data):
    m = written.polar(data, taps=["8", "9"], shifters=["9"])
    m.ratio = pyo.Var(["8", "9"], bounds=(1 / 1.05, 1 / 0.95))
    return replaced(m, [(m.tap[k], 1 / m.ratio[k]) for k in m.ratio])


def test_devices_in_other_spellings():
    expected = opf.bound(written.polar(case(CASE14), taps=["8", "9"], shifters=["9"])).lower_bound
    for build in (rectangular_devices, taps_as_factors):
        assert opf.bound(build(case(CASE14))).lower_bound == pytest.approx(expected, rel=2e-6)


def test_limits_that_stand_for_none_are_left_out():
    model = written.polar(case(CASE14))
    count = len(lift(model).model.rows)
    model.limit.add((-1e9, model.qg["1"], 1e9))
    model.limit.add((-1e9, model.qg["2"], 0.2))
    assert len(lift(model).model.rows) == count + 1


def test_a_binary_in_the_objective():
    model = written.polar(case(CASE14))
    model.runs = pyo.Var(domain=pyo.Binary)
    model.commit = pyo.Constraint(expr=model.pg["1"] <= 3.4 * model.runs)
    model.cost.expr += model.runs * (3 * model.pg["1"] ** 2 + 5)
    relaxed_bound = opf.bound(model).lower_bound
    model.runs.fix(1)
    assert SDP14 + 10 < relaxed_bound <= solve_locally(model) == close(opf.bound(model).lower_bound)


def direct_current(with_currents):
    m, resistance = pyo.ConcreteModel(), {(1, 2): 0.02, (2, 3): 0.05, (1, 3): 0.04}
    m.u = pyo.Var([1, 2, 3], bounds=(0.9, 1.05), initialize=1)
    m.p = pyo.Var([1, 2], bounds=(0, 3))
    m.i = pyo.Var(list(resistance), bounds=(-0.9, 0.9))
    flows = {(i, j): (m.u[i] - m.u[j]) / r for (i, j), r in resistance.items()}
    if with_currents:
        m.ohm = pyo.Constraint(list(flows), rule=lambda m, i, j: m.i[i, j] == flows[i, j])
        flows = m.i
    else:
        m.limit = pyo.Constraint(list(flows), rule=lambda m, i, j: (-0.9, flows[i, j], 0.9))

    @m.Constraint([1, 2, 3])
    def balance(m, bus):
        leaving = sum(flows[i, j] * ((i == bus) - (j == bus)) for i, j in resistance)
        return m.u[bus] * leaving == dict(m.p).get(bus, -1.5)

    m.cost = pyo.Objective(expr=m.p[1] + 2 * m.p[2])
    return m


@pytest.mark.parametrize("with_currents", [False, True])
def test_a_direct_current_grid(with_currents):
    model = direct_current(with_currents)
    found = opf.inspect(model)
    assert (found.style, found.buses, found.lines) == ("DC grid", 3, 3)
    assert "balance[3]" in found.loosened
    assert solve(relaxed(model)) == close(solve_locally(model))
    assert opf.certify(model).verdict == "certified"


@pytest.mark.parametrize("build", [written.branch_flow, written.branch_flow_quotients])
def test_a_feeder_with_no_limit_on_flows_gets_a_finite_bound(build):
    model = build(case(CASE14))
    model.thermal.deactivate()
    model.angle.deactivate()
    result = opf.certify(model)
    assert result.lower_bound == close(SOC14)


def test_periods_in_one_var_and_networks_in_blocks():
    model = pyo.ConcreteModel()
    model.hour = pyo.Block([1, 2], rule=lambda block, _: written.polar(case(CASE5), block) and None)
    model.other = written.currents(case(CASE14))
    costs = [model.hour[1].cost, model.hour[2].cost, model.other.cost]
    for cost in costs:
        cost.deactivate()
    model.total = pyo.Objective(expr=sum(cost.expr for cost in costs))
    assert opf.inspect(model).style == "polar and current-voltage"
    assert opf.bound(model).lower_bound == close(2 * SDP5 + SDP14)
    assert solve(relax(model)) == close(2 * SDP5 + SDP14)
    assert solve(relax(model, formulation="ropf1")) == close(2 * SDP5 + SDP14)
    assert model.hour[2].coupling.vmsq["3"].value == pytest.approx(1.21, abs=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        written.polar_injections,
        written.currents,
        written.branch_flow_magnitudes,
        lambda data: written.polar(data, zip_loads=True, taps=["2"]),
    ],
)
def test_loads_are_swept_after_relaxing(build):
    model = build(case(CASE5))
    copy = relaxed(model, formulation="ropf3")
    for each in (model, copy):
        each.pd["2"], each.qd["3"] = 3.6, 0.0
    assert solve(copy) == close(solve(relaxed(model, formulation="ropf3")))


def test_a_parameter_is_followed_unless_an_envelope_or_a_sign_rests_on_it():
    model = written.polar_injections(case(CASE5))
    model.x = pyo.Param(
        ["floor", "shunt", "turn"], initialize={"floor": 0.9, "shunt": 0, "turn": 0}, mutable=True
    )
    model.limit[3] = model.v["2"] >= model.x["floor"]
    supply, outflow = model.balance[3].expr.args
    model.balance[3] = supply == outflow + model.x["shunt"] * model.v["2"] ** 2
    across = model.t["1"] - model.t["2"] + model.x["turn"]
    model.mine = pyo.Constraint(expr=model.v["1"] * model.v["2"] * pyo.cos(across) >= 0)
    copy = relaxed(model)
    for each in (model, copy):
        each.x["floor"], each.x["shunt"] = 1.09, 0.3
    assert SDP5 * 1.01 < solve(copy) == close(solve(relaxed(model)))
    for name, message in (("floor", r"limit\[3\] is negative"), ("turn", "turn.* has changed")):
        changed = copy.clone()
        changed.x[name] = -1
        with pytest.raises(opf.ModelError, match=message):
            solve(changed)

    tapped = relax(written.polar(case(CASE5), taps=["2"]))
    tapped.tap["2"].setub(1.2)
    with pytest.raises(opf.ModelError, match=r"range of tap\['?2'?\] has widened"):
        solve(tapped)


def test_inspect_reports_what_would_be_refused_with_the_term():
    model = written.polar(case(CASE5), switches=["6"])
    model.odd = pyo.Constraint(expr=model.pg["1"] * model.pg["2"] + model.qg["1"] ** 2 <= 1)
    model.turn = pyo.Constraint(expr=model.t["1"] ** 2 <= model.pg["1"])
    found = opf.inspect(model)
    assert (found.voltages, found.integers, found.refused) == (
        ["v", "t"],
        [model.on["6"].name],
        ["odd", "turn"],
    )
    assert "thermal[1]" in found.kept and "flow[1]" in found.lifted and "flow[24]" in found.loosened
    assert f"the term {model.pg['1'].name}*{model.pg['2'].name};" in found.reasons["odd"]
    assert f"the term {model.t['1'].name}**2" in found.reasons["turn"]
    assert found.to_dict()["buses"] == 5
    assert "refused   odd, turn" in str(found)


def test_a_switched_variable_needs_bounds():
    model = written.polar(case(CASE5), switches=["6"])
    model.free = pyo.Var()
    model.mine = pyo.Constraint(expr=model.on["6"] * model.free == model.pg["1"])
    with pytest.raises(opf.ModelError, match="mine is not convex.*give free finite bounds"):
        opf.bound(model)
    model.cap = pyo.Constraint(expr=model.free**2 + model.qg["1"] ** 2 <= 4)
    assert opf.bound(model).lower_bound <= SDP5


def test_a_convex_polynomial_with_no_conic_form_gets_tangents():
    model = written.polar(case(CASE14))
    x = model.pg["1"]
    model.cost.expr += x**6 - 3 * x**5 + 5 * x**4 + x**2
    assert "cost" in opf.inspect(model).loosened
    assert 0 <= opf.certify(model).gap < 1e-4
    model.cost.expr -= 40 * x**3
    with pytest.raises(opf.ModelError, match="objective cost is not convex"):
        opf.bound(model)
