"""pandapower nets, against pandapower's own OPF and power flow."""

import copy
import json

import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.io.other_tools import power_flow_errors, runopp_cost

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore")

CABLE, OVERHEAD = "NA2XS2Y 1x95 RM/25 12/20 kV", "149-AL1/24-ST1A 110.0"
# With its defaults, runopp may stop 1e-4 below the optimum of a net this small.
TIGHT = {"PDIPM_COSTTOL": 1e-9, "PDIPM_GRADTOL": 1e-8, "PDIPM_COMPTOL": 1e-9}
REACTIVE = {"min_q_mvar": -5, "max_q_mvar": 5}


@pytest.fixture(scope="module")
def _town():
    """Odd indices, both kinds of transformer and switch, and a cable whose current limit binds."""
    net = pp.create_empty_network(name="town", sn_mva=10)
    for index, kv in {10: 110, 11: 110, 20: 20, 21: 20, 22: 20, 23: 20, 30: 10}.items():
        pp.create_bus(net, kv, f"Bus {index}", index, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 10, vm_pu=1.02, name="Grid")
    pp.create_line(net, 10, 11, 20, OVERHEAD, index=7, name="Tie", max_loading_percent=100)
    pp.create_line(net, 20, 21, 3, CABLE, index=3, name="Cable", max_loading_percent=60)
    pp.create_line(net, 23, 21, 4, CABLE, index=5, max_loading_percent=100)
    pp.create_line(net, 20, 21, 3, CABLE, index=9, in_service=False, max_loading_percent=100)
    net.line.loc[3, "g_us_per_km"] = 20.0
    pp.create_transformer(net, 11, 20, "25 MVA 110/20 kV", tap_pos=-1, max_loading_percent=100)
    net.trafo["shift_degree"] = 0.0
    net.trafo["leakage_reactance_ratio_hv"] = 0.8  # so the iron losses differ at the two ends
    pp.create_transformer3w(net, 10, 23, 30, "63/25/38 MVA 110/20/10 kV", max_loading_percent=100)
    pp.create_switch(net, 21, 22, "b")
    pp.create_switch(net, 21, 5, "l", closed=False)
    pp.create_load(net, 22, 8, 2, scaling=1.1, name="Mill", index=4)
    pp.create_load(net, 30, 6, 1)
    pp.create_sgen(net, 23, 1.5, 0.2, name="Roofs")
    pp.create_shunt(net, 20, -1)
    pp.create_ward(net, 11, 1, 0.5, 0.2, 0.1)
    limits = {"min_p_mw": 0, "max_p_mw": 9, "controllable": True, **REACTIVE}
    pp.create_gen(net, 21, 1, name="Diesel", index=2, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 30)
    pp.create_poly_cost(net, 2, "gen", 70)
    return net


@pytest.fixture
def net(_town):
    return copy.deepcopy(_town)


def with_dc_line(net, p_mw=1.0):
    limits = {f"{s}_q_{e}_mvar": v for s, v in (("min", -1), ("max", 1)) for e in ("from", "to")}
    pp.create_dcline(net, 30, 22, p_mw, 2.0, 0.0, 1.0, 1.0, max_p_mw=2, name="Link", **limits)
    pp.create_poly_cost(net, 0, "dcline", 3)


def with_flexible_units(net):
    flexible = {"controllable": True, "min_p_mw": 0, "max_p_mw": 2, **REACTIVE}
    pp.create_poly_cost(net, pp.create_load(net, 30, 1, **flexible), "load", -50)
    sgen = pp.create_sgen(net, 23, 1, **flexible)
    pp.create_poly_cost(net, sgen, "sgen", 20, cp2_eur_per_mw2=4, cq2_eur_per_mvar2=1)
    pp.create_storage(net, 20, 0.5, 10)


def with_piecewise_costs(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 5, 30], [5, 100, 40]])
    pp.create_pwl_cost(net, 2, "gen", [[0, 9, 70]])


def without_costs(net):
    with_dc_line(net)
    net.poly_cost = net.poly_cost.iloc[:0]


@pytest.mark.parametrize(
    "edit", [len, with_dc_line, with_flexible_units, with_piecewise_costs, without_costs]
)
def test_the_cost_is_that_of_runopp_and_runpp_confirms_the_point(net, edit):
    edit(net)
    result = opf.certify(net, relaxation="ropf3")
    assert result.upper_bound == approx(runopp_cost(net, **TIGHT), rel=1e-6)
    assert power_flow_errors(net, result.solution) == approx((0, 0, 0), abs=1e-5)


