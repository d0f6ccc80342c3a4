"""The fields of a MATPOWER case struct: which are read, which refused, and where they stand."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.fields import show
from pyomo_opfcvx.io.validation import Locator

# The line of a field, or of one of its rows, as text; empty where that is unknown.
LineFinder = Callable[[str, int | None], str]

_MINIMUM_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17, "gencost": 4, "dclinecost": 4}
_ELEMENT_TABLES = {"generator": "gen", "branch": "branch", "dc_branch": "dcline"}

# MATPOWER lets a case carry any extra field and ignores it. These are the ones that it, or a
# tool that shares its format, acts upon.
_UNMODELLED = {
    "user constraints": r"A|(?i:.*constraint.*)",
    "user costs": r"N|H|Cw|fparm|(?i:user_?cost.*)",
    "user variables": r"z0|zl|zu",
    "callbacks": r"userfcn",
    "interface limits": r"if|(?i:.*(interface|flowgate).*)",
    "reserves": r"(?i:.*reserve.*)",
    "soft limits": r"softlims",
    "storage": r"(?i:.*(storage|batter).*|i?b?ess)",
    "time series": r"(?i:.*(time_?series|profile).*)",
    "contingencies": r"(?i:.*(contingenc|contab).*)",
    "switches": r"(?i:(sw(itch(es)?)?|breakers?))",
    "a DC grid": r"(?i:dc_?(bus|branch|conv|lines).*|(bus|branch|conv|source)_?dc.*|hvdc.*|vsc)",
    "FACTS devices": r"(?i:svc|ssc|tcsc|upfc|statcom|facts|pst)",
    "three-phase elements": r"\w+3p|buslink",
    "extra elements": r"(?i:(load|shunt|xfmr|trafo|transformer)s?|switched_?shunts?)",
    "extra element data": r"(bus|gen|branch|load|shunt|dcline)_data|branch_(currents|g|\w_asym)",
}
_ANY_UNMODELLED = re.compile("|".join(_UNMODELLED.values()))


class BusNames(dict[float, str]):
    """Bus numbers to the names that Egret gives them, each spelled once."""

    def __missing__(self, number: float) -> str:
        self[number] = name = str(int(number) if number.is_integer() else number)
        return name


class CaseStruct(Locator):
    """A case as MATPOWER holds it, which also knows where each element was written."""

    bus_table = "mpc.bus"

    def __init__(
        self, fields: Mapping[str, Any], source: str, find_line: LineFinder | None = None
    ) -> None:
        super().__init__(source)
        self.fields = fields
        self.find_line = find_line
        self.names = BusNames()
        self.bus_rows: dict[str, int] = {}

    def place(self, kind: str, name: str) -> str:
        if kind in _ELEMENT_TABLES:
            return self._place_of(_ELEMENT_TABLES[kind], int(name) - 1)
        if kind in ("bus", "load", "shunt"):
            return self._place_of("bus", self.bus_rows[name.removeprefix(f"{kind}_")])
        return self._place_of("baseMVA") if kind == "system" else self.source

    def field_error(self, field: str, cause: str, row: int | None = None) -> CaseError:
        return CaseError(f"{self._place_of(field, row)}: {cause}")

    def refuse_unmodelled(self) -> None:
        for field, value in self.fields.items():
            if isinstance(field, str) and _ANY_UNMODELLED.fullmatch(field) and not _is_empty(value):
                what = next(
                    what for what, names in _UNMODELLED.items() if re.fullmatch(names, field)
                )
                raise self.field_error(
                    field,
                    f"mpc.{field} holds {what}, which this package does not model; "
                    "remove the field to solve the case without it",
                )

    def table(self, field: str, required: bool = False) -> np.ndarray:
        """Return a table of floats with all its mandatory columns, and perhaps no rows."""
        columns = _MINIMUM_COLUMNS[field]
        if not required and self.fields.get(field) is None:
            return np.zeros((0, columns))
        table = self._numbers(field)
        if table.size == 0:
            return np.zeros((0, columns))
        if table.shape[1] < columns:
            raise self.field_error(
                field, f"mpc.{field} has {table.shape[1]} columns, and needs at least {columns}"
            )
        return table

    def base_mva(self) -> float:
        value = self._numbers("baseMVA")
        if value.size != 1:
            raise self.field_error("baseMVA", "mpc.baseMVA is not a single number")
        return value.item()

    def version(self) -> int | None:
        written = self.fields.get("version")
        if written is None:
            return None
        if isinstance(written, np.ndarray) and written.size == 1:
            written = written.item()
        if isinstance(written, (str, int, float, np.number)):
            for version in (1, 2):
                if written in (version, str(version), f"{version}.0"):
                    return version
        raise self.field_error("version", f"mpc.version is {show(written)}, not '1' or '2'")

    def bus_labels(self, count: int) -> list[str]:
        """Return mpc.bus_name, or nothing if it does not match the buses: it changes no result."""
        names = self.fields.get("bus_name")
        if isinstance(names, np.ndarray):
            names = names.ravel().tolist()
        if not isinstance(names, (list, tuple)) or len(names) != count:
            return []
        return [str(name) for name in names] if all(isinstance(n, str) for n in names) else []

    def _numbers(self, field: str) -> np.ndarray:
        if field not in self.fields:
            raise CaseError(
                f"{self.source}: there is no mpc.{field}; the case is cut off or incomplete"
            )
        try:
            array = np.atleast_2d(np.asarray(self.fields[field]))
        except (ValueError, TypeError):
            raise self.field_error(field, f"mpc.{field} has rows of different lengths") from None
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.ndim != 2 or (array.size and array.dtype.kind not in "fiub"):
            raise self.field_error(field, f"mpc.{field} is not a table of real numbers")
        return array.astype(float, copy=False)

    def _place_of(self, field: str, row: int | None = None) -> str:
        line = self.find_line(field, row) if self.find_line else ""
        return f"{self.source}, {line}" if line else self.source


def _is_empty(value: object, depth: int = 0) -> bool:
    if isinstance(value, Mapping):
        return depth < limits.MAX_NESTING and all(_is_empty(v, depth + 1) for v in value.values())
    if isinstance(value, (list, tuple, str)):
        return not value
    return value is None or 0 in getattr(value, "shape", ())
