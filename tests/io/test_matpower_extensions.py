"""What other tools add to MATPOWER's format, and cases that start from other cases."""

import re

import pytest
import scipy.io

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits, read_case
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.notes import problem_notes
from tests.io.support import INPUTS, RING, edited, ring_data, ring_struct


def notes(data):
    return " ".join(problem_notes(Network.from_model_data(read_case(data))))


@pytest.mark.parametrize("name", ["map_columns", "text_in_unused_table"])
def test_labels_and_coordinates_change_nothing(name):
    data = read_case(INPUTS / f"{name}.m").data
    assert data["elements"] == ring_data()["elements"]
    assert not notes(data)


@pytest.mark.parametrize(
    "extra",
    [
        "mpc.gen_data = {'river'; 'hill'};",
        "%column_names% lat anything\n% a remark\n\nmpc.gen_data = {1.5 'a'; 2.5 'b'};",
        "%column_names% x name\nmpc.bus_data = [1 'a'; 2 'b'; 3 'c'; 4 'd'; 5 'e'];",
        "mpc.branch_r_asym = zeros(5, 1); mpc.branch_g = zeros(1, 5);",
    ],
)
def test_harmless_extras(read_text, extra):
    assert read_text(RING + extra)["elements"] == ring_data()["elements"]


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("%column_names% name c_rating_a\nmpc.branch_data = {'a' 1};", r"data \(c_rating_a\)"),
        ("%column_names% br_x\nmpc.branch_data = [1; 2];", r"data \(br_x\)"),
        ("%column_names% name pmax\nmpc.gen_data = ['a' 1; 'b' 2];", r"data \(pmax\)"),
        ("%column_names% lat\nmpc.bus_data = [1 2];", "no %column_names% line names"),
        ("mpc.gen_data = [1; 2];", "no %column_names% line names"),
        ("mpc.branch_x_asym = [0 0 0 0 0.1];", "depend on the direction"),
        ("mpc.branch_g = [0 0.1];", "for each of the 5 branches"),
        ("mpc.load = [1 'A' 5];", "extra elements"),
        ("mpc.gen = [1 0 0 9 -9 1 100 1 '220' 0];", "line 30: mpc.gen is not a table of real"),
        ("mpc.t = [1 'A'];\nmpc.baseMVA = numel(mpc.t);", "line 30: text stands among numbers"),
        ("mpc.t = [1 'A'];\nmpc.t(1) = 2;", "line 30: text stands among numbers"),
        ("mpc.A = 1;\nmpc.storage = 1;\nmpc.svc = 1;", "line 30: mpc.A .*mpc.storage .*mpc.svc "),
    ],
)
def test_extras_that_would_matter_are_refused(read_text, extra, cause):
    with pytest.raises(CaseError, match=cause):
        read_text(RING + extra)


def test_conductance_is_split_and_the_asymmetric_parts_go_to_the_far_end():
    extras = {"branch_g": 0.02, "branch_g_asym": 0.06, "branch_b_asym": -0.1}
    case = ring_struct() | {field: [0, 0, 0, 0, value] for field, value in extras.items()}
    shunts = Network.from_model_data(read_case(case)).branches.shunts
    assert shunts[:, 4] == pytest.approx([0.01, 0.04 - 0.05j])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (edited(("\t3\t2\t15", "\t3\t0\t15")), "Bus type 0, .* bus 3"),
        (edited(("\t3\t2\t15", "\t3\t3\t15")), "further reference bus 1"),
        (RING + "mpc.ne_branch = [1 7 0.1 0.1];", "candidate lines"),
    ],
)
def test_notes(read_text, text, note):
    assert re.search(note, notes(read_text(text)))


def test_a_reference_bus_on_each_island_needs_no_note():
    assert not notes(INPUTS / "two_islands.m")


@pytest.mark.parametrize("name", ["base", "base.m", "saved", "saved.mat"])
def test_loadcase_takes_a_file_beside_the_case(read_text, tmp_path, name):
    (tmp_path / "base.m").write_text(RING)
    scipy.io.savemat(tmp_path / "saved.mat", {"mpc": ring_struct()})
    expected = ring_data()["elements"]
    expected["load"]["load_2"]["p_load"] = 80
    assert read_text(f"mpc = loadcase('{name}'); mpc.bus(2, 3) = 80;")["elements"] == expected


def test_loadcase_prefers_a_file_to_an_installed_case(read_text, tmp_path):
    assert len(read_text("mpc = loadcase('case9');")["elements"]["bus"]) == 9
    (tmp_path / "case9.m").write_text(RING)
    assert len(read_text("mpc = loadcase('case9');")["elements"]["bus"]) == 5


def test_loadcase_turns_version_1_into_version_2(read_text, tmp_path):
    (tmp_path / "old.m").write_text(edited(("'2'", "'1'")))
    data = read_text("mpc = loadcase('old'); mpc.branch(1, 12:13) = [-5 9];")
    assert data["elements"]["branch"]["1"]["angle_diff_max"] == 9


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("mpc = loadcase('ring');", "loop: ring.m loads ring.m"),
        ("mpc = loadcase('back');", "loop: ring.m loads back.m loads ring.m"),
        ("mpc = loadcase('absent');", "line 1: absent is neither a file beside this nor an inst"),
        ("mpc = loadcase('../base');", "not a path"),
        ("mpc = loadcase('base');" * (limits.MAX_LOADED_CASES + 1), "limit"),
        ("[a, b] = loadcase('base');", "in the form"),
        (
            "mpc = loadcase('base');\nmpc.branch(2, 3:4) = 0;",
            r"row 2 .*line 2\): branch 2 has zero",
        ),
    ],
)
def test_loadcase_faults(read_text, tmp_path, code, cause):
    (tmp_path / "base.m").write_text(RING)
    (tmp_path / "back.m").write_text("mpc = loadcase('ring');")
    with pytest.raises(CaseError, match=cause):
        read_text(code)
