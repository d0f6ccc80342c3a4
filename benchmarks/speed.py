"""Our speed as ratios to others', from data in memory to the result, building the model included.

    python benchmarks/speed.py [ROW[:CASE,CASE] ...] [--prototype FOLDER] [--repeats 3] [--cpu]

Contenders take turns, each run in a fresh forked process, on one thread except in `two-cores`.
With no ROW, all are run but `large` and `two-cores`. `peers` needs the `benchmarks` extra.
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")

import argparse
import runpy
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import geometric_mean, median
from unittest import mock

import numpy as np
import scipy.sparse as sp
from common import HERE, PREFIX, Table, hardware, isolated
from matplotlib.figure import Figure

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.cases.local_opf import LocalOPF
from pyomo_opfcvx.certification.relaxation import relaxed_problem
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.solvers.conic.backends import for_objectives
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicSettings, Segment
from pyomo_opfcvx.solvers.control import Budget

SLOW_SECONDS = 20  # a contender slower than this is run once
PROBES, CLARABEL_PROBES = 8, 2


class Race:
    def __init__(self, repeats, clock, prototype):
        self.repeats, self.clock, self.prototype, self.ratios = repeats, clock, prototype, {}
        ours, theirs = ("ours s", "ours MB"), ("other", "other s", "other MB")
        self.table = Table("speed", "work", "case", *ours, *theirs, "ratio", "other's result")

    def medians(self, *tasks):
        runs = [[] for _ in tasks]
        for _ in range(self.repeats):
            for task, earlier in zip(tasks, runs):
                if not earlier or earlier[0][1] < SLOW_SECONDS:
                    earlier.append(isolated(task, clock=self.clock))
        return [(r[0][0], median(x[1] for x in r), median(x[2] for x in r)) for r in runs]

    def run(self, work, case, ours, shares=(1, 1), **others):
        """Our time and the others' are divided by `shares`. A failure has no ratio."""
        (value, seconds, memory), *rest = self.medians(ours, *others.values())
        if not isinstance(value, float):
            raise SystemExit(f"{work} on {case}: {value}")
        seconds /= shares[0]
        first = work, case, f"{seconds:.3g}", f"{memory:.0f}"
        if not others:
            self.table.add(*first, *"-----")
        for other, (theirs, their_seconds, their_memory) in zip(others, rest):
            their_seconds /= shares[1]
            last = "-", theirs
            if isinstance(theirs, float):
                ratio = self.ratios.setdefault((work, other), {})[case] = their_seconds / seconds
                last = f"{ratio:.2f}", f"{theirs / value - 1:+.0e}" if value else "-"
            self.table.add(*first, other, f"{their_seconds:.3g}", f"{their_memory:.0f}", *last)

    def against_prototype(self, case):
        return {"prototype": self.prototype(case)} if self.prototype else {}


def load_prototype(folder):
    """A function from a case's name to a task that bounds it. The folder has `interior.py`."""
    sys.path.insert(0, folder)
    interior, cases = import_module("interior"), import_module("cases")

    def task(case):
        tables = cases.load(PREFIX + case)
        return lambda: float(interior.run(interior.Problem(cases.Net(tables)))[0])

    task("14_ieee")()  # compiles
    return task


def read(case):
    return opf.read_case(PREFIX + case)


def bound(data, relaxation="chordal", solver="auto"):
    return opf.bound(data, relaxation, conic_solver=solver).lower_bound


def chordal(race, case):
    task = partial(bound, read(case))
    clarabel = partial(task, solver="clarabel")
    race.run("chordal", case, task, Clarabel=clarabel, **race.against_prototype(case))


def ropf3(race, case):
    task = partial(bound, read(case), "ropf3")
    race.run("ROPF 3", case, task, Clarabel=partial(task, solver="clarabel"))


def large(race, case):
    race.run("large chordal", case, partial(bound, read(case)), **race.against_prototype(case))


def two_cores(race, case):
    data = read(case)

    def task():
        os.environ.update(OMP_NUM_THREADS="2", NUMBA_NUM_THREADS="2")
        return bound(data)

    race.run("chordal on two cores", case, task, **race.against_prototype(case))


def probe_problem(case):
    """The chordal relaxation with line cuts, among the points that cost no more than the AC one."""
    spy = mock.Mock(wraps=relaxed_problem.solve_scaled)
    with mock.patch.object(relaxed_problem, "solve_scaled", spy):
        opf.bound(PREFIX + case, "chordal", cuts=True)
    _, problem, _, unit = spy.call_args_list[0].args
    if problem.squares.any():
        raise SystemExit(f"{case} has quadratic costs, and this row's cut-off is linear")
    room = np.array([local(read(case)) - problem.constant])
    cutoff = sp.csr_array(-problem.linear[None] / unit), room / unit, Segment(Cone.NONNEGATIVE, 1)
    return problem.scaled(0.0).with_rows(*cutoff)


