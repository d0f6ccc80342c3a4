"""Close a gap: tighten for as long as that pays, and then split."""

from __future__ import annotations

import heapq
import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_opfcvx.certification.gap_closing.probes import (
    best_ranges,
    coordinates,
    split_of,
)
from pyomo_opfcvx.certification.gap_closing.regions import Region
from pyomo_opfcvx.certification.gap_closing.tightening import Round
from pyomo_opfcvx.certification.layouts import strongest_that_fits
from pyomo_opfcvx.certification.relaxation.blocks import Blocks
from pyomo_opfcvx.certification.relaxation.looseness import line_mismatch
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.proof.tree import Node
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Budget, one_blas_thread

DEFAULT_SECONDS = 600.0
_FEWEST_SOLVES = 6  # of the whole relaxation, for which its blocks must leave time
_RESCUE_SOLVES, _RESCUE_SECONDS = 400, 10.0
RANGES_PER_ROUND = 12
FIRST_SIZE = 120
# Tightening goes on while some rounds in a row close this share of what is left of the gap. The
# root is worth more patience.
ROOT_ROUNDS, ROOT_PROGRESS, NODE_PROGRESS = 3, 0.1, 0.15
TRIAL_SPLITS = 4
TRACE = False
DECAY = 0.85


def close_the_gap(search: Search, jobs: int = 1) -> None:
    bounds = search.bounds
    if bounds.should_stop:
        return
    left = bounds.budget.remaining
    budget = _run(search, DEFAULT_SECONDS if left == math.inf else left, jobs, math.inf)
    if not bounds.should_stop:
        ran_out = f"ran for its default {DEFAULT_SECONDS:g} s"
        bounds.notes.append(
            f"Gap closing {ran_out if budget.stop else 'could not raise the bound further'}."
        )


def try_to_prove_infeasible(search: Search) -> None:
    """A little tightening often proves it where the cuts alone do not."""
    if search.bounds.should_stop or search.layout is None:
        return
    if search.bounds.estimate(search.layout).seconds < _RESCUE_SECONDS / _FEWEST_SOLVES:
        _run(search, _RESCUE_SECONDS, 1, _RESCUE_SOLVES)


def _run(search: Search, seconds: float, jobs: int, most_solves: float) -> Budget:
    budget = search.bounds.budget.share(seconds)
    budget.on_iteration = None  # the solves run in other threads
    layout, largest, _ = strongest_that_fits(
        search, budget.share(budget.remaining / _FEWEST_SOLVES)
    )
    with (
        search.bounds.step("tightening", layout) as step,
        one_blas_thread(),
        ThreadPoolExecutor(jobs) as pool,
    ):
        closer = GapCloser(search, layout, largest, budget, pool, jobs, most_solves)
        closer.run()
        step["value"] = closer.lower
        step["status"] = f"{closer.solves} solves, {closer.splits} splits"
    return budget


