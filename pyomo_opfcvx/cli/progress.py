"""A live status line, when standard error is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from pyomo_opfcvx.cli.display import amount, percent


@contextmanager
def live_progress(wanted: bool) -> Iterator[Callable[[Any], None] | None]:
    if not wanted or not sys.stderr.isatty():
        yield None
        return
    columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True) as live:
        task = live.add_task("reading", total=None)

        def show(state: Any) -> None:
            stage = f"{state.stage} #{state.iteration}" if state.iteration else state.stage
            bounds = f"lower {amount(state.lower_bound)}  upper {amount(state.upper_bound)}"
            live.update(task, description=f"{bounds}  gap {percent(state.gap)}  {stage}")

        yield show
