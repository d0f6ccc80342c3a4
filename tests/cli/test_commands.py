"""Exit statuses, strict JSON and error messages of the commands."""

import json
import os
import select
import signal
import subprocess
import sys

import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.cli import main
from tests.networks import DATA, INPUTS, OVERLOADED, RING, RING_COST

PJM = "pglib_opf_case5_pjm"
PLAIN = DATA / "certificates" / "plain.json"
KEYS = {
    *("verdict", "upper_bound", "max_violation", "lower_bound", "bound_method"),
    *("gap", "zero_duality_gap", "seconds"),
}
COMMANDS = [
    ["certify"],
    ["bound"],
    ["compare"],
    ["loadability"],
    ["inspect"],
    ["recover"],
    ["place-shifters", "--count", "1"],
    ["verify", PLAIN],
]


@pytest.fixture
def run(capfd):
    """The exit status and both streams, with whatever a solver's own code prints."""

    def command(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return command


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.mark.parametrize(
    ("arguments", "status", "verdict"),
    [
        (["certify", RING], 0, "certified"),
        (["certify", PJM, "--relaxation", "sdp"], 0, "bounded"),
        (["certify", PJM, "--tol", "0.06"], 0, "certified"),
        (["certify", PJM, "--close-gap", "--jobs", "1"], 0, "certified"),
        (["certify", RING, "--starts", "3", "--relaxation", "dual"], 0, "certified"),
        (["certify", RING, "--oversatisfy", "--shifters", "all"], 0, "certified"),
        (["certify", OVERLOADED], 0, "infeasible"),
        (["certify", RING, "--time-limit", "0"], 1, "inconclusive"),
        (["bound", RING, "--relaxation", "ropf3", "--cuts"], 0, "bounded"),
        (["bound", RING, "--relaxation", "dual"], 0, "bounded"),
        (["bound", OVERLOADED], 0, "infeasible"),
        (["bound", RING, "--time-limit", "0"], 1, "inconclusive"),
        (["compare", PJM], 0, "bounded"),
        (["compare", OVERLOADED], 0, "infeasible"),
        (["compare", RING, "--time-limit", "0"], 1, "inconclusive"),
        (["recover", RING, "--oversatisfy", "--shifters", "all"], 0, "certified"),
        (["recover", PJM], 1, "inconclusive"),
        (["place-shifters", RING, "--count", "1"], 0, "certified"),
        (["place-shifters", OVERLOADED, "--count", "1"], 0, "infeasible"),
        (["place-shifters", RING, "--count", "1", "--time-limit", "0"], 1, "inconclusive"),
        (["verify", PLAIN, RING], 0, "certified"),
        (["verify", PLAIN, PJM], 1, "inconclusive"),
    ],
)
def test_status_and_output(run, arguments, status, verdict):
    found, output, errors = run(*arguments, "--json")
    assert (found, strict(output)["verdict"], errors) == (status, verdict, "")
    assert set(strict(output)) >= KEYS
    found, output, errors = run(*arguments)
    word = ("verified", "rejected")[status] if arguments[0] == "verify" else verdict
    assert (found, errors) == (status, "")
    assert f": {word}. " in output.splitlines()[0]


def test_inspect(run):
    status, output, _ = run("inspect", RING, "--json", "--oversatisfy", "--shifter", "2-3")
    assert (status, strict(output)["guarantee"]) == (0, "Theorem 5")
    status, output, _ = run("inspect", RING)
    assert status == 0
    assert "--oversatisfy" in output


def test_json_keys_are_the_attributes_of_the_python_result(run):
    flags = "--objective generation --min-resistance 0.03 --flow-limit current --shifter 3-2"
    flags += " --oversatisfy-reactive 2,4 --oversatisfy-penalty 3"
    printed = strict(run("certify", RING, "--json", *flags.split())[1])
    result = opf.certify(
        RING,
        objective="generation",
        min_resistance=0.03,
        flow_limit="current",
        shifters=["3-2"],
        oversatisfy_reactive=[2, 4],
        oversatisfy_penalty=3,
    )
    for key in set(printed) - {"seconds", "steps", "history"}:
        assert printed[key] == getattr(result, key), key


def test_files_that_one_command_writes_serve_the_next(run, tmp_path):
    certificate, solution = tmp_path / "certificate.json", tmp_path / "solution.json"
    assert run("certify", RING, "--output", certificate, "--save-solution", solution)[0] == 0
    assert run("verify", certificate, RING)[0] == 0
    submitted = strict(run("certify", RING, "--solution", solution, "--json")[1])["submitted"]
    assert (submitted["feasible"], submitted["cost"]) == (True, approx(RING_COST))


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ([INPUTS / "unknown_bus.m"], "bus 12"),
        (["pglib_opf_case5_pjn"], PJM),
        ([RING, "--min-resistance", "nan"], "min_resistance"),
        ([RING, "--flow-limit", "thermal"], "apparent"),
        ([], "CASE"),
    ],
)
def test_bad_input_is_status_2_with_a_message(run, command, arguments, named):
    status, output, errors = run(*command, *arguments, "--json")
    assert (status, output) == (2, "")
    assert named in errors
    assert "Traceback" not in errors


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["bound", "case118", "--relaxation", "ropf1"], "chordal"),
        (["certify", RING, "--shifter", "1-3"], "not a line"),
        (["certify", "case4gs"], "--objective generation"),
        (["certify", RING, "--output", DATA / "no" / "such" / "folder.json"], "cannot write"),
        (["verify", DATA / "absent.json", RING], "cannot read"),
        (["verify", RING, RING], "not a certificate"),
        (["place-shifters", RING, "--count", "0"], "count"),
        (["certify", RING, "--closegap"], "did you mean --close-gap?"),
        (["study", RING, "--out", "x", "--max_buses=9"], "did you mean --max-buses?"),
        (["certify", RING, "--tol", "1%"], "write 0.01"),
        (["certify", RING, "--show", "volts"], "buses, generators, branches"),
        (["certify", RING, "--save-solution", "out.xlsx"], ".csv"),
        (["certfy", RING], "did you mean certify?"),
        (["certify", "ieee14"], "are pglib_opf_case14_ieee,"),
        (["certify", "pglib_opf_case30"], "pglib_opf_case30_ieee"),
    ],
)
def test_other_mistakes(run, arguments, named):
    status, output, errors = run(*arguments)
    assert (status, output) == (2, "")
    assert named in errors


