"""Build and relax time against the number of periods: python benchmarks/periods.py

The model is that of examples/battery_day.py. Linear growth shows as a ratio near one.
"""

import gc
import runpy
import time
from pathlib import Path

import pyomo.environ as pyo

PERIODS = (12, 24, 48, 96, 192)
REPEATS = 3

build = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "battery_day.py"))["build"]


def seconds_per_period(periods):
    """Processor time to build, and to relax."""
    gc.collect()
    started = time.process_time()
    model = build(periods)
    built = time.process_time()
    pyo.TransformationFactory("opfcvx.relax").apply_to(model)
    return (built - started) / periods, (time.process_time() - built) / periods


def main():
    seconds_per_period(2)  # imports
    best = {n: [*map(min, *(seconds_per_period(n) for _ in range(REPEATS)))] for n in PERIODS}
    print(f"| Periods | Build, ms a period | Ratio to {PERIODS[0]} | Relax, ms a period | Ratio |")
    print("|---|---|---|---|---|")
    for periods, times in best.items():
        cells = (f"{1e3 * t:.1f} | {t / first:.2f}" for t, first in zip(times, best[PERIODS[0]]))
        print(f"| {periods} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
