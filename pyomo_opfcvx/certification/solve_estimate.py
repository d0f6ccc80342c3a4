"""How long a relaxation will take and how much memory it needs, from its block sizes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.solvers.conic import effort
from pyomo_opfcvx.solvers.conic.effort import free_memory
from pyomo_opfcvx.solvers.control import Budget

# Without a time limit, `auto` and `compare` start no step that is expected to take longer.
PATIENCE = 300.0


@dataclass(frozen=True)
class SolveEstimate:
    setup_seconds: float  # the part that cannot be interrupted
    seconds: float
    memory: float  # bytes

    @classmethod
    def of(
        cls,
        sizes: Iterable[int],
        solver: str = "auto",
        blocks: Sequence[Sequence[int]] = (),
        budget: Budget | None = None,
    ) -> SolveEstimate:
        """The `blocks` themselves sharpen the interior solver's estimate. That may need its
        kernels, and the `budget` is then spared their compiling. MOSEK counts as Clarabel."""
        sides = np.fromiter(sizes, dtype=float)
        if solver in ("auto", "interior"):
            return cls(*effort.of_interior_on(sides, blocks, budget or Budget()))
        return cls(*effort.of_clarabel(sides))

    def obstacle(self, budget: Budget, must_finish: bool = True) -> str | None:
        """Why the step should not be started, if at all. One that is cut short still bounds."""
        if self.memory > (free := free_memory()):
            return f"it needs about {self.memory / 1e9:.1f} GB, and {free / 1e9:.1f} GB are free"
        left = PATIENCE if must_finish and budget.remaining == math.inf else budget.remaining
        if (self.seconds if must_finish else self.setup_seconds) > left:
            return f"it would take about {self.seconds:.3g} s; allow that with a longer time limit"
        return None
