"""Compile the kernels once for all processes, and say so. This module does not import numba."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from types import ModuleType

from filelock import FileLock

_PACKAGE = Path(__file__).parent
_NOTICE = "opfcvx: compiling the interior-point solver, which takes about half a minute"

_lock = threading.Lock()
_compiling, _loaded = threading.Event(), threading.Event()


def is_compiling() -> bool:
    """Whether this process is compiling, or waiting for another that is."""
    return _compiling.is_set()


def is_loaded() -> bool:
    return _loaded.is_set()


def is_compiled() -> bool:
    return is_loaded() or ((stamp := _stamp()) is not None and stamp.exists())


def load() -> tuple[ModuleType, float]:
    """The module `method`, and the seconds that were spent waiting for the compiler."""
    started, must_wait = time.perf_counter(), not is_compiled()
    with _lock:
        if is_compiled():
            method = import_module(f"{__package__}.method")
        else:
            with _announced(), _alone():
                method = import_module(f"{__package__}.method")
        _loaded.set()
    return method, time.perf_counter() - started if must_wait else 0.0


@cache
def cache_folder() -> Path | None:
    """The first that can be written of the places where numba keeps its cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for folder in [
        *([Path(chosen)] if chosen else []),
        _PACKAGE / "__pycache__",
        Path(home, "numba"),
    ]:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def _stamp() -> Path | None:
    """A file that exists once these very sources have been compiled."""
    if (folder := cache_folder()) is None:
        return None
    sources = [path for path in sorted(_PACKAGE.rglob("*.py")) if b"@kernel\n" in path.read_bytes()]
    versions = [(str(path), path.stat().st_mtime, path.stat().st_size) for path in sources]
    identity = repr((versions, sys.version, metadata.version("numba")))
    return folder / f"opfcvx-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.compiled"


@contextmanager
def _announced() -> Iterator[None]:
    ending = ", once" if cache_folder() else "; set NUMBA_CACHE_DIR to a writable folder to keep it"
    print(_NOTICE + ending, file=sys.stderr, flush=True)
    _compiling.set()
    try:
        yield
    finally:
        _compiling.clear()


@contextmanager
def _alone() -> Iterator[None]:
    """Let one process compile, while the others wait to load what it has cached."""
    if (stamp := _stamp()) is None:
        yield
        return
    lock = FileLock(stamp.with_name("opfcvx.lock"))
    with suppress(OSError, NotImplementedError):  # without locks, each compiles for itself
        lock.acquire()
    try:
        yield
        with suppress(OSError):
            stamp.touch()
    finally:
        lock.release()
