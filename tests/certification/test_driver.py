"""What `certify`, `bound` and `compare` promise on any network."""

import copy
import json
import math
import signal
from itertools import pairwise

import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.proof.verdict import relative_gap, verdict_for
from tests.networks import (
    OVERLOADED,
    RELAXATIONS,
    RING,
    RING_COST,
    at_most,
    edited,
    pypower_cost,
    random_network,
    random_tables,
    rebased,
    renumbered,
    wasteful_network,
)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("build", [random_network, wasteful_network])
def test_relaxations_are_ordered(build, seed):
    data = build(seed, 7, 4)
    ropf3, ropf2, ropf1, chordal, dual = (opf.bound(data, r).lower_bound for r in RELAXATIONS)
    split, local = opf.bound(data, "ropf2-split").lower_bound, opf.certify(data).upper_bound
    for weaker, stronger in pairwise([ropf3, split, ropf2, ropf1, local]):
        assert at_most(weaker, stronger)
    assert (chordal, dual) == approx((ropf1, ropf1), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_numbering_and_base_power_change_nothing(seed):
    def results(case):
        bounds = [opf.bound(case, name).lower_bound for name in ("ropf3", "chordal")]
        return [opf.certify(case).upper_bound, *bounds]

    tables = random_tables(seed)
    expected = results(tables)
    assert expected[0] == approx(pypower_cost(tables), rel=1e-6)
    for same in (renumbered(tables, seed), rebased(tables, 1.0), rebased(tables, 2500.0)):
        assert results(same) == approx(expected, rel=1e-6)


@pytest.mark.parametrize("relaxation", ["ropf3", "chordal", "dual"])
@pytest.mark.parametrize("seed", range(2))
def test_a_solve_that_is_cut_off_gives_a_valid_bound(seed, relaxation):
    optimum, bounds = pypower_cost(tables := random_tables(seed)), []
    for last in (1, 2, 3, 5, 8):

        def interrupt(progress, last=last):
            if progress.iteration == last:
                signal.raise_signal(signal.SIGINT)

        result = opf.bound(tables, relaxation, progress=interrupt)
        assert result.interrupted
        bounds.append(result.lower_bound)
    assert all(at_most(bound, optimum, 1e-8) for bound in bounds)
    assert bounds[0] < bounds[-1]


@pytest.mark.parametrize("seconds", [0, 0.02, 0.2])
def test_a_time_limit_ends_with_valid_bounds(seconds):
    result = opf.certify("pglib_opf_case118_ieee__sad", time_limit=seconds, close_gap=True, tol=0)
    assert result.verdict in ("bounded", "inconclusive")
    assert "time limit" in result.reason
    assert result.lower_bound is None or result.lower_bound <= 105155.05
    assert result.upper_bound is None or result.upper_bound >= 104331.2


@pytest.mark.parametrize("false_bound", [1.0001 * RING_COST, math.inf])
def test_a_bound_above_a_feasible_cost_is_inconclusive(monkeypatch, false_bound):
    offer = Search.offer_bound
    monkeypatch.setattr(Search, "offer_bound", lambda s, _, *rest: offer(s, false_bound, *rest))
    result = opf.certify(RING)
    assert (result.verdict, result.gap, result.zero_duality_gap) == ("inconclusive", None, False)
    assert "above the cost of a feasible point" in result.reason


@pytest.mark.parametrize(
    ("upper", "lower", "verdict"),
    [
        (100, 99.995, "certified"),
        (100, 99.98, "bounded"),
        (-100, -100.005, "certified"),
        (-100, -100.02, "bounded"),
        (-100, -99.99, "inconclusive"),
        (0, -1e-9, "certified"),
        (0, -1, "bounded"),
        (100, -math.inf, "inconclusive"),
        (100, math.inf, "inconclusive"),
        (math.inf, 100, "inconclusive"),
        (math.inf, math.inf, "infeasible"),
    ],
)
def test_verdicts(upper, lower, verdict):
    assert verdict_for(upper, lower, 0.0 if upper else 1e-6, 1e-4) == verdict


def test_the_gap_is_relative_to_the_size_of_the_upper_bound():
    assert relative_gap(-200, -210) == relative_gap(200, 190) == 0.05


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_every_relaxation_proves_infeasibility(relaxation):
    result = opf.bound(OVERLOADED, relaxation)
    assert (result.verdict, result.lower_bound) == ("infeasible", None)


def test_input_data_is_never_changed():
    data = random_network(0)
    before = copy.deepcopy(data.data)
    options = {"min_resistance": 0.03, "shifters": "all", "oversatisfy": True}
    solution = opf.certify(data, **options).solution
    opf.certify(data, solution=solution, starts=2, **options)
    for function in (opf.bound, opf.compare, opf.recover, opf.inspect, opf.dual_opf):
        function(data, **options)
    opf.place_shifters(data, 1)
    for _, unit in solution.elements("generator"):
        unit["p_cost"]["values"].clear()
    assert data.data == before


def test_compare_lists_every_formulation():
    result = opf.compare("pglib_opf_case5_pjm")
    rows = {row["formulation"]: row for row in result.formulations}
    expected = {"ac": 17551.8908, "ropf3": 14999.7161, "chordal": 16635.7815, "ropf1": 16635.7815}
    assert {name: rows[name]["value"] for name in expected} == approx(expected, rel=1e-6)
    assert rows["ropf3"]["gap"] == approx(0.1454, abs=1e-4)
    assert (rows["ropf3"]["blocks"], rows["ropf1"]["largest_block"]) == (6, 5)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["verdict"] == "bounded"


def test_a_submitted_solution_gets_its_cost_and_gap():
    dearer = opf.certify(edited(RING, "generator", "2", p_min=100.0))
    result = opf.certify(RING, solution=dearer.solution)
    assert result.upper_bound == approx(RING_COST)
    assert result.submitted["feasible"]
    assert result.submitted["cost"] == approx(dearer.upper_bound)
    assert result.submitted["gap"] == approx(1 - RING_COST / dearer.upper_bound, rel=1e-4)


def test_a_submitted_solution_that_cheats_is_not_believed():
    solution = opf.certify(RING).solution
    solution.data["elements"]["generator"]["2"]["pg"] -= 5
    result = opf.certify(RING, solution=solution)
    assert result.upper_bound == approx(RING_COST)
    assert not result.submitted["feasible"]
    assert result.submitted["max_violation"] == approx(0.05)
    assert result.submitted["worst_constraint"] == "active power balance at bus 3"


def test_a_solution_of_another_network_is_refused():
    with pytest.raises(opf.CaseError, match="not a solution"):
        opf.certify(RING, solution=opf.certify("case6ww").solution)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"relaxation": "qc"}, "chordal"),
        ({"tol": -1}, "tol"),
        ({"tol": math.nan}, "tol"),
        ({"time_limit": "soon"}, "time_limit"),
        ({"starts": 0}, "starts"),
        ({"flow_limits": "active"}, "did you mean 'flow_limit'"),
        ({"objective": "losses"}, "generation"),
        ({"shifters": ["1-3"]}, "not a line"),
        ({"oversatisfy": ["99"]}, "99"),
        ({"oversatisfy_penalty": 3}, "no effect"),
        ({"relaxation": "dual", "cuts": True}, "no cuts"),
    ],
)
def test_bad_options_are_named(keywords, named):
    with pytest.raises(opf.OptionError, match=named):
        opf.certify(RING, **keywords)


