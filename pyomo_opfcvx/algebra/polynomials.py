"""Sums of products of powers, over numbered symbols.

A symbol is a Pyomo variable, a new quantity, or an *atom*: a function of other polynomials, or
a sum that is kept whole so that its powers and products need not be multiplied out. Exponents
may be any real numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from pyomo.core import sqrt
from pyomo.core.expr import (
    Expr_ifExpression,
    ExternalFunctionExpression,
    LinearExpression,
    MonomialTermExpression,
    PowExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.errors import ModelError

Monomial = tuple[tuple[int, float], ...]  # (symbol, exponent), by ascending symbol
Polynomial = dict[Monomial, float]  # with no zero coefficient

SUM = "sum"
_LONGEST_TEXT = 100


class Atom(NamedTuple):
    name: str
    arguments: tuple[Polynomial, ...]
    prototype: Node  # a Pyomo node of the same function; None for a sum
    leaves: frozenset[int]


def single(symbol: int, exponent: float = 1) -> Polynomial:
    return {((symbol, exponent),): 1.0}


def constant(number: float) -> Polynomial:
    return {(): number} if number else {}


def times(first: Monomial, second: Monomial) -> Monomial:
    if not first or not second:
        return first or second
    if first[-1][0] < second[0][0]:
        return first + second
    exponents = dict(first)
    for symbol, exponent in second:
        exponents[symbol] = exponents.get(symbol, 0) + exponent
    return tuple(sorted(factor for factor in exponents.items() if factor[1]))


def add(total: Polynomial, other: Polynomial, scale: float = 1.0, by: Monomial = ()) -> Polynomial:
    """Add `scale * by * other` to the total, in place."""
    for monomial, coefficient in other.items():
        key = times(by, monomial) if by else monomial
        if number := total.get(key, 0.0) + scale * coefficient:
            total[key] = number
        else:
            total.pop(key, None)
    return total


def combine(*terms: tuple[float, Polynomial]) -> Polynomial:
    total: Polynomial = {}
    for scale, polynomial in terms:
        add(total, polynomial, scale)
    return total


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for monomial, coefficient in first.items():
        add(total, second, coefficient, monomial)
    return total


def is_number(polynomial: Polynomial) -> bool:
    return len(polynomial) == (() in polynomial)


def varying(polynomial: Polynomial) -> list[tuple[Monomial, float]]:
    return [term for term in polynomial.items() if term[0]]


class Symbols:
    def __init__(self) -> None:
        self.nodes: list[Node] = []  # None for an atom or a new quantity
        self.atoms: dict[int, Atom] = {}
        self.position: dict[int, int] = {}  # by the id of a node
        self.nonnegative: set[int] = set()  # beyond what variables' bounds say
        self.signs_relied_on: set[int] = set()
        self._labels: dict[int, Callable[[], str]] = {}
        self._known_atoms: dict[object, int] = {}

    def of(self, node: Node) -> int:
        if (symbol := self.position.get(id(node))) is None:
            symbol = self.position[id(node)] = len(self.nodes)
            self.nodes.append(node)
        return symbol

    def new(self, label: Callable[[], str]) -> int:
        """A new quantity. Pyomo's names are slow to make, so its own is made on demand."""
        self._labels[len(self.nodes)] = label
        self.nodes.append(None)
        return len(self.nodes) - 1

    def is_integer(self, symbol: int) -> bool:
        """Whether it is an integer variable, or an atom of nothing else."""
        if symbol in self.atoms:
            return all(map(self.is_integer, self.atoms[symbol].leaves))
        node = self.nodes[symbol]
        return node is not None and node.is_variable_type() and not node.is_continuous()

    def is_whole(self, symbol: int) -> bool:
        """Whether it is a variable with only whole values, unlike one in steps of 0.25."""
        return (
            symbol not in self.atoms and self.is_integer(symbol) and self.nodes[symbol].is_integer()
        )

    def plain(self, monomial: Monomial, exponent: float = 1) -> int | None:
        """The symbol, if the monomial is this power of one that is not an atom."""
        if len(monomial) == 1 and monomial[0][1] == exponent and monomial[0][0] not in self.atoms:
            return monomial[0][0]
        return None

    def slopes(self, polynomial: Polynomial) -> dict[int, float] | None:
        """The coefficient of each symbol, if the polynomial is linear."""
        found, atoms = {}, self.atoms
        for monomial, coefficient in polynomial.items():
            if monomial:
                symbol, exponent = monomial[0]
                if exponent != 1 or len(monomial) > 1 or symbol in atoms:
                    return None
                found[symbol] = coefficient
        return found

    def leaves(self, monomials: Iterable[Monomial]) -> set[int]:
        """The symbols at the bottom of a polynomial, or of some monomials."""
        found = {symbol for monomial in monomials for symbol, _ in monomial}
        for symbol in found & self.atoms.keys():
            found.remove(symbol)
            found |= self.atoms[symbol].leaves
        return found

    def nested(self, polynomials: Iterable[Polynomial]) -> Iterator[Polynomial]:
        """The polynomials, then the arguments of their atoms at any depth, once for each atom."""
        queue, seen = list(polynomials), set()
        for polynomial in queue:  # grows as it is read
            yield polynomial
            for monomial in polynomial:
                for symbol, _ in monomial:
                    if symbol in self.atoms and symbol not in seen:
                        seen.add(symbol)
                        queue += self.atoms[symbol].arguments

    def sum_in(self, symbol: int) -> Polynomial | None:
        atom = self.atoms.get(symbol)
        return atom.arguments[0] if atom is not None and atom.prototype is None else None

    def whole(self, polynomial: Polynomial) -> Polynomial:
        """The same value as one term."""
        return polynomial if len(polynomial) <= 1 else single(self._atom(SUM, (polynomial,), None))

    def opened(self, polynomial: Polynomial) -> Polynomial:
        """The same value, without brackets round sums that stand alone."""
        alone = [m for m in polynomial if len(m) == 1 and m[0][1] == 1 and self.sum_in(m[0][0])]
        if not alone:
            return polynomial
        total = {monomial: k for monomial, k in polynomial.items() if monomial not in alone}
        for monomial in alone:
            add(total, self.atoms[monomial[0][0]].arguments[0], polynomial[monomial])
        return self.opened(total)

    def power(self, base: Polynomial, exponent: float) -> Polynomial:
        if exponent in (0, 1):
            return base if exponent else constant(1.0)
        if is_number(base):
            return constant(_apply(math.pow, base.get((), 0.0), exponent))
        if len(base) == 1:
            ((monomial, coefficient),) = base.items()
            is_bare = len(monomial) == 1 and monomial[0][1] == 1
            if exponent % 1 == 0 or (
                coefficient > 0 and (is_bare or all(self._is_unsigned(s) for s, _ in monomial))
            ):
                if exponent % 1 and not is_bare:  # sqrt(x²) is x only while x is not negative
                    self.signs_relied_on.update(symbol for symbol, _ in monomial)
                raised = tuple((symbol, own * exponent) for symbol, own in monomial)
                return self.opened({raised: _apply(math.pow, coefficient, exponent)})
        return single(self._atom(SUM, (base,), None), exponent)

    def function(self, prototype: Node, arguments: tuple[Polynomial, ...]) -> Polynomial:
        if isinstance(prototype, Expr_ifExpression) and is_number(arguments[0]):
            return arguments[1 if arguments[0] else 2]
        if all(map(is_number, arguments)):
            numbers = [argument.get((), 0.0) for argument in arguments]
            return constant(_apply(prototype._apply_operation, _with_text(prototype, numbers)))
        if isinstance(prototype, PowExpression) and is_number(arguments[1]):
            return self.power(arguments[0], arguments[1].get((), 0.0))
        name = prototype.getname() if prototype.is_numeric_type() else "condition"
        if isinstance(prototype, ExternalFunctionExpression):
            name = f"external {name}"  # one that is called cos need not be the cosine
        return single(self._atom(name, arguments, prototype))

    def rebuilt(self, symbol: int, change: Callable[[Polynomial], Polynomial]) -> Polynomial:
        """An atom, with each of its arguments changed."""
        atom = self.atoms[symbol]
        arguments = tuple(map(change, atom.arguments))
        return arguments[0] if atom.prototype is None else self.function(atom.prototype, arguments)

    def expression(self, polynomial: Polynomial, node_of: Callable[[int], Node]) -> Node:
        """The polynomial in Pyomo, over the nodes that stand for its symbols."""
        linear, others = [], []
        for monomial, coefficient in polynomial.items():
            if not monomial:
                linear.append(coefficient)
            elif (symbol := self.plain(monomial)) is None:
                product = self._product(monomial, node_of)
                others.append(product if coefficient == 1 else coefficient * product)
            elif (node := node_of(symbol)).is_variable_type():
                linear.append(MonomialTermExpression((coefficient, node)))
            else:
                others.append(coefficient * node)
        if not others:
            return polynomial.get((), 0.0) if is_number(polynomial) else LinearExpression(linear)
        return SumExpression(others + linear) if len(polynomial) > 1 else others[0]

    def text(self, polynomial: Polynomial) -> str:
        terms = []
        for monomial, coefficient in list(polynomial.items())[:_LONGEST_TEXT]:
            factors = [self.name(s) + ("" if p == 1 else f"**{p:g}") for s, p in monomial]
            if abs(coefficient) != 1 or not factors:
                factors.insert(0, f"{abs(coefficient):.4g}")
            terms.append(("- " if coefficient < 0 else "+ ") + "*".join(factors))
        text = " ".join(terms).removeprefix("+ ") or "0"
        return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."

    def name(self, symbol: int) -> str:
        if (atom := self.atoms.get(symbol)) is not None:
            function = "" if atom.prototype is None else atom.name
            return f"{function}({', '.join(map(self.text, atom.arguments))})"
        return self._labels[symbol]() if symbol in self._labels else self.nodes[symbol].name

    def _is_unsigned(self, symbol: int) -> bool:
        if (node := self.nodes[symbol]) is None or symbol in self.nonnegative:
            return symbol in self.nonnegative
        if not node.is_variable_type():
            return False
        lowest = node.value if node.fixed else node.lb
        return lowest is not None and lowest >= 0

    def _atom(self, name: str, arguments: tuple[Polynomial, ...], prototype: Node) -> int:
        # Only these are known to hold nothing but their name and their arguments.
        is_plain = prototype is None or isinstance(prototype, UnaryFunctionExpression)
        key = name if is_plain else id(prototype), *(frozenset(a.items()) for a in arguments)
        if (symbol := self._known_atoms.get(key)) is None:
            symbol = self._known_atoms[key] = len(self.nodes)
            leaves = frozenset().union(*map(self.leaves, arguments))
            self.nodes.append(None)
            self.atoms[symbol] = Atom(name, arguments, prototype, leaves)
        return symbol

    def _product(self, monomial: Monomial, node_of: Callable[[int], Node]) -> Node:
        """Written as the conic rules know it: a geometric mean as one root, and x²/y as such."""
        factors = [(self._factor(symbol, node_of), exponent) for symbol, exponent in monomial]
        if len(factors) == 1:
            return _raised(*factors[0])
        roots = [node for node, exponent in factors if exponent == 0.5]
        if len(roots) == 2 and all(self._is_unsigned(s) for s, p in monomial if p == 0.5):
            factors = [f for f in factors if f[1] != 0.5] + [(roots[0] * roots[1], 0.5)]
        steady = math.prod(_raised(*f) for f in factors if _is_steady(f[0]))
        moving = [factor for factor in factors if not _is_steady(factor[0])]
        above = math.prod(_raised(node, p) for node, p in moving if p > 0)
        return steady * (above / math.prod(_raised(node, -p) for node, p in moving if p < 0))

    def _factor(self, symbol: int, node_of: Callable[[int], Node]) -> Node:
        if (atom := self.atoms.get(symbol)) is None:
            return node_of(symbol)
        arguments = [self.expression(argument, node_of) for argument in atom.arguments]
        if atom.prototype is None:
            return arguments[0]
        return atom.prototype.create_node_with_local_data(_with_text(atom.prototype, arguments))


