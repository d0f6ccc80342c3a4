"""Which figures a certificate or a study gets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import read_case
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.studies.report.figures import gaps, solution, times
from pyomo_opfcvx.studies.report.figures.network import network_figure, price_figure
from pyomo_opfcvx.studies.report.figures.network_map import NetworkMap
from pyomo_opfcvx.studies.tables.sources import as_table, minimises_cost, network_of
from pyomo_opfcvx.studies.text import records, shortened

_MOST_NETWORKS = 4  # of loose runs, and again of infeasible ones

Drawn = dict[str, Figure | None]


def figures(results: Any) -> dict[str, Figure]:
    """The report's figures, by name, for a certificate, a study's DataFrame or its folder.

    docs/studies.md lists them. One with nothing to show is left out.
    """
    frame = as_table(results)
    drawn = (
        _of_certificate(results, frame) if isinstance(results, Certificate) else _of_study(frame)
    )
    return {name: figure for name, figure in drawn.items() if figure is not None}


def _of_certificate(result: Certificate, frame: pd.DataFrame) -> Drawn:
    drawn: Drawn = {}
    if result.tables:
        view = _View.of(result, result.binding_limits)
        buses, limits = view.tables["buses"], view.own(result.binding_limits)
        unit = "$/MWh" if minimises_cost(result) else "objective per MW of load"
        drawn["voltage_profile"] = solution.voltage_profile(buses, view.suffix)
        drawn["line_loading"] = solution.line_loading(view.tables["branches"], view.suffix)
        if view.network:
            drawn["prices"] = price_figure(view.network, buses["lmp"], limits, unit, view.suffix)
    drawn["bounds_over_time"] = times.bounds_over_time(result)
    drawn["gap_by_relaxation"] = gaps.gap_by_step(result)
    drawn["local_optima"] = gaps.local_optima(frame)
    if (view := _View.of(result, result.conflict or result.loose_parts)).network:
        marks = {key: view.own(getattr(result, key)) for key in ("conflict", "loose_parts")}
        name = {"case": view.block or result.case}
        drawn["network"] = network_figure(view.network, records(frame)[0] | marks | name)
    return drawn


@dataclass(frozen=True)
class _View:
    """One of a result's networks. `block` is None if it is the only one."""

    block: str | None
    tables: dict[str, pd.DataFrame]
    network: NetworkMap | None

    @classmethod
    def of(cls, result: Certificate, entries: list[dict[str, Any]]) -> _View:
        """Of several, that of the first entry that names its block."""
        if not (tables := result.tables):
            if (network := network_of(result)) is None:
                return cls(None, {}, None)
            return cls(None, {}, NetworkMap.of_elements(Elements(network.data)))
        block = None
        if (index := tables["buses"].index).nlevels > 1:
            blocks = list(index.unique(0))
            block = next((e["block"] for e in entries if e.get("block") in blocks), blocks[0])
            tables = {
                name: table[table.index.get_level_values(0) == block].droplevel(0)
                for name, table in tables.items()
            }
        return cls(block, tables, NetworkMap.of_tables(tables))

    @property
    def suffix(self) -> str:
        return f" of {shortened(self.block, 16)}" if self.block else ""

    def own(self, entries: list[dict[str, Any]]) -> list[dict[str, Any]]:
        return [entry for entry in entries if self.block in (None, entry.get("block"))]


def _of_study(frame: pd.DataFrame) -> Drawn:
    drawn = {
        "gap_by_relaxation": gaps.gap_by_relaxation(frame),
        "time_by_size": times.time_by_size(frame),
        "gap_by_load": gaps.gap_by_load(frame),
        "gap_over_time": times.gap_over_time(frame),
        "local_optima": gaps.local_optima(frame),
    }
    loosest = frame.dropna(subset="gap").sort_values("gap", ascending=False)
    lightest = frame.sort_values("load_scale", kind="stable")
    for name, key, ranked in (
        ("network", "loose_parts", loosest),
        ("conflict", "conflict", lightest),
    ):
        at_hand = [
            (network, row)
            for row in _first_of_each_case(ranked, key)
            if (network := _stored_network(frame, row["case"]))
        ]
        for number, (network, row) in enumerate(at_hand, 1):
            drawn[name if number == 1 else f"{name}_{number}"] = network_figure(network, row)
    return drawn


def _first_of_each_case(frame: pd.DataFrame, key: str) -> list[dict[str, Any]]:
    """Among the runs with something in this column."""
    first: dict[str, dict[str, Any]] = {}
    for row in records(frame):
        if isinstance(row.get(key), list) and row[key]:
            first.setdefault(row["case"], row)
    return list(first.values())[:_MOST_NETWORKS]


def _stored_network(frame: pd.DataFrame, case: str) -> NetworkMap | None:
    try:
        return NetworkMap.of_elements(Elements(read_case(frame.attrs["networks"][case])))
    except (KeyError, CaseError):
        return None
