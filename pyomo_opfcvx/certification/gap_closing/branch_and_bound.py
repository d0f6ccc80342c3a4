"""Close a gap: tighten for as long as that pays, and then split."""

from __future__ import annotations

import heapq
import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.bus_cut_rounds import more_stars, uncut_share
from pyomo_opfcvx.certification.gap_closing.probes import best_ranges, coordinates, split_of
from pyomo_opfcvx.certification.gap_closing.regions import Region
from pyomo_opfcvx.certification.gap_closing.tightening import Round
from pyomo_opfcvx.certification.layouts import (
    drop_dear_stars,
    layout_with_stars,
    strongest_that_fits,
)
from pyomo_opfcvx.certification.relaxation.blocks import Blocks
from pyomo_opfcvx.certification.relaxation.looseness import line_mismatch
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.proof.tree import Node
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Budget, one_blas_thread

_DEFAULT_SECONDS = 600.0
_FEWEST_SOLVES = 6  # of the whole relaxation, for which its blocks must leave time
_RESCUE_SOLVES, _RESCUE_SECONDS = 400, 10.0
_RANGES_PER_ROUND = 12  # for each neighbourhood that the network would hold
_FIRST_NEIGHBOURHOOD = 400  # buses; it doubles whenever tightening slows
# Tightening goes on while so many rounds in a row close a share of what is left of the gap.
_ROUNDS, _BEFORE_A_SPLIT, _BEFORE_DOUBLING = 3, 0.2, 0.1
_BEFORE_PROBES = 0.03  # the same, for one solve with more or more exact cuts
_TRIAL_SPLITS = 4
_DENSE_BELOW = 250  # buses; on so few, many quick probes gain more than a few large stars
_UNCUT = 0.05  # the share of the looseness at buses with no cut that earns more of them
_RECOVERY = 0.85  # how much of a probed range's rest is left after each round
_MOST_IDLE_SPLITS = 100  # in a row that leave the bound where it was


def close_the_gap(search: Search, jobs: int = 1) -> None:
    if not search.bounds.should_stop:
        budget = closing_budget(search)
        _run(search, budget, jobs, math.inf)
        note_open_gap(search, budget)


def closing_budget(search: Search) -> Budget:
    left = search.bounds.budget.remaining
    return search.bounds.budget.share(_DEFAULT_SECONDS if left == math.inf else left)


def note_open_gap(search: Search, budget: Budget) -> None:
    if not search.bounds.should_stop:
        ran_out = f"ran for its default {_DEFAULT_SECONDS:g} s"
        cause = ran_out if budget.stop else "could not raise the bound further"
        search.bounds.notes.append(f"Gap closing {cause}.")


def try_to_prove_infeasible(search: Search) -> None:
    """A little tightening often proves it where the cuts alone do not."""
    if search.bounds.should_stop or search.layout is None:
        return
    if search.bounds.estimate(search.layout).seconds < _RESCUE_SECONDS / _FEWEST_SOLVES:
        _run(search, search.bounds.budget.share(_RESCUE_SECONDS), 1, _RESCUE_SOLVES)


def _run(search: Search, budget: Budget, jobs: int, most_solves: float) -> None:
    budget.on_iteration = None  # the solves run in other threads
    stars = search.stars
    if search.graph.bus_count <= _DENSE_BELOW:
        drop_dear_stars(search)
    layout, largest, _ = strongest_that_fits(
        search, budget.share(budget.remaining / _FEWEST_SOLVES)
    )
    with (
        search.bounds.step("tightening", layout) as step,
        one_blas_thread(),
        ThreadPoolExecutor(jobs) as pool,
    ):
        closer = GapCloser(search, Blocks(search.problem, layout), budget, pool, jobs)
        closer.largest, closer.most_solves = largest, most_solves
        closer.dropped_stars = stars & ~search.stars
        closer.run()
        step["value"] = closer.lower
        step["status"] = f"{closer.solves} solves, {closer.splits} splits"


