"""The case that a MATPOWER `.m` file defines."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.matlab.interpreter import Workspace, interpret
from pyomo_opfcvx.io.matlab.values import Matrix, MixedTable, Value, cell_of
from pyomo_opfcvx.io.matpower.struct import CaseStruct
from pyomo_opfcvx.io.matpower.variables import VERSION_1_VARIABLES, find_case
from pyomo_opfcvx.io.matpower.versions import as_version_2

_COLUMN_NAMES = re.compile(
    r"%column_names%([^\n%]*+)[^\n]*+\s*+(?:%(?!column_names%)[^\n]*+\s*+)*+(?:\w++\.(\w++))?"
)


def parse_m_file(text: str, source: str, load: Callable[[str], CaseStruct]) -> CaseStruct:
    """`load` returns the case that a call of `loadcase` names."""
    column_names: dict[str, list[str]] = {}

    def load_case(name: str) -> Value:
        base = load(name)
        column_names.update(base.column_names)
        return _as_value(as_version_2(base))

    workspace = interpret(text, source, load_case)
    if "%column_names%" in text:
        column_names |= {field: names.split() for names, field in _COLUMN_NAMES.findall(text)}
    fields, paths = _returned_case(workspace, source)

    def find_line(field: str, row: int | None) -> str:
        value = fields.get(field)
        if isinstance(value, MixedTable):
            return f"line {value.line}" if value.line else ""
        if row is not None and isinstance(value, Matrix) and value.lines is not None:
            written, changed = value.lines[row]
            if not written:
                edit = f" (changed on line {changed})" if changed else ""
                return f"row {row + 1} of the loaded mpc.{field}{edit}"
            edit = f" (changed on line {changed})" if changed not in (0, written) else ""
            return f"line {written}{edit}"
        path = paths.get(field, field)
        lines = [n for name, n in workspace.lines.items() if f"{name}.".startswith(f"{path}.")]
        return f"line {min(lines)}" if lines else ""

    plain = {field: _plain(value) for field, value in fields.items()}
    return CaseStruct(plain, source, find_line, column_names)


def _returned_case(workspace: Workspace, source: str) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the fields of the case, and what the file calls each of them."""
    outputs, variables = workspace.outputs, workspace.variables
    if outputs and outputs[0] not in variables:
        raise CaseError(f"{source}: the function returns {outputs[0]}, but never sets it")
    if len(outputs) >= 4 and not isinstance(variables[outputs[0]], dict):
        paths = dict(zip(VERSION_1_VARIABLES, outputs))
        if outputs[4:] == ["gencost"]:
            paths["gencost"] = paths.pop("areas")
        fields = {field: variables[name] for field, name in paths.items() if name in variables}
        return fields | {"version": "1"}, paths
    if outputs:
        variables = {outputs[0]: variables[outputs[0]]}
    name, case = find_case(variables, source)
    return case, {field: f"{name}.{field}" for field in case} if name else {}


def _plain(value: Value) -> Any:
    if isinstance(value, dict):
        return {field: _plain(item) for field, item in value.items()}
    return value.data if isinstance(value, Matrix) else value


def _as_value(plain: Any) -> Value:
    """The inverse of `_plain`, which also takes what a `.mat` file holds."""
    if isinstance(plain, str):
        return plain
    if isinstance(plain, dict):
        return {field: _as_value(item) for field, item in plain.items()}
    if isinstance(plain, list) and plain:
        return Matrix(np.vstack([cell_of(_as_value(item)).data for item in plain]))
    if not isinstance(plain, np.ndarray) or plain.ndim != 2:
        return MixedTable(0)
    data = plain if plain.dtype.kind in "Ob" else plain.astype(float)
    return Matrix(data, np.zeros((len(data), 2), dtype=int))
