"""Variables that only name an expression in the voltages, and are substituted out."""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import cached_property
from itertools import chain

from pyomo_opfcvx.algebra.polynomials import (
    Monomial,
    Polynomial,
    Substitution,
    Symbols,
    add,
    varying,
)
from pyomo_opfcvx.relaxing.reading.ranges import ANYTHING, Ranges
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row

TRIGONOMETRIC = ("cos", "sin")


def solved_for(row: Row, symbol: int) -> Polynomial:
    """What an equation makes a symbol that it holds linearly."""
    rest = add(dict(row.body), {(): -row.upper})
    return add({}, rest, -1 / rest.pop(((symbol, 1),)))


class Definitions:
    def __init__(self, symbols: Symbols, ranges: Ranges, rows: list[Row]) -> None:
        self.symbols, self.ranges, self.rows = symbols, ranges, rows
        self.values: dict[int, Polynomial] = {}

    @cached_property
    def _slopes(self) -> list[tuple[Row, dict[int, float] | None]]:
        return [(row, self.symbols.slopes(row.body)) for row in self.rows if row.is_open]

    @cached_property
    def monomials(self) -> Counter[Monomial]:
        """Those of the nonlinear rows, at any depth."""
        nested = self.symbols.nested(row.body for row in self.nonlinear_rows())
        return Counter(chain.from_iterable(nested))

    def nonlinear_rows(self) -> list[Row]:
        return [row for row, slopes in self._slopes if slopes is None]

    def linear_equations(self) -> list[tuple[Row, dict[int, float]]]:
        return [(row, slopes) for row, slopes in self._slopes if slopes and row.is_equation]

    def is_continuous(self, symbol: int) -> bool:
        return symbol not in self.symbols.atoms and not self.symbols.is_integer(symbol)

    def is_fixed(self, symbol: int) -> bool:
        return (node := self.symbols.nodes[symbol]) is not None and node.fixed

    def family(self, symbol: int) -> int:
        """The same number for the members of one indexed Var."""
        return id(self.symbols.nodes[symbol].parent_component())

    def is_trigonometric(self, symbol: int) -> bool:
        return symbol in self.symbols.atoms and self.symbols.atoms[symbol].name in TRIGONOMETRIC

    def substitute(self, found: dict[int, tuple[Row, Polynomial]]) -> None:
        """Replace variables everywhere. Their bounds become rows on what replaces them."""
        if not found:
            return
        values = {symbol: value for symbol, (_, value) in found.items()}
        substitution = Substitution(self.symbols, values)
        for symbol, (row, _) in found.items():
            row.fate = Fate.ABSORBED
            if (ends := self.ranges.declared(symbol)) != ANYTHING:
                variable = self.symbols.nodes[symbol]
                self.rows.append(Row(variable, ends[0], values[symbol], ends[1], Fate.LIFTED))
        for row in self.rows:
            if row.is_open:
                row.substitute(substitution(row.body))
        self.values = {s: substitution(value) for s, value in self.values.items()} | values
        for name in ("_slopes", "monomials"):
            vars(self).pop(name, None)

    def substitute_independent(self, found: dict[int, tuple[Row, Polynomial]]) -> bool:
        """Substitute those whose values hold none of the others. Return whether there were any."""
        leaves = self.symbols.leaves
        ready = {s: pair for s, pair in found.items() if found.keys().isdisjoint(leaves(pair[1]))}
        self.substitute(ready)
        return bool(ready)

    def open_polar_factors(self) -> None:
        """Substitute factors of a polar term that have names, such as x == cos(a - b)."""
        while self.substitute_independent(self._named_factors()):
            pass
        while self.substitute_independent(self._named_differences()):
            pass

    def _named_factors(self) -> dict[int, tuple[Row, Polynomial]]:
        symbols, rows = self.symbols, self.nonlinear_rows()
        if not any(atom.name in TRIGONOMETRIC for atom in symbols.atoms.values()):
            return {}
        multiplied: set[int] = set()
        for monomial in self.monomials:
            if len(monomial) > 1:
                factors = [s for s, _ in monomial if not symbols.is_integer(s)]
                if sum(not self.is_fixed(s) for s in factors) > 1:
                    multiplied.update(factors)
        found: dict[int, tuple[Row, Polynomial]] = {}
        for row in rows:
            if row.is_homogeneous and len(terms := varying(row.body)) == 2:
                for monomial, _ in terms:
                    symbol = symbols.plain(monomial)
                    if symbol is not None and symbol in multiplied and self.is_continuous(symbol):
                        found.setdefault(symbol, (row, solved_for(row, symbol)))
        return found

    def _named_differences(self) -> dict[int, tuple[Row, Polynomial]]:
        """Equations d == a - b, where d is all that a sine or a cosine holds."""
        alone: set[int] = set()
        accompanied: set[int] = set()
        elsewhere: set[int] = set()
        for monomial in self.monomials:
            for symbol, exponent in monomial:
                if self.is_trigonometric(symbol):
                    leaves = self.symbols.atoms[symbol].leaves
                    (alone if len(leaves) == 1 else accompanied).update(leaves)
                elif len(monomial) > 1 or exponent != 1:
                    elsewhere.add(symbol)
        if not (alone := alone - accompanied):
            return {}
        found: dict[int, tuple[Row, Polynomial]] = {}
        for row, slopes in self.linear_equations():
            named, others = slopes.keys() & alone, slopes.keys() - alone
            if len(named) == 1 and 0 < len(others) <= 3 and others.isdisjoint(elsewhere):
                is_difference = len({slopes[s] > 0 for s in others}) == min(len(others), 2)
                if is_difference and any(map(self.is_continuous, others)):
                    found.setdefault(symbol := named.pop(), (row, solved_for(row, symbol)))
        return found

    def open_angles(self, angles: set[int]) -> None:
        """Substitute variables that name a sum of angles, only so as to limit it."""
        equations = [pair for pair in self.linear_equations() if not angles.isdisjoint(pair[1])]
        if not any(len(slopes) > 1 for _, slopes in equations):
            return
        uses: dict[int, list[Row]] = defaultdict(list)
        for row in self.rows:
            if row.is_open and len(leaves := self.symbols.leaves(row.body)) > 1:
                for symbol in leaves:
                    uses[symbol].append(row)
        found = {}
        for row, slopes in equations:
            others = [s for s in slopes if s not in angles and not self.is_fixed(s)]
            if len(others) == 1 and uses[others[0]] == [row] and self.is_continuous(others[0]):
                found[others[0]] = row, solved_for(row, others[0])
        self.substitute(found)
