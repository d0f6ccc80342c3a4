"""Limits and places in words."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo_opfcvx.presentation.summary import quantity

_MOST_NAMES = 4
_PHRASES = {
    "rating_long_term": "{element} is rated {amount}",
    "v_min": "{element} must stay above {amount}",
    "v_max": "{element} must stay below {amount}",
    "p_min": "{element} must give at least {amount}",
    "p_max": "{element} gives at most {amount}",
    "q_min": "{element} must give at least {amount}",
    "q_max": "{element} gives at most {amount}",
    "angle_diff_min": "the angle across {element} must stay above {amount}",
    "angle_diff_max": "the angle across {element} must stay below {amount}",
    "p_load": "{element} needs {amount}",
    "lower": "{element} must be at least {amount}",
    "upper": "{element} must be at most {amount}",
    "equal": "{element} must hold",
    "fixed": "{element} is fixed at {amount}",
}


def describe_limit(entry: Mapping[str, Any]) -> str:
    """An entry of `conflict` or `binding_limits` as a clause: "branch 5 is rated 120 MVA"."""
    element = f"{entry['kind'].replace('dc_branch', 'DC line')} {entry['name']}"
    if entry.get("block"):
        element += f" of {entry['block']}"
    phrase = _PHRASES.get(entry["limit"], "{element} has {field} {amount}")
    if entry["kind"] == "constraint":  # its bound means little without its body
        phrase = _PHRASES["equal"]
    elif entry["kind"] == "dc_branch" and entry["limit"] != "rating_long_term":
        phrase = "{element} has {field} {amount}"
    amount = quantity(entry["value"], entry["unit"])
    return phrase.format(element=element, field=entry["limit"], amount=amount)


def buses(names: Sequence[str]) -> str:
    if len(names) == 1:
        return f"bus {names[0]}"
    if len(names) <= _MOST_NAMES:
        return f"buses {', '.join(names[:-1])} and {names[-1]}"
    return f"bus {names[0]} and {len(names) - 1:,} others"


def sentence(clauses: Sequence[str]) -> str:
    if not clauses:
        return ""
    text = clauses[0] if len(clauses) == 1 else f"{', '.join(clauses[:-1])}, and {clauses[-1]}"
    return f"{text[0].upper()}{text[1:]}."
