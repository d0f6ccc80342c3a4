"""The local solve, from a network in memory to a checked point, against an earlier version.

    python benchmarks/local_solve.py [--before CHECKOUT_OR_COMMIT] [CASE ...]

Each solve runs in a process of its own, on one thread, and is timed in CPU seconds.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from common import HERE, PREFIX, Table, hardware

CASES = ["30_ieee", "118_ieee", "300_ieee", "1354_pegase", "2383wp_k", "2869_pegase", "9241_pegase"]
SOLVE = """
import json, sys, time
from pathlib import Path

if Path("pyomo_opfcvx/certification/cases").is_dir():
    from pyomo_opfcvx.certification.cases.local_opf import LocalOPF
else:
    from pyomo_opfcvx.certification.local_opf import LocalOPF
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.solvers.control import Budget

for case in ("pglib_opf_case5_pjm", sys.argv[1]):  # the first one loads the libraries
    network, started = load_network(case, {}), time.process_time()
    found = LocalOPF(network).solve(None, Budget())
print(json.dumps([time.process_time() - started, found.cost, found.violation.is_tolerable]))
"""


def timed(checkout, case):
    """Seconds, the cost, and whether the point is feasible."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    environment = os.environ | threads | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-B", "-c", SOLVE, case]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment))


def checked_out(before, folder):
    if Path(before).is_dir():
        return Path(before).resolve()
    archive = subprocess.check_output(["git", "archive", before, "pyomo_opfcvx"], cwd=HERE.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", default="32a8d5a")
    parser.add_argument("cases", nargs="*", default=CASES)
    arguments = parser.parse_args()
    print(hardware())
    table = Table("local_solve", "Case", "Before, s", "Now, s", "Times faster", "Change in cost")
    is_worse = False
    with tempfile.TemporaryDirectory() as folder:
        before = checked_out(arguments.before, folder)
        for name in arguments.cases:
            then, old_cost, was_feasible = timed(before, PREFIX + name)
            now, cost, is_feasible = timed(HERE.parent.resolve(), PREFIX + name)
            change = cost / old_cost - 1
            is_worse |= was_feasible and (not is_feasible or change > 1e-6)
            verdict = f"{change:+.0e}" if was_feasible and is_feasible else "not both feasible"
            table.add(name, f"{then:.2f}", f"{now:.2f}", f"{then / now:.1f}", verdict)
    return int(is_worse)


if __name__ == "__main__":
    sys.exit(main())
