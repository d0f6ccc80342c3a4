"""Check each rewritten row against its original at a random point. A wrong one is refused."""

from __future__ import annotations

import math
import random

from pyomo_opfcvx.algebra.polynomials import Point
from pyomo_opfcvx.relaxing.reading.buses import Buses
from pyomo_opfcvx.relaxing.reading.ranges import Ranges
from pyomo_opfcvx.relaxing.reading.rows import Row

_TOLERANCE = 1e-9  # of the sum of the terms' sizes
_ATTEMPTS = 4  # a point may lie outside a function's domain


def product_values(buses: Buses, point: Point) -> None:
    """Give the point the products of its voltages."""
    for bus in buses.all:
        if not bus.is_given:
            point[bus.square] = abs(buses.voltage(bus, point)) ** 2
    for line in [*buses.lines.values(), *buses.idle_lines.values()]:
        if not line.near.is_given:
            product = buses.product(line, point)
            point[line.c], point[line.s] = product.real, product.imag


def check_identities(buses: Buses, ranges: Ranges, rows: list[Row]) -> None:
    rows = [row for row in rows if row.before is not None and row.is_open]
    for seed in range(_ATTEMPTS):
        if not rows:
            break
        point, undefined = _random_point(buses, ranges, random.Random(seed)), []
        for row in rows:
            before, after = point.terms(row.before or {}), point.terms(row.body)
            error, size = abs(sum(before) - sum(after)), sum(map(abs, before + after))
            if math.isnan(error):
                undefined.append(row)
            elif error > _TOLERANCE * size:
                row.refuse("lost too many digits when it was rewritten in W; rescale it")
        rows = undefined


def _random_point(buses: Buses, ranges: Ranges, generator: random.Random) -> Point:
    def draw(symbol: int) -> float:
        if symbol in buses.known_angles:
            return buses.known_angles[symbol].phase / buses.radians[symbol]
        if symbol in buses.known_parts and symbol not in buses.by_magnitude:
            return point.value(buses.known_parts[symbol])
        lower, upper = ranges[symbol]
        if not -1e6 < lower <= upper < 1e6:
            lower = max(lower, min(0.5, upper - 1))
            upper = lower + 1
        return generator.uniform(lower, upper)

    point = Point(buses.symbols, draw)
    product_values(buses, point)
    return point
