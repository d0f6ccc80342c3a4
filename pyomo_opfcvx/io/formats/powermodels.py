"""PowerModels' network data as JSON."""

import json
import math
from collections.abc import Mapping
from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.egret_data import check_nesting
from pyomo_opfcvx.io.fields import Element, Fault, as_number, flag, show
from pyomo_opfcvx.io.formats.elements import add_elements
from pyomo_opfcvx.io.formats.parsing import Format, parse
from pyomo_opfcvx.io.matpower.extensions import candidate_notes, unmodelled_content

POWERMODELS = Format("powermodels-json", "PowerModels JSON")

# Table: powerio's name for it, the numbers that a row needs, and those that it may have. powerio
# would take a number that is missing or in quotes for zero.
_TABLES = {
    "bus": ("buses", "vmin vmax", "bus_type vm va"),
    "load": ("loads", "pd qd", "status"),
    "shunt": ("shunts", "gs bs", "status"),
    "gen": ("generators", "", "pmin pmax qmin qmax gen_status model ncost"),
    "branch": (
        "branches",
        "br_r br_x",
        "g_fr b_fr g_to b_to tap shift rate_a c_rating_a angmin angmax br_status",
    ),
    "dcline": ("hvdc", "loss0 loss1", "pminf pmaxf pmint pmaxt qminf qmaxf qmint qmaxt br_status"),
    "switch": ("switches", "", "state status thermal_rating"),
    "storage": ("storage", "", "status"),
}


def is_powermodels(data: Mapping[str, Any]) -> bool:
    has_tables = "baseMVA" in data and isinstance(data.get("bus"), Mapping)
    return has_tables or ("nw" in data and "multinetwork" in data)


def read_powermodels(data: Mapping[str, Any], source: str) -> dict[str, Any]:
    POWERMODELS.library(source)
    check_nesting(data, source)
    case = Assembly(source)
    if data.get("multinetwork") or data.get("conductors", 1) != 1:
        raise CaseError(
            f"{source}: holds several networks or conductors; pass one balanced network"
        )
    for field, value in data.items():
        if field not in _TABLES and (what := unmodelled_content(field, value)):
            case.refuse(what, field)
    tables = {table: _checked_rows(data, table, source) for table in _TABLES}
    for branch in tables["branch"].values():
        # PowerModels applies a tap whatever this flag says, and powerio does not.
        branch["transformer"] = bool(branch.get("transformer")) or branch.get("tap", 1) != 1
        for side, turn in (("angmin", -360.0), ("angmax", 360.0)):
            branch.setdefault(side, math.radians(turn) if data.get("per_unit") else turn)
    for switch in tables["switch"].values():
        switch["state"] = switch.get("state", 1) and switch.get("status", 1)
    if not isinstance(data.get("baseMVA"), (int, float)) or not 0 < data["baseMVA"] < math.inf:
        raise CaseError(f"{source}: baseMVA is {show(data.get('baseMVA'))}, not a positive number")
    document = {key: data[key] for key in ("baseMVA", "per_unit") if key in data} | tables
    try:
        content = json.dumps(document, allow_nan=False).encode()
    except (TypeError, ValueError) as error:
        raise CaseError(f"{source}: not PowerModels data: {error}") from None
    network = parse(content, POWERMODELS, case)
    add_elements(case, network, {_TABLES[table][0]: list(rows) for table, rows in tables.items()})
    scale = network["base_mva"] if data.get("per_unit") else 1.0
    for key, row in tables["dcline"].items():
        _limit_both_ends(case.elements["dc_branch"][key], row, scale)
    case.raise_refusals("If a result without them is of use, remove them")
    case.notes += candidate_notes(data)
    return case.finish()


def _checked_rows(data: Mapping[str, Any], table: str, source: str) -> dict[str, Element]:
    """Copies, numbered in the order of their indices, without the limits that are infinite."""
    rows = {} if data.get(table) is None else data[table]
    if isinstance(rows, list) and not rows:
        return {}
    if not isinstance(rows, Mapping) or not all(isinstance(r, Mapping) for r in rows.values()):
        raise CaseError(f"{source}: {table} is not a dictionary of numbered elements")
    _, needed, optional = _TABLES[table]
    checked: dict[str, Element] = {}
    for key in sorted(rows, key=lambda key: (len(str(key)), str(key))):
        row = {k: _whole(v) for k, v in rows[key].items() if not _is_no_limit(v)}
        try:
            for field in (*needed.split(), *optional.split()):
                if field not in row and field in needed.split():
                    raise Fault(f"has no finite {field}")
                if field.endswith(("status", "state")):
                    flag(row, field, True)
                elif field in row:
                    as_number(row[field], field)
            if table == "bus" and row.get("bus_type", 1) not in (1, 2, 3, 4):
                raise Fault(f"has bus_type {show(row['bus_type'])}, not 1, 2, 3 or 4")
        except Fault as fault:
            raise CaseError(f"{source}: {table} {key} {fault}") from None
        checked[str(key)] = row if table == "bus" else row | {"index": len(checked) + 1}
    return checked


def _whole(value: Any) -> Any:
    """powerio does not know the bus 7.0, and takes the cost model 1.0 for 2."""
    return (
        int(value)
        if isinstance(value, float) and value.is_integer() and abs(value) < 1e15
        else value
    )


def _is_no_limit(value: object) -> bool:
    return value is None or (isinstance(value, float) and math.isinf(value))


def _limit_both_ends(line: Element, row: Element, scale: float) -> None:
    """PowerModels limits the power that enters a DC line at each end."""
    if not {"pminf", "pmaxf", "pmint", "pmaxt"} & row.keys() or not row["loss1"] < 1:
        return

    def sent(entering_at_far_end: float) -> float:
        return (row["loss0"] - entering_at_far_end) / (1 - row["loss1"])

    lower = max(row.get("pminf", -math.inf), sent(row.get("pmaxt", math.inf)))
    upper = min(row.get("pmaxf", math.inf), sent(row.get("pmint", -math.inf)))
    if math.isclose(lower, upper, rel_tol=1e-9):
        lower = upper
    line.update(p_min=scale * lower, p_max=scale * upper)
