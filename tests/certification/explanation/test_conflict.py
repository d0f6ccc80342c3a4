"""The cause that an infeasible verdict gives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from egret.models.acopf import create_psv_acopf_model

import pyomo_opfcvx as opf
from tests.networks import OVERLOADED, RING, block_model, edited, random_network


def leaders(result, count=3):
    return [(entry["kind"], entry["name"], entry["limit"]) for entry in result.conflict[:count]]


@pytest.mark.parametrize("relaxation", ["auto", "ropf3", "chordal+cuts", "dual"])
def test_an_overloaded_branch_leads(relaxation):
    result = opf.certify(OVERLOADED, relaxation)
    assert leaders(result, 1) == [("branch", "5", "rating_long_term")]
    assert "Bus 7 needs 175 MW, and branch 5 is rated 120 MVA" in result.reason
    shares = [entry["share"] for entry in result.conflict]
    assert shares == sorted(shares, reverse=True)
    assert 0.95 < sum(shares) <= 1 + 1e-9


def test_a_feasible_case_has_no_conflict():
    assert opf.certify(RING).conflict == opf.bound(RING).conflict == []


@pytest.mark.parametrize(
    ("change", "words", "leader"),
    [
        (
            ("load", "load_2", {"p_load": 300}),
            "The load, 390 MW, is above the generators' capacity, 340 MW.",
            ("generator", "1", "p_max"),
        ),
        (
            ("generator", "1", {"p_min": 219, "q_max": 40, "q_min": -40}),
            "The minimum output, 219 MW, is above the load, 160 MW.",
            ("generator", "1", "p_min"),
        ),
        (
            ("branch", "5", {"in_service": False}),
            "There is 20 MW of load on the island of bus 7, and no generator in service.",
            ("bus", "7", "p_load"),
        ),
    ],
)
def test_plain_causes_come_first(change, words, leader):
    kind, name, fields = change
    case = edited(RING, kind, name, **fields)
    if "p_min" in fields:  # or a relaxation could waste the surplus
        for branch in case.data["elements"]["branch"].values():
            branch["rating_long_term"] = 150
    result = opf.certify(case)
    assert (result.verdict, leaders(result, 1)) == ("infeasible", [leader])
    assert words in result.reason


def tightenings(elements, random):
    """One limit of each kind, moved far past the solution."""
    for kind in ("branch", "branch", "branch", "bus", "bus", "generator"):
        name = str(random.choice(list(elements[kind])))
        found = elements[kind][name]
        if kind == "branch":
            flow = abs(complex(found["pf"], found["qf"]))
            yield kind, name, "rating_long_term", flow * random.uniform(0.1, 0.6)
        elif kind == "bus":
            yield kind, name, "v_min", found["v_max"] - 0.002
            yield kind, name, "v_max", found["v_min"] + 0.002
        else:
            yield kind, name, "q_max", found["q_min"] + 1
            yield kind, name, "q_min", found["q_max"] - 1


def test_one_tightened_limit_is_among_the_first_three():
    found = []
    for seed in range(100, 108):
        case = random_network(seed, 8, 2)
        if (solution := opf.certify(case, "ropf3").solution) is None:
            continue
        random = np.random.default_rng(seed)
        for kind, name, limit, value in tightenings(solution.data["elements"], random):
            result = opf.bound(edited(case, kind, name, **{limit: value}), "ropf3")
            if result.verdict == "infeasible":
                found.append((kind, name, limit) in leaders(result))
    assert len(found) >= 15
    assert np.mean(found) >= 0.9


def test_a_users_constraint_and_bound_are_named():
    model = block_model(RING, opf.AC())
    model.backup = pyo.Var(bounds=(0, 0.1))
    model.grid.p_injection["2"] = model.backup
    model.emissions = pyo.Constraint(expr=900 * sum(model.grid.pg.values()) <= 900)
    model.harmless = pyo.Constraint(expr=model.grid.qg["1"] <= 1.4)
    result = opf.certify(model)
    assert result.verdict == "infeasible"
    assert set(leaders(result, 2)) == {
        ("constraint", "emissions", "upper"),
        ("variable", "backup", "upper"),
    }
    assert "constraint emissions" in result.reason


def test_a_blocks_limits_keep_the_datas_names():
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock(["calm", "peak"])
    model.grid["calm"].build(RING, opf.AC())
    model.grid["peak"].build(OVERLOADED, opf.AC())
    model.cost = pyo.Objective(expr=sum(block.cost for block in model.grid.values()))
    result = opf.bound(model)
    assert "Bus 7 of grid[peak] needs 175 MW" in result.reason
    first = result.conflict[0]
    assert (first["name"], first["value"], first["block"]) == ("5", 120, "grid[peak]")


@pytest.mark.parametrize(
    ("kind", "name", "limit", "fields"),
    [
        ("branch", "5", "angle_diff_max", {"angle_diff_min": -20, "angle_diff_max": 0.3}),
        ("bus", "7", "v_min", {"v_min": 1.055}),
        ("branch", "5", "rating_long_term", {"rating_long_term": 10}),
    ],
)
@pytest.mark.parametrize("flow_limit", ["apparent", "active", "current"])
def test_a_block_blames_what_its_case_does(kind, name, limit, fields, flow_limit):
    case = edited(RING, kind, name, **fields)
    if limit == "angle_diff_max":  # or more reactive flow would narrow the angle
        case.data["elements"]["branch"]["5"]["resistance"] = 0
    assert leaders(opf.bound(case, flow_limit=flow_limit), 1) == [(kind, name, limit)]
    model = block_model(case, opf.AC(), flow_limit=flow_limit)
    assert leaders(opf.bound(model), 1) == [(kind, name, limit)]


def test_a_users_limit_on_a_voltage_keeps_its_name():
    model = block_model(RING, opf.AC())
    model.floor = pyo.Constraint(expr=model.grid.vm["7"] >= 1.055)
    assert leaders(opf.bound(model), 1) == [("constraint", "floor", "lower")]


def test_an_egret_model():
    model, _ = create_psv_acopf_model(data := opf.read_case(OVERLOADED))
    assert leaders(opf.bound(model, data=data), 1) == [("branch", "5", "rating_long_term")]


def test_a_conflict_that_only_integers_have():
    model = block_model(RING, opf.AC())
    model.on = pyo.Var(domain=pyo.Binary)
    model.block_load = pyo.Constraint(expr=model.grid.pg["2"] == 1.2 * model.on)
    model.must = pyo.Constraint(expr=(0.3, model.grid.pg["2"], 0.6))
    result = opf.certify(model, "ropf3", time_limit=20)
    assert result.verdict == "infeasible"
    assert {"must", "block_load"} <= {name for _, name, _ in leaders(result)}
