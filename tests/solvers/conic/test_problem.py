"""Threads share a conic problem, so reading it must change nothing."""

import numpy as np
import scipy.sparse as sp

from pyomo_opfcvx.solvers.conic.problem import Cone, ConicProblem, Segment


def test_reading_the_matrix_does_not_rearrange_it():
    untidy = sp.csr_array(([1.0, -2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    two, rows = np.zeros(2), [Segment(Cone.NONNEGATIVE, 1)]
    problem = ConicProblem(two, two, 0.0, untidy, np.zeros(1), rows, two, two)
    for matrix in problem.matrix, problem.with_rows(untidy, np.zeros(1), *rows).matrix:
        stored = matrix.indices.tolist(), matrix.data.tolist()
        assert abs(matrix).toarray()[0].tolist() == [2, 4]
        assert (matrix.indices.tolist(), matrix.data.tolist()) == stored
