"""MATPOWER's tables to Egret elements, with the names and units of Egret's own reader."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pyomo_opfcvx.io.fields import Element, end_shunt_fields
from pyomo_opfcvx.io.isolation import switch_off_isolated
from pyomo_opfcvx.io.matpower.costs import add_dc_line_costs, add_generator_costs
from pyomo_opfcvx.io.matpower.extensions import candidate_notes
from pyomo_opfcvx.io.matpower.screening import is_plainly_valid
from pyomo_opfcvx.io.matpower.struct import BusNames, CaseStruct
from pyomo_opfcvx.io.matpower.versions import version_2_tables
from pyomo_opfcvx.io.notes import add_notes, listed
from pyomo_opfcvx.io.validation import check_case, check_system

Group = dict[str, Element]

_ISOLATED = 4.0
_BUS_TYPES = {0.0: "PQ", 1.0: "PQ", 2.0: "PV", 3.0: "ref", _ISOLATED: "isolated"}
# Columns 11 to 21 of mpc.gen.
_OPTIONAL_GENERATOR_FIELDS = (
    *("pc1", "pc2", "qc1_min", "qc1_max", "qc2_min", "qc2_max"),
    *("ramp_agc", "ramp_10", "ramp_30", "ramp_q", "power_factor"),
)
_PLAIN_LINE: Element = {
    **dict.fromkeys(("from_bus", "to_bus", "resistance", "reactance", "charging_susceptance")),
    "branch_type": "line",
    **dict.fromkeys(("rating_long_term", "rating_short_term", "rating_emergency")),
    "in_service": True,
    "angle_diff_min": -360.0,
    "angle_diff_max": 360.0,
    **dict.fromkeys(("pf", "qf", "pt", "qt")),
}
# Floating point may merge two bus numbers that are longer.
_EXACT_DIGITS = 15


def to_egret(case: CaseStruct) -> dict[str, Any]:
    """Return the validated Egret data of a case."""
    case.refuse_unmodelled()
    # Egret's reader keeps the quotes.
    system: dict[str, Any] = {"mpc_version": "'2'", "baseMVA": case.base_mva()}
    bus_table = case.table("bus", required=True)
    buses, loads, shunts = _buses(case, bus_table)
    generator_table, branch_table = version_2_tables(case)
    groups = {
        "bus": buses,
        "load": loads,
        "shunt": shunts,
        "generator": _generators(case, generator_table),
        "branch": _branches(case, branch_table),
        "dc_branch": _dc_branches(case),
    }
    _add_branch_shunts(case, groups["branch"])
    add_notes(system, candidate_notes(case.fields) + _bus_type_notes(buses, bus_table))
    if _ISOLATED in bus_table[:, 1]:
        switch_off_isolated(groups)
    system.update(_reference(buses, groups["generator"]))
    elements = {
        kind: group
        for kind, group in groups.items()
        if group or kind in ("bus", "load", "generator", "branch")
    }
    data = {"elements": elements, "system": system}
    if (
        buses
        and not groups["dc_branch"]
        and is_plainly_valid(bus_table, generator_table, branch_table)
    ):
        check_system(data, case)
    else:
        check_case(data, case)
    # Costs have lines of their own, so they are checked as they are added.
    add_generator_costs(case, groups["generator"])
    add_dc_line_costs(case, groups["dc_branch"])
    return data


def _rows(table: np.ndarray, names: BusNames, *bus_columns: int) -> Iterator[tuple[Any, ...]]:
    """Yield rows of Python floats, with bus numbers turned into names."""
    columns = table.T.tolist()
    for column in bus_columns:
        columns[column] = map(names.__getitem__, columns[column])
    return zip(*columns)


def _buses(case: CaseStruct, table: np.ndarray) -> tuple[Group, Group, Group]:
    buses: Group = {}
    loads: Group = {}
    shunts: Group = {}
    for row, values in enumerate(_rows(table[:, :13], case.names, 0)):
        name, kind, pd, qd, gs, bs, area, vm, va, base_kv, zone, v_max, v_min = values
        if not name.isdigit() or len(name) > _EXACT_DIGITS:
            raise case.field_error("bus", f"{float(name):g} is not a valid bus number", row)
        if name in buses:
            first = case.bus_rows[name] + 1
            raise case.field_error(
                "bus", f"bus {name} is a duplicate: it is also in row {first} of mpc.bus", row
            )
        bus_type = _BUS_TYPES.get(kind)
        if bus_type is None:
            raise case.field_error("bus", f"bus {name} has type {kind:g}, not 1, 2, 3 or 4", row)
        case.bus_rows[name] = row
        buses[name] = bus = {
            "matpower_bustype": bus_type,
            "area": area,
            "vm": vm,
            "va": va,
            "zone": zone,
            "v_min": v_min,
            "v_max": v_max,
        }
        if base_kv > 0.0:
            bus["base_kv"] = base_kv
        if pd or qd:
            loads[f"load_{name}"] = {"in_service": True, "p_load": pd, "q_load": qd, "bus": name}
        if gs or bs:
            shunts[f"shunt_{name}"] = {"shunt_type": "fixed", "bs": bs, "gs": gs, "bus": name}
    for bus, label in zip(buses.values(), case.bus_labels(len(buses))):
        bus["name"] = label
    return buses, loads, shunts


def _generators(case: CaseStruct, table: np.ndarray) -> Group:
    if 10 < table.shape[1] < 16 and table[:, 10:].any():
        raise case.field_error(
            "gen", f"mpc.gen has {table.shape[1]} columns, which is part of a capability curve"
        )
    generators: Group = {}
    for row, values in enumerate(_rows(table[:, :21], case.names, 0)):
        name = str(row + 1)
        bus, pg, qg, q_max, q_min, vg, mbase, status, p_max, p_min = values[:10]
        if status != status:
            raise case.error("has NaN for its status", "generator", name)
        generators[name] = generator = {
            "bus": bus,
            "pg": pg,
            "qg": qg,
            "vg": vg,
            "mbase": mbase,
            "in_service": status > 0,
            "p_min": p_min,
            "p_max": p_max,
            "q_min": q_min,
            "q_max": q_max,
            "generator_type": "thermal",
        }
        if len(values) >= 16:
            generator.update(zip(_OPTIONAL_GENERATOR_FIELDS, values[10:]))
    return generators


def _branches(case: CaseStruct, table: np.ndarray) -> Group:
    if table.shape[1] == 12:
        raise case.field_error("branch", "mpc.branch has 12 columns: ANGMIN but no ANGMAX")
    if table.shape[1] == 11:
        table = np.hstack([table, np.zeros((len(table), 2))])
    branches: Group = {}
    for row, values in enumerate(_rows(table[:, :13], case.names, 0, 1), 1):
        start, end, r, x, b, rate_a, rate_b, rate_c, tap, shift, status, lower, upper = values
        if status != 1.0 and status != 0.0:
            # MATPOWER would multiply the admittance by it.
            raise case.error(f"has status {status:g}, not 0 or 1", "branch", str(row))
        # Copying a dictionary of this size is twice as fast as building one.
        branches[str(row)] = branch = _PLAIN_LINE.copy()
        branch["from_bus"] = start
        branch["to_bus"] = end
        branch["resistance"] = r
        branch["reactance"] = x
        branch["charging_susceptance"] = b
        branch["rating_long_term"] = rate_a or None
        branch["rating_short_term"] = rate_b or None
        branch["rating_emergency"] = rate_c or None
        if lower or upper:
            branch["angle_diff_min"] = lower
            branch["angle_diff_max"] = upper
        if not status:
            branch["in_service"] = False
        if tap or shift:
            branch["branch_type"] = "transformer"
            branch["transformer_tap_ratio"] = tap or 1.0
            branch["transformer_phase_shift"] = shift
    if table.shape[1] >= 17:
        for branch, flows in zip(branches.values(), table[:, 13:17].tolist()):
            branch.update(zip(("pf", "qf", "pt", "qt"), flows))
    return branches


def _add_branch_shunts(case: CaseStruct, branches: Group) -> None:
    """pandapower's export: `branch_g` is split like BR_B, and `*_asym` is added at the to end."""
    fields = ("branch_g", "branch_g_asym", "branch_b_asym")
    if not any(field in case.fields for field in fields):
        return
    g, g_asym, b_asym = (case.branch_column(field, len(branches)) for field in fields)
    ends = zip((g / 2).tolist(), ((g + g_asym + 1j * b_asym) / 2).tolist())
    for branch, (at_from, at_to) in zip(branches.values(), ends):
        branch.update(end_shunt_fields(at_from, at_to))


