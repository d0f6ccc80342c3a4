"""The worked examples of Sojoudi and Lavaei."""

import pytest
from pytest import approx

import pyomo_opfcvx as opf
from benchmarks.paper import EXAMPLES, MIN_RESISTANCE, three_feeders
from tests.networks import at_most

# From an independent matrix-level implementation; the paper's 4251.9 does not reproduce.
ON_118_BUSES = {None: 4251.24, "chordal": 4251.18, "ropf3": 4250.86}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.label)
def test_example_2(example):
    value, result = example.solve()
    assert result.verdict == "certified"
    if example.case == "case118":
        assert value == approx(ON_118_BUSES[example.relaxation], abs=0.01)
    else:
        assert value == approx(example.printed, rel=1e-4)
    for line, angle in example.angles.items():
        assert result.phase_shifts[line] == approx(angle, abs=0.02)


def test_example_1_needs_far_fewer_entries_under_ropf2():
    dense, sparse = (opf.bound(three_feeders(), name) for name in ("ropf1", "ropf2"))
    assert (dense.steps[-1]["entries"], dense.steps[-1]["blocks"]) == (465, 1)
    assert (sparse.steps[-1]["entries"], sparse.steps[-1]["blocks"]) == (60, 28)
    assert sparse.lower_bound == approx(dense.lower_bound, rel=1e-6)


def test_placement_matches_the_papers_choice_of_shifters():
    result = opf.place_shifters("case30", 2, min_resistance=MIN_RESISTANCE)
    none, one, two = result.placements
    assert none["upper_bound"] == approx(576.90, rel=1e-4)
    assert one["upper_bound"] <= 573.92
    assert two["upper_bound"] <= 573.67
    assert {step["verdict"] for step in result.placements} == {"certified"}
    assert list(result.phase_shifts) == result.shifters == [one["line"], two["line"]]
    assert result.ropf3_bound == approx(573.59, rel=1e-4)
    assert at_most(two["saving"], result.saving_limit)
    assert result.ranking[0]["line"] == one["line"]
