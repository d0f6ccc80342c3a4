"""Limits that are nonconvex in the roots of W as they stand, but convex once they are squared."""

from __future__ import annotations

import math

from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.polynomials import add, combine, constant, single, varying
from pyomo_opfcvx.relaxing.reading.buses import Buses, Line
from pyomo_opfcvx.relaxing.reading.ranges import Ranges
from pyomo_opfcvx.relaxing.reading.rows import Row
from pyomo_opfcvx.relaxing.rewriting.terms import Rewriter

_MAXIMUM = MaxExpression([0.0, 0.0])


def signed_square(number: Node) -> Node:
    """It rises with its argument, so it keeps an inequality whatever the signs of its sides."""
    return number * (number**2) ** 0.5  # not every solver takes abs of a parameter


def unfold_limit(row: Row, rewriter: Rewriter, angles: set[int]) -> None:
    """abs(x) <= r and x² <= r² are -r <= x <= r, in which angles and magnitudes have a form."""
    buses, symbols = rewriter.buses, rewriter.symbols
    if len(terms := varying(row.body)) != 1 or len(terms[0][0]) != 1:
        return
    ((((symbol, exponent),), slope),) = terms
    least, most = row.limits(slope)
    is_abs = symbol in symbols.atoms and symbols.atoms[symbol].name == "abs"
    if exponent not in ((1, 2) if is_abs else (2,)) or not least <= 0 <= most < math.inf:
        return
    inner = symbols.atoms[symbol].arguments[0] if is_abs else symbols.sum_in(symbol)
    if not (slopes := symbols.slopes(inner := inner or single(symbol))):
        return
    is_on_magnitudes = is_abs and all(
        (bus := buses.by_magnitude.get(s)) and not bus.is_rectangular and rewriter.ranges[s][0] >= 0
        for s in slopes
    )
    if is_on_magnitudes or not angles.isdisjoint(slopes):
        reach = most ** (1 / exponent)
        row.change(dict(inner))
        row.lower, row.upper, row.is_reshaped = -reach, reach, True


def square_limit(row: Row, rewriter: Rewriter) -> None:
    terms, buses = varying(row.body), rewriter.buses
    if row.is_objective or not 0 < len(terms) <= 2:
        return
    if len(terms) == 1 and all(p % 1 == 0.5 for _, p in terms[0][0]):
        ((monomial, slope),) = terms
        row.lower, row.upper = map(signed_square, row.limits(slope))
        square = constant(1.0)
        for symbol, exponent in monomial:
            inner = buses.symbols.sum_in(symbol) if exponent == 0.5 else None
            square = rewriter.product(square, inner or single(symbol, 2 * exponent))
        row.body, row.is_reshaped = square, True
    elif len(terms) == 2 and all(buses.symbols.plain(m, 0.5) in buses.by_square for m, _ in terms):
        _square_difference(row, buses, rewriter.ranges)


def _is_in_phase(line: Line, ranges: Ranges) -> bool:
    """Whether its W is |V| |U|, which a shifter or a negative magnitude would spoil."""
    near, far = line.near, line.far
    magnitudes = [bus.magnitude for bus in (near, far) if bus.magnitude is not None]
    is_aligned = near.is_anchor and far.is_anchor and near.phase == far.phase
    return is_aligned and not line.is_free and all(map(ranges.use_sign, magnitudes))


def _square_difference(row: Row, buses: Buses, ranges: Ranges) -> None:
    """lower <= a |V| - b |U| <= upper is convex in the squares if the range holds zero."""
    (minus_b, u), (a, v) = sorted((k, monomial[0][0]) for monomial, k in varying(row.body))
    lower, above = row.limits()
    below = -lower
    if not (minus_b < 0 < a and 0 <= min(below, above) < math.inf):
        return
    rising, falling = add({}, single(v), a**2), add({}, single(u), minus_b**2)
    line = buses.between(buses.by_square[v], buses.by_square[u])
    row.lower, row.upper, row.is_reshaped = -math.inf, 0.0, True
    if below == above == 0:
        row.lower, row.body = 0.0, combine((1, rising), (-1, falling))
    elif below == above and line and _is_in_phase(line, ranges):
        # A DC line's current: its square is linear in W.
        row.body = combine((1, rising), (1, falling), (2 * a * minus_b, single(line.c)))
        row.upper = above**2
    else:
        # sqrt(left) <= sqrt(right) + room, squared.
        excesses = tuple(
            add(
                combine((1, left), (-1, right), (-2 * room, buses.symbols.power(right, 0.5))),
                constant(-(room**2)),
            )
            for room, left, right in ((above, rising, falling), (below, falling, rising))
            if room < math.inf
        )
        is_one_sided = len(excesses) == 1
        row.body = excesses[0] if is_one_sided else buses.symbols.function(_MAXIMUM, excesses)
