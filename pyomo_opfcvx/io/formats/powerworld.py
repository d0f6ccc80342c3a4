"""PowerWorld `.aux` and `.pwb` files.

powerio reads the main columns of an `.aux` file, and passes over the others without a word. Those
that would change the network are looked for here.
"""

import math
import re
from collections import defaultdict
from typing import Any

from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.formats.elements import add_elements
from pyomo_opfcvx.io.formats.parsing import Format, TypedNetwork, parse
from pyomo_opfcvx.io.formats.solved_state import note_mismatch
from pyomo_opfcvx.io.notes import listed

AUX, PWB = Format("powerworld", "PowerWorld .aux"), Format("pwb", "PowerWorld .pwb")

Row = dict[str, str]

_ADVICE = "Saved from PowerWorld as a PSS/E .raw file, more of the case can be read"
_READ = ("bus", "load", "shunt", "gen", "branch", "transformer")
_REFUSED_TABLES = re.compile(
    r"lineshunt|dctransmissionline|vscdcline|mtdc.*|3wxformer|dfacts.*|interface.*|nomogram.*"
)
# Table: what the columns hold, a pattern for their names, and the values that change nothing.
_PASSED_OVER: dict[str, list[tuple[str, str, tuple[float | str, ...]]]] = {
    "load": [
        ("loads that depend on the voltage", r"(load)?[iz]m(w|va?r)", (0,)),
        ("generation within loads", r"(load)?distm(w|va?r)(input)?", (0,)),
    ],
    "gen": [("capability curves", r"(gen)?usecapcurve", ("no",))],
    "branch": [
        ("branch conductance", r"lineg(:1)?|g|gxfbase", (0,)),
        ("magnetising admittance", r"xfrmermagnetizing[gb](:1)?|[gb]mag(xfbase)?", (0,)),
        ("fixed taps", r"xffixedtap(:1)?|tapfixed(from|to)", (1,)),
        ("impedance correction", r"xftablenum|impcorrtable", (0,)),
        ("line shunts", r"lineshuntm(w|vr)(:1)?", (0,)),
        ("bypassed branches", r"bypass|seriescapstatus", ("no", "not bypassed", "in service")),
    ],
}
# PowerWorld takes a column's name in any letter case, and powerio only in these.
_COLUMNS = """
    BusNum Number BusName Name BusName_NomVolt BusNomVolt NomkV BusPUVolt Vpu BusAngle Vangle
    BusVoltLimHigh BusVoltLimLow LimitHighA LimitLowA BusVMax BusVMin BusCat BusSlack Slack ID
    Status LoadID LoadMW LoadMVR LoadSMW LoadSMVR SMW SMvar LoadStatus ShuntID ShuntMW ShuntMVR
    SSNMW SSNMVR MWNom MvarNom ShuntStatus SSStatus GenID GenMW GenMVR GenMWSetPoint
    GenMvrSetPoint MWSetPoint MvarSetPoint GenMWMax GenMWMin MWMax MWMin GenMVRMax GenMVRMin
    MvarMax MvarMin GenStatus GenCostModel GenFuelCost GenFixedCost GenIOB GenIOC GenIOD
    BusNumFrom BusNumTo LineCircuit Circuit BranchDeviceType LineR LineX LineC R X B Rxfbase
    Xxfbase Bxfbase LineTap Tapxfbase LineXFRatio LinePhase Phase LineAMVA LimitMVAA LineStatus
"""
_SPELLINGS = {name.lower(): name for name in _COLUMNS.split()}
_REMARK = re.compile(r'(?is)("[^"\n]*+")|//[^\n]*+|<SUBDATA\b.*?(?:</SUBDATA>|\Z)')
_TABLE = re.compile(
    r"(?m)^[ \t]*+(?:(?i:DATA)[ \t\w]*+\(\s*+(\w++)\s*+,\s*+\[([^][()]*+)\][^()]*+\)"
    r'|(\w++)[ \t\w]*+\(([^()]*+)\))\s*+\{((?:"[^"\n]*+"|[^{}])*+)\}'
)
_VALUE = re.compile(r'"((?:[^"\n]|"")*+)"|([^\s,"]++)')


def read_pwb(content: bytes, source: str) -> dict[str, Any]:
    case = Assembly(source)
    case.notes.append(
        "PowerWorld does not publish the .pwb format, and only its buses, loads, shunts, "
        "generators and branches are read. A .raw file of the case is safer."
    )
    return _finish(case, parse(content, PWB, case))


