"""How long a relaxation will take and how much memory it needs, from its block sizes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from pyomo_opfcvx.solvers.control import Budget

# Without a time limit, `auto` and `compare` start no step that is expected to take longer.
PATIENCE = 300.0

# Fitted to Clarabel on one core over the PGLib cases. A block of k buses has a dense Hessian of
# side k (2k - 1). The rates are for each block, each PSD block, each Hessian entry, and side³.
_SECONDS_TO_SET_UP = np.array([2.5e-4, 1e-4, 3e-7, 0])
_SECONDS_PER_ITERATION = np.array([1e-5, 2.5e-5, 7e-8, 3e-11])
_BYTES = np.array([4e4, 1e4, 75, 0])
_MARGIN = 1.2


@dataclass(frozen=True)
class SolveEstimate:
    setup_seconds: float  # the part that cannot be interrupted
    seconds: float
    memory: float  # bytes

    @classmethod
    def of(cls, sizes: Iterable[int]) -> SolveEstimate:
        buses = np.fromiter(sizes, dtype=float)
        side = (buses * (2 * buses - 1))[buses > 2]
        counts = np.array([len(buses), len(side), np.sum(side**2), np.sum(side**3)])
        iterations = max(20, 5 + 12 * math.log10(len(buses) + 1))
        setup, each, memory = (
            _MARGIN * np.array([_SECONDS_TO_SET_UP, _SECONDS_PER_ITERATION, _BYTES]) @ counts
        )
        return cls(setup, setup + iterations * each, memory)

    def obstacle(self, budget: Budget, must_finish: bool = True) -> str | None:
        """Why the step should not be started, if at all. One that is cut short still bounds."""
        if self.memory > (free := free_memory()):
            return f"it needs about {self.memory / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free"
        left = PATIENCE if must_finish and budget.remaining == math.inf else budget.remaining
        if (self.seconds if must_finish else self.setup_seconds) > left:
            return f"it would take about {self.seconds:.3g} s; allow that with a longer time limit"
        return None


def free_memory() -> float:
    """Free memory, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    try:
        limit = float(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)
