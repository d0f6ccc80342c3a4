"""Accuracy, time and memory on real grid sizes, and how well time limits are kept.

python benchmarks/scale.py [accuracy] [limit]
"""

import sys

from common import PREFIX, Table, hardware, isolated, percent, reference

import pyomo_opfcvx as opf


def accuracy():
    """The interior solver's valid bound against the reference, with no fall-back to Clarabel."""
    table = Table("scale-accuracy", "case", "bound", "against the reference", "seconds", "GB")
    opf.bound(PREFIX + "14_ieee", conic_solver="interior")
    for name, row in reference("pglib_large").items():
        if int(row["buses"]) < 20000:  # speed.py has the largest
            value, seconds, megabytes = isolated(
                lambda data: opf.bound(data, conic_solver="interior").lower_bound,
                opf.read_case(name),
            )
            error = f"{value / float(row['sdp']) - 1:+.1e}"
            table.add(
                name.removeprefix(PREFIX),
                f"{value:.9g}",
                error,
                f"{seconds:.1f}",
                f"{megabytes / 1e3:.2f}",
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
    parts = {part.__name__: part for part in (accuracy, limit)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
