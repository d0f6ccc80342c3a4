"""The paper's theorems, as properties of seeded random networks."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.cases.problem import CaseProblem
from tests.networks import (
    INPUTS,
    OVERLOADED,
    RING,
    RING_COST,
    at_most,
    block_model,
    edited,
    power_flow,
    pypower_cost,
    random_network,
    random_tables,
    solved,
    wasteful_network,
)

LEMMA_2 = {"oversatisfy": True, "flow_limit": "active"}


@pytest.fixture
def no_ipopt(monkeypatch):
    monkeypatch.setattr(
        CaseProblem, "local", property(lambda _: pytest.fail("IPOPT was asked for"))
    )


def assert_balanced(result):
    """What the solution's own voltages leave over at each bus is what the result reports."""
    for bus, left in power_flow(result.solution)[1].items():
        reported = (result.oversatisfaction or {}).get(bus, {"mw": 0, "mvar": 0})
        assert left == approx(complex(reported["mw"], reported["mvar"]), abs=2e-3)
        assert min(left.real, left.imag) > -1e-4


def broken(inspection, theorem):
    (entry,) = (entry for entry in inspection.theorems if entry["name"] == theorem)
    return {fault["hypothesis"]: fault["elements"] for fault in entry["broken"]}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("build", [random_network, wasteful_network])
@pytest.mark.parametrize(("chords", "theorem"), [(0, "Theorem 3"), (3, "Theorem 5")])
def test_oversatisfaction_closes_the_gap(no_ipopt, build, seed, chords, theorem):
    data = build(seed, 7, chords)
    options = LEMMA_2 | {"shifters": "all"}
    if seed % 2:
        options["flow_limit"] = "voltage-difference"
    assert opf.inspect(data, **options).guarantee == theorem
    result = opf.recover(data, **options)
    assert (result.verdict, result.zero_duality_gap) == ("certified", True)
    assert len(result.phase_shifts) == chords
    assert_balanced(result)


def shifted_ring(shift, below):
    limits = {"angle_diff_min": shift - below, "angle_diff_max": shift + 100.0}
    winding = {"branch_type": "transformer", "transformer_phase_shift": float(shift)}
    winding["transformer_tap_ratio"] = 1.0
    return edited(RING, "branch", "5", reactance=0.7, **winding, **limits)


@pytest.mark.parametrize(("shift", "below"), [(-150, 178.0), (30, 178.0), (175, 78.0)])
def test_a_large_fixed_shift_does_not_break_the_promise(no_ipopt, shift, below):
    data = shifted_ring(shift, below)
    assert opf.inspect(data, shifters="all", **LEMMA_2).guarantee == "Theorem 5"
    assert opf.recover(data, shifters="all", **LEMMA_2).zero_duality_gap


def test_a_wide_range_that_ends_just_past_the_shift_earns_no_promise():
    # -3° to 275° means -3° to 180°, which is not convex, and only 5° clear of the shift.
    assert opf.inspect(shifted_ring(175, 178.0), shifters="all", **LEMMA_2).guarantee is None


def test_recovery_admits_failure_where_the_relaxation_is_not_exact(no_ipopt):
    result = opf.recover("pglib_opf_case5_pjm", "chordal")
    assert (result.verdict, result.solution) == ("inconclusive", None)
    assert result.lower_bound == approx(16635.78)
    assert "at the recovered point" in result.reason


def test_recovery_from_an_exact_sdp(no_ipopt):
    assert opf.recover(RING, "chordal").upper_bound == approx(RING_COST)


def theorem_6_network(seed, case):
    """Bus 4 has no voltage limit and lines of one type, so (26) holds; a reactor gives (25)."""
    tables = random_tables(seed, 6, 2, limits=False, quirks=False)
    tables["gencost"][:, 4:6] *= 0.1, -1
    tables["bus"][3, 11] = np.inf
    near = (tables["branch"][:, :2] == 4).any(axis=1)
    tables["branch"][near, 2], tables["branch"][near, 4] = 0.3 * tables["branch"][near, 3], 0
    others = ["1", "2", "3", "5", "6"]
    options = {"shifters": "all", "oversatisfy": others}
    if case == "(25)":
        tables["bus"][3, 5] = -10
        options["oversatisfy_active"] = True
    return tables, options


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("case", ["(25)", "(26)"])
@pytest.mark.parametrize("epsilon", [0, 1e-3])
def test_theorem_6(no_ipopt, seed, case, epsilon):
    tables, options = theorem_6_network(seed, case)
    assert opf.inspect(tables, **options).guarantee == "Theorem 6"
    result = opf.recover(tables, epsilon=epsilon, **options)
    assert (result.verdict, result.zero_duality_gap) == ("certified", True)
    assert ("epsilon-ropf" in [step["method"] for step in result.steps]) == bool(epsilon)
    assert result.oversatisfaction.get("4", {"mvar": 0})["mvar"] == 0
    assert_balanced(result)


