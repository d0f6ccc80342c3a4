"""Tables for a paper, in Markdown or LaTeX."""

import re
from collections.abc import Sequence
from typing import Any

from pyomo_opfcvx.network.options import one_of
from pyomo_opfcvx.presentation.summary import printable
from pyomo_opfcvx.studies.tables.columns import Column, columns_of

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


def format_table(
    results: Any, style: str = "markdown", columns: Sequence[str] | None = None
) -> str:
    """A study, a comparison or a certificate as "markdown" or "latex" (booktabs) text.

    By default a study's relaxations stand side by side. With `columns`, there is one row a run.
    """
    render = {"markdown": _markdown, "latex": _latex}[one_of("style", style, ("markdown", "latex"))]
    chosen = [columns] if isinstance(columns, str) else list(() if columns is None else columns)
    return render(columns_of(results, chosen))


def _lines(columns: list[Column], escape: Any) -> list[tuple[str, ...]]:
    padded = []
    for column in columns:
        texts = [escape(printable(text)) for text in (column.title, *column.cells)]
        width = max(3, *map(len, texts))
        pad = str.rjust if column.is_number else str.ljust
        padded.append([pad(text, width) for text in texts])
    return list(zip(*padded))


def _markdown(columns: list[Column]) -> str:
    def escape(text: str) -> str:
        text = _MARKDOWN.sub(r"\\\g<0>", text.replace("&", "&amp;"))
        return re.sub(r"<(?!0\.\d+$)", "&lt;", text)

    header, *body = _lines(columns, escape)
    rule = ["-" * (len(title) - 1) + "-:"[c.is_number] for title, c in zip(header, columns)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (header, rule, *body))


def _latex(columns: list[Column]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"-(?=-)", "-{}", text.translate(str.maketrans(_LATEX)))

    header, *body = (" & ".join(line) + r" \\" for line in _lines(columns, escape))
    alignment = "".join("lr"[column.is_number] for column in columns)
    start = rf"\begin{{tabular}}{{{alignment}}}"
    lines = [start, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines) + "\n"
