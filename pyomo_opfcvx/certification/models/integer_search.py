"""Branch on a model's integers. Each node is a search of its own, on the model lifted afresh."""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification import strategy
from pyomo_opfcvx.certification.gap_closing.branch_and_bound import (
    close_the_gap,
    closing_budget,
    note_open_gap,
)
from pyomo_opfcvx.certification.models.certificate import IntegerNode
from pyomo_opfcvx.certification.models.integer_ranges import WHOLE
from pyomo_opfcvx.certification.models.problem import ModelProblem
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.solvers.control import Budget

_NODES_FOR_A_POINT = 200
_METHOD = "branch-and-bound"


def branch_on_integers(problem: ModelProblem, search: Search, jobs: int, close_gap: bool) -> None:
    """Without `close_gap`, dive only until there is a feasible point."""
    bounds = search.bounds
    if bounds.should_stop or not (close_gap or search.best is None):
        return
    tree = _Tree(problem, search, jobs, closing_budget(search))
    with bounds.step(_METHOD) as step:
        while tree.open and not bounds.is_settled and tree.budget.stop is None:
            if not close_gap and (search.best is not None or tree.nodes >= _NODES_FOR_A_POINT):
                break
            tree.advance(close_gap)
            search.offer_bound(tree.lower, _METHOD, tree.root)
            bounds.stage = f"{_METHOD}: {tree.nodes} nodes, {len(tree.open)} open"
            bounds.report()
        step["value"], step["status"] = tree.lower, f"{tree.nodes} nodes"
    if close_gap:
        note_open_gap(search, tree.budget)


class _Tree:
    """Depth first until there is a point, and then best first."""

    def __init__(self, problem: ModelProblem, search: Search, jobs: int, budget: Budget) -> None:
        self.problem, self.search, self.jobs = problem, search, jobs
        self.budget = budget
        self.root, self._order = IntegerNode(search.proof), itertools.count()
        self.open: list[tuple[float, int, IntegerNode, Array]] = []
        self.closed, self.nodes = math.inf, 0
        self._push(search.bounds.lower, self.root, problem.ranges)

    @property
    def lower(self) -> float:
        return min(self.closed, self.open[0][0] if self.open else math.inf)

    def advance(self, close_gap: bool) -> None:
        is_diving = self.search.best is None
        entry = min(self.open, key=lambda entry: entry[1]) if is_diving else self.open[0]
        self.open.remove(entry)
        heapq.heapify(self.open)
        bound, _, node, ranges = entry
        if bound >= self.search.bounds.below_upper(self.search.bounds.tol):
            self.closed = min(self.closed, bound)
            return
        self.nodes += 1
        part, is_free = (
            self.problem if node is self.root else self.problem.narrowed(ranges),
            ranges[0] < ranges[1],
        )
        inner = Search(part, self.search.bounds.part(self.budget))
        if self.search.best is not None:
            inner.offer_point(self.search.best)
        strategy.bound_at_a_node(inner)
        values = None
        if (recovered := inner.recover(inner.strongest)) is not None:
            values = np.array([variable.value for variable in part.integers], dtype=float)
            if not inner.bounds.should_stop:
                inner.solve_locally(recovered.point, "restart")
        if not is_free.any() and close_gap:
            # A leaf that cannot be closed must not take the time of all the others.
            inner.bounds.budget = self.budget.share(self.budget.remaining / (2 if self.open else 1))
            close_the_gap(inner, self.jobs)
        if inner.best is not None:
            self.search.offer_point(inner.best)
        if inner.bounds.lower > bound:
            node.proof, bound = inner.proof, inner.bounds.lower
        if inner.bounds.is_settled or not is_free.any():
            self.closed = min(self.closed, bound)
        else:
            self._split(node, ranges, bound, values)

    def _split(self, node: IntegerNode, ranges: Array, bound: float, values: Array | None) -> None:
        """At the most fractional variable. The side that it is nearer to is tried first."""
        values = np.clip(
            np.zeros(ranges.shape[1]) if values is None else np.nan_to_num(values), *ranges
        )
        k = int(np.argmax(np.where(ranges[0] < ranges[1], np.abs(values - np.round(values)), -1)))
        node.split = k, int(min(np.floor(values[k] + WHOLE), ranges[1, k] - 1))
        node.children = [IntegerNode(None), IntegerNode(None)]
        halves = list(zip(node.children, node.halves(ranges)))
        for child, half in halves[:: 1 if values[k] - node.split[1] > 0.3 else -1]:
            self._push(bound, child, half)

    def _push(self, bound: float, node: IntegerNode, ranges: Array) -> None:
        heapq.heappush(self.open, (bound, -next(self._order), node, ranges))
