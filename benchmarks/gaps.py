"""The gaps that `certify` proves on PGLib, each from a certificate that is saved and verified.

    python benchmarks/gaps.py [--close-gap] [--time-limit 300] [--jobs 2] [CASE ...]
    python benchmarks/gaps.py --publish

`wanted` is the gap that the reference bounds in tests/data ask for. `--publish` writes the table
of default gaps and its picture into docs/, from all the results so far.
"""

import argparse
import csv
import tempfile
from pathlib import Path

from common import HERE, PREFIX, RESULTS, Table, baseline, hardware, percent, pglib_cases, reference

import pyomo_opfcvx as opf
from pyomo_opfcvx.io import case_path

COLUMNS = (
    "case",
    "buses",
    "cost",
    "SDP %",
    "gap %",
    "wanted %",
    "verdict",
    "seconds",
    "verified",
    "MB",
    "work",
)
FORMS = {"": "Typical", "__api": "Congested (`__api`)", "__sad": "Small angles (`__sad`)"}


def wanted_gap(name, cost):
    if row := reference("pglib").get(name):
        return 1.2 * max(1 - float(row["bus_cuts"]) / cost, 0) + 5e-5
    if row := reference("pglib_large").get(name):
        bounds = [row[key] for key in ("sdp", "line_cuts", "bus_cuts_on_5_percent")]
        return 1 - max(map(float, filter(None, bounds))) / cost + 5e-5
    return None


def measure(name, **keywords):
    result = opf.certify(data := opf.read_case(name), **keywords)
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "certificate.json")
        checked = opf.verify(path, data).valid, f"{path.stat().st_size / 1e6:.1f}"
    cost, steps = result.upper_bound, result.steps
    plain = [s["value"] for s in steps if s["method"] in ("multipliers", "chordal") and s["value"]]
    work = ", ".join(
        f"{s['status'] if s['method'] == 'tightening' else s['method']} {s['seconds']:.0f}"
        for s in steps
        if s["seconds"] > max(0.05 * result.seconds, 0.5)
    )
    return (
        name.removeprefix(PREFIX),
        baseline()[name][0],
        cost and f"{cost:.8g}",
        percent(max(1 - max(plain) / cost, 0) if plain and cost else None),
        percent(result.gap),
        percent(cost and wanted_gap(name, cost)),
        result.verdict,
        f"{result.seconds:.1f}",
        *checked,
        work,
    )


def published_gaps():
    """Case -> PGLib's QC and SOC gaps, in percent, as it prints them."""
    text = (case_path(f"{PREFIX}3_lmbd").parent / "BASELINE.md").read_text()
    rows = ([cell.strip() for cell in line.split("|")[1:]] for line in text.splitlines())
    return {
        row[0].removeprefix(PREFIX): row[5:7] for row in rows if row and row[0].startswith(PREFIX)
    }


def publish():
    from matplotlib.figure import Figure

    found, published, docs = {}, published_gaps(), HERE.parent / "docs"
    for path in sorted(RESULTS.glob("gaps-default*.csv"), key=lambda path: path.stat().st_mtime):
        with path.open() as stream:
            found |= {row["case"]: row for row in csv.DictReader(stream) if row["gap %"] != "-"}

    def cell(case):
        if (row := found.get(case)) is None:
            return "not run"
        ours = f"{float(row['gap %']):.3f}"
        qc, soc = published[case]
        return f"{f'**{ours}**' if row['verdict'] == 'certified' else ours} / {qc} / {soc}"

    names = [name.removeprefix(PREFIX) for name in pglib_cases(3375) if "__" not in name]
    lines = [f"| Case | {' | '.join(FORMS.values())} |", "|---|---|---|---|"]
    lines += [f"| {name} | {' | '.join(cell(name + form) for form in FORMS)} |" for name in names]
    page = docs / "gaps.md"
    page.write_text(page.read_text().partition("| Case |")[0] + "\n".join(lines) + "\n")

    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes, buses = figure.subplots(), [int(row["buses"]) for row in found.values()]
    soc = [float(published[case][1]) if published[case][1][0].isdigit() else None for case in found]
    ours = [max(float(row["gap %"]), 1e-3) for row in found.values()]
    axes.scatter(buses, soc, s=18, marker="x", color="#999999", label="PGLib's SOC bound")
    axes.scatter(
        buses, ours, s=22, color="#0072b2", label="opfcvx certify (0.001% or less at the foot)"
    )
    axes.axhline(0.01, color="#009e73", linewidth=1, label="certified below this line")
    axes.set(xscale="log", yscale="log", xlabel="buses", ylabel="optimality gap (%)")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    figure.savefig(docs / "images" / "gaps.png", dpi=130)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--close-gap", action="store_true")
    parser.add_argument("--time-limit", type=float)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--most-buses", type=int, default=1354)
    parser.add_argument("--name", default="", help="keeps this run's results apart from others")
    parser.add_argument("--publish", action="store_true")
    given = parser.parse_args()
    if given.publish:
        return publish()
    print(hardware())
    opf.bound(f"{PREFIX}14_ieee", conic_solver="interior")  # compiling is no part of any case
    limit = given.time_limit or (300 if given.close_gap else None)
    table = Table(f"gaps-{'closed' if given.close_gap else 'default'}{given.name}", *COLUMNS)
    for case in given.cases or pglib_cases(given.most_buses):
        name = PREFIX + case.removeprefix(PREFIX)
        table.add(*measure(name, close_gap=given.close_gap, time_limit=limit, jobs=given.jobs))
    return None


if __name__ == "__main__":
    main()
