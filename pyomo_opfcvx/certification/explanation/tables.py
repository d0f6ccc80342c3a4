"""A solved network as tables, in the data's units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from egret.data.model_data import ModelData

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.branches import end_shunts
from pyomo_opfcvx.network.costs import Costs
from pyomo_opfcvx.network.elements import Element, Elements, column

Tables = dict[str, pd.DataFrame]


def solution_tables(solution: ModelData, flow_limit: str = "apparent") -> Tables:
    """The elements in service, by name. What is unknown is NaN, and a missing limit is infinite."""
    elements = Elements(solution)
    generators = _generators(elements.in_service("generator"))
    buses = _buses(elements.in_service("bus"), generators)
    tables = {
        "buses": buses,
        "generators": generators,
        "branches": _branches(elements, buses, flow_limit),
    }
    if lines := elements.in_service("dc_branch"):
        table = _frame("dc_branch", lines, ("from_bus", "to_bus"), ("pf", "qf", "pt", "qt"))
        tables["dc_branches"] = table.assign(loss=table.pf + table.pt)
    return tables


def stacked(by_block: Mapping[str, Tables]) -> Tables:
    """The tables of several networks, with the block as the first level of the index."""
    names = dict.fromkeys(name for tables in by_block.values() for name in tables)
    return {
        name: pd.concat({k: t[name] for k, t in by_block.items() if name in t}, names=["block"])
        for name in names
    }


def _frame(
    kind: str, rows: Mapping[str, Element], places: tuple[str, ...], numbers: tuple[str, ...]
) -> pd.DataFrame:
    columns: dict[str, Any] = {key: [row[key] for row in rows.values()] for key in places}
    if any(row.get("name") not in (None, "", key) for key, row in rows.items()):
        columns = {"name": [str(row.get("name") or "") for row in rows.values()]} | columns
    for key in numbers:
        missing = (
            0.0 if key == "p_min" else {"min": -math.inf, "max": math.inf}.get(key[-3:], math.nan)
        )
        columns[key] = column(rows.values(), key, missing)
    return pd.DataFrame(columns, index=pd.Index(list(rows), name=kind, dtype=str))


def _buses(rows: Mapping[str, Element], generators: pd.DataFrame) -> pd.DataFrame:
    table = _frame("bus", rows, (), ("vm", "va", "v_min", "v_max", "pl", "ql"))
    made = generators.groupby("bus")[["pg", "qg"]].sum()
    table[["pg", "qg"]] = made.reindex(table.index, fill_value=0.0).to_numpy()
    for key in ("lmp", "qlmp"):
        table[key] = column(rows.values(), key, math.nan)
    for key in ("p_over", "q_over"):
        if any(key in row for row in rows.values()):
            table[key] = column(rows.values(), key, 0.0)
    return table


def _generators(rows: Mapping[str, Element]) -> pd.DataFrame:
    table = _frame("generator", rows, ("bus",), ("pg", "p_min", "p_max", "qg", "q_min", "q_max"))
    cost, priced = np.zeros(len(table)), np.zeros(len(table), dtype=bool)
    for power in "pq":
        given = (row.get(f"{power}_cost") for row in rows.values())
        curves = {k: curve for k, curve in enumerate(given) if curve and "values" in curve}
        output = table[f"{power}g"].to_numpy()
        cost += Costs.from_egret(curves, 1.0, output, output).of(output)
        priced[list(curves)] = True
    return table.assign(cost=np.where(priced, cost, math.nan))


def _branches(elements: Elements, buses: pd.DataFrame, flow_limit: str) -> pd.DataFrame:
    rows = elements.in_service("branch")
    table = _frame("branch", rows, ("from_bus", "to_bus"), ("pf", "qf", "pt", "qt"))
    at = np.array([buses.index.get_indexer(table[end]) for end in ("from_bus", "to_bus")])
    vm, va = buses.vm.to_numpy()[at], buses.va.to_numpy()[at]
    power = table[["pf", "pt"]].to_numpy().T + 1j * table[["qf", "qt"]].to_numpy().T
    rating = column(rows.values(), "rating_long_term", math.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        if flow_limit == "voltage-difference":
            shunt = elements.base_mva * end_shunts(rows.values())[1]
            flow: Array = np.abs(power[1] / vm[1] - shunt.conj() * vm[1])
        elif flow_limit == "active":
            flow = power.real.max(axis=0)
        else:
            flow = np.abs(power / vm if flow_limit == "current" else power).max(axis=0)
        loading = np.where(np.isfinite(rating), flow / rating, math.nan)
    return table.assign(
        loss=table.pf + table.pt, rating=rating, loading=loading, angle_diff=va[0] - va[1]
    )
