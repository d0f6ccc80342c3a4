"""Egret data from JSON or from memory, copied into the form that the rest of the package takes."""

import json
import re
from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.cost_curves import as_power
from pyomo_opfcvx.io.fields import END_SHUNT_FIELDS, Fault, bus_type, is_time_series, is_word, show
from pyomo_opfcvx.io.isolation import switch_off_isolated
from pyomo_opfcvx.io.validation import Locator, check_case, check_layout

_TOO_DEEP = f"the data is nested deeper than the limit of {limits.MAX_NESTING}"
_CONTAINERS = (dict, list, tuple)
_OPTIONAL_FIELDS = {
    *("in_service", "p_load", "q_load", "gs", "bs", "p_cost", "q_cost"),
    *("p_min", "p_max", "q_min", "q_max"),
    *("charging_susceptance", "rating_long_term", "angle_diff_min", "angle_diff_max"),
    *("transformer_tap_ratio", "transformer_phase_shift", "loss_constant", "loss_factor"),
    *("qf_min", "qf_max", "qt_min", "qt_max", "matpower_bustype", "shunt_type"),
    *END_SHUNT_FIELDS,
}


def parse_json(text: str, source: str) -> object:
    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        # Python would keep the last of two elements with one name, and lose the other.
        merged = dict(pairs)
        if len(merged) < len(pairs):
            seen = set()
            for key, _ in pairs:
                if key in seen:
                    raise CaseError(f"{source}: duplicate key {show(key)} in one JSON object")
                seen.add(key)
        return merged

    try:
        return json.loads(text, object_pairs_hook=without_duplicates)
    except CaseError:
        raise
    except json.JSONDecodeError as error:
        rest = text[error.pos :].strip()
        found = f"at {show(rest[:20])}" if rest else "at the end; the file is cut off"
        if "escape" in error.msg and not text.isascii():
            found += "; if the file is in a legacy code page, save it as UTF-8"
        raise CaseError(
            f"{source}, line {error.lineno}, column {error.colno}: invalid JSON: "
            f"{error.msg.removesuffix(' at')} {found}"
        ) from None
    except RecursionError:
        raise CaseError(f"{source}: {_TOO_DEEP}") from None
    except ValueError:
        raise CaseError(f"{source}: holds an integer with too many digits") from None


def check_nesting(data: object, source: str) -> None:
    level: list[Any] = [data]
    for _ in range(limits.MAX_NESTING + 1):
        groups = (node.values() if isinstance(node, dict) else node for node in level)
        level = [item for group in groups for item in group if isinstance(item, _CONTAINERS)]
        if not level:
            return
    raise CaseError(f"{source}: {_TOO_DEEP}")


def checked_copy(original: object, locator: Locator) -> dict[str, Any]:
    """Return a validated copy. Of time series, the lengths and the first period are checked."""
    check_layout(original, locator)
    series: list[dict[str, Any]] = []
    try:
        case = _copy(original, series, 0)
    except Fault as fault:
        raise locator.error(str(fault)) from None
    _refuse_misspelled_fields(case["elements"], locator)
    _restore_bus_references(case)
    for bus in case["elements"]["bus"].values():
        if kind := bus_type(bus):
            bus["matpower_bustype"] = kind
    switch_off_isolated(case["elements"])
    check_case(_first_period(case, locator) if series else case, locator)
    return case


def _copy(node: Any, series: list[dict[str, Any]], depth: int) -> Any:
    """Copy containers, restore what JSON does to cost curves, and collect the time series."""
    if depth > limits.MAX_NESTING:
        raise Fault(_TOO_DEEP)
    if not isinstance(node, dict):
        items = [_copy(v, series, depth + 1) if isinstance(v, _CONTAINERS) else v for v in node]
        return items if isinstance(node, list) else tuple(items)
    copy = {
        key: _copy(value, series, depth + 1) if isinstance(value, _CONTAINERS) else value
        for key, value in node.items()
    }
    if "data_type" in copy and "values" in copy and is_word(copy["data_type"], "cost_curve"):
        copy["values"] = _restored(copy["values"], copy.get("cost_curve_type"))
    elif "data_type" in copy and is_time_series(copy):
        series.append(copy)
    return copy


def _restored(values: Any, kind: object) -> Any:
    if is_time_series(values) and isinstance(values.get("values"), list):
        return values | {"values": [_restored(period, kind) for period in values["values"]]}
    if is_word(kind, "piecewise") and isinstance(values, list):
        return [tuple(point) if isinstance(point, list) else point for point in values]
    if is_word(kind, "polynomial") and isinstance(values, dict):
        terms = {as_power(key): value for key, value in values.items()}
        if None not in terms and len(terms) == len(values):
            return terms
    return values


def _refuse_misspelled_fields(elements: dict[str, Any], locator: Locator) -> None:
    """Refuse `P_max` or `in service`, which would silently count as a field left out."""
    for kind, group in elements.items():
        for key in set().union(*group.values()):
            meant = re.sub(r"[\s_-]+", "_", key.strip().lower()) if isinstance(key, str) else key
            if meant == key or meant not in _OPTIONAL_FIELDS:
                continue
            for name, element in group.items():
                if key in element and meant not in element:
                    raise locator.error(f"has the field {show(key)}; is {meant} meant?", kind, name)


def _restore_bus_references(case: dict[str, Any]) -> None:
    """JSON turns a bus named 7 into "7" as a key, but not where an element refers to it."""
    elements = (element for group in case["elements"].values() for element in group.values())
    for owner in (case["system"], *elements):
        for key in ("bus", "from_bus", "to_bus", "reference_bus"):
            if type(owner.get(key)) is int and owner[key].bit_length() < 64:
                owner[key] = str(owner[key])


def _first_period(case: dict[str, Any], locator: Locator) -> dict[str, Any]:
    times = case["system"].get("time_keys")
    if not isinstance(times, (list, tuple)) or not times:
        raise locator.error("the data has time series, but no list of system['time_keys']")

    def first(node: dict[str, Any], path: str) -> Any:
        if not is_time_series(node):
            return {
                key: first(value, f"{path} {key}") if isinstance(value, dict) else value
                for key, value in node.items()
            }
        values = node.get("values")
        if not isinstance(values, (list, tuple)) or len(values) != len(times):
            raise locator.error(
                f"the time series of{path.removeprefix(' elements')} needs a list of "
                f"{len(times)} values, one for each of system['time_keys']"
            )
        return values[0]

    return first(case, "")
