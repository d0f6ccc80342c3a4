"""Read every PGLib case, compare with Egret's reader, and report speed as ratios.

    python benchmarks/reading.py            # all cases: a few minutes
    python benchmarks/reading.py --quick    # skip the __api and __sad variants

The exit status is 1 if any PGLib case differs from what Egret reads.
"""

import argparse
import gc
import logging
import math
import statistics
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

from egret.parsers.matpower_parser import create_ModelData

from pyomo_opfcvx.io import case_names, case_path, read_case, validate

SIZE_CLASSES = ((0, 100), (100, 1_000), (1_000, 10_000), (10_000, math.inf))
SCALING_CASES = ("case9241pegase", "case_SyntheticUSA")


def best_seconds(*tasks: Callable[[], object], repeats: int) -> list[float]:
    """Time the tasks in turn, so that a busy machine slows them alike."""
    best = [math.inf] * len(tasks)
    for _ in range(repeats):
        for index, task in enumerate(tasks):
            start = time.process_time()
            task()
            best[index] = min(best[index], time.process_time() - start)
    return best


def compare_with_egret(names: list[str]) -> list[str]:
    """Print our time over Egret's by size of case, and return the cases whose data differs."""
    ratios, different = [], []
    for name in names:
        ours, theirs = partial(read_case, name), partial(create_ModelData, str(case_path(name)))
        data = ours().data
        buses = len(data["elements"]["bus"])
        try:
            if data != theirs().data:
                different.append(name)
        except ValueError as error:
            print(f"Egret cannot read {name}: {error}")
            continue
        del data
        our_time, their_time = best_seconds(ours, theirs, repeats=max(2, min(30, 10_000 // buses)))
        ratios.append((buses, our_time / their_time, our_time))
    print(f"\n{len(names)} PGLib cases read, {len(ratios)} compared, {len(different)} different")
    print(f"{'buses':>16} {'cases':>6} {'ours/Egret':>11} {'worst':>6} {'longest, s':>11}")
    for low, high in SIZE_CLASSES:
        group = [(ratio, seconds) for buses, ratio, seconds in ratios if low < buses <= high]
        shares, times = zip(*group)
        print(
            f"{f'{low + 1} to {high}':>16} {len(group):>6} {statistics.median(shares):>11.2f} "
            f"{max(shares):>6.2f} {max(times):>11.4f}"
        )
    return different


def report_scaling() -> None:
    print(f"\n{'case':>18} {'rows':>7} {'read, s':>8} {'validate, s':>12} {'peak, MB':>9}")
    times = best_seconds(*(partial(read_case, name) for name in SCALING_CASES), repeats=4)
    per_row = []
    for name, seconds in zip(SCALING_CASES, times):
        gc.collect()
        tracemalloc.start()
        case = read_case(name)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows = sum(len(case.data["elements"][kind]) for kind in ("bus", "generator", "branch"))
        (checking,) = best_seconds(partial(validate, case), repeats=3)
        print(f"{name:>18} {rows:>7} {seconds:>8.2f} {checking:>12.2f} {peak / 1e6:>9.0f}")
        per_row.append((seconds / rows, peak / rows))
    small, large = per_row
    print(f"per row, large/small: time {large[0] / small[0]:.2f}, memory {large[1] / small[1]:.2f}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="skip the __api and __sad variants")
    quick = parser.parse_args().quick
    logging.getLogger("egret").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "Skipping unknown section")

    names = [name for name in case_names() if name.startswith("pglib_opf_")]
    different = compare_with_egret([name for name in names if not (quick and "__" in name)])
    for name in different:
        print(f"differs from Egret: {name}")
    report_scaling()
    return 1 if different else 0


if __name__ == "__main__":
    sys.exit(main())
