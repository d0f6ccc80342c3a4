"""The arguments of `opfcvx study`. Nothing heavy is imported, so `--help` is quick."""

from argparse import ArgumentTypeError
from typing import Any

from pyomo_opfcvx.cli import flags

_SUMMARY = "certify many cases and scenarios; write a table, certificates and a report"


def add_study_command(commands: Any) -> None:
    parser = commands.add_parser(
        "study",
        help=_SUMMARY,
        description=f"{_SUMMARY}. The same command resumes a study that was stopped.",
        epilog="Exit status: 1 if any row is an error or inconclusive; 2 for bad input or usage; "
        "else 0.",
        allow_abbrev=False,
    )
    parser.set_defaults(handler=("study", "study"))
    add = parser.add_argument
    add(
        "cases",
        nargs="+",
        metavar="CASE",
        help="a case name, file, folder or glob, or a set: pglib, pglib-api, pglib-sad, matpower",
    )
    add("--out", required=True, metavar="DIR", help="a new folder, or that of the study to resume")
    add("--max-buses", type=int, metavar="N", help="leave out the cases with more buses")
    flags.add_json_flag(parser)

    add = parser.add_argument_group("what the cases are crossed with").add_argument
    add(
        "--relaxation",
        "--relaxations",
        dest="relaxations",
        type=_names,
        action="extend",
        metavar="NAMES",
        help=f"such as ropf3,chordal (repeatable): auto (the default), {flags.RELAXATION_NAMES}",
    )
    add(
        "--load-scale",
        "--load-scales",
        dest="load_scales",
        type=_numbers,
        action="extend",
        metavar="FACTORS",
        help="multiply every load by each of these, such as 0.8,1,1.2 (repeatable)",
    )
    add("--scenarios", type=int, metavar="N", help="N random scenarios at each load scale")
    add(
        "--load-spread",
        type=flags.fraction,
        metavar="F",
        help="a scenario multiplies each load by 1±F (default: 0.1, or 0 with --cost-spread)",
    )
    add(
        "--cost-spread",
        type=flags.fraction,
        metavar="F",
        help="and each generator's cost (default: 0)",
    )
    add("--seed", type=int, metavar="S", help="seed of the scenarios and starts (default: 0)")

    each_run = parser.add_argument_group("each run")
    flags.add_solve_flags(each_run)
    flags.add_cuts_flag(each_run)
    add = each_run.add_argument
    add("--close-gap", action="store_true", help="go on with bound tightening and branching")
    add("--starts", type=int, metavar="N", help="run IPOPT from N starts and list the local optima")

    add = parser.add_argument_group("where to run").add_argument
    add("--jobs", type=int, metavar="N", help="local processes, of one thread each (default: 1)")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://host:8786")
    flags.add_problem_flags(parser)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(item) for item in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a list of numbers such as 0.8,1,1.2") from None
