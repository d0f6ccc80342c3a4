"""Proofs by bound tightening and branching, and the code that replays them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.compressed_multipliers import decompress
from pyomo_opfcvx.proof.narrowing import Probe, Split, narrow_by_reduced_costs
from pyomo_opfcvx.proof.voltage_dual import VoltageDual, VoltageMultipliers, cost_bound

Reader = Callable[[bytes, Any], VoltageMultipliers]


@dataclass(frozen=True, eq=False)
class ProvedProbe:
    """`least` is what the multipliers are claimed to prove.

    The range is narrowed by the claim, so that every machine derives the same ranges.
    """

    probe: Probe
    least: float | None
    multipliers: bytes


@dataclass(frozen=True, eq=False)
class Step:
    """Multipliers that bound the cost over the domain, and what then narrows it.

    Their reduced costs and the probes discard the points that cost more than `cutoff`. The probes
    are all bounded over the domain as it was, and are stored relative to the step's multipliers.
    """

    multipliers: bytes | None
    cutoff: float = math.inf
    probes: list[ProvedProbe] = field(default_factory=list)
    bound: float = math.inf  # what the search found the multipliers to prove; never trusted


@dataclass(eq=False)
class Node:
    """Steps in order, then perhaps a split."""

    steps: list[Step] = field(default_factory=list)
    split: Split | None = None
    children: list[Node] = field(default_factory=list)
    # A root says how the tree's multipliers are stored, and may hold a blank set of them.
    read: Reader = decompress
    zeros: VoltageMultipliers | None = None


Proof = VoltageMultipliers | Node


def is_dual_bound(proof: Any) -> bool:
    """Whether the bound is at most the value of the paper's Dual OPF."""
    return isinstance(proof, VoltageMultipliers) and not proof.uses_cuts


def proved_bound(plain: VoltageDual, whole: Domain, proof: Proof | None) -> tuple[float, int]:
    """The lower bound that a proof gives, and the number of steps that it took."""
    if proof is None:
        return -math.inf, 0
    if isinstance(proof, Node):
        return _replay(plain, whole, proof)
    dual = plain.over(whole) if proof.uses_cuts else plain
    return cost_bound(proof, dual(proof)), 1


def _replay(plain: VoltageDual, whole: Domain, root: Node) -> tuple[float, int]:
    overall, count, zeros = math.inf, 0, plain.zeros()
    # `ceiling` is the lowest cutoff so far: points that cost more may have been discarded.
    pending = [(root, whole.copy(), -math.inf, math.inf)]
    while pending:
        node, domain, bound, ceiling = pending.pop()
        for step in node.steps:
            if domain.is_empty:
                break
            dual, reference = plain.over(domain), zeros
            if step.multipliers is not None:
                reference, count = root.read(step.multipliers, zeros), count + 1
                value = narrow_by_reduced_costs(dual, reference, step.cutoff, domain)
                bound = max(bound, min(cost_bound(reference, value), ceiling))
            ceiling, count = min(ceiling, step.cutoff), count + len(step.probes)
            for proved in step.probes:
                multipliers = root.read(proved.multipliers, reference)
                least = dual(multipliers, proved.probe.direction(dual.circuit), step.cutoff)
                least = least if proved.least is None else min(least, proved.least)
                if multipliers.horizon >= step.cutoff:
                    proved.probe.narrow(dual.graph, domain, least)
        if domain.is_empty or node.split is None:
            overall = min(overall, max(bound, ceiling) if domain.is_empty else bound)
        else:
            halves = zip(node.children, node.split.halves(domain), strict=True)
            pending += [(child, half, bound, ceiling) for child, half in halves]
    return overall, count
