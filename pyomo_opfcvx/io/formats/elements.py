"""powerio's typed network as Egret elements. Its powers are in MW, and its angles in degrees."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.cost_curves import piecewise_cost, polynomial_cost
from pyomo_opfcvx.io.fields import Element
from pyomo_opfcvx.io.formats.parsing import TypedNetwork
from pyomo_opfcvx.io.notes import listed

Row = dict[str, Any]

_BUS_TYPES = {"PQ": "PQ", "PV": "PV", "REF": "ref", "ISOLATED": "isolated"}
_CAPABILITY = ("pc1", "pc2", "qc1_min", "qc1_max", "qc2_min", "qc2_max")
# A winding's share of the three measured impedances can cancel to nothing.
_SHORTEST_WINDING = 1e-6


def add_elements(
    case: Assembly, network: TypedNetwork, keys: Mapping[str, Sequence[str]] | None = None
) -> None:
    """`keys` names the rows of some tables. The others are named by their buses and their ID."""
    case.system["baseMVA"] = network["base_mva"]
    for row in network["buses"]:
        _add_bus(case, row)
    _restore_machine_ids(network)
    adders = {
        "loads": _add_load,
        "shunts": _add_shunt,
        "generators": _add_generator,
        "branches": _add_branch,
        "switches": _add_switch,
        "hvdc": _add_dc_line,
    }
    for table, add in adders.items():
        for key, row in zip((keys or {}).get(table) or _keys(network[table]), network[table]):
            add(case, key, row)
    for row in network["transformers_3w"]:
        _add_three_windings(case, row.get("value", row))
    for table, what in (("storage", "storage"), ("static_var_compensators", "SVCs")):
        for row in network[table]:
            if row["in_service"]:
                case.refuse(what, f"at bus {row['bus']}")
    _note_frozen_controls(case, network)


def _keys(rows: list[Row]) -> list[str]:
    """powerio leaves out an ID that is the lowest number still free at its place."""
    used: dict[str, set[str]] = defaultdict(set)
    keys = []
    for row in rows:
        place = str(row["bus"]) if "bus" in row else f"{row['from']}_{row['to']}"
        extras = row.get("extras", {})
        given = (extras.get(key) for key in ("id", "psse_ckt", "LineCircuit", "LoadID", "ShuntID"))
        label = str(next(filter(None, given), "")).strip().upper()
        if not label:
            number = 1 if "1" not in used[place] else len(used[place]) + 1
            label = str(number)
        used[place].add(label)
        keys.append(f"{place}_{label}")
    return keys


def _restore_machine_ids(network: TypedNetwork) -> None:
    records = (network.get("detailed_connectivity") or {}).get("component_metadata", [])
    ids = {r["component"]["local_id"]: r["properties"].get("psse_eqid") for r in records}
    for row in network["generators"]:
        row["extras"] = {"id": ids.get(row["uid"])}


def _add_bus(case: Assembly, row: Row) -> None:
    bus = case.add(
        "bus",
        str(row["id"]),
        row.get("name"),
        matpower_bustype=_BUS_TYPES[row["kind"]],
        v_min=float(row["vmin"]),
        v_max=float(row["vmax"]),
        **{key: row[key] for key in ("vm", "va", "area", "zone")},
    )
    if float(row["base_kv"]) > 0:
        bus["base_kv"] = row["base_kv"]


def _add_load(case: Assembly, key: str, row: Row) -> None:
    bus, is_on = str(row["bus"]), row["in_service"]
    power, model = complex(float(row["p"]), float(row["q"])), row.get("voltage_model")
    if model and model["kind"] == "zip":
        current, impedance = (
            complex(model[f"p_constant_{part}"], model[f"q_constant_{part}"])
            for part in ("current", "impedance")
        )
        power -= current + impedance
        if current and is_on:
            case.refuse("loads of constant current", key)
        if impedance:
            admittance = impedance.conjugate() / (model.get("v_nom") or 1.0) ** 2
            case.add_shunt(f"load_{key}", bus, admittance, is_on)
    elif model and model["kind"] != "constant_power" and is_on:
        case.refuse("loads that depend on the voltage", key)
    case.add("load", f"load_{key}", bus=bus, in_service=is_on, p_load=power.real, q_load=power.imag)


def _add_shunt(case: Assembly, key: str, row: Row) -> None:
    admittance = complex(float(row["g"]), float(row["b"]))
    case.add_shunt(f"shunt_{key}", str(row["bus"]), admittance, row["in_service"])


def _add_generator(case: Assembly, key: str, row: Row) -> None:
    unit = case.add(
        "generator",
        key,
        bus=str(row["bus"]),
        generator_type="thermal",
        **{field: row[field] for field in ("in_service", "pg", "qg", "vg", "mbase")},
        **{f"{p}_{side}": float(row[p + side]) for p in "pq" for side in ("min", "max")},
    )
    curve = {field: row["caps"].get(field.replace("_", ""), 0.0) for field in _CAPABILITY}
    if curve["pc1"] or curve["pc2"]:
        unit.update(curve)
    _add_cost(case, unit, key, row["cost"])


def _add_cost(case: Assembly, element: Element, key: str, cost: Row | None) -> None:
    if cost and cost["model"] in (1, 2):
        curve = piecewise_cost if cost["model"] == 1 else polynomial_cost
        element["p_cost"] = curve([float(value) for value in cost["coeffs"]])
    elif cost and element["in_service"]:
        case.refuse(f"cost model {cost['model']}", key)


def _add_branch(case: Assembly, key: str, row: Row) -> None:
    half = float(row["b"]) / 2
    ends = row["charging"] or {"g_fr": 0.0, "b_fr": half, "g_to": 0.0, "b_to": half}
    tap, shift = float(row["tap"]), float(row["shift"])
    angles = float(row["angmin"]), float(row["angmax"])
    factor = _correction(row["extras"].get("impedance_correction"), tap, shift)
    case.add_branch(
        key,
        row.get("name"),
        (str(row["from"]), str(row["to"])),
        complex(float(row["r"]), float(row["x"])) * factor,
        (complex(ends["g_fr"], ends["b_fr"]), complex(ends["g_to"], ends["b_to"])),
        (tap or 1.0, shift) if tap or shift else None,
        float(row["rate_a"]),
        in_service=row["in_service"],
        **(dict(zip(("angle_diff_min", "angle_diff_max"), angles)) if any(angles) else {}),
    )
    if row["in_service"] and row["from"] == row["to"]:
        case.refuse("branches from a bus to itself", key)
    if row["in_service"] and (row["current_ratings"] or {}).get("c_rating_a"):
        case.refuse("current ratings in c_rating_a", f"branch {key}")


def _correction(table: Row | None, tap: float, shift: float) -> complex:
    """The factor on a transformer's impedance at its present setting."""
    if not table:
        return 1
    points = sorted((p["value"], p["factor_re"], p["factor_im"]) for p in table["points"])
    settings, real, imaginary = np.array(points).T
    at = shift if table["variable"] == "angle" else tap
    return complex(np.interp(at, settings, real + 1j * imaginary))