class Substitution:
    """Replaces symbols by polynomials, inside atoms too."""

    def __init__(self, symbols: Symbols, replacements: Mapping[int, Polynomial]) -> None:
        self.symbols, self.replacements = symbols, replacements
        self._atoms: dict[int, Polynomial | None] = {}

    def __call__(self, polynomial: Polynomial) -> Polynomial:
        """The same object, if nothing in it is replaced."""
        symbols = self.symbols
        if self.replacements.keys().isdisjoint(symbols.leaves(polynomial)):
            return polynomial
        total: Polynomial = {}
        for monomial, coefficient in polynomial.items():
            product, kept = constant(coefficient), []
            for symbol, exponent in monomial:
                if (value := self._value(symbol)) is None:
                    kept.append((symbol, exponent))
                else:
                    product = multiply(product, symbols.power(value, exponent))
            add(total, product, 1.0, tuple(kept))
        return symbols.opened(total)

    def _value(self, symbol: int) -> Polynomial | None:
        if (atom := self.symbols.atoms.get(symbol)) is None:
            return self.replacements.get(symbol)
        if symbol not in self._atoms:
            value = None
            if not self.replacements.keys().isdisjoint(atom.leaves):
                value = self.symbols.whole(self.symbols.rebuilt(symbol, self))
            self._atoms[symbol] = value
        return self._atoms[symbol]