def probe(race, case):
    """The time to bound one entry of W, with its share of the set-up."""
    problem, graph = probe_problem(case), load_network(PREFIX + case, {}).graph
    entries = np.random.default_rng(0).choice(graph.product_count, PROBES, replace=False)
    objectives = np.eye(len(problem.lower))[entries] * np.resize([1, -1], (PROBES, 1))

    def task(solver, count):
        solve = for_objectives(solver, problem, ConicSettings(tolerance=1e-6))
        return [float(linear @ solve(linear).x) for linear in objectives[:count]][0]

    ours, theirs = partial(task, "auto", PROBES), partial(task, "clarabel", CLARABEL_PROBES)
    race.run("one probe", case, ours, (PROBES, CLARABEL_PROBES), Clarabel=theirs)


def battery(race, periods):
    build = runpy.run_path(str(HERE.parent / "examples" / "battery_day.py"))["build"]
    task = partial(bound, build(int(periods)))
    race.run("battery model", f"{periods} periods", task, Clarabel=partial(task, solver="clarabel"))


def local(data):
    found = LocalOPF(load_network(data, {})).solve(None, Budget())
    return found.cost if found.violation.is_tolerable else "failed: not feasible"


def peers(race, case):
    others, data = import_module("peers"), read(case)
    for warm_up in (others.egret_polar, others.egret_soc):
        warm_up(read("5_pjm"))
    race.run("ROPF 3", case, partial(bound, data, "ropf3"), Egret=partial(others.egret_soc, data))
    egret = partial(others.egret_polar, data)
    pypower = partial(others.pypower, others.pypower_case(data))
    race.run("local AC", case, partial(local, data), Egret=egret, PYPOWER=pypower)


def zero_gap(race, case):
    data = read(case)
    race.run("local AC", case, partial(local, data), certify=lambda: opf.certify(data).upper_bound)


def verify(race, case):
    with tempfile.TemporaryDirectory() as folder:
        opf.bound(data := read(case)).save(path := Path(folder) / "certificate.json")
        check = partial(opf.verify, path, PREFIX + case)
        race.run("verify", case, lambda: check().lower_bound, chordal=partial(bound, data))


def start_up(race, flag):
    def command(*words):
        return float(subprocess.run([sys.executable, *words], capture_output=True).returncode)

    pyomo = partial(command, "-c", "import pyomo.environ")
    race.run(flag, "-", partial(command, "-m", "pyomo_opfcvx", flag), pyomo=pyomo)


ROWS = {
    "chordal": (chordal, "1354_pegase,1888_rte,2000_goc,2383wp_k,2869_pegase"),
    "probe": (probe, "89_pegase,118_ieee,162_ieee_dtc,300_ieee"),
    "ropf3": (ropf3, "1354_pegase,2869_pegase,9241_pegase"),
    "battery": (battery, "24"),
    "peers": (peers, "1354_pegase,2383wp_k,2869_pegase"),
    "zero-gap": (zero_gap, "200_activ,500_goc"),
    "verify": (verify, "1354_pegase"),
    "start-up": (start_up, "--help"),
    "large": (large, "6515_rte,9241_pegase,13659_pegase,10000_goc"),
    "two-cores": (two_cores, "30000_goc"),
}


def plot(ratios, path):
    shown = {key: v for key, v in ratios.items() if key[1] in ("Clarabel", "Egret", "PYPOWER")}
    figure = Figure(figsize=(7, 0.8 + 0.25 * sum(map(len, shown.values()))), layout="constrained")
    axes = figure.subplots()
    for (work, other), cases in shown.items():
        labels = [f"{work}, {case}, against {other}" for case in cases]
        axes.bar_label(axes.barh(labels, list(cases.values())), fmt=" %.1f")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("the other's time divided by ours")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS)[:-2], help=", ".join(ROWS))
    parser.add_argument("--prototype", help="the folder of a reference solver to race against")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    chosen = [row.partition(":") for row in arguments.rows]
    if unknown := [name for name, _, _ in chosen if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    warnings.simplefilter("ignore")
    print(hardware())
    for solver in ("interior", "clarabel"):  # imports and compiling are not timed
        opf.certify(read("5_pjm"), conic_solver=solver)
    prototype = arguments.prototype and load_prototype(arguments.prototype)
    clock = time.process_time if arguments.cpu else time.perf_counter
    race = Race(arguments.repeats, clock, prototype)
    for name, _, cases in chosen:
        row, usual = ROWS[name]
        for case in (cases or usual).split(","):
            row(race, case)
    print()
    for (work, other), ratios in race.ratios.items():
        print(f"{work} against {other}, geometric mean: {geometric_mean(ratios.values()):.2f}")
    if arguments.plot:
        plot(race.ratios, arguments.plot)


if __name__ == "__main__":
    main()
