"""What each type of element must satisfy while it is in service."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_opfcvx.io.cost_curves import check_cost_curve
from pyomo_opfcvx.io.fields import (
    END_SHUNT_FIELDS,
    Element,
    Fault,
    bus_type,
    finite,
    flag,
    interval,
    is_word,
    limit,
    refuse_time_series,
    show,
)

_CAPABILITY_LIMITS = ("qc1_min", "qc1_max", "qc2_min", "qc2_max")


@dataclass(frozen=True)
class Context:
    """What the check of one element needs to know of the rest."""

    buses: dict[str, Element]
    bus_table: str
    from_matpower: bool


def check_bus(bus: Element, context: Context) -> None:
    if finite(bus, "v_min") < 0:
        raise Fault("has a negative v_min")
    if bus.get("v_max") is None:
        raise Fault("has no v_max")
    if interval(bus, "v_min", "v_max")[1] == 0:
        raise Fault("has v_max = 0; give it voltage limits, or take it out of service")
    kind = bus.get("matpower_bustype")
    if kind is not None and not is_word(kind, "PQ", "PV", "ref"):
        if bus_type(bus) == "isolated":
            raise Fault("is isolated but in service; set in_service to False, or use read_case")
        if bus_type(bus) is None:
            raise Fault(f"has matpower_bustype {show(kind)}; use 'PQ', 'PV', 'ref' or 'isolated'")
    _check_start(bus, "vm", "va")


def check_load(load: Element, context: Context) -> None:
    _check_terminal(load, "bus", "is at", context)
    finite(load, "p_load", 0.0 if "q_load" in load else None)
    finite(load, "q_load", 0.0)
    for key in ("p_price", "q_price"):
        if load.get(key) is not None:
            raise Fault(f"has a {key}, and priced loads are not modelled")


def check_shunt(shunt: Element, context: Context) -> None:
    _check_terminal(shunt, "bus", "is at", context)
    kind = shunt.get("shunt_type", "fixed")
    if not is_word(kind, "fixed"):
        raise Fault(f"has shunt_type {show(kind)}, and only fixed shunts are modelled")
    finite(shunt, "gs", 0.0)
    finite(shunt, "bs", 0.0)


def check_generator(generator: Element, context: Context) -> None:
    _check_terminal(generator, "bus", "is at", context)
    limits = generator if generator.get("p_min") is not None else generator | {"p_min": 0.0}
    p_min, p_max = interval(limits, "p_min", "p_max")
    q_min, q_max = interval(generator, "q_min", "q_max")
    has_power_factor = context.from_matpower and p_min < 0 == p_max and (q_min == 0) != (q_max == 0)
    if has_power_factor and math.isinf(p_min + q_min + q_max):
        raise Fault("is a dispatchable load whose infinite limits define no power factor")
    if generator.get("p_cost") is not None:
        check_cost_curve(generator["p_cost"], "p_cost", p_min, p_max)
    elif generator.get("p_fuel") is not None:
        raise Fault("has a fuel curve (p_fuel), which is not modelled; give it a p_cost")
    if generator.get("q_cost") is not None:
        check_cost_curve(generator["q_cost"], "q_cost", q_min, q_max)
    if generator.get("fixed_commitment") is not None and not flag(
        generator, "fixed_commitment", True
    ):
        raise Fault("is held off by fixed_commitment, which is not modelled; use in_service")
    if "pc1" in generator or "pc2" in generator:
        _check_capability_curve(generator, q_min, q_max)
    _check_start(generator, "pg", "qg")


def check_branch(branch: Element, context: Context) -> None:
    _check_link(branch, context)
    resistance, reactance = finite(branch, "resistance"), finite(branch, "reactance")
    if resistance * resistance + reactance * reactance == 0:
        raise Fault("has zero impedance; merge its two buses, or give it a small reactance")
    finite(branch, "charging_susceptance", 0.0)
    for key in END_SHUNT_FIELDS:
        if key in branch:
            finite(branch, key)
    rating = limit(branch, "rating_long_term", math.inf)
    if rating <= 0:
        raise Fault(f"has rating_long_term {rating:g}; a rating is positive, or None for no limit")
    interval(branch, "angle_diff_min", "angle_diff_max")
    kind = branch.get("branch_type", "line")
    if not is_word(kind, "line", "transformer"):
        raise Fault(f"has branch_type {show(kind)}; use 'line' or 'transformer'")
    if kind == "transformer":
        if finite(branch, "transformer_tap_ratio") <= 0:
            raise Fault("has a transformer_tap_ratio that is not positive")
        finite(branch, "transformer_phase_shift", 0.0)
    elif "transformer_tap_ratio" in branch or "transformer_phase_shift" in branch:
        ratio = limit(branch, "transformer_tap_ratio", 1.0)
        has_no_tap = ratio == 1 or (ratio == 0 and "branch_type" in branch)
        if not has_no_tap or limit(branch, "transformer_phase_shift", 0.0):
            raise Fault("has a tap ratio or a shift, but its branch_type is not 'transformer'")


def check_dc_branch(line: Element, context: Context) -> None:
    _check_link(line, context)
    rating = limit(line, "rating_long_term", math.inf)
    if rating < 0:
        raise Fault("has a negative rating_long_term")
    p_min, p_max = interval(line, "p_min", "p_max", rating)
    if max(-p_min, p_max) > rating:
        raise Fault("has a p_min or p_max beyond its rating_long_term; remove one of them")
    interval(line, "qf_min", "qf_max", 0.0)
    interval(line, "qt_min", "qt_max", 0.0)
    finite(line, "loss_constant", 0.0)
    if finite(line, "loss_factor", 0.0) >= 1:
        raise Fault("has a loss_factor of 1 or more; it is a fraction of the power sent")
    if line.get("p_cost") is not None:
        check_cost_curve(line["p_cost"], "p_cost", p_min, p_max)
    _check_start(line, "pf", "qf", "qt")


def check_region(region: Element, context: Context) -> None:
    """Check an area, a zone or the system, which matter only if they ask for reserves."""
    for key in region:
        if isinstance(key, str) and key.endswith("_requirement") and limit(region, key, 0.0):
            raise Fault(f"has a {key}, and reserves are not modelled")


CHECKS: dict[str, Callable[[Element, Context], None]] = {
    "bus": check_bus,
    "load": check_load,
    "shunt": check_shunt,
    "generator": check_generator,
    "branch": check_branch,
    "dc_branch": check_dc_branch,
    "area": check_region,
    "zone": check_region,
    "owner": check_region,
    "substation": check_region,
}


def _check_terminal(element: Element, key: str, verb: str, context: Context) -> None:
    bus = element.get(key)
    if not isinstance(bus, str):
        refuse_time_series(bus, key)
        if bus is None:
            raise Fault(f"has no {key}")
        raise Fault(f"has {key} = {show(bus)}, but a bus is named by a string")
    if bus not in context.buses:
        raise Fault(f"{verb} bus {bus}, which is not in {context.bus_table}")


def _check_link(link: Element, context: Context) -> None:
    _check_terminal(link, "from_bus", "starts at", context)
    _check_terminal(link, "to_bus", "ends at", context)
    if link["from_bus"] == link["to_bus"]:
        raise Fault(f"starts and ends at bus {link['to_bus']}")
    if link.get("violation_penalty") is not None:
        raise Fault("has a violation_penalty, and soft limits are not modelled")
    if "planned_outage" in link and flag(link, "planned_outage", False):
        raise Fault("has a planned_outage, which is not modelled; use in_service")


def _check_start(element: Element, *keys: str) -> None:
    """Check solved values, which are optional and serve as a starting point."""
    for key in keys:
        if element.get(key) is not None:
            finite(element, key)


def _check_capability_curve(generator: Element, q_min: float, q_max: float) -> None:
    pc1, pc2 = finite(generator, "pc1"), finite(generator, "pc2")
    if pc1 == pc2 == 0:
        return
    corners = [finite(generator, key) for key in _CAPABILITY_LIMITS]
    repeats_fixed_output = all(value == q_min for value in (q_max, *corners))
    if pc1 >= pc2 and not repeats_fixed_output:
        raise Fault(f"has a capability curve whose pc1 {pc1:g} is not below pc2 {pc2:g}")
    if corners[0] > corners[1] and corners[2] > corners[3]:
        raise Fault("has a capability curve with crossed reactive limits at both pc1 and pc2")
