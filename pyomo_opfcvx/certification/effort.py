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

# Fitted to Clarabel on the PGLib cases, and rounded up. A block of k buses has a dense Hessian
# whose side is k (2k - 1); the time to factorise it is cubic in that, the rest quadratic.
_SECONDS_PER_BLOCK = 4e-4
_SECONDS_PER_ENTRY = 1.6e-6
_SECONDS_PER_OPERATION = 2e-9
_BYTES_PER_BLOCK = 3e4
_BYTES_PER_ENTRY = 70


@dataclass(frozen=True)
class Effort:
    seconds: float
    memory: float  # bytes

    @classmethod
    def of(cls, sizes: Iterable[int]) -> Effort:
        buses = np.fromiter(sizes, dtype=float)
        side = (buses * (2 * buses - 1))[buses > 2]
        entries, operations = np.sum(side**2), np.sum(side**3)
        return cls(
            _SECONDS_PER_BLOCK * len(buses)
            + _SECONDS_PER_ENTRY * entries
            + _SECONDS_PER_OPERATION * operations,
            _BYTES_PER_BLOCK * len(buses) + _BYTES_PER_ENTRY * entries,
        )

    def obstacle(self, budget: Budget | None) -> str | None:
        """Why the step should not be started, if there is a reason. No budget: only memory counts."""
        if self.memory > (free := free_memory()):
            return f"it needs about {self.memory / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free"
        if budget is not None and self.seconds > allowance(budget):
            return f"it would take about {self.seconds:.2g} s; allow that with a longer time limit"
        return None


def allowance(budget: Budget) -> float:
    return PATIENCE if budget.remaining == math.inf else budget.remaining


def free_memory() -> float:
    """Free memory, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    try:
        limit = float(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)
