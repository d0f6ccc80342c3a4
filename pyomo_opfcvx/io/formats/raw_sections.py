"""The header and the sections of a PSS/E `.raw` file.

PSS/E knows a section by its position, and powerio by the comment on the line before it. Without
those comments, powerio reads the buses alone and says nothing. So the sections are found here.
"""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.fields import show

# In the order of the format: powerio's name, and what other writers call the section.
_SECTIONS = {
    "SYSTEM-WIDE": r"SYSTEM.WIDE",
    "BUS": r"BUS(ES)?",
    "LOAD": r"LOADS?",
    "FIXED SHUNT": r"(FIXED )?(BUS )?SHUNTS?",
    "GENERATOR": r"GEN(ERATORS?)?|MACHINES?|SOURCE",
    "BRANCH": r"(NON.?TRANSFORMER )?BRANCH(ES)?|LINES?",
    "SYSTEM SWITCHING DEVICE": r".*SWITCHING DEVICES?",
    "TRANSFORMER": r"TRANSFORMERS?( BRANCH)?",
    "AREA": r"AREAS?( INTERCHANGE)?",
    "TWO-TERMINAL DC": r"(TWO|2).TERMINAL.*",
    "VSC DC LINE": r"VSC.*|VOLTAGE SOURCE.*",
    "IMPEDANCE CORRECTION": r".*(IMPEDANCE|IMP\.?) CORR.*",
    "MULTI-TERMINAL DC": r"MULTI.?TERMINAL.*",
    "MULTI-SECTION LINE": r"MULTI.?SECTION.*",
    "ZONE": r"ZONES?",
    "INTER-AREA TRANSFER": r"INTER.?AREA.*",
    "OWNER": r"OWNERS?",
    "FACTS DEVICE": r"FACTS.*",
    "SWITCHED SHUNT": r"SWITCHED SHUNTS?",
    "GNE DEVICE": r"GNE.*",
    "INDUCTION MACHINE": r"INDUCTION.*",
    "SUBSTATION": r"SUBSTATION.*",
}
_SINCE_REVISION_34 = ("SYSTEM-WIDE", "SYSTEM SWITCHING DEVICE")
# Here a record has several lines, and the later ones may start with a zero.
_LONG_RECORDS = ("TRANSFORMER", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "GNE DEVICE")
_REVISIONS = range(32, 36)
_ENDS = re.compile(r"END OF (.{1,60}?)(?: DATA|,|$)")
_BEGINS = re.compile(r"(?:BEGIN|START OF) (.{1,60}?)(?: DATA|,|$)")
_FIELD = re.compile(r"""\s*+(?:('[^']*+'|"[^"]*+"|[^\s,/]++)\s*+,?|,)""")
_ZERO = re.compile(r"0(?![^\s,/])")
_ZERO_AND_NUMBER = re.compile(r"0[\s,]++[-+.\d]")


class Record(NamedTuple):
    line: int
    text: str

    @property
    def fields(self) -> list[str]:
        """As written, up to a comment. One that is left out is empty."""
        found, position = [], 0
        while match := _FIELD.match(self.text, position):
            found.append(match[1] or "")
            position = match.end()
        return found

    def number(self, position: int, default: float) -> float:
        try:
            return float(self.fields[position])
        except (IndexError, ValueError):
            return default


@dataclass(frozen=True)
class RawFile:
    header: Record
    revision: int
    sections: dict[str, list[Record]]
    is_complete: bool  # whether it is sure that no section was cut off


