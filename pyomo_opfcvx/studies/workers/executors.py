"""Where jobs run: in local processes, or in the same kind of process under Dask workers."""

from __future__ import annotations

import contextlib
import logging
import uuid
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pyomo_opfcvx.errors import OpfcvxError, OptionError
from pyomo_opfcvx.studies.runs import Job, Outcome, Run
from pyomo_opfcvx.studies.workers.processes import Workers

_CONNECT_SECONDS = 10
_workers_by_study: dict[str, Workers] = {}  # filled on Dask workers


class LocalExecutor:
    def __init__(self, jobs: int) -> None:
        self._jobs, self._workers, self._threads = jobs, Workers(), ThreadPoolExecutor(jobs)

    def capacity(self) -> int:
        """How many jobs to have under way, so that no worker waits for the study."""
        return 2 * self._jobs

    def submit(self, job: Job) -> Any:
        return self._threads.submit(self._workers.run, job)

    def outcome(self, future: Any, run: Run) -> Outcome | None:
        return future.result()

    def close(self) -> None:
        self._workers.close()
        self._threads.shutdown(cancel_futures=True)


class DaskExecutor:
    def __init__(self, scheduler: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise OptionError(
                "a scheduler needs the `dask` extra: pip install 'pyomo-opfcvx[dask]'"
            ) from None
        self._study, self._futures = uuid.uuid4().hex, set[Any]()
        self._owns_client = not isinstance(scheduler, Client)
        self._client = scheduler
        if self._owns_client:
            if not isinstance(scheduler, str) or not scheduler:
                raise OptionError(f"scheduler is {scheduler!r}; give an address or a Dask Client")
            try:
                self._client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise OptionError(
                    f"cannot reach a Dask scheduler at {scheduler}: {error}"
                ) from None

    def capacity(self) -> int:
        try:
            # Some jobs must wait even with no worker, or an adaptive cluster would never grow.
            return max(2 * sum(self._client.nthreads().values()), 16)
        except Exception as error:
            raise _cluster_failure(error) from None

    def submit(self, job: Job) -> Any:
        try:
            future = self._client.submit(_run_on_worker, self._study, job, pure=False)
        except Exception as error:
            raise _cluster_failure(error) from None
        self._futures.add(future)
        return future

    def outcome(self, future: Any, run: Run) -> Outcome | None:
        from distributed import KilledWorker

        self._futures.discard(future)
        try:
            return future.result()
        except KilledWorker:
            return Outcome.error(
                run, "Every Dask worker that took the run died, perhaps for lack of memory."
            )
        except OpfcvxError:
            raise
        except Exception as error:
            raise _cluster_failure(error) from None

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone
            if self._client.status == "running":
                self._client.cancel(list(self._futures))
                self._client.run(_close_on_worker, self._study, on_error="ignore")
        if self._owns_client:
            # With its scheduler gone, the client logs a traceback for what we report in a sentence.
            log = logging.getLogger("distributed.client")
            was_disabled, log.disabled = log.disabled, True
            try:
                self._client.close()
            finally:
                log.disabled = was_disabled


def _cluster_failure(error: Exception) -> OptionError:
    return OptionError(
        f"the Dask cluster failed ({type(error).__name__}: {error}). Check that it is up and that "
        "its scheduler and workers have this version of pyomo-opfcvx; the same command resumes"
    )


def _run_on_worker(study: str, job: Job) -> Outcome | None:
    return _workers_by_study.setdefault(study, Workers()).run(job)


def _close_on_worker(study: str) -> None:
    # It stays in the table, so that a job that starts late finds it closed.
    _workers_by_study.setdefault(study, Workers()).close()
