"""Stopping, resuming, and the folders that a study refuses."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

import pyomo_opfcvx as opf
from pyomo_opfcvx.cli import main
from tests.studies import support
from tests.studies.support import BROKEN, CASES, KEYWORDS, RING, contents, wait_until

VERSION_1 = Path(__file__).parent / "version1"


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_study_that_is_interrupted_then_killed_resumes_to_the_same_table(unbroken, tmp_path):
    def finished():
        return len(list(tmp_path.glob("runs/*.json")))

    def hear_interrupts():  # a shell's background jobs ignore them
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    for stop, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        goal = finished() + 2
        with subprocess.Popen(
            support.command(tmp_path), stderr=subprocess.PIPE, text=True, preexec_fn=hear_interrupts
        ) as study:
            try:
                wait_until(lambda goal=goal: finished() >= goal)
                (worker,) = psutil.Process(study.pid).children()
                worker.suspend()  # so the study cannot finish meanwhile
                with pytest.raises(opf.OptionError, match="another study is running"):
                    opf.study(CASES, tmp_path, **KEYWORDS)
                study.send_signal(stop)
                assert study.wait(60) == status
                assert "Traceback" not in study.stderr.read()
            finally:
                study.kill()
        if stop == signal.SIGKILL:
            worker.resume()
        wait_until(lambda worker=worker: is_gone(worker))
        assert len(opf.read_study(tmp_path)) == finished() < support.RUNS

    kept = contents(tmp_path / "runs")
    resumed = opf.study(CASES, tmp_path, jobs=2, **KEYWORDS)
    assert support.without_timings(resumed) == support.without_timings(unbroken[0])
    assert kept.items() <= contents(tmp_path / "runs").items()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 6}, "seed is 5 there and 6 here"),
        ({"min_resistance": 1e-5}, "min_resistance"),
        ({"time_limit": 9}, "time_limit"),
        ({"cases": CASES[:2]}, "cases only there: two_optima"),
    ],
)
def test_other_settings_are_refused(unbroken, change, message):
    before = contents(out := unbroken[1])
    with pytest.raises(opf.OptionError, match=message):
        opf.study(**{"cases": CASES, "out": out} | KEYWORDS | change)
    assert contents(out) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("results.csv", "mine", "not a study"),
        ("study.json", "[", "damaged"),
        ("study.json", json.dumps({"format": "pyomo-opfcvx study", "version": 2}), "upgrade"),
        ("study.json", json.dumps({"format": "pyomo-opfcvx study", "version": 1}), "damaged"),
    ],
)
def test_a_foreign_folder_is_left_alone(tmp_path, capsys, name, text, message):
    (tmp_path / name).write_text(text)
    assert main(["study", str(RING), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, text)]


def resume_version_1(out, cases):
    spreads = {"scenarios": 1, "load_spread": 0.1, "cost_spread": 0.2, "seed": 3}
    return opf.study(cases, out, relaxations="ropf3", load_scales=[1, 1.1], **spreads)


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "old")


def test_a_version_1_folder_reads_verifies_and_resumes(old):
    stored = opf.read_study(old)
    assert stored["verdict"].tolist()[-1] == "error" and stored["load_scale"][1] == 1.1
    assert opf.verify(old / stored["certificate"][1], old / stored["network"][1]).valid
    (old / stored["certificate"][1]).unlink()
    resumed = resume_version_1(old, [RING, BROKEN])
    assert resumed["seconds"][0] == stored["seconds"][0]
    assert resumed["seconds"][1] != stored["seconds"][1]
    paths = resumed.dropna(subset="certificate")[["certificate", "network"]].to_numpy()
    assert [json.loads((old / one).read_text())["version"] for one, _ in paths] == [1, 2]
    assert all(opf.verify(old / one, old / network).valid for one, network in paths)
    # The same cost shows that the same random scenario was drawn.
    assert resumed["upper_bound"][1] == pytest.approx(stored["upper_bound"][1])


def test_a_changed_case_is_refused_but_a_mended_one_is_run(old, tmp_path):
    edited, mended = tmp_path / "ring.m", tmp_path / "cut_short.m"
    for path in (edited, mended):
        path.write_text(RING.read_text().replace("\t70\t", "\t71\t"))
    before = contents(old)
    with pytest.raises(opf.OptionError, match="ring has changed"):
        resume_version_1(old, [edited, mended])
    assert contents(old) == before
    frame = resume_version_1(old, [RING, mended])
    assert len(frame) == 4 and frame["upper_bound"].notna().all()


def test_a_damaged_row_is_named(old):
    (old / "runs" / "cut_short.json").write_text("{")
    with pytest.raises(opf.OptionError, match=r"cut_short\.json is damaged; delete it"):
        opf.read_study(old)


def stored_settings(out):
    return json.loads((out / "study.json").read_text())["settings"]


def test_an_old_folder_keeps_the_defaults_that_it_began_with(old, tmp_path):
    (cases := tmp_path / "cases").mkdir()
    for source, name in ((RING, "ring.m"), (BROKEN, "cut_short.m"), (BROKEN, "ring.raw")):
        shutil.copy(source, cases / name)  # that release passed over a .raw file
    flags = "--relaxation ropf3 --load-scale 1,1.1 --scenarios 1 --load-spread 0.1 "
    command = [
        "study",
        str(cases),
        "--out",
        str(old),
        *f"{flags} --cost-spread 0.2 --seed 3".split(),
    ]
    runs = contents(old / "runs")
    for more in ([], ["--conic-solver", "clarabel", "--flow-limit", "apparent"]):
        assert main(command + more) == 1  # for the broken file
        assert stored_settings(old) == stored_settings(VERSION_1)
        assert contents(old / "runs") == runs
    assert main([*command, "--flow-limit", "current"]) == 2


def test_a_new_folder_tells_a_choice_from_a_default(unbroken):
    assert stored_settings(out := unbroken[1])["conic_solver"] == "auto"
    with pytest.raises(opf.OptionError, match="conic_solver is auto there and clarabel here"):
        opf.study(CASES, out, conic_solver="clarabel", **KEYWORDS)


def test_old_rows_have_todays_columns(old, unbroken):
    stored = opf.read_study(old)
    assert list(stored.columns) == list(unbroken[0].columns)
    assert stored["history"].isna().all()


def test_a_file_that_could_not_be_read_may_be_left_out(old):
    assert resume_version_1(old, [RING])["case"].tolist() == ["ring", "ring"]
    assert not (old / "runs" / "cut_short.json").exists()


def test_a_file_is_run_once_it_can_be_read(old):
    refusal = json.loads((old / "runs" / "cut_short.json").read_text()) | {"case": "ring"}
    (old / "runs" / "ring.json").write_text(json.dumps(refusal))
    assert opf.read_study(old)["verdict"].tolist() == ["error", "error"]
    assert resume_version_1(old, [RING, BROKEN])["upper_bound"].notna().tolist() == [1, 1, 0]


def test_a_table_that_is_open_in_a_spreadsheet_does_not_stop_the_study(old, monkeypatch, capsys):
    def as_on_windows(source, target):
        if Path(target).name == "results.csv":
            raise PermissionError(13, "Access is denied")
        os.rename(source, target)

    (old / "runs" / "ring.scenario1.ropf3.json").unlink()
    (old / "results.csv").write_text("stale")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        assert len(resume_version_1(old, [RING, BROKEN])) == 3
    assert "results.csv: Access is denied. Every run is kept" in capsys.readouterr().err
    assert (old / "report.html").exists() and (old / "results.csv").read_text() == "stale"
    resume_version_1(old, [RING, BROKEN])
    assert len((old / "results.csv").read_text().splitlines()) == 4
    assert "Access is denied" not in capsys.readouterr().err
