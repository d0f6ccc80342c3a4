"""Time limits, Ctrl-C and progress, shared by every solver and by the driver."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

_SIGNALS = tuple(signal.Signals)


class Stop(Enum):
    """Why a solver says that it stopped. What it found is checked separately."""

    CONVERGED = "converged"
    NEARLY_CONVERGED = "nearly converged"
    INFEASIBLE = "found no feasible point"
    UNBOUNDED = "found the objective unbounded"
    ITERATION_LIMIT = "reached its iteration limit"
    TIME_LIMIT = "reached the time limit"
    INTERRUPTED = "was interrupted"
    TARGET_REACHED = "reached its target"
    FAILED = "failed numerically"

    @property
    def converged(self) -> bool:
        """Fully, or to the solver's looser tolerances."""
        return self in (Stop.CONVERGED, Stop.NEARLY_CONVERGED)


class Budget:
    """A deadline, a flag for Ctrl-C, and somewhere to report progress."""

    def __init__(
        self, seconds: float | None = None, on_iteration: Callable[[int], None] | None = None
    ) -> None:
        self.started = time.perf_counter()
        self.deadline = self.started + (math.inf if seconds is None else seconds)
        self.on_iteration = on_iteration
        self._interrupt = threading.Event()
        self._whole: Budget | None = None

    def share(self, seconds: float) -> Budget:
        """A budget for one step, which ends no later than this one and hears the same Ctrl-C."""
        part = Budget(min(seconds, self.remaining), self.on_iteration)
        part._interrupt, part._whole = self._interrupt, self
        return part

    def postpone(self, seconds: float) -> None:
        """Move the deadline, and those of the budgets that this one is a share of."""
        self.deadline += seconds
        if self._whole is not None:
            self._whole.postpone(seconds)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    @property
    def interrupted(self) -> bool:
        return self._interrupt.is_set()

    @property
    def stop(self) -> Stop | None:
        if self.interrupted:
            return Stop.INTERRUPTED
        return None if self.remaining else Stop.TIME_LIMIT

    def tick(self, iteration: int) -> Stop | None:
        if self.on_iteration is not None:
            self.on_iteration(iteration)
        return self.stop

    @contextmanager
    def holding_errors(self) -> Iterator[Callable[[int], Stop | None]]:
        """Give a `tick` for the callbacks of compiled solvers, which swallow exceptions.

        An exception in `on_iteration` or in a signal handler interrupts the solver, and is raised
        on leaving the context.
        """
        errors: list[BaseException] = []

        def held(function: Callable[..., Any], *arguments: Any) -> Any:
            try:
                return function(*arguments)
            except BaseException as error:
                errors.append(error)
                self._interrupt.set()
                return Stop.INTERRUPTED

        try:
            with _signals_handled_through(held):
                yield lambda iteration: Stop.INTERRUPTED if errors else held(self.tick, iteration)
        finally:
            if errors:
                raise errors[0]

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a flag, so that solvers stop cleanly. A second one raises."""

        def note(*_: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self._interrupt.set()

        if (
            not _in_main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return
        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def _signals_handled_through(call: Callable[..., Any]) -> Iterator[None]:
    """Handlers run as a callback is entered, where no `try` in the callback can reach them."""
    handlers = {number: signal.getsignal(number) for number in _SIGNALS if _in_main_thread()}
    wrappers = {number: partial(call, own) for number, own in handlers.items() if callable(own)}
    try:
        for number, wrapper in wrappers.items():
            signal.signal(number, wrapper)
        yield
    finally:
        for number, wrapper in wrappers.items():
            if signal.getsignal(number) is wrapper:  # a handler may have installed another
                signal.signal(number, handlers[number])


def solver_threads() -> int | None:
    """The most threads that one solve may use: OMP_NUM_THREADS, if that is set."""
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) or None if first.isdecimal() else None


def one_blas_thread() -> Any:
    """A context for work on many small matrices, where BLAS threads only hinder each other."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that Clarabel borrows)

    return ThreadpoolController()
