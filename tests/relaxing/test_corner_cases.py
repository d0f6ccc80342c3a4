"""Small models whose optima are known by hand, in spellings that a lifting can get wrong."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.relaxing.lifting import lift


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


def two_buses():
    m, y = pyo.ConcreteModel(), 1 / (0.03 + 0.11j)
    m.v, m.a = pyo.Var([1, 2], bounds=(0.9, 1.1), initialize=1), pyo.Var([1, 2], initialize=0)
    m.a[1].fix(0)
    m.p, m.q = pyo.Var([1, 2], bounds=(-20, 20)), pyo.Var([1, 2], bounds=(-20, 20))
    m.rows = pyo.ConstraintList()
    for i, j in ((1, 2), (2, 1)):
        real = m.v[i] ** 2 - m.v[i] * m.v[j] * pyo.cos(m.a[i] - m.a[j])
        imag = -m.v[i] * m.v[j] * pyo.sin(m.a[i] - m.a[j])
        m.rows.add(m.p[i] == y.real * real + y.imag * imag)
        m.rows.add(m.q[i] == y.real * imag - y.imag * real)
    m.cost = pyo.Objective(expr=m.p[1] + m.p[2])
    return m


def one_line(has_variables, is_repeated):
    """Ohm's law by admittance, and perhaps again by impedance. Their product is not quite 1."""
    m, z = pyo.ConcreteModel(), 0.024 + 0.067j
    m.e, m.f = pyo.Var([1, 2], initialize=1), pyo.Var([1, 2], initialize=0)
    m.f[1].fix(0)
    m.p, m.rows, y = pyo.Var(bounds=(0.1, 1)), pyo.ConstraintList(), 1 / z
    de, df = m.e[1] - m.e[2], m.f[1] - m.f[2]
    real, imag = y.real * de - y.imag * df, y.real * df + y.imag * de
    if has_variables:
        m.real, m.imag = pyo.Var(), pyo.Var()
        m.rows.add(m.real == real)
        m.rows.add(m.imag == imag)
        real, imag = m.real, m.imag
    if is_repeated:
        m.rows.add(de == z.real * real - z.imag * imag)
        m.rows.add(df == z.real * imag + z.imag * real)
    m.rows.add((0.98, m.e[1] ** 2 + m.f[1] ** 2, 1.02))
    m.rows.add((0.81, m.e[2] ** 2 + m.f[2] ** 2, 1.21))
    m.rows.add(m.e[1] * real + m.f[1] * imag == m.p)
    m.rows.add(m.e[2] * real + m.f[2] * imag == 0.5)
    m.rows.add(m.f[2] * real - m.e[2] * imag == 0.1)
    m.cost = pyo.Objective(expr=m.p)
    return m


@pytest.mark.parametrize("has_variables", [False, True])
def test_what_rounding_leaves_of_a_redundant_row_is_no_constraint(has_variables):
    cost = opf.certify(one_line(has_variables, False)).upper_bound
    assert opf.bound(one_line(has_variables, True)).lower_bound == approx(cost, rel=1e-5)
    relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(one_line(has_variables, True))
    results = pyo.SolverFactory("opfcvx.clarabel").solve(relaxed)
    assert results.problem.lower_bound == approx(cost, rel=1e-5)


def test_a_row_that_is_only_scaled_down_is_kept():
    model = two_buses()
    model.rows.add(1e-12 * model.p[1] <= 1e-12 * model.p[2])
    assert not opf.inspect(model).loosened


def test_angle_limits_that_meet_but_for_rounding_leave_a_point():
    model = two_buses()
    model.a[1].fix(0.1)
    model.rows.add(model.a[1] - model.a[2] == 0.3)
    cost = opf.certify(model).upper_bound
    model.a[2].bounds = -0.5, -0.2
    assert opf.bound(model).lower_bound == approx(cost, rel=1e-5)


def test_a_dead_bus_meets_angle_limits_and_half_planes_that_disagree():
    model = two_buses()
    model.v[2].setlb(0)
    model.rows.add((0.1, across := model.a[1] - model.a[2], 0.3))
    model.rows.add(model.v[1] * model.v[2] * pyo.sin(across) <= 0)
    lower, upper = lift(model).angle_limits
    assert lower <= upper


def test_voltages_of_opposite_sign_can_have_the_same_size():
    model = two_buses()
    model.a[2].bounds = 0, 0
    for magnitude in model.v.values():
        magnitude.setlb(-1.1)
    model.rows.add((-0.1, pyo.sqrt(model.v[1] ** 2) - pyo.sqrt(model.v[2] ** 2), 0.1))
    model.cost.expr = model.v[1] * model.v[2] * pyo.cos(model.a[1] - model.a[2])
    assert opf.bound(model).lower_bound <= -1  # at v = (1, -1)


