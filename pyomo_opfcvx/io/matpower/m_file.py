"""The case that a MATPOWER `.m` file defines."""

import re

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.matpower.struct import CaseStruct


def parse_m_file(text: str, source: str) -> CaseStruct:
    assignment = re.compile(r"mpc\.(\w+) *= *(?:\[([^]]*)\]|'?([\d.]+)'?|\{[^}]*\});")
    code = re.sub(r"%(?!\{).*|(?m:^function .*)", "", text)
    if assignment.sub("", code).strip():
        raise CaseError(f"{source}: only plain tables are supported")
    fields = {
        name: float(scalar)
        if scalar
        else [list(map(float, row.split())) for row in re.split("[;\n]", rows) if row.strip()]
        for name, rows, scalar in assignment.findall(code)
    }
    return CaseStruct(fields, source)
