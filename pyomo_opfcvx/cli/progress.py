"""A live status line, when standard error is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Column

from pyomo_opfcvx.presentation.summary import amount, percent


@contextmanager
def live_progress(wanted: bool) -> Iterator[Callable[[Any], None] | None]:
    if not wanted or not sys.stderr.isatty():
        yield None
        return
    # Only the text gives way on a narrow terminal.
    text = Column(ratio=1, no_wrap=True, overflow="ellipsis")
    columns = (
        SpinnerColumn(table_column=Column(width=1)),
        TimeElapsedColumn(table_column=Column(width=7, no_wrap=True)),
        TextColumn("{task.description}", markup=False, table_column=text),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, expand=True) as live:
        task = live.add_task("reading", total=None)

        def show(state: Any) -> None:
            stage = f"{state.stage} #{state.iteration}" if state.iteration else state.stage
            bounds = f"{amount(state.lower_bound, 7)} to {amount(state.upper_bound, 7)}"
            if state.gap is not None:
                stage = f"{bounds}, gap {percent(state.gap)}  {stage}"
            live.update(task, description=stage)

        yield show
