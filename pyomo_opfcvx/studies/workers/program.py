"""The program of a worker process: pickled jobs on standard input, outcomes on standard output.

It sends None when it takes a job, and again now and then, to show that it is alive. A number is
seconds that it has spent waiting for the compiler, which do not count toward a hang.
"""

import contextlib
import functools
import gzip
import os
import pickle
import queue
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import psutil

from pyomo_opfcvx.certification.driver import certify
from pyomo_opfcvx.errors import CaseError, OpfcvxError, SolverUnavailableError
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.solvers.interior import compiling
from pyomo_opfcvx.studies.cases import network_json, read_alone
from pyomo_opfcvx.studies.runs import Job, Outcome, Run
from pyomo_opfcvx.studies.scenarios import scenario_of

_HEARTBEAT_SECONDS = 10.0
_LOOK_SECONDS, _LONGEST_COMPILE = 0.5, 1800.0
_IDLE_SECONDS = 60.0  # so that none stays on a cluster after its study was killed

_read = functools.lru_cache(maxsize=1)(read_alone)


def serve() -> None:
    requests, replies = _take_pipes()
    with contextlib.suppress(OSError):  # when memory runs out, Linux should kill us, not the study
        Path("/proc/self/oom_score_adj").write_text("1000")
    jobs: queue.Queue[Job] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, jobs), daemon=True).start()
    last_sent, sending = 0.0, threading.Lock()

    def send(message: Any) -> None:
        nonlocal last_sent
        with sending:
            pickle.dump(message, replies)
            replies.flush()
        last_sent = time.monotonic()

    def heartbeat(_: Any) -> None:
        if time.monotonic() - last_sent > _HEARTBEAT_SECONDS:
            send(None)

    threading.Thread(target=_report_compiling, args=(send,), daemon=True).start()
    with contextlib.suppress(queue.Empty):
        while True:
            job = jobs.get(timeout=_IDLE_SECONDS)
            send(None)
            send(_attempt(job, heartbeat))


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Move the study's pipes off the standard streams, where libraries would find them."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # libgfortran examines standard input as it loads, which on Windows waits for as long as any
    # thread is reading that pipe. casadi, SciPy and numba load libraries in the middle of a run.
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)  # what solvers print must not reach the replies
    return requests, replies


def _listen(requests: BinaryIO, jobs: queue.Queue[Job]) -> None:
    """The pipe closes when the study ends, however it ends, and then so does this process."""
    try:
        with contextlib.suppress(EOFError):
            while True:
                jobs.put(pickle.load(requests))
        for child in psutil.Process().children(recursive=True):
            child.kill()
    finally:
        os._exit(1)


def _report_compiling(send: Callable[[float], None]) -> None:
    """Or a short time limit would end every run before the solver was ever compiled."""
    waited = 0.0
    while waited < _LONGEST_COMPILE:
        started = time.monotonic()
        time.sleep(_LOOK_SECONDS)
        if compiling.is_compiling():
            send(seconds := time.monotonic() - started)
            waited += seconds


def _attempt(job: Job, heartbeat: Callable[[Any], None]) -> Outcome | OpfcvxError:
    try:
        return _solve(job, heartbeat)
    except SolverUnavailableError as error:
        return error  # no fault of this run's, so it stops the study and leaves no row
    except OpfcvxError as error:
        return Outcome.error(job.run, str(error))
    except MemoryError:
        return Outcome.error(job.run, "The run ran out of memory.")
    except Exception as error:
        return Outcome.error(job.run, f"The run failed with {type(error).__name__}: {error}")


def _solve(job: Job, heartbeat: Callable[[Any], None]) -> Outcome:
    run = job.run
    try:
        base = _read(job.file_name, job.content)
    except CaseError as error:
        return Outcome.error(Run(run.case), str(error))
    data = scenario_of(base, run, job.settings)
    keywords = job.settings.certify_keywords()
    result = certify(data, relaxation=run.relaxation, progress=heartbeat, **keywords)
    with tempfile.TemporaryDirectory() as scratch:
        result.save(path := Path(scratch, "certificate.json"))
        certificate = path.read_bytes()
    count = Elements(data).in_service
    row = run.row(
        **{"buses": len(count("bus")), "branches": len(count("branch"))} | result.to_dict()
    )
    return Outcome(run, row, certificate, gzip.compress(network_json(data), 3, mtime=0))


if __name__ == "__main__":
    serve()
