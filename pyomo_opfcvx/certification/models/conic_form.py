"""A lifted model in conic form, with the products as its first columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.relaxation.columns import widened, with_first, with_free_columns
from pyomo_opfcvx.relaxing.lifting import Lifting
from pyomo_opfcvx.solvers.conic.conic_model import ConicModel
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, Segment
from pyomo_opfcvx.solvers.conic.valid_bound import idle_columns, rows_of


class ConicForm:
    """`problem` has the rows of `compiled.problem`, and then those that tie in the products.

    `implied` are rows that are nonnegative at every point, from which its box is derived.
    """

    def __init__(self, lifting: Lifting) -> None:
        self.compiled = compiled = ConicModel(lifting.model)
        self._width, graph = len(compiled.problem.lower), lifting.graph
        problem, columns = _with_products(compiled, lifting.products, graph.bus_count)
        problem, self._order = with_first(problem, columns)
        problem.lower[: graph.bus_count] = np.maximum(problem.lower[: graph.bus_count], 0)
        self.problem = _without_idle_rows(problem, graph.product_count)
        matrix, offset = compiled.substitution.apply(*compiled.implied_rows)
        half, zero = np.full(graph.line_count, 0.5), np.zeros(graph.line_count)
        within = [
            graph.line_rows(np.array([half, half, zero + c, zero + s]), np.arange(graph.line_count))
            for c, s in ((1, 0), (-1, 0), (0, 1), (0, -1))
        ]
        width = len(self._order)
        rows = [widened(matrix, width)[:, self._order], *(widened(part, width) for part in within)]
        self.implied = (
            sp.vstack(rows, format="csr"),
            np.append(offset, np.zeros(4 * graph.line_count)),
        )

    def values(self, x: Array) -> dict[int, float]:
        """By id, the value that each of the lifted model's variables has in a solution."""
        original = np.zeros(len(self._order))
        original[self._order] = x[: len(original)]
        full = self.compiled.substitution.values(original[: self._width])
        return dict(zip(map(id, self.compiled.columns.variables), full.tolist()))


def _with_products(
    compiled: ConicModel, products: list[Node], bus_count: int
) -> tuple[ConicProblem, Array]:
    """The problem with a plain column for each product, and those columns.

    A product that is fixed, substituted out or squared in the objective gets a new one, and an
    equation. The bounds of a c or an s become rows.
    """
    problem, columns = compiled.problem, compiled.columns_of(products)
    is_first = np.isin(np.arange(len(columns)), np.unique(columns, return_index=True)[1])
    new = np.flatnonzero((columns < 0) | (np.append(problem.squares, 0)[columns] != 0) | ~is_first)
    width, expansion = len(problem.lower), compiled.substitution
    problem = with_free_columns(problem, len(new))
    columns[new] = width + np.arange(len(new))
    position = np.array(
        [compiled.columns.position.get(id(products[k]), -1) for k in new], dtype=int
    )
    for k in new[position < 0].tolist():
        variable = products[k]
        lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
        problem.lower[columns[k]] = -np.inf if lower is None else lower
        problem.upper[columns[k]] = np.inf if upper is None else upper
    identity, used = sp.eye_array(len(problem.lower), format="csr"), position[position >= 0]
    ties = (
        widened(expansion.expansion[used], len(problem.lower))
        - identity[columns[new[position >= 0]]]
    )
    problem = problem.with_rows(ties, expansion.offset[used], Segment(Cone.ZERO, len(used)))

    mutual, free = columns[bus_count:], np.full(len(problem.lower), np.inf)
    is_mutual = np.isin(np.arange(len(free)), mutual)
    rows = replace(
        problem,
        lower=np.where(is_mutual, problem.lower, -free),
        upper=np.where(is_mutual, problem.upper, free),
    ).with_bounds_as_rows()
    lower, upper = (
        np.where(is_mutual, -free, problem.lower),
        np.where(is_mutual, free, problem.upper),
    )
    return replace(rows, lower=lower, upper=upper), columns


def _without_idle_rows(problem: ConicProblem, product_count: int) -> ConicProblem:
    """Empty the inequalities that a variable with no cost can always satisfy, by moving far enough.

    The height of a piecewise cost is such a variable if the objective leaves the cost out. No
    multipliers but zero would give a bound, and a solver's never are.
    """
    idle = idle_columns(problem, problem.lower, problem.upper)
    if not len(idle := idle[idle >= product_count]):
        return problem
    is_idle, is_unused = rows_of(problem, idle), np.isin(np.arange(len(problem.lower)), idle)
    kept = (sp.diags_array(1.0 * ~is_idle) @ problem.matrix).tocsr()
    kept.eliminate_zeros()
    anywhere = np.clip(0.0, problem.lower, problem.upper)
    lower, upper = np.where(is_unused, anywhere, [problem.lower, problem.upper])
    return replace(
        problem,
        matrix=kept,
        offset=np.where(is_idle, 1.0, problem.offset),
        lower=lower,
        upper=upper,
    )
