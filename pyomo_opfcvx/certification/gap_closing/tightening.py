"""One round of bound tightening: reduced costs, then probes of a few ranges, in parallel."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.gap_closing.neighbourhood import Neighbourhood
from pyomo_opfcvx.certification.gap_closing.probes import Range, coordinates, probes_of
from pyomo_opfcvx.certification.gap_closing.regions import Region
from pyomo_opfcvx.proof.compressed_multipliers import compress, decompress, with_shift
from pyomo_opfcvx.proof.narrowing import Probe, narrow_by_reduced_costs
from pyomo_opfcvx.proof.tree import ProvedProbe
from pyomo_opfcvx.solvers.conic.backends import for_objectives
from pyomo_opfcvx.solvers.conic.problem import ConicSettings, ConicSolution
from pyomo_opfcvx.solvers.control import Budget

_WORTHWHILE = 0.05  # the share of a range that a probe must stand to remove
_TOLERANCE, _ROUGHEST = 1e-4, 3e-3
_MOST_ITERATIONS = 35  # a probe that needs more has stalled on a thin set, with a usable bound


class Round:
    """Probes over a region that has just been solved, among the points below a cutoff."""

    def __init__(self, region: Region, cutoff: float, solver: str, budget: Budget) -> None:
        assert region.relaxation is not None and region.relaxed is not None
        self.region, self.relaxation, self.optimum = (
            region,
            region.relaxation,
            region.relaxed.solution,
        )
        self.cutoff, self.solver = cutoff, solver
        options = {} if solver == "mosek" else {"max_iter": _MOST_ITERATIONS}
        self.settings = ConicSettings(budget, options, tolerance=self._tolerance(), threads=1)
        self.dual, self.circuit = self.relaxation.dual, self.relaxation.dual.circuit
        self.reference = decompress(region.node.steps[-1].multipliers or b"", self.dual.zeros())
        self.solves = 0
        narrow_by_reduced_costs(self.dual, self.reference, cutoff, region.domain)
        products = self.optimum.x[: self.dual.graph.product_count]
        self._at = coordinates(self.circuit, region.domain, products)
        # The least and the most that each quantity has been in any solution of this round.
        self._reached = {quantity: np.array([x, x]) for quantity, x in self._at.items()}

    def _tolerance(self) -> float:
        """Ranges are about as wide as the gap's square root, and a probe needs few digits of that.

        A voltage with no upper limit needs an error below its reward.
        """
        if len(self.relaxation.unlimited) or not 0 < abs(self.cutoff) < math.inf:
            return _TOLERANCE
        gap = abs(1 - self.region.bound / self.cutoff)
        return min(max(math.sqrt(gap) / 5, _TOLERANCE), _ROUGHEST)

    def run(self, ranges: list[Range], size: int, pool: Executor, jobs: int) -> None:
        """Probe each range within a neighbourhood of `size` buses, and narrow the region."""
        region, graph, room = self.region, self.dual.graph, math.inf
        if self.cutoff < math.inf:
            reached = self.relaxation.conic.objective(self.optimum.x)
            room = self.cutoff - min(reached, region.bound)
        tasks = list(self._tasks(ranges, size))
        if len(tasks) < jobs:
            tasks *= jobs // max(len(tasks), 1)  # threads share a task's queue
        shares = pool.map(lambda task: self._work(task[0], task[1], room), tasks)
        proved = [found for share in shares for found in share]
        for found in proved:
            assert found.least is not None
            found.probe.narrow(graph, region.domain, found.least)
        region.node.steps[-1] = replace(region.node.steps[-1], cutoff=self.cutoff, probes=proved)
        region.ceiling = min(region.ceiling, self.cutoff)

    def _tasks(
        self, ranges: list[Range], size: int
    ) -> Iterator[tuple[Array, deque[tuple[Probe, int]]]]:
        """A neighbourhood around each range, which also serves the ranges near its middle."""
        graph, domain = self.dual.graph, self.region.domain
        places = {
            (q, k): graph.ends[k] if q in ("angle", "active", "reactive") else (k,)
            for q, k in ranges
        }
        while places:
            is_near, served = np.full(graph.bus_count, size >= graph.bus_count), list(places)
            if not is_near.any():
                centre = places[served[0]]
                order = breadth_first_order(graph.adjacency, centre[0], False, False)
                middle = {*order[: size // 3].tolist(), *centre}
                served = [chosen for chosen in served if middle.issuperset(places[chosen])]
                buses = [bus for chosen in served for bus in places[chosen]]
                is_near[[*order[:size], *buses, *graph.adjacency[buses].indices]] = True
            for chosen in served:
                del places[chosen]
            sides = (probes_of((q, k), domain, self._at[q].item(k)) for q, k in served)
            yield is_near, deque(probe for pair in sides for probe in pair)

    def _work(
        self, is_near: Array, waiting: deque[tuple[Probe, int]], room: float
    ) -> list[ProvedProbe]:
        near = solve = None
        proved = []
        for probe in self._promising(waiting):
            near = near or Neighbourhood(self.relaxation, self.optimum, is_near, room)
            solve = solve or for_objectives(self.solver, near.conic, self.settings)
            direction = probe.direction(self.circuit)
            # Near one in size, whatever the quantity's unit.
            unit = self.dual.graph.power_scale if "active" in probe.quantity else 1.0
            linear = np.zeros(self.relaxation.blocks.width)
            linear[: len(direction)] = direction
            linear[self.relaxation.unlimited] -= _TOLERANCE * unit
            objective = near.objective(linear)
            found, self.solves = solve(objective / unit), self.solves + 1
            if not np.isfinite(found.x).all():
                continue
            self._note(near, found)
            if gain := self._gain(probe, float(objective @ found.x)):
                found = replace(found, z=unit * found.z)
                proved += self._prove(probe, direction, linear, *near.expand(found), gain, unit)
        return proved

    def _promising(self, waiting: deque[tuple[Probe, int]]) -> Iterator[Probe]:
        """A limit that some solution has nearly reached cannot move far."""
        while self.settings.budget.stop is None:
            try:
                probe, side = waiting.popleft()
            except IndexError:
                return
            limits = self.region.domain.range_of(probe.quantity)[:, probe.element]
            seen = self._reached[probe.quantity][side, probe.element]
            distance = (seen - limits[side]) * (-1 if side else 1)
            if not distance < _WORTHWHILE * (limits[1] - limits[0]) < math.inf:
                yield probe

    def _note(self, near: Neighbourhood, found: ConicSolution) -> None:
        if not found.stop.converged:
            return
        x = np.full(len(self.optimum.x), np.nan)
        x[near.columns] = found.x[: len(near.columns)]
        products = x[: self.dual.graph.product_count]
        for quantity, at in coordinates(self.circuit, self.region.domain, products).items():
            least, most = self._reached[quantity]
            self._reached[quantity] = np.array([np.fmin(least, at), np.fmax(most, at)])

    def _gain(self, probe: Probe, least: float) -> float:
        """Nothing unless this bound is worth its room in the certificate; else how far it is
        from the function's value at the optimum, or from its old bound, whichever is nearer."""
        domain, direction = self.region.domain, probe.direction(self.circuit)
        trial = replace(domain, **{probe.quantity: domain.range_of(probe.quantity).copy()})
        probe.narrow(self.dual.graph, trial, least)
        before, after = (d.range_of(probe.quantity)[:, probe.element] for d in (domain, trial))
        distance = abs(direction @ self.optimum.x[: len(direction)] - least)
        if not np.isfinite(before).all():
            return distance if (after != before).any() else 0.0
        share = 1 - (after[1] - after[0]) / (before[1] - before[0])
        return distance * min(share, 1) if share > _WORTHWHILE / 2 else 0.0

    def _prove(
        self,
        probe: Probe,
        direction: Array,
        linear: Array,
        z: Array,
        weight: float,
        gain: float,
        unit: float,
    ) -> list[ProvedProbe]:
        relaxation, loss = self.relaxation, max(gain / 20, 1e-6 * unit)
        reward = weight * relaxation.reward + _TOLERANCE * unit
        linear = linear + weight * relaxation.conic.linear
        multipliers, _ = relaxation.multipliers(z, weight, linear, reward, self.cutoff)
        packed = compress(multipliers, self.reference, loss / len(multipliers.diagonal) / 8)
        losses = [loss / 2, 4 * loss, 30 * loss]
        found = self.dual.shifted(
            decompress(packed, self.reference), losses, direction, self.cutoff
        )
        if found is None:
            return []
        least = found[1] - loss / 1000  # another machine may round differently
        if not (math.isfinite(least) and self._gain(probe, least)):
            return []
        return [ProvedProbe(probe, least, with_shift(packed, found[0].shift))]