class GapCloser:
    """Best-first search. The solver releases the interpreter's lock, so threads run in parallel."""

    largest: int | None = None  # the size that cliques are split to
    most_solves = math.inf

    def __init__(
        self, search: Search, blocks: Blocks, budget: Budget, pool: Executor, jobs: int
    ) -> None:
        self.search, self.bounds, self.problem = search, search.bounds, search.problem
        self.blocks, self.budget, self.pool, self.jobs = blocks, budget, pool, jobs
        self.seconds = budget.remaining
        self.root = Node(zeros=self.problem.dual.zeros())
        self.open = [
            Region(-math.inf, self.root, self.problem.domain.copy(), loosening=search.loosening)
        ]
        self.closed = math.inf  # the least bound of the leaves that are done with
        self.solves = self.splits = self.next_restart = 0
        self.neighbourhood = _FIRST_NEIGHBOURHOOD
        self.dropped_stars = np.zeros_like(search.stars)

    @property
    def lower(self) -> float:
        return min([self.closed, *(region.bound for region in self.open)])

    @property
    def cutoff(self) -> float:
        """Points that would not beat the best one by the tolerance need not be kept."""
        return self.bounds.below_upper(0.98 * self.bounds.tol)

    @property
    def must_stop(self) -> bool:
        is_spent = self.budget.stop is not None or self.solves >= self.most_solves
        return self.bounds.is_settled or is_spent

    def run(self) -> None:
        self._solve(self.open[0])
        if self.problem.graph.bus_count > _DENSE_BELOW:
            self._strengthen(self.open[0])
        mark, idle = self.lower, 0
        while self.open and not self.must_stop and self.open[0].bound < self.closed:
            self._tighten(self.open[0])
            self._branch(heapq.heappop(self.open))
            self._publish()
            mark, idle = (
                (self.lower, 0) if self._has_closed(mark, self.lower, 1e-3) else (mark, idle + 1)
            )
            if idle > _MOST_IDLE_SPLITS:
                break
        self._publish()

    def _has_closed(self, before: float, after: float, share: float) -> bool:
        """With no point to measure a gap against, a hundredth of the bound stands in for it."""
        gap = self.cutoff - before if self.cutoff < math.inf else abs(before) / 100
        return after - before > share * gap

    def _is_done(self, region: Region) -> bool:
        if region.bound >= min(self.cutoff, region.ceiling) or self.must_stop:
            return True
        if region.products is None:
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

    def _solve(self, region: Region, threads: int | None = None) -> Region:
        bounds = self.bounds
        size = abs(bounds.upper if self.cutoff < math.inf else self.problem.typical_price)
        accuracy = max(min(bounds.tol, 1e-4) / 200, 1e-10)
        target, threads = bounds.below_upper(bounds.tol / 2), threads or self.jobs
        settings = ConicSettings(
            self.budget, tolerance=accuracy, target=target, threads=threads, gap_share=0.005
        )
        region.solve(self.blocks, bounds.conic_solver, settings, accuracy * size)
        self.solves += 1
        return region

    def _strengthen(self, root: Region) -> None:
        """More stars and more exact cuts cost one solve, where a round of probes costs dozens."""
        while not self._is_done(root):
            before = root.bound
            self._add_stars(root, _UNCUT / 10)
            self._solve(root)
            self._publish()
            if not self._has_closed(before, root.bound, _BEFORE_PROBES):
                return

    def _tighten(self, region: Region) -> None:
        """Tighten for as long as that closes the gap faster than splitting is likely to."""
        history, count = [region.bound], self.problem.graph.bus_count
        while not self._is_done(region):
            is_whole = 2 * self.neighbourhood >= count
            self._probe(region, count if is_whole else self.neighbourhood)
            if region.node is self.root:
                self._add_stars(region, _UNCUT)
            self._solve(region)
            self._publish()
            self._restart(region)
            history.append(region.bound)
            is_slow = len(history) > _ROUNDS and not self._has_closed(
                history[-_ROUNDS - 1],
                region.bound,
                _BEFORE_A_SPLIT if is_whole else _BEFORE_DOUBLING,
            )
            if self.dropped_stars.any() and (is_slow or self._is_behind(region)):
                self._restore_stars(region)
                history = [region.bound]
            elif is_slow:
                if is_whole:
                    return
                self.neighbourhood, history = 2 * self.neighbourhood, history[-1:]

    def _probe(self, region: Region, size: int) -> None:
        assert region.relaxed is not None
        worth, before = region.worth(), region.domain.copy()
        # A range that has just had its turn needs the others to move first.
        region.rest = {
            q: _RECOVERY * region.rest.get(q, np.zeros(len(x))) for q, x in worth.items()
        }
        count = _RANGES_PER_ROUND * (self.problem.graph.bus_count // size)
        ranges = best_ranges({q: x * 0.05 ** region.rest[q] for q, x in worth.items()}, count)
        # Narrower ranges are worth nothing without the time for a solve over them.
        left = self.budget.remaining
        budget = self.budget.share(max(left - 2 * region.relaxed.solution.seconds, left / 4))
        probing = Round(region, self.cutoff, self.bounds.conic_solver, budget)
        probing.run(ranges, size, self.pool, self.jobs)
        self.solves += probing.solves
        for quantity, k in ranges:
            old, new = (np.ptp(d.range_of(quantity)[:, k]) for d in (before, region.domain))
            region.rest[quantity][k] += 1 if new < 0.8 * old else 2 if new < old else 4

    def _add_stars(self, region: Region, uncut: float) -> None:
        """Give cuts to more buses, once those that have none are where the relaxation is loose."""
        search, count = self.search, max(self.problem.graph.bus_count // 25, 20)
        assert region.relaxed is not None
        if uncut_share(search, region.relaxed) > uncut:
            self._use_stars(more_stars(search, region.relaxed, count))

    def _is_behind(self, region: Region) -> bool:
        """Whether a third of the time has gone, and the bound that all the stars gave is ahead."""
        is_late = self.budget.remaining < 2 / 3 * self.seconds
        return is_late and region.bound < self.bounds.lower

    def _restore_stars(self, region: Region) -> None:
        self.search.largest_star = math.inf
        self._use_stars(self.search.stars | self.dropped_stars)
        self.dropped_stars = np.zeros_like(self.dropped_stars)
        self._solve(region)
        self._publish()

    def _use_stars(self, stars: Array) -> None:
        layout = layout_with_stars(self.search, stars, self.largest)
        one_solve = self.budget.share(self.budget.remaining / _FEWEST_SOLVES)
        if self.bounds.estimate(layout).obstacle(one_solve) is None:
            self.search.stars, self.blocks = stars, Blocks(self.problem, layout)

    def _branch(self, region: Region) -> None:
        """Try the splits of a few ranges, and keep the one that raises both halves most."""
        ranges = [] if self._is_done(region) else best_ranges(region.worth(), _TRIAL_SPLITS)
        if not ranges or region.products is None:
            self.closed = min(self.closed, region.bound)
            return
        at = coordinates(self.problem.dual.circuit, region.domain, region.products)
        splits = [split_of((q, k), region.domain, at[q].item(k)) for q, k in ranges]
        domains = [half for split in splits for half in split.halves(region.domain)]
        halves = [replace(region, node=Node(), domain=domain) for domain in domains]
        halves = list(self.pool.map(self._solve, halves, [1] * len(halves)))
        room = self.cutoff - region.bound if self.cutoff < math.inf else abs(region.bound) + 1
        gains = np.clip([half.bound - region.bound for half in halves], 0, room) / room + 0.01
        best = int(np.nan_to_num(gains).reshape(-1, 2).prod(axis=1).argmax())
        children, self.splits = halves[2 * best : 2 * best + 2], self.splits + 1
        region.node.split, region.node.children = splits[best], [child.node for child in children]
        for child in children:
            heapq.heappush(self.open, child)

    def _restart(self, region: Region) -> None:
        """Look for a better solution near the region's relaxed one, ever more rarely."""
        due = self.solves >= self.next_restart and not self.must_stop
        if due and (recovered := self.search.recover(region.relaxed)):
            self.next_restart = int(1.5 * self.solves) + 50
            self.search.solve_locally(recovered.point, "restart", mu_init=1e-4)
