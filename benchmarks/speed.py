"""Our speed as ratios to the peers', from data in memory to the result, on one thread each.

    python benchmarks/speed.py [--repeats 3] [--plot FILE]

Contenders take turns, each run in a fresh forked process. Needs the `benchmarks` extra.
"""

import os

os.environ.update(
    dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
)

import argparse
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import peers
from common import PREFIX, Table, hardware, isolated
from matplotlib.figure import Figure

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.best_bounds import BestBounds
from pyomo_opfcvx.certification.cases.local_opf import LocalOPF, opf_model
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.control import Budget

LARGE = ("1354_pegase", "2383wp_k", "2869_pegase")
SLOW_SECONDS = 20  # a contender slower than this is run once


def local(data):
    found = LocalOPF(load_network(data, {})).solve(None, Budget())
    return found.cost if found.violation.is_tolerable else "failed: not feasible"


def bound(relaxation, data):
    return opf.bound(data, relaxation).lower_bound


def share_outside_solver(data):
    """Handing the matrices to Clarabel, and its own set-up, count as the solver's."""
    standing = BestBounds()
    search = Search(network := load_network(data, {}), standing)
    relaxed = search.relax("chordal", opf.Chordal().layout(network.graph))
    search.certificate(bound_only=True)
    return 1 - relaxed.solver_seconds / standing.budget.elapsed


def compiled(data):
    return float(len(ConicModel(opf_model(load_network(data, {}), opf.ROPF3())).problem.offset))


def allocated(data):
    """Peak bytes, traced: a small model hides in memory that the process already holds."""
    tracemalloc.start()
    compiled(data)
    return tracemalloc.get_traced_memory()[1]


def command(*words):
    return float(subprocess.run([sys.executable, *words], capture_output=True).returncode)


class Race:
    def __init__(self, repeats):
        self.repeats, self.ratios = repeats, {}
        columns = (
            "work",
            "case",
            "ours s",
            "ours MB",
            "peer",
            "peer s",
            "peer MB",
            "peer / ours",
            "peer's result",
        )
        self.table = Table("speed", *columns)

    def medians(self, *tasks):
        runs = [[] for _ in tasks]
        for _ in range(self.repeats):
            for task, earlier in zip(tasks, runs):
                if not earlier or earlier[0][1] < SLOW_SECONDS:
                    earlier.append(isolated(task))
        return [(r[0][0], median(x[1] for x in r), median(x[2] for x in r)) for r in runs]

    def run(self, work, case, ours, **others):
        (value, seconds, memory), *rest = self.medians(ours, *others.values())
        if not isinstance(value, float):
            raise SystemExit(f"{work} on {case}: {value}")
        for peer, (theirs, their_seconds, their_memory) in zip(others, rest):
            ratio = self.ratios.setdefault((work, peer), {})[case] = their_seconds / seconds
            agreement = (
                f"{theirs / value - 1:+.0e}" if isinstance(theirs, float) and value else theirs
            )
            figures = (
                f"{seconds:.2f}",
                f"{memory:.0f}",
                peer,
                f"{their_seconds:.2f}",
                f"{their_memory:.0f}",
            )
            self.table.add(work, case, *figures, f"{ratio:.2f}", agreement)


def plot(ratios, path):
    shown = {key: cases for key, cases in ratios.items() if key[1] in ("Egret", "PYPOWER", "CVXPY")}
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for (work, peer), cases in shown.items():
        labels = [f"{work}, {case}, against {peer}" for case in cases]
        axes.bar_label(axes.barh(labels, list(cases.values())), fmt=" %.1f")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.set_xlabel("peer's time divided by ours")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plot")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware())
    small = opf.read_case(PREFIX + "5_pjm")
    for warm_up in (opf.certify, peers.egret_polar, peers.egret_soc):
        warm_up(small)

    def read(cases):
        return ((case, opf.read_case(PREFIX + case)) for case in cases)

    race = Race(arguments.repeats)
    for case, data in read(LARGE):
        race.run(
            "ROPF 3", case, partial(bound, "ropf3", data), Egret=partial(peers.egret_soc, data)
        )
    for case, data in read(LARGE):
        tables = peers.pypower_case(data)
        others = {
            "Egret": partial(peers.egret_polar, data),
            "PYPOWER": partial(peers.pypower, tables),
        }
        race.run("local AC", case, partial(local, data), **others)
    for case, data in read(("118_ieee", "300_ieee", "500_goc", "1354_pegase")):
        race.run(
            "chordal",
            case,
            partial(bound, "chordal", data),
            CVXPY=partial(peers.cvxpy_chordal, data),
        )
    for case, data in read(("200_activ", "500_goc")):
        race.run(
            "local AC",
            case,
            partial(local, data),
            certify=lambda d=data: opf.certify(d).upper_bound,
        )
    with tempfile.TemporaryDirectory() as folder:
        ((case, data),) = read(LARGE[:1])
        opf.certify(data).save(path := Path(folder) / "certificate.json")
        race.run(
            "verify",
            case,
            lambda: opf.verify(path, PREFIX + case).lower_bound,
            chordal=partial(bound, "chordal", data),
        )
    start = partial(command, "-m", "pyomo_opfcvx", "--help")
    race.run("--help", "-", start, pyomo=partial(command, "-c", "import pyomo.environ"))
    mean = geometric_mean(race.ratios["chordal", "CVXPY"].values())
    print(f"\nChordal against CVXPY, geometric mean: {mean:.2f}")

    table = Table("speed-overhead", "chordal bound", "share outside the solver", "seconds")
    for case, data in read(("1354_pegase", "1888_rte", "2869_pegase")):
        share, seconds, _ = isolated(share_outside_solver, data)
        table.add(case, f"{share:.0%}", f"{seconds:.1f}")
    table = Table("speed-building", "block and conic form", "µs a branch", "kB a branch")
    for case, data in read(("1354_pegase", "13659_pegase")):
        ((_, seconds, _),) = race.medians(partial(compiled, data))
        memory = isolated(allocated, data)[0]
        branches = len(data.data["elements"]["branch"])
        table.add(case, f"{1e6 * seconds / branches:.0f}", f"{memory / 1e3 / branches:.1f}")
    if arguments.plot:
        plot(race.ratios, arguments.plot)


if __name__ == "__main__":
    main()
