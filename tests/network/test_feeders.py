"""The flow ranges that Kirchhoff's current law gives on feeders hold at every AC point."""

import numpy as np
import pytest

import pyomo_opfcvx as opf
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.feeders import starting_domain
from tests.networks import random_tables


@pytest.mark.parametrize("seed", range(20))
def test_the_ranges_hold_when_every_limit_binds(seed):
    random, tables = np.random.default_rng(seed), random_tables(seed, 8, seed % 2, limits=False)
    bus, branch = tables["bus"], tables["branch"]
    branch[:, 8] = random.uniform(0.8, 1.25, len(branch))
    voltage = random.uniform(0.8, 1.2, 8) * np.exp(0.1j * random.normal(size=8))
    # Choose the loads and voltage limits so that this point is the only feasible one.
    start, end = branch[:, :2].T.astype(int) - 1
    inner = voltage[start] / (branch[:, 8] * np.exp(1j * np.radians(branch[:, 9])))
    series = (inner - voltage[end]) / (branch[:, 2] + 1j * branch[:, 3])
    outflow = (bus[:, 4] - 1j * bus[:, 5]) * abs(voltage) ** 2 / 100
    np.add.at(outflow, start, inner * np.conj(series + 0.5j * branch[:, 4] * inner))
    np.add.at(outflow, end, voltage[end] * np.conj(0.5j * branch[:, 4] * voltage[end] - series))
    bus[:, 2], bus[:, 3] = -100 * outflow.real, -100 * outflow.imag
    bus[:, 11] = bus[:, 12] = abs(voltage)
    tables["gen"][:, [3, 4, 8, 9]] = 0

    network = load_network(tables, {})
    graph, reach = network.graph, starting_domain(network).active[1]
    near = voltage[graph.from_bus] / graph.ratio
    assert (abs(near * graph.admittance * (near - voltage[graph.to_bus])) <= reach).all()
    assert set(np.flatnonzero(np.isfinite(reach))) <= set(graph.bridges())
    assert np.isfinite(reach).any()


def test_a_feeder_that_cannot_absorb_its_minimum_output_is_proved_infeasible(tmp_path):
    # The only generator gives at least 10 MW, and the loads take 1.7. ROPF 3 wastes the rest.
    assert opf.bound("case1197", "ropf3").verdict == "bounded"
    result = opf.certify("case1197")
    result.save(tmp_path / "proof.json")
    assert result.verdict == opf.verify(tmp_path / "proof.json", "case1197").verdict == "infeasible"
