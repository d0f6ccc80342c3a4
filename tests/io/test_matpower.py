"""The forms that a MATPOWER case takes, and the meaning of its columns."""

import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import read_case
from tests.io.support import RING, edited, piecewise, polynomial, ring_data, ring_struct

HEADER = "function mpc = ring\n"
VERSION_1 = (
    edited(
        (
            HEADER + "mpc.version = '2';",
            "function [baseMVA, bus, gen, branch, areas, gencost] = ring",
        )
    )
    .replace("mpc.", "")
    .replace("\t-360\t360", "")
)
DC_LINE = "mpc.dcline = [2 7 1 10 9 1 2 1 1 {} -3 4 -5 6 1 0.2];\n"


SAME_CASE = {
    "script": edited((HEADER, "clear all; clc\n")),
    "octave script": edited((HEADER, "1;\nfunction y = f(x)\n y = x;\nendfunction\n")),
    "other struct": RING.replace("mpc", "grid"),
    "other struct in a script": edited((HEADER, "")).replace("mpc", "grid"),
    "bracketed output": edited((HEADER, "function [mpc] = réseau-9 ()\n")),
    "default argument": edited(
        (HEADER, "function mpc = ring(base)\nif nargin < 1, base = 100; end\n"),
        ("A = 100", "A = base"),
    ),
    "return": RING + "return;\nmpc.baseMVA = 1;\n",
    "local function": RING + "function mpc = other\nfor i = 1:2, mpc.baseMVA = 1; end\n",
    "ended local function": RING + "end\nfunction mpc = other\nmpc.baseMVA = 1;\nend\n",
    "nested function": edited(("A = 100", "A = 1")) + "function f\nend\nmpc.baseMVA = 100;\nend",
    "changed copy": RING + "other = mpc; other.bus(:, 3) = 0;\n",
    "version 1": VERSION_1,
    "version 1, other names": VERSION_1.replace("branch", "lines"),
    "no version": edited(("mpc.version = '2';", "")),
    "numeric version": edited(("'2'", "2")),
    "no semicolons": RING.replace(";", ""),
    "octave comments": RING.replace(";\n", "; # 1 2 3; it's ]\n"),
    "notes": RING + "mpc.areas = [1 1]; mpc.note = 'a % b'; mpc.genfuel = {'coal'; \"gas\"};\n",
    "empty extensions": RING + "mpc.A = []; mpc.dcline = []; mpc.if.map = [];\n",
    "removed extension": RING + "mpc.A = [1 2]; mpc = rmfield(mpc, 'A');\n",
    "appended row": edited(("\t2\t0\t0\t3\t0.07\t21\t30;\n", ""))
    + "mpc.gencost = [mpc.gencost; 2 0 0 3 0.07 21 30];\n",
    "deleted row": edited(("mpc.bus = [", "mpc.bus = [9 1 5 5 0 0 1 1 0 110 1 1.1 0.9"))
    + "mpc.bus(mpc.bus(:, 1) == 9, :) = [];\n",
}


@pytest.mark.parametrize("form", SAME_CASE)
def test_other_ways_to_write_the_ring(read_text, form):
    assert read_text(SAME_CASE[form]) == ring_data()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_keep_bus_names(read_text, encoding, newline):
    names = "mpc.bus_name = {\n'Orléans';\n'O''Hare 5%';\n'a;b' % c…\n'}'; \"x\"};\n"
    buses = read_text((RING + names).replace("\n", newline).encode(encoding))["elements"]["bus"]
    assert [bus.pop("name") for bus in buses.values()] == ["Orléans", "O'Hare 5%", "a;b", "}", "x"]
    assert buses == ring_data()["elements"]["bus"]


def test_a_gzipped_file(read_text):
    assert read_text(gzip.compress(RING.encode()), "ring.m.gz") == ring_data()


def test_reactive_and_piecewise_costs(read_text):
    rows = "1 0 0 2 0 0 9 90; 2 0 0 1 7 0 0 0; 2 0 0 2 3 1 0 0; 2 0 0 4 0 0 0 5"
    first, second = read_text(RING + f"mpc.gencost = [{rows}];")["elements"]["generator"].values()
    assert (first["p_cost"], first["q_cost"]) == (piecewise((0, 0), (9, 90)), polynomial(1, 3))
    assert (second["p_cost"], second["q_cost"]) == (polynomial(7), polynomial(5, 0, 0))


