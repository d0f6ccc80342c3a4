"""A model's certificate is saved, and rechecked against the model with no solver."""

import itertools
import json

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.model.user_models import values
from tests.networks import DATA, RING, at_most, block_model

PJM = "pglib_opf_case5_pjm"


def commitment(case=PJM):
    """Each unit is off, or runs at 40% or more and pays for being on."""
    model = block_model(case, opf.AC())
    grid = model.grid
    model.on = pyo.Var(grid.generators, domain=pyo.Binary)
    model.rules = pyo.ConstraintList()
    for unit, on in model.on.items():
        most = grid.pg[unit].ub
        model.rules.add(grid.pg[unit] <= most * on)
        model.rules.add(grid.pg[unit] >= 0.4 * most * on)
    model.cost.set_value(grid.cost + 900 * sum(model.on.values()))
    return model


@pytest.fixture(scope="module")
def closed():
    return opf.certify(commitment(), close_gap=True, jobs=1)


def test_branching_on_integers_matches_enumeration(closed):
    model, costs = commitment(), []
    for pattern in itertools.product((0, 1), repeat=5):
        if sum(on * pg.ub for on, pg in zip(pattern, model.grid.pg.values())) > 10:
            for variable, on in zip(model.on.values(), pattern):
                variable.fix(on)
            costs.append(opf.certify(model, "ropf3").upper_bound or float("inf"))
    assert (closed.verdict, closed.upper_bound) == ("certified", approx(min(costs), rel=1e-6))


def test_without_branching_the_point_is_still_integer(closed):
    result = opf.certify(model := commitment())
    assert {variable.value for variable in model.on.values()} <= {0, 1}
    assert all(v.is_binary() and not v.fixed for v in model.on.values())
    assert at_most(closed.lower_bound, result.upper_bound)
    assert opf.bound(model).lower_bound <= result.lower_bound < closed.lower_bound


def test_a_saved_certificate_verifies_against_a_fresh_model(closed, tmp_path):
    closed.save(path := tmp_path / "proof.json")
    before = values(model := commitment())
    result = opf.verify(path, model)
    assert (result.valid, result.verdict) == (True, "certified")
    assert result.lower_bound == approx(closed.lower_bound)
    assert values(model) == before


@pytest.mark.parametrize("fault", ["fraction", "leaf", "model", "split"])
def test_a_doctored_certificate_or_model_is_rejected(closed, tmp_path, fault):
    document, model = json.loads(closed.to_json()), commitment()
    if fault == "fraction":
        document["point"]["on['1']"] = 0.5
    elif fault == "leaf":
        document["model"]["nodes"].pop()
    elif fault == "split":
        document["model"]["nodes"][0]["split"][1] = 7
    else:
        model.grid.pl["2"] = 2.9
    (path := tmp_path / "proof.json").write_text(json.dumps(document))
    assert not opf.verify(path, model)


def test_a_case_and_a_model_are_not_taken_for_each_other(closed):
    assert "Pyomo model" in opf.verify(closed, PJM).reason
    assert "network data" in opf.verify(opf.certify(RING), block_model(RING, opf.AC())).reason


def test_a_cost_function_is_passed_again():
    def cost(grid):
        return 5 * grid.pg["1"] ** 2 + grid.pg["2"]

    assert opf.verify(opf.certify(RING, cost=cost), RING, cost=cost).verdict == "certified"


def test_a_stored_file_of_version_2_still_verifies():
    """This file is never to be regenerated: every release must accept it as it is."""
    result = opf.verify(DATA / "certificates" / "version2_model.json", commitment())
    assert (result.valid, result.verdict) == (True, "certified")


def test_a_whole_number_outside_fractional_bounds_is_rejected(tmp_path):
    model = block_model(RING, opf.AC())
    model.units = pyo.Var(domain=pyo.Integers, bounds=(0.4, 3))
    model.cost.set_value(model.grid.cost + 1000 * model.units)
    document = json.loads(opf.certify(model, close_gap=True).to_json())
    assert document["point"]["units"] == 1
    document["point"]["units"] = 0
    (path := tmp_path / "proof.json").write_text(json.dumps(document))
    assert "violates the units" in opf.verify(path, model).reason
