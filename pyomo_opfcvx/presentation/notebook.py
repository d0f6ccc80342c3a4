"""Summaries as HTML. It has no script and no colours of its own but the verdict's."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from pyomo_opfcvx.presentation.summary import Advice, Part, Summary, Table, frame_table, printable

# Each can be read on a light and on a dark page.
_COLOURS = {"green": "#1f8a3b", "yellow": "#b07400", "cyan": "#0f86a3", "red": "#d63c35"}
_MOST_FRAME_ROWS = 60


def as_html(summary: Summary, tables: Mapping[str, Any]) -> str:
    verdict = f'<b style="color:{_COLOURS[summary.colour]}">{_text(summary.word)}</b>'
    pieces = [
        f"<p><b>{_text(summary.case)}</b>: {verdict}. {_text(summary.sentence)}</p>",
        *map(_part, summary.filled_parts),
        *(_folded(name, frame) for name, frame in tables.items() if len(frame)),
    ]
    # The classes keep MathJax from reading what lies between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(pieces)}</div>'


def _text(value: Any) -> str:
    return escape(printable(value))


def _part(part: Part) -> str:
    if isinstance(part, Table):
        return _table(part) + (f"<p>and {part.hidden:,} more</p>" if part.hidden else "")
    text = part.python if isinstance(part, Advice) else part
    indent = ' style="margin:0 0 0 1.5em"' if text.startswith(" ") else ""
    return f"<p{indent}>{_text(text)}</p>"


def _table(table: Table) -> str:
    def row(tag: str, cells: Iterable[Any]) -> str:
        sides = ("text-align:left", "text-align:right")
        marked = (
            f'<{tag} style="{sides[k >= table.labels]};padding:2px 8px">{_text(cell)}</{tag}>'
            for k, cell in enumerate(cells)
        )
        return f"<tr>{''.join(marked)}</tr>"

    head = f"<thead>{row('th', table.header)}</thead>" if table.header else ""
    body = "".join(row("td", cells) for cells in table.shown)
    return f'<table style="margin:0.6em 0">{head}<tbody>{body}</tbody></table>'


def _folded(name: str, frame: Any) -> str:
    rows = f"{len(frame):,} row{'s' * (len(frame) != 1)}"
    if len(frame) > _MOST_FRAME_ROWS:
        rows = f"the first {_MOST_FRAME_ROWS} of {rows}"
    table = _table(frame_table(frame, _MOST_FRAME_ROWS))
    return f'<details><summary><code>tables["{name}"]</code>: {rows}</summary>{table}</details>'
