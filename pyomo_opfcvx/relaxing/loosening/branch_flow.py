"""P² + Q² = l v, the one nonconvex equation of a branch-flow model, becomes a cone."""

from __future__ import annotations

import math
from collections import defaultdict

from pyomo_opfcvx.algebra.polynomials import (
    Polynomial,
    Symbols,
    add,
    combine,
    multiply,
    single,
    varying,
)
from pyomo_opfcvx.algebra.psd import MinorConstraint
from pyomo_opfcvx.relaxing.finding.real import BranchCone, branch_cone
from pyomo_opfcvx.relaxing.loosening.envelopes import Envelopes
from pyomo_opfcvx.relaxing.reading.buses import NoForm
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row
from pyomo_opfcvx.relaxing.rewriting.magnitude_limits import signed_square


def norm_side(row: Row, symbols: Symbols) -> float:
    """If an equation makes a variable the size of a flow, the flow's coefficient; or else zero."""

    def are_squares(polynomial: Polynomial) -> bool:
        return len(polynomial) > 1 and all(len(m) == 1 and m[0][1] == 2 for m in polynomial)

    for sign in (1.0, -1.0) if row.is_homogeneous else ():
        flow = {m: k for m, k in varying(row.body) if sign * k > 0}
        others = [m for m, _ in varying(row.body) if m not in flow]
        if len(others) != 1 or not flow:
            continue
        (symbol, exponent), *factors = min(flow)
        is_root = len(flow) == 1 and exponent == 0.5 and not factors
        squares = (symbols.sum_in(symbol) or {}) if is_root else flow
        if are_squares(squares) and symbols.plain(others[0], 1 if is_root else 2) is not None:
            return sign
    return 0.0


