"""The one validator: whatever passes it is modelled in full."""

from typing import Any

from egret.data.model_data import ModelData

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.elements import CHECKS, Context, check_region
from pyomo_opfcvx.io.fields import Fault, finite, flag, show
from pyomo_opfcvx.io.isolation import is_attached


class Locator:
    """Says where an element came from. Readers that know its line extend this."""

    bus_table = "the buses"

    def __init__(self, source: str = "") -> None:
        self.source = source

    def place(self, kind: str, name: str) -> str:
        return self.source

    def error(self, cause: str, kind: str = "", name: str = "") -> CaseError:
        """Build the error of one element, or of the whole case."""
        place = self.place(kind, name)
        message = " ".join(part for part in (kind, name, cause) if part)
        return CaseError(f"{place}: {message}" if place else message)


def validate(data: ModelData) -> None:
    """Raise `CaseError` unless `data` is one consistent period of a network that we model."""
    if not isinstance(data, ModelData):
        raise CaseError(f"expected Egret ModelData, not {type(data).__name__}; use read_case")
    check_case(data.data, locator_for(data.data))


def locator_for(case: object) -> Locator:
    """Locate faults in data with no file by its model name."""
    system = case.get("system") if isinstance(case, dict) else None
    name = system.get("model_name") if isinstance(system, dict) else None
    return Locator(name if isinstance(name, str) else "")


def check_case(case: dict[str, Any], locator: Locator) -> None:
    check_layout(case, locator)
    system, elements = case["system"], case["elements"]
    context = Context(elements["bus"], locator.bus_table, from_matpower="mpc_version" in system)
    dead_buses = set()
    kind, name = "bus", ""
    try:
        for name, bus in elements["bus"].items():
            if "in_service" in bus and not flag(bus, "in_service", True):
                dead_buses.add(name)
        for kind, group in elements.items():
            check = CHECKS.get(kind)
            for name, element in group.items():  # noqa: B007 (the handler below names it)
                if element.get("in_service") is not True and not flag(element, "in_service", True):
                    continue
                if dead_buses and is_attached(element, dead_buses):
                    continue
                if check is None:
                    raise Fault(
                        f"is in service, and {kind} elements are not modelled; "
                        "remove it, or set in_service to False"
                    )
                check(element, context)
    except Fault as fault:
        raise locator.error(str(fault), kind, name) from None
    check_system(case, locator)


def check_system(case: dict[str, Any], locator: Locator) -> None:
    """Check what concerns the case as a whole, once its elements are known to be sound."""
    system, buses = case["system"], case["elements"]["bus"]
    if not any(bus.get("in_service", True) for bus in buses.values()):
        raise locator.error("no bus is in service")
    context = Context(buses, locator.bus_table, from_matpower="mpc_version" in system)
    try:
        if finite(system, "baseMVA") <= 0:
            raise Fault("has a baseMVA that is not positive")
        check_region(system, context)
        _check_reference(system, context)
    except Fault as fault:
        raise locator.error(str(fault), "system") from None


def check_layout(case: object, locator: Locator) -> None:
    """Check the nest of dictionaries, so that other code may walk it."""
    if not isinstance(case, dict) or not all(
        isinstance(case.get(key), dict) for key in ("elements", "system")
    ):
        raise locator.error("Egret data needs the dictionaries 'elements' and 'system'")
    for kind, group in case["elements"].items():
        if not isinstance(kind, str) or not isinstance(group, dict):
            raise locator.error(f"elements[{show(kind)}] is not a dictionary of named elements")
        for name, element in group.items():
            if not isinstance(name, str):
                raise locator.error(f"{kind} {show(name)} has a name that is not a string")
            if not isinstance(element, dict):
                raise locator.error("is not a dictionary of fields", kind, name)
    if not case["elements"].get("bus"):
        raise locator.error("the case has no buses")


def _check_reference(system: dict[str, Any], context: Context) -> None:
    bus = system.get("reference_bus")
    if bus is not None and not (isinstance(bus, str) and bus in context.buses):
        raise Fault(f"has reference_bus {show(bus)}, which is not in {context.bus_table}")
    if system.get("reference_bus_angle") is not None:
        finite(system, "reference_bus_angle")
