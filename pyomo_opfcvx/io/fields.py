"""Checked access to the fields of one element."""

import math
import numbers
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

Element = dict[str, Any]

# What a branch has at each end of its Π model besides half its charging, in per unit.
END_SHUNT_FIELDS = (
    *("shunt_conductance_from", "shunt_susceptance_from"),
    *("shunt_conductance_to", "shunt_susceptance_to"),
)
_BUS_TYPES = {kind.lower(): kind for kind in ("PQ", "PV", "ref", "isolated")}


class Fault(Exception):
    """What is wrong with an element, worded to follow its name. The caller adds the place."""


def show(value: object) -> str:
    """Spell a value from the input briefly, for a message."""
    if isinstance(value, int) and value.bit_length() > 1024:
        return "a huge integer"
    return reprlib.repr(value)


def is_time_series(value: object) -> bool:
    return isinstance(value, dict) and is_word(value.get("data_type"), "time_series")


def is_word(value: object, *words: str) -> bool:
    return isinstance(value, str) and value in words


def bus_type(bus: Mapping[str, Any]) -> str | None:
    """Return `matpower_bustype` as Egret spells it, or None if it is missing or unknown."""
    written = bus.get("matpower_bustype")
    return _BUS_TYPES.get(written.strip().lower()) if isinstance(written, str) else None


def end_shunt_fields(at_from: complex, at_to: complex) -> dict[str, float]:
    parts = at_from.real, at_from.imag, at_to.real, at_to.imag
    return {key: part for key, part in zip(END_SHUNT_FIELDS, parts) if part}


def refuse_time_series(value: object, key: str) -> None:
    if is_time_series(value):
        raise Fault(
            f"has a time series for {key}, and a model holds one period: pass `period=` to "
            "OPFBlock.build, or use ModelData.clone_at_time_index"
        )


def as_number(value: object, key: str) -> float:
    """Return a real number, which may be infinite."""
    if isinstance(value, bool) or not isinstance(value, (float, int, numbers.Real)):
        refuse_time_series(value, key)
        raise Fault(f"has {key} = {show(value)}, which is not a number")
    try:
        number = float(value)
    except OverflowError:
        raise Fault(f"has a {key} too large for floating point") from None
    if math.isnan(number):
        raise Fault(f"has NaN for {key}")
    return number


def as_finite(value: object, key: str) -> float:
    if type(value) is float and value - value == 0:
        return value
    number = as_number(value, key)
    if math.isinf(number):
        raise Fault(f"has an infinite {key}")
    return number


def finite(element: Element, key: str, default: float | None = None) -> float:
    """Return a finite field. Without a default it is required."""
    value = element.get(key, default)
    if type(value) is float and value - value == 0:
        return value
    if key not in element and default is None:
        raise Fault(f"has no {key}")
    return as_finite(value, key)


def limit(element: Element, key: str, default: float) -> float:
    """Return a limit, or the default if it is missing or None."""
    value = element.get(key)
    if type(value) is float and value == value:
        return value
    return default if value is None else as_number(value, key)


def interval(
    element: Element, lower_key: str, upper_key: str, default: float = math.inf
) -> tuple[float, float]:
    """Return a pair of optional limits, ±`default` if absent, that a finite value satisfies."""
    lower = limit(element, lower_key, -default)
    upper = limit(element, upper_key, default)
    if lower > upper:
        raise Fault(f"has crossed limits: {lower_key} {lower:.12g} > {upper_key} {upper:.12g}")
    if lower == upper and math.isinf(lower):
        raise Fault(f"has {lower_key} = {upper_key} = {lower}, which no value satisfies")
    return lower, upper


def flag(element: Element, key: str, default: bool) -> bool:
    value = element.get(key, default)
    if value is True or value is False:
        return value
    if isinstance(value, (numbers.Real, np.bool_)) and value in (0, 1):
        return bool(value)
    refuse_time_series(value, key)
    raise Fault(f"has {key} = {show(value)}, which is neither true nor false")
