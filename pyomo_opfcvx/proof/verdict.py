"""The gap between two bounds, and the verdict that it earns."""

import math

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.network import Network
from pyomo_opfcvx.network.point import FEASIBILITY_TOLERANCE, Point

ZERO_GAP = 1e-6
# A feasible point may miss its constraints by 1e-6, so it may also undercut a bound slightly.
_UNDERCUT = 2e-6


def relative_gap(upper: float, lower: float, zero_margin: float = 0.0) -> float:
    """(upper - lower) / |upper|: infinite while a bound is missing, and negative if they cross.

    No relative gap can be asked of a cost that is zero. Bounds within its margin have none.
    """
    if upper == math.inf:
        return math.inf
    if abs(upper - lower) <= zero_margin:
        return 0.0
    return (upper - lower) / abs(upper) if upper else math.copysign(math.inf, -lower)


def verdict_for(upper: float, lower: float, zero_margin: float, tol: float) -> str:
    if upper == math.inf:
        return "infeasible" if lower == math.inf else "inconclusive"
    gap = relative_gap(upper, lower, zero_margin)
    if gap < -_UNDERCUT or not math.isfinite(lower):
        return "inconclusive"
    return "certified" if gap <= tol else "bounded"


def zero_margin(cost: float, shares: Array, changes: Array, free_changes: Array) -> float:
    """How far a bound may lie from a cost that counts as zero; nothing for any other cost.

    `changes` is [down or up, variable]: what the cost gains when one variable moves by the
    feasibility tolerance, but not past a limit. The cost counts as zero if such moves can make it
    so, where no variable accounts for more than its own share of it: an idle unit, however dear,
    accounts for nothing. `free_changes` ignore the limits, and the gentlest widens the margin.
    """
    moves = np.maximum(-changes if cost > 0 else changes, 0).max(axis=0)
    if not abs(cost) <= (1 + 1e-6) * np.minimum(moves, np.abs(shares)).sum():
        return 0.0
    sizes = np.abs(free_changes[free_changes != 0])
    return 2 * abs(cost) + (float(sizes.min()) if len(sizes) else 0.0)


def dispatch_zero_margin(network: Network, point: Point) -> float:
    dispatch, x = network.dispatch, point.dispatch
    # On a huge base power, the tolerance would otherwise account for a real share of the load.
    step = FEASIBILITY_TOLERANCE * min(np.abs(network.demand).sum() or 1.0, 1.0)
    moved = np.array([x - step, x + step])
    now = dispatch.costs.of(x)
    changes, free_changes = (
        np.array([dispatch.costs.of(side) - now for side in sides])
        for sides in (np.clip(moved, dispatch.lower, dispatch.upper), moved)
    )
    return zero_margin(float(now.sum()), now - dispatch.costs.of(0 * x), changes, free_changes)
