"""Convex envelopes for the terms that have no exact form: each gets a variable of its own."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np
from numpy.polynomial import Polynomial as Series
from pyomo.core.expr import Expr_ifExpression

from pyomo_opfcvx.algebra.intervals import Interval, power_interval, product_interval
from pyomo_opfcvx.algebra.polynomials import (
    Monomial,
    Polynomial,
    add,
    combine,
    constant,
    multiply,
    single,
)
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, NoForm
from pyomo_opfcvx.relaxing.reading.ranges import Ranges
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row

_TANGENTS = 256


class Envelopes:
    """Only the terms that power flow models are known to have are loosened; see `_is_known`."""

    def __init__(self, buses: Buses, ranges: Ranges, inputs: set[int]) -> None:
        self.buses, self.symbols, self.ranges, self.inputs = buses, buses.symbols, ranges, inputs
        self.rows: list[Row] = []
        self.meanings: dict[int, Polynomial] = {}  # what each new variable stands for
        self.squares = set(buses.by_square)  # and those of a branch-flow model
        self._products = set(buses.products())
        self._made: dict[Monomial, Polynomial] = {}
        self._switched: dict[tuple[int, float], Row] = {}  # multipliers of products, and a user
        self._row: Row

    def loosen(self, polynomial: Polynomial, row: Row) -> Polynomial:
        self._row = row
        has_others = not self.symbols.leaves(polynomial) - self.squares <= self.inputs
        return self._loosen(polynomial, has_others)

    def variable_for(self, polynomial: Polynomial, row: Row) -> int:
        """A variable that equals a linear polynomial."""
        self._row = row
        variable = self._new(polynomial, self.ranges.use(polynomial))
        self._require(combine((1, single(variable)), (-1, polynomial)), is_equation=True)
        return variable

    def _loosen(self, polynomial: Polynomial, has_others: bool) -> Polynomial:
        total: Polynomial = {}
        for monomial, coefficient in polynomial.items():
            steady = tuple(f for f in monomial if self.symbols.leaves([(f,)]) <= self.inputs)
            moving = tuple(factor for factor in monomial if factor not in steady)
            if self._is_known(moving, has_others):
                try:
                    value = self._linear(moving)
                except NoForm as refusal:
                    refusal.term = {monomial: coefficient}
                    raise
            else:
                value = constant(1.0)
                for symbol, exponent in moving:
                    factor = single(symbol)
                    atom = self.symbols.atoms.get(symbol)
                    # A branch that is not taken may lie outside its terms' domains.
                    if atom is not None and not isinstance(atom.prototype, Expr_ifExpression):
                        factor = self.symbols.rebuilt(symbol, lambda p: self._loosen(p, has_others))
                    value = multiply(
                        value, self.symbols.power(self.symbols.whole(factor), exponent)
                    )
            add(total, value, coefficient, steady)
        return self.symbols.opened(total)

    def _is_known(self, monomial: Monomial, has_others: bool) -> bool:
        """An integer times anything; a power of |V|; a device times a product; or a current."""
        symbols = self.symbols
        if not monomial or symbols.plain(monomial) is not None:
            return False
        rest = [(s, p) for s, p in monomial if not symbols.is_integer(s)]
        if len(rest) < len(monomial) and len(rest) <= 1:
            return True
        voltages = [(s, p) for s, p in rest if s in self.squares or s in self._products]
        if len(voltages) == len(rest) == 1:
            return voltages[0][0] in self.squares and has_others
        if not self._row.is_equation:
            return False
        if len(rest) == 1:  # sqrt((P² + Q²) / |V|²)
            inner = symbols.sum_in(rest[0][0]) or {}
            return rest[0][1] == 0.5 and bool(inner) and all(map(self._is_current, inner))
        return len(voltages) == 1 and (voltages[0][1] == 1 or voltages[0][0] in self.squares)

    def _is_current(self, monomial: Monomial) -> bool:
        below = [s for s, p in monomial if p == -1]
        is_ratio = sorted(p for _, p in monomial) == [-1, 2]
        return is_ratio and below[0] in self.squares

    def _linear(self, monomial: Monomial) -> Polynomial:
        if monomial not in self._made:
            if len(monomial) == 1:
                value = self._power(*monomial[0])
            elif self._is_current(monomial):
                value = self._current(monomial)
            else:
                value = self._product(monomial)
            self._made[monomial] = value
        return self._made[monomial]

    def _base(self, symbol: int) -> Polynomial:
        if symbol not in self.symbols.atoms:
            return single(symbol)
        if (inner := self.symbols.sum_in(symbol)) is None:
            raise NoForm("give the function a variable of its own")
        return combine(*((k, self._linear(m) if m else constant(1.0)) for m, k in inner.items()))

    def _power(self, symbol: int, exponent: float) -> Polynomial:
        """Between the curve and its chord."""
        base = self._base(symbol)
        if exponent == 1:
            return base
        low, high = self._finite_range(base)
        if self.symbols.is_whole(symbol) and (low, high) == (0, 1) and exponent > 0:
            return base
        if exponent % 1:
            low, high = max(low, 0.0), max(high, 0.0)  # the original is undefined elsewhere
        if (exponent < 0 and low <= 0) or (low < 0 and exponent % 2):
            raise NoForm(f"give {self.symbols.text(base)} a positive lower bound")
        if low == high:
            return constant(low**exponent)
        value = single(self._new(single(symbol, exponent), power_interval((low, high), exponent)))
        slope = (high**exponent - low**exponent) / (high - low)
        chord = combine((slope, base), (1, constant(low**exponent - slope * low)))
        sign = -1 if 0 < exponent < 1 else 1
        self._require(combine((sign, chord), (-sign, value)))
        if exponent == 0.5:  # quadratic, for solvers that have nothing else
            self._require(combine((1, base), (-1, multiply(value, value))))
        else:
            if self.symbols.slopes(base) != {symbol: 1} or self.ranges.declared(symbol)[0] < low:
                inner = self.variable_for(base, self._row)
                self.ranges.state(inner, low, high)
                base = single(inner)
            if exponent == -1:
                self._require(combine((1, multiply(value, base)), (-1, constant(1.0))))
            else:
                self._require(combine((sign, value), (-sign, self.symbols.power(base, exponent))))
        return value

    def _current(self, monomial: Monomial) -> Polynomial:
        """x² / |V|², in a rotated cone."""
        (below, _), (above, _) = sorted(monomial, key=lambda factor: factor[1])
        if not self.ranges.use_sign(below):
            raise NoForm(f"give {self.symbols.name(below)} a positive lower bound")
        self.ranges.state(below, 0.0)
        most = self.ranges.use({monomial: 1.0})[1]
        value = single(self._new({monomial: 1.0}, (0.0, most)))
        square = self.symbols.power(self._base(above), 2)
        self._require(combine((1, multiply(value, single(below))), (-1, square)))
        return value

    def _product(self, monomial: Monomial) -> Polynomial:
        """McCormick's four planes, which are exact where either factor is at a bound."""
        first = min(
            monomial, key=lambda f: (not self.symbols.is_integer(f[0]), f[0] in self._products)
        )
        rest = tuple(factor for factor in monomial if factor != first)
        x, y = self._linear((first,)), self._linear(rest)
        x_range, y_range = self._finite_range(x), self._finite_range(y)
        value = single(self._new({monomial: 1.0}, product_interval(x_range, y_range)))
        self._planes(value, x, x_range, y, y_range)
        if self.symbols.plain(rest) in self._products and x_range[0] >= 0:
            self._switched.setdefault(first, self._row)
        return value

    def _planes(
        self, value: Polynomial, x: Polynomial, x_range: Interval, y: Polynomial, y_range: Interval
    ) -> None:
        for i, a in enumerate(x_range):
            for j, b in enumerate(y_range):
                plane = combine((1, value), (-b, x), (-a, y), (a * b, constant(1.0)))
                self._require(add({}, plane, 1 if i == j else -1))

    def add_switched_cones(self) -> None:
        """z W is PSD too. Without that, a line that is half on could make power."""
        by_part = {part: line for line in self.buses.lines.values() for part in (line.c, line.s)}
        found = {
            (factor, by_part[other[0]]): None
            for monomial in self._made
            if len(monomial) == 2
            for factor, other in (monomial, monomial[::-1])
            if factor in self._switched and other[0] in by_part and other[1] == 1
        }
        for factor, line in found:
            self._row = self._switched[factor]
            products = line.near.square, line.far.square, line.c, line.s
            try:
                u, v, c, s = (self._linear(tuple(sorted((factor, (k, 1))))) for k in products)
            except NoForm:  # a product with no range has no envelope, and the cone is optional
                continue
            self._require(combine((1, multiply(u, v)), (-1, multiply(c, c)), (-1, multiply(s, s))))

    def tie_to_parent(self, bus: Bus, parent: Bus, angles: Interval, row: Row) -> None:
        """The convex hull of a tap or a shifter. Its range of angles is imposed like any line's."""
        self._row, line = row, self.buses.line(parent, bus)
        before, behind, c = single(parent.square), single(bus.square), single(line.c)
        if bus.shift:
            self._require(combine((1, before), (-1, behind)), is_equation=True)
            if (half := (angles[1] - angles[0]) / 2) < math.pi:
                middle = angles[0] + half
                facing = combine((math.cos(middle), c), (math.sin(middle), single(line.s)))
                self._require(add(facing, before, -math.cos(half)))
        elif bus.tap is not None:
            # With V = τ U: (τ - low)(high - τ) |U|² >= 0.
            low, high = self.ranges.use(single(*bus.tap))
            self._require(combine((low + high, c), (-1, behind), (-low * high, before)))
            # The user's own variable follows τ, so that its cost and its steps count.
            inner, exponent = self.symbols.sum_in(bus.tap[0]) or single(bus.tap[0]), bus.tap[1]
            square, product = (before, c) if exponent > 0 else (behind, c)
            ends = self.ranges.use(square)
            if self.symbols.slopes(inner) and math.isfinite(ends[1]):
                self._planes(product, inner, self.ranges.use(inner), square, ends)

    def tangents(self, polynomial: Polynomial, sign: float, row: Row) -> Polynomial:
        """Put tangents under the polynomials in one variable that are convex over its range."""
        self._row, symbols = row, self.symbols
        by_variable: dict[int, Polynomial] = defaultdict(dict)
        for monomial, coefficient in polynomial.items():
            if len(leaves := symbols.leaves([monomial])) == 1:
                by_variable[leaves.pop()][monomial] = coefficient
        for symbol, part in by_variable.items():
            low, high = self.ranges[symbol]
            if not -math.inf < low < high < math.inf:
                continue
            # Over [-1, 1], where high powers keep their digits.
            middle, half = (low + high) / 2, (high - low) / 2
            series = self._series(add({}, part, sign), Series([middle, half]))
            if series is None or series.degree() < 3:
                continue
            turns = np.clip(series.deriv(3).roots().real, -1, 1)
            if (
                series.deriv(2)(np.append(turns, [-1, 1])).min()
                < -1e-14 * np.abs(series.coef).sum()
            ):
                continue
            self.ranges.use(single(symbol))
            points = np.linspace(-1, 1, _TANGENTS)
            slopes, heights = series.deriv()(points) / half, series(points)
            unit = float(np.abs(slopes).max())
            highest = float(heights.max()) / unit
            height = single(self._new(add({}, part, sign / unit), (-math.inf, highest)))
            offsets = heights - slopes * (middle + half * points)
            for slope, offset in zip((slopes / unit).tolist(), (offsets / unit).tolist()):
                self._require(combine((1, height), (-slope, single(symbol)), (-offset, {(): 1.0})))
            polynomial = combine((1, polynomial), (-1, part), (sign * unit, height))
        return polynomial

    def _series(self, polynomial: Polynomial, variable: Series) -> Series | None:
        total = Series([0.0])
        for monomial, coefficient in polynomial.items():
            term = Series([coefficient])
            for symbol, exponent in monomial:
                factor: Series | None = variable
                if symbol in self.symbols.atoms:
                    inner = self.symbols.sum_in(symbol)
                    factor = None if inner is None else self._series(inner, variable)
                if factor is None or exponent not in range(1, 30):
                    return None
                term *= factor ** int(exponent)
            total += term
        return total

    def _finite_range(self, polynomial: Polynomial) -> Interval:
        if not all(map(math.isfinite, ends := self.ranges.use(polynomial))):
            raise NoForm(f"give {self.symbols.text(polynomial)} finite bounds")
        return ends

    def _new(self, meaning: Polynomial, ends: Interval) -> int:
        symbol = self.symbols.new(lambda: f"({self.symbols.text(meaning)})")
        self.meanings[symbol] = meaning
        self.ranges.state(symbol, *ends)
        return symbol

    def _require(self, polynomial: Polynomial, is_equation: bool = False) -> None:
        """polynomial >= 0"""
        upper = 0.0 if is_equation else math.inf
        self.rows.append(Row(self._row.source, 0.0, polynomial, upper, Fate.LIFTED))
