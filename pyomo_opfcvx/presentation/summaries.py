"""The summary of each kind of result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from pyomo_opfcvx.presentation.summary import (
    MOST_ROWS,
    Advice,
    Part,
    Summary,
    Table,
    amount,
    percent,
    quantity,
)

_COLOURS = {"certified": "green", "bounded": "yellow", "infeasible": "cyan", "inconclusive": "red"}
_DEAREST_OF_A_KIND, _MOST_IN_CONFLICT = 3, 5
_CLOSE_GAP = Advice(
    "To narrow the gap, run `opfcvx certify` with --close-gap.",
    "To narrow the gap, call certify with close_gap=True.",
)
_LOADABILITY = Advice(
    "To find how much of the load can be served, run `opfcvx loadability CASE`.",
    "To find how much of the load can be served, call loadability.",
)


def summarise(result: Any) -> Summary:
    """Results are told apart by name, since they are defined in the layers above."""
    kinds = (kind.__name__ for kind in type(result).__mro__)
    return next(_SUMMARIES[kind] for kind in kinds if kind in _SUMMARIES)(result)


def formulation_table(result: Any) -> Table:
    rows = [
        (
            row["formulation"],
            row["status"].split(":")[0] if row["value"] is None else amount(row["value"]),
            percent(row["gap"]),
            *(row[key] or "-" for key in ("blocks", "largest_block", "entries")),
            f"{row['seconds']:.2f}",
        )
        for row in result.formulations
    ]
    header = "formulation", "value", "gap", "blocks", "largest", "entries", "seconds"
    return Table(header, rows, most_rows=None)


def _verdict(result: Any, *parts: Part) -> Summary:
    colour = _COLOURS[result.verdict]
    return Summary(result.case, result.verdict, result.reason, colour, [*parts, *result.notes])


def _certificate(result: Any) -> Summary:
    unit = _cost_unit(result) if _is_of_a_case(result) else ""
    optima = [(amount(o["cost"]), o["count"], percent(o["gap"])) for o in result.local_optima or []]
    loose = [
        (f"{part['kind']} {part['name']}", amount(part["mismatch_mva"], 3))
        for part in result.loose_parts[:5]
    ]
    return _verdict(
        result,
        _figures(result, unit, ("local solver", result.local_solver)),
        *_checks(result),
        Table(("local optimum", "reached", "gap"), optima),
        _totals(result.solution, unit),
        *_binding(result.binding_limits, f"{unit} saved".strip()),
        _conflict(result.conflict),
        *_adjustments(result),
        Table(("furthest from rank one", "mismatch (MVA)"), loose),
        *advice(result),
    )


def _comparison(result: Any) -> Summary:
    return _verdict(result, formulation_table(result), _conflict(result.conflict), *advice(result))


def _placement(result: Any) -> Summary:
    rows = [
        (
            step["line"] or "no shifter",
            amount(step["upper_bound"]),
            step["verdict"],
            percent(step["gap"]),
            amount(step["saving"], 5),
            percent(step["share_of_limit"]),
        )
        for step in result.placements
    ]
    ranked = [(row["line"], amount(row["saving"], 4)) for row in result.ranking[:5]]
    return _verdict(
        result,
        Table(("added", "cost", "verdict", "gap", "saving", "of the limit"), rows),
        _shifts(result.phase_shifts),
        Table(("best lines for one shifter", "saving"), ranked),
        _conflict(result.conflict),
    )


def _loadability(result: Any) -> Summary:
    def scale(value: float | None) -> str | None:
        return value and f"{amount(value, 7)} ({quantity(value * result.load_mw, 'MW')})"  # type: ignore[return-value]

    figures = _pairs(
        ("reached", scale(result.reached)),
        ("limit", scale(result.limit)),
        ("bound method", result.bound_method),
        ("gap", percent(result.gap)),
        ("largest violation", quantity(result.max_violation, "pu", 2)),
        ("seconds", f"{result.seconds:.2f}"),
    )
    closing = Advice(
        "To narrow the gap, add --close-gap.", "To narrow the gap, pass close_gap=True."
    )
    return _verdict(
        result,
        figures,
        *_binding(result.binding_limits, "scale gained"),
        _conflict(result.conflict),
        *([closing] if result.verdict == "bounded" and not _tried_closing(result) else []),
    )


def _verification(result: Any) -> Summary:
    if not result.valid:
        return Summary(result.case, "rejected", result.reason, "red")
    options = (result.problem or {}).items()
    changed = [f"{k}={v}" for k, v in options if v and v not in ("cost", "apparent")]
    figures = _figures(
        result,
        _cost_unit(result),
        ("tolerance", amount(result.tol)),
        ("steps checked", result.steps_checked),
        ("problem options", ", ".join(changed) or None),
    )
    return Summary(result.case, "verified", result.reason, "green", [figures])


def _inspection(result: Any) -> Summary:
    cliques = ", ".join(f"{count} of {size}" for size, count in result.clique_sizes.items())
    counts = [(n, getattr(result, n)) for n in ("buses", "branches", "lines", "islands", "cycles")]
    parts: list[Part] = [
        _pairs(*counts, ("bridges", len(result.bridges)), ("cliques, by buses", cliques or None))
    ]
    for theorem in result.theorems:
        parts.append(f"{theorem['name']} {'applies' if theorem['applies'] else 'does not apply'}.")
        for broken in theorem["broken"]:
            where = f": {_listed(broken['elements'])}" if broken["elements"] else ""
            parts.append(f"  It needs {broken['hypothesis']}{where}")
    if needed := result.shifters_needed:
        parts.append(
            f"Theorems 5 and 6 ask for further shifters ({len(needed)}): {_listed(needed)}"
        )
    word, colour = (
        ("zero gap guaranteed", "green") if result.guarantee else ("no guarantee", "yellow")
    )
    return Summary(result.case, word, result.reason, colour, [*parts, *result.notes])


def _model_inspection(result: Any) -> Summary:
    kinds = "voltages", "integers", "kept", "lifted", "loosened", "refused"
    lists = _pairs(*((kind, _listed(getattr(result, kind)) or None) for kind in kinds))
    sentence = f"Its style is {result.style}, with {result.buses} buses and {result.lines} lines."
    word, colour = ("cannot be relaxed", "red") if result.refused else ("can be relaxed", "green")
    reasons = list(result.reasons.values())[:MOST_ROWS]
    return Summary(result.model, word, sentence, colour, [lists, *reasons])


_SUMMARIES: dict[str, Callable[[Any], Summary]] = {
    "Certificate": _certificate,
    "Comparison": _comparison,
    "Placement": _placement,
    "Loadability": _loadability,
    "Verification": _verification,
    "Inspection": _inspection,
    "ModelInspection": _model_inspection,
}


def _is_of_a_case(result: Any) -> bool:
    return getattr(result._evidence, "network", None) is not None


def _cost_unit(result: Any) -> str:
    if result.problem is None:
        return ""
    return "MW" if result.problem["objective"] == "generation" else "$/h"


def _pairs(*rows: tuple[str, Any]) -> Table:
    return Table(None, [row for row in rows if row[1] not in (None, "-")], 2, most_rows=None)


def _figures(result: Any, unit: str, *more: tuple[str, Any]) -> Table:
    return _pairs(
        ("upper bound", quantity(result.upper_bound, unit, 8)),
        ("lower bound", quantity(result.lower_bound, unit, 8)),
        ("bound method", result.bound_method),
        ("gap", percent(result.gap)),
        ("zero duality gap", "proved" if result.zero_duality_gap else None),
        ("largest violation", quantity(result.max_violation, "pu", 2)),
        *more,
        ("seconds", f"{result.seconds:.2f}"),
    )


def _checks(result: Any) -> Iterator[str]:
    if (given := result.submitted) is not None:
        state = "feasible" if given["feasible"] else f"not feasible: {given['worst_constraint']}"
        yield (
            f"The submitted solution costs {amount(given['cost'])}, with a gap of "
            f"{percent(given['gap'])} and a largest violation of "
            f"{amount(given['max_violation'], 2)} per unit ({state})."
        )
    if (test := result.rank_test) is not None:
        outcome = "holds" if test["holds"] else "fails, which proves nothing"
        yield f"A(Θ) has rank {test['rank']} of {test['size']}: Theorem 1's test {outcome}."


def _totals(solution: Any, cost_unit: str) -> Table:
    """One network's solution in a few lines. It does without pandas, which is slow to import."""
    if solution is None or isinstance(solution, Mapping):
        return _pairs()
    elements = solution.data["elements"]

    def values(kind: str, key: str) -> dict[str, float]:
        rows = elements.get(kind, {}).items()
        return {n: e[key] for n, e in rows if e.get("in_service", True) and e.get(key) is not None}

    def total(kinds: Sequence[str], *keys: str) -> float:
        return sum(sum(values(kind, key).values()) for kind in kinds for key in keys)

    def power(kind: str, active: str, reactive: str) -> str:
        parts = ((active, "MW"), (reactive, "MVAr"))
        return ", ".join(quantity(round(total([kind], key), 6), unit) for key, unit in parts)

    def spread(key: str, unit: str) -> str | None:
        if not (found := values("bus", key)):
            return None
        low, high = (pick(found, key=found.__getitem__) for pick in (min, max))
        lowest, highest = (amount(found[bus], 4 + (key == "lmp")) for bus in (low, high))
        return f"{lowest} (bus {low}) to {highest} (bus {high}) {unit}".strip()

    return _pairs(
        ("generation", power("generator", "pg", "qg")),
        ("load", power("bus", "pl", "ql")),
        ("losses", quantity(round(total(["branch", "dc_branch"], "pf", "pt"), 6), "MW", 4)),
        ("voltages", spread("vm", "pu")),
        ("prices", spread("lmp", {"$/h": "$/MWh", "MW": "MW/MW"}.get(cost_unit, "per MW"))),
    )