def read_aux(text: str, source: str) -> dict[str, Any]:
    AUX.library(source)
    case = Assembly(source)
    stated = re.search(r"(?m)^[ \t]*+// baseMVA (\S+)", text)  # as powerio writes it
    text = _TABLE.sub(
        _respelled, _REMARK.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    )
    tables = _tables(text)
    options = (list(row.values()) for row in tables["sim_solution_options_value"])
    bases = [values[1] for values in options if values[1:] and values[0].lower() == "mvabase"]
    bases += [row["mvabase"] for row in tables["sim_solution_options"] if "mvabase" in row]
    base = bases[-1] if bases else stated[1] if stated else "100"
    network = parse(f"{text}\n// baseMVA {base}\n".encode(), AUX, case)
    _refuse_passed_over(case, tables, network)
    if not _has_plain_costs(tables["gen"], network):
        for unit in network["generators"]:
            unit["cost"] = None
    if others := [name for name, rows in tables.items() if rows and name not in _READ]:
        case.notes.append(f"These tables of the file play no part: {listed(others)}.")
    return _finish(case, network)


def _finish(case: Assembly, network: TypedNetwork) -> dict[str, Any]:
    add_elements(case, network)
    case.raise_refusals(_ADVICE)
    if network["shunts"] or any(row["tap"] for row in network["branches"]):
        case.notes.append("Taps, phase shifts and switched shunts stay as the file sets them.")
    data = case.finish()
    note_mismatch(data)
    return data


def _respelled(table: re.Match[str]) -> str:
    start, end = (k - table.start() for k in table.span(2 if table[1] else 4))
    names = re.sub(r"\w+", lambda w: _SPELLINGS.get(w[0].lower(), w[0]), table[0][start:end])
    return table[0][:start] + names + table[0][end:]


def _tables(text: str) -> dict[str, list[Row]]:
    tables: dict[str, list[Row]] = defaultdict(list)
    for old_name, old_columns, name, columns, body in _TABLE.findall(text):
        names = re.findall(r"[^\s,]+", (old_columns or columns).lower())
        values = [(quoted or bare).strip() for quoted, bare in _VALUE.findall(body)]
        starts = range(0, len(values), len(names)) if names else ()
        rows = [dict(zip(names, values[k : k + len(names)])) for k in starts]
        tables[(old_name or name).lower()] += rows
    return tables


def _refuse_passed_over(
    case: Assembly, tables: dict[str, list[Row]], network: TypedNetwork
) -> None:
    kilovolts = {str(bus["id"]): bus["base_kv"] for bus in network["buses"]}
    for table, rows in tables.items():
        if rows and _REFUSED_TABLES.fullmatch(table):
            case.refuse("the objects in the table", table)
        is_branch = table in ("branch", "transformer")
        columns = {column for row in rows for column in row}
        checks = [
            (what, column, neutral)
            for what, pattern, neutral in _PASSED_OVER.get("branch" if is_branch else table, ())
            for column in sorted(columns)
            if re.fullmatch(pattern, column)
        ]
        for row in rows if checks or is_branch else ():
            if _first(row, "status", "linestatus", "loadstatus", "genstatus") == "open":
                continue
            ends = _first(row, "busnum", "busnumfrom"), _first(row, "busnum:1", "busnumto")
            buses = [f"{end:.0f}" for end in ends if isinstance(end, float)]
            place = f"{table} at bus {'-'.join(buses) or '?'}"
            for what, column, neutral in checks:
                if _first(row, column) not in (None, *neutral):
                    case.refuse(f"{what} in an .aux file", place)
            if is_branch and _is_off_base(row, [kilovolts.get(bus) for bus in buses], network):
                case.refuse("transformer data on a base of its own in an .aux file", place)
            tap = _first(row, "linetap:1", "tapxfbase", "linexfratio", "linetap", "tap")
            is_read = row.get("branchdevicetype") == "Transformer" or table == "transformer"
            if is_branch and tap not in (None, 0, 1) and (not is_read or "tap" in row):
                case.refuse('a tap on a branch whose BranchDeviceType is not "Transformer"', place)


def _is_off_base(row: Row, kilovolts: list[float | None], network: TypedNetwork) -> bool:
    """powerio takes a transformer's own per-unit values for those of the system."""
    pairs = []
    if _first(row, "linex", "x") is None:
        pairs.append((_first(row, "xfmvabase"), network["base_mva"]))
    if _first(row, "linetap:1", "tapxfbase", "linex:1", "xxfbase") is not None:
        own = _first(row, "xfnominalkv", "xfnomkvbasefrom")
        pairs += zip((own, _first(row, "xfnominalkv:1", "xfnomkvbaseto")), kilovolts)
    return any(
        isinstance(own, float) and own and system and not math.isclose(own, system, rel_tol=1e-6)
        for own, system in pairs
    )


def _has_plain_costs(rows: list[Row], network: TypedNetwork) -> bool:
    """Only cubic costs are read, and a unit whose cost went missing would be free."""
    extra = ("genvariableom", "variableom", "genioa", "genfixedcost:1", "genfixedcost:2")
    if any(_first(row, column) for row in rows for column in extra):
        return False
    return all(unit["cost"] for unit in network["generators"] if unit["in_service"])


def _first(row: Row, *columns: str) -> float | str | None:
    """The first of these columns that is filled, as a number or else in lower case."""
    text = next(filter(None, map(row.get, columns)), None)
    try:
        return text and float(text)
    except ValueError:
        return str(text).lower()
