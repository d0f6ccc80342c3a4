"""Both sides of the largest load scale."""

import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.networks import OVERLOADED, RING, edited, power_flow, random_network


def scaled(case, scale):
    data = opf.read_case(case)
    for load in data.data["elements"]["load"].values():
        load.update(p_load=scale * load["p_load"], q_load=scale * load["q_load"])
    return data


def test_the_ring():
    result = opf.loadability(RING)
    assert 2.06695 <= result.reached <= 2.06704
    assert result.reached <= result.limit <= 1.005 * result.reached
    assert result.tables["buses"].pl.sum() == approx(160 * result.reached)
    assert max(map(abs, power_flow(result.solution)[1].values())) < 1e-4


def test_an_infeasible_case_says_how_much_it_can_serve_and_what_stops_it():
    result = opf.loadability(OVERLOADED)
    assert result.limit < 120 / 175
    (rating,) = (entry for entry in result.binding_limits if entry["kind"] == "branch")
    stronger = opf.loadability(edited(OVERLOADED, "branch", "5", rating_long_term=120.1))
    assert rating["price"] == approx((stronger.reached - result.reached) / 0.1, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("keywords", [{}, {"cuts": True, "tol": 1e-5}], ids=["plain", "cuts"])
def test_no_point_lies_beyond_the_limit(seed, keywords):
    case = random_network(seed)
    result = opf.loadability(case, **keywords)
    assert result.reached <= result.limit <= 1.1 * result.reached
    assert opf.certify(scaled(case, 0.999 * result.reached), "ropf3").upper_bound is not None
    assert opf.bound(scaled(case, 1.001 * result.limit), cuts=True).verdict == "infeasible"


def test_costs_are_not_needed():
    assert opf.loadability("case4gs").reached > 0


def test_no_scale_at_all():
    case = edited(RING, "bus", "7", v_min=1.5, v_max=1.6)
    result = opf.loadability(case)
    assert (result.verdict, result.reached, result.limit) == ("infeasible", None, None)
    assert ("7", "v_min") in [(entry["name"], entry["limit"]) for entry in result.conflict[:3]]


def test_mistakes():
    with pytest.raises(opf.CaseError, match="nothing to scale"):
        opf.loadability(scaled(RING, 0))
    with pytest.raises(opf.OptionError, match="no effect"):
        opf.loadability(RING, objective="generation")
    assert opf.loadability(RING, time_limit=0).verdict == "inconclusive"
