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
class Effort:
    seconds: float
    memory: float  # bytes

    @classmethod
    def of(cls, sizes: Iterable[int]) -> Effort:
        buses = np.fromiter(sizes, dtype=float)
        side = (buses * (2 * buses - 1))[buses > 2]
        counts = np.array([len(buses), len(side), np.sum(side**2), np.sum(side**3)])
        iterations = max(20, 5 + 12 * math.log10(len(buses) + 1))
        seconds = (_SECONDS_TO_SET_UP + iterations * _SECONDS_PER_ITERATION) @ counts
        return cls(_MARGIN * float(seconds), _MARGIN * float(_BYTES @ counts))

    def obstacle(self, budget: Budget | None) -> str | None:
        """Why the step should not be started, if at all. With no budget, only memory counts."""
        if self.memory > (free := free_memory()):
            return f"it needs about {self.memory / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free"
        if budget is None:
            return None
        if self.seconds > (PATIENCE if budget.remaining == math.inf else budget.remaining):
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
