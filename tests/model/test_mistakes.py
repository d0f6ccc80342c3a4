"""A block's errors say what to do."""

import pickle

import pyomo.environ as pyo
import pytest

import pyomo_opfcvx as opf
from tests.networks import INPUTS, OVERLOADED, RING, block_model, solved


@pytest.mark.parametrize("formulation", [opf.AC(), opf.ROPF3()], ids=["ac", "ropf3"])
def test_only_a_solved_block_has_a_solution(formulation):
    model = block_model(RING, formulation)
    model.grid.pg["1"].value = 1.0
    with pytest.raises(opf.ModelError, match="not solved"):
        model.grid.solution()
    cost = solved(model)
    assert model.grid.solution().data["system"]["total_cost"] == pytest.approx(cost)
    model.grid.pl["7"] = 0.4
    with pytest.raises(opf.ModelError, match=r"p_balance\['7'\]"):
        model.grid.solution()


def test_a_failed_solve_leaves_no_solution():
    model = block_model(OVERLOADED, opf.AC())
    assert opf.certify(model).verdict == "infeasible"
    with pytest.raises(opf.ModelError, match="not solved"):
        model.grid.solution()


@pytest.mark.parametrize("name", ["pg", "vmsq", "pl", "p_injection", "p_balance"])
def test_a_number_in_place_of_a_name(name):
    model = pickle.loads(pickle.dumps(block_model(RING, opf.ROPF3()).clone()))
    with pytest.raises(KeyError, match=rf"write {name}\['1'\]"):
        model.grid.component(name)[1]
    with pytest.raises(opf.ModelError, match="names such as '1'"):
        model.grid.component(name)["99"]


def test_components_that_a_block_lacks():
    grid = block_model(RING, "soc").grid
    assert not hasattr(grid, "vm")
    for name, hint in (("vm", "use vmsq"), ("va", "only AC"), ("Pg", "did you mean pg")):
        with pytest.raises(AttributeError, match=hint):
            getattr(grid, name)


def test_blocks_that_are_indexed_or_empty():
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock(range(2))
    with pytest.raises(opf.ModelError, match=r"model\.grid\.values\(\)"):
        model.grid.build(RING, opf.AC())
    with pytest.raises(AttributeError, match="build"):
        _ = model.grid[0].pg


def test_the_cost_of_a_dented_curve_is_not_its_hulls():
    model = block_model(INPUTS / "dented_curve.m", opf.AC())
    solved(model)
    solution = model.grid.solution()
    true_cost = opf.certify(solution, solution=solution, time_limit=0).submitted["cost"]
    assert solution.data["system"]["total_cost"] == pytest.approx(true_cost)
    assert true_cost > pyo.value(model.cost) + 1


@pytest.mark.parametrize(
    ("formulation", "advice"), [(opf.AC, r"write AC\(\)"), ("soc,sdp", "compare or study")]
)
def test_a_near_miss_of_a_formulation_gets_advice(formulation, advice):
    with pytest.raises(opf.OptionError, match=advice):
        block_model(RING, formulation)


def test_a_model_in_place_of_a_case_names_the_functions_that_take_one():
    with pytest.raises(opf.CaseError, match="only certify, bound, inspect and verify"):
        opf.loadability(block_model(RING, opf.AC()))
