"""A solution's tables, and the files that hold it."""

import csv

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.networks import INPUTS, OVERLOADED, RING, edited, power_flow, random_network

DC_LINE = {"from_bus": "7", "to_bus": "1", "in_service": True, "p_min": -8, "p_max": 20}
DC_LINE |= {"loss_constant": 0.1, "loss_factor": 0.002, "qt_min": -3, "qt_max": 3}


def renamed(case, names):
    data = opf.read_case(case)
    elements, system = data.data["elements"], data.data["system"]
    elements["bus"] = {names.get(name, name): bus for name, bus in elements["bus"].items()}
    system["reference_bus"] = names.get(system["reference_bus"], system["reference_bus"])
    for element in (element for group in elements.values() for element in group.values()):
        for key in {"bus", "from_bus", "to_bus"} & set(element):
            element[key] = names.get(element[key], element[key])
    return data


def test_tables_agree_with_an_independent_power_flow():
    result = opf.certify(random_network(3))
    buses, generators, branches = (result.tables[k] for k in ("buses", "generators", "branches"))
    flows = np.array(list(power_flow(result.solution)[0].values()))
    assert branches.pf.to_numpy() + 1j * branches.qf.to_numpy() == approx(flows[:, 0])
    assert branches.loss.to_numpy() == approx(flows.sum(axis=1).real)
    rated = np.isfinite(branches.rating)
    assert (branches.loading * branches.rating)[rated].to_numpy() == approx(
        abs(flows).max(1)[rated]
    )
    assert branches.loading[~rated].isna().all()
    assert generators.cost.sum() == approx(result.upper_bound)
    assert buses.pg.sum() == approx(generators.pg.sum())


@pytest.mark.parametrize("kind", ["apparent", "active", "current", "voltage-difference"])
def test_a_binding_rating_is_fully_loaded(kind):
    result = opf.certify(edited(RING, "branch", "1", rating_long_term=50), flow_limit=kind, tol=0.5)
    assert result.tables["branches"].loading["1"] == approx(1, abs=1e-5)


def test_several_networks_are_stacked(tmp_path):
    model = pyo.ConcreteModel()
    model.grid = opf.OPFBlock([0, 1])
    for block in model.grid.values():
        block.build(RING, opf.AC())
    model.grid[1].pl["7"] = 0.3
    model.cost = pyo.Objective(expr=sum(block.cost for block in model.grid.values()))
    result = opf.certify(model)
    assert result.tables["buses"].pl.xs("7", level="bus").to_dict() == approx(
        {"grid[0]": 20, "grid[1]": 30}
    )
    assert len(result.save_solution(tmp_path / "day.csv")) == 3
    with pytest.raises(opf.OptionError, match="several networks"):
        result.save_solution(tmp_path / "day.m")


@pytest.mark.parametrize("name", ["solved.m", "2 bad-name.M", "solved.json", "solved.json.gz"])
@pytest.mark.parametrize(
    "case",
    [
        random_network(3),
        INPUTS / "isolated_bus.m",
        INPUTS / "infinite_limits.m",
        "case30pwl",
        edited(RING, "dc_branch", "1", **DC_LINE),
        edited(RING, "branch", "1", shunt_conductance_from=0.01, shunt_susceptance_to=-0.02),
    ],
    ids=["quirks", "isolated", "infinite", "piecewise", "dc", "iron"],
)
def test_a_saved_solution_reads_back(tmp_path, case, name):
    result = opf.certify(case, tol=0.5)
    assert result.save_solution(tmp_path / name) == [tmp_path / name]
    again = opf.certify(tmp_path / name, solution=tmp_path / name, tol=0.5)
    assert again.upper_bound == approx(result.upper_bound, rel=1e-7)
    assert again.submitted["feasible"]
    assert again.submitted["cost"] == approx(result.upper_bound)


def test_names_stay_text_in_files(tmp_path):
    names = {"1": "=cmd()", "7": "O'Neil'; %"}
    result = opf.certify(renamed(RING, names))
    buses, *_ = result.save_solution(tmp_path / "out.csv")
    with buses.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (buses.name, rows[0]["bus"], float(rows[-1]["pl"])) == ("out_buses.csv", "'=cmd()", 20)
    result.save_solution(tmp_path / "out.m")
    back = opf.read_case(tmp_path / "out.m").data["elements"]["bus"]
    assert [back[number]["name"] for number in "15"] == list(names.values())


def test_what_cannot_be_saved_is_refused(tmp_path):
    with pytest.raises(opf.OptionError, match=r"\.csv"):
        opf.certify(RING).save_solution(tmp_path / "out.xlsx")
    with pytest.raises(opf.OptionError, match="no solution"):
        opf.certify(OVERLOADED).save_solution(tmp_path / "out.m")
    assert not list(tmp_path.iterdir())
