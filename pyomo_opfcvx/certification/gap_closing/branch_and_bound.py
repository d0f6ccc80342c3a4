"""Close a gap: tighten for as long as that pays, and then split."""

from __future__ import annotations

import heapq
import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.gap_closing.probes import (
    best_ranges,
    choose_split,
    coordinates,
    worth_of_ranges,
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
_ROOT_PATIENCE, _ROOT_PROGRESS = 1.5, 0.1
_NODE_PATIENCE, _NODE_PROGRESS = 0.3, 0.25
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
        graph, is_root = self.problem.graph, region.node is self.root
        patience, progress = (
            (_ROOT_PATIENCE, _ROOT_PROGRESS) if is_root else (_NODE_PATIENCE, _NODE_PROGRESS)
        )
        rest: dict[str, Array] = {}
        history = [region.bound]
        while not self._is_done(region):
            assert region.products is not None
            is_whole = 2 * self.size >= graph.bus_count
            size = graph.bus_count if is_whole else self.size
            count = RANGES_PER_ROUND * max(graph.bus_count // (4 * size), 1)
            assert region.relaxation is not None and region.relaxed is not None
            worth = worth_of_ranges(region.relaxation, region.relaxed, region.domain)
            # A range that has just had its turn needs the others to move first.
            rest = {q: DECAY * rest.get(q, np.zeros(len(x))) for q, x in worth.items()}
            ranges = best_ranges({q: x * 0.05 ** rest[q] for q, x in worth.items()}, count)
            before_round = region.domain.copy()
            t0 = time.process_time()
            probing = Round(region, self.cutoff, self.bounds.conic_solver, self._settings())
            probing.run(ranges, size, self.pool, self.jobs)
            self.solves += probing.solves
            for quantity, k in ranges:
                old, new = (
                    np.ptp(d.range_of(quantity)[:, k]) for d in (before_round, region.domain)
                )
                rest[quantity][k] += 1 if new < 0.8 * old else 2
            t1 = time.process_time()
            kept = len(region.node.steps[-1].probes)
            self._solve(region)
            if TRACE:
                print(
                    f"{time.process_time():.1f} size {size} {[sum(r[0] == q for r in ranges) for q in worth]} solves {probing.solves} kept {kept} probe {t1 - t0:.2f} solve {time.process_time() - t1:.2f} gap {100 * (1 - region.bound / self.bounds.upper):.4f} {region.loosening:.0e} {region.relaxed and region.relaxed.solution.stop.name}",  # noqa: E501
                    flush=True,
                )
            self._publish()
            self._restart(region)
            history.append(region.bound)
            window = (
                max(int(patience * 3 * graph.line_count / count), 1 + is_root) if is_whole else 4
            )
            if len(history) > window:
                before = history[-window - 1]
                if not region.bound - before > progress * (self.cutoff - before):
                    if is_whole:
                        return
                    self.size, history = 2 * self.size, history[-1:]

    def _branch(self, region: Region) -> None:
        split = None
        if not self._is_done(region) and region.products is not None:
            assert region.relaxation is not None and region.relaxed is not None
            worth = worth_of_ranges(region.relaxation, region.relaxed, region.domain)
            at = coordinates(self.problem.dual.circuit, region.domain, region.products)
            split = choose_split(worth, region.domain, at)
        if split is None:
            self.closed = min(self.closed, region.bound)
            return
        self.splits += 1
        region.node.split, region.node.children = split, [Node(), Node()]
        halves = zip(region.node.children, split.halves(region.domain))
        children = [replace(region, node=node, domain=half) for node, half in halves]
        for child in self.pool.map(self._solve, children):
            heapq.heappush(self.open, child)

    def _restart(self, region: Region) -> None:
        """Look for a better solution near the region's relaxed one, ever more rarely."""
        due = self.solves >= self.next_restart and not self.must_stop
        if due and (recovered := self.search.recover(region.relaxed)):
            self.next_restart = int(1.3 * self.solves) + 50
            self.search.solve_locally(recovered.point, "restart", mu_init=1e-4)
