"""A cost cut-off leaves probes a feasible set with hardly any interior."""

from unittest import mock

import numpy as np
import scipy.sparse as sp

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.relaxation import relaxed_problem
from pyomo_opfcvx.solvers.conic.backends import for_objectives
from pyomo_opfcvx.solvers.conic.problem import Cone, ConicSettings, Segment

AC_COST = 565220.0  # PGLib's, for case300_ieee


def test_probes_from_a_slightly_infeasible_centre_become_feasible_in_one_path():
    spy = mock.Mock(wraps=relaxed_problem.solve_scaled)
    with mock.patch.object(relaxed_problem, "solve_scaled", spy):
        opf.bound("pglib_opf_case300_ieee", "chordal", cuts=True, conic_solver="interior")
    _, problem, _, unit = spy.call_args_list[0].args
    cost, room = sp.csr_array(problem.linear[None]), np.array([AC_COST - problem.constant])
    thin = problem.scaled(0.0).with_rows(-cost / unit, room / unit, Segment(Cone.NONNEGATIVE, 1))
    solve = for_objectives("interior", thin, ConicSettings(tolerance=1e-6))
    for bus in range(0, 300, 50):
        found = solve(np.eye(1, len(thin.lower), bus)[0])
        assert found.stop.converged and found.iterations <= 30
