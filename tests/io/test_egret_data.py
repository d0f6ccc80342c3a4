"""Egret JSON, dictionaries and ModelData, and the validator on hand-made data."""

import copy
import json
import re
from math import inf, nan

import numpy as np
import pytest
from egret.data.model_data import ModelData

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import read_case, validate
from tests.io.support import INPUTS, piecewise, polynomial, ring_data, series

DC = {"from_bus": "1", "to_bus": "7"}


def ring_with(kind, name, **fields):
    data = ring_data()
    owner = data["system"] if kind == "system" else data["elements"].setdefault(kind, {})
    (owner.setdefault(name, {}) if name else owner).update(fields)
    return ModelData(data)


@pytest.mark.parametrize("file", ["other.json", "other.json.gz"])
def test_what_egret_writes_comes_back_exactly(tmp_path, file):
    case = ring_with("generator", "1", p_cost=piecewise((0, 0), (9, 90)), p_max=inf)
    case.write(str(tmp_path / file))
    assert read_case(tmp_path / file).data == case.data


def test_json_is_named_after_its_file_and_may_refer_to_buses_by_number(read_text):
    data = ring_with("load", "load_2", bus=2).data
    del data["system"]["model_name"]
    assert read_text(json.dumps(data).encode("utf-16"), "ring.json") == ring_data()


def test_model_data_is_copied():
    original = ModelData.read(str(INPUTS / "ring.m"))
    original.data["elements"]["bus"]["7"]["in_service"] = False
    before = copy.deepcopy(original.data)
    elements = read_case(original).data["elements"]
    elements["generator"]["1"]["p_cost"]["values"][0] = 0
    assert not elements["load"]["load_7"]["in_service"]
    assert not elements["branch"]["5"]["in_service"]
    assert original.data == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-1], "the file is cut off"),
        (lambda text: text.replace('"vm":', "vm:", 1), "line 7, column 1: invalid JSON"),
        (lambda text: text.replace('"2": {', '"1": {', 1), "duplicate key '1'"),
        (lambda text: text.replace("70.0", '"70,0"'), "load_2 has p_load = '70,0', which is not"),
        (lambda text: text.replace("q_load", "Q_load", 1), "load_2 has the field 'Q_load'"),
        (lambda text: f"[{text}]", "neither Egret data"),
    ],
)
def test_broken_json(read_text, change, message):
    with pytest.raises(CaseError, match=f"^ring.json.*{message}"):
        read_text(change(json.dumps(ring_data(), indent=0)), "ring.json")


@pytest.mark.parametrize(
    "fields",
    [
        {"p_max": series(100, 200)},
        {"in_service": series(True, False)},
        {"p_cost": series(polynomial(0, 1), polynomial(0, 2))},
        {"p_cost": polynomial() | {"values": series({1: 1}, {1: 2})}},
        {"p_cost": polynomial(0, series(1, 2))},
    ],
)
def test_time_series_are_read_but_only_a_period_validates(read_text, fields):
    case = ring_with("generator", "1", **fields)
    case.data["system"]["time_keys"] = ["a", "b"]
    assert read_text(json.dumps(case.data), "ring.json") == case.data
    validate(case.clone_at_time_index(1))
    with pytest.raises(CaseError, match="generator 1 has a time series .* `period=`"):
        validate(case)
    case.data["system"]["time_keys"].append("c")
    with pytest.raises(CaseError, match="generator 1 .* needs a list of 3 values"):
        read_case(case)


@pytest.mark.parametrize(
    ("kind", "name", "fields"),
    [
        ("bus", "1", {"v_max": inf, "v_min": 0, "vm": None}),
        ("load", "new", {"bus": "1", "p_load": np.float32(2), "in_service": np.True_}),
        ("shunt", "new", {"bus": "1", "bs": 3}),
        ("generator", "new", {"bus": "1", "generator_type": "renewable", "p_max": None}),
        ("generator", "1", {"p_cost": polynomial() | {"values": {"2": 1, "0": -5}}}),
        ("generator", "1", {"p_cost": polynomial(0, 1, 0, 1), "p_max": inf}),
        ("generator", "1", {"p_cost": polynomial(0, 1, 660, -1)}),
        ("generator", "1", {"q_cost": polynomial(0, 0, 0, 0, 1), "q_min": None}),
        ("generator", "1", {"p_cost": piecewise((0, 0), (33.33, 666.7), (100, 2000))}),
        ("generator", "1", {"p_cost": piecewise((0, 0), (9, 9), (9, 9))}),
        ("generator", "1", {"p_cost": piecewise((220, 9)), "p_min": 220}),
        ("branch", "1", {"resistance": -0.01, "rating_long_term": inf, "angle_diff_min": None}),
        ("dc_branch", "new", DC | {"rating_long_term": 50}),
        ("storage", "new", {"bus": "1", "in_service": False}),
        ("area", "north", {"spinning_reserve_requirement": 0}),
    ],
)
def test_unusual_but_valid_data_passes_unchanged(kind, name, fields):
    case = ring_with(kind, name, **fields)
    validate(case)
    assert case.data == ring_with(kind, name, **fields).data


