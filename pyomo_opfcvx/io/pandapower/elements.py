"""A pandapower net as Egret elements, each named by its table and its index there."""

import math
from collections import defaultdict
from typing import Any

import numpy as np

from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.cost_curves import piecewise_cost, polynomial_cost
from pyomo_opfcvx.io.fields import Element
from pyomo_opfcvx.io.notes import listed
from pyomo_opfcvx.io.pandapower import scope
from pyomo_opfcvx.io.pandapower.conversion import Conversion, convert, library, quietly

_BUS_TYPES = {1: "PQ", 2: "PV", 3: "ref"}
_UNLIMITED = 1e9  # MW, which pandapower puts in for a missing limit
_WINDINGS = ("hv", "mv", "lv")


def read_net(net: Any, source: str = "") -> dict[str, Any]:
    name = net.get("name") if isinstance(net.get("name"), str) else ""
    case = Assembly(source or name or "the pandapower net")
    library(case.source)
    with quietly(case.source, "convert the net"):
        scope.refuse_unmodelled(net, case)
        case.raise_refusals("If a result without them is of use, take them out of service")
        case.notes += scope.notes(net)
        tables = convert(net, case.source)
        case.system |= {"baseMVA": float(net.sn_mva), "flow_limit": "current"}
        names = _add_buses(case, tables)
        _add_units(case, tables, names)
        _add_fixed_injections(case, tables, names)
        _add_branches(case, tables, names)
    if not source:
        case.system["model_name"] = name or "pandapower net"
    return case.finish()


def _add_buses(case: Assembly, tables: Conversion) -> list[str]:
    """Return the name of each row."""
    rows, count = tables.net.bus, len(tables.buses)
    members = defaultdict(list)
    for index in sorted(rows.index[rows.in_service.astype(bool)]):
        members[tables.position[index]].append(index)
    if cut_off := [index for row, group in members.items() if row >= count for index in group]:
        case.notes.append(
            "As in pandapower, buses with no path to an ext_grid or a slack are left out, with "
            f"their loads: bus {listed(cut_off)}."
        )
    inner = {}
    for key, _, _, row in _branch_rows(tables):
        for end in map(int, tables.branches[row, :2]):
            unit = key.rpartition("_")[0] if key.startswith("trafo3w") else key
            is_star = unit != key and (end == tables.branches[row, 1]) == key.endswith("hv")
            is_source = key.startswith("xward")
            inner[end] = f"{unit}_star" if is_star else f"{key}_{'source' if is_source else 'open'}"
    names = []
    for row, values in enumerate(tables.buses.tolist()):
        group = members.get(row, [])
        v_max, v_min = values[11:13]
        if len(group) > 1 and v_min < v_max:
            # pandapower keeps the limits of only one of the buses that closed switches join.
            v_min = float(np.nanmax([v_min, *rows.loc[group].get("min_vm_pu", ())]))
            v_max = float(np.nanmin([v_max, *rows.loc[group].get("max_vm_pu", ())]))
        bus = case.add(
            "bus",
            str(group[0]) if group else inner.get(row, f"inner_{row}"),
            rows.name.at[group[0]] if group else None,
            matpower_bustype=_BUS_TYPES[int(values[1])],
            **dict(zip(("vm", "va", "base_kv"), values[7:10])),
            v_min=v_min,
            v_max=v_max,
        )
        names.append(next(reversed(case.elements["bus"])))
        if len(group) > 1:
            bus["merged_buses"] = [str(index) for index in group[1:]]
        if admittance := complex(*values[4:6]):
            case.add_shunt(f"shunts_at_{names[-1]}", names[-1], admittance)
    return names


def _branch_rows(tables: Conversion) -> list[tuple[str, str, object, int]]:
    """The key, table, label and row of each branch in service."""
    found = []
    for table, (start, end) in tables.branch_rows.items():
        rows = tables.net[table]
        if table == "switch":
            rows = rows[tables.net._impedance_bb_switches]
        sides = [f"_{side}" for side in _WINDINGS] if table == "trafo3w" else [""]
        keys = [(f"{table}_{k}{side}", label) for side in sides for k, label in rows.name.items()]
        for (key, label), row in zip(keys, range(start, end), strict=True):
            if tables.is_branch_on[row]:
                found.append((key, table, label, row))
    return found


def _add_branches(case: Assembly, tables: Conversion, names: list[str]) -> None:
    from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM

    for key, table, label, row in _branch_rows(tables):
        values = tables.branches[row].tolist()
        start, end, r, x, b, rating, _, _, tap, shift = values[:10]
        near = complex(values[BR_G], b) / 2
        case.add_branch(
            key,
            label,
            (names[int(start)], names[int(end)]),
            complex(r, x),
            (near, near + complex(values[BR_G_ASYM], values[BR_B_ASYM]) / 2),
            (tap or 1.0, shift) if table.startswith("trafo") else None,
            rating if rating < _UNLIMITED else 0.0,
        )


