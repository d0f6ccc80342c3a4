"""The relaxation over a narrowed domain: the compiled problem, with that domain's cuts appended."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.certification.cases.relaxed_opf import Relaxed, RelaxedOPF
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.dual_function import FAMILIES, DualFunction, Multipliers
from pyomo_opfcvx.proof.tree import Probe, cost_bound
from pyomo_opfcvx.solvers.conic.backends import for_objectives, solve_scaled
from pyomo_opfcvx.solvers.conic.problem import (
    Cone,
    ConicProblem,
    ConicSettings,
    ConicSolution,
    Segment,
)
from pyomo_opfcvx.solvers.control import Stop

# The sectors and the lifted cuts imply these.
_REDUNDANT = [FAMILIES.index(name) for name in ("c_min", "c_max", "s_min", "s_max")]


class DomainRelaxation:
    def __init__(
        self, bare: RelaxedOPF, domain: Domain, solver: str, settings: ConicSettings
    ) -> None:
        self.bare, self.solver, self.settings, self.unit = bare, solver, settings, bare.unit
        self.dual = dual = DualFunction(bare.network, domain.copy())
        base, columns = bare.problem, bare.product_columns
        present = np.flatnonzero(columns >= 0)
        shape = len(columns), len(base.lower)
        self._to_columns = sp.csr_array((np.ones(len(present)), (present, columns[present])), shape)
        buses = present[present < bare.network.graph.bus_count]
        lower, upper = base.lower.copy(), base.upper.copy()
        lower[columns[buses]], upper[columns[buses]] = domain.voltage[:, buses] ** 2
        self._rows = np.flatnonzero(~np.isin(dual.slots[0], _REDUNDANT))
        self.problem = replace(base, lower=lower, upper=upper).with_rows(
            -dual.rows[self._rows] @ self._to_columns,
            dual.limits[self._rows],
            Segment(Cone.NONNEGATIVE, len(self._rows)),
        )

    def bound_cost(self) -> Relaxed:
        found = solve_scaled(self.solver, self.problem, self.settings, self.unit)
        best = self._relaxed(found)
        reached = self.problem.objective(found.x)
        if best.value < np.inf and not abs(reached - best.value) < 3e-6 * abs(reached):
            careful = replace(self.settings, careful=True)
            second = self._relaxed(solve_scaled(self.solver, self.problem, careful, self.unit))
            best = max(best, second, key=lambda relaxed: relaxed.value)
        return best

    def probe(
        self, probes: Iterable[Probe], cutoff: float, centre: Array
    ) -> Iterator[tuple[Probe, float, Multipliers, Array | None]]:
        """Yield each probe, its valid bound, the proof, and the products where the solver ended.

        Only points that cost at most `cutoff` count. `centre` is a dispatch near the optimum.
        """
        network, problem = self.bare.network, self._with_cutoff(cutoff, centre)
        solve = for_objectives(self.solver, problem, replace(self.settings, tolerance=1e-6))
        for probe in probes:
            direction = probe.direction(network)
            linear = np.zeros(len(problem.lower))
            linear[: self._to_columns.shape[1]] = direction @ self._to_columns
            found = solve(linear)
            weight = max(np.nan_to_num(found.z[-1]), 0.0) / self.unit if cutoff < np.inf else 0.0
            multipliers = self._multipliers(found, weight)
            if (
                found.stop is Stop.INFEASIBLE
                and (excess := self.dual(multipliers, None, cutoff)) > 0
            ):
                # A ray proves any bound at all, once it is long enough.
                multipliers = multipliers.times(100 * (1 + np.abs(direction).sum()) / excess)
            products = self.bare.products(found.x) if found.stop.converged else None
            yield probe, self.dual(multipliers, direction, cutoff), multipliers, products

    def _relaxed(self, found: ConicSolution) -> Relaxed:
        multipliers = self._multipliers(found, 0.0 if found.stop is Stop.INFEASIBLE else 1.0)
        return self.bare.relaxed(found, multipliers, cost_bound(self.dual, multipliers))

    def _multipliers(self, found: ConicSolution, weight: float) -> Multipliers:
        on_rows, first = np.zeros(len(self.dual.limits)), len(self.bare.problem.offset)
        on_rows[self._rows] = found.z[first : first + len(self._rows)]
        return self.bare.multipliers(found.z, self.dual, on_rows, weight)

    def _with_cutoff(self, cutoff: float, centre: Array) -> ConicProblem:
        """No objective, and "cost <= cutoff" as the last row.

        Each square is taken about the centre, as x² = t + 2 x0 x - x0² with t >= (x - x0)².
        """
        problem = self.problem
        if cutoff == np.inf:
            return problem.scaled(0.0)
        curved = np.flatnonzero(problem.squares)
        width, count = len(problem.lower), len(curved)
        origin = np.zeros(width + 1)
        origin[self.bare.dispatch_columns] = centre
        origin = origin[:width]
        slope = np.concatenate(
            [problem.linear + 2 * problem.squares * origin, problem.squares[curved]]
        )
        room = cutoff - problem.constant + problem.squares @ origin**2
        identity = sp.eye_array(width + count, format="csr")
        extra = width + np.arange(count)
        cones: Sparse = identity[np.array([extra, extra, curved]).T.ravel()]
        offsets = np.array([np.full(count, 0.25), np.full(count, -0.25), -origin[curved]]).T.ravel()
        free, nothing = np.full(count, np.inf), np.zeros(width + count)
        widened = ConicProblem(
            nothing,
            nothing,
            0.0,
            sp.hstack([problem.matrix, sp.csr_array((len(problem.offset), count))], format="csr"),
            problem.offset,
            problem.segments,
            np.concatenate([problem.lower, -free]),
            np.concatenate([problem.upper, free]),
        )
        return widened.with_rows(
            sp.vstack([cones, sp.csr_array(-slope[None] / self.unit)]),
            np.append(offsets, room / self.unit),
            Segment(Cone.SECOND_ORDER, 3, count),
            Segment(Cone.NONNEGATIVE, 1),
        )
