"""Runs of table rows that hold only numbers, or only names, read in one step.

They are nearly all of a case file. Anything else is left to the lexer.
"""

import re

import numpy as np

from pyomo_opfcvx.io.matlab.values import MatlabError, Matrix

_ROW_END = r"(?:;?[ \t]*+(?:[%#][^\n]*+)?\n|;)"
_SIMPLE_ROW = rf"(?:[-+.0-9eE \t,]++|[Ii]nf)*+{_ROW_END}"
_CONTINUATION = r"\.\.\.[^\n]*+\n?"
NUMBER_ROW = re.compile(rf"(?:[-+0-9eE \t,]++|[Ii]nf|{_CONTINUATION}|\.)*+{_ROW_END}")
# A run is short, so that its working memory is small and one odd row slows few others.
NUMBER_ROWS = re.compile(f"(?:{_SIMPLE_ROW}){{1,2000}}+")
_NAME = r"'((?:[^'\n]++|'')*+)'"
NAME_ROWS = re.compile(rf"(?:[ \t\n]*+{_NAME}[ \t]*+;?[ \t]*+\n)++")

_EMPTY_CELL = re.compile(r"^[ \t]*+,|,[ \t]*+,")
_DECIMAL_COMMA = re.compile(r"\d,\d")
_SPACED_NUMBERS = re.compile(r"\d[ \t]++-?\d")


def read_numbers(text: str, first_line: int) -> Matrix | None:
    """Return the rows of a match of `NUMBER_ROWS`, or None unless they are an even table."""
    rows, lines = _split_rows(text, first_line)
    if not rows:
        return Matrix(np.zeros((0, 0)))
    if "," in text:
        for index, row in enumerate(rows):
            if "," in row:
                if _EMPTY_CELL.search(row):
                    return None
                _refuse_decimal_commas(row, lines[index])
                rows[index] = row.replace(",", " ")
    try:
        data = np.loadtxt(rows, comments=None, ndmin=2)
    except ValueError:
        return None
    origins = np.zeros((len(rows), 2), dtype=int)
    origins[:, 0] = lines
    return Matrix(data, origins)


def read_row(text: str, line: int) -> Matrix | None:
    """Return a match of `NUMBER_ROW`, which may be continued over several lines."""
    return read_numbers(re.sub(f"[%#].*|{_CONTINUATION}", " ", text), line)


def read_names(text: str) -> Matrix:
    """Return the column of a match of `NAME_ROWS`."""
    names = [name.replace("''", "'") for name in re.findall(_NAME, text)]
    return Matrix(np.array(names, dtype=object).reshape(-1, 1))


def _split_rows(text: str, first_line: int) -> tuple[list[str], list[int]]:
    """Return the rows without their comments, and the line of each."""
    if "#" in text:
        text = text.replace("#", "%")
    rows, lines = [], []
    for line, content in enumerate(text.split("\n"), first_line):
        for row in content.partition("%")[0].split(";"):
            if row and not row.isspace():
                rows.append(row)
                lines.append(line)
    return rows, lines


def _refuse_decimal_commas(row: str, line: int) -> None:
    # MATLAB reads 0,02 as two entries. In every row alike, that would shift columns unnoticed.
    if "." not in row and _DECIMAL_COMMA.search(row) and len(_SPACED_NUMBERS.findall(row)) > 1:
        raise MatlabError(
            "this row seems to use decimal commas or thousands separators; write 1234.5", line
        )
