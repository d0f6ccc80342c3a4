"""PowerModels and PowerWorld files, and what all of powerio's formats share."""

import gzip
import json
import sys

import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.io import case_path, limits
from tests.io.other_tools import SUFFIXES, written
from tests.networks import RING, RING_COST

pytest.importorskip("powerio")

TAPPED = "pglib_opf_case14_ieee"


@pytest.fixture(scope="module")
def least_generation():
    return opf.certify(TAPPED, objective="generation").upper_bound


@pytest.fixture
def powermodels(tmp_path):
    return json.loads(written(RING, "powermodels-json", tmp_path).read_text(encoding="utf-8"))


@pytest.fixture
def aux(tmp_path):
    return written(RING, "powerworld", tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize("token", SUFFIXES)
def test_a_written_case_keeps_its_least_generation(token, tmp_path, least_generation):
    result = opf.certify(written(case_path(TAPPED), token, tmp_path), objective="generation")
    assert (result.verdict, result.upper_bound) == ("certified", approx(least_generation, rel=1e-7))


@pytest.mark.parametrize("token", ["powermodels-json", "powerworld"])
def test_costs_are_kept(token, tmp_path):
    assert opf.certify(written(RING, token, tmp_path)).upper_bound == approx(RING_COST)


@pytest.mark.parametrize("name", ["a.raw", "a.aux", "a.pwb", "a.json"])
def test_the_limit_on_size_applies(name, read_text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 1000)
    with pytest.raises(opf.CaseError, match="larger than the limit"):
        read_text(gzip.compress(b"0" * 2000), f"{name}.gz")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.raw", "0, 100, 33", r"PSS/E .*\[formats\]"),
        ("a.aux", "DATA", r"PowerWorld .*\[formats\]"),
        ("a.pwb", "\0", r"PowerWorld .*\[formats\]"),
        ("a.json", '{"baseMVA": 1, "bus": {}}', r"PowerModels .*\[formats\]"),
        ("a.json", '{"_class": "pandapowerNet"}', r"pandapower net .*\[pandapower\]"),
    ],
)
def test_a_missing_extra_is_named(name, content, message, read_text, monkeypatch):
    for package in ("powerio", "pandapower"):
        monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(opf.CaseError, match=f"^{name}: reading .*{message}"):
        read_text(content, name)


@pytest.mark.parametrize("name", ["a.raw", "a.aux", "a.pwb"])
def test_a_file_of_another_kind_is_refused(name, read_text):
    with pytest.raises(opf.CaseError, match=f"^{name}.* not .*P"):
        read_text("\\relax\n", name)


def test_powermodels_branches_keep_their_keys_taps_and_shunts(powermodels):
    branch = powermodels["branch"].pop("2") | {"tap": 0.9, "g_fr": 0.1, "b_to": 0.3, "index": 40}
    del branch["transformer"], branch["angmin"]
    powermodels["branch"]["40"] = branch | {"angmax": 0.5}
    read = opf.read_case(powermodels).data["elements"]["branch"]["40"]
    assert (read["from_bus"], read["transformer_tap_ratio"]) == ("2", 0.9)
    assert (read["shunt_conductance_from"], read["shunt_susceptance_to"]) == (0.1, 0.3)
    assert (read["angle_diff_min"], read["angle_diff_max"]) == approx((-360, 28.6479))


def test_powermodels_whole_numbers_may_have_a_point(powermodels):
    powermodels["gen"]["1"].update(model=1, ncost=2, cost=[0, 0, 2, 4000])
    floats = json.loads(json.dumps(powermodels), parse_int=float)
    assert opf.read_case(floats).data == opf.read_case(powermodels).data


