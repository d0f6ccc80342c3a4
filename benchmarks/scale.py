"""Time, memory and gap on real grid sizes.

python benchmarks/scale.py [chordal] [middle] [certify] [limit]
"""

import sys

from common import PREFIX, Table, baseline, hardware, isolated, percent

import pyomo_opfcvx as opf


def bounds(name, pairs):
    table, published = Table(name, "case", "relaxation", "gap %", "seconds", "GB"), baseline()
    for case, relaxation in pairs:
        data = opf.read_case(PREFIX + case)
        value, seconds, megabytes = isolated(
            lambda d, r: opf.bound(d, r).lower_bound, data, relaxation
        )
        gap = (
            percent(1 - value / published[PREFIX + case][1]) if isinstance(value, float) else value
        )
        table.add(case, relaxation, gap, f"{seconds:.1f}", f"{megabytes / 1e3:.2f}")


def chordal():
    bounds(
        "scale-chordal",
        [(c, "chordal") for c in ("1888_rte", "2000_goc", "2383wp_k", "2869_pegase")],
    )


def middle():
    relaxations = ("ropf3", "adaptive", "ropf2-split")
    bounds("scale-middle", [(c, r) for c in ("2383wp_k", "9241_pegase") for r in relaxations])


def certify():
    table = Table(
        "scale-certify", "case", "AC", "PGLib AC", "gap %", "PGLib SOC %", "seconds", "GB", "steps"
    )
    for case in ("9241_pegase", "13659_pegase", "30000_goc"):
        _, cost, gap = baseline()[PREFIX + case]
        found, seconds, megabytes = isolated(
            lambda d: opf.certify(d).to_dict(), opf.read_case(PREFIX + case)
        )
        steps = ", ".join(f"{step['method']} {step['seconds']:.0f}" for step in found["steps"])
        ours = found["upper_bound"] and f"{found['upper_bound']:.5g}"
        table.add(
            case,
            ours,
            f"{cost:.5g}",
            percent(found["gap"]),
            gap,
            f"{seconds:.0f}",
            f"{megabytes / 1e3:.2f}",
            steps,
        )


def limit():
    table = Table("scale-limit", "case", "call", "limit", "seconds", "verdict", "gap %")
    for case, function, keywords, seconds in (
        ("1354_pegase", opf.certify, {}, 4),
        ("2383wp_k", opf.certify, {}, 15),
        ("2869_pegase", opf.bound, {}, 10),
        ("9241_pegase", opf.certify, {}, 10),
        ("89_pegase__api", opf.certify, {"close_gap": True}, 15),
    ):
        result = function(PREFIX + case, time_limit=seconds, **keywords)
        call = " ".join([function.__name__, *keywords])
        table.add(case, call, seconds, f"{result.seconds:.1f}", result.verdict, percent(result.gap))


if __name__ == "__main__":
    print(hardware())
    parts = {part.__name__: part for part in (chordal, middle, certify, limit)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
