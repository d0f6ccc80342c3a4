"""What the search does to a model's integers."""

import json

import pyomo.environ as pyo
from pytest import approx

import pyomo_opfcvx as opf
from tests.model.user_models import case, own
from tests.relaxing.test_corner_cases import two_buses


def with_a_start_up_cost():
    m = two_buses()
    m.p[2].fix(-0.5)
    m.on, m.start_up = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 10))
    m.rows.add(m.p[1] <= 1e6 * m.on)
    m.rows.add(m.start_up == 10 * m.on)
    m.cost.expr = m.p[1] + m.start_up
    return m


def test_a_big_m_does_not_let_a_trace_of_an_integer_pass_for_zero(tmp_path):
    model, path = with_a_start_up_cost(), tmp_path / "certificate.json"
    certificate = opf.certify(model, close_gap=True, jobs=1)
    assert model.on.value == 1
    assert certificate.upper_bound == approx(10.50636, abs=1e-4)

    certificate.save(path)
    assert opf.verify(path, model)
    document = json.loads(path.read_text())
    document["point"] |= {"on": 9e-7, "start_up": 9e-6}
    document["upper_bound"] -= 10 - 9e-6
    path.write_text(json.dumps(document))
    assert "the point violates" in str(opf.verify(path, model))


def test_a_binary_is_left_without_bounds_of_its_own():
    opf.certify(model := with_a_start_up_cost())
    model.on.domain = pyo.Integers
    assert model.on.bounds == (None, None)


def test_a_whole_number_need_not_be_in_a_discrete_domain(tmp_path):
    model, path = own(case("pglib_opf_case3_lmbd")), tmp_path / "certificate.json"
    model.grid.vm["1"].setub(1)
    opf.certify(model).save(path)
    assert opf.verify(path, model)
    model.steps = pyo.Set(initialize=[0.9, 0.95, 1.05])
    model.grid.vm["1"].domain = model.steps
    assert "grid.vm['1']" in str(opf.verify(path, model))
