"""Taking a bus out of service takes everything at it along, as in MATPOWER."""

from typing import Any

from pyomo_opfcvx.io.fields import Element, bus_type

_ATTACHED = ("load", "shunt", "generator", "branch", "dc_branch")
_TERMINALS = ("bus", "from_bus", "to_bus")


def switch_off_isolated(elements: dict[str, Any]) -> None:
    isolated = {
        name
        for name, bus in elements["bus"].items()
        if bus.get("in_service") is False or bus_type(bus) == "isolated"
    }
    if not isolated:
        return
    for name in isolated:
        elements["bus"][name]["in_service"] = False
    for kind in _ATTACHED:
        for element in elements.get(kind, {}).values():
            if is_attached(element, isolated):
                element["in_service"] = False


def is_attached(element: Element, buses: set[str]) -> bool:
    for key in _TERMINALS:
        bus = element.get(key)
        if isinstance(bus, str) and bus in buses:
            return True
    return False
