"""The block's `cost` expression, (3)."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial
from pyomo.core import Block, Expression
from pyomo.core.expr import SumExpression

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.model.equations import dispatch_variables
from pyomo_opfcvx.model.expressions import add_constraints, add_variables
from pyomo_opfcvx.network.costs import Costs, Curve
from pyomo_opfcvx.network.network import Network

_PIECES = 1000


def add_cost(block: Block, network: Network) -> None:
    """Polynomials as they are; a piecewise-linear cost as a variable above all its segments."""
    dispatch, costs = network.dispatch, network.dispatch.costs
    variables = dispatch_variables(block)
    terms: list[Node] = [float(costs.polynomials[0].sum())]
    lower, upper = dispatch.box
    for k in np.flatnonzero(costs.polynomials[1:].any(axis=0)).tolist():
        origin, sign, coefficients = convex_expansion(costs.polynomials[:, k], lower[k], upper[k])
        distance = sign * (variables[k] - origin)
        terms[0] += float(coefficients[0] - costs.polynomials[0, k])
        terms += [a * distance**p for p, a in enumerate(coefficients.tolist()) if a and p]

    # The variable counts in units of an ordinary slope, so that it is of the size of a power.
    heights = add_variables(block, "piecewise_cost", [dispatch.labels[k] for k in costs.minorants])
    segments = {}
    for height, (k, curve) in zip(heights, costs.minorants.items()):
        unit = curve.unit
        terms.append(unit * height)
        for number, (x, y, slope) in enumerate(zip(curve.x, curve.y / unit, curve.slopes / unit)):
            line = float(slope) * variables[k] + float(y - slope * x)
            segments[*dispatch.labels[k], number] = height >= line
    add_constraints(block, "cost_segment", segments, segments.values())
    block.cost = Expression(expr=SumExpression(terms))


def with_conic_costs(network: Network) -> Network:
    """The network, with chords in place of each polynomial that cones cannot express.

    This is for the solver. A bound is recomputed from the true costs.
    """
    dispatch, costs = network.dispatch, network.dispatch.costs
    polynomials, chords = costs.polynomials.copy(), {}
    reach = 10 * np.abs(network.demand).sum()
    for k in np.flatnonzero(polynomials[3:].any(axis=0)).tolist():
        lower, upper = (side[k] for side in dispatch.box)
        origin, sign, expanded = convex_expansion(polynomials[:, k], lower, upper)
        one_sided = lower >= origin if sign > 0 else upper <= origin
        if (expanded[2:] >= 0).all() and (one_sided or not expanded[3::2].any()):
            continue
        middle = float(np.clip(0.0, lower, upper))
        x = np.linspace(max(lower, middle - reach), min(upper, middle + reach) + 1e-6, _PIECES)
        chords[k] = Curve(x, Polynomial(polynomials[:, k])(x)).convex_minorant(x[0], x[-1])
        polynomials[:, k] = 0
    if not chords:
        return network
    costs = Costs(polynomials, {**costs.curves, **chords}, {**costs.minorants, **chords})
    return replace(network, dispatch=replace(dispatch, costs=costs))


def convex_expansion(coefficients: Array, lower: float, upper: float) -> tuple[float, float, Array]:
    """Write a polynomial in powers of sign * (x - origin), each convex by itself if possible.

    A cubic that is convex within its limits always has such a form, about one of them. A
    quartic that is convex everywhere has one about the point where it curves least.
    """
    if not coefficients[3:].any():
        return 0.0, 1.0, coefficients
    for origin, sign in ((0.0, 1.0), (float(lower), 1.0), (float(upper), -1.0)):
        if np.isfinite(origin):
            expanded = Polynomial(coefficients)(Polynomial([origin, sign])).coef.astype(float)
            one_sided = lower >= origin if sign > 0 else upper <= origin
            if (expanded[2:] >= 0).all() and (one_sided or not expanded[3::2].any()):
                return origin, sign, expanded
    if len(np.trim_zeros(coefficients, "b")) == 5:
        origin = float(-coefficients[3] / (4 * coefficients[4]))
        expanded = Polynomial(coefficients)(Polynomial([origin, 1.0])).coef.astype(float)
        expanded[3] = 0.0  # only rounding is left of it
        if (expanded[2:] >= 0).all():
            return origin, 1.0, expanded
    return 0.0, 1.0, coefficients
