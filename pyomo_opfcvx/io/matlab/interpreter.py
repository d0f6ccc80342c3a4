"""Carries out the statements of a file, and returns the variables that they leave."""

from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.matlab import indexing, syntax
from pyomo_opfcvx.io.matlab.constants import INDEX_FUNCTIONS
from pyomo_opfcvx.io.matlab.evaluator import Evaluator, LoadCase
from pyomo_opfcvx.io.matlab.lexer import tokenize
from pyomo_opfcvx.io.matlab.parser import parse
from pyomo_opfcvx.io.matlab.values import (
    Budget,
    MatlabError,
    Matrix,
    MixedRowError,
    MixedTable,
    Value,
    cell_of,
    copy_of,
    describe,
    empty,
    scalar,
    truths,
)

_DISPLAY_COMMANDS = frozenset(
    ("disp", "display", "fprintf", "printf", "warning", "format", "clc", "close", "more")
) | {"tic", "toc"}
# In the arguments of a display command, these could still reach the variables.
_REACHING_FUNCTIONS = frozenset(("eval", "evalc", "evalin", "feval", "assignin", "="))
_QUOTED_CHARACTERS = 60


@dataclass
class Workspace:
    """`lines` has the line that last set each variable or field, such as `mpc.bus`."""

    outputs: list[str]
    variables: dict[str, Value]
    lines: dict[str, int]


def interpret(text: str, source: str, load_case: LoadCase | None = None) -> Workspace:
    try:
        program = parse(tokenize(text))
        interpreter = _Interpreter(Budget(len(text)), program.local_functions, load_case)
        with np.errstate(all="ignore"):
            interpreter.run(program.statements)
    except MatlabError as error:
        code = " ".join(text.split("\n", error.line)[error.line - 1].split())
        if len(code) > _QUOTED_CHARACTERS:
            code = code[:_QUOTED_CHARACTERS] + " ..."
        code = "".join(character if character.isprintable() else "?" for character in code)
        quoted = f" (in `{code}`)" if code else ""
        raise CaseError(f"{source}, line {error.line}: {error}{quoted}") from None
    except RecursionError:
        raise CaseError(f"{source}: the code is nested too deeply") from None
    return Workspace(program.outputs, interpreter.variables, interpreter.lines)


class _Interpreter(Evaluator):
    def __init__(
        self, budget: Budget, local_functions: set[str], load_case: LoadCase | None
    ) -> None:
        super().__init__(budget, local_functions, load_case)
        self.lines: dict[str, int] = {}
        self.returned = False

    def run(self, statements: list[syntax.Statement]) -> None:
        for statement in statements:
            if self.returned:
                return
            try:
                if isinstance(statement, syntax.Assignment):
                    self._assignment(statement)
                elif isinstance(statement, syntax.Command):
                    self._command(statement)
                else:
                    self._if(statement)
            except MatlabError as error:
                error.line = error.line or statement.line
                raise

    def _if(self, block: syntax.If) -> None:
        for clause in block.clauses:
            try:
                condition = truths(self.value(clause.condition))
                self.budget.spend(condition.size)
            except MatlabError as error:
                error.line = error.line or clause.line
                raise
            if condition.size and condition.all():
                self.run(clause.body)
                return

    def _command(self, command: syntax.Command) -> None:
        name, words = command.name, command.words
        if name in self.variables or name in _DISPLAY_COMMANDS:
            self._display(command)
            return
        self.refuse_local_function(name)
        if name == "return":
            self.returned = True
        elif name == "define_constants" and words in ([], ["(", ")"]):
            for columns in INDEX_FUNCTIONS.values():
                self.budget.spend(len(columns) * limits.ENTRIES_PER_FIELD)
                self.variables.update({key: scalar(n) for key, n in columns.items()})
        elif name in ("clear", "clearvars") and words in ([], ["all"]):
            self.variables.clear()
        elif name in ("clear", "clearvars") and all(word.isidentifier() for word in words):
            for word in words:
                self.variables.pop(word, None)
        else:
            raise MatlabError(f"the statement {name} is not supported, and could change the case")

    def _display(self, command: syntax.Command) -> None:
        """Pass over a statement that only shows something."""
        for word in (command.name, *command.words):
            self.refuse_local_function(word)
        # Octave's ++ and -- assign without an `=`.
        steps = any(a == b in ("+", "-") for a, b in zip(command.words, command.words[1:]))
        if steps or any(word in _REACHING_FUNCTIONS for word in command.words):
            raise MatlabError("this statement is not supported, and could change the case")

    def _assignment(self, statement: syntax.Assignment) -> None:
        targets, node = statement.targets, statement.value
        deletes = isinstance(node, syntax.Table) and not node.rows and not node.braces
        try:
            values = [copy_of(value, self.budget) for value in self.values(node, len(targets))]
        except MixedRowError as error:
            steps = targets[0].accessors if targets[0] else []
            if not (isinstance(node, syntax.Table) and steps and isinstance(steps[-1], str)):
                raise
            values = [MixedTable(error.line)]
        for target, value in zip(targets, values):
            if target is not None:
                self._store(target, value, deletes, statement.line)

    def _store(self, target: syntax.Reference, value: Value, deletes: bool, line: int) -> None:
        if target.name in ("Inf", "inf"):
            # Plain rows were read before any statement ran, with its usual meaning.
            raise MatlabError(f"{target.name} cannot be used as a variable")
        *fields, last = target.name, *target.accessors
        if isinstance(last, str):
            fields.append(last)
        path = [field for field in fields if isinstance(field, str)]
        if len(path) < len(fields):
            raise MatlabError("arrays of structs and nested subscripts are not supported")
        if len(path) > limits.MAX_NESTING:
            raise MatlabError(f"structs are nested deeper than the limit of {limits.MAX_NESTING}")
        owner = self._struct_at(path[:-1])
        self.lines[".".join(path)] = line
        if isinstance(last, str):
            owner[path[-1]] = value
            return
        matrix = owner.get(path[-1], empty())
        if not isinstance(matrix, Matrix):
            raise MatlabError(f"subscripts on {describe(matrix)} are not supported")
        if isinstance(matrix, MixedTable):
            raise MixedRowError(matrix.line)
        subscripts = self.subscripts(matrix, last)
        if deletes and not last.braces:
            indexing.delete(matrix, subscripts, self.budget)
        else:
            stored = cell_of(value) if last.braces else value
            indexing.assign(matrix, subscripts, stored, line, self.budget)
        owner[path[-1]] = matrix

    def _struct_at(self, path: list[str]) -> dict[str, Value]:
        owner = self.variables
        for field in path:
            inner = owner.get(field)
            if inner is None or (isinstance(inner, Matrix) and inner.data.size == 0):
                inner = owner[field] = {}
            if not isinstance(inner, dict):
                raise MatlabError(f"{field} is {describe(inner)}, so it has no fields")
            owner = inner
        return owner
