"""Share the kernels of one large solve among the cores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import Any

from pyomo_opfcvx.solvers.control import one_blas_thread

_MOST_THREADS = 8

_lock = threading.Lock()
_blas_limit = ExitStack()
_running = 0


def available_threads() -> int:
    """The cores that this process may use, within the usual limits in the environment."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")]
    return max(1, min(cores or 1, _MOST_THREADS, *(int(n) for n in limits if n.isdecimal())))


class Team:
    """Runs a kernel once for each of `size` shares of its work."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool: ThreadPoolExecutor | None = None

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The results of kernel(*arguments, share, shares), which do not depend on the timing."""
        size = self.size
        if self._pool is None or _running > 1:  # other solves are using the other cores
            return [kernel(*arguments, share, size) for share in range(size)]
        others = [self._pool.submit(kernel, *arguments, share, size) for share in range(1, size)]
        try:
            return [kernel(*arguments, 0, size), *(other.result() for other in others)]
        finally:
            wait(others)

    @contextmanager
    def working(self) -> Iterator[None]:
        with without_blas_threads(), ExitStack() as stack:
            if self.size > 1:
                self._pool = stack.enter_context(ThreadPoolExecutor(self.size - 1))
            try:
                yield
            finally:
                self._pool = None


@contextmanager
def without_blas_threads() -> Iterator[None]:
    """BLAS's limit belongs to the process, so the first solve sets it and the last one lifts it."""
    global _running
    with _lock:
        if not _running:
            _blas_limit.enter_context(one_blas_thread())
        _running += 1
    try:
        yield
    finally:
        with _lock:
            _running -= 1
            if not _running:
                _blas_limit.close()
