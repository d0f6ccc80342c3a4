"""Rewrite expressions in voltage magnitudes over the squared magnitudes, exactly."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from numbers import Real

from pyomo.core import sqrt
from pyomo.core.expr import NumericValue, PowExpression, UnaryFunctionExpression
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_opfcvx.algebra.forms import Node, constant_value, is_constant
from pyomo_opfcvx.algebra.polynomials import Expander, Polynomial, is_identical, multiply
from pyomo_opfcvx.model.staleness import inputs_of
from pyomo_opfcvx.relaxing.magnitudes import Magnitudes


class Squaring(Expander):
    """A voltage variable that has no form in the squares is left in the result.

    Within a monomial, the id of a squared voltage stands for its root.
    """

    def __init__(self, networks: Sequence[Magnitudes]) -> None:
        self._frozen: list[Node] = []
        self._square_of: dict[int, Node] = {}
        self._partner: dict[int, Node] = {}  # vr <-> vj
        self._axes: set[int] = set()  # each vj that is fixed at zero
        self._factors: dict[int, Node] = {}  # what an id in a monomial stands for
        for network in networks:
            for magnitude, square in network.squares.values():
                self._square_of[id(magnitude)], self._factors[id(square)] = square, square
            self._axes |= set(map(id, network.axes))
            for vr, vj, square in network.parts:
                self._square_of |= {id(vr): square, id(vj): square}
                self._partner |= {id(vr): vj, id(vj): vr}
                self._factors |= {id(vr): vr, id(vj): vj, id(square): square}
        free = [v for network in networks for v in network.site.voltage_variables if not v.fixed]
        super().__init__(set(map(id, free)) & set(self._square_of))

    def rewrite(self, expression: Node) -> Node:
        return self._assemble(self._in_magnitudes(expression))

    def relation(self, constraint: Node) -> Node:
        """The constraint over the squares. A linear limit on one or two magnitudes is squared."""
        lower, body, upper = constraint.to_bounded_expression()
        terms = self._in_magnitudes(body)
        slopes = [(a, self._factors[key[0]]) for key, a in terms.items() if self._is_root(key)]
        if len(slopes) == len(terms.keys() - {()}) and all(map(is_constant, terms.values())):
            limits = [None if end is None else end - terms.get((), 0) for end in (lower, upper)]
            if len(slopes) == 1:
                ((slope, square),) = slopes
                low, high = (None if end is None else signed_square(end) for end in limits)
                return _between(low, signed_square(slope) * square, high, constraint.equality)
            if len(slopes) == 2 and (found := _difference_limit(slopes, *limits)) is not None:
                self._frozen += inputs_of(constraint.expr)
                return found
        return _between(lower, self._assemble(terms), upper, constraint.equality)

    def take_dependencies(self) -> tuple[list[Node], list[Node]]:
        """Since the last call: inputs read as numbers, and named expressions that were opened."""
        taken = self._frozen, self.opened
        self._frozen, self.opened = [], []
        return taken

    def expand(self, node: Node) -> Polynomial:
        if id(node) in self.variable_ids and id(node) not in self._partner:
            return {(id(self._square_of[id(node)]),): 1}
        return super().expand(node)

    def expand_function(self, node: Node) -> Polynomial:
        is_root = isinstance(node, UnaryFunctionExpression) and node.getname() == "sqrt"
        if not is_root and not (isinstance(node, PowExpression) and is_constant(node.args[1])):
            if not all(isinstance(argument, Real | NumericValue) for argument in node.args):
                return {(): node}
            return {(): node.create_node_with_local_data(tuple(map(self.rewrite, node.args)))}
        base, exponent = self._in_magnitudes(node.args[0]), 0.5 if is_root else node.args[1]
        if is_identical(exponent, 2) and any(len(monomial) == 1 for monomial in base):
            return multiply(base, base)
        (monomial, coefficient), *others = base.items()
        if not others and is_identical(coefficient, 1) and len(set(monomial)) == 1:
            root, power = monomial[:1], exponent * len(monomial)
            if self._is_root(root):
                is_linear = is_identical(power, 1)
                return {root: 1} if is_linear else {(): self._factors[root[0]] ** (power / 2)}
        return {(): self._assemble(base) ** exponent}

    def _is_root(self, monomial: tuple[int, ...]) -> bool:
        return len(monomial) == 1 and monomial[0] not in self._partner

    def _in_magnitudes(self, expression: Node) -> Polynomial:
        """Expand, and replace a vr² + a vj² by a |V|²."""
        terms = self.expand(expression)
        for monomial in list(terms):
            if len(monomial) == 2 and monomial[0] == monomial[1] and monomial[0] in self._partner:
                twin = (id(self._partner[monomial[0]]),) * 2
                if twin in terms and is_identical(terms[monomial], terms[twin]):
                    whole = (id(self._square_of[monomial[0]]),) * 2
                    terms[whole] = terms.get(whole, 0) + terms.pop(twin)
                    del terms[monomial]
        # The fixed vj of a reference bus must not hide that the rest is a square.
        if () in terms and self._is_fixed_zero(terms[()]):
            terms = {key: a for key, a in terms.items() if key} or terms
        return terms

    def _is_fixed_zero(self, node: Node) -> bool:
        only_axes = is_constant(node) and all(id(part) in self._axes for part in inputs_of(node))
        return only_axes and constant_value(node) == 0

    def _assemble(self, terms: Polynomial) -> Node:
        return sum(coefficient * self._monomial(key) for key, coefficient in terms.items())

    def _monomial(self, ids: tuple[int, ...]) -> Node:
        parts = [self._factors[key] for key in ids if key in self._partner]
        powers = Counter(key for key in ids if key not in self._partner)
        if len(powers) == 2 and powers.total() == 2:
            return math.prod(parts) * sqrt(math.prod(self._factors[key] for key in powers))
        return math.prod([*parts, *(self._factors[key] ** (n / 2) for key, n in powers.items())])


def signed_square(number: Node) -> Node:
    """It rises with its argument, so it keeps an inequality whatever the signs of its sides."""
    return number * abs(number)


def _between(lower: Node, body: Node, upper: Node, is_equality: bool) -> Node:
    return body == upper if is_equality else (lower, body, upper)


def _difference_limit(slopes: list[tuple[Node, Node]], lower: Node, upper: Node) -> Node | None:
    """lower <= a |V| - b |U| <= upper, which is convex in the squares if the range holds zero."""
    numbers = [(constant_value(slope), square) for slope, square in slopes]
    (minus_b, u), (a, v) = sorted(numbers, key=lambda pair: pair[0])
    below = math.inf if lower is None else -constant_value(lower)
    above = math.inf if upper is None else constant_value(upper)
    if not (minus_b < 0 < a and 0 <= min(below, above) < math.inf):
        return None
    rising, falling = a**2 * v, minus_b**2 * u
    if below == above == 0:
        return rising == falling
    # sqrt(left) <= sqrt(right) + room, squared.
    excesses = [
        left - right - room**2 - (2 * room * sqrt(right) if room else 0)
        for room, left, right in ((above, rising, falling), (below, falling, rising))
        if room < math.inf
    ]
    return (excesses[0] if len(excesses) == 1 else MaxExpression(excesses)) <= 0
