"""Run a solver's executable within a budget, and follow its output."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from pyomo_opfcvx.solvers.control import Budget, Stop

_POLL_SECONDS = 0.02
_GRACE_SECONDS = 1.0  # to notice its own time limit, and then again to answer an interrupt


def run_watched(
    command: Sequence[str],
    folder: Path,
    environment: Mapping[str, str],
    budget: Budget,
    on_line: Callable[[str], None],
) -> tuple[int, Stop | None]:
    """Return the exit status, and why we ended the process if we did."""
    log = folder / "output.log"
    with log.open("wb") as sink, log.open(errors="replace") as source:
        # In a session of its own, it hears of a Ctrl-C once, from us, and so do its children.
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=sink,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        stop, kill_at, unfinished = None, float("inf"), ""
        try:
            while True:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                *lines, unfinished = (unfinished + source.read()).split("\n")
                for line in lines:
                    on_line(line)
                if process.returncode is not None:
                    break
                now = time.perf_counter()
                if now > kill_at:
                    _end(process, gently=False)
                elif not stop and (budget.interrupted or now > budget.deadline + _GRACE_SECONDS):
                    stop, kill_at = budget.stop, now + _GRACE_SECONDS
                    _end(process, gently=True)
        finally:
            if process.poll() is None:
                _end(process, gently=False)
                process.wait()
    if unfinished:
        on_line(unfinished)
    return process.returncode, stop


def _end(process: subprocess.Popen[bytes], gently: bool) -> None:
    with contextlib.suppress(ProcessLookupError):
        if os.name == "nt":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT if gently else signal.SIGKILL)