@pytest.mark.parametrize("case", ["(25)", "(26)"])
def test_a_capacitor_breaks_the_conditions_of_theorem_6(case):
    tables, options = theorem_6_network(0, case)
    tables["bus"][3, 5] = 10
    inspection = opf.inspect(tables, **options)
    ((hypothesis, lines),) = broken(inspection, "Theorem 6").items()
    assert inspection.guarantee is None
    assert hypothesis.startswith(case)
    assert all("4" in line.split("-") for line in lines)


def test_inspect_describes_the_topology():
    found = opf.inspect(INPUTS / "two_islands.m")
    assert (found.buses, found.lines, found.islands, found.cycles) == (10, 10, 2, 2)
    assert (len(found.bridges), found.clique_sizes) == (2, {"2": 2, "3": 4})
    assert (found.guarantee, len(found.shifters_needed)) == (None, 2)
    again = opf.inspect(INPUTS / "two_islands.m", shifters=found.shifters_needed, oversatisfy=True)
    assert (again.guarantee, again.shifters_needed) == ("Theorem 5", [])


@pytest.mark.parametrize(
    ("change", "hypothesis"),
    [
        ({"reactance": -0.05}, "x >= 0"),
        ({"resistance": -0.01}, "r >= 0"),
        ({"rating_long_term": 60.0}, "flow limits"),
        ({"angle_diff_min": 1.0, "angle_diff_max": 20.0}, "angle limits"),
        ({"angle_diff_max": 20.0}, "angle limits"),
    ],
)
def test_inspect_names_the_line_that_breaks_a_hypothesis(change, hypothesis):
    found = opf.inspect(edited(RING, "branch", "2", **change), shifters="all", oversatisfy=True)
    ((named, lines),) = broken(found, "Theorem 5").items()
    assert (found.guarantee, lines) == (None, ["2-3"])
    assert hypothesis in named


def test_no_promise_is_made_where_no_bound_could_be_checked():
    data = edited(RING, "dc_branch", "link", from_bus="1", to_bus="3")
    found = opf.inspect(data, shifters="all", **LEMMA_2)
    assert list(broken(found, "Theorem 5").values()) == [["dcpf[link]"]]


def test_a_penalty_voids_the_guarantee():
    assert opf.inspect(RING, shifters="all", oversatisfy_penalty=1, **LEMMA_2).guarantee is None


def test_oversatisfaction_by_bus_and_with_a_penalty():
    """One generator must make 300 MW, far more than the 160 MW of load."""
    data = edited(RING, "generator", "1", p_min=300.0, p_max=300.0)
    free = opf.certify(data, oversatisfy_active=["1"])
    fined = opf.certify(data, oversatisfy_active=["1"], oversatisfy_penalty=2.0)
    assert opf.certify(data).verdict != "certified"
    assert free.upper_bound == approx(0.04 * 300**2 + 18 * 300 + 50 + 30)
    assert fined.oversatisfaction == {"1": {"mw": approx(120, abs=20), "mvar": 0}}
    assert fined.upper_bound == approx(free.upper_bound + 2 * fined.oversatisfaction["1"]["mw"])
    assert_balanced(fined)


@pytest.mark.parametrize("seed", range(3))
def test_a_shifter_on_a_bridge_changes_nothing(seed):
    tables = random_tables(seed, 8, 1)
    bridge = opf.inspect(tables).bridges[0]
    result = opf.certify(tables, shifters=[bridge])
    assert result.upper_bound == approx(pypower_cost(tables), rel=1e-6)
    assert result.phase_shifts == {bridge: 0}
    assert "bridge" in result.notes[0]


@pytest.mark.parametrize("relaxation", ["ropf2", "ropf1", "chordal", "dual"])
def test_a_shifter_on_parallel_and_reversed_branches(relaxation):
    """Branches 1 and 6 join buses 1 and 2 in opposite directions, and turn together."""
    data = edited(RING, "branch", "6", from_bus="2", to_bus="1", resistance=0.2, reactance=0.1)
    data.data["elements"]["branch"]["6"]["charging_susceptance"] = 0.0
    along, against = (
        opf.certify(data, shifters=[s], relaxation=relaxation) for s in ("1-2", "2-1")
    )
    angle, branches = along.phase_shifts["1-2"], along.solution.data["elements"]["branch"]
    assert (along.verdict, along.zero_duality_gap) == ("certified", True)
    assert along.upper_bound < opf.certify(data).lower_bound
    assert against.phase_shifts["2-1"] == approx(-angle)
    # MATPOWER's SHIFT has the opposite sign to the paper's angle.
    assert [branches[k]["transformer_phase_shift"] for k in "16"] == approx([-angle, angle])
    assert_balanced(along)
    assert opf.certify(along.solution).upper_bound == approx(along.upper_bound)
    resubmitted = opf.certify(data, shifters=["1-2"], solution=along.solution).submitted
    assert resubmitted["feasible"]