def test_missing_costs_are_no_error(read_text):
    generators = read_text(RING[: RING.index("mpc.gencost")])["elements"]["generator"]
    assert ["p_cost" in unit for unit in generators.values()] == [False, False]


def test_a_dc_line_with_its_cost(read_text):
    extra = "mpc.dclinecost = [2 0 0 2 7 0]; mpc = toggle_dcline(mpc, 'on');"
    assert read_text(RING + DC_LINE.format("1 50") + extra)["elements"]["dc_branch"] == {
        "1": {"from_bus": "2", "to_bus": "7", "in_service": True, "p_min": 1, "p_max": 50}
        | {"qf_min": -3, "qf_max": 4, "qt_min": -5, "qt_max": 6, "pf": 10, "qf": 1, "qt": 2}
        | {"loss_constant": 1, "loss_factor": 0.2, "p_cost": polynomial(0, 7)}
    }


def test_negative_dc_limits_bound_the_power_delivered(read_text):
    line = read_text(RING + DC_LINE.format("-41 -9"))["elements"]["dc_branch"]["1"]
    # Sending -50 MW delivers -50 - 1 + 0.2 * 50 = -41 MW.
    assert (line["p_min"], line["p_max"]) == pytest.approx((-50, -10))


def test_one_sided_angle_limits_keep_their_zero(read_text):
    branches = read_text(RING + "mpc.branch(1:2, 12:13) = [0 30; 0 0];")["elements"]["branch"]
    limits = [(branches[k]["angle_diff_min"], branches[k]["angle_diff_max"]) for k in "12"]
    assert limits == [(0, 30), (-360, 360)]


def test_the_flows_of_a_solved_version_1_case_are_not_angle_limits(read_text):
    solved = VERSION_1 + "branch(:, 12:15) = repmat([5 6 7 8], 5, 1); gen(:, 11:14) = 3;"
    elements = read_text(solved)["elements"]
    expected = ring_data()["elements"]
    assert elements["branch"]["1"] == expected["branch"]["1"] | {"pf": 5, "qf": 6, "pt": 7, "qt": 8}
    assert elements["generator"] == expected["generator"]


def test_faults_out_of_service_do_not_matter(read_text):
    extra = """
        mpc.branch(end+1, :) = [1 99 0 0 NaN -1 0 0 0 0 0 9 -9];
        mpc.gen(end+1, :) = [99 0 0 -5 5 1 100 0 0 NaN];
        mpc.gencost(end+1, :) = [7 0 0 9 -1 0 0];
        mpc.bus(end+1, :) = [8 4 NaN 0 0 1 1 1 0 110 1 0 2];
    """
    case = read_case(read_text(RING + extra)).clone_in_service().data["elements"]
    assert case == ring_data()["elements"] | {"shunt": {}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited(("70\t22", "NaN\t22")), "line 7: load load_2 has NaN for p_load"),
        (edited(("70\t22", "70")), "line 7: this row has 12 entries"),
        (edited(("\t7\t1\t20", "\t7.5\t1\t20")), "line 10: 7.5 is not a valid bus number"),
        (edited(("\t7\t1\t20", "\t7\t5\t20")), "line 10: bus 7 has type 5"),
        (edited(("\t3\t0\t0\t90", "\t5\t0\t0\t90")), "line 15: generator 2 is at bus 5, which"),
        (edited(("120\t0;", "120\t130;")), "line 15: generator 2 has crossed limits: p_min 130"),
        (edited(("\t4\t7\t", "\t7\t7\t")), "line 23: branch 5 starts and ends at bus 7"),
        (edited(("0.07\t21", "-0.07\t21")), "line 28: in mpc.gencost, generator 2 has a concave"),
        (edited(("3\t0.07", "4\t0.07")), "line 28: in mpc.gencost, generator 2 has NCOST 4"),
        (edited(("A = 100", "A = 0")), "line 3: system has a baseMVA that is not positive"),
        (edited(("'2'", "'3'")), "line 2: mpc.version is '3'"),
        (RING.replace("0.", "0,").replace("1.", "1,"), "line 6: this row seems to use decimal"),
        (RING + "mpc.branch(2, 3:4) = 0;", "line 20 (changed on line 30): branch 2 has zero imp"),
        (RING + "mpc.branch(2, 11) = 2;", "line 20 (changed on line 30): branch 2 has status 2"),
        (RING + "mpc.bus(end+1, :) = mpc.bus(2, :);", "line 30: bus 2 is a duplicate"),
        (RING + "mpc.bus(1, :) = [];", "line 14: generator 1 is at bus 1, which is not in mpc.bus"),
        (RING + "mpc.bus(:, 13) = [];", "line 30: mpc.bus has 12 columns"),
        (RING + "mpc.A = [1 0];", "line 30: mpc.A holds user constraints"),
        (RING + "mpc.N = 1;", "line 30: mpc.N holds user costs"),
        (RING + "mpc.if.map = [1 2];", "line 30: mpc.if holds interface limits"),
        (RING + "mpc.reserves.req = 60;", "line 30: mpc.reserves holds reserves"),
        (RING + "mpc.softlims.RATE_A.cost = 9;", "line 30: mpc.softlims holds soft limits"),
        (RING + "mpc.storage = [1 0 0];", "line 30: mpc.storage holds storage"),
        (RING + "mpc.busdc = [1 0 0];", "line 30: mpc.busdc holds a DC grid"),
        (RING + "end\nmpc.baseMVA = 1;", "line 31: this stands after the end"),
        (edited(("'2'", "'1'"), ("-360", "-30")), "set mpc.version = '2' to apply them"),
        (RING[: RING.index("mpc.branch")], "there is no mpc.branch"),
        (edited((HEADER, "function s = ring\n")), "returns s, but never sets it"),
        (edited((HEADER, "")) + "other = mpc;", "several cases (mpc, other)"),
        ("% nothing\n", "holds no MATPOWER case"),
        ("", "the file is empty"),
    ],
    ids=lambda value: value[-45:],
)
def test_faults_are_located(read_text, text, message):
    with pytest.raises(CaseError, match=f"^ring.m.*{re.escape(message)}"):
        read_text(text)


