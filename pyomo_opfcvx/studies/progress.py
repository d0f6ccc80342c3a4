"""A study's progress on standard error: a bar on a terminal, and else a line for each run."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from pyomo_opfcvx.presentation.summary import printable
from pyomo_opfcvx.studies.folder import Folder
from pyomo_opfcvx.studies.runs import Outcome
from pyomo_opfcvx.studies.text import run_label


@contextmanager
def showing_progress(folder: Folder, wanted: bool) -> Iterator[Callable[[Outcome], None]]:
    def counts() -> tuple[int, int]:
        return len(folder.finished), len(folder.runs())

    def summary(outcome: Outcome) -> str:
        return printable(f"{run_label(outcome.row)}: {outcome.row['verdict']}")

    def print_line(outcome: Outcome) -> None:
        if wanted:
            print("[{}/{}]".format(*counts()), summary(outcome), file=sys.stderr, flush=True)

    if not wanted or not sys.stderr.isatty():
        yield print_line
        return
    # Only the last run's name gives way in a narrow terminal, so the count and the clock stay.
    remainder = Column(ratio=1, no_wrap=True, overflow="ellipsis")
    columns = (
        bars.BarColumn(bar_width=16),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False, table_column=remainder),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, expand=True) as bar:
        done, total = counts()
        task = bar.add_task("resuming" if done else "starting", completed=done, total=total)

        def advance(outcome: Outcome) -> None:
            done, total = counts()
            bar.update(task, completed=done, total=total, description=summary(outcome))

        yield advance
