"""No cut removes an AC point that lies within the ranges that it was made for."""

import numpy as np
import pytest

from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.circuit import Circuit
from pyomo_opfcvx.network.cuts import Domain, line_cuts
from pyomo_opfcvx.network.limits import angle_sectors
from pyomo_opfcvx.proof.voltage_dual import FAMILIES
from tests.networks import random_tables


def around(random, value, reach):
    """A range that holds each value. Many end at it, where a wrong cut shows first."""
    margins = reach * random.uniform(size=(2, len(value))) ** 3
    margins[random.uniform(size=margins.shape) < 0.3] = 0
    return value + margins * [[-1], [1]]


def end_flows(tables, voltage):
    """|S| at both ends of each branch, from the Π model."""
    start, end, r, x, b, *_, tap, shift = tables["branch"][:, :10].T
    near = voltage[start.astype(int) - 1] / np.where(tap, tap, 1) / np.exp(1j * np.radians(shift))
    ends = np.array([near, voltage[end.astype(int) - 1]])
    return abs(ends * ((ends - ends[::-1]) / (r + 1j * x) + 0.5j * b * ends))


@pytest.mark.parametrize("seed", range(4))
def test_cuts_hold_at_every_point_of_their_domain(seed):
    random, tables, seen = np.random.default_rng(seed), random_tables(seed), set()
    for _ in range(80):
        voltage = random.uniform(0.7, 1.3, 6) * np.exp(
            1j * random.normal(0, random.exponential(), 6)
        )
        tables["branch"][:, 5] = 100 * end_flows(tables, voltage).max(axis=0)
        network = load_network(tables, {})
        graph = network.graph
        near, far = voltage[graph.from_bus], voltage[graph.to_bus]
        mutual, inner = near * far.conj(), near / graph.ratio
        flow = inner * np.conj(graph.admittance * (inner - far))
        turns = 2 * np.pi * random.integers(-1, 2, graph.line_count)
        domain = Domain(
            np.maximum(around(random, abs(voltage), 1.0), 0),
            around(random, np.angle(mutual) + turns, 2 * np.pi),
            around(random, flow.real, 5.0),
            around(random, flow.imag, 5.0),
            *np.full((2, 2, 6), np.inf) * [[-1], [1]],
        )
        domain.voltage[1, random.integers(6)] = np.inf
        domain.active[0, random.integers(graph.line_count)] = -np.inf
        products = np.concatenate([abs(voltage) ** 2, mutual.real, mutual.imag])
        for name, rows in (
            line_cuts(Circuit.of(network), domain) | angle_sectors(graph, *domain.angle)
        ).items():
            rounding = 1e-13 * (abs(rows.matrix) @ abs(products) + abs(rows.limit) + 1)
            assert (rows.matrix @ products <= rows.limit + rounding).all(), name
            seen |= {name} if len(rows.limit) else set()
    assert seen == {name for name in FAMILIES if not name.startswith("flow_limit")}


def test_limits_of_a_whole_turn_give_no_angle_cuts():
    network = load_network(random_tables(0, limits=False), {})
    assert not any(
        len(rows.limit) for rows in line_cuts(Circuit.of(network), Domain.of(network)).values()
    )