def _add_switch(case: Assembly, key: str, row: Row) -> None:
    case.add_branch(
        f"switch_{key}",
        row["extras"].get("psse_name"),
        (str(row["from"]), str(row["to"])),
        1j * row["extras"].get("psse_xpu", 0.0),
        rating=float(row.get("thermal_rating") or 0.0),
        in_service=row["closed"],
    )


def _add_dc_line(case: Assembly, key: str, row: Row) -> None:
    line = case.add(
        "dc_branch",
        key,
        from_bus=str(row["from"]),
        to_bus=str(row["to"]),
        p_min=float(row["pmin"]),
        p_max=float(row["pmax"]),
        loss_constant=row["loss0"],
        loss_factor=row["loss1"],
        **{field: row[field] for field in ("in_service", "pf", "qf", "qt")},
        **{f"q{end}_{s}": float(row[f"q{s}{end}"]) for end in "ft" for s in ("min", "max")},
    )
    _add_cost(case, line, key, row["cost"])


def _add_three_windings(case: Assembly, row: Row) -> None:
    """A star: each winding is a transformer from its bus to a bus of their own."""
    windings, extras = row["windings"], row["extras"]
    key = "_".join([*(str(w["bus"]) for w in windings), extras.get("id", "1").upper()])
    buses = case.elements["bus"]
    is_on = [
        row["in_service"] and on and buses[str(winding["bus"])]["matpower_bustype"] != "isolated"
        for winding, on in zip(windings, extras.get("winding_in_service", [True] * 3))
    ]
    if not any(is_on):
        return
    if (star := f"star_{key}") in buses:
        case.refuse("two transformers with the same buses and circuit ID", key)
    state = {"vm": row["star_vm"], "va": row["star_va"], "v_min": 0.0, "v_max": math.inf}
    case.add("bus", star, row.get("name"), matpower_bustype="PQ", **state)
    if magnetising := complex(row["mag_g"], row["mag_b"]) * case.system["baseMVA"]:
        case.add_shunt(f"magnetising_{key}", str(windings[0]["bus"]), magnetising, is_on[0])
    pairs = [complex(z["r"], z["x"]) for z in row["z"]]  # 1-2, 2-3, 3-1
    tables = extras.get("impedance_correction") or [None] * 3
    if any(tables) and extras.get("psse_zcod"):
        case.refuse("correction tables on the impedances between windings (ZCOD 1)", key)
    for k, winding in enumerate(windings):
        impedance = sum(pairs) / 2 - pairs[(k + 1) % 3]
        impedance *= _correction(tables[k], winding["tap"], winding["shift"])
        if abs(impedance) < _SHORTEST_WINDING:
            impedance = 1j * _SHORTEST_WINDING
        case.add_branch(
            f"{key}_winding{k + 1}",
            row.get("name"),
            (str(winding["bus"]), star),
            impedance,
            winding=(winding["tap"], winding["shift"]),
            rating=winding["rate_a"],
            in_service=is_on[k],
        )


def _note_frozen_controls(case: Assembly, network: TypedNetwork) -> None:
    windings = [w for row in network["transformers_3w"] for w in row.get("value", row)["windings"]]
    taps = sum(
        (row.get("control") or {}).get("mode", "fixed") != "fixed" and row.get("in_service", True)
        for row in (*network["branches"], *windings)
    )
    if taps:
        case.notes.append(
            f"Taps and phase shifts stay as the file sets them, also on the {taps} transformer "
            "winding(s) that have a control."
        )
    if switched := [r["bus"] for r in network["shunts"] if r.get("control") and r["in_service"]]:
        case.notes.append(
            f"Switched shunts stay at their present susceptance, at bus {listed(switched)}."
        )
