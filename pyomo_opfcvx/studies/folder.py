"""A study's folder; docs/studies.md describes the format."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock
import pandas as pd

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import write_atomically
from pyomo_opfcvx.studies.cases import Case
from pyomo_opfcvx.studies.manifest import MANIFEST, Manifest, read_json
from pyomo_opfcvx.studies.runs import Outcome, Row, Run, runs_of
from pyomo_opfcvx.studies.settings import Defaults, Settings
from pyomo_opfcvx.studies.tables.rows import to_frame

_LOCK = ".lock"
_PARTS = ("runs", "certificates", "networks")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")


def read_study(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of a study's folder, as `study` returned it, or of the runs finished so far."""
    return Folder.read(Path(folder).expanduser()).frame()


class Folder:
    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path, self.settings, self._manifest = path, manifest.settings, manifest
        self.finished: dict[Run, Row] = {}
        self._planned = {case: runs_of(case, self.settings) for case in manifest.digests}

    @classmethod
    def read(cls, path: Path) -> Folder:
        folder = cls(path, Manifest.read(path))
        folder._read_rows()
        return folder

    @classmethod
    @contextmanager
    def claim(
        cls, path: Path, settings: Settings, defaults: Defaults, cases: list[Case]
    ) -> Iterator[Folder]:
        """Make the folder or take it up again, and keep any other study out meanwhile."""
        folder = cls(path, Manifest(settings, defaults, {case.name: case.digest for case in cases}))
        lock = filelock.FileLock(path / _LOCK, timeout=0)
        try:
            folder._stored_digests()  # a folder that is refused does not even get a lock file
            path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise OptionError(f"another study is running in {path}; wait for it to end") from None
        except OSError as error:
            raise OptionError(f"cannot use {path} for a study: {error.strerror}") from None
        try:
            folder._take_up(cases)
            yield folder
        finally:
            lock.release()

    def runs(self) -> list[Run]:
        """In the order of the table. A file that cannot be read has one, whatever was planned."""
        return [
            run
            for case, planned in self._planned.items()
            for run in ([Run(case)] if Run(case) in self.finished else planned)
        ]

    def is_pending(self, run: Run) -> bool:
        return run not in self.finished and Run(run.case) not in self.finished

    def rows(self) -> list[Row]:
        return [self.finished[run] for run in self.runs() if run in self.finished]

    def frame(self) -> pd.DataFrame:
        frame = to_frame(rows := self.rows())
        frame.attrs = {
            "settings": self.settings.to_dict(),
            "planned_runs": len(self.runs()),
            "networks": {
                row["case"]: str(self.path.absolute() / row["network"])
                for row in rows
                if row["network"]
            },
        }
        return frame

    def record(self, outcome: Outcome) -> None:
        """The row comes last, so a run that has a row has all its files."""
        run, row = outcome.run, outcome.row | {"certificate": None, "network": None}
        for column, name, content in (
            ("network", f"networks/{run.network_key}.json.gz", outcome.network),
            ("certificate", f"certificates/{run.key}.json", outcome.certificate),
        ):
            if content is not None:
                write_atomically(self.path / name, content)
                row[column] = name
        write_atomically(self._row_path(run), json.dumps(row, allow_nan=False) + "\n")
        self.finished[run] = row

    def _row_path(self, run: Run) -> Path:
        return self.path / "runs" / f"{run.key}.json"

    def _read_rows(self) -> None:
        for case, planned in self._planned.items():
            for run in (Run(case), *planned):
                if not (path := self._row_path(run)).exists():
                    continue
                row = read_json(path)
                if not isinstance(row, dict) or not {"verdict", "network", *vars(run)} <= set(row):
                    raise OptionError(
                        f"{path} is damaged; delete it, and the study redoes that run"
                    )
                # A row of an earlier release lacks the keys that came later.
                self.finished[run] = run.row() | row

    def _stored_digests(self) -> dict[str, str | None]:
        """Those of the study in the folder, which must be this one."""
        if not self.path.exists() or all(
            entry.name == _LOCK or _DRAFT.fullmatch(entry.name) for entry in self.path.iterdir()
        ):
            return {}
        if not (self.path / MANIFEST).exists():
            raise OptionError(f"{self.path} holds files that are not a study; use a new folder")
        stored, wanted = Manifest.read(self.path), self._manifest.digests
        old, new = stored.settings.to_dict(), self.settings.to_dict()
        differences = [f"{k} is {old[k]} there and {new[k]} here" for k in new if old[k] != new[k]]
        # A file that could not be read has no results, so it may be left out.
        dropped = [
            case
            for case in stored.digests
            if case not in wanted and not self._row_path(Run(case)).exists()
        ]
        for where, names in (("there", dropped), ("here", wanted.keys() - stored.digests.keys())):
            if names:
                more = f" and {len(names) - 3} more" if len(names) > 3 else ""
                differences.append(f"cases only {where}: {', '.join(sorted(names)[:3])}{more}")
        if differences:
            raise OptionError(
                f"{self.path} holds a study with other settings ({'; '.join(differences)}); "
                "repeat its settings to resume it, or use a new folder"
            )
        return stored.digests

    def _take_up(self, cases: list[Case]) -> None:
        stored, wanted = self._stored_digests(), self._manifest.digests
        self._read_rows()
        changed = [case for case in stored if case not in wanted or stored[case] != wanted[case]]
        for case in changed:
            if any(run in self.finished for run in self._planned.get(case, ())):
                raise OptionError(
                    f"the case {case} has changed since its results in {self.path} were computed; "
                    "restore it, or use a new folder"
                )
        # The file may have been mended, or its reader installed. It has no results to mix with.
        readable = [c.name for c in cases if Run(c.name) in self.finished and c.is_readable()]
        for case in (*changed, *readable):
            self._row_path(Run(case)).unlink(missing_ok=True)
            self.finished.pop(Run(case), None)
        self._manifest.write(self.path)
        for part in (self.path, *(self.path / name for name in _PARTS)):
            part.mkdir(exist_ok=True)
            for draft in part.glob(".*.tmp"):
                if _DRAFT.fullmatch(draft.name):
                    draft.unlink()
        for run, row in list(self.finished.items()):
            files = filter(None, (row.get("certificate"), row["network"]))
            if not all((self.path / name).exists() for name in files):
                del self.finished[run]
