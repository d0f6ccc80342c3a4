"""The gap before and after `--close-gap` on the PGLib cases of up to 118 buses.

    python benchmarks/gaps.py [--time-limit 600] [--jobs 2] [CASE ...]

Each certificate is saved and verified.
"""

import argparse
import tempfile
from pathlib import Path

from common import PREFIX, Table, hardware, percent, pglib_cases

import pyomo_opfcvx as opf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=pglib_cases(118))
    parser.add_argument("--time-limit", type=float, default=600)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    print(hardware())
    table = Table(
        "gaps", "case", "SDP gap %", "final gap %", "verdict", "seconds", "work", "verified", "MB"
    )
    for name in arguments.cases:
        result = opf.certify(
            name, close_gap=True, time_limit=arguments.time_limit, jobs=arguments.jobs
        )
        plain = [
            s["value"] for s in result.steps if s["method"] in ("multipliers", "ropf3", "chordal")
        ]
        before = max(1 - max(filter(None, plain)) / result.upper_bound, 0)
        work = next((s["status"] for s in result.steps if s["method"] == "tightening"), "-")
        with tempfile.TemporaryDirectory() as folder:
            result.save(path := Path(folder) / "certificate.json")
            checked = opf.verify(path, name).valid, f"{path.stat().st_size / 1e6:.1f}"
        gaps = percent(before), percent(result.gap)
        table.add(
            name.removeprefix(PREFIX),
            *gaps,
            result.verdict,
            f"{result.seconds:.1f}",
            work,
            *checked,
        )


if __name__ == "__main__":
    main()