@pytest.mark.parametrize(
    ("kind", "name", "fields", "cause"),
    [
        ("bus", "new", {"v_min": 0.9}, "has no v_max"),
        ("bus", "1", {"v_min": nan}, "NaN for v_min"),
        ("bus", "1", {"matpower_bustype": "swing"}, "matpower_bustype 'swing'"),
        ("load", "load_2", {"p_load": inf}, "infinite p_load"),
        ("load", "load_2", {"p_load": 10**400}, "too large"),
        ("load", "load_2", {"p_load": True}, "not a number"),
        ("load", "load_2", {"in_service": "false"}, "neither true nor false"),
        ("load", "load_2", {"p_price": 40}, "priced loads"),
        ("load", "load_2", {"bus": {"1": 0.5, "2": 0.5}}, "named by a string"),
        ("shunt", "new", {"bus": "1", "shunt_type": "variable"}, "only fixed shunts"),
        ("generator", "1", {"q_min": 200}, "crossed limits"),
        ("generator", "1", {"p_min": inf, "p_max": inf}, "no value satisfies"),
        ("generator", "1", {"p_min": -inf, "p_max": 0, "q_max": 0}, "no power factor"),
        ("generator", "1", {"p_cost": None, "p_fuel": {}}, "fuel curve"),
        ("generator", "1", {"fixed_commitment": 0}, "fixed_commitment"),
        ("generator", "1", {"p_cost": 20}, "cost_curve"),
        ("generator", "1", {"p_cost": polynomial(0, 1, -1e-9, 0)}, "concave"),
        ("generator", "1", {"p_cost": polynomial(0, 1, 659, -1)}, "concave"),
        ("generator", "1", {"q_cost": polynomial(0, 0, 0, 1), "q_min": None}, "concave"),
        ("generator", "1", {"q_cost": polynomial(0, 0, -1, 0, 1)}, "concave"),
        ("generator", "1", {"p_cost": piecewise((0, 0), (50, 1000), (100, 1900))}, "concave at 50"),
        ("generator", "1", {"p_cost": piecewise((5, 0), (5, 9))}, "do not increase"),
        ("generator", "1", {"p_cost": piecewise((5, 0))}, "fewer than two"),
        ("generator", "1", {"pc1": 0, "pc2": 100}, "has no qc1_min"),
        ("branch", "1", {"rating_long_term": 0}, "None for no limit"),
        ("branch", "1", {"angle_diff_min": 400}, "crossed limits"),
        ("branch", "1", {"transformer_tap_ratio": 1.1}, "not 'transformer'"),
        ("branch", "1", {"branch_type": "transformer", "transformer_tap_ratio": 0}, "not positive"),
        ("branch", "1", {"violation_penalty": 100}, "soft limits"),
        ("branch", "1", {"planned_outage": True}, "planned_outage"),
        ("dc_branch", "new", DC | {"loss_factor": 2}, "loss_factor"),
        ("dc_branch", "new", DC | {"qf_min": 2}, "crossed limits"),
        ("dc_branch", "new", DC | {"p_max": 9, "rating_long_term": 5}, "beyond its rating"),
        ("storage", "new", {"bus": "1"}, "storage elements are not modelled"),
        ("interface", "new", {}, "not modelled"),
        ("contingency", "new", {}, "not modelled"),
        ("security_constraint", "new", {}, "not modelled"),
        ("windmill", "new", {}, "not modelled"),
        ("zone", "new", {"regulation_up_requirement": 5}, "reserves"),
        ("system", "", {"reserve_requirement": 5}, "reserves"),
        ("system", "", {"reference_bus": "99"}, "'99'"),
    ],
)
@pytest.mark.parametrize("check", [validate, read_case])
def test_faults_name_the_element_and_the_cause(kind, name, fields, cause, check):
    with pytest.raises(CaseError, match=f"^ring: {kind} {name}.*{re.escape(cause)}"):
        check(ring_with(kind, name, **fields))


def test_an_isolated_bus_in_service_is_refused_until_it_is_read():
    case = ring_with("bus", "7", matpower_bustype="isolated")
    with pytest.raises(CaseError, match="bus 7 is isolated but in service"):
        validate(case)
    assert read_case(case).data["elements"]["bus"]["7"]["in_service"] is False


@pytest.mark.parametrize("source", [None, 30, b"case30", {}, {"elements": []}, ModelData(), "a\0"])
def test_other_objects_are_refused(source):
    for check in (read_case, validate):
        with pytest.raises(CaseError):
            check(source)
