"""Names and numbers as they are shown to people."""

from typing import Any

import pandas as pd

from pyomo_opfcvx.presentation.summary import printable


def shortened(name: Any, longest: int = 48) -> str:
    """Cut in the middle, since names tend to differ at their ends."""
    text, half = printable(name), longest // 2
    return text if len(text) <= longest else f"{text[: half - 1]}…{text[-half:]}"


def encodable(text: str) -> str:
    """File names and JSON can hold lone surrogates, which UTF-8 cannot."""
    return text.encode("utf-8", "backslashreplace").decode()


def is_missing(value: Any) -> bool:
    return not isinstance(value, list | dict) and bool(pd.isna(value))


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows, with None for every missing value."""
    return [
        {name: None if is_missing(value) else value for name, value in row.items()}
        for row in frame.to_dict("records")
    ]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown(column: str, value: Any) -> str:
    """A table cell. Gaps are in percent."""
    if is_missing(value):
        return ""
    if column == "gap":
        percent = 100 * value
        return "<0.0001" if 0 <= percent < 1e-4 else f"{percent:.{2 if percent >= 1 else 4}f}"
    if column == "seconds":
        return f"{value:.2f}"
    if column in ("upper_bound", "lower_bound", "value"):
        return f"{value:.2f}" if abs(value) >= 100 else f"{value:.6g}"
    return f"{value:.6g}" if isinstance(value, float) else printable(value)


def run_label(row: Any) -> str:
    """The case, and what sets this run apart from a plain `certify` of it."""
    parts = [printable(row["case"])]
    if not is_missing(row["relaxation"]):
        parts += [row["relaxation"]] * (row["relaxation"] != "auto")
        parts += [f"load ×{row['load_scale']:g}"] * bool(row["load_scale"] != 1)
        parts += [f"scenario {row['scenario']}"] * bool(row["scenario"])
    return ", ".join(parts)
