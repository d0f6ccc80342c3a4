"""What a reader has to say about a case. It is kept in the data, so it travels with them."""

from collections.abc import Iterable, Mapping
from typing import Any

_KEY = "reading_notes"
_MOST_LISTED = 5


def add_notes(system: dict[str, Any], notes: Iterable[str]) -> None:
    if kept := [*stored_notes(system), *notes]:
        system[_KEY] = kept


def stored_notes(system: Mapping[str, Any]) -> list[str]:
    notes = system.get(_KEY)
    return [note for note in notes if isinstance(note, str)] if isinstance(notes, list) else []


def listed(names: Iterable[object]) -> str:
    """The first few names, and how many follow."""
    distinct = list(dict.fromkeys(map(str, names)))
    rest = len(distinct) - _MOST_LISTED
    return ", ".join(distinct[:_MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")
