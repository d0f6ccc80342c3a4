"""Hand-written models give the reference bounds, in every style and with no hint."""

import pytest

import pyomo_opfcvx as opf
from tests.model.user_models import CASE5, CASE14, SDP5, case, relaxed, solve, structure, values
from tests.relaxing import written_models as written
from tests.relaxing.test_relax_egret import REFERENCE, close

BUILDERS = [(style, build) for style, builds in written.STYLES.items() for build in builds]
every_model = pytest.mark.parametrize(
    ("style", "build"), BUILDERS, ids=[build.__name__ for _, build in BUILDERS]
)
# Between them: taps, shunts, parallel branches, buses with no injection, and binding angles.
CASES = ["case14_ieee__sad", "case24_ieee_rts", "case30_ieee"]


@every_model
def test_reference_bounds(style, build):
    name = CASES[BUILDERS.index((style, build)) % len(CASES)]
    model, (_, ropf3, sdp) = build(case(f"pglib_opf_{name}")), REFERENCE[name]
    before = structure(model), values(model)
    assert opf.bound(model, "ropf3").lower_bound == close(ropf3)
    # A branch-flow model has no angles to sum round a cycle, so it has no stronger bound.
    assert opf.bound(model, "chordal").lower_bound == close(
        ropf3 if style == "branch-flow" else sdp
    )
    assert (structure(model), values(model)) == before


@every_model
def test_inspect_and_the_transformation(style, build):
    model = build(case(CASE5))
    found = opf.inspect(model)
    assert (found.style, found.buses, found.lines, found.refused) == (style, 5, 6, [])
    assert solve(relaxed(model)) == close(
        REFERENCE["case5_pjm"][1 if style == "branch-flow" else 2]
    )


@pytest.mark.parametrize("build", [written.polar_units, written.rectangular, written.currents])
def test_certified(build):
    result = opf.certify(build(case(CASE14)))
    assert (result.verdict, result.upper_bound) == ("certified", close(REFERENCE["case14_ieee"][0]))


def test_hints_override_the_search():
    polar, parts = written.polar(case(CASE5)), written.currents(case(CASE5))
    for model, hint in (
        (polar, opf.Polar(polar.v, polar.t)),
        (polar, [opf.Polar([polar.v[k]], [polar.t[k]]) for k in polar.v]),
        (parts, opf.Rectangular(dict(parts.e), parts.f)),
    ):
        assert opf.bound(model, voltages=hint).lower_bound == close(SDP5)
        assert solve(relaxed(model, voltages=hint)) == close(SDP5)
    with pytest.raises(opf.ModelError, match=r"flow\[1\] uses v\['?1'?\] in the term"):
        opf.bound(polar, voltages=opf.Polar(polar.t, polar.v))


def test_bad_hints():
    model, other = written.polar(case(CASE5)), written.rectangular(case(CASE5))
    for hint, message in [
        ((model.v, model.t), r"must be Polar\(vm, va\)"),
        (opf.Polar(model.v, [1, 2]), "va must be an indexed Var"),
        (opf.Polar(model.v, model.p), "only one of vm and va has bus '1'"),
        (opf.Polar(model.v, model.v), "is given twice"),
        (opf.Rectangular(other.x[0], other.x[1]), r"x\[0\] is not a variable of this model"),
    ]:
        with pytest.raises(opf.OptionError, match=message):
            opf.bound(model, voltages=hint)
