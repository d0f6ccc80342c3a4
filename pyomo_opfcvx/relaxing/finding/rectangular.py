"""Rectangular voltages: pairs of variables that can be turned together without changing a row."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_opfcvx.algebra.polynomials import (
    Monomial,
    Polynomial,
    add,
    combine,
    constant,
    multiply,
    single,
    varying,
)
from pyomo_opfcvx.relaxing.finding.definitions import Definitions
from pyomo_opfcvx.relaxing.reading.buses import Buses
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row

Pair = tuple[int, int]
_LARGEST_PRODUCT = 10_000  # of two sums that is multiplied out, in terms


class Quadratic(NamedTuple):
    """The terms x * y of one polynomial, as coefficients[x][y] and coefficients[y][x]."""

    coefficients: dict[int, dict[int, float]]
    is_equation: bool


def has_products(model: Definitions, taken: set[int]) -> bool:
    """A quick test, which spares a polar model the search."""
    leaves = model.symbols.leaves
    return any(len(m) > 1 and taken.isdisjoint(leaves([m])) for m in model.monomials)


def quadratics(model: Definitions, rows: list[Row], taken: set[int]) -> list[Quadratic]:
    """The quadratic parts of the rows, and of what is nested in them, outside taken symbols."""
    equations = {id(row.body) for row in rows if row.is_equation}
    pairs: dict[Monomial, Pair | None] = {}
    found = []
    for polynomial in model.symbols.nested(row.body for row in rows):
        table: dict[int, dict[int, float]] = defaultdict(dict)
        for monomial, coefficient in _multiplied_out(model, polynomial).items():
            if monomial not in pairs:
                pairs[monomial] = _pair(model, monomial, taken)
            if (pair := pairs[monomial]) is not None:
                x, y = pair
                table[x][y] = table[y][x] = table[x].get(y, 0.0) + coefficient
        if table:
            found.append(Quadratic(dict(table), id(polynomial) in equations))
    return found


def _multiplied_out(model: Definitions, polynomial: Polynomial) -> Polynomial:
    symbols, total = model.symbols, constant(0.0)
    if symbols.atoms.keys().isdisjoint(s for monomial in polynomial for s, _ in monomial):
        return polynomial
    for monomial, coefficient in polynomial.items():
        product, rest = constant(coefficient), []
        for symbol, exponent in monomial:
            inner = symbols.sum_in(symbol) if exponent == 1 else None
            is_linear = inner and symbols.slopes(inner) and not symbols.is_integer(symbol)
            if inner and is_linear and len(product) * len(inner) <= _LARGEST_PRODUCT:
                product = multiply(product, inner)
            else:
                rest.append((symbol, exponent))
        add(total, product, 1.0, tuple(rest))
    return total


def _pair(model: Definitions, monomial: Monomial, taken: set[int]) -> Pair | None:
    """The two continuous factors, apart from a switch, a fixed status or a tap below the line."""
    if not taken.isdisjoint(model.symbols.leaves([monomial])):
        return None
    factors = [s for s, p in monomial if p in (1, 2) for _ in range(int(p))]
    factors = list(filter(model.is_continuous, factors))
    if len(factors) > 2:
        factors = [s for s in factors if not model.is_fixed(s)]
    is_ratio = any(p < 0 and model.symbols.sum_in(s) for s, p in monomial) and any(
        p == 2 for s, _ in monomial for inner in model.symbols.sum_in(s) or () for _, p in inner
    )
    return (factors[0], factors[1]) if len(factors) == 2 and not is_ratio else None


def floors(model: Definitions) -> dict[Pair, float]:
    """The pairs whose modulus is kept away from zero, as a voltage's is and a current's is not."""
    found: dict[Pair, float] = {}
    for row, pair, exponent, slope, rest in _moduli(model):
        low, high = model.ranges.of(rest)
        least = (row.lower - high if slope > 0 else row.upper - low) / slope
        if 0 < least < math.inf:
            found[pair] = max(least ** (1 / exponent), found.get(pair, 0.0))
    return found


def _moduli(model: Definitions) -> Iterator[tuple[Row, Pair, float, float, Polynomial]]:
    """The short rows slope * |x + jy|**exponent + rest."""
    symbols = model.symbols

    def squares(polynomial: Polynomial) -> Iterator[tuple[Pair, float]]:
        by_slope = defaultdict(list)
        for monomial, slope in polynomial.items():
            if (symbol := symbols.plain(monomial, 2)) is not None:
                by_slope[slope].append(symbol)
        return (((min(own), max(own)), k) for k, own in by_slope.items() if len(own) == 2)

    for row in model.nonlinear_rows():
        if len(row.body) > 4 or len(terms := varying(row.body)) > 3:
            continue
        for (x, y), slope in squares(row.body):
            rest = combine((1, row.body), (-slope, single(x, 2)), (-slope, single(y, 2)))
            yield row, (x, y), 2, slope, rest
        for monomial, slope in terms:
            inner = symbols.sum_in(monomial[0][0]) or {}
            if len(monomial) == 1 and monomial[0][1] == 0.5 and len(inner) == 2:
                for pair, weight in squares(inner):
                    rest = add(dict(row.body), {monomial: -slope})
                    yield row, pair, 1, slope * math.sqrt(abs(weight)), rest


def name_moduli(model: Definitions, buses: Buses) -> None:
    """Substitute a variable v that v² == e² + f², or its root, makes a bus's magnitude."""
    symbols, found = model.symbols, {}
    for row, (x, y), exponent, slope, rest in _moduli(model):
        is_bus = x in buses.by_part and buses.by_part[x] is buses.by_part.get(y)
        if is_bus and row.is_homogeneous and len(terms := varying(rest)) == 1:
            ((monomial, weight),) = terms
            symbol = symbols.plain(monomial, exponent)
            if symbol is None or symbol in buses.variables or not model.is_continuous(symbol):
                continue
            if weight * slope < 0 and (exponent == 1 or model.ranges.use_sign(symbol)):
                modulus = symbols.power(single(x, 2) | single(y, 2), 0.5)
                found[symbol] = row, add({}, modulus, (-slope / weight) ** (1 / exponent))
    model.substitute(found)


