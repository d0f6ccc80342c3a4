"""A model's constraints and objective, as polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from dataclasses import dataclass
from enum import Enum

from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.base.expression import NamedExpressionData
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

from pyomo_opfcvx.algebra.expansion import Expander
from pyomo_opfcvx.algebra.forms import Node, active_constraints, active_objective, constant_value
from pyomo_opfcvx.algebra.polynomials import Polynomial, Symbols, is_number
from pyomo_opfcvx.errors import ModelError

_TINY = 1e-9
_CANCELLED = 1e-11  # of the terms that were added


class Fate(Enum):
    KEPT = "kept"  # as it was written
    LIFTED = "lifted"  # rewritten in the products
    DEFINITION = "definition"  # it said what a product is, and the cones take its place
    ABSORBED = "absorbed"  # substituted into other rows, or imposed as an angle limit
    REFUSED = "refused"


@dataclass(eq=False, slots=True)
class Row:
    """lower <= body <= upper. The source is a constraint, a variable's bounds or the objective."""

    source: Node
    lower: float
    body: Polynomial
    upper: float
    fate: Fate = Fate.KEPT
    is_loosened: bool = False
    has_envelopes: bool = False
    is_reshaped: bool = False  # more was done to it than replacing its terms
    before: Polynomial | None = None  # the body in the voltages, until the identity is checked
    reason: str = ""  # for a refusal

    @property
    def is_equation(self) -> bool:
        return self.lower == self.upper

    @property
    def is_homogeneous(self) -> bool:
        """Whether it is an equation with no constant."""
        return self.lower == self.upper == self.body.get((), 0.0)

    @property
    def is_objective(self) -> bool:
        """An envelope of one of its terms has it as a source too, but has a limit."""
        return self.lower == -math.inf and self.upper == math.inf and self.source.ctype is Objective

    @property
    def is_bounds(self) -> bool:
        return self.source.ctype is Var

    @property
    def is_open(self) -> bool:
        """Whether it is still a row of the relaxation."""
        return self.fate is Fate.KEPT or self.fate is Fate.LIFTED

    @property
    def title(self) -> str:
        if self.is_bounds:
            return f"the {'fixed value' if self.source.fixed else 'range'} of {self.source.name}"
        return f"{self.source.ctype.__name__.lower()} {self.source.name}"

    def limits(self, slope: float = 1.0) -> tuple[float, float]:
        """The range of x, if the body is its constant plus slope * x."""
        offset = self.body.get((), 0.0)
        ends = (self.lower - offset) / slope, (self.upper - offset) / slope
        return ends if slope > 0 else (ends[1], ends[0])

    def change(self, body: Polynomial) -> None:
        if body is not self.body:
            self.body, self.fate = body, Fate.LIFTED

    def refuse(self, reason: str) -> None:
        self.fate, self.reason, self.is_loosened = Fate.REFUSED, f"{self.title} {reason}", False

    def leave_out(self) -> None:
        self.fate, self.is_loosened = Fate.ABSORBED, True

    def substitute(self, body: Polynomial, is_change: bool = True) -> None:
        """Take the body that a substitution gave."""
        before = self.body
        if is_change:
            self.change(body)
        self.body = body
        if body is not before:
            self.leave_out_if_cancelled(lambda: _largest(before))

    def leave_out_if_cancelled(self, size: Callable[[], float]) -> None:
        """Of a redundant row only rounding is left, which would be a new and false constraint.

        `size` gives that of the terms that were added up.
        """
        if min(map(abs, self.limits())) < _TINY and not is_number(self.body):
            left = _largest(self.body)
            if left < _TINY and left < _CANCELLED * size():
                self.leave_out()


def read_rows(model: Block, symbols: Symbols, skipped: Container[int]) -> list[Row]:
    """The active constraints whose ids are not skipped, and last the objective, if there is one."""
    named = set(symbols.position)
    constraints = [c for c in active_constraints(model) if id(c) not in skipped]
    for variable in model.component_data_objects(Var):
        symbols.of(variable)  # so that symbols are in the order in which they were declared
    may_be_voltages: dict[int, bool] = {}

    def is_symbol(fixed: Node) -> bool:
        """A fixed voltage is easier to recognise as a variable. A Var of loads is only numbers."""
        component = fixed.parent_component()
        if id(component) not in may_be_voltages:
            may_be_voltages[id(component)] = component is not None and (
                len(component) == 1 or not all(v.fixed for v in component.values())
            )
        constant_value(fixed)  # it must have one
        return may_be_voltages[id(component)] or id(fixed) in named or not fixed.is_continuous()

    expander = Expander(symbols, is_symbol)
    objective = active_objective(model)
    return [_read(expander, part) for part in [*constraints, objective] if part is not None]


def _largest(polynomial: Polynomial) -> float:
    return max((abs(k) for monomial, k in polynomial.items() if monomial), default=0.0)


def _term_size(expander: Expander, node: Node) -> float:
    """About the largest coefficient that multiplying out would give, if nothing cancelled."""
    if isinstance(node, ProductExpression):
        return math.prod(_term_size(expander, factor) for factor in node.args)
    if isinstance(node, DivisionExpression):
        return _term_size(expander, node.args[0]) / _term_size(expander, node.args[1])
    if isinstance(node, SumExpression | NegationExpression | NamedExpressionData):
        return max((_term_size(expander, term) for term in node.args), default=0.0)
    return max(map(abs, expander.expand(node).values()), default=0.0)


def _read(expander: Expander, source: Node) -> Row:
    lower, upper = -math.inf, math.inf
    try:
        if source.ctype is Constraint:
            least, body, most = source.to_bounded_expression()
            lower = lower if least is None else constant_value(least)
            upper = upper if most is None else constant_value(most)
        else:
            body = source.expr
        row = Row(source, lower, expander.expand(body), upper)
        row.leave_out_if_cancelled(lambda: _term_size(expander, body))
        return row
    except RecursionError:
        raise ModelError(
            f"{source.name} is nested too deeply to read; give its inner parts variables"
        ) from None
    except ValueError as error:
        raise ModelError(f"in {source.name}, {error}") from None