class BranchFlow:
    def __init__(self, rows: list[Row], envelopes: Envelopes) -> None:
        self.envelopes, self.ranges = envelopes, envelopes.ranges
        self.symbols = symbols = envelopes.symbols
        self.quotients = {row for row in rows if row.is_equation and self._take_quotient(row)}
        self._has_lines = bool(envelopes.buses.lines)
        self._signed: list[tuple[Row, BranchCone]] = []  # those with nonnegative factors
        found = [
            (row, cone)
            for row in rows
            if not isinstance(row.source.parent_component(), MinorConstraint)
            and (cone := branch_cone(symbols, row)) is not None
            and cone.factor[1] == 1
            and (len(cone.squares) > 1 or not self._has_lines)
            and not symbols.is_integer(cone.factor[0])
        ]
        # With a set voltage the product is linear, and only its company says what it is.
        has_products = any(varying(cone.rest) for _, cone in found)
        self.cones = [
            (row, cone)
            for row, cone in found
            if varying(cone.rest) or (has_products and row.is_equation and len(cone.squares) > 1)
        ]
        self._factors: set[int] = set()  # squared currents and voltages
        for _, cone in self.cones:
            self._factors |= {cone.factor[0], *(s for m in cone.rest for s, p in m if p == 1)}
        envelopes.squares |= set(filter(self._is_voltage, self._factors))

    def find_far_ends(self, rows: list[Row]) -> None:
        """A leaf's voltage is in no cone, but shares a Var or a voltage drop with one that is."""
        symbols, squares = self.symbols, self.envelopes.squares
        known = {s for s in squares if symbols.nodes[s] is not None}
        if self._has_lines or not known:
            return
        families = {id(symbols.nodes[s].parent_component()) for s in known}
        for row in rows:
            slopes = (symbols.slopes(row.body) or {}) if row.is_equation else {}
            signs = {slopes[s] > 0 for s in slopes.keys() & known}
            for symbol in filter(self._is_voltage, symbols.leaves(row.body)):
                node = symbols.nodes[symbol]
                is_across = symbol in slopes and (slopes[symbol] < 0) in signs
                if is_across or (node is not None and id(node.parent_component()) in families):
                    squares.add(symbol)

    def open_roots(self, row: Row) -> bool:
        """Square a limit on sqrt(v) or sqrt(l), and multiply out (sqrt(v) - 1)². True if it did."""
        symbols, squares = self.symbols, self.envelopes.squares
        terms, before = varying(row.body), row.body
        if len(terms) == 1 and not row.is_objective:
            symbol = symbols.plain(terms[0][0], 0.5)
            if symbol is not None and (symbol in squares or symbol in self._factors):
                row.lower, row.upper = map(signed_square, row.limits(terms[0][1]))
                row.change(single(symbol))
                row.is_reshaped = True
                return True
        for monomial, weight in terms:
            (symbol, exponent), *others = monomial
            inner = symbols.sum_in(symbol) if exponent == 2 and not others else None
            if inner and all(symbols.plain(m, 0.5) in squares for m, _ in varying(inner)):
                body = add(dict(row.body), {monomial: -weight})
                row.change(add(body, multiply(inner, inner), weight))
        return row.body is not before

    def _is_voltage(self, symbol: int) -> bool:
        is_plain = symbol not in self.symbols.atoms and not self.symbols.is_integer(symbol)
        return is_plain and self.ranges[symbol][0] > 0

    def _take_quotient(self, row: Row) -> bool:
        """l = (P² + Q²) / v is the same cone. In a longer row, the envelopes take it."""
        ratios = [m for m in row.body if sorted(p for _, p in m) == [-1, 2]]
        below = {s for monomial in ratios for s, p in monomial if p < 0}
        if len(ratios) < 2 or len(below) > 1 or not self._is_voltage(voltage := min(below)):
            return False
        self.envelopes.squares.add(voltage)
        terms = varying(row.body)
        others = [self.symbols.plain(m) for m, _ in terms if m not in ratios]
        if not row.is_homogeneous or len(others) != 1 or others[0] in (None, voltage):
            return True
        row.change(multiply(dict(terms), single(voltage)))
        row.lower, row.upper, row.is_reshaped = 0.0, 0.0, True
        return False

    def relax(self) -> None:
        for row, cone in self.cones:
            try:
                self._relax(row, cone)
            except NoForm as refusal:
                if row.is_equation:
                    term = self.symbols.text(multiply(single(*cone.factor), cone.rest))
                    reason = f"is a cone only if both factors of {term} are nonnegative"
                    row.refuse(f"{reason}; {refusal.advice}")

    def _relax(self, row: Row, cone: BranchCone) -> None:
        symbols, ranges, envelopes = self.symbols, self.ranges, self.envelopes
        factors = [single(cone.factor[0]), cone.rest]
        if all(ranges.of(factor)[1] <= 0 for factor in factors):
            return
        least = [ranges.of(factor)[0] for factor in factors]
        # Their product is a sum of squares, so if one is positive the other cannot be negative.
        if max(least) <= 0 and min(least) < 0:
            raise NoForm("give the voltage a positive lower bound")
        for factor, low in zip(factors, least):
            if low > 0 or max(least) <= 0:
                ranges.relied_on |= symbols.leaves(factor)
        is_plain = True
        for k, factor in enumerate(factors):
            if len(factor) == 1 and (symbol := symbols.plain(min(factor))) is not None:
                if min(factor.values()) < 0:
                    raise NoForm("write it with a positive voltage and current")
                ranges.state(symbol, 0.0)
            elif varying(factor):
                linear = envelopes.loosen(factor, row)
                if symbols.slopes(linear) is None:
                    raise NoForm("give each a variable of its own")
                row.is_loosened |= linear != symbols.opened(factor)
                ranges.state(symbol := envelopes.variable_for(linear, row), 0.0)
                factors[k], is_plain = single(symbol), False
        self._signed.append((row, cone))
        row.is_loosened |= row.is_equation and self._has_lines
        if not is_plain:
            row.body = combine((1, cone.squares), (-1, multiply(*factors)))
            row.lower, row.upper, row.fate, row.is_reshaped = -math.inf, 0.0, Fate.LIFTED, True
        elif row.is_equation:
            row.fate = Fate.LIFTED
            if row.body[next(iter(cone.squares))] > 0:
                row.lower = -math.inf
            else:
                row.upper = math.inf

    def current_limits(self, rows: list[Row]) -> dict[int, float]:
        """A bound on each l that has none, which a valid lower bound needs.

        The voltage drop says |z|² l = v_j - v_i + 2 (r P + x Q), and the cone lets P and Q grow
        only like the root of l.
        """
        symbols, ranges = self.symbols, self.ranges
        equations = defaultdict(list)
        for row in rows if self.cones else ():
            if row.is_equation and (slopes := symbols.slopes(row.body)):
                for symbol in slopes:
                    equations[symbol].append((row, slopes))
        limits: dict[int, float] = {}
        for row, cone in self._signed:
            current, voltage = cone.factor[0], cone.rest
            if ranges[current][1] < math.inf and len(voltage) == 1:
                ((monomial, weight),) = voltage.items()
                if (other := symbols.plain(monomial)) is not None:
                    current, voltage = other, {((current, 1),): weight}
            if row.is_open and ranges[current][1] == math.inf:
                growth = self._growth(cone.squares, ranges.of(voltage)[1])
                found = (self._limit(current, growth, *pair) for pair in equations[current])
                if (limit := min(found, default=math.inf)) < math.inf:
                    limits[current] = limit
        return limits

    def _growth(self, squares: Polynomial, voltage: float) -> dict[int, tuple[float, float]]:
        """For the flows x in a cone, the A and B in |x| <= A sqrt(l) + B."""
        growth = {}
        for ((symbol, _),), weight in squares.items():
            inner = self.symbols.sum_in(symbol) or single(symbol)
            for flow, slope in (self.symbols.slopes(inner) or {}).items():
                rest = self.ranges.of(combine((1, inner), (-slope, single(flow))))
                if (offset := max(map(abs, rest))) < math.inf:
                    growth[flow] = math.sqrt(voltage / weight) / abs(slope), offset / abs(slope)
        return growth

    def _limit(
        self,
        current: int,
        growth: dict[int, tuple[float, float]],
        row: Row,
        slopes: dict[int, float],
    ) -> float:
        on_root, steady = 0.0, abs(row.limits()[1])
        for symbol, slope in slopes.items():
            if symbol != current:
                size = max(map(abs, self.ranges[symbol]))
                a, b = (0.0, size) if size < math.inf else growth.get(symbol, (0.0, size))
                on_root, steady = on_root + abs(slope) * a, steady + abs(slope) * b
        own = abs(slopes[current])
        return 1.01 * ((on_root + math.sqrt(on_root**2 + 4 * own * steady)) / (2 * own)) ** 2
