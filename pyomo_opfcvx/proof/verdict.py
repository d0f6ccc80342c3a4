"""The gap between two bounds, and the verdict that it earns."""

import math

ZERO_GAP = 1e-6

# A feasible point may miss its constraints by 1e-6, so it may also undercut a bound slightly.
_UNDERCUT = 2e-6


def gap_scale(upper: float, cost_unit: float) -> float:
    """What the gap is relative to: |upper|, unless that is zero to the feasibility tolerance.

    `cost_unit` is the cost of one per unit from the cheapest source that is not free.
    """
    return abs(upper) if abs(upper) > 1e-6 * cost_unit else cost_unit


def relative_gap(upper: float, lower: float, cost_unit: float) -> float:
    """Infinite while either bound is missing; negative if the bounds cross."""
    return math.inf if upper == math.inf else (upper - lower) / gap_scale(upper, cost_unit)


def verdict_for(upper: float, lower: float, cost_unit: float, tol: float) -> str:
    if upper == math.inf:
        return "infeasible" if lower == math.inf else "inconclusive"
    gap = relative_gap(upper, lower, cost_unit)
    if gap < -_UNDERCUT or gap == math.inf:
        return "inconclusive"
    return "certified" if gap <= tol else "bounded"
