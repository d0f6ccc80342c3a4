"""Tokens to statements."""

from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.matlab import syntax
from pyomo_opfcvx.io.matlab.expression_parser import ExpressionParser
from pyomo_opfcvx.io.matlab.lexer import BLOCK_OPENERS, Token
from pyomo_opfcvx.io.matlab.values import MatlabError

_SEPARATORS = (";", ",", "\n")
_CLAUSE_ENDS = ("elseif", "else", "end", "eof")
_STATEMENT_ENDS = (*_SEPARATORS, *_CLAUSE_ENDS)
_OCTAVE_UPDATES = ("+=", "-=", "*=", "/=")
_BRACKET_STEPS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}


def parse(tokens: list[Token]) -> syntax.Program:
    return _Parser(tokens).program()


class _Parser(ExpressionParser):
    def program(self) -> syntax.Program:
        self._skip_separators()
        is_function = self.token.kind == "function"
        program = syntax.Program(self._header()[0] if is_function else [], [], set())
        # Octave scripts begin with `1;` to show that they are not function files.
        if not is_function and self.token.value == 1:
            self.advance()
        ended = False
        while self.token.kind != "eof":
            if self.token.kind == "function":
                program.local_functions |= self._skip_function()
            elif ended:
                raise MatlabError("this stands after the end of the function", self.token.line)
            elif is_function and self.accept("end"):
                ended = True
            elif self.token.kind not in _SEPARATORS:
                program.statements.append(self._statement(depth=0))
            self._skip_separators()
        return program

    def _skip_separators(self) -> None:
        while self.token.kind in _SEPARATORS:
            self.advance()

    def _rest_of_statement(self) -> list[Token]:
        tokens = []
        depth = 0
        while depth or self.token.kind not in _STATEMENT_ENDS:
            depth += _BRACKET_STEPS.get(self.token.kind, 0)
            tokens.append(self.advance())
        return tokens

    def _header(self) -> tuple[list[str], str]:
        """Return a function's outputs and its name."""
        self.expect("function")
        outputs = []
        if self.accept("["):
            while not self.accept("]"):
                if not self.accept(","):
                    outputs.append(self.expect("name").value)
            self.expect("=")
        elif self.token.kind == "name" and self.tokens[self.index + 1].kind == "=":
            outputs.append(self.advance().value)
            self.advance()
        # Not parsed, since files are often named like `case-9 (copy)`, which MATLAB would refuse.
        signature = self._rest_of_statement()
        if not signature or any(token.kind == "=" for token in signature):
            raise MatlabError("this is not a function line", self.token.line)
        return outputs, str(signature[0].value)

    def _skip_function(self) -> set[str]:
        """Skip to a local function's `end`, or to that of the file. Return the names passed."""
        names = {self._header()[1]}
        depth = 1
        while depth and self.token.kind != "eof":
            if self.token.kind == "function":
                names.add(self._header()[1])
                depth += 1
            else:
                kind = self.advance().kind
                depth += (kind in BLOCK_OPENERS) - (kind == "end")
        return names

    def _statement(self, depth: int) -> syntax.Statement:
        kind, name, line = self.token
        if kind == "if":
            return self._if(depth + 1)
        if kind in BLOCK_OPENERS or kind in ("global", "persistent"):
            raise MatlabError(f"`{kind}` is not supported", line)
        if kind == "number":
            raise MatlabError("numbers stand outside any table", line)
        if self.accept("return"):
            statement: syntax.Statement = syntax.Command(kind, [], line)
        elif kind == "[" or (kind == "name" and self._assigns()):
            statement = self._assignment()
        else:
            self.expect("name")
            words = [str(token.value) for token in self._rest_of_statement()]
            statement = syntax.Command(name, words, line)
        if self.token.kind not in _STATEMENT_ENDS:
            raise self.unexpected()
        return statement

    def _assigns(self) -> bool:
        depth = 0
        for index in range(self.index, len(self.tokens)):
            kind = self.tokens[index].kind
            if not depth and (kind == "=" or kind in _OCTAVE_UPDATES):
                return True
            depth += _BRACKET_STEPS.get(kind, 0)
            if not depth and kind in _STATEMENT_ENDS:
                break
        return False

    def _assignment(self) -> syntax.Assignment:
        line = self.token.line
        targets: list[syntax.Reference | None] = []
        if self.accept("["):
            while not self.accept("]"):
                if not self.accept(","):
                    targets.append(None if self.accept("~") else self.reference())
        else:
            target = self.reference()
            targets.append(target)
            if self.token.kind in _OCTAVE_UPDATES:
                operator = self.advance().kind[0]
                value = syntax.Chain(target, [(operator, self.expression())])
                return syntax.Assignment(targets, value, line)
        self.expect("=")
        return syntax.Assignment(targets, self.expression(), line)

    def _if(self, depth: int) -> syntax.If:
        block = syntax.If([], self.token.line)
        if depth > limits.MAX_NESTING:
            raise MatlabError(
                f"`if` is nested deeper than the limit of {limits.MAX_NESTING}", block.line
            )
        keyword = ""
        while not self.accept("end"):
            if self.token.kind == "eof":
                raise MatlabError("this `if` has no `end`; is the file cut off?", block.line)
            if keyword == "else":
                raise self.unexpected()
            keyword, _, line = self.advance()
            condition = syntax.Constant(1.0) if keyword == "else" else self.expression()
            clause = syntax.Clause(condition, [], line)
            block.clauses.append(clause)
            self._skip_separators()
            while self.token.kind not in _CLAUSE_ENDS:
                clause.body.append(self._statement(depth))
                self._skip_separators()
        return block
