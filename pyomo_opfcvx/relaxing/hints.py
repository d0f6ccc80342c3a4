"""What a user can say about where a model's voltages are."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo.core import Block, ComponentUID
from pyomo.core.base.var import VarData

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.errors import OptionError


@dataclass(frozen=True, eq=False)
class Polar:
    """Voltage magnitudes and angles, in any units.

    Each is an indexed `Var`, a dictionary or a list of variables, and both have the same buses.
    """

    vm: Any
    va: Any


@dataclass(frozen=True, eq=False)
class Rectangular:
    """The real and imaginary parts of the voltages, given like the arguments of `Polar`."""

    real: Any
    imag: Any


Hint = Polar | Rectangular


def hinted_pairs(voltages: Any, model: Block) -> Iterator[tuple[bool, Node, Node]]:
    """For each bus: whether it is rectangular, and its two variables in this model."""
    seen: set[int] = set()
    for hint in voltages if isinstance(voltages, list | tuple) and voltages else [voltages]:
        if not isinstance(hint, Hint):
            raise OptionError(
                "voltages must be Polar(vm, va), Rectangular(real, imag) or a list of them, "
                f"not a {type(hint).__name__}"
            )
        first, second = (_by_bus(name, given) for name, given in vars(hint).items())
        if unmatched := [k for k in [*first, *second] if k not in first or k not in second]:
            raise OptionError(f"voltages: only one of {_names(hint)} has bus {unmatched[0]!r}")
        for bus in first:
            pair = _within(model, first[bus]), _within(model, second[bus])
            for variable in pair:
                if id(variable) in seen:
                    raise OptionError(f"voltages: {variable.name} is given twice")
                seen.add(id(variable))
            yield isinstance(hint, Rectangular), *pair


def _names(hint: Hint) -> str:
    return " and ".join(vars(hint))


def _by_bus(name: str, given: Any) -> Mapping[Any, Node]:
    found: dict[Any, Node] = {}
    if isinstance(given, VarData):
        found = {None: given}
    elif hasattr(given, "items"):
        found = dict(given.items())
    elif isinstance(given, Sequence):
        found = dict(enumerate(given))
    if not found or not all(isinstance(variable, VarData) for variable in found.values()):
        raise OptionError(
            f"voltages: {name} must be an indexed Var, or a dictionary or list of variables"
        )
    return found


def _within(model: Block, variable: Node) -> Node:
    """`create_using` works on a clone, while its hints name the original's variables."""
    if variable.model() is model.model():
        return variable
    twin = ComponentUID(variable).find_component_on(model.model() or model)
    if not isinstance(twin, VarData):
        raise OptionError(f"voltages: {variable.name} is not a variable of this model")
    return twin