@pytest.mark.parametrize("power", [1, 2])
def test_a_domain_with_fractional_steps_is_not_rounded(power):
    model = two_buses()
    model.step, model.shunt = pyo.Var(domain=pyo.RangeSet(0, 1, 0.25)), pyo.Var(bounds=(0, 2))
    model.rows.add(model.shunt == model.step**power * model.v[1] ** 2)
    if power == 1:
        model.rows.add(model.step <= 0.5)
    model.cost.expr = model.shunt * (-1 if power == 1 else 1)
    relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(model)
    relaxed.step.domain, relaxed.step.bounds = pyo.Reals, (0.5, 0.5)
    found = pyo.SolverFactory("opfcvx.clarabel").solve(relaxed).problem.lower_bound
    assert found <= (-0.5 * 1.1**2 if power == 1 else 0.25 * 0.9**2) + 1e-6


def test_an_external_function_of_fixed_variables_keeps_its_text_arguments():
    m = two_buses()
    m.hour = pyo.Var()
    m.hour.fix(3)
    m.demand = pyo.ExternalFunction(lambda season, hour: hour / (10 if season == "summer" else 5))
    m.rows.add(m.p[2] == -m.demand("summer", m.hour))
    m.cost.expr = m.p[1]
    assert 0.3 < opf.bound(m).lower_bound < 0.31  # the load, and a little loss


def test_an_external_function_is_not_known_by_its_name():
    m = two_buses()
    m.cos, m.x = pyo.ExternalFunction(lambda x: 5 * x), pyo.Var(bounds=(0, 1))
    m.odd = pyo.Constraint(expr=m.p[1] == m.cos(m.x))
    assert opf.inspect(m).refused == ["odd"]


def test_a_switched_product_needs_no_bound_on_the_others():
    m = two_buses()
    m.v[2].setub(None)
    m.on, m.extra = pyo.Var(domain=pyo.Binary), pyo.Var()
    product = m.v[1] * m.v[2] * pyo.cos(m.a[1] - m.a[2])
    m.rows.add((0.8, product, 1.2))
    m.rows.add(m.extra == m.on * product)
    m.cost.expr = -m.extra
    assert opf.bound(m).lower_bound == approx(-1.2, abs=1e-5)


