"""Build Pyomo components from arrays, without the cost of operator overloading."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint, Set, Var
from pyomo.core.expr import InequalityExpression, LinearExpression, MonomialTermExpression

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.arrays import Array, Sparse


def row_terms(matrix: Sparse, variables: Sequence[Node]) -> list[list[Node]]:
    """The terms of each entry of `matrix @ variables`."""
    matrix = matrix.tocsr(copy=True)
    matrix.eliminate_zeros()
    operands = map(variables.__getitem__, matrix.indices.tolist())
    terms = list(map(MonomialTermExpression, zip(matrix.data.tolist(), operands)))
    return [terms[start:end] for start, end in pairwise(matrix.indptr.tolist())]


def row_sums(matrix: Sparse, variables: Sequence[Node]) -> list[Node]:
    return list(map(LinearExpression, row_terms(matrix, variables)))


def at_most(bodies: Iterable[Node], limits: Array) -> list[Node]:
    return [InequalityExpression(sides, False) for sides in zip(bodies, limits.tolist())]


def as_set(index: Any) -> Set:
    return index if isinstance(index, Set) else Set(initialize=list(index))


def add_variables(
    block: Block, name: str, index: Any, lower: Array | None = None, upper: Array | None = None
) -> list[Node]:
    block.add_component(name, component := Var(as_set(index)))
    variables = list(component.values())
    for side, bounds in (("lower", lower), ("upper", upper)):
        if bounds is not None:
            for k in np.flatnonzero(np.isfinite(bounds)).tolist():
                setattr(variables[k], side, bounds.item(k))
    return variables


def add_constraints(
    block: Block,
    name: str,
    index: Any,
    relations: Iterable[Node],
    kind: type = Constraint,
    **keywords: Any,
) -> None:
    """Add one constraint for each member of the index, in order."""
    block.add_component(name, component := kind(as_set(index), **keywords))
    for key, relation in zip(component.index_set(), relations, strict=True):
        component[key] = relation


def set_values(variables: Iterable[Node], values: Array) -> None:
    for variable, number in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(number, True)


def get_values(variables: Iterable[Node]) -> Array:
    return np.array([variable.value for variable in variables], dtype=float)
