"""Close a gap by bound tightening and spatial branch and bound."""

from __future__ import annotations

import heapq
import math
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.chain import Node, Probe, Round
from pyomo_opfcvx.certification.domain_relaxation import DomainRelaxation
from pyomo_opfcvx.certification.effort import Effort, allowance
from pyomo_opfcvx.certification.looseness import line_mismatch
from pyomo_opfcvx.certification.packing import pack
from pyomo_opfcvx.certification.relaxed_opf import Relaxed, RelaxedOPF, typical_price
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.certification.tightening import choose_split, coordinates, line_probes
from pyomo_opfcvx.model.formulations import ROPF3, Chordal
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.solvers.conic import ConicSettings
from pyomo_opfcvx.solvers.control import Budget, one_blas_thread

E = lambda k, d: float(os.environ.get(k, d))
_LINES_PER_ROUND = int(E("LPR", 4))
_WORTHWHILE = E("WW", 0.05)  # the share of a range that a step must remove to be kept


@dataclass(order=True)
class Region:
    """An open leaf of the tree. `ceiling` is the lowest cutoff that has shaped its domain."""

    bound: float
    node: Node = field(compare=False)
    domain: Domain = field(compare=False)
    ceiling: float = field(compare=False, default=math.inf)
    relaxed: Relaxed | None = field(compare=False, default=None)


def close_the_gap(search: Search, jobs: int) -> None:
    standing = search.standing
    if standing.should_stop:
        return
    budget = standing.budget.share(
        allowance(standing.budget) if standing.budget.remaining < math.inf else 600
    )
    budget.on_iteration = None
    layout = Chordal().layout(search.network.graph)
    if Effort.of(layout.sizes).obstacle(budget) is not None:
        layout = ROPF3().layout(search.network.graph)
    with (
        standing.step("tightening", layout) as step,
        one_blas_thread(),
        ThreadPoolExecutor(jobs) as pool,
    ):
        closer = GapCloser(
            search, RelaxedOPF(search.network, layout, bare=True), budget, pool, jobs
        )
        closer.run()
        step["value"] = closer.lower
        step["status"] = f"{closer.solves} solves, {closer.splits} splits"