@pytest.mark.parametrize(
    ("inner", "spelling"),
    [
        (lambda m: m.a[1] - m.a[2], lambda x: abs(x) <= 0.05),
        (lambda m: m.a[1] - m.a[2], lambda x: x**2 <= 0.05**2),
        (lambda m: m.a[2], lambda x: 1 - 400 * x**2 >= 0),
        (lambda m: m.v[2] - 1, lambda x: 2 * abs(x) <= 0.1),
        (lambda m: m.v[1] - m.v[2], lambda x: abs(x) <= 0.05),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_limit_on_a_size_is_one_on_both_sides(inner, spelling, sign):
    plain, folded = two_buses(), two_buses()
    plain.rows.add((-0.05, inner(plain), 0.05))
    folded.rows.add(spelling(inner(folded)))
    for m in (plain, folded):
        m.cost.expr = sign * (m.p[2] + m.q[2])
        m.rows.add((-0.5, m.a[1] - m.a[2], 0.5))
    expected = opf.bound(plain).lower_bound
    assert opf.bound(folded).lower_bound == approx(expected, rel=1e-5)
    relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(folded)
    results = pyo.SolverFactory("opfcvx.clarabel").solve(relaxed)
    assert results.problem.lower_bound == approx(expected, rel=1e-5)


def test_a_floor_on_the_size_of_an_angle_is_refused():
    m = two_buses()
    m.apart = pyo.Constraint(expr=(0.01, abs(m.a[1] - m.a[2]), 0.05))
    assert opf.inspect(m).refused == ["apart"]


def test_a_parameter_in_a_limit_on_a_size_is_not_swept_unnoticed():
    m = two_buses()
    m.room = pyo.Param(initialize=0.05, mutable=True)
    m.rows.add(abs(m.v[2] - 1) <= m.room)
    relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(m)
    relaxed.room = 0.1
    with pytest.raises(opf.ModelError, match="room"):
        pyo.SolverFactory("opfcvx.clarabel").solve(relaxed)


def feeder(is_squared, extra, is_indexed=True):
    """Three buses in a row. `extra` adds to the model, given the end's |V| and the first |I|."""
    m, z = pyo.ConcreteModel(), 0.04 + 0.08j
    ends = (0.81, 1.21) if is_squared else (0.9, 1.1)
    m.v, m.leaf = pyo.Var(range(3), bounds=ends, initialize=1), pyo.Var(bounds=ends, initialize=1)
    m.l = pyo.Var([0, 1], bounds=(1e-3, 2), initialize=0.5)
    m.p, m.q = pyo.Var([0, 1], initialize=0.5), pyo.Var([0, 1], initialize=0.1)
    m.served, m.rows = pyo.Var(bounds=(0.3, 0.7), initialize=0.5), pyo.ConstraintList()
    v = [m.v[0], m.v[1], m.v[2] if is_indexed else m.leaf]
    square, size = (lambda x: x, pyo.sqrt) if is_squared else (lambda x: x**2, lambda x: x)
    for k, (p, q) in enumerate([(m.p[1], m.q[1]), (m.served, 0.1)]):
        loss, drop = square(m.l[k]), 2 * (z.real * m.p[k] + z.imag * m.q[k])
        m.rows.add(m.p[k] ** 2 + m.q[k] ** 2 == loss * square(v[k]))
        m.rows.add(square(v[k + 1]) == square(v[k]) - drop + abs(z) ** 2 * loss)
        m.rows.add(m.p[k] == p + z.real * loss)
        m.rows.add(m.q[k] == q + z.imag * loss)
    m.cost = pyo.Objective(expr=m.p[0] - 2 * m.served)
    extra(m, size(v[2]), size(m.l[0]))
    return m


@pytest.mark.parametrize(
    ("extra", "tolerance"),
    [
        (lambda m, v, i: m.rows.add(v <= 0.95), 1e-5),
        (lambda m, v, i: m.rows.add(i <= 0.5), 1e-5),
        (lambda m, v, i: m.cost.set_value(m.cost.expr + 50 * (v - 0.98) ** 2), 1e-5),
        (lambda m, v, i: m.rows.add(m.served == 0.2 + 0.3 * v), 1e-2),
    ],
)
@pytest.mark.parametrize("is_indexed", [True, False])
def test_roots_in_a_branch_flow_model(extra, tolerance, is_indexed):
    cost = opf.certify(feeder(False, extra)).upper_bound
    bound = opf.bound(feeder(True, extra, is_indexed)).lower_bound
    assert cost - tolerance <= bound <= cost + 1e-6
    relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(
        feeder(True, extra, is_indexed)
    )
    results = pyo.SolverFactory("opfcvx.clarabel").solve(relaxed)
    assert results.problem.lower_bound == approx(bound, abs=1e-5)


@pytest.mark.parametrize(
    "spelling",
    [
        lambda s, square: s**2 == square,
        lambda s, square: square == s**2,
        lambda s, square: s == pyo.sqrt(square),
    ],
)
def test_a_variable_for_the_size_of_a_flow(spelling):
    m = two_buses()
    m.size, m.p[1], m.q[1] = pyo.Var(bounds=(0, 0.5), initialize=0.4), 0.3, 0.1
    m.apparent = pyo.Constraint(expr=spelling(m.size, m.p[1] ** 2 + m.q[1] ** 2))
    m.cost.expr = -m.p[1]
    assert opf.inspect(m).loosened == ["apparent"]
    found = opf.certify(m)
    assert (found.verdict, found.lower_bound) == ("certified", approx(-0.5, rel=1e-4))
    relaxed = pyo.TransformationFactory("opfcvx.relax").create_using(m)
    results = pyo.SolverFactory("opfcvx.clarabel").solve(relaxed)
    assert results.problem.lower_bound == approx(-0.5, rel=1e-5)


def test_a_size_that_can_be_negative_is_no_cone():
    m = two_buses()
    m.size = pyo.Var(bounds=(-1, 1))
    m.apparent = pyo.Constraint(expr=m.size**2 == m.p[1] ** 2 + m.q[1] ** 2)
    assert opf.inspect(m).refused == ["apparent"]


def test_the_root_of_a_square_is_not_swept_below_zero_unnoticed():
    m = two_buses()
    m.x = pyo.Var()
    m.x.fix(0.3)
    m.rows.add(m.p[2] + 0.01 * m.v[2] ** 2 == -pyo.sqrt(m.x**2))
    pyo.TransformationFactory("opfcvx.relax").apply_to(m)
    m.x.fix(-0.3)
    with pytest.raises(opf.ModelError, match="x"):
        pyo.SolverFactory("opfcvx.clarabel").solve(m)
