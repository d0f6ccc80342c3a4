"""One round of bound tightening: probe the ranges of a few lines, in parallel."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.gap_closing.domain_relaxation import DomainRelaxation
from pyomo_opfcvx.certification.gap_closing.probes import coordinates, line_probes
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.compressed_multipliers import pack
from pyomo_opfcvx.proof.tree import Probe, Round

_WORTHWHILE = 0.05  # the share of a range that a probe must stand to remove


def tighten(
    relaxation: DomainRelaxation,
    domain: Domain,
    lines: list[int],
    solution: tuple[Array, Array],
    cutoff: float,
    pool: Executor,
    jobs: int,
) -> tuple[Round, int]:
    """Narrow the domain in place. Return the steps that did so, and the number of solves.

    `solution` is the products and the dispatch at the relaxation's optimum over the domain.
    """
    network, budget = relaxation.bare.network, relaxation.settings.budget
    reached = [coordinates(network, domain, solution[0])]
    angles = reached[0]["angle"].tolist()
    sides = dict(pair for k in lines for pair in line_probes(network, domain, k, angles[k]))
    waiting = deque(sides)

    def promising() -> Iterator[Probe]:
        """A limit that some solution has nearly reached cannot move far."""
        while budget.stop is None:
            try:
                probe = waiting.popleft()
            except IndexError:
                return
            limits = domain.range_of(probe.quantity)[:, probe.element]
            seen = np.array([at[probe.quantity][probe.element] for at in reached])
            distance = np.abs(seen - limits[sides[probe]]).min()
            if not distance < _WORTHWHILE * (limits[1] - limits[0]) < math.inf:
                yield probe

    def work(_: int) -> list[tuple[Probe, float, bytes]]:
        found = []
        for probe, least, proof, products in relaxation.probe(promising(), cutoff, solution[1]):
            found.append((probe, least, pack(proof)))
            if products is not None:
                reached.append(coordinates(network, domain, products))
        return found

    results = [result for share in pool.map(work, range(jobs)) for result in share]
    steps = []
    for probe, least, proof in results:
        limits = domain.range_of(probe.quantity)[:, probe.element]
        before = limits.copy()
        probe.narrow(network, domain, least)
        if _is_progress(before, limits):
            steps.append((probe, proof))
        else:
            limits[:] = before  # not worth its room in the certificate
        if domain.is_empty:
            break
    return Round(cutoff, steps), len(results)


def _is_progress(before: Array, after: Array) -> bool:
    if not np.isfinite(before).all():
        return bool((after != before).any())
    return bool(after[1] - after[0] < (1 - _WORTHWHILE / 2) * (before[1] - before[0]))