def _limit_cells(entry: Mapping[str, Any]) -> tuple[str, str, str]:
    where = f" of {entry['block']}" if entry.get("block") else ""
    value = quantity(entry["value"], entry["unit"])
    return f"{entry['kind']} {entry['name']}{where}", entry["limit"], value


def _binding(entries: Sequence[Mapping[str, Any]], gain: str) -> Iterator[Part]:
    """The dearest of each kind: prices of a volt would crowd out those of a MW."""
    rows, seen = [], Counter[str]()
    for entry in entries:
        if (entry["limit"], entry["value"]) == ("p_max", 0):
            continue  # a condenser: that its bus has a price is no news
        seen[entry["kind"]] += 1
        if seen[entry["kind"]] <= _DEAREST_OF_A_KIND:
            per = f"per {entry['unit']}" if entry["unit"] else ""
            rows.append((*_limit_cells(entry), quantity(entry["price"], per, 4)))
    title = "binding" if len(rows) == len(entries) else f"dearest of {len(entries):,} binding"
    yield Table((title, "limit", "value", gain), rows, 2, most_rows=None)


def _conflict(entries: Sequence[Mapping[str, Any]]) -> Table:
    rows = [(*_limit_cells(entry), f"{entry['share']:.1%}") for entry in entries]
    return Table(("in conflict", "limit", "value", "share"), rows, 2, _MOST_IN_CONFLICT)


def _adjustments(result: Any) -> Iterator[Part]:
    yield _shifts(result.phase_shifts)
    if result.oversatisfaction == {}:
        yield "No power is over-delivered."
    excess = (result.oversatisfaction or {}).items()
    rows = [(bus, f"{power['mw']:.3f}", f"{power['mvar']:.3f}") for bus, power in excess]
    yield Table(("over-delivery at bus", "MW", "MVAr"), rows)


def _shifts(shifts: Mapping[str, float] | None) -> Table:
    rows = [(line, f"{angle:z.2f}") for line, angle in (shifts or {}).items()]
    return Table(("shifter", "degrees"), rows)


def advice(result: Any) -> Iterator[Advice]:
    if result.verdict == "infeasible" and _is_of_a_case(result):
        yield _LOADABILITY
    if result.verdict == "bounded" and result.gap is not None and not _tried_closing(result):
        yield _CLOSE_GAP


def _tried_closing(result: Any) -> bool:
    return any(step["method"] == "tightening" for step in result.steps)


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - MOST_ROWS
    return ", ".join(names[:MOST_ROWS]) + (f" and {rest} more" if rest > 0 else "")