class GapCloser:
    """Best-first search. The solver releases the interpreter's lock, so threads run in parallel."""

    def __init__(
        self,
        search: Search,
        layout: Layout,
        largest: int | None,
        budget: Budget,
        pool: ThreadPoolExecutor,
        jobs: int,
        most_solves: float,
    ) -> None:
        self.search, self.bounds, self.problem = search, search.bounds, search.problem
        self.budget, self.pool, self.jobs, self.most_solves = budget, pool, jobs, most_solves
        self.blocks, self.largest = Blocks(self.problem, layout), largest
        self.root = Node(zeros=self.problem.dual.zeros())
        self.open = [Region(-math.inf, self.root, self.problem.domain.copy())]
        self.closed = math.inf  # the least bound of the leaves that are done with
        self.solves = self.splits = self.next_restart = 0
        self.size = FIRST_SIZE

    @property
    def lower(self) -> float:
        return min([self.closed, *(region.bound for region in self.open)])

    @property
    def cutoff(self) -> float:
        """Points that would not beat the best one by the tolerance need not be kept."""
        return self.bounds.below_upper(0.98 * self.bounds.tol)

    @property
    def must_stop(self) -> bool:
        return (
            self.bounds.is_settled
            or self.budget.stop is not None
            or self.solves >= self.most_solves
        )

    def run(self) -> None:
        self._solve(self.open[0])
        while self.open and not self.must_stop and self.open[0].bound < self.closed:
            self._tighten(self.open[0])
            self._branch(heapq.heappop(self.open))
            self._publish()
        self._publish()

    def _is_done(self, region: Region) -> bool:
        finished = region.bound >= min(self.cutoff, region.ceiling)
        if finished or region.products is None or self.must_stop:
            return True
        # Where W has rank one, the gap comes from something that no range of W can narrow.
        graph = self.problem.graph
        return line_mismatch(graph, region.products).max(initial=0) < 1e-6 * graph.power_scale

    def _publish(self) -> None:
        method = "branch-and-bound" if self.splits else "tightening"
        if self.search.proof is self.root:
            self.bounds.method = method
        self.search.offer_bound(self.lower, method, self.root)
        self.bounds.stage = f"{method}: {self.solves} solves, {len(self.open)} open"
        self.bounds.report()

    def _settings(self) -> ConicSettings:
        return ConicSettings(
            self.budget,
            tolerance=3e-7,
            threads=1 if self.jobs > 1 else None,
            target=self.bounds.below_upper(0.5 * self.bounds.tol),
        )

    def _solve(self, region: Region) -> Region:
        size = abs(self.bounds.upper if self.cutoff < math.inf else self.problem.typical_price)
        loss = max(size * min(self.bounds.tol, 1e-4) / 200, size * 1e-10)
        region.solve(self.blocks, self.bounds.conic_solver, self._settings(), loss)
        self.solves += 1
        return region

    def _tighten(self, region: Region) -> None:
        """Tighten for as long as that closes the gap faster than splitting is likely to."""
        window, progress = (
            (ROOT_ROUNDS, ROOT_PROGRESS) if region.node is self.root else (1, NODE_PROGRESS)
        )
        history = [region.bound]
        while not self._is_done(region):
            is_whole = 2 * self.size >= self.problem.graph.bus_count
            self._probe(region, self.problem.graph.bus_count if is_whole else self.size)
            self._publish()
            self._restart(region)
            history.append(region.bound)
            before = history[-window - 1] if len(history) > window else None
            # With no point to measure against, the bound itself stands in for the gap.
            gap = (
                None
                if before is None
                else self.cutoff - before
                if self.cutoff < math.inf
                else abs(before) / 100
            )
            if gap is not None and not region.bound - before > progress * gap:
                if is_whole:
                    return
                self.size, history = 2 * self.size, history[-1:]

    def _probe(self, region: Region, size: int) -> None:
        """One round, and the bound that follows from it."""
        count = RANGES_PER_ROUND * max(self.problem.graph.bus_count // size, 1)
        worth, before = region.worth(), region.domain.copy()
        # A range that has just had its turn needs the others to move first.
        region.rest = {q: DECAY * region.rest.get(q, np.zeros(len(x))) for q, x in worth.items()}
        ranges = best_ranges({q: x * 0.05 ** region.rest[q] for q, x in worth.items()}, count)
        t0 = time.process_time()
        probing = Round(region, self.cutoff, self.bounds.conic_solver, self._settings())
        probing.run(ranges, size, self.pool, self.jobs)
        self.solves += probing.solves
        for quantity, k in ranges:
            old, new = (np.ptp(d.range_of(quantity)[:, k]) for d in (before, region.domain))
            region.rest[quantity][k] += 1 if new < 0.8 * old else 2 if new < old else 4
        t1 = time.process_time()
        kept = len(region.node.steps[-1].probes)
        self._solve(region)
        if TRACE:
            print(
                f"{time.process_time():.1f} size {size} {[sum(r[0] == q for r in ranges) for q in worth]} solves {probing.solves} kept {kept} probe {t1 - t0:.2f} solve {time.process_time() - t1:.2f} gap {100 * (1 - region.bound / self.bounds.upper):.4f} all {100 * (1 - self.lower / self.bounds.upper):.4f} open {len(self.open)} {region.loosening:.0e} {region.relaxed and region.relaxed.solution.stop.name}",
                flush=True,
            )  # noqa: E501

    def _branch(self, region: Region) -> None:
        """Try the splits of a few ranges, and keep the one that raises both halves most."""
        ranges = [] if self._is_done(region) else best_ranges(region.worth(), TRIAL_SPLITS)
        if not ranges or region.products is None:
            self.closed = min(self.closed, region.bound)
            return
        at = coordinates(self.problem.dual.circuit, region.domain, region.products)
        splits = [split_of((q, k), region.domain, at[q].item(k)) for q, k in ranges]
        halves = [
            replace(region, node=Node(), domain=half)
            for split in splits
            for half in split.halves(region.domain)
        ]
        solved = list(self.pool.map(self._solve, halves))
        room = self.cutoff - region.bound if self.cutoff < math.inf else abs(region.bound) + 1
        gains = np.clip([half.bound - region.bound for half in solved], 0, room) / room + 0.01
        best = int(np.nan_to_num(gains).reshape(-1, 2).prod(axis=1).argmax())
        children, self.splits = solved[2 * best : 2 * best + 2], self.splits + 1
        if TRACE:
            print("  split", splits[best], np.round(gains, 2))
        region.node.split, region.node.children = splits[best], [child.node for child in children]
        for child in children:
            heapq.heappush(self.open, child)

    def _restart(self, region: Region) -> None:
        """Look for a better solution near the region's relaxed one, ever more rarely."""
        due = self.solves >= self.next_restart and not self.must_stop
        if due and (recovered := self.search.recover(region.relaxed)):
            self.next_restart = int(1.3 * self.solves) + 50
            self.search.solve_locally(recovered.point, "restart", mu_init=1e-4)
