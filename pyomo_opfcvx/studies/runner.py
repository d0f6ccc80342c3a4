"""`study`: run every combination of case, scenario and relaxation, and keep what finishes."""

from __future__ import annotations

import itertools
import os
import queue
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_opfcvx.certification.best_bounds import DEFAULT_TOLERANCE, BestBounds
from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.network.options import whole_number
from pyomo_opfcvx.studies.cases import Case, find_cases
from pyomo_opfcvx.studies.folder import Folder
from pyomo_opfcvx.studies.manifest import defaults_in
from pyomo_opfcvx.studies.progress import showing_progress
from pyomo_opfcvx.studies.runs import Job, Outcome, Run, runs_of
from pyomo_opfcvx.studies.settings import Defaults, Settings
from pyomo_opfcvx.studies.summaries import Summaries
from pyomo_opfcvx.studies.workers.executors import DaskExecutor, LocalExecutor

_TICK_SECONDS = 0.5


def study(
    cases: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    max_buses: int | None = None,
    relaxations: str | Iterable[str] = "auto",
    load_scales: float | Iterable[float] = 1.0,
    scenarios: int = 0,
    load_spread: float | None = None,
    cost_spread: float | None = None,
    seed: int = 0,
    tol: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    cuts: bool = False,
    close_gap: bool = False,
    starts: int = 1,
    conic_solver: str = Defaults.conic_solver,
    ipopt_executable: Any = None,
    jobs: int = 1,
    scheduler: Any = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Certify each case under each relaxation, load scale and random scenario: one row a run.

    `cases` holds names, files, folders, globs, sets such as "pglib", or Egret data. The folder
    `out` gets the table, the certificates and a report, and the same call resumes in it.
    The remaining keywords are the problem options. docs/studies.md describes every argument.
    """
    if out is not None and not (isinstance(out, str | os.PathLike) and os.fspath(out)):
        raise OptionError(f"out is {out!r}; it must be the path of a folder")
    path = None if out is None else Path(out).expanduser()
    keywords = {
        "relaxations": relaxations,
        "load_scales": load_scales,
        "scenarios": scenarios,
        "load_spread": load_spread,
        "cost_spread": cost_spread,
        "seed": seed,
        "tol": tol,
        "time_limit": time_limit,
        "cuts": cuts,
        "close_gap": close_gap,
        "starts": starts,
        "conic_solver": conic_solver,
        "ipopt_executable": ipopt_executable,
    } | options
    defaults = defaults_in(path)
    settings = Settings.from_keywords(defaults.applied_to(keywords))
    jobs = whole_number("jobs", jobs, 1)
    if scheduler is None:  # a missing solver should be reported before a folder is made
        BestBounds(conic_solver=settings.conic_solver, ipopt_executable=ipopt_executable)
    elif jobs > 1:
        raise OptionError("jobs counts local processes; with a scheduler, its workers decide")
    max_buses = None if max_buses is None else whole_number("max_buses", max_buses, 1)
    found = find_cases(cases, max_buses, path.resolve() if path else None, defaults.suffixes)

    with ExitStack() as stack:
        path = path or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        with closing(LocalExecutor(jobs) if scheduler is None else DaskExecutor(scheduler)) as pool:
            folder = stack.enter_context(Folder.claim(path, settings, defaults, found))
            summaries = Summaries(folder)
            _complete(folder, found, pool, summaries, progress)
        frame = folder.frame()
        if out is not None:
            summaries.write_final(frame)
            return frame
    frame.attrs["networks"] = {c.name: str(c.source) for c in found if isinstance(c.source, Path)}
    return frame.drop(columns=["certificate", "network"])


def _complete(
    folder: Folder,
    cases: list[Case],
    executor: LocalExecutor | DaskExecutor,
    summaries: Summaries,
    progress: bool,
) -> None:
    for case in cases:
        if case.fault is not None:
            folder.record(Outcome.error(Run(case.name), case.fault))
    try:
        with showing_progress(folder, progress) as show:
            for outcome in _outcomes(executor, _pending_jobs(folder, cases)):
                if outcome is not None and folder.is_pending(outcome.run):
                    folder.record(outcome)
                    show(outcome)
                summaries.refresh_csv()
    finally:
        summaries.write_csv()


def _pending_jobs(folder: Folder, cases: list[Case]) -> Iterator[Job]:
    for case in cases:
        content = None
        for run in filter(folder.is_pending, runs_of(case.name, folder.settings)):
            content = content or case.content()
            yield Job(run, folder.settings, case.file_name, content)


def _outcomes(
    executor: LocalExecutor | DaskExecutor, jobs: Iterator[Job]
) -> Iterator[Outcome | None]:
    """Outcomes as they arrive, and None when there has been none for a moment."""
    under_way: dict[Any, Run] = {}
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while True:
        for job in itertools.islice(jobs, max(executor.capacity() - len(under_way), 0)):
            under_way[future := executor.submit(job)] = job.run
            future.add_done_callback(done.put)
        if not under_way:
            return
        try:
            future = done.get(timeout=_TICK_SECONDS)
        except queue.Empty:
            yield None
            continue
        if (outcome := executor.outcome(future, under_way.pop(future))) is None:
            raise KeyboardInterrupt
        yield outcome