def _bus_type_notes(buses: Group, table: np.ndarray) -> list[str]:
    if table[:, 1].all():
        return []
    untyped = listed(name for name, kind in zip(buses, table[:, 1]) if kind == 0)
    return [f"Bus type 0, which MATPOWER does not define, is taken as in service: bus {untyped}."]


def _dc_branches(case: CaseStruct) -> Group:
    lines: Group = {}
    for row, values in enumerate(_rows(case.table("dcline")[:, :17], case.names, 0, 1), 1):
        start, end, status, pf, _, qf, qt, _, _, p_min, p_max = values[:11]
        qf_min, qf_max, qt_min, qt_max, loss_constant, loss_factor = values[11:]
        if status != status:
            raise case.error("has NaN for its status", "dc_branch", str(row))
        lines[str(row)] = {
            "from_bus": start,
            "to_bus": end,
            "in_service": status > 0,
            "p_min": _limit_at_from_bus(p_min, loss_constant, loss_factor),
            "p_max": _limit_at_from_bus(p_max, loss_constant, loss_factor),
            "loss_constant": loss_constant,
            "loss_factor": loss_factor,
            "qf_min": qf_min,
            "qf_max": qf_max,
            "qt_min": qt_min,
            "qt_max": qt_max,
            "pf": pf,
            "qf": qf,
            "qt": qt,
        }
    return lines


def _limit_at_from_bus(limit: float, loss_constant: float, loss_factor: float) -> float:
    """MATPOWER applies a negative PMIN or PMAX to the power delivered, not to the power sent."""
    if limit < 0 and loss_factor < 1:
        return (limit + loss_constant) / (1 - loss_factor)
    return limit


def _reference(buses: Group, generators: Group) -> dict[str, Any]:
    """Take the last reference bus, as Egret does, or else a bus with a generator."""
    candidates = (
        [name for name in reversed(buses) if buses[name]["matpower_bustype"] == "ref"]
        or [g["bus"] for g in generators.values() if g["in_service"] and g["bus"] in buses]
        or [name for name, bus in buses.items() if bus.get("in_service", True)]
    )
    if not candidates:
        return {}
    return {"reference_bus": candidates[0], "reference_bus_angle": buses[candidates[0]]["va"]}
