"""The fields of a MATPOWER case struct: which are read, which refused, and where they stand."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_opfcvx.errors import CaseError
from pyomo_opfcvx.io.fields import show
from pyomo_opfcvx.io.matpower.extensions import unmodelled_content
from pyomo_opfcvx.io.validation import Locator

# The line of a field, or of one of its rows, as text; empty where that is unknown.
LineFinder = Callable[[str, int | None], str]

_MINIMUM_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17, "gencost": 4, "dclinecost": 4}
_ELEMENT_TABLES = {"generator": "gen", "branch": "branch", "dc_branch": "dcline"}


class BusNames(dict[float, str]):
    """Bus numbers to the names that Egret gives them, each spelled once."""

    def __missing__(self, number: float) -> str:
        self[number] = name = str(int(number) if number.is_integer() else number)
        return name


class CaseStruct(Locator):
    """A case as MATPOWER holds it, which also knows where each element was written."""

    bus_table = "mpc.bus"

    def __init__(
        self,
        fields: Mapping[str, Any],
        source: str,
        find_line: LineFinder | None = None,
        column_names: Mapping[str, list[str]] | None = None,
    ) -> None:
        super().__init__(source)
        self.fields = fields
        self.find_line = find_line
        self.column_names = column_names or {}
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
        refused = {
            field: what
            for field, value in self.fields.items()
            if (what := unmodelled_content(field, value, self.column_names.get(field, ())))
        }
        if refused:
            contents = "; ".join(f"mpc.{field} holds {what}" for field, what in refused.items())
            raise self.field_error(
                next(iter(refused)),
                f"{contents}. This package does not model that. If a result without it is of "
                f"use, remove the field{'s' if len(refused) > 1 else ''}",
            )

    def branch_column(self, field: str, count: int) -> np.ndarray:
        """Return an optional field that has one number for each branch."""
        if self.fields.get(field) is None or (values := self._numbers(field)).size == 0:
            return np.zeros(count)
        if values.size != count or 1 not in values.shape or not np.isfinite(values).all():
            raise self.field_error(
                field, f"mpc.{field} needs one finite number for each of the {count} branches"
            )
        return values.ravel()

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
