"""Split a Pyomo expression into its linear part and its nonlinear terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Objective, SOSConstraint, Suffix, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr import (
    DivisionExpression,
    EqualityExpression,
    Expr_ifExpression,
    InequalityExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    identify_variables,
)

from pyomo_opfcvx.arrays import Array, Sparse
from pyomo_opfcvx.errors import ModelError

Node = Any  # a Pyomo expression, variable, parameter or number


class Form:
    """constant + Σ values[k] x[columns[k]] + Σ coefficient * node over `terms`."""

    __slots__ = ("columns", "constant", "terms", "values")

    def __init__(
        self, columns: Sequence[int] = (), values: Sequence[float] = (), constant: float = 0.0
    ) -> None:
        self.columns, self.values, self.constant = list(columns), list(values), constant
        self.terms: list[tuple[float, Node]] = []

    def add(self, other: Form, scale: float = 1.0) -> Form:
        self.columns += other.columns
        self.values += [scale * v for v in other.values]
        self.terms += [(scale * coefficient, node) for coefficient, node in other.terms]
        self.constant += scale * other.constant
        return self

    def scaled(self, scale: float) -> Form:
        if self.terms:
            return Form().add(self, scale)
        return Form(self.columns, [scale * v for v in self.values], scale * self.constant)

    def merged(self) -> dict[int, float]:
        """The nonzero coefficient of each column."""
        total: dict[int, float] = {}
        for column, coefficient in zip(self.columns, self.values):
            total[column] = total.get(column, 0.0) + coefficient
        return {column: coefficient for column, coefficient in total.items() if coefficient}


class Columns:
    """Numbers the unfixed variables as they are met. Fixed ones count as constants."""

    def __init__(self) -> None:
        self.variables: list[VarData | None] = []  # None for an auxiliary column
        self.position: dict[int, int] = {}
        self._open_names: list[tuple[Node, float]] = []

    def __len__(self) -> int:
        return len(self.variables)

    def of(self, variable: VarData) -> int:
        column = self.position.get(id(variable))
        if column is None:
            column = self.position[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def auxiliary(self) -> Form:
        self.variables.append(None)
        return Form([len(self.variables) - 1], [1.0])

    def bounds(self) -> tuple[Array, Array]:
        pairs = [(None, None) if v is None else v.bounds for v in self.variables]
        lower, upper = np.array(pairs, dtype=float).reshape(-1, 2).T
        return np.where(np.isnan(lower), -inf, lower), np.where(np.isnan(upper), inf, upper)

    def interval(self, form: Form) -> tuple[float, float]:
        """The range of a linear form over the variables' bounds."""
        low = high = form.constant
        for column, coefficient in form.merged().items():
            variable = self.variables[column]
            lower, upper = (None, None) if variable is None else variable.bounds
            ends = [coefficient * (-inf if lower is None else lower)]
            ends.append(coefficient * (inf if upper is None else upper))
            low, high = low + min(ends), high + max(ends)
        return low, high

    def refuse_discrete(self, solver: str) -> None:
        for variable in self.variables:
            if variable is not None and not variable.is_continuous():
                raise ModelError(
                    f"variable {variable.name} is integer, which {solver} cannot handle; "
                    "fix it, or give it a continuous domain"
                )

    def form(self, node: Node, scale: float = 1.0) -> Form:
        form = Form()
        self.collect(node, scale, form)
        return form

    def constraint_form(self, constraint: Any) -> tuple[Form, float, float]:
        """Return (body, lower, upper), with the body that Pyomo's duals refer to."""
        relation = constraint.expr
        kind = relation.__class__
        if kind is EqualityExpression or kind is InequalityExpression:
            left, right = relation.args
            if right.__class__ is float and -inf < right < inf:
                return self.form(left), (right if kind is EqualityExpression else -inf), right
            if _may_vary(left) and _may_vary(right):
                form = self.form(left)
                self.collect(right, -1.0, form)
                return form, (0.0 if kind is EqualityExpression else -inf), 0.0
        lower, body, upper = constraint.to_bounded_expression(True)
        return self.form(body), -inf if lower is None else lower, inf if upper is None else upper

    def collect(self, node: Node, scale: float, form: Form) -> None:
        """Add scale * node to the form."""
        if isinstance(node, VarData):
            if node.fixed:
                form.constant += scale * constant_value(node)
            else:
                form.columns.append(self.of(node))
                form.values.append(scale)
        elif isinstance(node, SumExpression):
            position = self.position
            for term in node.args:
                # Nearly every term of a large model takes this short cut.
                if term.__class__ is MonomialTermExpression:
                    coefficient, variable = term.args
                    column = position.get(id(variable))
                    if column is not None and coefficient.__class__ is float:
                        form.columns.append(column)
                        form.values.append(scale * coefficient)
                        continue
                self.collect(term, scale, form)
        elif node.__class__ is PowExpression and scale and _is_plain_square(node):
            form.terms.append((scale, node))  # the other short cut: the terms of cones
        elif is_constant(node):
            form.constant += scale * constant_value(node)
        elif not scale:
            # The term is gone, but the model cannot be evaluated unless its variables get values.
            for variable in identify_variables(node, include_fixed=False):
                self.of(variable)
        elif node.is_named_expression_type():
            self._collect_named(node, scale, form)
        elif (inner := _scaled_argument(node)) is not None:
            self.collect(inner[1], scale * inner[0], form)
        else:
            form.terms.append((scale, node))

    def _collect_named(self, node: Node, scale: float, form: Form) -> None:
        """Queue nested ones, as a chain like level[t] = level[t - 1] + ... can be very deep."""
        self._open_names.append((node, scale))
        if len(self._open_names) == 1:
            try:
                for named, factor in self._open_names:  # grows as it is read
                    self.collect(named.expr, factor, form)
            finally:
                self._open_names.clear()


