"""PSS/E files. The balance of those that PSS/E and PowerFactory solved tests the reading."""

import codecs
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.io import case_path
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import ProblemOptions
from pyomo_opfcvx.network.point import Point, surplus
from tests.io.other_tools import written
from tests.io.support import INPUTS

pytest.importorskip("powerio")

SHIPPED = Path(case_path("case9")).parents[1] / "lib" / "t"
TOWN = (INPUTS.parent / "town.raw").read_text(encoding="utf-8")
SECTION_END = re.compile(r"(?m)^ ?0 +/ END.*\n")


@pytest.fixture
def read(read_text):
    return lambda text: read_text(text, "town.raw")


def with_records(section, records, text=TOWN):
    assert f"BEGIN {section} DATA\n" in text
    return text.replace(f"BEGIN {section} DATA\n", f"BEGIN {section} DATA\n{records}\n")


def mismatch(data):
    """In MVA by bus, at the file's own state."""
    network = Network.from_model_data(opf.read_case(data), ProblemOptions(objective="generation"))
    elements, dispatch = data["elements"], np.zeros(network.dispatch.size)
    for k, (kind, name) in enumerate(network.dispatch.labels):
        group = "dc_branch" if kind.startswith("dc") else "generator"
        dispatch[k] = elements[group][name][kind.removeprefix("dc")] / 100
    vm, va = np.array([[elements["bus"][b][k] for b in network.graph.buses] for k in ("vm", "va")])
    point = Point(vm, np.radians(va), dispatch, np.zeros(network.graph.line_count))
    return dict(zip(network.graph.buses, 100 * np.abs(surplus(network, point))))


def as_revision_33(name, leave_out=()):
    """A shipped file of revision 29 or 30, with its columns and sections where 33 has them."""
    body = (SHIPPED / name).read_text(encoding="latin-1").split("\n", 3)[3]
    sections = [
        [re.findall(r"'[^']*'|[^\s,]+", line) for line in part.splitlines()]
        for part in SECTION_END.split(body)
    ]
    buses, loads, units, lines, transformers, areas, dc, _, switched, tables = sections[:10]
    moved = [
        [[*f[:4], *f[6:8], f[10], *f[8:10]] for f in buses],
        [f for f in loads if f[0] not in leave_out],
        [[f[0], "1", "1", *f[4:6]] for f in buses],
        *(units, [f[:14] for f in lines], transformers, areas, dc, [], tables, *[[]] * 6),
        [[*f[:2], "0", "1", *f[2:]] for f in switched],
    ]
    records = ["".join(", ".join(f) + "\n" for f in section) + "0\n" for section in moved]
    return "0, 100, 33\n\n\n" + "".join(records) + "Q\n"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("t_psse_case.raw", "line 1: 'Header 1' is not the header"),
        ("t_psse_case2.raw", "states no PSS/E revision.*psse2mpc"),
        ("t_psse_case3.raw", "revision 30.*psse2mpc"),
    ],
)
def test_old_revisions_are_refused_by_name(name, cause):
    with pytest.raises(opf.CaseError, match=cause):
        opf.read_case(SHIPPED / name)


def test_a_file_has_no_costs_so_the_error_suggests_generation():
    with pytest.raises(opf.CaseError, match="--objective generation"):
        opf.certify(SHIPPED / "t_case9_save2psse.raw")
    result = opf.certify(SHIPPED / "t_case9_save2psse.raw", objective="generation")
    assert result.verdict == "certified" and 315 < result.upper_bound < 320  # the load is 315 MW


def test_the_state_that_powerfactory_solved_balances(read):
    text = as_revision_33("t_psse_case2.raw")
    assert max(mismatch(read(text)).values()) < 0.05
    assert "do not balance" not in str(read(text)["system"])
    assert "at bus 5" in str(read(text.replace("125.000", "130.000"))["system"])


def test_the_state_that_psse_solved_balances(read):
    """It has three-winding transformers, magnetising, correction tables and DC lines."""
    with pytest.raises(opf.CaseError, match=r"current \(152_1, 205_B, 205_C\).*capacitors"):
        read(as_revision_33("t_psse_case3.raw"))
    text = as_revision_33("t_psse_case3.raw", leave_out=("152", "205"))
    left = mismatch(read(re.sub(r"(?m)', (2.0034|2.0000|0.0098|0.0074)$", "', 0", text)))
    # At those loads, FACTS devices, VSC and multi-terminal converters, and a jumper's far end.
    for bus in (152, 205, 153, 155, 203, 3005, 3008, 212, 213, 401, 402, 3006):
        del left[str(bus)]
    del left["301"], left["3021"]  # where the commutating capacitors were not negligible
    assert left.pop("3022") < 0.002 * 1500  # of the MW that its converter carries
    assert len(left) == 31 and max(left.values()) < 0.7  # impedances have five decimals


def test_the_town_is_certified_and_says_what_is_frozen(read):
    result = opf.certify(read(TOWN), objective="generation")
    assert result.verdict == "certified"
    assert "Taps and phase shifts stay" in result.notes[0] and "at bus 4" in result.notes[1]


def test_fields(read):
    elements = read(TOWN)["elements"]
    assert list(elements["generator"]) == ["1_1", "3_G2"]
    assert elements["bus"]["2"]["name"] == "Mühle/Süd"
    impedance_load = elements["shunt"]["load_2_1"]
    assert (impedance_load["gs"], impedance_load["bs"]) == (5, -2)
    assert elements["load"]["load_2_1"]["p_load"] == 40
    line, transformer = elements["branch"]["1_2_1"], elements["branch"]["2_4_T"]
    assert (line["shunt_conductance_from"], line["shunt_susceptance_to"]) == approx((0.001, 0.015))
    assert transformer["transformer_tap_ratio"] == approx(1.02 / 0.98)
    assert transformer["reactance"] == approx(0.1 * 100 / 50 * 0.98**2)
    assert elements["branch"]["2_3_5_1_winding2"]["reactance"] == approx((0.1 + 0.12 - 0.14) / 2)