def find_rectangular(
    model: Definitions, buses: Buses, forms: list[Quadratic], floor: dict[Pair, float]
) -> None:
    """Which part is the real one matters only between neighbours, so it spreads from one bus."""
    partner = _partners(forms, floor)
    forms_with: dict[int, list[Quadratic]] = defaultdict(list)
    for form in forms:
        for symbol, row in form.coefficients.items():
            if len(row) > (symbol in row):
                forms_with[symbol].append(form)

    def neighbours(real: int, imaginary: int) -> Iterator[Pair]:
        """e x + f y is the real part of (e + jf) conj(x + jy), so x + jy turns with e + jf."""
        for form in forms_with[real]:
            opposite = form.coefficients.get(imaginary, {})
            for x, weight in form.coefficients[real].items():
                if x in buses.variables or x in (real, imaginary):
                    continue
                others = [partner[x]] if x in partner else [y for y in opposite if y not in partner]
                matches = [y for y in others if math.isclose(abs(opposite.get(y, 0)), abs(weight))]
                if len(matches) == 1 and (y := matches[0]) != x and y not in buses.variables:
                    yield (x, y) if weight * opposite[y] > 0 else (y, x)

    def is_voltage(pair: Pair) -> bool:
        is_in_a_product = any(form.is_equation for symbol in pair for form in forms_with[symbol])
        return any(neighbours(*pair)) or (pair in floor and is_in_a_product)

    starts = sorted((x, y) for x, y in partner.items() if x < y)
    queue = [bus.parts for bus in buses.all if bus.parts is not None]
    for start in [None, *sorted(starts, key=lambda pair: pair not in floor)]:
        if start is not None and buses.variables.isdisjoint(start) and is_voltage(start):
            buses.add_rectangular(*start)
            queue.append(start)
        while queue:
            for pair in neighbours(*queue.pop()):
                buses.add_rectangular(*pair)
                queue.append(pair)
    # A bus that no line reaches is known by the company that its variables keep.
    families = {model.family(symbol) for symbol in buses.by_part}
    for pair in floor:
        if buses.variables.isdisjoint(pair) and families.issuperset(map(model.family, pair)):
            buses.add_rectangular(*pair)


def _partners(forms: list[Quadratic], floor: dict[Pair, float]) -> dict[int, int]:
    """Two parts of a voltage have the same coefficients in every row, but for their signs."""
    votes: Counter[Pair] = Counter(dict.fromkeys(floor, len(forms)))
    for form in forms:
        alike = defaultdict(list)
        for symbol, row in form.coefficients.items():
            size = sum(map(abs, row.values()))
            alike[len(row), f"{row.get(symbol, 0):.9e} {size:.9e}"].append(symbol)
        for group in alike.values():
            if len(group) == 2 and group[1] not in form.coefficients[group[0]]:
                votes[min(group), max(group)] += 1
    partner: dict[int, int] = {}
    for (x, y), _ in votes.most_common():
        if x not in partner and y not in partner:
            partner[x], partner[y] = y, x
    return partner


def orient(model: Definitions, buses: Buses) -> None:
    """Make an anchor of each bus that is held on a line through the origin."""
    held: dict[int, tuple[float, float]] = {}  # by real part: a direction in the plane
    for row, slopes in model.linear_equations():
        bus = buses.by_part.get(next(iter(slopes)))
        if bus is not None and bus.parts is not None and slopes.keys() == set(bus.parts):
            real, imaginary = bus.parts
            if row.is_homogeneous and real not in held:
                held[real], row.fate = (slopes[imaginary], -slopes[real]), Fate.ABSORBED
    for bus in buses.all:
        if bus.parts is None:
            continue
        real, imaginary = bus.parts
        x, y = map(model.ranges.pinned, bus.parts)
        if real in held:
            x, y = held[real]
        elif x is None and y == 0:
            x = 1.0
        elif y is None and x == 0:
            y = 1.0
        if x is None or y is None or x == y == 0:
            continue
        if real not in held:
            model.ranges.use(
                {((s, 1),): 1 for s in bus.parts if model.ranges.pinned(s) is not None}
            )
        del buses.by_angle[imaginary], buses.by_magnitude[real]
        kept, size = (real, x) if abs(x) >= 1e-3 * abs(y) else (imaginary, y)
        bus.magnitude, bus.angle = kept, None
        bus.phase, bus.base = math.atan2(y / size, x / size), abs(size) / math.hypot(x, y)
        buses.by_magnitude[kept] = bus
        for part, share in zip(bus.parts, (x, y)):
            buses.known_parts[part] = add({}, single(kept), share / size)
