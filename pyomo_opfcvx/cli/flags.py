"""Flags that several commands share, and their translation to Python keywords."""

from argparse import ArgumentParser, Namespace
from typing import Any

from pyomo_opfcvx.network.options import FLOW_LIMITS, OBJECTIVES

CASE_HELP = "a case name such as pglib_opf_case30_ieee, or a .m, .mat or .json file"
RELAXATION_NAMES = "ropf1, ropf2, ropf2-split, ropf3, chordal, adaptive or dual"


def add_problem_flags(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("problem options")
    add = group.add_argument
    add("--objective", choices=OBJECTIVES, help="what to minimise (default: cost)")
    add("--min-resistance", type=float, metavar="R", help="raise smaller resistances to R per unit")
    add("--flow-limit", choices=FLOW_LIMITS, help="what a branch rating limits (default: apparent)")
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


def add_solve_flags(parser: ArgumentParser, local: bool = True) -> None:
    add = parser.add_argument
    add("--time-limit", type=float, metavar="SECONDS", help="end with the best bounds so far")
    add("--conic-solver", choices=("clarabel", "mosek"), help="default: clarabel")
    if local:
        add("--tol", type=float, help="the largest gap, as a fraction, to certify (default: 1e-4)")
        add("--ipopt-executable", metavar="PATH", help="the IPOPT executable to run")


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


def _items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]
