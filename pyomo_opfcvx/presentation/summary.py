"""What is said of a result, before any medium gives it a look."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

MOST_ROWS = 12
_SHORT_HEADERS = {"from_bus": "from", "to_bus": "to", "angle_diff": "angle"}


@dataclass(frozen=True)
class Table:
    """With no header, it is a list of labels and values. Its first `labels` columns are words."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[Any]]
    labels: int = 1
    most_rows: int | None = MOST_ROWS

    @property
    def shown(self) -> Sequence[Sequence[Any]]:
        return self.rows[: self.most_rows]

    @property
    def hidden(self) -> int:
        return len(self.rows) - len(self.shown)


@dataclass(frozen=True)
class Advice:
    """A next step, as a command's user and as a Python user would take it."""

    command: str
    python: str


Part = str | Table | Advice


@dataclass(frozen=True)
class Summary:
    """The verdict in a sentence, then sentences and small tables."""

    case: str
    word: str
    sentence: str
    colour: str
    parts: Sequence[Part] = field(default_factory=list)

    @property
    def filled_parts(self) -> list[Part]:
        return [part for part in self.parts if not isinstance(part, Table) or part.rows]


def printable(value: Any) -> str:
    """Names come from users' files, so they may hold terminal codes or lone surrogates."""
    return "".join(letter if letter.isprintable() else "?" for letter in str(value))


def amount(value: float | None, digits: int = 8) -> str:
    return "-" if value is None else f"{value:z.{digits}g}"


def percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{100 * fraction:.3g}%"


def quantity(value: float | None, unit: str, digits: int = 5) -> str:
    if value is None:
        return "-"
    is_long = 10**digits <= abs(value) < 1e12
    figure = f"{value:.0f}" if is_long else amount(value, digits)
    return f"{figure}°" if unit == "deg" else f"{figure} {unit}".strip()


def frame_table(frame: Any, most_rows: int | None = None) -> Table:
    """One of a result's `tables`, rounded for reading."""
    flat = frame.iloc[:most_rows].reset_index()
    columns = [_cells(name, flat[name].tolist()) for name in flat.columns]
    labels = sum(flat[name].dtype.kind != "f" for name in flat.columns)
    header = [_SHORT_HEADERS.get(name, name) for name in flat.columns]
    return Table(header, list(zip(*columns)), labels, most_rows=None)


def _cells(column: str, values: list[Any]) -> list[str]:
    if not all(isinstance(value, float) for value in values):
        return list(map(str, values))
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    style = "z.4f" if column == "vm" or 1e-4 < largest < 0.5 else "z.2f"
    if column == "loading":
        style = "z.1%"
    elif column == "rating" or column.endswith(("_min", "_max")):
        style = "zg"
    return [format(value, style) if math.isfinite(value) else "-" for value in values]
