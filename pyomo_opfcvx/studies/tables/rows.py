"""Rows as a DataFrame and as CSV."""

import csv
import io
import json
from typing import Any

import pandas as pd

from pyomo_opfcvx.files import spreadsheet_text
from pyomo_opfcvx.studies.runs import Row, Run
from pyomo_opfcvx.studies.text import encodable

_FLOATS = ("load_scale", "upper_bound", "lower_bound", "gap", "max_violation", "seconds", "tol")
# Stated, so that a column's type does not depend on whether some run failed.
_TYPES = dict.fromkeys(_FLOATS, "float64") | dict.fromkeys(
    ("scenario", "buses", "branches"), "Int64"
)
_LONGEST_CELL = 32_000  # Excel spills a cell of over 32,767 characters into the rows below


def to_frame(rows: list[Row]) -> pd.DataFrame:
    frame = pd.DataFrame(rows, columns=_columns(rows))
    return frame.astype({name: kind for name, kind in _TYPES.items() if name in frame})


def to_csv(rows: list[Row]) -> str:
    columns, text = _columns(rows), io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(columns)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    return encodable(text.getvalue())


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows or [Run("").row()] for key in row))


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        return _list_cell(value)
    if isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    return spreadsheet_text(value) if isinstance(value, str) else value


def _list_cell(items: list[Any]) -> str:
    texts, length = [], 0
    for item in items:
        texts.append(json.dumps(item, ensure_ascii=False))
        if (length := length + len(texts[-1]) + 2) > _LONGEST_CELL:
            texts[-1] = f'"and {len(items) - len(texts) + 1} more"'
            break
    return f"[{', '.join(texts)}]"
