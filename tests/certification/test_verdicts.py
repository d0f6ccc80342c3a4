"""A verdict follows from its two bounds, at any scale, and for a case and its block alike."""

import copy
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.io.support import piecewise, polynomial
from tests.networks import (
    DATA,
    INPUTS,
    RING,
    RING_COST,
    at_most,
    block_model,
    edited,
    random_tables,
    rebased,
    table,
)

PJM, PJM_COST = "pglib_opf_case5_pjm", 17551.8908
SMALL, SMALL_COST = INPUTS / "small_quadratic.m", 1.763759
EXPECTED = {row["file"]: row for row in table("inputs/expected.csv")}
KINDS = ("linear", "quadratic", "cubic", "quartic", "sextic", "piecewise", "penalty")


def random_cost(kind, random, scale):
    """A convex cost for outputs of up to 200 MW."""
    slope = scale * random.uniform(5, 50)
    if kind in ("piecewise", "penalty"):
        x, slopes = np.array([0, 40, 90, 130, 200]), slope * np.array([1, 1.3, 2, 3])
        slopes[-1] *= 1e6 if kind == "penalty" else 1
        return piecewise(*zip(x.tolist(), np.append(0, np.cumsum(slopes * np.diff(x))).tolist()))
    if kind == "sextic":  # convex, but not a sum of convex powers about any point
        curvature = np.polynomial.Polynomial.fromroots([0.2, 0.2, 0.7, 0.7]) + 0.01
        shape = curvature.integ(2)(np.polynomial.Polynomial([0, 0.01])) * 2000 * slope
        return polynomial(*(shape + [0, slope]).coef.tolist())
    degree = KINDS.index(kind) + 1
    return polynomial(*[0.0] * degree, slope / 50 ** (degree - 1))


def costed(seed, kind, base_mva=100.0, scale=1.0):
    data = opf.read_case(rebased(random_tables(seed, 4, 1), base_mva))
    random = np.random.default_rng(seed)
    for _, unit in data.elements("generator"):
        unit["p_cost"] = random_cost(kind, random, scale)
    return data


def assert_follows(result):
    difference = result.upper_bound - result.lower_bound
    assert result.gap == approx(difference / abs(result.upper_bound), abs=1e-12)
    assert (result.verdict == "certified") == (difference <= result.tol * abs(result.upper_bound))


@pytest.mark.parametrize("kind", KINDS)
def test_neither_scale_nor_form_changes_an_answer(kind):
    seed = KINDS.index(kind)
    random, expected = np.random.default_rng(seed), opf.certify(costed(seed, kind))
    assert_follows(expected)
    corners = [(1e-2, 1e6), (1e6, 1e-6)] if seed % 2 else [(1e-2, 1e-6), (1e6, 1e6)]
    for base_mva, scale in [*corners, tuple(10 ** random.uniform([-2, -6], [6, 6]))]:
        data = costed(seed, kind, base_mva, scale)
        for subject in (data, block_model(data, opf.AC())):
            assert_follows(result := opf.certify(subject))
            assert result.verdict == expected.verdict
            assert result.upper_bound == approx(scale * expected.upper_bound, rel=1e-5)
            assert at_most(result.lower_bound, scale * expected.upper_bound)


@pytest.mark.parametrize(
    "name",
    [
        *("small_quadratic.m", "dented_curve.m", "capability_without_q_limits.m"),
        *("small_rating.m", "one_sided_angle.m", "just_overloaded.m", "must_run_surplus.m"),
    ],
)
def test_hard_files_in_a_block(name):
    outcome, model = EXPECTED[name]["outcome"], block_model(INPUTS / name, opf.AC())
    result = opf.certify(model, close_gap=outcome == "closes", jobs=1)
    verdicts = {"infeasible": "infeasible", "reaches": "bounded"}
    assert result.verdict == verdicts.get(outcome, "certified")
    if outcome != "infeasible":
        assert result.upper_bound == approx(float(EXPECTED[name]["cost"]), rel=1e-5)
        assert pyo.value(model.cost) == approx(result.upper_bound)
    assert opf.verify(result, model).verdict == result.verdict


@pytest.mark.parametrize("form", ["case", "function", "reserve"])
def test_a_small_cost_is_not_taken_for_zero(form):
    data, keywords = opf.read_case(SMALL), {}
    if form == "function":
        keywords["cost"] = lambda grid: 3e7 * grid.pg["1"] ** 2 + 2e7 * grid.pg["2"] ** 2
    if form == "reserve":  # the tolerance on it is worth more than the whole cost
        limits = {"p_min": 0, "p_max": 1, "q_min": 0, "q_max": 0}
        data = edited(SMALL, "generator", "shed", bus="3", p_cost=polynomial(0, 1e6), **limits)
    assert_follows(result := opf.certify(data, "chordal", **keywords))
    assert result.verdict == "bounded"
    assert result.lower_bound <= SMALL_COST


