"""`voltage_cones` on a hand-written model."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_opfcvx as opf
from tests.model.user_models import solve

RING = [(0, 1), (1, 2), (2, 3), (3, 0)]


def products(pairs=RING):
    model = pyo.ConcreteModel()
    model.w = pyo.Var(range(4), bounds=(None, 1))
    model.c, model.s = pyo.Var(pairs), pyo.Var(pairs)
    return model


@pytest.mark.parametrize(
    ("formulation", "expected"),
    [
        (opf.ROPF3(), 4),
        *((f, 2 * math.sqrt(2)) for f in (None, opf.ROPF1(), opf.ROPF2(), opf.ROPF2(split=True))),
    ],
)
@pytest.mark.parametrize("admittance", [None, {(1, 0): 3 - 40j, (2, 3): 7}])
def test_a_frustrated_ring(formulation, expected, admittance):
    """Three lines want 0° and one wants 180°. Only cones on the cycle make them share, at 45°."""
    m = products()
    m.cones = opf.voltage_cones(m.w, m.c, m.s, formulation, admittance=admittance)
    m.gain = pyo.Objective(expr=sum(m.c.values()) - 2 * m.c[3, 0], sense=pyo.maximize)
    assert solve(m) == pytest.approx(expected, rel=1e-6)


def test_opposite_directions_are_tied():
    m = products([(0, 1), (1, 0)])
    m.cones = opf.voltage_cones(dict(m.w.items()), m.c, m.s, opf.ROPF3())
    m.gain = pyo.Objective(expr=3 * m.s[0, 1] + m.s[1, 0], sense=pyo.maximize)
    assert solve(m) == pytest.approx(2, rel=1e-6)


def ring_with_cuts():
    m = products()
    m.w.setlb(0.81)
    limits = {(0, 1): (0.1, 0.5), (2, 1): (0.2, 0.3)}
    m.cones = opf.voltage_cones(m.w, m.c, m.s, opf.Chordal(cuts=True), angle_limits=limits)
    return m


def test_cuts_and_cones_hold_at_voltages_within_the_limits():
    m, random = ring_with_cuts(), np.random.default_rng(0)
    for _ in range(50):
        angles = [random.uniform(0.1, 0.5), 0, random.uniform(0.2, 0.3), random.uniform(-3, 3)]
        voltage = random.choice([0.9, 0.95, 1], 4) * np.exp(1j * np.array(angles))
        whole = np.outer(voltage, voltage.conj())
        for variables, part in ((m.c, whole.real), (m.s, whole.imag)):
            variables.set_values({pair: part[pair] for pair in RING})
        for variables, part in ((m.cones.c_fill, whole.real), (m.cones.s_fill, whole.imag)):
            variables.set_values({(i, j): part[int(i), int(j)] for i, j in variables})
        m.w.set_values(dict(enumerate(whole.diagonal().real)), skip_validation=True)
        assert min(row.slack() for row in m.component_data_objects(pyo.Constraint)) > -1e-12


def test_cuts_bind_and_are_refused_once_a_voltage_limit_is_wider():
    m = ring_with_cuts()
    m.loss = pyo.Objective(expr=m.c[0, 1])
    assert solve(m) == pytest.approx(0.81 * math.cos(0.5), rel=1e-6)
    m.w[0].setlb(0.5)
    with pytest.raises(opf.ModelError, match=r"range of w\[0\] has widened"):
        solve(m)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda m: {"vmsq": list(m.w.values())}, "vmsq must be an indexed Var"),
        (lambda m: {"vmsq": {k: 2 * m.w[k] for k in m.w}}, r"vmsq\[0\] is not one"),
        (lambda m: {"vmsq": {k: m.w[k] for k in range(3)}}, r"index \(2, 3\) of c"),
        (lambda m: {"s": {pair: m.s[pair] for pair in RING[1:]}}, r"only one has \(0, 1\)"),
        (lambda m: {"c": {(1, 1): m.c[0, 1]}, "s": {(1, 1): m.s[0, 1]}}, "not a pair of two"),
        (lambda m: {"formulation": opf.AC()}, "pass ROPF1"),
        (lambda m: {"admittance": {(0, 2): 1}}, r"admittance has the key \(0, 2\)"),
        (lambda m: {"admittance": {(0, 1): math.inf}}, "finite and nonzero"),
        (lambda m: {"angle_limits": {(0, 2): (0, 1)}}, r"angle_limits has the key \(0, 2\)"),
        (lambda m: {"angle_limits": {(0, 1): (1, 0)}}, r"give \(lower, upper\)"),
    ],
)
def test_bad_arguments_are_named_and_change_nothing(changed, message):
    m = products()
    with pytest.raises(opf.OpfcvxError, match=message):
        opf.voltage_cones(**{"vmsq": m.w, "c": m.c, "s": m.s} | changed(m))
    assert m.w[0].lb is None
