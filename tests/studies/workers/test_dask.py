"""A real scheduler and worker processes, on loopback."""

import os
import socket

import psutil
import pytest

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.workers import executors
from tests.studies.support import CASES, KEYWORDS, RING, wait_until, without_timings

distributed = pytest.importorskip("distributed")


def test_dask_gives_the_same_table_and_needs_none_of_our_paths(unbroken, tmp_path, monkeypatch):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        # The workers stay in the old directory, where these relative paths mean nothing.
        monkeypatch.chdir(tmp_path)
        for case in CASES:
            (tmp_path / case.name).write_bytes(case.read_bytes())
        names = [case.name for case in CASES]
        frame = opf.study(names, "out", scheduler=cluster.scheduler_address, **KEYWORDS)
        wait_until(lambda: not any(worker.children() for worker in workers))
    assert without_timings(frame) == without_timings(unbroken[0])
    assert opf.verify(f"out/{frame['certificate'][0]}", f"out/{frame['network'][0]}").valid


def test_a_scheduler_that_is_not_there_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # it never listens
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(opf.OptionError, match="cannot reach a Dask scheduler"):
            opf.study(RING, tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()
