"""Tightening and branching: they close gaps, and never lose a point that they should keep."""

import math
import signal
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.gap_closing import branch_and_bound
from pyomo_opfcvx.certification.gap_closing.branch_and_bound import GapCloser
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain
from pyomo_opfcvx.proof.narrowing import Probe, Split
from tests.networks import (
    INPUTS,
    RING,
    TWO_OPTIMA,
    at_most,
    block_model,
    cost_of,
    edited,
    odd_network,
    scattered_solutions,
    several_optima,
    table,
    wasteful_network,
)

LOCAL_COST = {row["case"]: float(row["ac"]) for row in table("pglib.csv")}
HARD = [
    (several_optima, 0, {}),
    (several_optima, 3, {"shifters": "all"}),
    (wasteful_network, 1, {}),
    (wasteful_network, 7, {"flow_limit": "current"}),
    (lambda seed: wasteful_network(seed, limits=False), 5, {}),
    (lambda seed: wasteful_network(seed, limits=False), 20, {}),
]


@pytest.mark.parametrize("form", ["", "__api", "__sad"])
@pytest.mark.parametrize("name", ["case3_lmbd", "case5_pjm", "case14_ieee"])
def test_small_cases_are_certified(tmp_path, name, form):
    result = opf.certify(case := f"pglib_opf_{name}{form}", close_gap=True, jobs=1)
    assert result.verdict == "certified"
    if case in LOCAL_COST:
        assert result.upper_bound == approx(LOCAL_COST[case], rel=1e-6)
    if result.bound_method in ("tightening", "branch-and-bound"):
        assert not result.zero_duality_gap
    result.save(tmp_path / "certificate.json")
    checked = opf.verify(tmp_path / "certificate.json", case)
    assert (checked.valid, checked.lower_bound) == (True, approx(result.lower_bound))


def test_threads_reach_the_same_verdict():
    result = opf.certify("pglib_opf_case5_pjm", close_gap=True, jobs=2)
    assert (result.verdict, result.upper_bound) == ("certified", approx(17551.8908))


@pytest.mark.parametrize(("build", "seed", "options"), HARD)
def test_a_poor_incumbent_never_lifts_the_bound_past_the_optimum(
    monkeypatch, tmp_path, build, seed, options
):
    """With IPOPT switched off, every cutoff lies far above the optimum."""
    data = build(seed)
    best = opf.certify(data, starts=20, **options).upper_bound
    plain = opf.bound(data, "chordal", **options).lower_bound
    worst = max(scattered_solutions(data, seed, 5, **options), key=cost_of)
    monkeypatch.setattr(Search, "solve_locally", lambda *_, **__: False)
    result = opf.certify(data, solution=worst, close_gap=True, jobs=1, time_limit=1, **options)
    assert at_most(plain, result.lower_bound, 1e-5)
    assert at_most(result.lower_bound, best, 1e-7)
    assert result.verdict == "bounded" or at_most(result.upper_bound, best, 1e-4)
    result.save(tmp_path / "certificate.json")
    checked = opf.verify(tmp_path / "certificate.json", data)
    assert checked.valid
    assert at_most(checked.lower_bound, best, 1e-7)


@pytest.mark.parametrize("seed", [0, 2, 7])
def test_the_best_of_several_optima_is_certified(seed):
    best = opf.certify(data := several_optima(seed), starts=20).upper_bound
    result = opf.certify(data, close_gap=True, jobs=1)
    assert (result.verdict, result.upper_bound) == ("certified", approx(best))
    assert result.lower_bound <= best


@pytest.mark.parametrize(("build", "seed", "options"), [*HARD[::2], (odd_network, 0, {})])
@pytest.mark.parametrize("neighbourhood", [2, 100])
def test_tightening_keeps_every_point_below_the_cutoff(
    monkeypatch, build, seed, options, neighbourhood
):
    data = build(seed)
    solutions = sorted(scattered_solutions(data, seed, 12, **options), key=cost_of)
    network = load_network(data, options)
    places = [(cost_of(solution), place_of(network, solution)) for solution in solutions]
    probe, kept, rounds = GapCloser._probe, [], iter(range(10**6))

    def watched(closer, region, size):
        cheaper = [place for cost, place in places if not at_most(closer.cutoff, cost)]
        inside = [place for place in cheaper if holds(region.domain, place, 1e-7)]
        probe(closer, region, size)
        kept.extend(holds(region.domain, place, 1e-5) for place in inside)
        if next(rounds) == 4:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(GapCloser, "_probe", watched)
    monkeypatch.setattr(branch_and_bound, "_FIRST_NEIGHBOURHOOD", neighbourhood)
    monkeypatch.setattr(Search, "solve_locally", lambda *_, **__: False)
    monkeypatch.setattr(Search, "recover", lambda *_: None)
    result = opf.certify(data, "chordal", solution=solutions[-1], close_gap=True, jobs=1, **options)
    assert kept
    assert all(kept)
    assert opf.verify(result, data).lower_bound == approx(result.lower_bound)