def test_a_penalty_segment_does_not_loosen_the_verdict():
    data = opf.read_case(PJM)
    for _, unit in data.elements("generator"):
        top, slope = unit["p_max"], unit["p_cost"]["values"][1]
        unit["p_cost"] = piecewise((0, 0), (top, slope * top), (top + 1, slope * top + 1e9))
    for subject in (data, block_model(data, opf.AC())):
        assert_follows(result := opf.certify(subject, "chordal"))
        assert (result.lower_bound, result.upper_bound) == approx((16635.78, PJM_COST), rel=1e-5)


def test_a_cost_that_is_really_zero_is_certified_by_its_difference():
    data = edited(RING, "generator", "1", p_cost=polynomial(0.0))
    data.data["elements"]["generator"]["2"]["p_cost"] = polynomial(0, 20)
    for subject in (data, block_model(data, opf.AC())):
        result = opf.certify(subject)
        assert (result.verdict, result.upper_bound) == ("certified", approx(0, abs=1e-4))
        assert result.upper_bound == result.lower_bound or "differs from it by" in result.reason
        assert opf.verify(result, subject).verdict == "certified"


def test_a_stored_claim_that_took_a_cost_for_zero_is_rejected():
    path = DATA / "certificates" / "false_zero_cost.json"
    assert json.loads(path.read_text())["verdict"] == "certified"
    result = opf.verify(path, SMALL)
    assert not result.valid
    assert "the gap between 2.25" in result.reason


def test_an_objective_that_leaves_out_a_piecewise_cost():
    model = block_model("case30pwl", opf.AC())
    model.cost.set_value(100 * sum(model.grid.pg.values()))
    expected = opf.certify("case30pwl", objective="generation")
    result = opf.certify(model)
    assert (result.verdict, result.notes) == (expected.verdict, [])
    assert result.upper_bound == approx(expected.upper_bound, rel=1e-6)


@pytest.mark.parametrize("unlimited", [["2"], ["2", "3", "4", "7"]])
@pytest.mark.parametrize("relaxation", ["auto", "chordal"])
def test_buses_with_no_upper_voltage_limit(unlimited, relaxation):
    data = opf.read_case(RING)
    for bus in unlimited:
        data.data["elements"]["bus"][bus]["v_max"] = np.inf
    for subject in (data, block_model(data, opf.AC())):
        result = opf.certify(subject, relaxation)
        assert result.verdict == "certified"
        assert at_most(result.upper_bound, RING_COST)


@pytest.mark.parametrize("method", ["dual", "chordal", "ropf3"])
def test_every_route_takes_a_cost_with_no_conic_form(method):
    data = costed(0, "sextic")
    optimum = opf.certify(copy.deepcopy(data), close_gap=True, jobs=1)
    assert optimum.verdict == "certified"
    assert 0.9 * optimum.upper_bound < opf.bound(data, method).lower_bound <= optimum.upper_bound


def test_starts_work_on_a_model():
    result = opf.certify(block_model(INPUTS / "two_optima.m", opf.AC()), starts=20, seed=0)
    costs = [optimum["cost"] for optimum in result.local_optima]
    assert costs == approx([946.58, 1082.33], abs=0.01)


def with_idle_penalties(price, constant=0.0):
    data = opf.read_case(PJM)
    data.data["elements"]["generator"]["1"]["p_cost"]["values"][0] = constant
    for bus in list(data.data["elements"]["bus"]):
        limits = {"p_min": 0, "p_max": 100, "q_min": 0, "q_max": 0}
        data = edited(
            data, "generator", f"shed {bus}", bus=bus, p_cost=polynomial(0, price), **limits
        )
    return data


def test_idle_penalties_do_not_make_a_negative_cost_count_as_zero():
    data = with_idle_penalties(1e6, constant=-18000)
    for subject in (data, block_model(data, opf.AC())):
        assert_follows(result := opf.certify(subject, "chordal"))
        assert (result.verdict, result.upper_bound) == (
            "bounded",
            approx(PJM_COST - 18000, abs=0.01),
        )


@pytest.mark.parametrize("sign", ["bound", "constraint"])
def test_a_point_does_not_profit_from_the_tolerance_on_a_penalty(sign):
    model = block_model(PJM, opf.AC())
    model.slack = pyo.Var(bounds=(0 if sign == "bound" else -1, 1))
    model.sign = pyo.Constraint(expr=model.slack >= 0)
    model.cost.set_value(model.grid.cost - 1e4 + 1e9 * model.slack)
    assert_follows(result := opf.certify(model, "chordal"))
    assert (result.verdict, result.upper_bound) == ("bounded", approx(PJM_COST - 1e4, rel=1e-6))


def test_a_file_cannot_close_its_gap_by_the_tolerance_on_a_penalty(tmp_path):
    result = opf.certify(data := with_idle_penalties(1e7), "chordal")
    document, step = json.loads(result.to_json()), (result.upper_bound - result.lower_bound) / 5e9
    document["point"]["dispatch"][5:10] = [-step] * 5
    claims = {"verdict": "certified", "upper_bound": None, "lower_bound": None, "gap": None}
    (path := tmp_path / "file.json").write_text(
        json.dumps(document | claims | {"max_violation": None})
    )
    assert "inside their limits" in opf.verify(path, data).reason