def test_a_case_without_costs_suggests_another_objective():
    with pytest.raises(opf.CaseError, match="--objective generation"):
        opf.certify("case4gs")


def test_a_cost_that_is_sensitive_to_the_tolerance_is_still_certified():
    # A unit at 1e6 $/MWh that runs 1e-8 below its minimum would undercut the bound by 2.6e-4.
    dear = {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": {1: 1e6}}
    limits = {"p_min": 0, "p_max": 50, "q_min": 0, "q_max": 0}
    result = opf.certify(edited(RING, "generator", "reserve", bus="2", p_cost=dear, **limits))
    assert result.verdict == "certified"
    assert result.upper_bound == approx(RING_COST, rel=1e-6)


def test_a_tiny_rating_is_met_to_the_tolerance():
    dear = {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": {1: 100}}
    limits = {"p_min": 0, "p_max": 50, "q_min": -50, "q_max": 50}
    data = edited(RING, "generator", "local", bus="7", p_cost=dear, **limits)
    result = opf.certify(edited(data, "branch", "5", rating_long_term=0.1))
    branch = result.solution.data["elements"]["branch"]["5"]
    assert abs(complex(branch["pf"], branch["qf"])) == approx(0.1, abs=1e-4)
    assert result.verdict == "certified"


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"tol": 5}, "fraction"),
        ({"cuts": "no"}, "cuts"),
        ({"progress": True}, "progress"),
        ({"oversatisfy": 1}, "list of buses"),
        ({"timelimit": 3}, "time_limit"),
        ({"ipopt_executable": 3}, "path"),
        ({"shifters": ["1-2", "all"]}, "not both"),
        ({"cost": 3}, "function"),
        ({"cost": lambda block: None}, "None"),
        ({"relaxation": "qc"}, "chordal"),
        ({"relaxation": opf.ROPF2(cycles=3)}, "bus names"),
        ({"relaxation": opf.ROPF1(max_buses="x")}, "max_buses"),
    ],
)
def test_likely_mistakes_get_advice(keywords, named):
    with pytest.raises(opf.OptionError, match=named):
        opf.certify(RING, **keywords)
