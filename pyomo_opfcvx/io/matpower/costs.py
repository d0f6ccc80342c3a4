"""Rows of mpc.gencost and mpc.dclinecost to checked Egret cost curves."""

from typing import Any

from pyomo_opfcvx.io.cost_curves import check_cost_curve, piecewise_cost, polynomial_cost
from pyomo_opfcvx.io.fields import Element, Fault
from pyomo_opfcvx.io.matpower.struct import CaseStruct

_PIECEWISE, _POLYNOMIAL = 1, 2


def add_generator_costs(case: CaseStruct, generators: dict[str, Element]) -> None:
    rows = case.table("gencost").tolist()
    count = len(generators)
    if len(rows) not in (0, count, 2 * count):
        raise case.field_error(
            "gencost",
            f"mpc.gencost needs one row for each of the {count} generators "
            f"(or two, with reactive costs), and has {len(rows)}",
        )
    for row, values in enumerate(rows):
        name = str(row % count + 1)
        generator = generators[name]
        try:
            _add_cost(generator, "p" if row < count else "q", values)
        except Fault as fault:
            cause = f"in mpc.gencost, generator {name} {fault}"
            raise case.field_error("gencost", cause, row) from None
        if row < count:
            generator["startup_cost"], generator["shutdown_cost"] = values[1:3]


def add_dc_line_costs(case: CaseStruct, lines: dict[str, Element]) -> None:
    rows = case.table("dclinecost").tolist()
    if len(rows) not in (0, len(lines)):
        raise case.field_error(
            "dclinecost",
            f"mpc.dclinecost needs one row for each of the {len(lines)} DC lines, "
            f"and has {len(rows)}",
        )
    for row, ((name, line), values) in enumerate(zip(lines.items(), rows)):
        try:
            _add_cost(line, "p", values)
        except Fault as fault:
            cause = f"in mpc.dclinecost, dc_branch {name} {fault}"
            raise case.field_error("dclinecost", cause, row) from None


def _add_cost(element: Element, quantity: str, row: list[float]) -> None:
    key = f"{quantity}_cost"
    try:
        element[key] = curve = _curve(row)
        check_cost_curve(curve, key, element[f"{quantity}_min"], element[f"{quantity}_max"])
    except Fault:
        if element["in_service"]:
            raise


def _curve(row: list[float]) -> dict[str, Any]:
    model, count, parameters = row[0], row[3], row[4:]
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise Fault(f"has cost model {model:g}, not 1 (piecewise linear) or 2 (polynomial)")
    if not count.is_integer() or count < 0:
        raise Fault(f"has NCOST {count:g}, which is not a count")
    needed = int(count) * (2 if model == _PIECEWISE else 1)
    if needed > len(parameters):
        raise Fault(f"has NCOST {count:g}, but only {len(parameters)} numbers follow it")
    used = parameters[:needed]
    return piecewise_cost(used) if model == _PIECEWISE else polynomial_cost(used)
