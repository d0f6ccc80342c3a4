"""A squared rating is tiny, and so is what an overload adds to it."""

import pyomo.environ as pyo

import pyomo_opfcvx as opf
from tests.relaxing.test_corner_cases import two_buses


def test_a_flow_written_in_the_voltages_is_held_to_its_rating():
    m, rating = two_buses(), 1e-3
    flow = 10 * m.v[1] * m.v[2] * pyo.sin(m.a[1] - m.a[2])
    m.rows.add(flow**2 <= rating**2)
    m.cost.expr = -flow
    result = opf.certify(m)
    assert pyo.value(flow) <= rating + 1e-6
    assert -rating - 1e-6 <= result.upper_bound <= -rating + 1e-5


def test_an_overload_of_a_third_is_not_feasible():
    m, rating = two_buses(), 1e-3
    flow = 10 * m.v[1] * m.v[2] * pyo.sin(m.a[1] - m.a[2])
    m.rows.add(flow**2 <= rating**2)
    m.rows.add(flow >= 1.33 * rating)
    assert opf.certify(m).upper_bound is None
