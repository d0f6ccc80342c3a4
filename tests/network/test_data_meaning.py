"""What the network makes of data that leave something unsaid, or say more than Egret does."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.network.feeders import starting_domain
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.options import ProblemOptions
from pyomo_opfcvx.network.point import Point, branch_state
from pyomo_opfcvx.proof.fingerprint import fingerprint
from tests.io.support import piecewise, polynomial
from tests.networks import RING, RING_COST, edited

SHUNTS = {
    "shunt_conductance_from": 0.03,
    "shunt_susceptance_from": -0.05,
    "shunt_conductance_to": 0.01,
    "shunt_susceptance_to": 0.02,
}
TAP = {"branch_type": "transformer", "transformer_tap_ratio": 0.98, "transformer_phase_shift": 4}
network_of = Network.from_model_data


def without(kind, name, key, case=RING):
    data = opf.read_case(case)
    del data.data["elements"][kind][name][key]
    return data


def test_end_shunts_cost_what_bus_shunts_do():
    at_buses = edited(RING, "branch", "5", **TAP)
    at_buses = edited(at_buses, "shunt", "a", bus="4", gs=3 / 0.98**2, bs=-5 / 0.98**2)
    at_buses = edited(at_buses, "shunt", "b", bus="7", gs=1.0, bs=2.0)
    result = opf.certify(edited(RING, "branch", "5", **TAP, **SHUNTS), relaxation="ropf2")
    assert result.verdict == "certified"
    assert result.upper_bound == approx(opf.certify(at_buses).upper_bound, rel=1e-7)


def test_the_check_and_the_models_agree_on_flows_with_end_shunts():
    network = network_of(edited(RING, "branch", "2", **TAP, **SHUNTS))
    vm, va = np.random.default_rng(0).uniform(0.9, 1.1, (2, 5))
    point = Point(vm, va, np.zeros(4), np.zeros(5))
    assert network.flows @ point.products(network) == approx(
        branch_state(network, point)[0].ravel()
    )


def test_a_feeder_may_carry_what_its_far_shunt_draws():
    network = network_of(edited(RING, "branch", "5", shunt_conductance_to=0.5))
    assert starting_domain(network).active[1, 4] > 0.2 + 0.5 * 1.06**2


def test_every_end_shunt_enters_the_fingerprint_and_zeros_do_not():
    def digest(**fields):
        return fingerprint(network_of(edited(RING, "branch", "5", **fields)))

    assert len({digest(), *(digest(**{key: 0.01}) for key in SHUNTS)}) == 5
    assert digest(**dict.fromkeys(SHUNTS, 0.0)) == digest()


def test_a_unit_with_no_p_min_does_not_consume():
    data = without("generator", "4", "p_min", "pglib_opf_case5_pjm")
    assert opf.certify(data).upper_bound == approx(17551.89, rel=1e-6)  # PGLib's own optimum


def test_a_certificate_from_when_no_p_min_meant_no_limit_still_holds():
    data = without("generator", "2", "p_min", without("generator", "1", "p_min"))
    stored = Path(__file__).with_name("without_p_min.json")
    assert opf.verify(stored, data).verdict == "certified"


def test_a_load_may_be_reactive_alone():
    assert network_of(without("load", "load_2", "p_load")).load[1] == approx(0.22j)
    with pytest.raises(opf.CaseError, match="has no p_load"):
        opf.read_case(without("load", "load_2", "q_load", without("load", "load_2", "p_load")))
    with pytest.raises(opf.CaseError, match="is p_load meant"):
        opf.read_case(edited(without("load", "load_2", "p_load"), "load", "load_2", P_load=70))


def test_one_unit_with_no_cost_is_free_and_noted():
    result = opf.certify(without("generator", "2", "p_cost"))
    free = opf.certify(edited(RING, "generator", "2", p_cost=polynomial(0)))
    assert result.upper_bound == approx(free.upper_bound)
    assert any("generator 2" in note for note in result.notes)


def test_a_curve_may_be_concave_below_p_min():
    above = (40, 1500), (80, 2700), (120, 4300)
    results = [
        opf.certify(edited(RING, "generator", "2", p_min=40, p_cost=piecewise(*points)))
        for points in (above, [(0, 0), *above])
    ]
    assert results[1].verdict == "certified"
    assert results[1].upper_bound == approx(results[0].upper_bound, rel=1e-7)
    with pytest.raises(opf.CaseError, match="concave at 40"):
        opf.certify(edited(RING, "generator", "2", p_min=39, p_cost=piecewise((0, 0), *above)))


@pytest.mark.parametrize("spelling", ["REF", " ref "])
def test_the_reference_bus_in_any_spelling(spelling):
    data = edited(RING, "bus", "1", matpower_bustype="pv")
    data = edited(data, "bus", "3", matpower_bustype=spelling)
    del data.data["system"]["reference_bus"]
    assert network_of(data).references.tolist() == [2]
    assert opf.read_case(data).data["elements"]["bus"]["3"]["matpower_bustype"] == "ref"


def test_the_data_say_what_a_rating_limits_unless_the_user_does():
    data = opf.read_case(RING)
    assert network_of(data).options.flow_limit == "apparent"
    data.data["system"]["flow_limit"] = "current"
    assert opf.inspect(data).problem["flow_limit"] == "current"
    result = opf.certify(data, flow_limit="apparent")
    assert (result.problem["flow_limit"], result.upper_bound) == ("apparent", approx(RING_COST))
    assert opf.verify(result, data).valid
    assert ProblemOptions.from_keywords(ProblemOptions().to_dict()) == ProblemOptions()
    data.data["system"]["flow_limit"] = "amps"
    with pytest.raises(opf.CaseError, match="flow_limit 'amps'"):
        network_of(data)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ((None, 30), (-180, 30)),
        ((-360, 30), (-180, 30)),
        ((10, 200), (10, 180)),
        ((-360, 360), (-np.inf, np.inf)),
        ((-200, 360), (-200, np.inf)),
    ],
)
def test_an_angle_limit_on_one_side_means_180_degrees_on_the_other(given, meant):
    data = edited(RING, "branch", "1", angle_diff_min=given[0], angle_diff_max=given[1])
    branches = network_of(data).branches
    assert np.degrees([branches.angle_min[0], branches.angle_max[0]]) == approx(meant)
