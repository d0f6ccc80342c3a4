"""Which of the variables of a script or a `.mat` file is the case."""

from typing import Any

from pyomo_opfcvx.errors import CaseError

# In the order in which a version 1 function returns them.
VERSION_1_VARIABLES = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")


def find_case(variables: dict[str, Any], source: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the fields of the case. Loose tables have no name."""
    structs = {name: value for name, value in variables.items() if isinstance(value, dict)}
    cases = [name for name, fields in structs.items() if "bus" in fields]
    if len(cases) > 1:
        raise CaseError(f"{source}: holds several cases ({', '.join(cases[:5])}); keep one")
    if cases or "mpc" in structs:
        name = cases[0] if cases else "mpc"
        return name, structs[name]
    if "bus" in variables:
        extras = {name: variables[name] for name in ("dcline", "dclinecost") if name in variables}
        tables = {name: variables[name] for name in VERSION_1_VARIABLES if name in variables}
        return "", tables | extras
    raise CaseError(f"{source}: holds no MATPOWER case: there is no mpc.bus")
