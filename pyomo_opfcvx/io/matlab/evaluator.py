"""The value of an expression. Results may share memory with variables, and are never changed."""

from collections.abc import Callable

from pyomo_opfcvx.io.matlab import functions, indexing, operators, syntax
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
    number,
    scalar,
    truths,
)

LoadCase = Callable[[str], Value]


class Evaluator:
    def __init__(
        self, budget: Budget, local_functions: set[str], load_case: LoadCase | None
    ) -> None:
        self.load_case = load_case
        self.budget = budget
        self.local_functions = local_functions
        self.variables: dict[str, Value] = {}
        self._ends: list[int] = []

    def value(self, node: syntax.Expression) -> Value:
        match node:
            case syntax.Constant(constant):
                return constant if isinstance(constant, str) else scalar(constant)
            case syntax.Reference():
                return self._reference(node)
            case syntax.Table():
                return self._table(node)
            case syntax.Chain():
                return self._chain(node)
            case syntax.Prefixed(prefixes, operand):
                result = self.value(operand)
                for operator in reversed(prefixes):
                    result = operators.prefix(operator, result, self.budget)
                return result
            case syntax.Range():
                start, step, stop = (self.value(n) for n in (node.start, node.step, node.stop))
                return operators.colon(number(start), number(step), number(stop), self.budget)
        raise MatlabError("a bare `:` is only a subscript")

    def values(self, node: syntax.Expression, count: int) -> list[Value]:
        """Return the first `count` results of a call."""
        if count == 1:
            return [self.value(node)]
        if not isinstance(node, syntax.Reference) or node.name in self.variables:
            raise MatlabError("only a function has several results")
        results, rest = self._call(node, count)
        if rest:
            raise MatlabError("only a function has several results")
        return results

    def subscripts(self, matrix: Matrix, node: syntax.Subscripts) -> list[indexing.Subscript]:
        results = []
        for argument, end in zip(node.arguments, indexing.extents(matrix, len(node.arguments))):
            self._ends.append(end)
            results.append(None if isinstance(argument, syntax.Colon) else self.value(argument))
            self._ends.pop()
        return results

    def refuse_local_function(self, name: str) -> None:
        if name in self.local_functions:
            raise MatlabError(f"{name} is a function of this file, and those are not run")

    def _reference(self, node: syntax.Reference) -> Value:
        accessors = node.accessors
        if node.name == "end" and self._ends:
            result: Value = scalar(self._ends[-1])
        elif node.name in self.variables:
            result = self.variables[node.name]
        else:
            (result,), accessors = self._call(node, 1)
        for accessor in accessors:
            result = self._access(_readable(result), accessor)
        return _readable(result)

    def _call(
        self, node: syntax.Reference, count: int
    ) -> tuple[list[Value], list[str | syntax.Subscripts]]:
        """Return a call's results, and the accessors that follow its arguments."""
        self.refuse_local_function(node.name)
        load_case = self.load_case if node.name == "loadcase" else None
        if load_case is None:
            functions.require_known(node.name)
        arguments, rest = [], node.accessors
        if rest and isinstance(rest[0], syntax.Subscripts) and not rest[0].braces:
            arguments, rest = [self.value(item) for item in rest[0].arguments], rest[1:]
        if load_case is None:
            return functions.call(node.name, arguments, count, self.budget), rest
        if count > 1 or len(arguments) != 1 or isinstance(arguments[0], Matrix):
            raise MatlabError("loadcase is supported in the form mpc = loadcase('name')")
        return [load_case(arguments[0]) if isinstance(arguments[0], str) else arguments[0]], rest

    def _access(self, value: Value, accessor: str | syntax.Subscripts) -> Value:
        if isinstance(accessor, str):
            if not isinstance(value, dict) or accessor not in value:
                raise MatlabError(f"there is no field {accessor} at this point")
            return value[accessor]
        if not isinstance(value, Matrix):
            raise MatlabError(f"subscripts on {describe(value)} are not supported")
        part = indexing.select(value, self.subscripts(value, accessor), self.budget)
        if not accessor.braces:
            return part
        if not part.is_cell or part.data.size != 1:
            raise MatlabError("braces must pick one entry of a cell array")
        return part.data[0, 0]

    def _chain(self, node: syntax.Chain) -> Value:
        result = self.value(node.first)
        for operator, operand in node.steps:
            if operand is None:
                result = operators.transpose(result)
            elif operator in ("&&", "||"):
                truth = _single_truth(result)
                decided = truth == (operator == "||")
                result = scalar(truth if decided else _single_truth(self.value(operand)))
            else:
                result = operators.binary(operator, result, self.value(operand), self.budget)
        return result

    def _table(self, node: syntax.Table) -> Value:
        rows: list[Value] = []
        for row in node.rows:
            if isinstance(row, Matrix):
                rows.append(row)
                continue
            try:
                items = [self.value(item) for item in row.items]
                if node.braces:
                    items = [cell_of(copy_of(item, self.budget)) for item in items]
                rows.append(operators.join_row(items, row.line, self.budget))
            except MatlabError as error:
                error.line = error.line or row.line
                raise
        if not rows:
            return Matrix(empty().data.astype(object)) if node.braces else empty()
        return operators.stack_rows(rows, self.budget)


def _readable(value: Value) -> Value:
    if isinstance(value, MixedTable):
        raise MixedRowError(value.line)
    return value


def _single_truth(value: Value) -> bool:
    number(value)
    return bool(truths(value).item())
