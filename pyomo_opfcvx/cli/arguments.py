"""The commands and their arguments. Nothing heavy is imported, so `--help` is quick."""

from argparse import ArgumentParser
from importlib import metadata
from typing import Any

from pyomo_opfcvx.cli import flags
from pyomo_opfcvx.cli.parser import Parser
from pyomo_opfcvx.cli.study_arguments import add_study_command

_EXIT_STATUS = (
    "Exit status: 0 for certified, bounded, infeasible and a certificate that verifies; "
    "1 for inconclusive and one that does not; 2 for bad input or usage."
)


def build_parser() -> ArgumentParser:
    parser = Parser(
        prog="opfcvx",
        description="Prove an optimal power flow solution globally optimal, or bound its error.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=metadata.version("pyomo-opfcvx"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, *before_case: str) -> ArgumentParser:
        added = commands.add_parser(
            name, help=summary, description=summary, epilog=_EXIT_STATUS, allow_abbrev=False
        )
        added.usage = f"%(prog)s {' '.join([*before_case, 'case']).upper()} [options]"
        added.set_defaults(handler=("commands", name.replace("-", "_")))
        for positional in before_case:
            added.add_argument(positional, metavar=positional.upper())
        added.add_argument("case", metavar="CASE", help=flags.CASE_HELP)
        flags.add_json_flag(added)
        flags.add_problem_flags(added)
        return added

    _certify(command("certify", "set a local solution against a lower bound"))
    _bound(command("bound", "compute a lower bound alone"))
    compare = command("compare", "show every formulation side by side")
    flags.add_solve_flags(compare)
    flags.add_cuts_flag(compare)
    _add_search_flags(command("loadability", "find how far all loads can be scaled"), tol="1e-3")
    command("inspect", "show the topology, and which theorem guarantees a zero gap")
    _recover(command("recover", "build a solution from a relaxation, without IPOPT"))
    _placement(command("place-shifters", "choose the lines on which phase shifters save most"))
    command("verify", "recheck a certificate file, with no solver", "certificate")
    add_study_command(commands)
    summary = "list the installed cases"
    _cases(commands.add_parser("cases", help=summary, description=summary, allow_abbrev=False))
    return parser


def _add_search_flags(parser: ArgumentParser, tol: str = "1e-4") -> None:
    add: Any = parser.add_argument
    add("--relaxation", metavar="NAME", help=f"auto (the default), {flags.RELAXATION_NAMES}")
    flags.add_solve_flags(parser, tol=tol)
    flags.add_cuts_flag(parser)
    add("--close-gap", action="store_true", help="go on with bound tightening and branching")
    add("--jobs", type=int, metavar="N", help="cores for --close-gap (default: all, up to 8)")
    flags.add_solution_flags(parser)


def _certify(parser: ArgumentParser) -> None:
    _add_search_flags(parser)
    add: Any = parser.add_argument
    add("--starts", type=int, metavar="N", help="run IPOPT from N starts and list the local optima")
    add("--seed", type=int, metavar="S", help="seed of the random starts (default: 0)")
    add("--solution", metavar="FILE", help="a solved case from another tool, to check and compare")
    _add_output(parser)
    add("--report", metavar="FILE", help="write an HTML report")


def _bound(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--relaxation", metavar="NAME", help=f"{flags.RELAXATION_NAMES} (default: chordal)"
    )
    flags.add_solve_flags(parser, local=False)
    flags.add_cuts_flag(parser)
    _add_output(parser)


def _recover(parser: ArgumentParser) -> None:
    add: Any = parser.add_argument
    add("--relaxation", metavar="NAME", help=f"{flags.RELAXATION_NAMES} (default: ropf3)")
    add("--epsilon", type=float, help="take the point from Theorem 6's ε-ROPF with this ε")
    flags.add_tol_flag(parser)
    flags.add_solve_flags(parser, local=False)
    flags.add_solution_flags(parser)
    _add_output(parser)


def _placement(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s CASE --count K [options]"
    parser.add_argument("--count", type=int, metavar="K", required=True, help="how many to place")
    flags.add_solve_flags(parser)
    flags.add_solution_flags(parser)


def _cases(parser: ArgumentParser) -> None:
    parser.set_defaults(handler=("commands", "cases"))
    text = "a part of the names, such as ieee, or a glob such as 'pglib*__api'"
    parser.add_argument("pattern", nargs="?", default="", metavar="PATTERN", help=text)
    flags.add_json_flag(parser)


def _add_output(parser: ArgumentParser) -> None:
    parser.add_argument("--output", metavar="FILE", help="write a certificate for `opfcvx verify`")
