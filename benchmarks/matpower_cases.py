"""Certify each MATPOWER case on which `runopf` was run, and compare with its cost.

    python benchmarks/matpower_cases.py

The exit status is 1 if a cost is more than 1e-5 above MATPOWER's, or a case gets no verdict.
"""

import sys

from common import Table, percent, reference

import pyomo_opfcvx as opf


def main():
    table = Table(
        "matpower", "case", "runopf", "ours", "verdict", "gap %", "method", "seconds", "fault"
    )
    failures = 0
    for name, row in reference("matpower").items():
        if not (theirs := row["runopf_cost"]):
            continue
        result = opf.certify(name)
        ours = result.upper_bound
        fault = "no verdict" if result.verdict == "inconclusive" else ""
        if theirs != "failed" and (ours is None or ours > float(theirs) * (1 + 1e-5)):
            fault = "dearer"
        failures += bool(fault)
        cost = "-" if ours is None else f"{ours:.8g}"
        table.add(
            name,
            theirs,
            cost,
            result.verdict,
            percent(result.gap),
            result.bound_method,
            f"{result.seconds:.1f}",
            fault,
        )
    print(f"\n{failures} cases fail")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