def test_the_solution_fits_80_columns(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    _, output, _ = run(
        "certify", PJM, "--relaxation", "soc", "--show", "buses,gens", "--show", "branches"
    )
    tables = [line for line in output.splitlines()[1:] if not line.endswith(".")]
    assert max(map(len, tables)) <= 80
    for words in ("rating_long_term", "240 MVA", "100.0%", "$/MWh", "qlmp", "p_max", "--close-gap"):
        assert words in output


def test_shown_tables_join_the_json(run):
    printed = strict(run("certify", RING, "--show", "branches", "--json")[1])
    assert [row["rating"] for row in printed["tables"]["branches"]] == [None] * 5


def test_infeasible_points_to_loadability(run):
    assert "opfcvx loadability" in run("certify", OVERLOADED, "--show", "all")[1]
    status, output, _ = run("loadability", OVERLOADED, "--json")
    assert status == 0
    assert 0 < strict(output)["reached"] <= strict(output)["limit"] < 120 / 175


def test_cases(run):
    assert sorted(run("cases")[1].split()) == opf.case_names()
    sizes = ["200", "500", "2000", "10k", "25k", "70k"]
    assert run("cases", "ACTIVSg")[1].split() == [f"case_ACTIVSg{size}" for size in sizes]
    assert run("cases", "PJM")[1].split() == [PJM, f"{PJM}__api", f"{PJM}__sad"]
    assert strict(run("cases", "*5_pjm", "--json")[1]) == {"cases": [PJM]}
    status, output, errors = run("cases", "ieee14")
    assert (status, output) == (0, "")
    assert "pglib_opf_case14_ieee" in errors


def test_the_case_file_is_never_overwritten(run, tmp_path):
    (case := tmp_path / "ring.m").write_bytes(RING.read_bytes())
    assert run("certify", case, "--output", case)[0] == 2
    assert case.read_bytes() == RING.read_bytes()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_ctrl_c_ends_with_the_bounds_so_far(tmp_path):
    """The live progress on a terminal tells when the search is under way."""
    case, certificate = "pglib_opf_case118_ieee__api", tmp_path / "certificate.json"
    flags = ["--close-gap", "--jobs", "1", "--relaxation", "ropf3", "--output", certificate]
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "pyomo_opfcvx", "certify", case, *flags],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "80"},
        # A shell's background jobs inherit an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            shown, is_sent = b"", False
            while process.poll() is None:
                if select.select([screen], [], [], 0.1)[0]:
                    shown += os.read(screen, 1 << 16)
                if b"tightening" in shown and not is_sent:
                    process.send_signal(signal.SIGINT)
                    is_sent = True
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
        assert process.returncode == 0
        assert b"was interrupted" in process.stdout.read()
    assert b"Traceback" not in shown
    assert b"0:00:" in shown[shown.index(b"tightening") :]
    checked = opf.verify(certificate, case)
    assert (checked.valid, checked.verdict) == (True, "bounded")
    assert 1.8e5 < checked.lower_bound < checked.upper_bound == approx(2.4961e5, rel=1e-4)
