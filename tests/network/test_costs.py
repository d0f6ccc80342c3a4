import numpy as np
import pytest

from pyomo_opfcvx.network.costs import Costs, Curve
from tests.io.support import piecewise, polynomial


@pytest.mark.parametrize(
    "limits", [(0, 1), (-3, 4), (0.3, np.inf), (-np.inf, 2), (-np.inf, np.inf)]
)
def test_the_minorant_is_convex_and_never_above_its_curve(limits):
    random = np.random.default_rng(0)
    for _ in range(100):
        x = np.linspace(0, 1, 7)
        slopes = np.array([10, 10, 12, 12, 15, 15]) + random.normal(0, 0.05, 6)
        curve = Curve(x, np.append(0, np.cumsum(slopes * np.diff(x))))
        minorant = curve.convex_minorant(*limits)
        assert (np.diff(minorant.slopes) >= -1e-12).all()
        for at in np.clip([-1e3, -1, *x, 2, 1e3], *limits):
            assert -1e-9 <= curve(at) - minorant(at) <= 0.3 * (1 + abs(at))


@pytest.mark.parametrize("weight", [0, 0.3, 1])
def test_no_output_beats_the_best_response(weight):
    curves = [
        polynomial(5, 20),
        polynomial(0, -3, 0.1),
        polynomial(1, 2, -0.01, 1e-3),
        piecewise((0, 0), (40, 400), (90, 1400)),
    ]
    lower, upper = np.array([0, -1, 0.1, -0.5]), np.array([1, 2, 1.5, 2.0])
    costs = Costs.from_egret(dict(enumerate(curves)), 100.0, lower, upper)
    grid = np.linspace(lower, upper, 200)
    grid_costs = np.array([costs.of(x) for x in grid])
    for price in np.linspace(-4000, 9000, 27):
        best = costs.best_response(np.full(4, price), weight, lower, upper)
        least = (weight * grid_costs - price * grid).min(axis=0)
        assert ((lower <= best) & (best <= upper)).all()
        assert (weight * costs.of(best) - price * best <= least + 1e-9).all()


def test_a_minimum_beyond_the_search_is_not_mistaken_for_the_limit():
    limits = np.zeros(1), np.full(1, 1e20)
    costs = Costs.from_egret({0: polynomial(0, 0, 0, 1)}, 1.0, *limits)
    assert costs.best_response(np.array([3e20]), 1.0, *limits) == np.inf
