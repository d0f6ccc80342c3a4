"""Tables for a paper, in Markdown or LaTeX."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyomo_opfcvx.network.options import one_of
from pyomo_opfcvx.studies.tables.sources import as_table
from pyomo_opfcvx.studies.text import is_missing, printable, shown

_TITLES = {"gap": "gap (%)", "load_scale": "load", "seconds": "time (s)"}
_LATEX = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the previous row's \\, these two would be read as its arguments.
    "[": "{[}",
    "*": "{*}",
}
# An underscore inside a word is plain text already.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")

Column = tuple[str, bool, list[str]]  # title, whether it holds numbers, cells


def format_table(
    results: Any, style: str = "markdown", columns: Sequence[str] | None = None
) -> str:
    """A study's table as "markdown" or "latex" (booktabs) text.

    By default several relaxations stand side by side. With `columns`, there is one row a run.
    """
    render = {"markdown": _markdown, "latex": _latex}[one_of("style", style, ("markdown", "latex"))]
    chosen = [columns] if isinstance(columns, str) else list(() if columns is None else columns)
    frame = as_table(results, chosen)
    if not chosen and frame["relaxation"].nunique() > 1:
        return render(_side_by_side(frame))
    usual = ["verdict", "upper_bound", "lower_bound", "gap", "seconds"]
    return render([_column(frame, name) for name in chosen or [*problem_columns(frame), *usual]])


def problem_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that say which network a run solved."""
    usual = {"load_scale": 1, "scenario": 0}
    return ["case", "buses", *(k for k, v in usual.items() if (frame[k].dropna() != v).any())]


def title_of(column: str) -> str:
    return _TITLES.get(column, str(column).replace("_", " "))


def _column(frame: pd.DataFrame, name: str) -> Column:
    cells = [shown(name, value) for value in frame[name].astype(object)]
    return title_of(name), pd.api.types.is_numeric_dtype(frame[name]), cells


def _side_by_side(frame: pd.DataFrame) -> list[Column]:
    keys = ["case", "load_scale", "scenario"]
    groups = frame.groupby(keys, sort=False, dropna=False)
    problems = groups.agg({"buses": "max", "upper_bound": "min"}).reset_index()
    runs = {
        (number, None if is_missing(row["relaxation"]) else row["relaxation"]): row
        for number, row in zip(groups.ngroup(), frame.to_dict("records"))
    }

    def cell(number: int, relaxation: str, name: str) -> str:
        if (row := runs.get((number, relaxation), runs.get((number, None)))) is None:
            return ""
        return shown(name, row[name]) or (row["verdict"] if name == "gap" else "")

    columns = [_column(problems, name) for name in (*problem_columns(frame), "upper_bound")]
    for name in ("gap", "seconds"):
        for relaxation in frame["relaxation"].dropna().unique():
            cells = [cell(number, relaxation, name) for number in range(len(problems))]
            columns.append((f"{relaxation} {title_of(name)}", True, cells))
    return columns


def _lines(columns: list[Column], escape: Any) -> list[tuple[str, ...]]:
    padded = []
    for title, is_number, cells in columns:
        texts = [escape(printable(text)) for text in (title, *cells)]
        width = max(3, *map(len, texts))
        padded.append([text.rjust(width) if is_number else text.ljust(width) for text in texts])
    return list(zip(*padded))


def _markdown(columns: list[Column]) -> str:
    def escape(text: str) -> str:
        text = _MARKDOWN.sub(r"\\\g<0>", text.replace("&", "&amp;"))
        return re.sub(r"<(?!0\.\d+$)", "&lt;", text)

    header, *body = _lines(columns, escape)
    rule = ["-" * (len(title) - 1) + "-:"[column[1]] for title, column in zip(header, columns)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *body))


def _latex(columns: list[Column]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"-(?=-)", "-{}", text.translate(str.maketrans(_LATEX)))

    header, *body = (" & ".join(line) + r" \\" for line in _lines(columns, escape))
    alignment = "".join("lr"[is_number] for _, is_number, _ in columns)
    start = rf"\begin{{tabular}}{{{alignment}}}"
    lines = [start, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
