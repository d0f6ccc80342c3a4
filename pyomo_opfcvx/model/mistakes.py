"""What a block says when it is used in a way that cannot work."""

from __future__ import annotations

from difflib import get_close_matches
from typing import Any

from pyomo.core import Block, value
from pyomo.core.base.constraint import IndexedConstraint
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.var import IndexedVar

from pyomo_opfcvx.errors import ModelError
from pyomo_opfcvx.model.equations import flow_variables

_AC_ONLY = {
    "vm": "use vmsq, the squared magnitude, or read vm from solution()",
    "va": "use c and s, the parts of V_from conj(V_to), or read va from solution()",
    "shift": "read the transformers' phase shifts from solution()",
}
_COMPONENTS = (
    *("buses", "bus_pairs", "generators", "branches", "vmsq", "pg", "qg", "pf", "qf", "pt", "qt"),
    *("pl", "ql", "p_injection", "q_injection", "p_balance", "q_balance", "cost", *_AC_ONLY),
)
# Per unit. Solvers stop far nearer than this, even at their loosest usual settings.
_UNBALANCED = 1e-2


class UnknownIndexError(ModelError, KeyError):
    __str__ = ModelError.__str__  # KeyError's would quote the message


def _validate_name(component: Any, index: Any) -> Any:
    """The indices are Egret's names, which look like numbers and are not."""
    try:
        return IndexedComponent._validate_index(component, index)
    except KeyError:
        name = tuple(map(str, index)) if isinstance(index, tuple) else str(index)
        known = component.index_set()
        if name in known:
            hint = f"names are strings, so write {component.local_name}[{repr(name).strip('()')}]"
        elif len(known):
            hint = f"its indices are names such as {known.first()!r}, of elements in service"
        else:
            hint = "it is empty in this network"
        raise UnknownIndexError(f"{component.name} has no index {index!r}; {hint}") from None


class VarByName(IndexedVar):
    _validate_index = _validate_name


class ParamByName(IndexedParam):
    _validate_index = _validate_name


class ExpressionByName(IndexedExpression):
    _validate_index = _validate_name


class ConstraintByName(IndexedConstraint):
    _validate_index = _validate_name


_BY_NAME = {k.__base__: k for k in (VarByName, ParamByName, ExpressionByName, ConstraintByName)}


def explain_indices(block: Block, names: set[str]) -> None:
    for component in map(block.component, names):
        if type(component) in _BY_NAME:
            component.__class__ = _BY_NAME[type(component)]


def missing_component(block: Block, name: str) -> str | None:
    """Why a block lacks an attribute, if there is more to say than that it does."""
    if name.startswith("_") or "_decl" not in vars(block):
        return None
    if "_network" not in vars(block):
        is_ours = name in _COMPONENTS
        return f"block {block.name} has no {name} yet; call its build() first" if is_ours else None
    if name in _AC_ONLY:
        return f"block {block.name} is a relaxation, and only AC() has {name}; {_AC_ONLY[name]}"
    near = get_close_matches(name.lower(), list(block.component_map()), n=1, cutoff=0.7)
    return f"block {block.name} has no {name}; did you mean {near[0]}?" if near else None


def require_solved(block: Block) -> None:
    """Values that do not balance the buses are a start or a failed solve, however plausible."""
    active, reactive = flow_variables(block)
    is_as_built = not any(flow.value for flow in (*active, *reactive))
    for balance in (*block.p_balance.values(), *block.q_balance.values()):
        if not balance.active:
            continue
        supplied = value(balance.body, exception=False)
        if supplied is None and not is_as_built:
            continue  # a solver may leave a variable of the user's without a value
        miss = float("inf") if supplied is None else abs(supplied - value(balance.upper))
        if not miss <= (1e-6 if is_as_built else _UNBALANCED):
            raise ModelError(
                f"block {block.name} is not solved: {balance.name} does not hold. Solve the model, "
                "again if it has changed, and check that the solver found a solution"
            )
