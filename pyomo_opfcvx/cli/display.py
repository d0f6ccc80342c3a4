"""Results for people: the verdict in a sentence, then small tables."""

from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

_COLOURS = {"certified": "green", "bounded": "yellow", "infeasible": "cyan", "inconclusive": "red"}
_MOST_ROWS = 12


def amount(value: float | None, digits: int = 8) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{100 * fraction:.3g}%"


def certificate(result: Any) -> None:
    _headline(result.case, result.verdict, result.reason)
    _figures(result, ("local solver", result.local_solver))
    if (submitted := result.submitted) is not None:
        state = (
            "feasible"
            if submitted["feasible"]
            else f"not feasible: {submitted['worst_constraint']}"
        )
        _say(
            f"The submitted solution costs {amount(submitted['cost'])}, with a gap of "
            f"{percent(submitted['gap'])} and a largest violation of "
            f"{amount(submitted['max_violation'], 2)} per unit ({state})."
        )
    if (test := result.rank_test) is not None:
        outcome = "holds" if test["holds"] else "fails, which proves nothing"
        _say(f"A(Θ) has rank {test['rank']} of {test['size']}: Theorem 1's test {outcome}.")
    optima = result.local_optima or []
    _table(
        ("local optimum", "reached", "gap"),
        [(amount(o["cost"]), o["count"], percent(o["gap"])) for o in optima],
    )
    _shifts(result.phase_shifts)
    if result.oversatisfaction == {}:
        _say("No power is over-delivered.")
    excess = (result.oversatisfaction or {}).items()
    _table(
        ("over-delivery at bus", "MW", "MVAr"),
        [(bus, f"{power['mw']:.3f}", f"{power['mvar']:.3f}") for bus, power in excess],
    )
    _table(
        ("furthest from rank one", "mismatch (MVA)"),
        [
            (f"{p['kind']} {p['name']}", amount(p["mismatch_mva"], 3))
            for p in result.loose_parts[:5]
        ],
    )
    _say(*result.notes)


def comparison(result: Any) -> None:
    _headline(result.case, result.verdict, result.reason)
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
    _table(("formulation", "value", "gap", "blocks", "largest", "entries", "seconds"), rows)
    _say(*result.notes)


def verification(result: Any) -> None:
    _headline(
        result.case,
        "verified" if result.valid else "rejected",
        result.reason,
        "green" if result.valid else "red",
    )
    if result.valid:
        changed = [
            f"{k}={v}" for k, v in result.problem.items() if v and v not in ("cost", "apparent")
        ]
        _figures(
            result,
            ("tolerance", amount(result.tol)),
            ("steps checked", result.steps_checked),
            ("problem options", ", ".join(changed) or None),
        )


def inspection(result: Any) -> None:
    word = "no guarantee" if result.guarantee is None else "zero gap guaranteed"
    _headline(result.case, word, result.reason, "yellow" if result.guarantee is None else "green")
    cliques = ", ".join(f"{count} of {size}" for size, count in result.clique_sizes.items())
    rows = [
        (name, getattr(result, name))
        for name in ("buses", "branches", "lines", "islands", "cycles")
    ]
    _table(None, [*rows, ("bridges", len(result.bridges)), ("cliques, by buses", cliques or "-")])
    for theorem in result.theorems:
        _say(f"{theorem['name']} {'applies' if theorem['applies'] else 'does not apply'}.")
        for broken in theorem["broken"]:
            where = f": {_listed(broken['elements'])}" if broken["elements"] else ""
            _say(f"  It needs {broken['hypothesis']}{where}")
    if needed := result.shifters_needed:
        _say(f"Theorems 5 and 6 ask for further shifters ({len(needed)}): {_listed(needed)}")
    _say(*result.notes)


def placement(result: Any) -> None:
    _headline(result.case, result.verdict, result.reason)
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
    _table(("added", "cost", "verdict", "gap", "saving", "of the limit"), rows)
    _shifts(result.phase_shifts)
    ranked = [(row["line"], amount(row["saving"], 4)) for row in result.ranking[:5]]
    _table(("best lines for one shifter", "saving"), ranked)
    _say(*result.notes)


def _shifts(shifts: dict[str, float] | None) -> None:
    _table(
        ("shifter", "degrees"), [(line, f"{angle:z.2f}") for line, angle in (shifts or {}).items()]
    )


def _figures(result: Any, *more: tuple[str, Any]) -> None:
    rows = [
        ("upper bound", amount(result.upper_bound)),
        ("lower bound", amount(result.lower_bound)),
        ("bound method", result.bound_method),
        ("gap", percent(result.gap)),
        ("zero duality gap", "proved" if result.zero_duality_gap else None),
        ("largest violation", amount(result.max_violation, 2)),
        *more,
        ("seconds", f"{result.seconds:.2f}"),
    ]
    _table(None, [row for row in rows if row[1] not in (None, "-")])


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_ROWS
    return ", ".join(names[:_MOST_ROWS]) + (
        f" and {rest} more (--json lists all)" if rest > 0 else ""
    )


def _plain(value: Any) -> Text:
    """Names come from users' files, so they are neither markup nor terminal codes."""
    return Text("".join(letter if letter.isprintable() else "?" for letter in str(value)))


def _say(*lines: str) -> None:
    for line in lines:
        Console(soft_wrap=True).print(_plain(line))


def _headline(case: str, word: str, sentence: str, colour: str | None = None) -> None:
    verdict = Text(word, style=f"bold {colour or _COLOURS[word]}")
    Console(soft_wrap=True).print(
        Text.assemble(_plain(case), ": ", verdict, ". ", _plain(sentence))
    )


def _table(header: Sequence[str] | None, rows: Iterable[Sequence[Any]]) -> None:
    if not (rows := list(rows)):
        return
    table = Table(
        box=box.SIMPLE_HEAD, collapse_padding=True, show_header=header is not None, show_edge=False
    )
    for position, title in enumerate(header or [""] * len(rows[0])):
        table.add_column(title, justify="right" if position and header else "left", overflow="fold")
    for row in rows[:_MOST_ROWS]:
        table.add_row(*map(_plain, row))
    console = Console()
    console.print()
    console.print(table)
    if len(rows) > _MOST_ROWS:
        _say(f" and {len(rows) - _MOST_ROWS} more (--json lists all)")
