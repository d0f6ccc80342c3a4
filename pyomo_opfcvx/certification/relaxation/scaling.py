"""Bring a problem whose powers are far from one per unit to a scale that solvers can work at."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem

_PASSES = 4


class ScaledProblem:
    """The original's x is `columns` times that of `conic`, and its z is `rows` times."""

    def __init__(self, problem: ConicProblem, graph: Graph) -> None:
        self.rows, self.columns = np.ones(len(problem.offset)), np.ones(len(problem.lower))
        self.conic = problem
        if graph.power_scale == 1:
            return
        self._spread(problem, graph)
        rows, columns = self.rows, self.columns
        self.conic = replace(
            problem,
            squares=problem.squares * columns**2,
            linear=problem.linear * columns,
            matrix=(sp.diags_array(rows) @ problem.matrix @ sp.diags_array(columns)).tocsr(),
            offset=rows * problem.offset,
            lower=problem.lower / columns,
            upper=problem.upper / columns,
        )

    @np.errstate(divide="ignore", invalid="ignore")
    def _spread(self, problem: ConicProblem, graph: Graph) -> None:
        """Divide the rows of flows by the power scale, and pass that on to what they touch."""
        sizes = abs(problem.matrix)
        largest = _largest(sizes[:, graph.bus_count : graph.product_count])
        is_flow = np.abs(np.log(largest / (20 * graph.power_scale))) < np.abs(np.log(largest))
        rows = np.where(is_flow, 1 / graph.power_scale, 1.0 * (largest > 0))  # zero: not yet known
        columns = 1.0 * (np.arange(len(problem.lower)) < graph.product_count)
        for _ in range(_PASSES):
            rows = _alike_in_each_cone(problem, rows)
            reached = _largest((sp.diags_array(rows) @ sizes).T)
            columns = np.where((columns == 0) & (reached > 0), 1 / reached, columns)
            reached = _largest(sizes @ sp.diags_array(columns))
            rows = np.where((rows == 0) & (reached > 0), 1 / reached, rows)
        self.rows = _alike_in_each_cone(problem, np.where(rows > 0, rows, 1.0))
        self.columns = np.where(columns > 0, columns, 1.0)


def _largest(sizes: Sparse) -> Array:
    entries, largest = sizes.tocoo(), np.zeros(sizes.shape[0])
    np.maximum.at(largest, entries.row, entries.data)
    return largest


def _alike_in_each_cone(problem: ConicProblem, rows: Array) -> Array:
    """Scales that keep every cone what it is."""
    rows = rows.copy()
    for segment, span in problem.spans():
        if segment.cone in (Cone.ZERO, Cone.NONNEGATIVE):
            continue
        part = rows[span].reshape(segment.count, segment.size)
        if segment.cone is Cone.POWER and segment.exponent < 0.5:  # x^a y^(1 - a) >= |z|
            part[:, 0], part[:, 1] = part[:, 2] ** (1 / segment.exponent), part[:, 2] > 0
        else:
            least = np.where(part > 0, part, np.inf).min(axis=1, keepdims=True)
            part[:] = np.where(np.isfinite(least), least, 0)
    return rows
