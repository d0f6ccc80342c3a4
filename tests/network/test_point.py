"""The check of an AC point, and the voltage limits that the data implies."""

import numpy as np
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.point import worst_violation
from pyomo_opfcvx.network.solution import read_point
from tests.networks import (
    RING,
    block_model,
    edited,
    power_flow,
    random_network,
    random_tables,
    solved,
)

CURVE = {"pc1": 0.0, "pc2": 100.0, "qc1_min": -9.0, "qc1_max": 5.0, "qc2_min": 0.0, "qc2_max": 0.0}


@pytest.fixture(scope="module")
def solution():
    return opf.certify(RING).solution


@pytest.mark.parametrize(
    ("kind", "name", "change", "where"),
    [
        ("load", "load_4", {"p_load": 55.01}, "active power balance at bus 4"),
        ("load", "load_4", {"q_load": 17.99}, "reactive power balance at bus 4"),
        ("bus", "1", {"v_max": 1.05}, "voltage limit at bus 1"),
        ("bus", "7", {"v_min": 1.05}, "voltage limit at bus 7"),
        ("generator", "1", {"p_max": 50.0}, "limit on pg[1]"),
        ("generator", "2", {"q_min": 80.0}, "limit on qg[2]"),
        ("generator", "2", CURVE, "capability"),
        ("branch", "1", {"rating_long_term": 40.0}, "flow limit of branch 1"),
        ("branch", "1", {"angle_diff_max": 1.0}, "angle limit of branch 1"),
        ("branch", "4", {"angle_diff_min": -1.0}, "angle limit of branch 4"),
    ],
)
def test_each_kind_of_violation_is_found(solution, kind, name, change, where):
    network = load_network(edited(RING, kind, name, **change), {})
    violation = worst_violation(network, read_point(network, solution))
    assert not violation.is_tolerable
    assert violation.where.startswith(where)


@pytest.mark.parametrize("seed", range(4))
def test_solutions_obey_pypowers_admittances(seed):
    solution = opf.certify(random_network(seed)).solution
    flows, left = power_flow(solution)
    assert max(map(abs, left.values())) < 1e-4
    for name, branch in solution.elements("branch"):
        written = complex(branch["pf"], branch["qf"]), complex(branch["pt"], branch["qt"])
        assert written == approx(flows[name], abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_an_implied_voltage_limit_is_above_any_reachable_voltage(seed):
    tables = random_tables(seed, limits=False)
    tables["bus"][2, 11], tables["gen"][:, 3] = np.inf, 900
    model = block_model(tables, opf.ROPF3())
    model.cost.set_value(-model.grid.vmsq["3"])
    assert np.sqrt(-solved(model)) <= load_network(tables, {}).v_ceiling[2] < 10
