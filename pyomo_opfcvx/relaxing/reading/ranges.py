"""The ranges that a model's bounds and constraints give its variables."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from pyomo_opfcvx.algebra.intervals import Interval, power_interval, product_interval
from pyomo_opfcvx.algebra.polynomials import Monomial, Polynomial, Symbols, varying
from pyomo_opfcvx.model.staleness import range_of
from pyomo_opfcvx.relaxing.reading.rows import Row

ANYTHING = -math.inf, math.inf
_ROUNDING = 1e-12
_INTEGER_SLACK = 1e-6
_FURTHEST = 4  # rows that a range is passed through


class Ranges:
    """It remembers where each range came from, so that a later change to that can be refused."""

    def __init__(self, symbols: Symbols, rows: Iterable[Row]) -> None:
        self.symbols = symbols
        self.stated: dict[int, Interval] = {}  # the bounds of new quantities, and implied signs
        self.relied_on: set[int] = set()
        self.signs_relied_on = symbols.signs_relied_on
        self._found: dict[int, Interval] = {}
        self._reasons: dict[int, list[tuple[Row | None, set[int]]]] = defaultdict(list)
        self.read_limits(rows)

    def read_limits(self, rows: Iterable[Row]) -> None:
        """Take the rows that limit one symbol, or its square."""
        limits = [row for row in rows if len(row.body) - (() in row.body) == 1]
        for exponent in (1, 2):
            for row in limits:
                ((monomial, slope),) = varying(row.body)
                if (symbol := self.symbols.plain(monomial, exponent)) is not None:
                    self._narrow_power(symbol, exponent, row.limits(slope), row, set())

    def declared(self, symbol: int) -> Interval:
        if symbol in self.stated:
            return self.stated[symbol]
        node = self.symbols.nodes[symbol]
        return range_of(node) if node is not None and node.is_variable_type() else ANYTHING

    def state(self, symbol: int, lower: float, upper: float = math.inf) -> None:
        """Give the symbol bounds in the relaxation, which hold at every point of the original."""
        least, most = self.declared(symbol)
        self.stated[symbol] = max(lower, least), min(upper, most)
        if symbol in self._found:
            least, most = self._found[symbol]
            self._found[symbol] = max(lower, least), min(upper, most)

    def imply(self, symbol: int, interval: Interval, by: set[int]) -> None:
        """Note a range that follows from other symbols' ranges."""
        self._narrow_power(symbol, 1, interval, None, by)

    def __getitem__(self, symbol: int) -> Interval:
        if (atom := self.symbols.atoms.get(symbol)) is None:
            return self._found.get(symbol) or self.declared(symbol)
        if atom.prototype is None:
            return self.of(atom.arguments[0])
        return (-1.0, 1.0) if atom.name in ("cos", "sin") else ANYTHING

    def of(self, polynomial: Polynomial) -> Interval:
        terms = [self._term(*term) for term in polynomial.items()]
        return sum(term[0] for term in terms), sum(term[1] for term in terms)

    def use(self, polynomial: Polynomial) -> Interval:
        """The range, for something that would be wrong if it were wider."""
        self.relied_on |= self.symbols.leaves(polynomial)
        return self.of(polynomial)

    def use_sign(self, symbol: int) -> bool:
        """Whether it is nonnegative, for something that would be wrong if it were not."""
        if self[symbol][0] >= 0:
            self.signs_relied_on.add(symbol)
        return self[symbol][0] >= 0

    def pinned(self, symbol: int) -> float | None:
        lower, upper = self[symbol]
        is_point = abs(upper - lower) <= _ROUNDING * min(abs(lower), abs(upper)) < math.inf
        return (lower + upper) / 2 if is_point else None

    def reasons(self, symbol: int) -> list[Row]:
        return [row for row, _ in self._reasons.get(symbol, ()) if row is not None]

    def sources(self) -> tuple[list[int], list[Row]]:
        """The symbols and rows behind all the ranges that were relied on."""
        queue, rows = sorted(self.relied_on), {}
        seen = set(queue)
        for symbol in queue:  # grows as it is read
            for row, others in self._reasons.get(symbol, ()):
                if row is not None:
                    rows[id(row)] = row
                queue += sorted(others - seen)
                seen |= others
        return queue, list(rows.values())

    def tighten(
        self, targets: Iterable[int], rows: list[Row], follow: Callable[[int], bool]
    ) -> None:
        """Pass ranges to the targets through nearby rows, over the symbols that it may follow."""
        if not (front := sorted(targets)):
            return
        rows_with: dict[int, list[Row]] = defaultdict(list)
        for row in rows:
            for symbol in self.symbols.leaves(row.body):
                rows_with[symbol].append(row)
        near: dict[int, Row] = {}
        reached = set(front)
        for _ in range(_FURTHEST):
            found = {id(r): r for symbol in front for r in rows_with[symbol] if id(r) not in near}
            near |= found
            met = self.symbols.leaves(m for row in found.values() for m in row.body) - reached
            front = sorted(filter(follow, met))
            reached.update(front)
        for row in [*reversed(near.values())] * 2:
            self._pass_through(row, reached)

    def _pass_through(self, row: Row, wanted: set[int]) -> None:
        terms = {monomial: self._term(monomial, k) for monomial, k in row.body.items()}
        # The sum of all terms but one, from running sums: subtracting would cancel digits.
        before, after = [(0.0, 0.0)], [(0.0, 0.0)]
        for sums, order in ((before, terms.values()), (after, reversed(terms.values()))):
            for low, high in order:
                sums.append((sums[-1][0] + low, sums[-1][1] + high))
        leaves = self.symbols.leaves(row.body)
        for k, (monomial, slope) in enumerate(row.body.items()):
            if len(monomial) == 1 and monomial[0][0] in wanted and monomial[0][1] in (1, 2):
                low, high = (a + b for a, b in zip(before[k], after[len(terms) - 1 - k]))
                room = product_interval((row.lower - high, row.upper - low), (1 / slope,) * 2)
                self._narrow_power(*monomial[0], room, row, leaves)

    def _narrow_power(
        self, symbol: int, exponent: float, room: Interval, row: Row | None, others: set[int]
    ) -> None:
        (lower, upper), (least, most) = room, self[symbol]
        if exponent == 2:
            upper = math.sqrt(max(upper, 0))
            lower = math.sqrt(lower) if lower > 0 and least >= 0 else -upper
        if self.symbols.is_whole(symbol):
            lower = math.ceil(lower - _INTEGER_SLACK) if math.isfinite(lower) else lower
            upper = math.floor(upper + _INTEGER_SLACK) if math.isfinite(upper) else upper
        lower, upper = max(lower, least), min(upper, most)
        # Rows that contradict each other stay in the model, where a solver can prove it.
        if lower <= upper and (lower, upper) != (least, most):
            self._found[symbol] = lower, upper
            self._reasons[symbol].append((row, others))

    def _term(self, monomial: Monomial, coefficient: float) -> Interval:
        interval = coefficient, coefficient
        for symbol, exponent in monomial:
            factor = self[symbol] if exponent == 1 else power_interval(self[symbol], exponent)
            interval = product_interval(interval, factor)
        return interval
