"""What the tests of studies share."""

import itertools
import json
import sys
import time
from pathlib import Path

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.runs import Run
from pyomo_opfcvx.studies.tables.rows import to_frame
from pyomo_opfcvx.studies.text import records

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
RING, BROKEN = INPUTS / "ring.m", INPUTS / "cut_short.m"

# One study, as keywords and as a command, that several tests must reproduce.
CASES = [RING, BROKEN, INPUTS / "two_optima.m"]
KEYWORDS = {"relaxations": ["ropf3", "chordal"], "load_scales": [1, 0.9], "scenarios": 2, "seed": 5}
FLAGS = ["--relaxation", "ropf3,chordal", "--load-scale", "1,0.9", "--scenarios=2", "--seed=5"]
RUNS = 17


def arguments(out):
    return ["study", *map(str, CASES), *FLAGS, "--out", str(out)]


def command(out):
    return [sys.executable, "-m", "pyomo_opfcvx", *arguments(out)]


def without_timings(frame):
    def strip(value):
        if isinstance(value, dict):
            return {key: strip(item) for key, item in value.items() if key != "seconds"}
        return [strip(item) for item in value] if isinstance(value, list) else value

    return strip(records(frame))


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


def renamed_ring(name, bus="2"):
    """The ring, with its own name and that of a bus on its cycle replaced."""
    text = json.dumps(opf.read_case(RING).data)
    data = json.loads(text.replace('bus": "2"', f'bus": {json.dumps(bus)}'))
    buses = data["elements"]["bus"]
    buses[bus] = buses.pop("2")
    data["system"]["model_name"] = name
    return data


def made_up_study(buses_by_case, relaxations, load_scales):
    """A table with no solve behind it. Its gaps are 1%, 1.25%, 1.5% and so on."""
    rows = []
    for k, (case, scale, name) in enumerate(
        itertools.product(buses_by_case, load_scales, relaxations)
    ):
        gap = 0.01 + 0.0025 * k
        bounds = {"upper_bound": 2e6, "lower_bound": 2e6 * (1 - gap), "gap": gap, "tol": 1e-4}
        rest = {"buses": buses_by_case[case], "verdict": "bounded", "reason": "", "seconds": 1 + k}
        rows.append(Run(case, name, scale, 0).row(**bounds, **rest))
    return to_frame(rows)
