"""Put chosen variables first among a conic problem's columns, and add columns to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.solvers.conic.problem import ConicProblem


def widened(matrix: Sparse, width: int) -> Sparse:
    rows = matrix.tocsr()
    return sp.csr_array((rows.data, rows.indices, rows.indptr), (rows.shape[0], width))


def with_columns(problem: ConicProblem, lower: Array, upper: Array) -> ConicProblem:
    """The problem with more variables, which have no cost and are in no row yet."""
    nothing = np.zeros(len(lower))
    return replace(
        problem,
        squares=np.append(problem.squares, nothing),
        linear=np.append(problem.linear, nothing),
        matrix=widened(problem.matrix, len(problem.lower) + len(lower)),
        lower=np.append(problem.lower, lower),
        upper=np.append(problem.upper, upper),
    )


def with_free_columns(problem: ConicProblem, count: int) -> ConicProblem:
    return with_columns(problem, np.full(count, -np.inf), np.full(count, np.inf))


def with_first(problem: ConicProblem, columns: Array) -> tuple[ConicProblem, Array]:
    """The problem with these columns first, and the old position of each new one."""
    order = np.append(columns, np.delete(np.arange(len(problem.lower)), columns))
    parts = {
        name: getattr(problem, name)[order] for name in ("squares", "linear", "lower", "upper")
    }
    return replace(problem, matrix=problem.matrix[:, order], **parts), order
