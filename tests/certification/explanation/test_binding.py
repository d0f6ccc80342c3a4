"""Shadow prices, against finite differences and against PYPOWER."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pypower.api import case30, ppoption, runopf
from pytest import approx

import pyomo_opfcvx as opf
from tests.networks import INPUTS, OVERLOADED, RING, block_model, edited

CURVE = {"pc1": 0, "pc2": 120, "qc1_min": -90, "qc1_max": 30, "qc2_min": -90, "qc2_max": 0}
CORNER = {"data_type": "cost_curve", "cost_curve_type": "piecewise"}
CORNER["values"] = [(0, 0), (30, 300), (120, 2100)]
DC_LINE = {"from_bus": "1", "to_bus": "7", "in_service": True, "loss_factor": 0.01}
TIGHTENED = [
    ("bus", "1", "v_max", {"v_max": 1.03}, {}),
    ("bus", "7", "v_min", {"v_min": 1.016}, {}),
    ("generator", "1", "p_max", {"p_max": 90}, {}),
    ("generator", "2", "p_max", {"p_max": 30, "p_cost": CORNER}, {}),
    ("generator", "2", "p_min", {"p_min": 70}, {}),
    ("generator", "2", "p_max", {"p_min": 10, "p_max": 10}, {}),
    ("generator", "2", "q_max", {"q_max": 10}, {}),
    ("generator", "2", "q_min", {"q_min": 50}, {}),
    ("generator", "2", "qc1_max", CURVE, {}),
    ("generator", "2", "qc2_max", CURVE, {}),
    ("branch", "1", "angle_diff_max", {"angle_diff_min": -30, "angle_diff_max": 2}, {}),
    ("branch", "4", "angle_diff_min", {"angle_diff_min": -2.5, "angle_diff_max": 170}, {}),
    ("branch", "4", "angle_diff_min", {"angle_diff_min": -2.5, "angle_diff_max": 180}, {}),
    *(
        ("branch", "1", "rating_long_term", {"rating_long_term": 50}, {"flow_limit": kind})
        for kind in ("apparent", "active", "current", "voltage-difference")
    ),
    ("bus", "1", "v_max", {"v_max": 1.03}, {"shifters": ["1-2"]}),
    ("dc_branch", "1", "rating_long_term", DC_LINE | {"rating_long_term": 5}, {}),
    ("dc_branch", "1", "qt_max", DC_LINE | {"p_min": 0, "p_max": 5, "qt_max": 2}, {}),
]


def entry_of(result, kind, name, limit):
    wanted = kind, name, limit
    (found,) = (e for e in result.binding_limits if (e["kind"], e["name"], e["limit"]) == wanted)
    return found


@pytest.mark.parametrize(("kind", "name", "limit", "fields", "options"), TIGHTENED)
def test_a_price_is_the_saving_from_loosening(kind, name, limit, fields, options):
    case = edited(RING, kind, name, **fields)
    result = opf.certify(case, tol=0.5, **options)
    step = (1e-5 if kind == "bus" else 1e-3) * (-1 if limit.endswith("min") else 1)
    loose = edited(case, kind, name, **{limit: fields[limit] + step})
    saving = result.upper_bound - opf.certify(loose, tol=0.5, **options).upper_bound
    found = entry_of(result, kind, name, limit)
    assert found["value"] == approx(fields[limit])
    assert found["price"] == approx(saving / abs(step), rel=0.02)
    assert found["price"] > 1e-3
    prices = [entry["price"] for entry in result.binding_limits]
    assert prices == sorted(prices, reverse=True)
    if kind != "dc_branch" and "p_cost" not in fields:  # at a corner, duals are not unique
        as_block = opf.certify(block_model(case, opf.AC(), **options), "ropf3")
        price, value = approx(found["price"], rel=1e-3), approx(found["value"])
        assert entry_of(as_block, kind, name, limit) == found | {"price": price, "value": value}


def test_an_angle_limit_belongs_to_the_branch_that_sets_it():
    case = opf.read_case(INPUTS / "reversed_parallel.m")
    name, branch = list(case.data["elements"]["branch"].items())[-1]
    free = opf.certify(case).tables["branches"].angle_diff[name]
    branch.update(angle_diff_min=-0.9 * abs(free), angle_diff_max=0.9 * abs(free))
    angles = [e for e in opf.certify(case).binding_limits if e["unit"] == "deg"]
    side = "max" if free > 0 else "min"
    assert [(e["name"], e["limit"]) for e in angles] == [(name, f"angle_diff_{side}")]


def test_a_saved_case_has_matpowers_multipliers(tmp_path):
    opf.certify(case30()).save_solution(path := tmp_path / "solved.m")
    saved = {
        name: np.array([row.rstrip(";").split() for row in rows.strip().splitlines()], float)
        for name, rows in re.findall(r"mpc\.(\w+) = \[(.*?)\];", path.read_text(), re.DOTALL)
    }
    tight = dict.fromkeys(("PDIPM_COSTTOL", "PDIPM_GRADTOL", "PDIPM_COMPTOL"), 1e-9)
    expected = runopf(case30(), ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    for table, first in (("bus", 13), ("gen", 21), ("branch", 13)):
        assert saved[table][:, first:] == approx(expected[table][:, first:], abs=2e-3)
    assert np.count_nonzero(saved["branch"][:, 17:19]) >= 2


def test_a_users_constraints_and_bounds_are_named():
    def cost(cap, solar):
        model = block_model(RING, opf.AC())
        model.solar = pyo.Var(bounds=(0, solar))
        model.grid.p_injection["7"] = model.solar
        model.cap = pyo.Constraint(expr=40 * model.grid.pg["1"] <= cap)
        model.idle = pyo.Constraint(expr=model.grid.pg["2"] <= 1.1)
        return opf.certify(model)

    result = cost(36, 0.1)
    assert entry_of(result, "constraint", "cap", "upper")["price"] == approx(
        (result.upper_bound - cost(36.01, 0.1).upper_bound) / 0.01, rel=0.01
    )
    assert entry_of(result, "variable", "solar", "upper")["price"] == approx(
        (result.upper_bound - cost(36, 0.1001).upper_bound) / 1e-4, rel=0.01
    )
    assert "idle" not in [entry["name"] for entry in result.binding_limits]


def test_no_point_has_no_limits_and_no_tables():
    for result in (opf.bound(RING), opf.certify(OVERLOADED)):
        assert (result.binding_limits, result.tables) == ([], {})