class Point(dict[int, float]):
    """The symbols' values, each found when it is first needed. Outside a domain they are NaN."""

    def __init__(self, symbols: Symbols, value_of: Callable[[int], float]) -> None:
        super().__init__()
        self._symbols, self._value_of = symbols, value_of

    def __missing__(self, symbol: int) -> float:
        if (atom := self._symbols.atoms.get(symbol)) is None:
            value = self._value_of(symbol)
        elif atom.prototype is None:
            value = self.value(atom.arguments[0])
        else:
            numbers = list(map(self.value, atom.arguments))
            try:
                value = _apply(atom.prototype._apply_operation, _with_text(atom.prototype, numbers))
            except ModelError:
                value = math.nan
        self[symbol] = value
        return value

    def terms(self, polynomial: Polynomial) -> list[float]:
        terms = []
        try:
            for monomial, term in polynomial.items():
                for symbol, exponent in monomial:
                    term *= self[symbol] if exponent == 1 else math.pow(self[symbol], exponent)
                terms.append(term)
        except (ArithmeticError, ValueError):
            return [math.nan]
        return terms

    def value(self, polynomial: Polynomial) -> float:
        return sum(self.terms(polynomial), 0.0)


def _with_text(prototype: Node, arguments: list[Node]) -> tuple[Node, ...]:
    """An external function's text arguments, for which zeros have stood in, are put back."""
    texts = {k: written for k, written in enumerate(prototype.args) if isinstance(written, str)}
    return tuple(texts.get(k, argument) for k, argument in enumerate(arguments))


def _apply(function: Callable[..., float], *arguments: object) -> float:
    try:
        return float(function(*arguments))
    except (ArithmeticError, TypeError, ValueError):
        raise ModelError("it divides by zero, or takes a function outside its domain") from None


def _raised(node: Node, exponent: float) -> Node:
    if exponent == 0.5:
        return sqrt(node)
    return node if exponent == 1 else node ** (exponent if exponent % 1 else int(exponent))


def _is_steady(node: Node) -> bool:
    return not node.is_potentially_variable()
