"""What every result has in common: its public fields are its JSON keys."""

import math
from dataclasses import fields
from typing import Any


class Result:
    """A dataclass whose public fields are its JSON keys."""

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