class GapCloser:
    def __init__(
        self, search: Search, bare: RelaxedOPF, budget: Budget, pool: ThreadPoolExecutor, jobs: int
    ) -> None:
        self.search, self.standing, self.network = search, search.standing, search.network
        self.bare, self.budget, self.pool, self.jobs = bare, budget, pool, jobs
        self.price = typical_price(self.network) * E("PS", 10)
        self.root = Node()
        self.open = [Region(-math.inf, self.root, Domain.of(self.network))]
        self.closed = math.inf  # the least bound of the leaves that are done with
        self.solves = self.splits = 0
        self.next_restart = 0

    @property
    def lower(self) -> float:
        return min([self.closed, *(region.bound for region in self.open)])

    @property
    def cutoff(self) -> float:
        """Points that would not beat the best one by the tolerance need not be kept."""
        return self.standing.below_upper(0.98 * self.standing.tol)

    def run(self) -> None:
        while self.open and not self.standing.is_settled and self.budget.stop is None:
            region = self.open[0]
            self._tighten(region)
            heapq.heappop(self.open)
            products = None if region.relaxed is None else region.relaxed.products
            done = self._is_done(region) or products is None or self.budget.stop is not None
            split = None if done else choose_split(self.network, region.domain, products)
            if split is None:
                self.closed = min(self.closed, region.bound)
                continue
            self._restart(region)
            self.splits += 1
            region.node.split, region.node.children = split, [Node(), Node()]
            halves = zip(region.node.children, split.halves(region.domain))
            children = [replace(region, node=node, domain=half) for node, half in halves]
            for child in self.pool.map(self._bound, children):
                heapq.heappush(self.open, child)
            self._publish()
        self._publish()

    def _is_done(self, region: Region) -> bool:
        return region.bound >= min(self.cutoff, region.ceiling)

    def _publish(self) -> None:
        method = "branch-and-bound" if self.splits else "tightening"
        if self.search.proof is self.root:
            self.standing.method = method
        self.search.offer_bound(self.lower, method, self.root)
        self.standing.stage = f"{method}: {self.solves} solves, {len(self.open)} open"
        self.standing.report()

    def _relaxation(self, region: Region) -> DomainRelaxation:
        settings = ConicSettings(self.budget, tolerance=1e-7, dualize=bool(E("DU", 1)))
        return DomainRelaxation(
            self.bare, region.domain, self.standing.conic_solver, settings, self.price
        )

    def _bound(self, region: Region) -> Region:
        """Bound the cost over the region's domain as it is now."""
        if region.domain.is_empty:
            region.bound = max(region.bound, region.ceiling)
            return region
        relaxed = self._relaxation(region).bound_cost()
        self.solves += 1
        if relaxed.products is not None:
            region.relaxed = relaxed
        if (value := min(relaxed.value, region.ceiling)) > region.bound:
            region.bound = value
            region.node.steps.append(pack(relaxed.multipliers))
        return region

    def _tighten(self, region: Region) -> None:
        """Tighten for as long as that closes the gap faster than splitting is likely to."""
        if region.relaxed is None:
            self._bound(region)
        lines = self.network.graph.line_count
        rest = np.zeros(lines)  # how recently each line was probed
        history = [region.bound]
        is_root = region.node is self.root
        window = max(
            int(lines / _LINES_PER_ROUND * (E("RW", 1.5) if is_root else E("NW", 0.3))),
            2 if is_root else 1,
        )
        while not self._is_done(region) and self.budget.stop is None:
            if region.relaxed is None or region.relaxed.products is None:
                return
            mismatch = line_mismatch(self.network.graph, region.relaxed.products)
            score = (mismatch / max(mismatch.max(), 1e-12) + E("FL", 0.01)) ** E("EX", 1) * E(
                "DK", 0.05
            ) ** rest
            chosen = np.argsort(-score)[:_LINES_PER_ROUND]
            rest *= E("RD", 0.8)
            rest[chosen] += 1
            if self._round(region, chosen.tolist()):
                self._bound(region)
            self._publish()
            if self.solves >= self.next_restart:
                self._restart(region)
            history.append(region.bound)
            if len(history) > window:
                before, goal = history[-window - 1], min(self.cutoff, 2 * abs(region.bound))
                if not region.bound - before > (E("RP", 0.1) if is_root else E("NP", 0.25)) * (
                    goal - before
                ):
                    return

    def _round(self, region: Region, lines: list[int]) -> bool:
        """Probe the ranges of some lines, and say whether that narrowed the domain."""
        assert region.relaxed is not None and region.relaxed.products is not None
        network, domain, cutoff = self.network, region.domain, self.cutoff
        relaxation, centre = self._relaxation(region), region.relaxed.dispatch
        reached = [coordinates(network, domain, region.relaxed.products)]
        angles = reached[0]["angle"].tolist()
        sides = dict(pair for k in lines for pair in line_probes(network, domain, k, angles[k]))
        waiting = list(sides)[::-1]

        def promising() -> Iterator[Probe]:
            """A limit that some solution has nearly reached cannot move far."""
            while self.budget.stop is None:
                try:
                    probe = waiting.pop()
                except IndexError:
                    return
                limits = domain.range_of(probe.quantity)[:, probe.element]
                distance = min(
                    abs(at[probe.quantity][probe.element] - limits[sides[probe]]) for at in reached
                )
                if not distance < _WORTHWHILE * (limits[1] - limits[0]) < math.inf:
                    yield probe

        def work(_: int) -> list[tuple[Probe, float, bytes]]:
            found = []
            for probe, least, multipliers, products in relaxation.probe(
                promising(), cutoff, centre
            ):
                if products is not None:
                    reached.append(coordinates(network, domain, products))
                found.append((probe, least, multipliers))
            return found

        steps = []
        for probe, least, multipliers in [
            item for part in self.pool.map(work, range(self.jobs)) for item in part
        ]:
            self.solves += 1
            limits = domain.range_of(probe.quantity)[:, probe.element]
            before = limits.copy()
            probe.narrow(network, domain, least)
            if _is_progress(before, limits):
                steps.append((probe, pack(multipliers)))
            else:
                limits[:] = before
            if domain.is_empty:
                break
        if steps:
            region.node.steps.append(Round(cutoff, steps))
            region.ceiling = min(region.ceiling, cutoff)
        return bool(steps)

    def _restart(self, region: Region) -> None:
        """Look for a better solution near the region's relaxed one, ever more rarely."""
        if self.solves >= self.next_restart and (recovered := self.search.recover(region.relaxed)):
            self.next_restart = int(1.3 * self.solves) + 50
            self.search.solve_locally(recovered.point, "restart", mu_init=1e-4)


def _is_progress(before: Array, after: Array) -> bool:
    if not np.isfinite(before).all():
        return bool(np.isfinite(after).sum() > np.isfinite(before).sum())
    return bool(after[1] - after[0] < (1 - _WORTHWHILE / 2) * (before[1] - before[0]))
