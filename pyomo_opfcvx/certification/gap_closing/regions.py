"""A part of the problem's domain, with its bound and the steps that prove it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.gap_closing.probes import worth_of_ranges
from pyomo_opfcvx.certification.relaxation.blocks import Blocks
from pyomo_opfcvx.certification.relaxation.relaxed_problem import (
    LEAST_LOOSENING,
    LOOSENING,
    Relaxed,
    RelaxedProblem,
)
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.compressed_multipliers import compress, decompress, with_shift
from pyomo_opfcvx.proof.tree import Node, Step
from pyomo_opfcvx.proof.voltage_dual import VoltageDual, VoltageMultipliers, cost_bound
from pyomo_opfcvx.solvers.conic.problem import ConicSettings


@dataclass(order=True)
class Region:
    """A leaf of the tree. `ceiling` is the lowest cutoff that has shaped its domain."""

    bound: float
    node: Node = field(compare=False)
    domain: Domain = field(compare=False)
    ceiling: float = field(compare=False, default=math.inf)
    rest: dict[str, Array] = field(compare=False, default_factory=dict)  # ranges probed lately
    loosening: float = field(compare=False, default=LOOSENING)
    relaxed: Relaxed | None = field(compare=False, default=None)  # over the domain as it is
    relaxation: RelaxedProblem | None = field(compare=False, default=None)

    @property
    def products(self) -> Array | None:
        return None if self.relaxed is None else self.relaxed.products

    def worth(self) -> dict[str, Array]:
        assert self.relaxation is not None and self.relaxed is not None
        return worth_of_ranges(self.relaxation, self.relaxed, self.domain)

    def solve(self, blocks: Blocks, solver: str, settings: ConicSettings, loss: float) -> None:
        """Bound the cost over the domain as it is now. Storing the proof may lose `loss` of it."""
        self.relaxed = self.relaxation = None
        if self.domain.is_empty:
            self.bound = max(self.bound, self.ceiling)
            return
        dual = blocks.problem.dual.over(self.domain)
        self.relaxation = RelaxedProblem(blocks, dual, self.loosening)
        self.relaxed = relaxed = self.relaxation.solve(solver, settings)
        if relaxed.value == -math.inf:
            self.relaxed = None
            return
        if relaxed.multipliers.cost_weight:
            loss = max(loss, 0.2 * (relaxed.value - settings.target))
        else:
            loss = 0.2 * dual(relaxed.multipliers)
        if relaxed.loosening_loss > 0.15 * (settings.target - relaxed.value):
            self.loosening = max(self.loosening / 3, LEAST_LOOSENING)
        packed, value = _stored(dual, relaxed, loss)
        self.node.steps.append(Step(packed, bound=min(value, self.ceiling)))
        self.bound = max(self.bound, min(value, self.ceiling))


def _stored(dual: VoltageDual, relaxed: Relaxed, loss: float) -> tuple[bytes, float]:
    """The multipliers in few digits, and the bound that those prove."""
    zeros = dual.zeros()
    for step in (loss / len(zeros.diagonal) / 4, loss / len(zeros.diagonal) / 1000, 0.0):
        packed = compress(relaxed.multipliers, zeros, step)
        rounded: VoltageMultipliers = decompress(packed, zeros)
        if found := dual.shifted(rounded, [loss / 10, loss]):
            value = cost_bound(*found)
            if value >= relaxed.value - 2 * loss or not step:
                return with_shift(packed, found[0].shift), value
    return packed, cost_bound(rounded, dual(rounded))
