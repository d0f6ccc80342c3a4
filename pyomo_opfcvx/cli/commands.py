"""One function for each command: call the library, show its result, and give the exit status."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo_opfcvx as opf
from pyomo_opfcvx.certification.explanation.solution_files import solution_paths
from pyomo_opfcvx.cli.flags import given, problem_keywords, solve_keywords
from pyomo_opfcvx.cli.progress import live_progress
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import check_writable
from pyomo_opfcvx.io import catalog
from pyomo_opfcvx.presentation import terminal
from pyomo_opfcvx.presentation.summaries import summarise
from pyomo_opfcvx.presentation.summary import frame_table, printable
from pyomo_opfcvx.results import strict_json


def certify(arguments: Namespace) -> int:
    own_flags = "relaxation", "close_gap", "jobs", "starts", "seed", "solution"
    return _solve(opf.certify, arguments, *own_flags)


def bound(arguments: Namespace) -> int:
    return _solve(opf.bound, arguments, "relaxation")


def compare(arguments: Namespace) -> int:
    return _solve(opf.compare, arguments)


def recover(arguments: Namespace) -> int:
    return _solve(opf.recover, arguments, "relaxation", "epsilon")


def place_shifters(arguments: Namespace) -> int:
    return _solve(opf.place_shifters, arguments, "count")


def loadability(arguments: Namespace) -> int:
    return _solve(opf.loadability, arguments, "relaxation", "close_gap", "jobs")


def inspect(arguments: Namespace) -> int:
    return _show(opf.inspect(arguments.case, **problem_keywords(arguments)), arguments)


def verify(arguments: Namespace) -> int:
    result = opf.verify(arguments.certificate, arguments.case, **problem_keywords(arguments))
    return _show(result, arguments)


def cases(arguments: Namespace) -> int:
    names = catalog.matching_names(arguments.pattern)
    if arguments.json:
        print(json.dumps({"cases": names}))
    elif names:
        print(*names, sep="\n")
    else:
        missed = (
            f"no installed case matches {arguments.pattern!r}{catalog.hints(arguments.pattern)}"
        )
        print(f"opfcvx: {printable(missed)}", file=sys.stderr)
    return 0


def _solve(function: Callable[..., Any], arguments: Namespace, *own_flags: str) -> int:
    _check_outputs(arguments)
    keywords = (
        problem_keywords(arguments) | solve_keywords(arguments) | given(arguments, *own_flags)
    )
    with live_progress(wanted=not arguments.json) as progress:
        result = function(arguments.case, progress=progress, **keywords)
    outputs = given(arguments, "output", "save_solution", "report")
    if "output" in outputs:
        result.save(arguments.output)
    if "save_solution" in outputs and result.solution is None:
        result.notes.append(f"There is no solution to write to {arguments.save_solution}.")
    elif "save_solution" in outputs:
        written = result.save_solution(arguments.save_solution)
        if len(written) > 1:
            result.notes.append(f"The tables are in {', '.join(map(str, written))}.")
    if "report" in outputs:
        opf.write_report(result, arguments.report)
    return _show(result, arguments)


def _check_outputs(arguments: Namespace) -> None:
    taken = {Path(name).resolve() for name in given(arguments, "case", "solution").values()}
    names = list(given(arguments, "output", "report").values())
    for name in given(arguments, "save_solution").values():
        names += solution_paths(name)
    for name in names:
        check_writable(name)
        if (path := Path(name).resolve()) in taken:
            raise OptionError(
                f"cannot write {name}: this command already reads or writes that file"
            )
        taken.add(path)


def _show(result: Any, arguments: Namespace) -> int:
    wanted = dict.fromkeys(getattr(arguments, "show", None) or ())
    tables = {name: result.tables[name] for name in wanted if name in result.tables}
    if arguments.json:
        rows = {name: frame.reset_index().to_dict("records") for name, frame in tables.items()}
        extra = {"tables": strict_json(rows)} if wanted else {}
        print(json.dumps(result.to_dict() | extra, allow_nan=False))
    else:
        terminal.show(summarise(result))
        for frame in tables.values():
            terminal.show_in_full(frame_table(frame))
        if wanted and not tables:
            print(
                "\nThere is no solution to show."
                if not result.tables
                else "\nNo DC line is in service."
            )
    failed = getattr(result, "verdict", None) == "inconclusive"
    return int(not getattr(result, "valid", not failed))
