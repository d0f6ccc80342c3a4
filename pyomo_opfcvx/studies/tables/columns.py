"""What a table shows, whether it is then written for a paper, a terminal or the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pyomo_opfcvx.certification.result import Comparison
from pyomo_opfcvx.studies.tables.sources import as_table, with_columns
from pyomo_opfcvx.studies.text import is_missing, records, shown

_TITLES = {
    "gap": "gap (%)",
    "load_scale": "load",
    "seconds": "time (s)",
    "mismatch": "mismatch (MVA)",
}
_OF_A_FORMULATION = ("formulation", "value", "gap", "blocks", "largest_block", "entries", "seconds")


@dataclass(frozen=True)
class Column:
    title: str
    is_number: bool
    cells: list[str]
    values: list[Any]  # what the cells sort by; None where there is no number


def columns_of(results: Any, chosen: Sequence[str] = ()) -> list[Column]:
    if isinstance(results, Comparison):
        formulations = pd.DataFrame(results.formulations)
        # Its own verdict and bounds can be asked for too, as those of any certificate.
        if not set(chosen) - set(formulations.columns):
            return _formulations(formulations, chosen or _OF_A_FORMULATION)
    frame = as_table(results, list(chosen))
    if not chosen and has_several_relaxations(frame):
        return side_by_side(frame, ("gap", "seconds"))
    usual = ["verdict", "upper_bound", "lower_bound", "gap", "seconds"]
    return [column(frame, name) for name in chosen or [*problem_columns(frame), *usual]]


def has_several_relaxations(frame: pd.DataFrame) -> bool:
    return frame["relaxation"].nunique() > 1


def problem_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that say which network a run solved."""
    usual = {"load_scale": 1, "scenario": 0}
    return ["case", "buses", *(k for k, v in usual.items() if (frame[k].dropna() != v).any())]


def title_of(name: str) -> str:
    return _TITLES.get(name, str(name).replace("_", " "))


def column(frame: pd.DataFrame, name: str) -> Column:
    values = [None if is_missing(value) else value for value in frame[name].astype(object)]
    is_number = pd.api.types.is_numeric_dtype(frame[name])
    return Column(title_of(name), is_number, [shown(name, value) for value in values], values)


def side_by_side(frame: pd.DataFrame, names: Sequence[str]) -> list[Column]:
    """A row for each network, with its best upper bound and these results of each relaxation."""
    groups = frame.groupby(["case", "load_scale", "scenario"], sort=False, dropna=False)
    problems = groups.agg({"buses": "max", "upper_bound": "min"}).reset_index()
    runs = {(k, row["relaxation"]): row for k, row in zip(groups.ngroup(), records(frame))}
    columns = [column(problems, name) for name in (*problem_columns(frame), "upper_bound")]
    for name in names:
        for relaxation in frame["relaxation"].dropna().unique():
            # A file that cannot be read has one row, of no relaxation.
            rows = [runs.get((k, relaxation), runs.get((k, None), {})) for k in problems.index]
            cells = [
                shown(name, row.get(name)) or (row.get("verdict", "") if name == "gap" else "")
                for row in rows
            ]
            values = [row.get(name) for row in rows]
            columns.append(Column(f"{relaxation} {title_of(name)}", True, cells, values))
    return columns


def _formulations(frame: pd.DataFrame, names: Sequence[str]) -> list[Column]:
    counts = [name for name in ("blocks", "largest_block", "entries") if name in frame]
    frame = with_columns(frame, names).astype(
        dict.fromkeys(counts, "Int64") | {"value": float, "gap": float}
    )
    columns = {name: column(frame, name) for name in names}
    if "value" in columns:
        for k in frame.index[frame["value"].isna()]:
            columns["value"].cells[k] = frame["status"][k].split(":")[0]
    return list(columns.values())
