"""Refuse to solve a model whose derived constraints no longer follow from their sources."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import Block, Constraint, Var
from pyomo.core.expr import NumericValue

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.errors import ModelError

IDLE_SUFFIX = "_idle"


class Snapshot(NumericValue):
    """A constant that raises, when it is evaluated, if anything that it watches has changed.

    Every solver evaluates it on reading the model, and Pyomo clones and pickles it.
    """

    __slots__ = ("_advice", "_home", "_ranges", "_signs", "_states")

    def __init__(self, home: Block, advice: str) -> None:
        self._home, self._advice = home, advice
        self._states: list[tuple[Node, tuple[Any, ...]]] = []
        self._ranges: list[tuple[Node, float, float]] = []
        self._signs: list[Node] = []

    def forbid_changing(self, components: Iterable[Node]) -> None:
        self._states += [(component, self._state(component)) for component in components]

    def forbid_widening(self, variables: Iterable[Node]) -> None:
        self._ranges += [(variable, *range_of(variable)) for variable in variables]

    def forbid_negative(self, constraint: Node) -> None:
        """Let a constraint's lower limit follow its parameters, but not below zero."""
        self._signs.append(constraint)
        self.forbid_changing([constraint])

    def install(self, name: str) -> None:
        """As the bound of an idle variable, since some solvers know only Pyomo's own nodes."""
        self._home.add_component(name + IDLE_SUFFIX, idle := Var(initialize=0))
        idle.bounds = self, 1
        self._home.add_component(name, Constraint(expr=idle <= 2))

    def __call__(self, exception: bool = True) -> float:
        for component, before in self._states:
            if not all(map(_is_same, before, self._state(component))):
                raise ModelError(f"{component.name} has changed {self._advice}")
        for variable, lowest, highest in self._ranges:
            lower, upper = range_of(variable)
            if lower < lowest or upper > highest:
                raise ModelError(f"the range of {variable.name} has widened {self._advice}")
        for constraint in self._signs:
            if constraint.lb < 0:
                raise ModelError(f"the lower limit of {constraint.name} is negative {self._advice}")
        return -1.0

    @property
    def value(self) -> float:
        return self()

    def is_fixed(self) -> bool:
        return True

    def is_potentially_variable(self) -> bool:
        return False

    def _compute_polynomial_degree(self, values: Any) -> int:
        return 0

    def getname(self, *args: Any, **keywords: Any) -> str:
        return "unchanged"

    def __str__(self) -> str:
        return self.getname()

    def _state(self, component: Node) -> tuple[Any, ...]:
        if component.ctype is Constraint or component.parent_component() is None:
            return getattr(component, "expr", None), is_in_force(component, self._home)
        if component.is_variable_type():
            return component.fixed, component.value if component.fixed else 0, *component.bounds
        return (component.expr if component.is_named_expression_type() else component.value,)


def range_of(variable: Node) -> tuple[float, float]:
    """A variable's bounds, or its fixed value, which overrides them."""
    if variable.fixed and variable.value is None:
        raise ModelError(f"{variable.name} is fixed, but it has no value")
    lower, upper = (variable.value,) * 2 if variable.fixed else variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def is_in_force(constraint: Node, beside: Block) -> bool:
    """Whether a solver that is given the block `beside`, in its model, also gets the constraint."""
    shared = set(map(id, lineage(beside)))
    for block in lineage(constraint.parent_block()):
        if id(block) in shared:
            return constraint.active
        if not block.active:
            break
    return False


def lineage(block: Block | None) -> Iterator[Block]:
    """The block, and then its ancestors."""
    while block is not None:
        yield block
        block = block.parent_block()


def inputs_of(expression: Node) -> Iterator[Node]:
    """What a user can change in an expression: parameters, fixed variables and named parts."""
    queue = [expression]
    for node in queue:  # grows as it is read
        if node.__class__ in native_types:
            continue
        if node.is_expression_type():
            queue += node.args
        if node.is_named_expression_type() or (node.is_component_type() and node.is_fixed()):
            yield node


def _is_same(before: Any, now: Any) -> bool:
    return before is now or ({type(before), type(now)} <= native_types and before == now)