def _add_units(case: Assembly, tables: Conversion, names: list[str]) -> None:
    net, count = tables.net, len(tables.generators)
    units = {}
    for row, (source, values) in enumerate(
        zip(tables.generator_sources, tables.generators.tolist())
    ):
        limits = [math.copysign(math.inf, v) if abs(v) >= _UNLIMITED else v for v in values]
        units[source] = unit = {
            "bus": names[int(values[0])],
            "generator_type": "thermal",
            **dict(zip(("pg", "qg", "q_max", "q_min", "vg"), limits[1:6])),
            **dict(zip(("p_max", "p_min"), limits[8:10])),
            "p_cost": _cost(tables.costs[row].tolist()),
        }
        if len(tables.costs) > count:
            unit["q_cost"] = _cost(tables.costs[count + row].tolist())
    terminals = net.gen.index[len(net.gen) - 2 * len(net.dcline) :]
    for line, to_end, from_end in zip(net.dcline.itertuples(), terminals[::2], terminals[1::2]):
        ends = [units.pop(("gen", index), None) for index in (from_end, to_end)]
        if ends[0] and ends[1]:
            _add_dc_line(case, line, ends[0], ends[1])
        elif line.in_service:
            case.notes.append(f"dcline {line.Index} is left out, since one end has no supply.")
    for (table, index), unit in units.items():
        case.add("generator", f"{table}_{index}", net[table].name.at[index], **unit)


def _cost(row: list[float]) -> dict[str, Any]:
    count = int(row[3])
    return (
        piecewise_cost(row[4 : 4 + 2 * count])
        if row[0] == 1
        else polynomial_cost(row[4 : 4 + count])
    )


def _add_dc_line(case: Assembly, line: Any, sender: Element, receiver: Element) -> None:
    """runopp has: power sent = (1 + loss_percent / 100) * power received + loss_mw."""
    if not line.p_mw > 0:
        sender, receiver = receiver, sender
        case.notes.append(
            f"As in runopp, dcline {line.Index} carries power only from its to_bus to its "
            "from_bus, since its p_mw is not positive."
        )
    growth, loss = 1 + line.loss_percent / 100, float(line.loss_mw)
    # runopp prices one end, or with no costs at all both ends linearly.
    costs = [
        _substituted(sender["p_cost"], -1.0, 0.0),
        _substituted(receiver["p_cost"], 1 / growth, -loss / growth),
    ]
    if costs[0]["cost_curve_type"] == "piecewise":
        cost = max(costs, key=lambda curve: any(value for _, value in curve["values"]))
    else:
        terms = [list(curve["values"].values())[::-1] for curve in costs]
        cost = polynomial_cost(np.polyadd(*terms).tolist())
    case.add(
        "dc_branch",
        f"dcline_{line.Index}",
        line.name,
        from_bus=sender["bus"],
        to_bus=receiver["bus"],
        p_min=max(-sender["p_max"], growth * receiver["p_min"] + loss),
        p_max=min(-sender["p_min"], growth * receiver["p_max"] + loss),
        loss_constant=loss / growth,
        loss_factor=1 - 1 / growth,
        **{f"qf_{side}": sender[f"q_{side}"] for side in ("min", "max")},
        **{f"qt_{side}": receiver[f"q_{side}"] for side in ("min", "max")},
        p_cost=cost,
    )


def _substituted(cost: dict[str, Any], slope: float, offset: float) -> dict[str, Any]:
    """The cost of slope * p + offset, as a cost of p."""
    if cost["cost_curve_type"] == "piecewise":
        points = sorted(((power - offset) / slope, value) for power, value in cost["values"])
        return piecewise_cost([number for point in points for number in point])
    composed = np.polynomial.Polynomial(list(cost["values"].values()))(
        np.polynomial.Polynomial([offset, slope])
    )
    return polynomial_cost(composed.coef[::-1].tolist())


def _add_fixed_injections(case: Assembly, tables: Conversion, names: list[str]) -> None:
    """pandapower sums these by bus. What its sums hold besides, such as motors, stays summed."""
    net = tables.net
    rest = tables.buses[:, 2] + 1j * tables.buses[:, 3]
    for table, sign in (("load", 1), ("storage", 1), ("sgen", -1)):
        rows = net[table][net._is_elements[table]]
        parts = [rows[column].astype(float) for column in ("p_mw", "q_mvar")]
        if table == "sgen":
            parts = [p.clip(rows.get(f"min_{p.name}"), rows.get(f"max_{p.name}")) for p in parts]
        powers = ((parts[0] + 1j * parts[1]) * rows.scaling.astype(float)).tolist()
        for (index, label), row, power in zip(rows.name.items(), tables.position[rows.bus], powers):
            rest[row] -= sign * power
            key, p, q = f"{table}_{index}", power.real, power.imag
            if sign > 0:
                case.add("load", key, label, bus=names[row], p_load=p, q_load=q)
            else:  # not a negative load, which would be scaled with the loads
                fixed = {"pg": p, "p_min": p, "p_max": p, "qg": q, "q_min": q, "q_max": q}
                fixed |= {"generator_type": "thermal", "p_cost": polynomial_cost([])}
                case.add("generator", key, label, bus=names[row], **fixed)
    for name, power in zip(names, rest.tolist()):
        if not abs(power) <= 1e-11 * case.system["baseMVA"]:
            case.add("load", f"others_at_{name}", bus=name, p_load=power.real, q_load=power.imag)
