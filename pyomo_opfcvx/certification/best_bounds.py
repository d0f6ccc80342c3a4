"""The best bounds so far, and how they become a certificate."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.certification.solve_estimate import SolveEstimate
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.options import nonnegative
from pyomo_opfcvx.proof.verdict import ZERO_GAP, relative_gap, verdict_for
from pyomo_opfcvx.results import strict_json
from pyomo_opfcvx.solvers.conic.backends import backend
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Budget
from pyomo_opfcvx.solvers.local.ipopt_executable import find_executable

DEFAULT_TOLERANCE = 1e-4
_MOST_HISTORY = 500
_LARGE_NETWORK = 500  # buses


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback is given. A bound that is not known yet is None."""

    stage: str
    iteration: int
    upper_bound: float | None
    lower_bound: float | None
    gap: float | None
    seconds: float


class BestBounds:
    def __init__(
        self,
        tol: float = DEFAULT_TOLERANCE,
        time_limit: float | None = None,
        conic_solver: str = "auto",
        ipopt_executable: Any = None,
        progress: Callable[[Progress], None] | None = None,
    ) -> None:
        seconds = None if time_limit in (None, math.inf) else nonnegative("time_limit", time_limit)
        self.budget = Budget(seconds, self.report)
        self.tol = nonnegative("tol", tol)
        if self.tol >= 1:
            raise OptionError(f"tol is {tol}, but it is a fraction: 0.01 stands for 1%")
        if progress not in (None, False) and not callable(progress):
            raise OptionError(f"progress is {progress!r}; it must be a function of one argument")
        if not isinstance(ipopt_executable, str | PathLike | None):
            raise OptionError(f"ipopt_executable is {ipopt_executable!r}; it must be a path")
        backend(conic_solver).require()
        if ipopt_executable is not None:
            find_executable(ipopt_executable)
        self.conic_solver, self.ipopt_executable = conic_solver, ipopt_executable
        self._progress, self.conic_tolerance = progress, 1e-8
        self.case, self.stage = "", "reading"
        self.upper, self.violation = math.inf, math.inf
        self.zero_margin = 0.0  # how far a bound may lie from an upper one that counts as zero
        self.lower, self.method = -math.inf, ""
        self.is_dual_bound = False  # whether the bound is at most the Lagrangian dual's value
        self.local_solver: str | None = None
        self.local_failure = "no local solve was run"
        self.steps: list[dict[str, Any]] = []
        self.notes: list[str] = []
        self.history: list[dict[str, Any]] = []
        self.explanation = ""  # sentences to follow the reason

    def part(self, budget: Budget) -> BestBounds:
        """Fresh bounds for a part of this search, with its settings."""
        part = BestBounds(self.tol, None, self.conic_solver, self.ipopt_executable)
        part.budget = budget
        return part

    @property
    def gap(self) -> float:
        return relative_gap(self.upper, self.lower, self.zero_margin)

    @property
    def is_settled(self) -> bool:
        return self.lower == math.inf or self.gap <= self.tol

    @property
    def should_stop(self) -> bool:
        return self.is_settled or self.budget.stop is not None

    def below_upper(self, fraction: float) -> float:
        """The lower bound at which the gap would be this fraction."""
        if self.upper == math.inf:
            return math.inf
        return self.upper - max(fraction * abs(self.upper), self.zero_margin / 2)

    def conic_settings(self, stop_early: bool, bus_count: int = 0) -> ConicSettings:
        """At the default tolerance or less, only a zero gap leaves nothing more to learn."""
        enough = self.tol if self.tol > DEFAULT_TOLERANCE else min(self.tol, ZERO_GAP)
        target = self.below_upper(enough / 4) if stop_early else math.inf
        settings = ConicSettings(self.budget, tolerance=self.conic_tolerance, target=target)
        if bus_count < _LARGE_NETWORK or self.conic_solver not in ("auto", "interior"):
            return settings
        # Our solver stops by the recomputed bound, so it needs no margin of further digits.
        tolerance = 50 * self.conic_tolerance * min(max(self.tol / 1e-5, 0.02), 1)
        return replace(settings, tolerance=tolerance, gap_share=0.01)

    def report(self, iteration: int = 0) -> None:
        upper, lower, gap = strict_json([self.upper, self.lower, max(self.gap, 0.0)])
        now = {"upper_bound": upper, "lower_bound": lower}
        if not now.items() <= (self.history or [dict.fromkeys(now)])[-1].items():
            self.history.append({"seconds": self.budget.elapsed, **now})
        if self._progress:
            self._progress(Progress(self.stage, iteration, upper, lower, gap, self.budget.elapsed))

    @contextmanager
    def step(self, method: str, layout: Layout | None = None) -> Iterator[dict[str, Any]]:
        """Time one step. The caller fills in its value and status."""
        self.stage, started = method, time.perf_counter()
        self.report()
        sizes = None if layout is None else layout.sizes
        record: dict[str, Any] = {
            "method": method,
            "value": None,
            "status": "",
            "seconds": 0.0,
            "blocks": None if sizes is None else len(sizes),
            "largest_block": None if sizes is None else max(sizes, default=0),
            "entries": None if layout is None else layout.entries,
        }
        yield record
        record["seconds"] = time.perf_counter() - started
        self.steps.append(strict_json(record))
        self.report()

    def estimate(self, layout: Layout) -> SolveEstimate:
        return SolveEstimate.of(layout.sizes, self.conic_solver, layout.blocks, self.budget)

    def skips(self, step: dict[str, Any], layout: Layout, optional: bool) -> bool:
        """Whether time or memory is too short for these blocks. An optional step must finish."""
        if obstacle := self.estimate(layout).obstacle(self.budget, must_finish=optional):
            step["status"] = f"skipped: {obstacle}"
            self.notes.append(f"{step['method']} was {step['status']}.")
        return obstacle is not None

    def certificate(
        self, kind: type = Certificate, bound_only: bool = False, **details: Any
    ) -> Any:
        verdict = verdict_for(self.upper, self.lower, self.zero_margin, self.tol)
        if bound_only and math.isfinite(self.lower):
            verdict = "bounded"
        has_gap = verdict in ("certified", "bounded") and not bound_only
        lower = min(self.lower, self.upper) if has_gap else self.lower
        gap = max(self.gap, 0.0) if has_gap else None
        return kind(
            case=self.case,
            verdict=verdict,
            reason=f"{self._reason(verdict, bound_only)} {self.explanation}".strip(),
            upper_bound=strict_json(self.upper),
            lower_bound=strict_json(lower),
            gap=strict_json(gap),
            max_violation=strict_json(self.violation),
            bound_method=self.method or None,
            zero_duality_gap=bool(gap is not None and gap <= ZERO_GAP and self.is_dual_bound),
            seconds=self.budget.elapsed,
            tol=self.tol,
            interrupted=self.budget.interrupted,
            local_solver=self.local_solver,
            notes=self.notes,
            steps=self.steps,
            history=self.history[:: len(self.history) // _MOST_HISTORY + 1][:-1]
            + self.history[-1:],
            **details,
        )

    def _reason(self, verdict: str, bound_only: bool) -> str:
        stop = self.budget.stop
        early = "" if stop is None else f" The search {stop.value}."
        percent = f"{100 * max(self.gap, min(self.tol, ZERO_GAP)):.3g}%"
        if verdict == "infeasible":
            return f"No operating point exists: a checked dual ray ({self.method}) proves it."
        difference = abs(self.upper - self.lower)
        if verdict == "certified" and self.zero_margin and difference > self.tol * abs(self.upper):
            return (
                f"The solution's cost, {self.upper:.3g}, is zero to the feasibility tolerance, and "
                f"the lower bound differs from it by {difference:.3g}."
            )
        if self.gap == math.inf:
            percent = f"{difference:.3g}"
        if verdict == "certified":
            return f"The solution, at {self.upper:.8g}, is globally optimal to within {percent}."
        if verdict == "bounded" and bound_only:
            return f"No operating point costs less than {self.lower:.8g}.{early}"
        if verdict == "bounded":
            return (
                f"The optimum lies between {self.lower:.8g} and {self.upper:.8g}, so the solution "
                f"is at most {percent} from it, and may well be optimal.{early}"
            )
        if self.upper == math.inf and not bound_only:
            return (
                f"No feasible point was found ({self.local_failure}), and no relaxation proved "
                f"that there is none.{early}"
            )
        if self.lower == -math.inf:
            return f"No valid lower bound was found.{early}"
        return (
            f"The lower bound, {self.lower:.8g}, is above the cost of a feasible point, "
            f"{self.upper:.8g}. The problem may be feasible only within the tolerance."
        )