def place_of(network, solution):
    graph = network.graph
    buses = [solution.data["elements"]["bus"][name] for name in graph.buses]
    voltage = np.array([bus["vm"] * np.exp(1j * np.radians(bus["va"])) for bus in buses])
    near, far = voltage[graph.from_bus], voltage[graph.to_bus]
    flow = near / graph.ratio * np.conj(graph.admittance * (near / graph.ratio - far))
    angle = np.angle(near / far)
    power = voltage * np.conj(Circuit.of(network).admittance @ voltage)
    on_lines = {"angle": angle, "active": flow.real, "reactive": flow.imag}
    return on_lines | {
        "voltage": abs(voltage),
        "bus_active": power.real,
        "bus_reactive": power.imag,
    }


def holds(domain, place, slack):
    for quantity, value in place.items():
        lower, upper = domain.range_of(quantity)
        turns = 2 * np.pi * np.arange(-4, 5)[:, None] * (quantity == "angle")
        if not ((lower - slack <= value + turns) & (value + turns <= upper + slack)).any(0).all():
            return False
    return True


def test_an_angle_probe_keeps_every_angle_that_meets_its_bound():
    random, network = np.random.default_rng(0), load_network(TWO_OPTIMA, {})
    for _ in range(1500):
        domain, angle = Domain.of(network), random.uniform(-7, 7)
        if random.uniform() < 0.8:
            domain.angle[:, 0] = angle + random.uniform(0, np.pi, 2) * [-1, 1]
        size, heading = np.prod(random.uniform(0.95, 1.05, 2)), random.uniform(-9, 9)
        least = size * math.cos(angle - heading) - random.exponential(0.01)
        Probe("angle", 0, heading).narrow(network.graph, domain, least)
        assert holds(domain, {"angle": np.full(6, angle)}, 0)


@pytest.mark.parametrize("at", [0.0, -3.0, 40.0, 1e17, -1e300])
def test_the_halves_of_an_unlimited_angle_cover_a_whole_turn(at):
    below, above = Split("angle", 0, at).halves(Domain.of(load_network(RING, {})))
    assert below.angle[1, 0] == above.angle[0, 0]
    assert above.angle[1, 0] - below.angle[0, 0] >= 2 * math.pi


def test_a_model_is_closed_and_verified_as_its_case_is():
    case = "pglib_opf_case14_ieee__sad"
    result = opf.certify(model := block_model(case, opf.AC()), "chordal", close_gap=True, jobs=1)
    assert (result.verdict, result.upper_bound) == ("certified", approx(LOCAL_COST[case]))
    assert opf.verify(result, model).verdict == "certified"


def test_a_gap_that_no_range_can_close_does_not_use_up_the_time():
    result = opf.certify(INPUTS / "dented_curve.m", close_gap=True)
    assert result.notes == ["Gap closing could not raise the bound further."]


def test_a_wide_angle_range_closes():
    data = edited(RING, "branch", "1", angle_diff_min=-179.0, angle_diff_max=2.0)
    result = opf.certify(data, "chordal", close_gap=True, jobs=1)
    assert (result.verdict, result.upper_bound) == ("certified", approx(3901.0135))


def test_a_file_holds_only_the_steps_that_its_bound_needs():
    result = opf.certify(
        case := "pglib_opf_case24_ieee_rts__sad", "chordal", close_gap=True, jobs=1
    )
    text, steps = result.to_json(), result._evidence.proof.steps
    repeated = [proved for proved in steps[0].probes if proved.probe.quantity != "angle"]
    steps[0].probes[:0] = repeated
    steps.insert(0, replace(steps[0], cutoff=math.inf, probes=[]))
    assert repeated
    assert result.to_json() == text
    assert opf.verify(result, case).verdict == "certified"
    assert result.history[-1]["lower_bound"] == approx(result.lower_bound)


def test_stars_that_were_dropped_for_speed_come_back(monkeypatch):
    def drop_all(search):
        search.stars, search.largest_star = np.zeros_like(search.stars), 0

    monkeypatch.setattr(branch_and_bound, "drop_dear_stars", drop_all)
    monkeypatch.setattr(GapCloser, "_probe", lambda *_: None)
    monkeypatch.setattr(GapCloser, "_branch", lambda closer, root: reached.append(root.bound))
    reached, case = [], "pglib_opf_case24_ieee_rts__sad"
    opf.certify(case, close_gap=True, jobs=1)
    (row,) = (row for row in table("pglib.csv") if row["case"] == case)
    assert at_most(float(row["bus_cuts"]), reached[0], 1e-4)
