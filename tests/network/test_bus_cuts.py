"""No bus cut removes an AC point, whatever sits at the bus."""

from dataclasses import replace

import numpy as np
import pytest

import pyomo_opfcvx as opf
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.bus_cuts import BusCuts
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain, line_cuts
from pyomo_opfcvx.network.ranges import whole_domain
from pyomo_opfcvx.network.solution import read_point
from tests.network.test_cuts import around
from tests.networks import OPTIONS, odd_network, power_flow, scattered_solutions


def excess(circuit, domain, voltage):
    """How far the voltages break each cut, relative to its terms."""
    cuts, current = BusCuts.of(circuit, domain), circuit.admittance @ voltage
    terms = np.array(
        [
            cuts.on_current * abs(current) ** 2,
            cuts.on_square * abs(voltage) ** 2,
            (cuts.on_power.conj() * voltage * current.conj()).real,
            -cuts.limit,
        ]
    )
    return np.where(cuts.holds, terms.sum(axis=0) / (1 + abs(terms).sum(axis=0)), -np.inf)


@pytest.mark.parametrize("seed", range(3))
def test_cuts_hold_at_every_point_of_their_domain_and_touch_its_corners(seed):
    random, network = np.random.default_rng(seed), load_network(odd_network(seed), {})
    circuit, count = Circuit.of(network), network.graph.bus_count
    nearest = np.full(8, -np.inf)
    for _ in range(300):
        voltage = random.uniform(0.7, 1.3, count) * np.exp(1j * random.normal(0, 0.3, count))
        power = voltage * (circuit.admittance @ voltage).conj()
        domain = replace(
            Domain.of(network),
            voltage=np.maximum(around(random, abs(voltage), 1.0), 0),
            bus_active=around(random, power.real, 5.0),
            bus_reactive=around(random, power.imag, 5.0),
        )
        domain.voltage[1, random.integers(count)] = np.inf
        domain.bus_reactive[0, random.integers(count)] = -np.inf
        nearest = np.maximum(nearest, excess(circuit, domain, voltage).max(axis=1))
    assert nearest == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("seed", range(len(OPTIONS)))
def test_the_whole_domain_and_its_cuts_hold_every_feasible_point(seed):
    data, options = odd_network(seed), OPTIONS[seed]
    network, solutions = load_network(data, options), scattered_solutions(data, seed, 5, **options)
    circuit, domain = Circuit.of(network), whole_domain(network)
    assert solutions
    for point in (read_point(network, solution) for solution in solutions):
        assert excess(circuit, domain, point.vm * np.exp(1j * point.va)).max() < 1e-6
        for name, rows in line_cuts(circuit, domain).items():
            assert (rows.matrix @ point.products(network) <= rows.limit + 1e-6).all(), name


def test_the_current_is_that_of_ohms_law():
    solution = opf.certify(data := odd_network(0)).solution
    network = load_network(data, {})
    point, sent = read_point(network, solution), power_flow(solution)[0]
    voltage, circuit = point.vm * np.exp(1j * point.va), Circuit.of(network)
    expected = network.shunt.conj() * point.vm**2
    for k, name in enumerate(network.branches.names):
        expected[[network.branches.from_bus[k], network.branches.to_bus[k]]] += (
            np.array(sent[name]) / 100
        )
    assert voltage * (circuit.admittance @ voltage).conj() == pytest.approx(expected)
    assert circuit.injection @ point.products(network) == pytest.approx(expected)


def test_a_bus_with_no_least_voltage_has_no_cut_on_its_current():
    data = odd_network(0)
    data.data["elements"]["bus"]["3"]["v_min"] = 0
    network = load_network(data, {})
    assert not BusCuts.of(Circuit.of(network), whole_domain(network)).holds[:4, 2].any()
