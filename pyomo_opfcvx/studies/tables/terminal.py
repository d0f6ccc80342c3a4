"""A study's table, fitted to a terminal so that no line wraps and no number is cut."""

import textwrap
from dataclasses import replace

import pandas as pd
from rich.cells import cell_len

from pyomo_opfcvx.studies.tables.columns import (
    Column,
    columns_of,
    has_several_relaxations,
    problem_columns,
    side_by_side,
)
from pyomo_opfcvx.studies.text import shortened

_GUTTER = "  "
_LEAST_NAME = 16
_PGLIB = "pglib_opf_"


def terminal_table(frame: pd.DataFrame, width: int) -> list[str]:
    """The lines. Details give way first, and then the columns continue in a table below."""
    several = has_several_relaxations(frame)
    case, *rest = side_by_side(frame, ["gap"]) if several else columns_of(frame)

    def spare() -> int:
        return width - _width([case, *rest])

    if spare() < 0:
        case = replace(case, cells=_unless_ambiguous(case, [_bare(name) for name in case.cells]))
    keys = len(problem_columns(frame)) - 1
    for title in ("time (s)", "buses"):
        if spare() < 0:
            keys -= title == "buses"
            rest = [column for column in rest if column.title != title]
    longest = max(width // 2, _width([case]) + spare(), _LEAST_NAME)
    case = replace(case, cells=[shortened(name, longest) for name in case.cells])

    labels, parts = [case, *rest[:keys]], list[list[Column]]()
    for column in rest[keys:]:
        if not parts or _width([*parts[-1], column]) > width:
            parts.append(list(labels))
        parts[-1].append(column)
    return [line for part in parts for line in (*_lines(part), "")]


def _bare(name: str) -> str:
    return name.removeprefix(_PGLIB)


def _unless_ambiguous(column: Column, names: list[str]) -> list[str]:
    return names if len(set(names)) == len(set(column.cells)) else column.cells


def _column_width(column: Column) -> int:
    """A title may take several lines, but its unit stays with the word before it."""
    words = column.title.replace(" (", "_(").split()
    return max(map(cell_len, (*words, *column.cells)))


def _width(columns: list[Column]) -> int:
    return sum(map(_column_width, columns)) + len(_GUTTER) * (len(columns) - 1)


def _lines(columns: list[Column]) -> list[str]:
    widths = [_column_width(column) for column in columns]
    titles = [
        textwrap.wrap(column.title.replace(" (", "\0("), width, break_on_hyphens=False)
        for column, width in zip(columns, widths)
    ]
    height, padded = max(map(len, titles)), []
    for column, width, title in zip(columns, widths, titles):
        header = [""] * (height - len(title)) + [line.replace("\0", " ") for line in title]
        texts = (*header, "-" * width, *column.cells)
        blanks = [" " * (width - cell_len(text)) for text in texts]
        padded.append([b + t if column.is_number else t + b for b, t in zip(blanks, texts)])
    return [_GUTTER.join(line).rstrip() for line in zip(*padded)]
