"""`auto` starts nothing that would not fit, and falls back to what does."""

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification import solve_estimate as effort
from pyomo_opfcvx.model.block import load_network

CASE, ROPF3_VALUE, SDP_VALUE = "pglib_opf_case162_ieee_dtc", 101654.939, 106156.642


def memory_for(relaxation):
    return effort.SolveEstimate.of(relaxation.layout(load_network(CASE, {}).graph).sizes).memory


def test_with_little_memory_the_largest_cliques_are_split(monkeypatch):
    free = 0.8 * memory_for(opf.Chordal())
    monkeypatch.setattr(effort, "free_memory", lambda: free)
    result = opf.bound(CASE, "adaptive")
    assert ROPF3_VALUE * 1.001 < result.lower_bound <= SDP_VALUE
    result = opf.certify(CASE)
    assert (result.verdict, result.bound_method) == ("bounded", "adaptive+cuts")
    assert any(note.startswith("chordal was skipped") and "GB" in note for note in result.notes)


def test_a_named_relaxation_that_cannot_fit_in_memory_is_not_started(monkeypatch):
    monkeypatch.setattr(effort, "free_memory", lambda: 1e6)
    result = opf.bound(CASE, "chordal")
    assert (result.verdict, result.lower_bound) == ("inconclusive", None)
    assert "GB" in result.notes[0]


def test_cycles_of_a_large_network_form_a_basis():
    graph = load_network("pglib_opf_case1354_pegase", {}).graph
    assert len(opf.ROPF2().groups(graph)) == graph.line_count - graph.bus_count + 1
