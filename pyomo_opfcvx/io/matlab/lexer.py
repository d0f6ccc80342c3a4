"""MATLAB text to tokens. Inside brackets, spaces and line ends become `,` and `;`."""

import re
import unicodedata
from typing import Any, NamedTuple

from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.matlab import plain_rows
from pyomo_opfcvx.io.matlab.values import MatlabError

BLOCK_OPENERS = {
    *("if", "for", "parfor", "while", "switch", "try", "function", "arguments", "spmd"),
    *("do", "unwind_protect"),
}
_BLOCK_CLOSERS = {
    *("end", "endif", "endfunction", "endfor", "endparfor", "endwhile", "endswitch", "until"),
    *("end_try_catch", "end_unwind_protect"),
}
_KEYWORDS = BLOCK_OPENERS | {"elseif", "else", "return", "global", "persistent"}

_TOKEN = re.compile(
    r"""
    (?P<space>(?:[ \t\f\v]++|\.\.\.[^\n]*+\n?)*+)
    (?:[%\#][^\n]*+)?
    (?:
        (?P<number>(?:\d++(?:\.(?![*/\\^']|\.\.)\d*+)?|\.\d++)(?:[eEdD][-+]?\d++)?)
      | (?P<name>[A-Za-z]\w*+)
      | (?P<symbol>\.[*/^']|[-+*/=~!<>]=|&&|\|\||[\s\S])
      | (?P<eof>\Z)
    )""",
    re.VERBOSE | re.ASCII,
)
_BLANK_LINES = re.compile(r"(?:[%#][^\n]*+\n|[ \t\n]*\n|[ \t]++(?=[%#]))*+")
_STRINGS = {quote: re.compile(rf"((?:[^{quote}\n]++|{quote * 2})*+){quote}") for quote in "'\""}
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_OCTAVE_SPELLINGS = {"!": "~", "!=": "~="}
_CLOSER_OF = {"(": ")", "[": "]", "{": "}"}
_ENDS_VALUE = frozenset(("number", "name", "text", ")", "]", "}", "'", ".'"))
_STARTS_VALUE = frozenset(("number", "name", "text", "(", "[", "{", "~", "@"))


class Token(NamedTuple):
    """`kind` is number, name, text, rows or eof, or else the keyword or symbol itself."""

    kind: str
    value: Any
    line: int


def tokenize(text: str) -> list[Token]:
    return _Lexer(_without_block_comments(text)).run()


