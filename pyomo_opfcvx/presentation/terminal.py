"""Summaries as text."""

from __future__ import annotations

import io
import os
from typing import Any

import rich.table
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from pyomo_opfcvx.presentation.summary import Advice, Summary, Table, printable


def show(summary: Summary) -> None:
    console = Console()
    verdict = Text(summary.word, style=f"bold {summary.colour}")
    _say(
        console, Text.assemble(_plain(summary.case), ": ", verdict, ". ", _plain(summary.sentence))
    )
    follows_table = False
    for part in summary.filled_parts:
        if isinstance(part, Table) or follows_table:
            console.print()
        if follows_table := isinstance(part, Table):
            _print_table(console, part)
        else:
            _say(console, _plain(part.command if isinstance(part, Advice) else part))


def show_in_full(table: Table) -> None:
    """Every cell whole. What a terminal is too narrow for follows in a second table."""
    console = Console()
    columns = [
        [printable(cell) for cell in cells] for cells in zip(table.header or (), *table.rows)
    ]
    widths = [max(map(cell_len, cells)) for cells in columns]
    groups, has_width = [[0]], console.is_terminal or "COLUMNS" in os.environ
    for k in range(1, len(columns)):
        needed = sum(widths[j] + 2 for j in groups[-1]) + widths[k]
        if has_width and needed > console.width and len(groups[-1]) > 1:
            groups.append([0])
        groups[-1].append(k)

    def padded(k: int, row: int) -> str:
        cell = columns[k][row]
        space = " " * (widths[k] - cell_len(cell))
        return cell + space if k < table.labels else space + cell

    for group in groups:
        lines = ("  ".join(padded(k, row) for k in group) for row in range(len(columns[0])))
        print("", *lines, sep="\n")


def as_text(table: Table) -> str:
    text = io.StringIO()
    console = Console(file=text, width=200, force_terminal=False, force_jupyter=False)
    _print_table(console, table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _plain(value: Any) -> Text:
    return Text(printable(value))


def _say(console: Console, text: Text) -> None:
    """A terminal gets whole words on each line, and a pipe gets each sentence on one."""
    if console.is_terminal and text.plain.startswith("  "):
        console.print(Padding(text[2:], (0, 0, 0, 2), expand=False))
    else:
        console.print(text, soft_wrap=not console.is_terminal)


def _print_table(console: Console, table: Table) -> None:
    grid = rich.table.Table(
        box=box.SIMPLE_HEAD, collapse_padding=True, show_header=bool(table.header), show_edge=False
    )
    for k, title in enumerate(table.header or [""] * len(table.rows[0])):
        side: Any = "left" if k < table.labels else "right"
        grid.add_column(_plain(title), justify=side, overflow="fold")
    for row in table.shown:
        grid.add_row(*map(_plain, row))
    console.print(grid)
    if table.hidden:
        console.print(_plain(f" and {table.hidden} more (--json lists all)"))
