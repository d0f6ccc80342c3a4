"""Each sample file is the ring, differs from it in a stated way, or gives a located error."""

import csv
from math import inf

import pytest
from egret.parsers.matpower_parser import create_model_data_dict

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import read_case
from tests.io.support import INPUTS, flattened

with (INPUTS / "expected.csv").open() as table:
    EXPECTED = {row["file"]: row for row in csv.DictReader(table)}

SAME_AS_RING = (
    "ring windows_bom utf16 latin1_comment commas continued_rows one_line_tables block_comment "
    "renamed_copy cell_expressions kw_and_ohms no_angle_columns zero_cubic_term"
)
EGRET_READS = (
    "huge_limits no_reference_bus reversed_parallel near_zero_impedance "
    "negative_cost two_islands overloaded two_optima"
)
ERROR_LINES = {
    "unknown_bus.m": 23,
    "duplicate_bus.m": 11,
    "missing_cost_row.m": 26,
    "zero_impedance.m": 23,
    "crossed_voltage_limits.m": 10,
    "unsupported_statement.m": 30,
    "cut_short.m": 18,
}


def ours(name):
    return read_case(INPUTS / f"{name}.m").data["elements"]


def egrets(name):
    return create_model_data_dict(str(INPUTS / f"{name}.m"))["elements"]


@pytest.mark.parametrize("name", SAME_AS_RING.split())
def test_resaved_rings_are_the_ring(name):
    expected = {
        path: pytest.approx(value, rel=1e-14) if isinstance(value, float) else value
        for path, value in flattened(egrets("ring")).items()
    }
    assert flattened(ours(name)) == expected


@pytest.mark.parametrize("name", EGRET_READS.split())
def test_plain_files_equal_what_egret_reads(name):
    assert ours(name) == egrets(name)


def test_infinite_limits_stay_infinite():
    expected = egrets("ring")
    expected["generator"]["1"].update(p_max=inf, q_min=-inf, q_max=inf)
    assert ours("infinite_limits") == expected


def test_edits_after_the_tables_apply():
    expected = egrets("ring")
    expected["branch"]["2"]["in_service"] = False
    for load in expected["load"].values():
        load["p_load"] *= 0.8
    assert ours("edited_after_tables") == expected


def test_a_shift_with_no_tap_is_a_transformer_of_ratio_one():
    expected = egrets("ring")
    expected["branch"]["2"].update(
        branch_type="transformer", transformer_tap_ratio=1, transformer_phase_shift=3
    )
    assert ours("shift_without_tap") == expected


def test_an_isolated_bus_takes_its_load_and_branch_out_of_service():
    case = read_case(INPUTS / "isolated_bus.m")
    assert case.data["elements"]["bus"]["9"]["matpower_bustype"] == "isolated"
    assert case.clone_in_service().data["elements"] == egrets("ring")


def test_a_reference_bus_is_chosen_where_there_is_none():
    system = read_case(INPUTS / "no_reference_bus.m").data["system"]
    assert (system["reference_bus"], system["model_name"]) == ("1", "no_reference_bus")


@pytest.mark.parametrize("file", [f for f, row in EXPECTED.items() if row["outcome"] == "error"])
def test_broken_files_give_file_line_and_cause(file):
    with pytest.raises(CaseError) as caught:
        read_case(INPUTS / file)
    place, _, cause = str(caught.value).partition(": ")
    assert place == f"{file}, line {ERROR_LINES[file]}"
    assert EXPECTED[file]["message_names"] in cause


def test_reading_is_silent(capfd, recwarn):
    for file, row in EXPECTED.items():
        if row["outcome"] != "error":
            read_case(INPUTS / file)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list
