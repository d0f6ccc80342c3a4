"""Each line's admittance and ratio, from the coefficients of its flows.

They set the cones' difference basis and guide the choice of cuts. Any values would be valid.
"""

from __future__ import annotations

import cmath
import math
from collections import defaultdict

import numpy as np

from pyomo_opfcvx.relaxing.reading.buses import Buses, Line
from pyomo_opfcvx.relaxing.reading.rows import Row

Flow = tuple[float, float, float, float]  # coefficients of |V_near|², |V_far|², c and s


def estimate_lines(buses: Buses, rows: list[Row]) -> None:
    symbols, products = buses.symbols, set(buses.products())
    lines = [line for line in buses.lines.values() if line.admittance is None]
    line_of = {part: line for line in lines for part in (line.c, line.s)}
    flows: dict[Line, list[Flow]] = defaultdict(list)  # in forms that hold this line alone
    shares: dict[Line, list[float]] = defaultdict(list)  # in a bus's balance, or a current
    for polynomial in symbols.nested(row.body for row in rows if lines):
        slopes, unit = {}, 0.0
        for monomial, coefficient in polynomial.items():
            own = [symbol for symbol, p in monomial if symbol in products and p == 1]
            if len(own) == 1:
                slopes[own[0]] = coefficient
            elif (other := symbols.plain(monomial)) is not None and not symbols.is_integer(other):
                unit = max(unit, abs(coefficient))
        met = list(dict.fromkeys(line_of[symbol] for symbol in slopes if symbol in line_of))
        for line in met:
            own = [line.near.square, line.far.square, line.c, line.s]
            near, far, c, s = (slopes.get(symbol, 0.0) / (unit or 1) for symbol in own)
            if near and far:
                shares[line].append(math.sqrt(math.hypot(c, s) / 2))
            elif len(met) == 1 and (unit or near or far):
                flows[line].append((near, far, c, s))
            elif len(met) > 1:
                shares[line].append(math.hypot(c, s))
    for line in lines:
        line.ratio = _ratio(flows[line])
        line.admittance = _admittance(flows[line], line.ratio, max(shares[line], default=1.0))


def _ratio(flows: list[Flow]) -> complex:
    """The V_near / V_far at which nothing flows. With |V_far| = 1, it is c + js."""
    own = np.array([flow for flow in flows if flow[0] or flow[1]]).reshape(-1, 4)
    if len(own) >= 2 and (own[:, 0].any() and own[:, 1].any()):
        own = np.array(flows)
        square, c, s = np.linalg.lstsq(own[:, [0, 2, 3]], -own[:, 1], rcond=1e-9)[0]
        ratio = complex(c, s)
        if 0.5 < abs(ratio) < 2 and abs(abs(ratio) ** 2 - square) < 0.1:
            return ratio
    return 1.0


def _admittance(flows: list[Flow], ratio: complex, share: float) -> complex:
    """P and Q look alike, so the quarter turn is chosen that makes the line inductive."""
    near, far, c, s = max(flows, key=lambda flow: math.hypot(*flow[2:]), default=(0, 0, 0, 0))
    mutual = complex(c, -s) * ratio
    if not (near or far) or abs(mutual) < share / 2:
        return -1j * max(abs(mutual), share)
    angle = cmath.phase(mutual.conjugate() if near else mutual)
    return cmath.rect(abs(mutual), (angle + 1e-9) % (math.pi / 2) - math.pi / 2)