def test_ratings_limit_current_unless_the_user_says_otherwise(net):
    by_default, by_power = opf.certify(net), opf.certify(net, flow_limit="apparent")
    assert (by_default.problem["flow_limit"], by_default.verdict) == ("current", "certified")
    assert by_power.upper_bound > by_default.upper_bound * 1.001
    assert opf.verify(by_default, json.loads(json.dumps(opf.read_case(net).data))).valid


def test_elements_keep_their_table_index_and_name_and_the_net_is_left_alone(net, _town, capfd):
    with_dc_line(net)
    before = copy.deepcopy(net)
    elements = opf.read_case(net).data["elements"]
    names = {kind: {k: e.get("name") for k, e in group.items()} for kind, group in elements.items()}
    assert names["generator"] == {"ext_grid_0": "Grid", "gen_2": "Diesel", "sgen_0": "Roofs"}
    assert (names["branch"]["line_3"], names["load"]["load_4"]) == ("Cable", "Mill")
    assert names["dc_branch"] == {"dcline_0": "Link"}
    assert {"trafo3w_0_star", "line_5_open"} < names["bus"].keys()
    assert elements["branch"]["trafo3w_0_lv"]["to_bus"] == "30"
    assert (elements["bus"]["21"]["merged_buses"], names["bus"]["21"]) == (["22"], "Bus 21")
    assert pp.toolbox.nets_equal(net, before) and capfd.readouterr() == ("", "")


def test_the_cost_of_a_unit_that_is_off_goes_with_it(net):
    off = pp.create_gen(net, 20, 1, index=0, in_service=False, min_p_mw=0, max_p_mw=9, **REACTIVE)
    pp.create_poly_cost(net, off, "gen", 1)
    assert opf.read_case(net).data["elements"]["generator"]["gen_2"]["p_cost"]["values"][1] == 70


def test_joined_buses_keep_the_tightest_limits(net):
    net.bus.loc[21, "min_vm_pu"], net.bus.loc[22, "max_vm_pu"] = 0.97, 1.03
    bus = opf.read_case(net).data["elements"]["bus"]["21"]
    assert (bus["v_min"], bus["v_max"]) == (0.97, 1.03)


def test_a_reversed_dc_line_loses_power_too(net):
    with_dc_line(net, p_mw=-1.0)
    line = opf.read_case(net).data["elements"]["dc_branch"]["dcline_0"]
    assert (line["from_bus"], line["to_bus"], line["p_min"]) == ("21", "30", 0)
    assert line["loss_factor"] == approx(0.02 / 1.02)


def test_a_bus_with_no_supply_gets_a_note(net):
    pp.create_load(net, pp.create_bus(net, 20, index=99), 1)
    assert any("bus 99" in note for note in opf.inspect(net).notes)


def test_one_error_names_all_that_is_not_modelled(net):
    pp.create_svc(net, 20, 1, -10, 1.0, 130)
    pp.create_asymmetric_load(net, 20, 1)
    pp.create_load(net, 20, 1, const_z_p_percent=30, index=8)
    pp.create_impedance(net, 20, 23, 0.1, 0.1, 10, rtf_pu=0.2)
    with pytest.raises(opf.CaseError) as caught:
        opf.read_case(net)
    for name in ("town: ", "net.svc", "net.asymmetric_load", "load 8", "impedance 0"):
        assert name in str(caught.value)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda net: net.gen.pop("max_p_mw"), "missing in gen: .*max_p_mw"),
        (lambda net: net.ext_grid.drop(0, inplace=True), "add an ext_grid"),
        (lambda net: net.line.pop("length_km"), "could not convert .*length_km"),
    ],
)
def test_a_broken_net_gets_a_clear_error(net, edit, cause):
    edit(net)
    with pytest.raises(opf.CaseError, match=cause):
        opf.read_case(net)


def test_a_file_is_its_net_and_names_no_code_that_is_run(net, read_text):
    pp.control.ContinuousTapControl(net, 0, 1.0)
    text = pp.to_json(net).replace("pandapower.control.controller", "my_own_controllers")
    data = read_text(text, "town.json")
    expected = opf.read_case(net).data
    assert data["system"] == expected["system"]
    assert opf.verify(opf.certify(expected), data).valid
    with pytest.raises(opf.CaseError, match="module 'this'"):
        read_text(text.replace("pandas.core.frame", "this", 1), "town.json")
