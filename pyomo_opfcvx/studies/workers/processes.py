"""Worker processes that are reused from run to run, and replaced when one crashes or hangs.

They are plain subprocesses. `multiprocessing` would need a `__main__` guard in the caller's
script, and its pools cannot end one task without failing the others.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from typing import Any

import psutil

from pyomo_opfcvx.errors import OpfcvxError, SolverUnavailableError
from pyomo_opfcvx.studies.runs import Job, Outcome

_GRACE_SECONDS = 10.0
_SLOWEST_BYTES_PER_SECOND = 1e5  # to read a case and write its certificate
_LONGEST_SILENCE = 3600.0
_LONGEST_START = 300.0
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "RAYON_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_ENDED, _SILENT = "ended", "silent"


class Workers:
    """As many processes as there are threads inside `run` at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Process] = []
        self._all: set[_Process] = set()
        self._closed = False

    def run(self, job: Job) -> Outcome | None:
        """None if the run was interrupted."""
        # A process that ends before it takes the job says nothing about the job.
        for reuse in (True, False, False):
            if (process := self._take(reuse)) is None:
                return None
            if process.accepts(job):
                break
            ending = self._discard(process)
        else:
            raise SolverUnavailableError(f"cannot start a worker process: it {ending}")
        reply = process.reply_to(job)
        if isinstance(reply, Outcome | OpfcvxError):
            with self._lock:
                self._idle.append(process)
            if isinstance(reply, OpfcvxError):
                raise reply
            return None if reply.row["interrupted"] else reply
        ending = self._discard(process)
        if self._closed or process.was_interrupted:
            return None
        if reply == _ENDED:
            return Outcome.error(job.run, f"The run's process {ending}.")
        limit = job.settings.time_limit
        how = "made no progress for an hour" if limit is None else f"overran its {limit:g} s limit"
        return Outcome.error(job.run, f"The run hung: it {how}, and was stopped.")

    def close(self) -> None:
        with self._lock:
            self._closed = True
            processes = list(self._all)
        for process in processes:
            process.kill()
        for process in self._idle:
            self._discard(process)

    def _take(self, reuse: bool) -> _Process | None:
        with self._lock:
            if self._closed:
                return None
            process = self._idle.pop() if reuse and self._idle else _Process()
            self._all.add(process)
            return process

    def _discard(self, process: _Process) -> str:
        with self._lock:
            self._all.discard(process)
        return process.finish()


class _Process:
    def __init__(self) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `finish`)
        environment = dict.fromkeys(_THREAD_LIMITS, "1") | {
            "PYTHONPATH": os.pathsep.join(os.path.abspath(entry) for entry in sys.path),
            "PYTHONHASHSEED": "0",
        }
        # In a session of its own it does not hear Ctrl-C, which is the study's to act on.
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.program"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | environment,
            start_new_session=True,
        )
        self._messages: queue.Queue[Any] = queue.Queue()
        threading.Thread(target=self._listen, daemon=True).start()

    @property
    def was_interrupted(self) -> bool:
        return self._child.returncode == -signal.SIGINT

    def accepts(self, job: Job) -> bool:
        # Writing blocks if the process has stopped reading, so it must not be this thread's job.
        threading.Thread(target=self._send, args=(job,), daemon=True).start()
        return self._receive(_LONGEST_START) is None

    def reply_to(self, job: Job) -> Any:
        limit, deadline = job.settings.time_limit, None
        if limit is not None:
            # A solver looks at the clock only between iterations.
            slack = _GRACE_SECONDS + limit / 2 + len(job.content) / _SLOWEST_BYTES_PER_SECOND
            deadline = time.monotonic() + limit + slack
        while True:
            patience = _LONGEST_SILENCE if deadline is None else deadline - time.monotonic()
            if not isinstance(message := self._receive(patience), float | None):
                return message
            if message and deadline is not None:
                deadline += message

    def kill(self) -> None:
        if self._child.poll() is None:
            with contextlib.suppress(psutil.Error):
                for descendant in psutil.Process(self._child.pid).children(recursive=True):
                    descendant.kill()
            self._child.kill()
        self._child.wait()

    def finish(self) -> str:
        """End the process, and say how it ended."""
        self.kill()
        with contextlib.suppress(OSError):
            self._child.stdin.close()
        with self._log as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 300, 0))
            lines = log.read().decode(errors="replace").strip().splitlines()
        last_words = f" (its last output: {lines[-1]})" if lines else ""
        if (status := self._child.returncode) >= 0:
            return f"crashed with exit status {status}{last_words}"
        if status == -signal.SIGKILL:
            return "was killed (SIGKILL), most likely because the machine ran out of memory"
        return f"crashed with signal {-status}, {signal.strsignal(-status)}{last_words}"

    def _send(self, job: Job) -> None:
        with contextlib.suppress(OSError, ValueError):  # `_listen` reports that it has ended
            pickle.dump(job, self._child.stdin)
            self._child.stdin.flush()

    def _listen(self) -> None:
        with self._child.stdout as replies, contextlib.suppress(Exception):
            while True:
                self._messages.put(pickle.load(replies))
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(5)  # for its own exit status, rather than that of our kill
        self._messages.put(_ENDED)

    def _receive(self, seconds: float) -> Any:
        try:
            return self._messages.get(timeout=min(max(seconds, 0), threading.TIMEOUT_MAX))
        except queue.Empty:
            return _SILENT
