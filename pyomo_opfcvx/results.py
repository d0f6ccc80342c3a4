"""What every result has in common: its JSON keys, and how Python and notebooks show it."""

import math
from dataclasses import fields
from typing import Any, ClassVar

from pyomo_opfcvx.presentation.notebook import as_html
from pyomo_opfcvx.presentation.summaries import summarise
from pyomo_opfcvx.presentation.summary import amount, printable


class Result:
    """A dataclass whose public fields are its JSON keys."""

    _IN_REPR: ClassVar = (
        *("case", "valid", "verdict", "guarantee", "buses"),
        *("upper_bound", "lower_bound", "reached", "limit", "gap"),
    )

    def __init_subclass__(cls) -> None:
        # `dataclass` writes a repr of every field, unless the class has one of its own.
        cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        known = {name: getattr(self, name, None) for name in self._IN_REPR}
        shown = (
            f"{name}={amount(value, 3 if name == 'gap' else 8)}"
            if isinstance(value, float)
            else f"{name}={value!r}"
            for name, value in known.items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    def __str__(self) -> str:
        summary = summarise(self)
        return printable(f"{summary.case}: {summary.word}. {summary.sentence}")

    def _repr_html_(self) -> str:
        return as_html(summarise(self), getattr(self, "tables", {}))

    def to_dict(self) -> dict[str, Any]:
        """The result as strict JSON: None stands for a number that is missing or infinite."""
        names = [f.name for f in fields(self) if not f.name.startswith("_")]  # type: ignore[arg-type]
        return {name: strict_json(getattr(self, name)) for name in names}


def strict_json(value: Any) -> Any:
    if isinstance(value, Result):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
