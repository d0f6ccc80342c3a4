"""Extra fields of a case, which MATPOWER ignores but tools that share its format act upon."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_opfcvx.io import limits
from pyomo_opfcvx.io.notes import listed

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
    "current limits": r"branch_currents",
}
_ANY_UNMODELLED = re.compile("|".join(_UNMODELLED.values()))
# PowerModels merges these tables' columns into the elements, under their %column_names%.
_EXTRA_COLUMNS = re.compile("(bus|gen|branch|load|shunt|dcline)_data")
_LABEL_OR_COORDINATE = re.compile(
    r"(?i:(.*_)?(name|label|tag|id|uid|number|comment|description|fuel|owner|area|zone|region"
    r"|country|substation|circuit|ckt|x|y|lat|latitude|lon|long|lng|longitude|elevation"
    r"|east|easting|north|northing|[xy]?_?coord(inate)?s?|[xy]_?pos)(_?\d)?|type|length(_km)?)"
)
# The reactances br_x and x, which the pattern above would take for coordinates.
_REACTANCE = re.compile(r"(?i:br_x|x[012]?)")


def unmodelled_content(field: object, value: object, columns: Sequence[str] = ()) -> str | None:
    """What a field holds that would change the problem, or None if it is harmless."""
    if not isinstance(field, str) or _is_empty(value):
        return None
    if _EXTRA_COLUMNS.fullmatch(field):
        return _unknown_columns(field, value, columns)
    if field in ("branch_r_asym", "branch_x_asym"):
        is_zero = isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and not value.any()
        return None if is_zero else "impedances that depend on the direction"
    if _ANY_UNMODELLED.fullmatch(field):
        return next(what for what, names in _UNMODELLED.items() if re.fullmatch(names, field))
    return None


def candidate_notes(fields: Mapping[str, object]) -> list[str]:
    if _is_empty(fields.get("ne_branch")):
        return []
    return ["The candidate lines in ne_branch are taken as not built."]


def _unknown_columns(field: str, value: object, names: Sequence[str]) -> str | None:
    if isinstance(value, (list, tuple)) and all(isinstance(item, str) for item in value):
        return None
    is_text = [True] if isinstance(value, str) else []
    if isinstance(value, np.ndarray) and value.ndim == 2:
        is_text = [all(isinstance(item, str) for item in column) for column in value.T]
    if is_text and all(is_text):
        return None
    if not names or len(is_text) > len(names):
        return "extra element data in columns that no %column_names% line names"
    unknown = [
        name
        for k, name in enumerate(names)
        if not any(is_text[k : k + 1])
        and (
            not _LABEL_OR_COORDINATE.fullmatch(name)
            or (field != "bus_data" and _REACTANCE.fullmatch(name))
        )
    ]
    return f"extra element data ({listed(unknown)})" if unknown else None


def _is_empty(value: object, depth: int = 0) -> bool:
    if isinstance(value, Mapping):
        return depth < limits.MAX_NESTING and all(_is_empty(v, depth + 1) for v in value.values())
    if isinstance(value, (list, tuple, str)):
        return not value
    return value is None or 0 in getattr(value, "shape", ())
