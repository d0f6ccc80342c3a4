"""`OPFBlock` as a part of a user's Pyomo model."""

import pyomo.environ as pyo
import pytest
from egret.models.acopf import create_psv_acopf_model
from pytest import approx

import pyomo_opfcvx as opf
from tests.networks import (
    INPUTS,
    RING,
    RING_COST,
    at_most,
    block_model,
    edited,
    pypower_cost,
    random_tables,
    solved,
    table,
)

FORMULATIONS = [opf.AC(), opf.ROPF1(), opf.ROPF2(), opf.ROPF3(), opf.Chordal()]
PGLIB = {row["case"]: row for row in table("pglib.csv")}
PJM = "pglib_opf_case5_pjm"
each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS, ids=lambda f: f.name)


@each_formulation
def test_components_have_egrets_names_and_scale(formulation):
    model = block_model(INPUTS / "reversed_parallel.m", formulation)
    grid = model.grid
    assert solved(model) == approx(RING_COST, rel=2e-3)
    assert not list(grid.component_objects(pyo.Objective))
    assert hasattr(grid, "vm") == hasattr(grid, "va") == (formulation == opf.AC())
    assert (list(grid.vmsq), list(grid.pg), list(grid.qg)) == (list("12347"), *[["1", "2"]] * 2)
    losses = sum(grid.pf[k].value + grid.pt[k].value for k in grid.qf)
    assert sum(pg.value for pg in grid.pg.values()) == approx(1.6 + losses)
    opposed = [(i, j) for i, j in grid.c if (j, i) in grid.c]
    assert opposed
    for i, j in opposed:
        assert grid.c[i, j].value == approx(grid.c[j, i].value)
        assert grid.s[i, j].value == approx(-grid.s[j, i].value)


def test_c_and_s_are_the_from_voltage_times_the_conjugate_of_the_to_voltage():
    solved(model := block_model(RING, opf.AC()))
    grid = model.grid
    size, angle = grid.vm["1"] * grid.vm["2"], grid.va["1"] - grid.va["2"]
    assert grid.c["1", "2"].value == approx(pyo.value(size * pyo.cos(angle)))
    assert grid.s["1", "2"].value == approx(pyo.value(size * pyo.sin(angle)))
    assert grid.s["1", "2"].value > 0


@each_formulation
def test_a_users_constraint_is_solved_too(formulation):
    model = block_model(RING, formulation)
    model.cap = pyo.Constraint(expr=model.grid.pg["1"] <= 0.6)
    capped = block_model(edited(RING, "generator", "1", p_max=60.0), formulation)
    assert solved(model) == approx(solved(capped), rel=1e-6)
    assert solved(model.clone()) > RING_COST + 1
    assert model.grid.solution().data["elements"]["generator"]["1"]["pg"] == approx(60, abs=1e-3)


@pytest.mark.parametrize("formulation", [opf.AC(), opf.Chordal()], ids=lambda f: f.name)
def test_prices_are_the_cost_of_one_more_megawatt(formulation):
    model = block_model(RING, formulation)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solved(model)
    price = model.grid.solution().data["elements"]["bus"]["7"]["lmp"]
    less, more = (opf.certify(edited(RING, "load", "load_7", p_load=p)) for p in (19.5, 20.5))
    assert price == approx(more.upper_bound - less.upper_bound, rel=1e-4)


@pytest.mark.parametrize("iterations", [1, 2, 4, 7, 200])
@pytest.mark.parametrize("formulation", [opf.ROPF3(), opf.Chordal()], ids=lambda f: f.name)
def test_the_solvers_bound_is_valid_after_any_number_of_iterations(formulation, iterations):
    tables = random_tables(iterations)
    results = pyo.SolverFactory("opfcvx.clarabel").solve(
        block_model(tables, formulation), options={"max_iter": iterations}, load_solutions=False
    )
    assert at_most(results.problem.lower_bound, optimum := pypower_cost(tables), 1e-8)
    assert iterations < 200 or results.problem.lower_bound > 0.99 * optimum


@pytest.mark.parametrize(
    "case", [PJM, "pglib_opf_case14_ieee__sad", "pglib_opf_case24_ieee_rts", "pglib_opf_case30_as"]
)
def test_egrets_own_model_has_the_same_optimum_on_our_data(case):
    model, _ = create_psv_acopf_model(opf.read_case(case))
    pyo.assert_optimal_termination(pyo.SolverFactory("opfcvx.ipopt").solve(model))
    assert pyo.value(model.obj) == approx(float(PGLIB[case]["ac"]), rel=1e-6)
    assert pyo.value(model.obj) == approx(solved(block_model(case, opf.AC())), rel=1e-6)


def test_ropf2_depends_on_the_users_basis():
    """The triangle 1-4-5 and the square 1-2-3-4, or the triangle and the rim round both."""
    short = opf.bound(PJM, opf.ROPF2([[1, 4, 5], [1, 2, 3, 4, 1]]))
    rim = opf.bound(PJM, opf.ROPF2([[1, 4, 5], [1, 2, 3, 4, 5]]))
    assert short.lower_bound == approx(opf.bound(PJM, "ropf2").lower_bound)
    assert rim.lower_bound == approx(float(PGLIB[PJM]["sdp"]), rel=1e-6)
    assert (short.steps[-1]["largest_block"], rim.steps[-1]["largest_block"]) == (4, 5)
    assert short.steps[-1]["blocks"] == 2


def test_theorem_4_drops_the_cycle_through_a_shifter():
    result = opf.bound(PJM, opf.ROPF2([[1, 4, 5], [1, 2, 3, 4]]), shifters=["2-3"])
    assert (result.steps[-1]["blocks"], result.steps[-1]["largest_block"]) == (4, 3)
    assert result.lower_bound == approx(opf.bound(PJM, shifters=["2-3"]).lower_bound, rel=1e-6)


@pytest.mark.parametrize(
    ("cycles", "reason"),
    [
        ([[1, 4, 5]], "not a basis"),
        ([[1, 4, 5], [5, 4, 1]], "not a basis"),
        ([[1, 3, 5]], "no line joins"),
        ([[1, 4]], "three or more"),
    ],
)
def test_a_faulty_basis_is_refused(cycles, reason):
    with pytest.raises(opf.OptionError, match=reason):
        block_model(PJM, opf.ROPF2(cycles))


def test_ropf1_refuses_a_large_network_and_leaves_the_block_empty():
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock()
    with pytest.raises(opf.OptionError, match="Chordal"):
        model.grid.build("case118", opf.ROPF1())
    assert not list(model.grid.component_objects())
    model.grid.build(RING, opf.ROPF1())
    with pytest.raises(opf.ModelError, match="already built"):
        model.grid.build(RING, opf.ROPF1())


def test_ropf1_is_refused_before_any_solve():
    with pytest.raises(opf.OptionError, match="Chordal"):
        opf.certify("case118", relaxation="ropf1", progress=lambda _: pytest.fail("it started"))
