"""The options that change which problem is solved."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from difflib import get_close_matches
from numbers import Real
from typing import Any

from pyomo_opfcvx.errors import OptionError

OBJECTIVES = ("cost", "generation")
FLOW_LIMITS = ("apparent", "active", "current", "voltage-difference")

# Keywords of the functions that take these options, for the hint when one is mistyped.
_CALL_KEYWORDS = ("relaxation", "tol", "time_limit", "cuts", "close_gap", "starts", "conic_solver")

BusSelection = bool | tuple[str, ...]


@dataclass(frozen=True)
class ProblemOptions:
    """The keyword options shared by every entry point, checked and in one canonical form."""

    objective: str = "cost"
    min_resistance: float = 0.0
    flow_limit: str = ""  # left empty, a network fills it in from its data
    oversatisfy_active: BusSelection = False
    oversatisfy_reactive: BusSelection = False
    oversatisfy_penalty: float = 0.0
    shifters: str | tuple[str, ...] = ()

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> ProblemOptions:
        """Check the keywords. `oversatisfy` stands for both its active and its reactive form."""
        known = [field.name for field in fields(cls)] + ["oversatisfy"]
        for name in keywords:
            if name not in known:
                near = get_close_matches(name, [*known, *_CALL_KEYWORDS], n=1)
                hint = f"the problem options are {', '.join(known)}"
                if near:
                    hint = (
                        "this function does not take it"
                        if near == [name]
                        else f"did you mean {near[0]!r}?"
                    )
                raise OptionError(f"unknown option {name!r}; {hint}")
        given = {name: value for name, value in keywords.items() if value is not None}
        both = _buses(given.get("oversatisfy", False))
        options = cls(
            objective=one_of("objective", given.get("objective", "cost"), OBJECTIVES),
            min_resistance=nonnegative("min_resistance", given.get("min_resistance", 0.0)),
            flow_limit=one_of("flow_limit", given["flow_limit"], FLOW_LIMITS)
            if "flow_limit" in given
            else "",
            oversatisfy_active=_union(both, _buses(given.get("oversatisfy_active", False))),
            oversatisfy_reactive=_union(both, _buses(given.get("oversatisfy_reactive", False))),
            oversatisfy_penalty=nonnegative(
                "oversatisfy_penalty", given.get("oversatisfy_penalty", 0.0)
            ),
            shifters=_lines(given.get("shifters", ())),
        )
        if options.oversatisfy_penalty and not options.oversatisfies:
            raise OptionError("oversatisfy_penalty has no effect unless over-satisfaction is on")
        return options

    @property
    def oversatisfies(self) -> bool:
        return bool(self.oversatisfy_active or self.oversatisfy_reactive)

    def to_dict(self) -> dict[str, Any]:
        """JSON-ready keywords that `from_keywords` reads back."""
        keywords = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}
        return keywords | {"flow_limit": self.flow_limit or None}


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name} is {value!r}; it must be one of {', '.join(choices)}")
    return value


def switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise OptionError(f"{name} is {value!r}; it must be True or False")
    return bool(value)


def nonnegative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise OptionError(f"{name} is {value!r}; it must be a finite number, zero or more")
    return float(value)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise OptionError(f"{name} is {value!r}; it must be a whole number, {least} or more")
    return int(value)


def _buses(selection: Any) -> BusSelection:
    if type(selection).__name__ in ("bool", "bool_"):  # NumPy's too, without its slow import
        return bool(selection)
    if isinstance(selection, Real):
        raise OptionError(f"over-satisfaction takes True, or a list of buses such as [{selection}]")
    if isinstance(selection, str) and selection == "all":
        return True
    if isinstance(selection, str) or not isinstance(selection, Iterable):
        selection = [selection]
    return tuple(sorted({str(bus) for bus in selection})) or False


def _union(first: BusSelection, second: BusSelection) -> BusSelection:
    if first is True or second is True:
        return True
    return _buses([*(first or ()), *(second or ())])


def _lines(selection: Any) -> str | tuple[str, ...]:
    if isinstance(selection, str):
        return selection if selection == "all" else (selection,)
    if not isinstance(selection, Iterable):
        raise OptionError(f"shifters is {selection!r}; give 'all' or lines such as ['25-27']")
    names = [
        "-".join(map(str, line)) if isinstance(line, tuple | list) else str(line)
        for line in selection
    ]
    if "all" in names and len(set(names)) > 1:
        raise OptionError("shifters takes either 'all' or a list of lines, not both")
    return "all" if "all" in names else tuple(dict.fromkeys(names))