def test_powermodels_limits_a_dc_line_at_both_ends(powermodels):
    line = {"f_bus": 1, "t_bus": 7, "loss0": 0.01, "loss1": 0.1, "br_status": 1}
    powermodels["dcline"] = {"1": line | {"pminf": 0.05, "pmaxf": 1, "pmint": -0.26, "pmaxt": 0}}
    read = opf.read_case(powermodels).data["elements"]["dc_branch"]["1"]
    assert (read["p_min"], read["p_max"], read["loss_constant"]) == approx((5, 30, 1))


def test_a_closed_switch_merges_its_buses(powermodels):
    powermodels["bus"]["8"] = powermodels["bus"]["7"] | {"bus_i": 8, "index": 8}
    powermodels["load"]["4"]["load_bus"] = 8
    powermodels["switch"] = {
        "1": {"f_bus": 7, "t_bus": 8, "state": 1, "status": 1},
        "2": {"f_bus": 1, "t_bus": 8, "state": 1, "status": 0},
    }
    result = opf.certify(powermodels)
    assert result.upper_bound == approx(RING_COST)
    assert "8 into 7" in result.notes[0]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda d: d.update(storage={"1": {"storage_bus": 2}}), r"storage \(at bus 2\)"),
        (lambda d: d.update(busdc={"1": {"index": 1}}), r"a DC grid \(busdc\)"),
        (lambda d: d.update(multinetwork=True), "several networks"),
        (lambda d: d["branch"]["1"].update(c_rating_a=1), r"c_rating_a \(branch 1\)"),
        (lambda d: d["load"]["1"].update(pd="0.7"), "load 1 has pd = '0.7'"),
        (lambda d: d["branch"]["1"].pop("br_x"), "branch 1 has no finite br_x"),
        (lambda d: d["branch"]["1"].update(t_bus=99), "99"),
        (lambda d: d["gen"]["1"].update(cost=[1, "2", 3]), "NaN for p_cost"),
        (lambda d: d.update(deep=json.loads("[" * 40 + "]" * 40)), "limit"),
    ],
)
def test_powermodels_refusals(powermodels, edit, cause):
    edit(powermodels)
    with pytest.raises(opf.CaseError, match=cause):
        opf.read_case(powermodels)


def test_powerworld_columns_in_any_letter_case_and_the_stated_base(aux, read_text):
    clean = read_text(aux, "ring.aux")
    assert read_text(aux.replace("GenMWMax", "GENMWMAX"), "ring.aux") == clean
    options = 'Sim_Solution_Options_Value (VariableName, ValueField)\n{\n"MVABase" "50"\n}\n'
    assert read_text(options + aux, "ring.aux")["system"]["baseMVA"] == 50


@pytest.mark.parametrize(
    ("table", "columns", "values", "cause"),
    [
        ("Load", "BusNum, LoadID, LoadIMW", '2 "9" 5', "depend on the voltage .*load at bus 2"),
        ("LineShunt", "BusNum, ShuntMVR", "2 5", "lineshunt"),
        ("Branch", "LineX, LineG", "0.1 0.01", "conductance .*branch at bus 1-7"),
        ("Branch", "Xxfbase, XFMVABase", "0.1 250", "base of its own"),
        ("Branch", "Xxfbase, XFNomkVbaseTo", "0.1 115", "base of its own"),
        ("Branch", "LineX, LineTap", "0.1 1.05", "BranchDeviceType"),
    ],
)
def test_what_powerio_passes_over_in_an_aux_file(aux, read_text, table, columns, values, cause):
    if table == "Branch":
        columns, values = f"BusNum, BusNum:1, LineCircuit, {columns}", f'1 7 "1" {values}'
    with pytest.raises(opf.CaseError, match=cause):
        read_text(f"{aux}\nDATA ({table}, [{columns}])\n{{\n{values} // a remark\n}}\n", "a.aux")


def test_costs_are_all_read_or_none(aux, read_text):
    data = read_text(aux.replace('"Cubic"', '"Piecewise Linear"', 1), "ring.aux")
    with pytest.raises(opf.CaseError, match="--objective generation"):
        opf.certify(data)
