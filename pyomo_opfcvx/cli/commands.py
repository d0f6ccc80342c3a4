"""One function for each command: call the library, show its result, and give the exit status."""

import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo_opfcvx as opf
from pyomo_opfcvx.cli import display
from pyomo_opfcvx.cli.flags import given, problem_keywords, solve_keywords
from pyomo_opfcvx.cli.progress import live_progress
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import check_writable, write_atomically


def certify(arguments: Namespace) -> int:
    result = _solve(
        opf.certify, arguments, "relaxation", "close_gap", "jobs", "starts", "seed", "solution"
    )
    if arguments.save_solution is not None:
        if result.solution is None:
            result.notes.append(f"There is no solution to write to {arguments.save_solution}.")
        else:
            write_atomically(arguments.save_solution, json.dumps(result.solution.data))
    if arguments.report is not None:
        opf.write_report(result, arguments.report)
    return _show(result, arguments, display.certificate)


def bound(arguments: Namespace) -> int:
    return _show(_solve(opf.bound, arguments, "relaxation"), arguments, display.certificate)


def compare(arguments: Namespace) -> int:
    return _show(_solve(opf.compare, arguments), arguments, display.comparison)


def recover(arguments: Namespace) -> int:
    result = _solve(opf.recover, arguments, "relaxation", "epsilon")
    return _show(result, arguments, display.certificate)


def place_shifters(arguments: Namespace) -> int:
    return _show(_solve(opf.place_shifters, arguments, "count"), arguments, display.placement)


def inspect(arguments: Namespace) -> int:
    result = opf.inspect(arguments.case, **problem_keywords(arguments))
    return _show(result, arguments, display.inspection)


def verify(arguments: Namespace) -> int:
    result = opf.verify(arguments.certificate, arguments.case, **problem_keywords(arguments))
    return _show(result, arguments, display.verification)


def _solve(function: Callable[..., Any], arguments: Namespace, *own_flags: str) -> Any:
    _check_outputs(arguments)
    keywords = (
        problem_keywords(arguments) | solve_keywords(arguments) | given(arguments, *own_flags)
    )
    with live_progress(wanted=not arguments.json) as progress:
        result = function(arguments.case, progress=progress, **keywords)
    if getattr(arguments, "output", None) is not None:
        result.save(arguments.output)
    return result


def _check_outputs(arguments: Namespace) -> None:
    taken = {Path(name).resolve() for name in given(arguments, "case", "solution").values()}
    for name in given(arguments, "output", "report", "save_solution").values():
        check_writable(name)
        if (path := Path(name).resolve()) in taken:
            raise OptionError(
                f"cannot write {name}: this command already reads or writes that file"
            )
        taken.add(path)


def _show(result: Any, arguments: Namespace, render: Callable[[Any], None]) -> int:
    if arguments.json:
        print(json.dumps(result.to_dict(), allow_nan=False))
    else:
        render(result)
    failed = getattr(result, "verdict", None) == "inconclusive"
    return int(not getattr(result, "valid", not failed))
