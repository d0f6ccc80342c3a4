"""The report's tables of one certificate: its limits, its solution and its search."""

import math
from typing import Any

import pandas as pd

from pyomo_opfcvx.certification.explanation.wording import describe_limit
from pyomo_opfcvx.certification.result import Certificate, Comparison
from pyomo_opfcvx.presentation.summary import printable
from pyomo_opfcvx.studies.tables.columns import Column, column, columns_of
from pyomo_opfcvx.studies.tables.sources import minimises_cost

_UNITS = {
    "pu": "vm v_min v_max",
    "°": "va angle_diff",
    "MW": "pl pg p_min p_max pf pt loss p_over",
    "MVAr": "ql qg q_min q_max qf qt q_over",
    "$/MWh": "lmp",
    "$/MVArh": "qlmp",
    "$/h": "cost",
    "%": "loading",
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}

Table = list[Column]


def listings(result: Certificate) -> dict[str, Table]:
    """By name. A table with no rows is empty."""
    conflict = result.conflict
    tables = {
        "conflict": [
            _text("limit", map(describe_limit, conflict)),
            _numbers("share of the proof (%)", [100 * one["share"] for one in conflict], 1),
        ],
        "formulations": columns_of(result) if isinstance(result, Comparison) else [],
        "local_optima": _of(result.local_optima, value="cost", times_reached="count", gap="gap"),
        "loose_parts": _of(result.loose_parts, kind="kind", buses="name", mismatch="mismatch_mva"),
        "steps": _of(
            result.steps, "method", "status", "value", "blocks", "largest_block", "seconds"
        ),
    }
    return {name: table if table and table[0].cells else [] for name, table in tables.items()}


def limit_listings(result: Certificate) -> dict[str, Table]:
    """A table for each kind, since a price per unit of voltage would top every price per MW."""
    saving, listed = "saving ($/h)" if minimises_cost(result) else "saving", {}
    for kind in dict.fromkeys(limit["kind"] for limit in result.binding_limits):
        limits = [limit for limit in result.binding_limits if limit["kind"] == kind]
        listed[kind] = [
            _text(f"{kind.replace('dc_branch', 'DC line')} limit", map(describe_limit, limits)),
            _numbers(saving, [limit["price"] for limit in limits]),
            _text("per", (limit.get("unit") or "unit" for limit in limits)),
        ]
    return dict(sorted(listed.items()))


def solution_listings(result: Certificate) -> dict[str, Table]:
    in_dollars, listed = minimises_cost(result), {}
    for name, table in result.tables.items():
        flat = table.reset_index()
        columns = [_quantity(key, flat[key], in_dollars) for key in flat if flat[key].notna().any()]
        if columns:
            listed[name.replace("dc_branches", "DC lines")] = columns
    return listed


def _of(items: list[dict[str, Any]] | None, *keys: str, **renamed: str) -> Table:
    """A column for each key of the items, and for each name=key."""
    key_of = dict(zip(keys, keys)) | renamed
    rows = [[item.get(key) for key in key_of.values()] for item in items or []]
    frame = pd.DataFrame(rows, columns=list(key_of))
    return [column(frame, name) for name in key_of]


def _quantity(name: str, values: pd.Series, in_dollars: bool) -> Column:
    if not pd.api.types.is_numeric_dtype(values):
        return _text(name, values)
    unit = _UNIT_OF.get(name, "")
    title = f"{name} ({unit})" if unit and (in_dollars or "$" not in unit) else name
    scaled = 100 * values if unit == "%" else values
    return _numbers(title, scaled.tolist(), 4 if unit == "pu" else 2)


def _text(title: str, values: Any) -> Column:
    cells = [printable(value) for value in values]
    return Column(title, False, cells, list(cells))


def _numbers(title: str, values: list[Any], decimals: int = 2) -> Column:
    known = [value if value is not None and math.isfinite(value) else None for value in values]
    if 1e-4 < max(map(abs, filter(None, known)), default=0) < 0.5:  # such as a feeder's powers
        decimals = 4
    cells = ["" if value is None else f"{value:z,.{decimals}f}" for value in known]
    return Column(title, True, cells, known)
