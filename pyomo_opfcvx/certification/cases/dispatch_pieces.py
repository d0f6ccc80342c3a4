"""The dispatch as IPOPT's variables: one for each smooth piece of a cost, in a fitting unit."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.network import Network

_PRICE = 30.0  # what a typical marginal cost is scaled to
# IPOPT shrinks the whole objective until no slope is above 100, so one penalty would drown every
# other cost. A piece that is steeper than this gets a smaller unit instead.
_STEEPEST = 100.0


class DispatchPieces:
    """dispatch = origin + matrix @ y, for y within `box`.

    Up to a constant, the cost in `cost_unit`s is `slopes @ y`, plus the `higher_powers` (from the
    square up) of the `curved` pieces. A convex curve's segments fill in order by themselves.
    """

    def __init__(self, network: Network) -> None:
        dispatch, costs = network.dispatch, network.dispatch.costs
        self.power_unit = _typical_power(network)
        self.origin = np.zeros(dispatch.size)
        smooth = np.setdiff1d(np.arange(dispatch.size), list(costs.minorants))
        owners, slopes = [smooth], [costs.polynomials[1, smooth]]
        spans, anchors = [np.array(dispatch.box)[:, smooth]], [np.zeros(len(smooth))]
        for k, curve in costs.minorants.items():
            lower, upper = (side[k] for side in dispatch.box)
            corners = curve.x[1:-1]
            edges = np.array([lower, *corners[(lower < corners) & (corners < upper)], upper])
            first = np.searchsorted(corners, lower, side="right")
            self.origin[k] = np.clip(0.0, lower, upper)
            owners.append(np.full(len(edges) - 1, k))
            slopes.append(curve.slopes[first : first + len(edges) - 1])
            spans.append(np.array([edges[:-1], edges[1:]]))
            anchors.append(np.clip(self.origin[k], *spans[-1]))
        self._owner, self._anchor = np.concatenate(owners), np.concatenate(anchors)
        self._span, self._smooth_count = np.hstack(spans), len(smooth)

        powers = np.arange(1, len(costs.polynomials))[:, None]
        coefficients = np.vstack([np.concatenate(slopes), costs.polynomials[2:, self._owner]])
        self.cost_unit = self._typical_price(network, coefficients) * self.power_unit / _PRICE
        coefficients /= self.cost_unit
        steepness = ((np.abs(coefficients) / _STEEPEST) ** (1 / powers)).max(axis=0)
        self._unit = 1 / np.maximum(steepness, 1 / self.power_unit)
        coefficients *= self._unit**powers
        self.slopes, self.curved = coefficients[0], np.flatnonzero(coefficients[1:].any(axis=0))
        self.higher_powers = coefficients[1:, self.curved].T
        self.box = (self._span - self._anchor) / self._unit
        count = len(self._owner)
        entries = self._unit, (self._owner, np.arange(count))
        self.matrix = sp.csr_array(entries, shape=(dispatch.size, count))

    def split(self, dispatch: Array) -> Array:
        return (np.clip(dispatch[self._owner], *self._span) - self._anchor) / self._unit

    def join(self, y: Array) -> Array:
        """Segments are kept within their ends: a hair beyond one, a penalty may begin."""
        segments = slice(self._smooth_count, None)
        y = np.append(y[: self._smooth_count], np.clip(y[segments], *self.box[:, segments]))
        return self.origin + self.matrix @ y

    def _typical_price(self, network: Network, coefficients: Array) -> float:
        """The size of the last marginal cost that is needed to cover the load in merit order.

        It errs on the low side, as a penalty that is not paid must not set the scale.
        """
        demand = max(network.demand.real.sum(), self.power_unit)
        lower, upper = np.clip(self._span - self._anchor, -demand, demand)
        sizes = polyval(np.minimum(upper - lower, demand), np.abs(coefficients), tensor=False)
        generators = network.dispatch.positions("pg")
        supply = np.maximum(upper, 0) * np.isin(self._owner, generators)
        order = np.argsort(sizes)
        before = np.cumsum(supply[order]) - supply[order] + self.origin[generators].sum()
        needed = sizes[order][(before < 0.99 * demand) & (supply[order] > 0)]
        priced = sizes[(sizes > 0) & (lower < upper)]
        return float(needed.max(initial=0) or (priced.min() if len(priced) else 1.0))


def _typical_power(network: Network) -> float:
    """The mean load; without any, the mean limit on the dispatch."""
    for sizes in (np.abs(network.demand), np.abs(network.dispatch.box).ravel()):
        if (usable := (sizes > 0) & np.isfinite(sizes)).any():
            return float(sizes[usable].mean())
    return 1.0