def test_a_file_cut_inside_a_table_is_never_read(read_text):
    for table in re.finditer(r"\[.*?\]", RING, re.DOTALL):
        for end in range(table.start() + 1, table.end(), 3):
            with pytest.raises(CaseError, match="cut off"):
                read_text(RING[:end])


@pytest.mark.parametrize("as_lists", [False, True])
def test_a_pypower_dictionary_is_read_and_left_alone(as_lists):
    case = {k: np.asarray(v).tolist() if as_lists else v for k, v in ring_struct().items()}
    assert read_case(case).data["elements"] == ring_data()["elements"]
    np.testing.assert_equal(case, ring_struct())


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("name", ["mpc", "results", None])
def test_mat_files(tmp_path, compress, name):
    variables = {name: ring_struct()} if name else ring_struct()
    scipy.io.savemat(tmp_path / "ring.mat", variables, do_compression=compress)
    assert read_case(tmp_path / "ring.mat").data == ring_data()


@pytest.mark.parametrize("dtype", [object, str])
def test_mat_files_keep_bus_names(tmp_path, dtype):
    names = ["Orléans", "b", "c", "d", "e"]
    case = ring_struct() | {"bus_name": np.array(names, dtype=dtype)}
    scipy.io.savemat(tmp_path / "ring.mat", {"mpc": case})
    assert [bus["name"] for _, bus in read_case(tmp_path / "ring.mat").elements("bus")] == names


def test_sparse_user_constraints_are_refused(tmp_path):
    case = ring_struct() | {"A": scipy.sparse.csc_matrix(np.ones((1, 14)))}
    scipy.io.savemat(tmp_path / "ring.mat", {"mpc": case})
    for source in (case, tmp_path / "ring.mat"):
        with pytest.raises(CaseError, match="mpc.A holds user constraints"):
            read_case(source)


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(600), "a.mat", "-v7"),
        (b"# Created by Octave", "a.mat", "-v7"),
        (b"title", "a.epc", "GE PSLF .* not read; convert it"),
        (b"PK\3\4\0\0\0\0", "a.m", "not a text file"),
        (gzip.compress(RING.encode())[:-20], "a.m.gz", "cut off"),
    ],
    ids=["hdf5", "octave", "pslf", "binary", "gzip"],
)
def test_other_formats_are_named(read_text, content, name, cause):
    with pytest.raises(CaseError, match=cause):
        read_text(content, name)
