"""Flags that several commands share, and their translation to Python keywords."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from pyomo_opfcvx.network.options import FLOW_LIMITS, OBJECTIVES

CASE_HELP = (
    "a case name such as pglib_opf_case30_ieee, or a network file (.m, .mat, .json, .raw, .aux)"
)
RELAXATION_NAMES = (
    "ropf3 (or soc), ropf2, ropf2-split, chordal (or sdp), ropf1, adaptive or dual; "
    "a name may end in +cuts"
)
_TABLES = ("buses", "generators", "branches", "dc_branches")


def add_problem_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("problem options")
    add = group.add_argument
    add("--objective", choices=OBJECTIVES, help="what to minimise (default: cost)")
    add("--min-resistance", type=float, metavar="R", help="raise smaller resistances to R per unit")
    add(
        "--flow-limit",
        choices=FLOW_LIMITS,
        help="what a branch rating limits (default: current for pandapower, else apparent)",
    )
    add("--oversatisfy", action="store_true", default=None, help="allow over-delivery at every bus")
    for power in ("active", "reactive"):
        add(
            f"--oversatisfy-{power}",
            type=_items,
            action="extend",
            metavar="BUSES",
            help=f"allow over-delivery of {power} power at these buses (4,7), or at all",
        )
    add(
        "--oversatisfy-penalty",
        type=float,
        metavar="PRICE",
        help="$ per over-delivered MWh or MVArh",
    )
    add(
        "--shifter",
        "--shifters",
        dest="shifters",
        type=_items,
        action="extend",
        metavar="LINE",
        help="a controllable phase shifter on a line such as 25-27 (repeatable); "
        "all: on every line outside a spanning tree",
    )


def add_solve_flags(parser: ArgumentParser, local: bool = True, tol: str = "1e-4") -> None:
    add = parser.add_argument
    add("--time-limit", type=float, metavar="SECONDS", help="end with the best bounds so far")
    add("--conic-solver", choices=("auto", "interior", "clarabel", "mosek"), help="default: auto")
    if local:
        add_tol_flag(parser, tol)
        add("--ipopt-executable", metavar="PATH", help="the IPOPT executable to run")


def add_tol_flag(parser: ArgumentParser, default: str = "1e-4") -> None:
    text = f"the largest gap, as a fraction, to certify (default: {default})"
    parser.add_argument("--tol", type=fraction, help=text)


def add_solution_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--show",
        type=_table_names,
        action="extend",
        metavar="TABLES",
        help=f"print the solution: any of {', '.join(_TABLES)} with commas between, or all",
    )
    parser.add_argument(
        "--save-solution",
        metavar="FILE",
        help="write the solution as .json (Egret), .m (MATPOWER) or .csv (a file for each table)",
    )


def add_cuts_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--cuts", action="store_true", help="strengthen the relaxation with valid cuts"
    )


def add_json_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object and nothing else"
    )


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The named flags that the command has and the user set, as keywords."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}


def problem_keywords(arguments: Namespace) -> dict[str, Any]:
    by_bus = ("oversatisfy_active", "oversatisfy_reactive")
    others = ("objective", "min_resistance", "flow_limit", "oversatisfy", "oversatisfy_penalty")
    buses = {name: "all" in chosen or chosen for name, chosen in given(arguments, *by_bus).items()}
    return given(arguments, "shifters", *others) | buses


def solve_keywords(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, "time_limit", "conic_solver", "tol", "ipopt_executable", "cuts")


def fraction(text: str) -> float:
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a number; 0.01 stands for 1%") from None
    if "%" in text:
        raise ArgumentTypeError(f"it is a fraction, so write {number / 100:g} for {text}")
    return number


def _table_names(text: str) -> list[str]:
    names = []
    for word in _items(text.lower()):
        stem = {"lines": "branches", "gens": "generators"}.get(word, word)
        meant = [name for name in _TABLES if stem == "all" or (stem and name.startswith(stem))]
        if not meant:
            raise ArgumentTypeError(f"there is no table {word!r}; there are {', '.join(_TABLES)}")
        names += meant
    return names


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]
