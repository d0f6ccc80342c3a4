"""The dual function bounds the cost for any multipliers whatever."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.best_bounds import BestBounds
from pyomo_opfcvx.certification.candidates import EXACT
from pyomo_opfcvx.certification.cases.problem import CaseProblem
from pyomo_opfcvx.certification.methods import prepare
from pyomo_opfcvx.certification.search import Search
from pyomo_opfcvx.model.block import load_network
from pyomo_opfcvx.network.ranges import whole_domain
from pyomo_opfcvx.proof.dual_function import DualFunction, Multipliers
from pyomo_opfcvx.proof.narrowing import narrow_by_reduced_costs
from pyomo_opfcvx.proof.tree import proved_bound
from pyomo_opfcvx.solvers.control import Budget
from tests.io.support import polynomial
from tests.networks import INPUTS, RING, RING_COST, at_most, edited, random_network

PROBLEMS = [
    (random_network(0), {}),
    (random_network(1), {"flow_limit": "current", "shifters": "all"}),
    (random_network(2), {"flow_limit": "active", "oversatisfy": True}),
    (INPUTS / "infinite_limits.m", {}),
    (INPUTS / "negative_cost.m", {}),
    ("case30pwl", {}),
]


def cost_bound(dual, multipliers):
    return proved_bound(dual, whole_domain(dual.network), multipliers)[0]


@pytest.mark.parametrize(("case", "options"), PROBLEMS)
def test_disturbed_multipliers_still_give_a_bound(case, options):
    """Near the optimal multipliers the bound has no slack in which an error could hide."""
    random, network = np.random.default_rng(0), load_network(case, options)
    problem = CaseProblem(network)
    optimum = problem.solve_locally(
        problem.solve_locally(None, Budget()).point, Budget(), **EXACT
    ).cost
    best = prepare(problem, "chordal", cuts=True)(Search(problem, BestBounds())).multipliers
    dual = problem.dual
    assert at_most(optimum, cost_bound(dual, best), 1e-3)

    def disturbed(values, size):
        noise = random.normal(size=(2, *np.shape(values)))
        noise = noise[0] + 1j * noise[1] if np.iscomplexobj(values) else noise[0]
        return values + size * noise * (random.uniform(size=np.shape(values)) < 0.3)

    for _ in range(200):
        name = random.choice(
            ["cost_weight", "balance", "apparent", "inequalities", "bus_cuts", "diagonal", "factor"]
        )
        size = 10 ** random.uniform(-4, 3)
        if name == "factor":
            changed = sp.csr_array(
                disturbed(np.zeros((len(best.diagonal),) * 2, complex), size / 100)
            )
        else:
            changed = disturbed(getattr(best, name), size)
        multipliers = replace(best, **{name: changed}).times(10 ** random.uniform(-30, 30))
        assert at_most(cost_bound(dual, multipliers), optimum, 1e-8)


@pytest.mark.parametrize("scale", [5e-324, 1e-310, 1e300, 1e308])
@pytest.mark.parametrize("weight", [0, 1])
def test_multipliers_at_the_ends_of_the_floating_point_range(scale, weight):
    """A subnormal weight would round each generator's cost of 0.6 up to a whole unit."""
    data = opf.read_case(RING)
    for _, unit in data.elements("generator"):
        unit["p_cost"] = polynomial(0.6)
    random, dual = np.random.default_rng(0), DualFunction(network := load_network(data, {}))
    for signs in [np.zeros(5), *random.integers(-1, 2, (50, 5))]:
        balance = scale * signs + 0j
        guess = replace(Multipliers.zeros(network), cost_weight=weight * scale, balance=balance)
        assert cost_bound(dual, guess) <= 1.2


def test_a_best_response_too_far_to_find_gives_no_bound():
    data = edited(RING, "generator", "1", p_max=np.inf, p_cost=polynomial(50, 18, 0.04, 1e-12))
    for _, bus in data.elements("bus"):
        bus["v_max"] = 1e12
    data.data["elements"]["generator"]["1"]["q_max"] = np.inf
    network = load_network(data, {})
    prices = np.array([1e14, 0, 0, 0, 0], complex)
    guess = replace(Multipliers.zeros(network), balance=prices)
    assert cost_bound(DualFunction(network), guess) <= RING_COST


@pytest.mark.parametrize(("price", "cutoff"), [(1e160, 1e4), (1e90, 1e300), (2000, 1e306)])
def test_an_overflow_narrows_nothing(price, cutoff):
    network = load_network(RING, {})
    domain, prices = whole_domain(network), np.full(5, price + 0j)
    dual = DualFunction(network).over(domain)
    narrow_by_reduced_costs(dual, replace(dual.zeros(), balance=prices), cutoff, domain)
    assert domain.bus_active == pytest.approx(dual.domain.bus_active)


def test_a_huge_cost_weight_gives_no_false_bound():
    data = edited(RING, "generator", "1", p_cost=polynomial(0, -5, 0.04))
    network = load_network(data, {})
    cheapest = -(5**2) / (4 * 0.04) + 30
    for weight in (1.0, 1e99, 1e305):
        guess = replace(Multipliers.zeros(network), cost_weight=weight)
        assert cost_bound(DualFunction(network), guess) <= cheapest
