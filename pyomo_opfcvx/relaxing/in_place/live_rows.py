"""Rewrite a row so that it follows its parameters, wherever its form does not hang on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from pyomo.common.numeric_types import native_types

from pyomo_opfcvx.algebra.expansion import Expander
from pyomo_opfcvx.algebra.forms import Node, constant_value, is_constant
from pyomo_opfcvx.algebra.polynomials import Polynomial, Substitution, add, constant, is_number
from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.staleness import inputs_of
from pyomo_opfcvx.relaxing.loosening.draft import holds_anyway, left_side, placeholder, row_relation
from pyomo_opfcvx.relaxing.reading.buses import NoForm
from pyomo_opfcvx.relaxing.reading.rows import Row
from pyomo_opfcvx.relaxing.rewriting.magnitude_limits import signed_square
from pyomo_opfcvx.relaxing.translation import Translation

Writer = Callable[[Callable[[int], Node]], Node]  # the symbols' nodes -> an expression
_ROUNDING = 1e-9


class LiveRows(Expander):
    """Parameters, fixed variables and named expressions without voltages are symbols here."""

    def __init__(self, translation: Translation) -> None:
        super().__init__(translation.symbols, lambda _: True)
        self.translation, self.inputs = translation, translation.rewriter.inputs
        self.retired = {id(self.symbols.nodes[symbol]) for symbol in translation.retired}
        self._holds: dict[int, bool] = {}
        self._numbers = Expander(self.symbols, lambda fixed: id(fixed) in self.retired)
        self._defined = Substitution(self.symbols, translation.definitions.values)
        self._pinned = Substitution(self.symbols, translation.pinned)

    def is_number(self, node: Node) -> bool:
        if node.__class__ in native_types:
            return True
        return not (node.is_expression_type() or node.is_component_type()) or node.is_constant()

    def is_leaf(self, node: Node) -> bool:
        if node.is_named_expression_type():
            return not self._holds_voltages(node)
        return not node.is_expression_type()

    def _holds_voltages(self, named: Node) -> bool:
        """From the inside out, so that a long chain of named expressions is read only once."""
        known, stack = self._holds, [named]
        while stack:
            inner, found, queue = [], False, [stack[-1].expr] if id(stack[-1]) not in known else []
            for node in queue:  # grows as it is read
                if node.__class__ in native_types:
                    continue
                if node.is_named_expression_type():
                    inner.append(node)
                elif node.is_expression_type():
                    queue += node.args
                found |= id(node) in self.retired or known.get(id(node), False)
            if unknown := [node for node in inner if id(node) not in known]:
                stack += unknown
            else:
                known.setdefault(id(stack.pop()), found)
        return known[id(named)]

    def opened(self, expression: Node) -> list[Node]:
        """The named expressions in it that hold voltages."""
        named = (node for node in inputs_of(expression) if node.is_named_expression_type())
        return [node for node in named if not self.is_leaf(node)]

    def row(self, row: Row) -> tuple[Writer, list[Node]]:
        """A way to write the row, and the inputs that this takes as they are now."""
        if not row.is_bounds and (inputs := list(inputs_of(row.source.expr))):
            for is_cautious in (False, True):
                try:
                    if (found := self._follow(row, is_cautious)) is not None:
                        return found[0], found[1] + self.opened(row.source.expr)
                except (NoForm, ModelError):
                    continue
            return self.plain(row), inputs
        return self.plain(row), []

    def plain(self, row: Row) -> Writer:
        if row.is_objective:
            return lambda node_of: self.symbols.expression(row.body, node_of)
        if holds_anyway(row):
            return lambda _: placeholder()
        # Only this side keeps the sign of the constraint's dual.
        defined = left_side(row, self.symbols)
        defined = defined if row.body.get(((defined, 1),)) == 1 else -1
        return lambda node_of: row_relation(row, self.symbols, node_of, defined)

    def named(self, expression: Node) -> Writer | None:
        """The same value in the products, if it has one."""
        try:
            body = self._defined(self.expand(expression))
            body = self._rewritten(self._fixed(body, self._in_waves(body)), False)
        except (NoForm, ModelError):
            return None
        return lambda node_of: self.symbols.expression(body, node_of)

    def _follow(self, row: Row, is_cautious: bool) -> tuple[Writer, list[Node]] | None:
        """The cautious way follows only the inputs that multiply no voltage."""
        symbols, translation = self.symbols, self.translation
        lower, written, upper = None, row.source.expr, None
        if not row.is_objective:
            lower, written, upper = row.source.to_bounded_expression()
        body = self._defined(self.expand(written))
        held = self._in_waves(body)
        if is_cautious:
            with_voltages = (m for m in body if translation.rewriter.holds_voltages({m: 1}))
            held |= self._inputs_in(with_voltages)
        frozen = [node for symbol in sorted(held) for node in inputs_of(symbols.nodes[symbol])]
        body = self._rewritten(self._fixed(body, held), row.is_equation)
        if row.is_reshaped:
            writer = self._squared(body, lower, upper, row)
            return None if writer is None else (writer, frozen)
        if row.has_envelopes:
            body = translation.envelopes.loosen(body, row)
        if is_number(body) or not _agree(self._fixed(body, self._inputs_in(body)), row.body):
            return None
        if row.is_objective:
            return lambda node_of: symbols.expression(body, node_of), frozen
        # A branch-flow equation has lost one side.
        if row.source.equality and not row.is_equation:
            lower, upper = (None, upper) if row.lower == -math.inf else (lower, None)

        def write(node_of: Callable[[int], Node]) -> Node:
            expression = symbols.expression(body, node_of)
            return (
                expression == upper
                if row.is_equation and row.source.equality
                else (lower, expression, upper)
            )

        return write, frozen

    def _rewritten(self, body: Polynomial, is_equation: bool) -> Polynomial:
        self._inputs_in(body)
        return self.translation.rewriter.rewrite(self._pinned(body), is_equation, True)

    def _squared(self, body: Polynomial, lower: Node, upper: Node, row: Row) -> Writer | None:
        """lower <= slope |V| + offset <= upper, squared whatever the signs."""
        symbols, squares = self.symbols, self.translation.buses.by_square
        if len(moving := symbols.leaves(body) - self.inputs) != 1 or not moving <= squares.keys():
            return None
        square = moving.pop()
        offset = {m: k for m, k in body.items() if square not in symbols.leaves([m])}
        slope = add({}, add(dict(body), offset, -1), by=((square, -0.5),))
        if square in symbols.leaves(slope) or not slope or row.is_objective:
            return None

        def write(node_of: Callable[[int], Node]) -> Node:
            shift, size = (symbols.expression(part, node_of) for part in (offset, slope))
            low, high = (
                None if end is None else signed_square(end - shift) for end in (lower, upper)
            )
            expression = signed_square(size) * node_of(square)
            return expression == high if row.source.equality else (low, expression, high)

        return write

    def _inputs_in(self, monomials: Iterable[tuple[tuple[int, float], ...]]) -> set[int]:
        """The symbols that stand for more than a free variable. The constant ones are noted."""
        found = set()
        for symbol in self.symbols.leaves(monomials):
            node = self.symbols.nodes[symbol]
            if node is not None and id(node) not in self.retired:
                if is_constant(node):
                    self.inputs.add(symbol)
                if symbol in self.inputs or not node.is_variable_type():
                    found.add(symbol)
        return found

    def _in_waves(self, body: Polynomial) -> set[int]:
        """The inputs in sines and cosines of voltages, which only numbers can stand for."""
        symbols, found = self.symbols, set()
        for polynomial in symbols.nested([body]):
            for symbol in {s for monomial in polynomial for s, _ in monomial}:
                if self.translation.definitions.is_trigonometric(symbol):
                    found |= self._inputs_in(symbols.atoms[symbol].arguments[0])
        return found

    def _fixed(self, body: Polynomial, held: set[int]) -> Polynomial:
        nodes = self.symbols.nodes
        values = {
            s: constant(constant_value(nodes[s]))
            if s in self.inputs
            else self._numbers.expand(nodes[s])
            for s in held
        }
        return Substitution(self.symbols, values)(body)


def _agree(first: Polynomial, second: Polynomial) -> bool:
    """Whether two rewritings gave the same row. Sums that were rounded apart count as different."""
    size = max(map(abs, second.values()), default=0.0)
    difference = add(dict(first), second, -1)
    return all(abs(k) <= _ROUNDING * size for k in difference.values())