def is_constant(node: Node) -> bool:
    if isinstance(node, VarData):
        return node.fixed
    if node.__class__ in native_types or not node.is_potentially_variable():
        return True
    queue = list(node.args)
    for part in queue:  # breadth first, as a variable is usually near the top
        if isinstance(part, VarData):
            if not part.fixed:
                return False
        elif part.__class__ not in native_types and part.is_potentially_variable():
            queue += part.args
    return True


def constant_value(node: Node) -> float:
    try:
        number = node if node.__class__ in native_types else value(node, exception=False)
    except ArithmeticError:
        number = None
    if number is None or isinstance(number, complex) or number != number:
        raise ModelError(f"{node} should be a constant, but it has no value")
    return float(number)


def to_matrix(forms: Sequence[Form], width: int) -> tuple[Sparse, Array]:
    """The forms' linear parts as rows, and their constants."""
    pointers = np.cumsum([0, *(len(form.columns) for form in forms)])
    columns = np.fromiter(chain.from_iterable(form.columns for form in forms), int, pointers[-1])
    values = np.fromiter(chain.from_iterable(form.values for form in forms), float, pointers[-1])
    matrix = sp.csr_array((values, columns, pointers), shape=(len(forms), width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, np.array([form.constant for form in forms], dtype=float)


def active_constraints(model: Block) -> Iterator[Any]:
    """The active constraints, after refusing components that would otherwise be ignored."""
    if not isinstance(model, Block | BlockData):
        raise ModelError(f"the model is a {type(model).__name__}; pass a ConcreteModel or a Block")
    if not model.is_constructed():
        raise ModelError("the model is abstract; call create_instance() first")
    for block in model.block_data_objects(active=True):
        for component in block.component_objects(active=True, descend_into=False):
            if _would_be_ignored(component):
                raise ModelError(
                    f"component {component.name} is a {component.ctype.__name__}, which is not "
                    "supported; transform the model to plain constraints first"
                )
            _refuse_marks(component)
        if foreign := [v for v in vars(block).values() if hasattr(v, "_storage_key")]:
            raise ModelError(
                f"block {block.name} holds a pyomo.kernel {type(foreign[0]).__name__}, which "
                "would be ignored; use Constraint or PSDConstraint instead"
            )
    return model.component_data_objects(Constraint, active=True)


def active_objective(model: Block) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ModelError(f"the model has several active objectives ({names}); keep one")
    return objectives[0] if objectives else None


def _would_be_ignored(component: Any) -> bool:
    if component.ctype in (Block, Constraint, Objective, Suffix):
        return False
    unexpanded = component.ctype.__name__ in ("DerivativeVar", "Integral")
    return unexpanded or component.ctype is SOSConstraint or hasattr(component, "deactivate")


def _refuse_marks(component: Any) -> None:
    """Some conditions are only marks on plain components, which Pyomo's NL writer passes on."""
    marks = ("_complementarity", "_complementarity_type")
    if component.ctype is Constraint and any(hasattr(component, mark) for mark in marks):
        raise ModelError(
            f"constraint {component.name} is one side of a complementarity condition, which is "
            "not supported; use mpec.simple_disjunction and then gdp.bigm instead"
        )
    is_exported = component.ctype is Suffix and component.export_enabled()
    if is_exported and component.local_name == "sosno" and any(component.values()):
        raise ModelError(
            f"suffix {component.name} declares special ordered sets, which are not supported; "
            "write them with binary variables"
        )


def _is_plain_square(power: Node) -> bool:
    base, exponent = power.args
    return (
        exponent.__class__ is int and exponent == 2 and isinstance(base, VarData) and not base.fixed
    )


def _may_vary(node: Node) -> bool:
    return node.__class__ not in native_types and node.is_potentially_variable()


def _scaled_argument(node: Node) -> tuple[float, Node] | None:
    """(factor, argument) if the node only multiplies one of its arguments by a constant."""
    if isinstance(node, ProductExpression | MonomialTermExpression):
        left, right = node.args
        if is_constant(left):
            return constant_value(left), right
        if is_constant(right):
            return constant_value(right), left
    elif isinstance(node, PowExpression):
        if is_constant(node.args[1]) and (power := constant_value(node.args[1])) in (0, 1):
            return 1.0, node.args[0] if power else 1.0
    elif isinstance(node, NegationExpression):
        return -1.0, node.args[0]
    elif isinstance(node, DivisionExpression) and is_constant(node.args[1]):
        if not (divisor := constant_value(node.args[1])):
            raise ModelError(f"{node} divides by zero")
        return 1 / divisor, node.args[0]
    elif isinstance(node, Expr_ifExpression) and is_constant(node.args[0]):
        return 1.0, node.args[1 if value(node.args[0]) else 2]
    return None
