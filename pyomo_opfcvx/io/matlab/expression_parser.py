"""Tokens to expressions, with MATLAB's precedence."""

from pyomo_opfcvx.io.matlab import syntax
from pyomo_opfcvx.io.matlab.lexer import Token
from pyomo_opfcvx.io.matlab.syntax import Expression
from pyomo_opfcvx.io.matlab.values import MatlabError, Matrix

_LOOSEST_FIRST = ("||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / .* ./")
_LEVELS = {op: level for level, ops in enumerate(_LOOSEST_FIRST, 1) for op in ops.split()}
_PREFIXES = ("+", "-", "~")
_POWERS = ("^", ".^")
_TRANSPOSES = ("'", ".'")


class ExpressionParser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.index = 0
        self.token = tokens[0]

    def advance(self) -> Token:
        token = self.token
        if token.kind != "eof":
            self.index += 1
            self.token = self.tokens[self.index]
        return token

    def accept(self, kind: str) -> bool:
        found = self.token.kind == kind
        if found:
            self.advance()
        return found

    def expect(self, kind: str) -> Token:
        if self.token.kind != kind:
            raise self.unexpected()
        return self.advance()

    def unexpected(self) -> MatlabError:
        kind, value, line = self.token
        if kind == "eof":
            return MatlabError("the file is cut off inside this statement", line)
        if kind == "=":
            return MatlabError("unexpected `=`; is a bracket above left open?", line)
        found = "line end" if kind == "\n" else f"`{kind if value is None else value!s:.30}`"
        return MatlabError(f"unexpected {found}: a mistake, or MATLAB that is not supported", line)

    def expression(self, loosest: int = 1) -> Expression:
        left = self._prefixed()
        while (level := _LEVELS.get(self.token.kind, 0)) >= loosest:
            operators, operands = [], []
            while _LEVELS.get(self.token.kind) == level:
                operators.append(self.advance().kind)
                operands.append(self.expression(level + 1))
            if operators[0] != ":":
                left = syntax.Chain(left, list(zip(operators, operands)))
            elif len(operands) <= 2:
                step = operands[0] if len(operands) == 2 else syntax.Constant(1.0)
                left = syntax.Range(left, step, operands[-1])
            else:
                raise MatlabError("a range has at most three parts", self.token.line)
        return left

    def reference(self) -> syntax.Reference:
        name = self.expect("name").value
        accessors: list[str | syntax.Subscripts] = []
        while self.token.kind in (".", "(", "{"):
            kind = self.advance().kind
            accessors.append(self.expect("name").value if kind == "." else self._subscripts(kind))
        return syntax.Reference(name, accessors)

    def _prefixes(self) -> list[str]:
        operators = []
        while self.token.kind in _PREFIXES:
            operators.append(self.advance().kind)
        return operators

    def _prefixed(self) -> Expression:
        prefixes = self._prefixes()
        operand = self._primary()
        steps: list[tuple[str, Expression | None]] = []
        while self.token.kind in _POWERS or self.token.kind in _TRANSPOSES:
            operator = self.advance().kind
            steps.append((operator, self._exponent() if operator in _POWERS else None))
        if steps:
            operand = syntax.Chain(operand, steps)
        return syntax.Prefixed(prefixes, operand) if prefixes else operand

    def _exponent(self) -> Expression:
        prefixes = self._prefixes()
        exponent = self._primary()
        if not prefixes:
            return exponent
        if self.token.kind in _POWERS:
            # MATLAB and Octave group a^-b^c differently.
            raise MatlabError("put parentheses in this chain of powers", self.token.line)
        return syntax.Prefixed(prefixes, exponent)

    def _primary(self) -> Expression:
        kind = self.token.kind
        if kind in ("number", "text"):
            return syntax.Constant(self.advance().value)
        if kind == "name":
            return self.reference()
        if kind in ("[", "{"):
            return self._table()
        self.expect("(")
        inner = self.expression()
        self.expect(")")
        # Wrapped, because `a(1) = ([])` is not a deletion.
        return syntax.Chain(inner, []) if isinstance(inner, syntax.Table) else inner

    def _subscripts(self, opener: str) -> syntax.Subscripts:
        closer = ")" if opener == "(" else "}"
        arguments: list[Expression] = []
        while not self.accept(closer):
            if arguments:
                self.expect(",")
            arguments.append(syntax.Colon() if self.accept(":") else self.expression())
        return syntax.Subscripts(arguments, braces=opener == "{")

    def _table(self) -> syntax.Table:
        braces = self.advance().kind == "{"
        closer = "}" if braces else "]"
        rows: list[syntax.Row | Matrix] = []
        while not self.accept(closer):
            if self.token.kind == "rows":
                rows.append(self.advance().value)
            elif not self.accept(";"):
                row = syntax.Row([], self.token.line)
                while self.token.kind not in (";", closer):
                    row.items.append(self.expression())
                    if self.token.kind not in (";", closer):
                        self.expect(",")
                rows.append(row)
        return syntax.Table(rows, braces)
