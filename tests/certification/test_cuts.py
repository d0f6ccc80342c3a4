"""Bounds with cuts: strong on cases and models alike, and never past a feasible point."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from tests.model.user_models import polar, rectangular
from tests.networks import OPTIONS, at_most, block_model, odd_network, table

REFERENCE = {row["case"]: row for row in table("pglib.csv")}
PJM = "pglib_opf_case5_pjm"


def as_strong_as_the_reference(result, case):
    reference = 1 - float(REFERENCE[case]["bus_cuts"]) / float(REFERENCE[case]["ac"])
    return result.gap <= 1.2 * reference + 5e-5


@pytest.mark.parametrize(
    "case", [name for name, row in REFERENCE.items() if int(row["buses"]) <= 60]
)
def test_the_default_search_reaches_the_reference_gap(case):
    result = opf.certify(case)
    assert result.verdict == "certified" or as_strong_as_the_reference(result, case)
    assert at_most(result.lower_bound, float(REFERENCE[case]["ac"]))
    assert result.zero_duality_gap == at_most(result.upper_bound, float(REFERENCE[case]["sdp"]))


@pytest.mark.parametrize("build", [lambda data: block_model(data, opf.AC()), polar, rectangular])
@pytest.mark.parametrize("case", [PJM, "pglib_opf_case24_ieee_rts__sad"])
def test_models_get_the_same_cuts(build, case):
    result = opf.certify(model := build(data := opf.read_case(case)), data=data)
    assert as_strong_as_the_reference(result, case)
    assert opf.verify(result, model, data=data).lower_bound == approx(result.lower_bound)


@pytest.mark.parametrize("seed", range(len(OPTIONS)))
def test_no_bound_passes_the_best_point_of_a_multistart(seed):
    data, options = odd_network(seed), OPTIONS[seed]
    best = opf.certify(data, "ropf3", starts=12, **options).upper_bound
    plain = opf.bound(data, "sdp", **options).lower_bound
    for subject, keywords in ((data, options), (block_model(data, opf.AC(), **options), {})):
        assert at_most(opf.bound(subject, "soc+cuts", **keywords).lower_bound, best)
        lower = opf.bound(subject, "chordal", cuts=True, **keywords).lower_bound
        assert at_most(plain, lower, 1e-5) and at_most(lower, best)


@pytest.mark.parametrize("change", ["injection", "load", "limit"])
def test_a_change_to_a_model_leaves_no_stale_cut(change):
    model = block_model(PJM, opf.AC())
    before, grid = opf.certify(model), model.grid
    if change == "injection":
        model.battery = pyo.Var(bounds=(0, 2.5))
        grid.p_injection["2"] = model.battery
    elif change == "load":
        grid.pl["2"] = 0.5
    else:
        grid.pg["5"].setub(20)
        grid.flow_limit_from.deactivate()
        grid.flow_limit_to.deactivate()
    after = opf.certify(model)
    assert after.verdict in ("certified", "bounded")
    assert after.lower_bound <= after.upper_bound < 0.95 * before.lower_bound
    assert not opf.verify(before, model)


def test_a_named_relaxation_is_the_papers_unless_cuts_are_asked_for():
    plain, strong = opf.certify(PJM, "sdp"), opf.certify(PJM, "sdp+cuts")
    assert plain.lower_bound == approx(float(REFERENCE[PJM]["sdp"]), rel=1e-6)
    assert (plain.bound_method, strong.bound_method) == ("chordal", "chordal+cuts")
    rows = {row["formulation"]: row["value"] for row in opf.compare(PJM, cuts=True).formulations}
    assert (rows["chordal"], rows["chordal+cuts"]) == approx(
        (plain.lower_bound, strong.lower_bound), rel=2e-5
    )
