"""The syntax tree. Runs of operators are flat, so its depth is bounded by that of the brackets."""

from __future__ import annotations

from dataclasses import dataclass

from pyomo_opfcvx.io.matlab.values import Matrix


@dataclass(slots=True)
class Constant:
    value: float | str


@dataclass(slots=True)
class Colon:
    """A bare `:` as a subscript."""


@dataclass(slots=True)
class Subscripts:
    arguments: list[Expression]
    braces: bool


@dataclass(slots=True)
class Reference:
    """A variable or a call, then any fields (strings) and subscripts."""

    name: str
    accessors: list[str | Subscripts]


@dataclass(slots=True)
class Row:
    items: list[Expression]
    line: int


@dataclass(slots=True)
class Table:
    """`[...]` or `{...}`. A `Matrix` among the rows is a run that the lexer has read."""

    rows: list[Row | Matrix]
    braces: bool


@dataclass(slots=True)
class Prefixed:
    operators: list[str]
    operand: Expression


@dataclass(slots=True)
class Chain:
    """Operators of one precedence, applied from the left. A transpose has no right operand."""

    first: Expression
    steps: list[tuple[str, Expression | None]]


@dataclass(slots=True)
class Range:
    start: Expression
    step: Expression
    stop: Expression


Expression = Constant | Colon | Reference | Table | Prefixed | Chain | Range


@dataclass(slots=True)
class Assignment:
    """`a = ...` or `[a, ~, b] = ...`, where None stands for `~`."""

    targets: list[Reference | None]
    value: Expression
    line: int


@dataclass(slots=True)
class Command:
    """A name with no `=`, and the words that follow it."""

    name: str
    words: list[str]
    line: int


@dataclass(slots=True)
class Clause:
    condition: Expression
    body: list[Statement]
    line: int


@dataclass(slots=True)
class If:
    clauses: list[Clause]
    line: int


Statement = Assignment | Command | If


@dataclass(slots=True)
class Program:
    """`outputs` is empty for a script. Local functions are never run, but they hide built-ins."""

    outputs: list[str]
    statements: list[Statement]
    local_functions: set[str]
