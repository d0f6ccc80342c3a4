"""Close a gap by bound tightening and spatial branch and bound."""

from __future__ import annotations

import heapq
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.cases.relaxed_opf import Relaxed, RelaxedOPF
from pyomo_opfcvx.certification.gap_closing.domain_relaxation import DomainRelaxation
from pyomo_opfcvx.certification.gap_closing.probes import choose_split
from pyomo_opfcvx.certification.gap_closing.tightening import tighten
from pyomo_opfcvx.certification.looseness import line_mismatch
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.certification.solve_estimate import SolveEstimate
from pyomo_opfcvx.model.formulations import ROPF2, ROPF3, Chordal
from pyomo_opfcvx.model.layout import Layout
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.network.feeders import starting_domain
from pyomo_opfcvx.proof.compressed_multipliers import pack
from pyomo_opfcvx.proof.tree import Node
from pyomo_opfcvx.solvers.conic.problem import ConicSettings
from pyomo_opfcvx.solvers.control import Budget, one_blas_thread

DEFAULT_SECONDS = 600.0
_LINES_PER_ROUND = 4
_SOLVES_PER_ROUND = 8 * _LINES_PER_ROUND
# Tightening goes on while some rounds in a row (a multiple of those that a pass over all lines
# takes) close this share of what is left of the gap. The root is worth more patience.
_ROOT_PATIENCE, _ROOT_PROGRESS = 1.5, 0.1
_NODE_PATIENCE, _NODE_PROGRESS = 0.3, 0.25


@dataclass(order=True)
class Region:
    """An open leaf of the tree. `ceiling` is the lowest cutoff that has shaped its domain."""

    bound: float
    node: Node = field(compare=False)
    domain: Domain = field(compare=False)
    ceiling: float = field(compare=False, default=math.inf)
    relaxed: Relaxed | None = field(compare=False, default=None)

    @property
    def products(self) -> Array | None:
        return None if self.relaxed is None else self.relaxed.products


def close_the_gap(search: Search, jobs: int = 1, root_only: bool = False) -> None:
    """With `root_only`, one solve with every cut that needs no tightening."""
    bounds, graph = search.bounds, search.network.graph
    if bounds.should_stop:
        return
    left = bounds.budget.remaining
    budget = bounds.budget.share(DEFAULT_SECONDS if left == math.inf else left)
    budget.on_iteration = None  # the solves run in other threads
    # The strongest blocks that leave time for at least a round of solves.
    one_solve = budget.share(budget.remaining / (1 if root_only else _SOLVES_PER_ROUND / jobs))
    for relaxation in (Chordal(), ROPF2(split=True), ROPF3()):
        layout = relaxation.layout(graph)
        if SolveEstimate.of(layout.sizes).obstacle(one_solve) is None:
            break
    with (
        bounds.step("tightening", layout) as step,
        one_blas_thread(),
        ThreadPoolExecutor(jobs) as pool,
    ):
        closer = GapCloser(search, layout, budget, pool, jobs)
        closer.run(root_only)
        step["value"] = closer.lower
        step["status"] = f"{closer.solves} solves, {closer.splits} splits"
    if not bounds.should_stop and not root_only:
        cause = (
            f"ran for its default {DEFAULT_SECONDS:g} s"
            if budget.stop
            else "could not narrow its ranges further"
        )
        bounds.notes.append(f"Gap closing {cause}.")


class GapCloser:
    """Best-first search. The solver releases the interpreter's lock, so threads run in parallel."""

    def __init__(
        self,
        search: Search,
        layout: Layout,
        budget: Budget,
        pool: ThreadPoolExecutor,
        jobs: int,
    ) -> None:
        self.search, self.bounds, self.network = search, search.bounds, search.network
        self.budget, self.pool, self.jobs = budget, pool, jobs
        self.bare = RelaxedOPF(self.network, layout, bare=True)
        self.root = Node()
        self.open = [Region(-math.inf, self.root, starting_domain(self.network))]
        self.closed = math.inf  # the least bound of the leaves that are done with
        self.solves = self.splits = self.next_restart = 0

    @property
    def lower(self) -> float:
        return min([self.closed, *(region.bound for region in self.open)])

    @property
    def cutoff(self) -> float:
        """Points that would not beat the best one by the tolerance need not be kept."""
        return self.bounds.below_upper(0.98 * self.bounds.tol)

    def run(self, root_only: bool) -> None:
        self._bound(self.open[0])
        while self.open and not (root_only or self.bounds.is_settled or self.budget.stop):
            self._tighten(self.open[0])
            self._branch(heapq.heappop(self.open))
            self._publish()
        self._publish()

    def _is_done(self, region: Region) -> bool:
        finished = region.bound >= min(self.cutoff, region.ceiling)
        return finished or region.products is None or self.budget.stop is not None

    def _publish(self) -> None:
        method = "branch-and-bound" if self.splits else "tightening"
        if self.search.proof is self.root:
            self.bounds.method = method
        self.search.offer_bound(self.lower, method, self.root)
        self.bounds.stage = f"{method}: {self.solves} solves, {len(self.open)} open"
        self.bounds.report()

    def _relaxation(self, region: Region) -> DomainRelaxation:
        settings = ConicSettings(self.budget, tolerance=1e-7)
        return DomainRelaxation(self.bare, region.domain, self.bounds.conic_solver, settings)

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
        graph, is_root = self.network.graph, region.node is self.root
        patience, progress = (
            (_ROOT_PATIENCE, _ROOT_PROGRESS) if is_root else (_NODE_PATIENCE, _NODE_PROGRESS)
        )
        window = max(int(patience * graph.line_count / _LINES_PER_ROUND), 1 + is_root)
        recency, history = np.zeros(graph.line_count), [region.bound]
        while not self._is_done(region):
            assert region.relaxed is not None and region.products is not None
            # The loosest lines, less those that have just had their turn.
            mismatch = line_mismatch(graph, region.products)
            score = (mismatch + 0.01 * mismatch.max(initial=1e-12)) * 0.05**recency
            lines = np.argsort(-score)[:_LINES_PER_ROUND]
            recency *= 0.8
            recency[lines] += 1
            relaxation = self._relaxation(region)
            solution = region.products, region.relaxed.dispatch
            done, solves = tighten(
                relaxation,
                region.domain,
                lines.tolist(),
                solution,
                self.cutoff,
                self.pool,
                self.jobs,
            )
            self.solves += solves
            if done.steps:
                region.node.steps.append(done)
                region.ceiling = min(region.ceiling, done.cutoff)
                self._bound(region)
            self._publish()
            self._restart(region)
            history.append(region.bound)
            if len(history) > window:
                before = history[-window - 1]
                if not region.bound - before > progress * (self.cutoff - before):
                    return

    def _branch(self, region: Region) -> None:
        split = None
        if not self._is_done(region) and region.products is not None:
            split = choose_split(self.network, region.domain, region.products)
        if split is None:
            self.closed = min(self.closed, region.bound)
            return
        self.splits += 1
        region.node.split, region.node.children = split, [Node(), Node()]
        halves = zip(region.node.children, split.halves(region.domain))
        children = [replace(region, node=node, domain=half) for node, half in halves]
        for child in self.pool.map(self._bound, children):
            heapq.heappush(self.open, child)

    def _restart(self, region: Region) -> None:
        """Look for a better solution near the region's relaxed one, ever more rarely."""
        due = self.solves >= self.next_restart and not self.bounds.is_settled
        if due and (recovered := self.search.recover(region.relaxed)):
            self.next_restart = int(1.3 * self.solves) + 50
            self.search.solve_locally(recovered.point, "restart", mu_init=1e-4)
