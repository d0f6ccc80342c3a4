"""What the benchmarks share: PGLib's baseline, isolated runs, and results written as they come."""

import csv
import multiprocessing
import os
import platform
import re
import resource
import time
from pathlib import Path

import psutil

from pyomo_opfcvx.io import case_path

HERE = Path(__file__).parent
RESULTS = HERE / "results"
PREFIX = "pglib_opf_case"


def baseline():
    """PGLib's published figures: name -> (buses, AC cost, SOC gap in percent)."""
    text = (case_path(f"{PREFIX}3_lmbd").parent / "BASELINE.md").read_text()
    rows = ([cell.strip() for cell in line.split("|")[1:]] for line in text.splitlines())
    return {
        row[0]: (int(row[1]), float(row[4]), _number(row[6]))
        for row in rows
        if row and row[0].startswith(PREFIX)
    }


def _number(text):
    return float(text) if re.fullmatch(r"[\d.]+", text) else None


def pglib_cases(most_buses, fewest_buses=0):
    sizes = {name: figures[0] for name, figures in baseline().items()}
    return sorted((n for n in sizes if fewest_buses <= sizes[n] <= most_buses), key=sizes.get)


def reference(table):
    with (HERE.parent / "tests" / "data" / f"{table}.csv").open() as stream:
        return {row["case"]: row for row in csv.DictReader(stream)}


def isolated(function, *arguments, clock=time.perf_counter):
    """Run in a forked process. Return its result, its seconds, and the megabytes that it added."""

    def child(pipe):
        before, started = psutil.Process().memory_info().rss, clock()
        try:
            result = function(*arguments)
        except BaseException as error:  # a peer's failure is a result, and Rust panics too
            result = f"failed: {type(error).__name__}"
        seconds = clock() - started
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
        pipe.send((result, seconds, max(peak - before, 0) / 1e6))

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    started = time.perf_counter()
    process = context.Process(target=child, args=(theirs,))
    process.start()
    theirs.close()
    try:
        return ours.recv()
    except EOFError:
        return "failed: crashed", time.perf_counter() - started, float("nan")
    finally:
        process.join()


class Table:
    """Prints a Markdown row, and saves a CSV row, as each result arrives."""

    def __init__(self, name, *columns):
        RESULTS.mkdir(exist_ok=True)
        self.path = RESULTS / f"{name}.csv"
        self.path.write_text("")
        print()
        self.add(*columns)
        print("|---" * len(columns) + "|")

    def add(self, *cells):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
        with self.path.open("a", newline="") as stream:
            csv.writer(stream).writerow(cells)


def percent(fraction):
    return "-" if fraction is None else f"{100 * fraction:.4f}"


def hardware():
    memory = psutil.virtual_memory().total / 2**30
    machine = f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB"
    return f"{machine}, Python {platform.python_version()}"