def test_a_correction_table_is_read_at_the_first_winding_s_own_ratio(read):
    text = with_records("IMPEDANCE CORRECTION", "7, 1.0, 1.0, 1.1, 2.0").replace(
        ", 33, 0", ", 33, 7"
    )
    reactances = [read(t)["elements"]["branch"]["2_4_T"]["reactance"] for t in (TOWN, text)]
    assert reactances[1] == approx(1.2 * reactances[0])


def test_a_correction_table_on_one_of_three_windings(read):
    text = with_records("IMPEDANCE CORRECTION", "7, 1.0, 1.0, 1.1, 2.0")
    text = text.replace("1.01, 0.0, 0.0, 30.0", "1.01, 0, 0, 30, 0, 0, 0, 0, 2, 0, 2, 0, 33, 7")
    winding = read(text)["elements"]["branch"]["2_3_5_1_winding3"]
    assert winding["reactance"] == approx(1.1 * (0.12 + 0.14 - 0.1) / 2)


def test_a_load_of_revision_35_with_its_own_generation(read, tmp_path):
    text = written(INPUTS / "ring.m", "psse35", tmp_path).read_text(encoding="utf-8")
    records = (
        "1, 'A', 1, 1, 1, 9, 4, 0, 0, 0, 0, 1, 1, 0, 2, 1, 1\n1, 'B', 1, 1, 1, 9, 4,,,,,,,, 2, 1, 0"
    )
    records += "\n1, 'C', 1, 1, 1, 9, 4, 0, 0, 3, 0, 1, 1, 0, 2, 1, 1"
    loads = read(with_records("LOAD", records, text))["elements"]["load"]
    assert [loads[f"load_1_{key}"]["p_load"] for key in "ABC"] == [7, 9, 7]


def test_limits_that_are_left_out_are_those_of_psse(read):
    unit = read(with_records("GENERATOR", "2, 'X', 5"))["elements"]["generator"]["2_X"]
    assert (unit["p_max"], unit["q_min"]) == (9999, -9999)


def test_a_line_of_no_impedance_merges_its_buses(read):
    data = read(with_records("BRANCH", "2, 3, 'Z', 0, 0, 0.1, 50"))
    assert data["elements"]["bus"]["2"]["merged_buses"] == ["3"]
    assert data["elements"]["shunt"]["2_3_Z"]["bs"] == approx(10)
    assert "no flow limit here: 2_3_Z" in str(data["system"])


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp850"),
        str.lower,
        str.upper,
        lambda text: text.replace("'", '"'),
        lambda text: text.replace(", ", "\t"),
        lambda text: text.replace("\n", ",,\n"),
        lambda text: text.replace("1, 2, '1'", "1, -2, '1'"),
        lambda text: SECTION_END.sub("0\n", text),
        lambda text: re.sub(", BEGIN.*", "", text),
        lambda text: text.replace("FIXED SHUNT", "FIXED BUS SHUNT"),
        lambda text: text.removesuffix("Q\n"),
    ],
)
def test_a_resaved_file_is_the_same_network(read, resave):
    clean, again = read(TOWN), read(resave(TOWN))
    for data in (clean, again):
        for element in (e for group in data["elements"].values() for e in group.values()):
            element.pop("name", None)
    assert again == clean


def test_a_file_that_is_cut_off_is_never_silently_another_network(read):
    for end in range(10, TOWN.index("0 / END OF SWITCHED SHUNT"), 23):
        try:
            said = str(read(TOWN[:end])["system"])
        except opf.CaseError as error:
            said = str(error)
        assert re.search("cut off|record ended before|no PSS/E revision", said)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (with_records("FACTS DEVICE", "'F', 2, 0, 1"), r"FACTS devices \(line \d+\)"),
        (with_records("VSC DC LINE", "'V', 1, 0.7\n1, 2\n3, 1"), "VSC DC lines"),
        (with_records("GNE DEVICE", "'N', 'model', 1, 2"), "GNE devices"),
        (with_records("LOAD", "3, 'I', 1, 1, 1, 0, 0, 4"), r"constant current \(3_I\)"),
        (with_records("BRANCH", "2, 3, 'Z', 0.1"), "no reactance"),
        (with_records("BRANCH", "2, 9, 'Z', 0.1, 0.1"), "9"),
        (with_records("BRANCH", "2, 2, 'Z', 0.1, 0.1"), r"to itself \(2_2_Z\)"),
        (TOWN.replace("5, 'Hafen', 10.0", "4, 'Hafen', 10.0"), "duplicate bus.* 4"),
        (TOWN.replace("'T', 1, 2, 1", "'T', 1, 7, 1"), "dropped or changed .*CZ=7"),
        (TOWN.replace("40.0", "4O.0"), 'line 10: .*"4O.0"'),
        (TOWN.replace("OF LOAD", "OF WINDMILL"), "line 10: 'WINDMILL' is not a section"),
        ("1" + TOWN[1:], "only changes another case"),
    ],
    ids=lambda value: value[:20] if "\n" not in value else "",
)
def test_refusals(read, text, cause):
    with pytest.raises(opf.CaseError, match=f"^town.raw.*{cause}"):
        read(text)


def test_a_device_that_is_switched_off_does_not_matter(read):
    assert read(with_records("FACTS DEVICE", "'F', 2, 0, 0")) == read(TOWN)
