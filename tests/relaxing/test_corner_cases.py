"""Small models whose optima are known by hand, in spellings that a lifting can get wrong."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf


def direct_current_feeder(injected):
    m = pyo.ConcreteModel()
    m.v = v = pyo.Var([1, 2, 3], bounds=(0.9, 1.1), initialize=1)
    m.p, m.source = pyo.Var(bounds=(0, 5)), pyo.Var()
    m.source.fix(injected)
    m.supply = pyo.Constraint(expr=m.p == 10 * v[1] * (v[1] - v[2]))
    m.law = pyo.Constraint(expr=10 * (v[2] - v[1]) + 10 * (v[2] - v[3]) == m.source)
    m.demand = pyo.Constraint(expr=10 * v[3] * (v[3] - v[2]) == -0.6)
    m.cost = pyo.Objective(expr=m.p)
    return m


def test_a_fixed_current_is_not_lost_from_kirchhoffs_law():
    # With v = (1.03, 1, 0.936), 0.3 from bus 1 and 0.341 from the source feed the load.
    model = direct_current_feeder(0.341)
    with pytest.raises(opf.ModelError, match="constraint law"):
        opf.bound(model)
    assert opf.bound(model, drop_unsupported=True).lower_bound <= 0.31
    assert opf.certify(direct_current_feeder(0)).verdict == "certified"
