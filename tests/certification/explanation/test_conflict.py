"""The cause that an infeasible verdict gives."""

import numpy as np
import pytest

import pyomo_opfcvx as opf
from tests.networks import OVERLOADED, RING, edited, random_network


def leaders(result, count=3):
    return [(entry["kind"], entry["name"], entry["limit"]) for entry in result.conflict[:count]]


@pytest.mark.parametrize("relaxation", ["auto", "ropf3", "chordal+cuts", "dual"])
def test_an_overloaded_branch_leads(relaxation):
    result = opf.certify(OVERLOADED, relaxation)
    assert leaders(result, 1) == [("branch", "5", "rating_long_term")]
    assert "Bus 7 needs 175 MW, and branch 5 is rated 120 MVA" in result.reason
    shares = [entry["share"] for entry in result.conflict]
    assert shares == sorted(shares, reverse=True)
    assert 0.95 < sum(shares) <= 1 + 1e-9


def test_a_feasible_case_has_no_conflict():
    assert opf.certify(RING).conflict == opf.bound(RING).conflict == []


@pytest.mark.parametrize(
    ("change", "words", "leader"),
    [
        (
            ("load", "load_2", {"p_load": 300}),
            "The load, 390 MW, is above the generators' capacity, 340 MW.",
            ("generator", "1", "p_max"),
        ),
        (
            ("generator", "1", {"p_min": 219, "q_max": 40, "q_min": -40}),
            "The minimum output, 219 MW, is above the load, 160 MW.",
            ("generator", "1", "p_min"),
        ),
        (
            ("branch", "5", {"in_service": False}),
            "There is 20 MW of load on the island of bus 7, and no generator in service.",
            ("bus", "7", "p_load"),
        ),
    ],
)
def test_plain_causes_come_first(change, words, leader):
    kind, name, fields = change
    case = edited(RING, kind, name, **fields)
    if "p_min" in fields:  # or a relaxation could waste the surplus
        for branch in case.data["elements"]["branch"].values():
            branch["rating_long_term"] = 150
    result = opf.certify(case)
    assert (result.verdict, leaders(result, 1)) == ("infeasible", [leader])
    assert words in result.reason


def tightenings(elements, random):
    """One limit of each kind, moved far past the solution."""
    for kind in ("branch", "branch", "branch", "bus", "bus", "generator"):
        name = str(random.choice(list(elements[kind])))
        found = elements[kind][name]
        if kind == "branch":
            flow = abs(complex(found["pf"], found["qf"]))
            yield kind, name, "rating_long_term", flow * random.uniform(0.1, 0.6)
        elif kind == "bus":
            yield kind, name, "v_min", found["v_max"] - 0.002
            yield kind, name, "v_max", found["v_min"] + 0.002
        else:
            yield kind, name, "q_max", found["q_min"] + 1
            yield kind, name, "q_min", found["q_max"] - 1


def test_one_tightened_limit_is_among_the_first_three():
    found = []
    for seed in range(100, 108):
        case = random_network(seed, 8, 2)
        if (solution := opf.certify(case, "ropf3").solution) is None:
            continue
        random = np.random.default_rng(seed)
        for kind, name, limit, value in tightenings(solution.data["elements"], random):
            result = opf.bound(edited(case, kind, name, **{limit: value}), "ropf3")
            if result.verdict == "infeasible":
                found.append((kind, name, limit) in leaders(result))
    assert len(found) >= 15
    assert np.mean(found) >= 0.9
