"""The solution and the conflict, as the report draws and lists them."""

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import colormaps

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.report.figures.canvas import RED
from pyomo_opfcvx.studies.report.figures.network import network_figure
from pyomo_opfcvx.studies.report.figures.network_map import NetworkMap
from pyomo_opfcvx.studies.report.listings import limit_listings, solution_listings
from tests.studies.support import INPUTS, RING


def congested_ring():
    """With its first branch rated below the flow that it would carry."""
    data = opf.read_case(RING)
    data.data["elements"]["branch"]["1"]["rating_long_term"] = 50.0
    return data


@pytest.fixture(scope="module")
def congested():
    result = opf.certify(congested_ring())
    return result, result.solution.data["elements"], opf.figures(result)


def buses_under(axes, line):
    spots = set(map(tuple, line.get_xydata()))
    return {text.get_text() for text in axes.texts if text.get_position() in spots}


def red_marks(axes):
    marks = [line for line in axes.lines if line.get_color() == RED and len(line.get_xydata())]
    return [buses_under(axes, line) for line in marks]


def test_the_profile_has_every_voltage_and_marks_those_at_a_limit(congested):
    _, elements, drawn = congested
    (axes,), buses = drawn["voltage_profile"].axes, list(elements["bus"].values())
    dots = {x: (y, line.get_color()) for line in axes.lines for x, y in line.get_xydata()}
    assert [dots[k][0] for k in range(5)] == pytest.approx([bus["vm"] for bus in buses])
    at_limit = [min(b["v_max"] - b["vm"], b["vm"] - b["v_min"]) < 1e-5 for b in buses]
    assert [dots[k][1] == RED for k in range(5)] == at_limit and any(at_limit)


def test_the_fullest_branch_comes_first(congested):
    _, elements, drawn = congested
    (axes,) = drawn["line_loading"].axes
    loading = [
        100 * max(np.hypot(b["pf"], b["qf"]), np.hypot(b["pt"], b["qt"])) / b["rating_long_term"]
        for b in elements["branch"].values()
        if b.get("rating_long_term")
    ]
    widths = [bar.get_width() for bar in sorted(axes.patches, key=lambda bar: bar.get_y())]
    assert widths == pytest.approx(sorted(loading, reverse=True))
    assert widths[0] == pytest.approx(100) and axes.get_yticklabels()[0].get_text() == "1 (1–2)"


def test_buses_are_coloured_by_price_and_the_full_branch_is_marked(congested):
    _, elements, drawn = congested
    axes, bar = drawn["prices"].axes
    prices = {name: bus["lmp"] for name, bus in elements["bus"].items()}
    fills = {text.get_text(): text.get_bbox_patch().get_facecolor() for text in axes.texts}
    assert bar.get_ylim() == pytest.approx((min(prices.values()), max(prices.values())))
    assert fills[max(prices, key=prices.get)] == pytest.approx(colormaps["viridis"](1.0))
    assert red_marks(axes) == [{"1", "2"}]


def test_the_tables_give_limits_and_flows_with_their_units(congested):
    result, elements, _ = congested
    limit, saving, unit = limit_listings(result)["branch"]
    k = limit.cells.index("branch 1 is rated 50 MVA")
    assert (saving.title, unit.cells[k]) == ("saving ($/h)", "MVA") and saving.values[k] > 0
    branches = {column.title: column.cells for column in solution_listings(result)["branches"]}
    assert branches["loading (%)"][0] == "100.00"
    assert branches["pf (MW)"][0] == f"{elements['branch']['1']['pf']:.2f}"


def test_the_conflict_is_marked_for_a_certificate_and_for_a_study():
    case = INPUTS / "overloaded.m"
    branch = opf.read_case(case).data["elements"]["branch"]["5"]
    for results, name in ((opf.certify(case), "network"), (opf.study(case), "conflict")):
        drawn = opf.figures(results)
        assert "voltage_profile" not in drawn
        assert red_marks(drawn[name].axes[0])[0] == {branch["from_bus"], branch["to_bus"]}
        first = drawn[name].legends[0].get_texts()[0].get_text()
        assert first.startswith("A: branch 5 is rated 120 MVA")


def test_a_large_network_gets_a_close_up_and_a_users_constraint_no_mark():
    lines = {("branch", str(k)): (str(k), str(k + 1)) for k in range(99)}
    network = NetworkMap(list(map(str, range(100))), lines | {("generator", "g"): ("71",)})
    conflict = [
        {"kind": kind, "name": name, "limit": "p_max", "value": 1, "unit": "MW", "share": 0.3}
        for kind, name in (("constraint", "cap"), ("generator", "g"), ("branch", "3"))
    ]
    row = {"case": "c", "relaxation": None, "gap": None, "verdict": "infeasible"}
    whole, close = network_figure(network, row | {"conflict": conflict}).axes
    assert len(red_marks(whole)) == 2 and red_marks(close) == [{"71"}]


def test_a_model_of_several_networks_shows_that_with_the_dearest_limit(tmp_path):
    model = pyo.ConcreteModel()
    model.night, model.day = opf.OPFBlock(), opf.OPFBlock()
    model.night.build(RING, opf.AC())
    model.day.build(congested_ring(), opf.AC())
    model.cost = pyo.Objective(expr=model.night.cost + model.day.cost)
    result = opf.certify(model)
    dearest = result.binding_limits[0]["block"]
    assert opf.figures(result)["voltage_profile"].get_suptitle() == f"Voltage profile of {dearest}"
    opf.write_report(result, tmp_path / "report.html")
    assert "Buses (10)" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("most", "words"), [(2, "globally optimal"), (0.1, "infeasible")])
def test_a_hand_written_model_with_no_tables_gets_a_report(tmp_path, most, words):
    m = pyo.ConcreteModel()
    m.v, m.angle = pyo.Var([1, 2], bounds=(0.9, 1.1), initialize=1), pyo.Var([1, 2], initialize=0)
    m.angle[1].fix(0)
    m.p = pyo.Var(bounds=(0, most))
    c, s = (m.v[1] * m.v[2] * f(m.angle[1] - m.angle[2]) for f in (pyo.cos, pyo.sin))
    m.source = pyo.Constraint(expr=m.p == m.v[1] ** 2 - c + 5 * s)
    m.sink = pyo.Constraint(expr=m.v[2] ** 2 - c - 5 * s == -0.5)
    m.generation = pyo.Objective(expr=m.p)
    opf.write_report(opf.certify(m), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8").split("<main>")[1]
    assert words in page and "Voltage profile" not in page
