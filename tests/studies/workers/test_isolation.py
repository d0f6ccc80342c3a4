"""A run that crashes, hangs or runs out of memory costs one row."""

import json

import pytest

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.workers import processes
from tests.studies.support import renamed_ring

# Workers inherit sys.path, so each loads this at start-up. The case's name chooses the fault.
FAULTY_SOLVER = """
import json, os, signal, time
import threadpoolctl
from pyomo_opfcvx.certification import driver
from pyomo_opfcvx.solvers.interior import compiling

certify = driver.certify

def faulty(data, **keywords):
    name = data.data["system"]["model_name"]
    os.write(1, b"solver noise\\n")
    if name == "crash":
        os._exit(3)
    if name == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if name == "hang":
        time.sleep(600)
    if name == "fine":
        with compiling._announced():
            time.sleep(float(os.environ.get("COMPILE_SECONDS", 0)))
    if name == "memory":
        raise MemoryError
    result = certify(data, **keywords | {"close_gap": False})
    result.interrupted = name == "interrupted"
    blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    threads = [max(blas), int(os.environ["NUMBA_NUM_THREADS"]), keywords["jobs"]]
    has_no_input = os.path.samestat(os.fstat(0), os.stat(os.devnull))
    result.notes = [json.dumps([os.getpid(), threads, keywords["close_gap"], has_no_input])]
    return result

driver.certify = faulty
"""


@pytest.fixture(autouse=True)
def faulty_solver(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(FAULTY_SOLVER)
    monkeypatch.syspath_prepend(tmp_path)


def test_each_fault_costs_one_row_that_says_why(monkeypatch):
    monkeypatch.setattr(processes, "_GRACE_SECONDS", 0.0)
    monkeypatch.setenv("COMPILE_SECONDS", "4")  # longer than a run may take
    reasons = {
        "crash": "crashed with exit status 3 (its last output: solver noise)",
        "killed": "ran out of memory",
        "hang": "hung",
        "memory": "ran out of memory",
    }
    cases = [renamed_ring(name) for name in (*reasons, "fine", "also fine")]
    frame = opf.study(cases, time_limit=2.5, close_gap=True).set_index("case")
    assert (frame["verdict"] == "error").tolist() == [True] * 4 + [False] * 2
    for name, reason in reasons.items():
        assert reason in frame.loc[name, "reason"]
    first, second = (json.loads(notes[0]) for notes in frame["notes"][-2:])
    assert first == second  # one process did both
    assert first[1:] == [[1, 1, 1], True, True]


def test_an_interrupted_run_leaves_no_row(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        opf.study([renamed_ring("fine"), renamed_ring("interrupted")], tmp_path / "out")
    assert opf.read_study(tmp_path / "out")["case"].tolist() == ["fine"]
    assert len((tmp_path / "out" / "results.csv").read_text().splitlines()) == 2


def test_workers_that_cannot_start_stop_the_study_and_leave_no_row(tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os.write(2, b'no BLAS'); os._exit(1)")
    with pytest.raises(opf.SolverUnavailableError, match="cannot start a worker.*no BLAS"):
        opf.study(renamed_ring("fine"), tmp_path / "out")
    assert opf.read_study(tmp_path / "out").empty
