"""Egret's cost curves, and the checks that one is well formed and convex."""

import math
from bisect import bisect_left, bisect_right
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.fields import Fault, as_finite, is_word, refuse_time_series, show

# How far a point may lie above the convex hull of its curve, as a share of the curve's range of
# costs. Points printed to four significant digits stay within it.
ROUNDING_ALLOWANCE = 1e-3

Points = list[tuple[float, float]]


def polynomial_cost(descending: list[float]) -> dict[str, Any]:
    ascending = descending[::-1] or [0.0]
    while len(ascending) > 3 and ascending[-1] == 0:
        ascending.pop()
    terms = dict(enumerate(ascending))
    return {"data_type": "cost_curve", "cost_curve_type": "polynomial", "values": terms}


def piecewise_cost(flat: list[float]) -> dict[str, Any]:
    """From powers and costs in turn."""
    points = list(zip(flat[::2], flat[1::2]))
    return {"data_type": "cost_curve", "cost_curve_type": "piecewise", "values": points}


def check_cost_curve(curve: object, key: str, lower: float, upper: float) -> None:
    """Check the cost of a quantity that lies in [lower, upper]."""
    refuse_time_series(curve, key)
    if not isinstance(curve, dict) or not is_word(curve.get("data_type"), "cost_curve"):
        raise Fault(f"has a {key} that is not a dictionary with data_type 'cost_curve'")
    kind, values = curve.get("cost_curve_type"), curve.get("values")
    refuse_time_series(values, key)
    if is_word(kind, "polynomial"):
        _check_polynomial(values, key, lower, upper)
    elif is_word(kind, "piecewise"):
        _check_piecewise(values, key, lower, upper)
    else:
        raise Fault(f"has a {key} of type {show(kind)}; use 'polynomial' or 'piecewise'")


def as_power(key: object) -> int | None:
    """Return the power that a polynomial's key stands for. JSON turns it into a string."""
    if isinstance(key, str):
        return int(key) if key.isascii() and key.isdigit() and len(key) < 10 else None
    return int(key) if isinstance(key, (int, np.integer)) and key >= 0 else None


def _check_polynomial(values: object, key: str, lower: float, upper: float) -> None:
    if not isinstance(values, dict):
        raise Fault(f"has a polynomial {key} whose values do not map powers to coefficients")
    coefficients: dict[int, float] = {}
    degree = 0
    label = f"{key} coefficient"
    for written, value in values.items():
        power = as_power(written)
        if power is None or power in coefficients:
            raise Fault(f"has a {key} with the invalid or repeated power {show(written)}")
        if power > limits.MAX_COST_DEGREE:
            raise Fault(f"has a {key} of a degree above the limit of {limits.MAX_COST_DEGREE}")
        coefficients[power] = as_finite(value, label)
        if power > degree and coefficients[power]:
            degree = power
    if degree == 2 and coefficients[2] < 0:
        raise Fault(
            f"has a concave {key}: its quadratic coefficient is {coefficients[2]:g}, "
            "and only convex costs are modelled"
        )
    if degree > 2:
        dense = np.array([coefficients.get(power, 0.0) for power in range(degree, -1, -1)])
        if not _is_convex(dense, lower, upper):
            raise Fault(
                f"has a {key} of degree {degree} that is concave in part of "
                f"[{lower:g}, {upper:g}], and only convex costs are modelled"
            )


def _is_convex(coefficients: np.ndarray, lower: float, upper: float) -> bool:
    """Test the curvature at the ends and at each of its stationary points between them."""
    with np.errstate(all="ignore"):
        curvature = np.polyder(coefficients, 2)
        sign_far_left = curvature[0] * (-1) ** (len(curvature) - 1)
        if (upper == math.inf and curvature[0] < 0) or (lower == -math.inf and sign_far_left < 0):
            return False
        try:
            stationary = np.roots(np.polyder(curvature)).real
        except np.linalg.LinAlgError:
            return False
        points = np.clip([lower, upper, *stationary], lower, upper)
        points = points[np.isfinite(points)]
        roundoff = 1e-13 * np.polyval(abs(curvature), abs(points))
        return bool(np.all(np.polyval(curvature, points) + roundoff >= 0))


def _check_piecewise(values: object, key: str, lower: float, upper: float) -> None:
    if not isinstance(values, (list, tuple)) or not all(
        isinstance(point, (list, tuple)) and len(point) == 2 for point in values
    ):
        raise Fault(f"has a piecewise {key} whose values are not a list of (power, cost) pairs")
    label = f"{key} point"
    points = [(as_finite(power, label), as_finite(cost, label)) for power, cost in values]
    # Unit-commitment data repeats points, and gives a unit of fixed output only one.
    points = [point for point, _ in groupby(points)]
    if len(points) < (1 if lower == upper else 2):
        raise Fault(f"has a piecewise {key} with fewer than two points")
    for (before, _), (after, _) in pairwise(points):
        if after <= before:
            raise Fault(
                f"has a piecewise {key} whose powers do not increase: {before:g}, then {after:g}"
            )
    if (dent := _dent(points_in_use(points, lower, upper))) is not None:
        raise Fault(
            f"has a piecewise {key} that is concave at {dent:g}, and only convex costs are modelled"
        )


def points_in_use(points: Points, lower: float, upper: float) -> Points:
    """The whole curve if it is convex, and otherwise only the segments within the limits."""
    if _dent(points) is None:
        return points
    powers = [power for power, _ in points]
    first = min(max(bisect_right(powers, lower) - 1, 0), len(points) - 2)
    return points[first : max(bisect_left(powers, upper), first + 1) + 1]


def _dent(points: Points) -> float | None:
    """The power at which a curve is furthest above its hull, if that is more than rounding."""
    powers, costs = np.array(points).T
    with np.errstate(all="ignore"):
        excess = costs - np.interp(powers, *np.array(lower_hull(points)).T)
        is_convex = excess.max() <= ROUNDING_ALLOWANCE * np.ptp(costs)
    return None if is_convex else float(powers[excess.argmax()])


def lower_hull(points: Points) -> Points:
    hull: Points = []
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    return hull
