"""`opfcvx study`: run the study, sum it up, and give the exit status."""

import json
import shutil
import sys
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import pyomo_opfcvx as opf
from pyomo_opfcvx.cli.flags import given, problem_keywords, solve_keywords
from pyomo_opfcvx.presentation.summary import printable
from pyomo_opfcvx.studies.tables.terminal import terminal_table
from pyomo_opfcvx.studies.text import counted, records, run_label

_OWN_FLAGS = (
    "max_buses relaxations load_scales scenarios load_spread cost_spread seed close_gap starts "
    "jobs scheduler"
)
_MOST_LINES, _MOST_FAILURES = 80, 10


def study(arguments: Namespace) -> int:
    keywords = problem_keywords(arguments) | solve_keywords(arguments)
    keywords |= given(arguments, *_OWN_FLAGS.split())
    try:
        frame = opf.study(arguments.cases, arguments.out, progress=not arguments.json, **keywords)
    except KeyboardInterrupt:
        print("opfcvx: finished runs are kept, and the same command resumes", file=sys.stderr)
        raise
    rows = records(frame)
    failures = [row for row in rows if row["verdict"] in ("error", "inconclusive")]
    summary: dict[str, Any] = {
        "out": arguments.out,
        "results": str(Path(arguments.out, "results.csv")),
        "report": str(Path(arguments.out, "report.html")),
        "verdicts": Counter(row["verdict"] for row in rows),
        "rows": rows,
    }
    if arguments.json:
        print(json.dumps(summary, allow_nan=False))
        return int(bool(failures))
    width = shutil.get_terminal_size().columns
    if len(lines := terminal_table(frame, width)) <= _MOST_LINES:
        print("\n".join(lines))
    for row in failures[:_MOST_FAILURES]:
        print(printable(f"{run_label(row)}: {row['verdict']}. {row['reason']}"))
    if len(failures) > _MOST_FAILURES:
        print(f"The report explains the other {len(failures) - _MOST_FAILURES}.")
    verdicts = ", ".join(f"{count} {verdict}" for verdict, count in summary["verdicts"].items())
    print(f"{counted(len(rows), 'run')}: {verdicts}.")
    print(printable(f"See {summary['report']} and {summary['results']}."))
    return int(bool(failures))
