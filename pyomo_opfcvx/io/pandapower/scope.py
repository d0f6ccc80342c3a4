"""What a pandapower net may hold beyond our model: it is refused, or gets a note."""

from typing import Any

import numpy as np

from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.notes import listed

_MODELLED = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "dcline", "shunt", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "load", "motor", "storage"),
)


def refuse_unmodelled(net: Any, case: Assembly) -> None:
    """Any other table of things at buses is refused, so a newer pandapower cannot slip one in."""
    for table, rows in net.items():
        if not hasattr(rows, "columns") or table in _MODELLED or table.startswith("_"):
            continue
        if "in_service" in rows and any("bus" in str(column) for column in rows):
            for index in rows.index[_is_set(rows, "in_service")]:
                case.refuse(f"the elements of net.{table}", index)
    shares = net.load.filter(regex="^const_[zi]_").fillna(0).to_numpy().any(axis=1)
    for index in net.load.index[shares & _is_set(net.load, "in_service")]:
        case.refuse("loads of constant impedance or current", f"load {index}")
    rows = net.impedance
    is_directed = (rows.rft_pu != rows.rtf_pu) | (rows.xft_pu != rows.xtf_pu)
    for index in rows.index[is_directed & _is_set(rows, "in_service")]:
        case.refuse("impedances that depend on the direction", f"impedance {index}")
    for table in ("gen", "sgen"):
        rows = net[table]
        is_free = _is_set(rows, "controllable", table == "gen") & _is_set(rows, "in_service")
        for index in rows.index[is_free & _is_set(rows, "reactive_capability_curve")]:
            case.refuse("reactive capability curves", f"{table} {index}")
    poly, pwl = net.poly_cost, net.pwl_cost
    has_reactive = poly.filter(regex="^cq[12]").to_numpy().any(axis=1)
    for rows in (poly[has_reactive], pwl[pwl.power_type == "q"]):
        for index in rows.element[rows.et == "dcline"]:
            case.refuse("reactive costs of DC lines", f"dcline {index}")


def notes(net: Any) -> list[str]:
    found = []
    poly, pwl = net.poly_cost, net.pwl_cost
    if poly.empty and pwl.empty:
        found.append("The net has no costs, so each MW generated costs 1, as in runopp.")
    consumers = ("load", "storage", "dcline")
    is_curved = poly.filter(regex="^c[pq][02]").to_numpy().any(axis=1)
    mirrored = [
        f"{table} {index}"
        for rows in (poly[is_curved], pwl[pwl.points.map(len) > 1])
        for table, index in zip(rows.et, rows.element)
        if table in consumers
    ]
    if mirrored:
        found.append(
            "As in runopp, the cost of a consumer is negated and applied to the power that it "
            f"feeds in, which changes all but a linear term: {listed(mirrored)}."
        )
    if len(pwl) and poly.drop(columns="cp1_eur_per_mw").filter(regex="^c[pq]").to_numpy().any():
        found.append("As in runopp, only cp1 of a polynomial cost counts beside piecewise costs.")
    has_taps = any(
        net[table].tap_pos.notna().any()
        for table in ("trafo", "trafo3w")
        if len(net[table]) and "tap_pos" in net[table]
    )
    if has_taps or len(net.shunt) or _is_set(net.controller, "in_service").any():
        found.append("Taps and shunt steps stay as the net sets them, and no controller is run.")
    if (_is_set(net.storage, "controllable") & _is_set(net.storage, "in_service")).any():
        found.append("As in runopp, storage has limits on its power but none on its energy.")
    return found


def _is_set(rows: Any, column: str, default: bool = False) -> np.ndarray:
    if column not in rows:
        return np.full(len(rows), default)
    return np.where(rows[column].isna(), default, rows[column].astype(object)).astype(bool)
