"""Print the examples of Sojoudi and Lavaei beside our results: python benchmarks/paper.py"""

from dataclasses import dataclass, field

import numpy as np
from egret.data.model_data import ModelData

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.result import Certificate

# The paper gives its purely inductive lines this resistance, in per unit.
MIN_RESISTANCE = 1e-5

# Generator bus -> the linear and quadratic coefficients of the paper's random costs, for P in MW.
RANDOM_COSTS = {
    "1": (0.41, 0.92),
    "2": (0.89, 0.73),
    "13": (0.0, 0.91),
    "22": (0.05, 0.17),
    "23": (0.81, 0.93),
    "27": (0.35, 0.40),
}

NOTE_ON_118_BUSES = (
    "The paper prints 4251.9 for all three 118-bus figures. Today's MATPOWER case118 gives values "
    "up to 0.03% lower that differ from each other, so there shifters do save a little."
)


@dataclass(frozen=True)
class Example:
    """A figure of Example 2. With no relaxation named, it is the optimum of the AC problem."""

    case: str
    costs: str  # "generation", "quadratic" or "random"
    relaxation: str | None
    printed: float
    angles: dict[str, float] = field(default_factory=dict)

    @property
    def label(self) -> str:
        method = f"shifters on {', '.join(self.angles)}" if self.angles else self.relaxation
        return f"{self.case}, {self.costs}, {method or 'ac'}"

    def solve(self) -> tuple[float, Certificate]:
        """Our figure, and its certificate. ROPF 3 is the problem with shifters on all cycles."""
        data = opf.read_case(self.case)
        if self.costs == "random":
            for _, unit in data.elements("generator"):
                unit["p_cost"]["values"] = dict(enumerate((0.0, *RANDOM_COSTS[unit["bus"]])))
        result = opf.certify(
            data,
            relaxation=self.relaxation or "auto",
            objective="generation" if self.costs == "generation" else "cost",
            min_resistance=MIN_RESISTANCE,
            shifters="all" if self.relaxation == "ropf3" else list(self.angles),
        )
        return result.lower_bound if self.relaxation else result.upper_bound, result


EXAMPLES = [
    Example("case30", "generation", "dual", 191.09),
    Example("case30", "generation", "chordal", 191.09),
    Example("case30", "generation", "ropf3", 190.66),
    Example("case30", "quadratic", "chordal", 576.90),
    Example("case30", "quadratic", "ropf3", 573.59),
    Example("case30", "quadratic", None, 573.92, {"25-27": 7.82}),
    Example("case30", "quadratic", None, 573.67, {"25-27": 5.70, "8-28": -0.30}),
    Example("case30", "random", "chordal", 3671.17),
    Example("case30", "random", "ropf3", 3283.34),
    Example("case30", "random", None, 3283.62, {"25-27": 7.03, "10-21": 1.08}),
    Example("case118", "generation", None, 4251.9),
    Example("case118", "generation", "chordal", 4251.9),
    Example("case118", "generation", "ropf3", 4251.9),
]


def three_feeders() -> ModelData:
    """Example 1: three radial networks of ten buses, joined by the cycle 1-11-21.

    The paper gives the topology alone, so the loads, impedances and costs are ours.
    """
    roots = (1, 11, 21)
    pairs = [(1, 11), (11, 21), (21, 1)]
    pairs += [(root + (k - 1) // 2, root + k) for root in roots for k in range(1, 10)]
    tables = {
        "bus": [
            [k, 3 if k == 1 else 1, 2 + k % 5, 1, 0, 0, 1, 1, 0, 110, 1, 1.05, 0.95]
            for k in range(1, 31)
        ],
        "gen": [[root, 0, 0, 100, -100, 1, 100, 1, 200, 0] for root in roots],
        "branch": [
            [i, j, 0.01 + 0.001 * j, 0.06, 0, 0, 0, 0, 0, 0, 1, -360, 360] for i, j in pairs
        ],
        "gencost": [[2, 0, 0, 3, 0.1, 10 + root, 0] for root in roots],
    }
    arrays = {name: np.array(rows, dtype=float) for name, rows in tables.items()}
    return opf.read_case({"version": "2", "baseMVA": 100, **arrays})


def main() -> None:
    print(f"{'Example 1':<48}{'paper':>10}{'ours':>11}")
    for relaxation, entries, blocks in (("ropf1", 465, 1), ("ropf2", 60, 28)):
        result = opf.bound(three_feeders(), relaxation)
        step = result.steps[-1]
        print(f"{relaxation + ', complex entries':<48}{entries:>10}{step['entries']:>11}")
        print(f"{relaxation + ', blocks':<48}{blocks:>10}{step['blocks']:>11}")
        print(f"{relaxation + ', optimum':<48}{'':>10}{result.lower_bound:>11.3f}")
    print(f"\n{'Example 2':<48}{'paper':>10}{'ours':>11}{'difference':>12}  verdict")
    for example in EXAMPLES:
        value, result = example.solve()
        figures = f"{example.printed:>10.2f}{value:>11.3f}{value / example.printed - 1:>12.1e}"
        print(f"{example.label:<48}{figures}  {result.verdict}")
        for line, angle in example.angles.items():
            print(f"{'  degrees on ' + line:<48}{angle:>10.2f}{result.phase_shifts[line]:>11.3f}")
    print("\nchordal and dual have the value of ROPF 1.")
    print(NOTE_ON_118_BUSES)


if __name__ == "__main__":
    main()