@pytest.mark.parametrize("seed", range(3))
def test_shifters_outside_a_tree_reduce_every_relaxation_to_ropf3(seed):
    data = random_network(seed, 7, 3)
    ropf3 = opf.bound(data, "ropf3").lower_bound
    for relaxation in ("ropf2", "ropf1", "chordal", "dual"):
        assert opf.bound(data, relaxation, shifters="all").lower_bound == approx(ropf3, rel=1e-6)


def solved_dual(case, **options):
    model = opf.dual_opf(case, **options)
    pyo.assert_optimal_termination(pyo.SolverFactory("opfcvx.clarabel").solve(model))
    return model


@pytest.mark.parametrize("seed", range(4))
def test_dual_opf_gives_the_optimum_and_its_voltages(seed):
    tables = random_tables(seed)
    model = solved_dual(tables)
    assert pyo.value(model.bound) == approx(pypower_cost(tables), rel=1e-6)
    matrix = model.matrix().toarray()
    assert matrix == approx(matrix.conj().T)
    spectrum = np.linalg.eigvalsh(matrix)
    assert abs(spectrum[0]) < 1e-7 * spectrum[-1] < spectrum[1]
    assert (model.rank_test()["holds"], model.rank_test()["rank"]) == (True, 5)
    buses = opf.certify(tables).solution.data["elements"]["bus"]
    expected = {name: b["vm"] * np.exp(1j * np.radians(b["va"])) for name, b in buses.items()}
    assert model.voltages() == approx(expected, abs=1e-4)


def test_the_rank_test_fails_where_there_is_a_duality_gap():
    test = opf.bound("pglib_opf_case5_pjm", "dual").rank_test
    assert (test["holds"], test["rank"]) == (False, 3)


def test_the_rank_test_counts_by_island():
    test = solved_dual(INPUTS / "two_islands.m").rank_test()
    assert (test["holds"], test["size"], test["rank"]) == (True, 10, 8)


def test_an_unsolved_dual_has_no_matrix():
    with pytest.raises(opf.ModelError, match="solve it first"):
        opf.dual_opf(RING).matrix()


@pytest.mark.parametrize(
    "extra",
    [
        lambda grid: 500 * pyo.exp(grid.pg["1"]),
        lambda grid: 300 * grid.pg["1"] ** 4 + 200 * grid.pg["2"] ** 1.5,
        lambda grid: 900 * grid.qg["2"] ** 2 + 4e4 * (grid.vmsq["4"] - 1) ** 2,
    ],
    ids=["exponential", "powers", "reactive power and voltage"],
)
def test_custom_convex_costs(extra):
    def cost(grid):
        return 1800 * grid.pg["1"] + 2100 * grid.pg["2"] + extra(grid)

    local = solved(block_model(RING, opf.AC(), cost=cost))
    result = opf.certify(RING, cost=cost)
    assert (result.verdict, result.upper_bound) == ("certified", approx(local))
    assert at_most(result.lower_bound, local)
    assert solved(block_model(RING, opf.Chordal(), cost=cost)) == approx(local, rel=1e-5)


def test_placement_stops_when_no_cycle_is_left():
    result = opf.place_shifters(RING, 3)
    assert len(result.shifters) == 1
    assert result.upper_bound == approx(result.ropf3_bound, rel=1e-6)
    assert "Only 1 of 3" in result.notes[-1]


def test_placement_on_an_infeasible_network():
    result = opf.place_shifters(OVERLOADED, 1)
    assert (result.verdict, result.shifters) == ("infeasible", [])


@pytest.mark.parametrize("case", ["pglib_opf_case3_lmbd", INPUTS / "two_optima.m", "case9"])
def test_the_rank_test_fails_on_a_small_gap_and_on_lossless_branches(case):
    assert not opf.bound(case, "dual").rank_test["holds"]
    assert not solved_dual(case).rank_test()["holds"]


@pytest.mark.parametrize("case", ["case9", "case30"])
def test_a_little_resistance_makes_the_rank_test_hold(case):
    assert opf.bound(case, "dual", min_resistance=1e-5).rank_test["holds"]