def _without_block_comments(text: str) -> str:
    if "{" not in text or not ("%{" in text or "#{" in text):
        return text
    pieces = []
    depth = start = 0
    for mark in _BLOCK_COMMENT_MARK.finditer(text):
        if mark[1] == "{":
            if depth == 0:
                pieces.append(text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("\n" * text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        line = text.count("\n", 0, start) + 1
        raise MatlabError("this block comment is never closed; is the file cut off?", line)
    return "".join(pieces) + text[start:]


class _Lexer:
    def __init__(self, text: str) -> None:
        self.text = text
        self.position = 0
        self.line = 1
        self.function_line = 0
        self.tokens: list[Token] = []
        self.open: list[Token] = []
        self.previous = "\n"
        # Up to here, a run of rows failed as a whole, so each row is tried alone.
        self.irregular_until = 0

    def run(self) -> list[Token]:
        while self.previous != "eof":
            bracket = self.open[-1].kind if self.open else ""
            if bracket == "[" and self.previous in ("[", ";"):
                self._scan_number_rows()
            elif bracket == "{" and self.previous in ("{", ";"):
                self._scan_name_rows()
            self._scan_token(in_table=bracket in ("[", "{"))
        return self.tokens

    def _emit(self, kind: str, value: Any = None) -> None:
        if len(self.tokens) >= limits.MAX_TOKENS:
            raise MatlabError(
                f"the code outside plain table rows exceeds the limit of {limits.MAX_TOKENS:,} "
                "tokens",
                self.line,
            )
        self.tokens.append(Token(kind, value, self.line))
        self.previous = kind

    def _emit_rows(self, rows: object, match: re.Match[str]) -> None:
        self._emit("rows", rows)
        self._emit(";")
        self.line += self.text.count("\n", self.position, match.end())
        self.position = match.end()

    def _scan_number_rows(self) -> None:
        while True:
            match = rows = None
            if self.position >= self.irregular_until:
                match = plain_rows.NUMBER_ROWS.match(self.text, self.position)
                rows = match and plain_rows.read_numbers(match[0], self.line)
                if match and rows is None:
                    self.irregular_until = match.end()
            if rows is None:
                match = plain_rows.NUMBER_ROW.match(self.text, self.position)
                rows = match and plain_rows.read_row(match[0], self.line)
            if match is None or rows is None:
                return
            self._emit_rows(rows, match)

    def _scan_name_rows(self) -> None:
        if match := plain_rows.NAME_ROWS.match(self.text, self.position):
            self._emit_rows(plain_rows.read_names(match[0]), match)

    def _scan_token(self, in_table: bool) -> None:
        match = _TOKEN.match(self.text, self.position)
        assert match is not None and match.lastgroup is not None
        self.position = match.end()
        space, kind = match["space"], match.lastgroup
        self.line += space.count("\n")
        value: Any = match[kind]
        after_value = self.previous in _ENDS_VALUE
        apart = in_table and after_value and bool(space)
        if kind == "number":
            value = float(value.lower().replace("d", "e"))
        elif kind == "name":
            if not self.open and self.previous != ".":
                kind = "end" if value in _BLOCK_CLOSERS else value if value in _KEYWORDS else kind
        elif value == '"' or (value == "'" and (apart or not after_value)):
            kind, value = "text", self._scan_string(value)
        elif value == "\n":
            self._emit(";" if in_table else "\n")
            self._skip_blank_lines()
            return
        elif kind == "symbol":
            kind = _OCTAVE_SPELLINGS.get(value, value)
            self._refuse_foreign(value)
        if apart and (kind in _STARTS_VALUE or self._is_sign(kind)):
            self._emit(",")
        self._emit(kind, value)
        self._track_brackets(kind)
        if kind == "function":
            self.function_line = self.line

    def _skip_blank_lines(self) -> None:
        """Pass a line end and the comment lines after it, of which a file may have thousands."""
        match = _BLANK_LINES.match(self.text, self.position)
        assert match is not None
        self.line += 1 + self.text.count("\n", self.position, match.end())
        self.position = match.end()

    def _is_sign(self, kind: str) -> bool:
        """Tell `[1 -2]`, which has two entries, from `[1 - 2]`, which has one."""
        return kind in ("+", "-") and not self.text.startswith((" ", "\t", "..."), self.position)

    def _scan_string(self, quote: str) -> str:
        match = _STRINGS[quote].match(self.text, self.position)
        if match is None:
            raise MatlabError("a quote is never closed", self.line)
        self.position = match.end()
        return match[1].replace(quote * 2, quote)

    def _refuse_foreign(self, symbol: str) -> None:
        """Name characters that may look like ASCII or like nothing."""
        # A function's name is never used, so it may be in any script or code page.
        in_name = self.line == self.function_line and not symbol.isspace()
        if not in_name and not (symbol.isascii() and symbol.isprintable()):
            name = unicodedata.name(symbol, "unnamed")
            raise MatlabError(
                f"U+{ord(symbol):04X} ({name}) is not MATLAB; retype it in ASCII", self.line
            )

    def _track_brackets(self, kind: str) -> None:
        if kind in _CLOSER_OF:
            self.open.append(self.tokens[-1])
            if len(self.open) > limits.MAX_NESTING:
                raise MatlabError(
                    f"brackets are nested deeper than the limit of {limits.MAX_NESTING}", self.line
                )
        elif kind in (")", "]", "}"):
            if not self.open or _CLOSER_OF[self.open.pop().kind] != kind:
                raise MatlabError(f"this {kind} matches no opening bracket", self.line)
        elif kind == "eof" and self.open:
            bracket = self.open[0]
            raise MatlabError(
                f"this {bracket.kind} is never closed; is the file cut off?", bracket.line
            )
