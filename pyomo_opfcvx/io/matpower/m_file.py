"""The case that a MATPOWER `.m` file defines."""

from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.matlab.interpreter import Workspace, interpret
from pyomo_opfcvx.io.matlab.values import Matrix, Value
from pyomo_opfcvx.io.matpower.struct import CaseStruct
from pyomo_opfcvx.io.matpower.variables import VERSION_1_VARIABLES, find_case


def parse_m_file(text: str, source: str) -> CaseStruct:
    workspace = interpret(text, source)
    fields, paths = _returned_case(workspace, source)

    def find_line(field: str, row: int | None) -> str:
        value = fields.get(field)
        if row is not None and isinstance(value, Matrix) and value.lines is not None:
            written, changed = value.lines[row]
            edit = f" (changed on line {changed})" if changed not in (0, written) else ""
            return f"line {written}{edit}"
        path = paths.get(field, field)
        lines = [n for name, n in workspace.lines.items() if f"{name}.".startswith(f"{path}.")]
        return f"line {min(lines)}" if lines else ""

    return CaseStruct({field: _plain(value) for field, value in fields.items()}, source, find_line)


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
