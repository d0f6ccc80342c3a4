"""Separable convex costs of the dispatch, in $/h of per-unit power."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial as poly

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.cost_curves import lower_hull

_FAR = 1e9  # stands in for an infinite limit while searching for a minimum


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise-linear function, continued past its ends by its outer segments."""

    x: Array
    y: Array

    @cached_property
    def slopes(self) -> Array:
        return np.diff(self.y) / np.diff(self.x)

    @property
    def steepest(self) -> float:
        return float(np.abs(self.slopes).max()) or 1.0

    @property
    def unit(self) -> float:
        """The size of an ordinary slope, which a penalty on the last segment does not change."""
        sizes = np.sort(np.abs(self.slopes[self.slopes != 0]))
        return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 1.0

    def __call__(self, at: float) -> float:
        segment = min(max(int(np.searchsorted(self.x, at)) - 1, 0), len(self.x) - 2)
        return float(self.y[segment] + self.slopes[segment] * (at - self.x[segment]))

    def convex_minorant(self, lower: float, upper: float) -> Curve:
        """The convex hull over the limits. Rounded breakpoints can leave a curve nonconvex."""
        beyond = [x for x in (lower, upper) if np.isfinite(x) and not self.x[0] <= x <= self.x[-1]]
        hull = lower_hull(sorted([*zip(self.x, self.y), *((x, self(x)) for x in beyond)]))
        convex, (first, last) = Curve(*np.array(hull).T), self.slopes[[0, -1]]
        if np.isinf([lower, upper]).all() and first > last + 1e-12 * self.steepest:
            raise CaseError(
                "a piecewise cost of an unlimited power ends flatter than it starts, so it is "
                "concave; give that power a limit"
            )
        if upper == np.inf:
            convex = convex._ending_no_steeper_than(last)
        if lower == -np.inf:
            convex = convex._mirrored()._ending_no_steeper_than(-first)._mirrored()
        return convex

    def _ending_no_steeper_than(self, slope: float) -> Curve:
        """A hull that ends steeper than its curve would rise above it past the last point."""
        kept = int(np.searchsorted(self.slopes, slope, side="right")) + 1
        if kept == len(self.x):
            return self
        x, y = self.x[:kept], self.y[:kept]
        return Curve(np.append(x, self.x[-1]), np.append(y, y[-1] + slope * (self.x[-1] - x[-1])))

    def _mirrored(self) -> Curve:
        return Curve(-self.x[::-1], self.y[::-1])


@dataclass(frozen=True, eq=False)
class Costs:
    """A polynomial or a curve for each dispatch variable."""

    polynomials: Array  # [power, variable]; at least three powers
    curves: Mapping[int, Curve]
    minorants: Mapping[int, Curve]

    @classmethod
    def from_egret(
        cls, costs: Mapping[int, Mapping[str, Any]], base_mva: float, lower: Array, upper: Array
    ) -> Costs:
        terms: dict[tuple[int, int], float] = {}
        curves = {}
        for k, cost in costs.items():
            if cost["cost_curve_type"] == "polynomial":
                for power, coefficient in cost["values"].items():
                    if coefficient:
                        terms[int(power), k] = coefficient * base_mva ** int(power)
            elif len(points := dict(map(tuple, cost["values"]))) == 1:
                terms[0, k] = next(iter(points.values()))
            else:
                x, y = np.array(sorted(points.items()), dtype=float).T
                curves[k] = Curve(x / base_mva, y)
        polynomials = np.zeros((max([2, *(power for power, _ in terms)]) + 1, len(lower)))
        for position, coefficient in terms.items():
            polynomials[position] = coefficient
        minorants = {k: curve.convex_minorant(lower[k], upper[k]) for k, curve in curves.items()}
        return cls(polynomials, curves, minorants)

    def of(self, x: Array) -> Array:
        """The cost of each variable, as the data gives it."""
        return self._evaluate(x, self.curves)

    def below(self, x: Array) -> Array:
        """The convex cost that models and bounds use: `of`, up to rounding in the curves."""
        return self._evaluate(x, self.minorants)

    def magnitude(self, x: Array) -> Array:
        """The size of the terms that `below` adds up, which bounds its rounding error."""
        size = poly.polyval(np.abs(x), np.abs(self.polynomials), tensor=False)
        for k, curve in self.minorants.items():
            size[k] += np.abs(curve.y).max() + curve.steepest * abs(x[k])
        return size

    def unit(self, lower: Array, upper: Array) -> float:
        """The smallest cost of one per unit of anything that has a cost; one if nothing has."""
        sizes = np.abs(self.polynomials[1:]).sum(axis=0)
        for k, curve in self.minorants.items():
            sizes[k] = curve.steepest if curve.slopes.any() else 0.0
        sizes = sizes[(sizes > 0) & (lower < upper)]
        return float(sizes.min()) if len(sizes) else 1.0

    def slope_range(self) -> tuple[Array, Array]:
        """The least and greatest marginal cost of each variable, were it unlimited."""
        curved = self.polynomials[2:].any(axis=0)
        least = np.where(curved, -np.inf, self.polynomials[1])
        greatest = np.where(curved, np.inf, self.polynomials[1])
        for k, curve in self.minorants.items():
            least[k], greatest[k] = curve.slopes[0], curve.slopes[-1]
        return least, greatest

    def best_response(self, price: Array, weight: float, lower: Array, upper: Array) -> Array:
        """The x within the limits that minimises weight * cost(x) - price * x, as in (6)."""
        margin, curvature = price - weight * self.polynomials[1], 2 * weight * self.polynomials[2]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            best = np.where(margin == 0, 0.0, margin / np.abs(curvature))
        if weight:
            for k, curve in self.minorants.items():
                slopes = weight * curve.slopes
                corner = curve.x[np.searchsorted(slopes, price[k])]
                outside = price[k] < slopes[0] or price[k] > slopes[-1]
                best[k] = np.copysign(np.inf, price[k] - slopes[0]) if outside else corner
        best = np.clip(best, lower, upper)
        if weight and (higher := self.polynomials[3:].any(axis=0)).any():
            slope = weight * poly.polyder(self.polynomials[:, higher])
            best[higher] = _crossing(slope, price[higher], lower[higher], upper[higher])
        return best

    def _evaluate(self, x: Array, curves: Mapping[int, Curve]) -> Array:
        cost = poly.polyval(x, self.polynomials, tensor=False)
        for k, curve in curves.items():
            cost[k] += curve(x[k])
        return cost


def _crossing(slope: Array, price: Array, lower: Array, upper: Array) -> Array:
    """Bisect for where each rising polynomial reaches its price; infinite if that is too far."""
    low, high = np.maximum(lower, -_FAR), np.minimum(upper, _FAR)
    for _ in range(100):
        middle = (low + high) / 2
        short = poly.polyval(middle, slope, tensor=False) < price
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.where(high >= _FAR, np.inf, np.where(low <= -_FAR, -np.inf, high))