def split(text: str, source: str) -> RawFile:
    lines = [Record(k, line.strip()) for k, line in enumerate(text.split("\n"), 1)]
    start = next((k for k, line in enumerate(lines) if _holds_data(line)), 0)
    header = lines[start]
    revision = _revision(header, text, source)
    records = list(filter(_holds_data, lines[start + 3 :]))
    order = [name for name in _SECTIONS if revision >= 34 or name not in _SINCE_REVISION_34]
    following = dict(pairwise(order))
    has_settings = revision >= 34 and records and not re.match("[1-9]", records[0].text)
    expected = "SYSTEM-WIDE" if has_settings else "BUS"
    sections: dict[str, list[Record]] = {name: [] for name in _SECTIONS}
    pending: list[Record] = []
    ended: set[str] = set()
    has_end_mark = False
    for record in records:
        if has_end_mark := bool(re.match(r"[Qq][\s,]*+(/|$)", record.text)):
            break
        is_zero = _ZERO.match(record.text) and expected != "SUBSTATION"
        if not is_zero or (expected in _LONG_RECORDS and _ZERO_AND_NUMBER.match(record.text)):
            pending.append(record)
            continue
        comment = " ".join(record.text.upper().split())
        name = _named(_ENDS, comment) or expected
        if pending:
            _require_known(name, pending[0], source)
            sections[name] += pending
        ended.add(name)
        pending, expected = [], _named(_BEGINS, comment) or following.get(name, "SUBSTATION")
    if pending and (has_end_mark or expected == "SUBSTATION"):
        _require_known(expected, pending[0], source)
        sections[expected] += pending
    elif not has_end_mark and (pending or "TRANSFORMER" not in ended):
        raise CaseError(
            f"{source}, line {records[-1].line if records else header.line}: the file is cut off "
            f"in the {expected.lower()} data"
        )
    return RawFile(header, revision, sections, has_end_mark or "SWITCHED SHUNT" in ended)


def join(raw: RawFile, sections: dict[str, list[str]]) -> str:
    """The text of a file with only these sections, labelled as powerio needs them."""
    lines = [f"0, {raw.header.number(1, 100.0)!r}, {raw.revision}", "", ""]
    for name, after in pairwise([*sections, "GNE DEVICE"]):
        lines += [*sections[name], f"0 / END OF {name} DATA, BEGIN {after} DATA"]
    return "\n".join([*lines, "Q", ""])


def _holds_data(record: Record) -> bool:
    return bool(record.text.strip(", \t")) and not record.text.startswith(("@", "/"))


def _named(label: re.Pattern[str], comment: str) -> str | None:
    if not (match := label.search(comment)):
        return None
    known = (name for name, spellings in _SECTIONS.items() if re.fullmatch(spellings, match[1]))
    return next(known, match[1] if match[0].endswith(" DATA") else None)


def _require_known(name: str, first: Record, source: str) -> None:
    if name not in _SECTIONS:
        raise CaseError(
            f"{source}, line {first.line}: {show(name)} is not a section of a PSS/E file that this "
            "package knows"
        )


def _revision(header: Record, text: str, source: str) -> int:
    place = f"{source}, line {header.line}"
    fields = header.fields
    is_numeric = all(re.fullmatch(r"[-+.\deE]*", field) for field in fields[:3])
    if not is_numeric or header.number(0, 0) not in (0, 1):
        raise CaseError(
            f"{place}: {show(header.text)} is not the header of a PSS/E .raw file, which starts "
            "like '0, 100.0, 33'"
        )
    if header.number(0, 0) == 1:
        raise CaseError(f"{place}: IC is 1, so the file only changes another case; save it whole")
    revision = header.number(2, 0)
    if revision in _REVISIONS:
        return int(revision)
    # Revision 31 brought both the number in the header and the section of fixed shunts.
    is_since_31 = not revision and re.search(r"(?i)FIXED (BUS )?SHUNT DATA", text)
    if is_since_31 and not re.search(r"(?i)SYSTEM.WIDE|SWITCHING DEVICE", text):
        return 33
    found = f"is PSS/E revision {revision:g}" if revision else "states no PSS/E revision"
    raise CaseError(
        f"{place}: the file {found}, and revisions {_REVISIONS[0]} to {_REVISIONS[-1]} are read. "
        "Save it as one of those, or convert it with MATPOWER's psse2mpc"
    )
