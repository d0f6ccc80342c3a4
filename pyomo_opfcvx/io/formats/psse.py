"""PSS/E `.raw` files."""

import re
from typing import Any

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.assembly import Assembly
from pyomo_opfcvx.io.formats import raw_sections
from pyomo_opfcvx.io.formats.dc_lines import add_dc_lines
from pyomo_opfcvx.io.formats.elements import add_elements
from pyomo_opfcvx.io.formats.parsing import Format, TypedNetwork, parse
from pyomo_opfcvx.io.formats.raw_sections import RawFile, Record
from pyomo_opfcvx.io.formats.solved_state import note_mismatch
from pyomo_opfcvx.io.notes import listed

PSSE = Format("psse", "PSS/E .raw")

_MODELLED = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "SYSTEM SWITCHING DEVICE"),
    *("TRANSFORMER", "IMPEDANCE CORRECTION", "SWITCHED SHUNT"),
)
# Section: what it holds, the lines of one record, and the field that is 0 if it is switched off.
# Besides these and DC lines, sections only group elements, or schedule trade between areas.
_REFUSED = {
    "VSC DC LINE": ("VSC DC lines", 3, 1),
    "MULTI-TERMINAL DC": ("multi-terminal DC lines", None, None),
    "FACTS DEVICE": ("FACTS devices", 1, 3),
    "GNE DEVICE": ("GNE devices", None, None),
    "INDUCTION MACHINE": ("induction machines", 1, 2),
}


def read_raw(text: str, source: str) -> dict[str, Any]:
    PSSE.library(source)
    raw, case = raw_sections.split(text, source), Assembly(source)
    _refuse_devices(raw, case)
    sections = {
        name: [_as_powerio_reads(record, name, raw.revision) for record in raw.sections[name]]
        for name in _MODELLED
        if raw.sections[name] or name == "BUS"
    }
    _require_reactances(raw, source)
    content = raw_sections.join(raw, sections).encode()
    network = parse(content, PSSE, case, lambda cause: _line_of(cause, raw))
    add_elements(case, network)
    add_dc_lines(case, raw)
    case.raise_refusals(
        "Switch them off, or put loads and generators in their place, which changes the problem"
    )
    case.notes += _notes(raw, network)
    data = case.finish()
    note_mismatch(data)
    return data


def _refuse_devices(raw: RawFile, case: Assembly) -> None:
    for name, (what, length, status) in _REFUSED.items():
        records = raw.sections[name]
        for record in records[::length] if length else records[:1]:
            if status is None or record.number(status, 1):
                case.refuse(what, f"line {record.line}")


def _as_powerio_reads(record: Record, section: str, revision: int) -> str:
    """Spell out what PSS/E allows and powerio would take otherwise."""
    if section not in ("GENERATOR", "BRANCH") and '"' not in record.text:
        return record.text
    fields = [
        "'" + field[1:-1].replace("'", " ") + "'" if field.startswith('"') else field
        for field in record.fields
    ]
    if section == "BRANCH" and len(fields) > 1:
        fields[1] = fields[1].removeprefix("-")  # the sign marks the metered end
    if section == "GENERATOR":
        p_max = 16 + (revision >= 35)
        fields += [""] * (p_max + 2 - len(fields))
        for position, default in {4: "9999", 5: "-9999", p_max: "9999", p_max + 1: "-9999"}.items():
            fields[position] = fields[position] or default
    return ", ".join(fields)


def _require_reactances(raw: RawFile, source: str) -> None:
    """powerio takes a missing reactance for zero, which would merge the two buses."""
    for record in raw.sections["BRANCH"]:
        if not any(record.fields[4:5]):
            raise CaseError(f"{source}, line {record.line}: this branch has no reactance X")


def _line_of(cause: str, raw: RawFile) -> str:
    if quoted := re.search(r'"(.+?)"', cause):
        for record in (record for name in _MODELLED for record in raw.sections[name]):
            if quoted[1] in record.text and quoted[1] in record.fields:
                return f", line {record.line}"
    return ""


def _notes(raw: RawFile, network: TypedNetwork) -> list[str]:
    notes = []
    if not raw.is_complete:
        notes.append("The file ends before its switched shunts with no Q, so it may be cut off.")
    if unlimited := [bus.fields[0] for bus in raw.sections["BUS"] if not any(bus.fields[9:11])]:
        notes.append(
            f"The file has no voltage limits for bus {listed(unlimited)}, so PSS/E's defaults of "
            "0.9 and 1.1 apply."
        )
    if raw.header.number(4, 0) > 0 and any(row["rate_a"] for row in network["branches"]):
        notes.append(
            "The file states line ratings as currents. They limit apparent power unless "
            "--flow-limit says otherwise."
        )
    load_buses = {row["id"] for row in network["buses"] if row["kind"] == "PQ"}
    units = [row["bus"] for row in network["generators"] if row["in_service"]]
    if misplaced := [bus for bus in units if bus in load_buses]:
        notes.append(f"Generators at buses of type 1 are dispatched too: bus {listed(misplaced)}.")
    if any(not record.text.startswith("0") for record in raw.sections["SUBSTATION"]):
        notes.append("The substations' nodes and switches are left out, so each bus is one node.")
    return notes
