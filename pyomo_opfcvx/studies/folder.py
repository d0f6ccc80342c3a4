"""A study's folder; docs/studies.md describes the format."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import write_atomically
from pyomo_opfcvx.studies.cases import Case
from pyomo_opfcvx.studies.runs import Outcome, Row, Run, runs_of
from pyomo_opfcvx.studies.settings import Settings
from pyomo_opfcvx.studies.tables.rows import to_frame

FORMAT, VERSION = "pyomo-opfcvx study", 1
_MANIFEST, _LOCK = "study.json", ".lock"
_PARTS = ("runs", "certificates", "networks")
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.tmp")


def read_study(folder: str | os.PathLike[str]) -> pd.DataFrame:
    """The table of a study's folder, as `study` returned it, or of the runs finished so far."""
    return Folder.read(Path(folder).expanduser()).frame()


class Folder:
    def __init__(self, path: Path, settings: Settings, digests: dict[str, str | None]) -> None:
        self.path, self.settings, self.digests = path, settings, digests
        self.finished: dict[Run, Row] = {}
        self._planned = {case: runs_of(case, settings) for case in digests}

    @classmethod
    def read(cls, path: Path) -> Folder:
        folder = cls(path, *_read_manifest(path))
        folder._read_rows()
        return folder

    @classmethod
    @contextmanager
    def claim(cls, path: Path, settings: Settings, cases: list[Case]) -> Iterator[Folder]:
        """Make the folder or take it up again, and keep any other study out meanwhile."""
        folder = cls(path, settings, {case.name: case.digest for case in cases})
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
            folder._take_up()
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
                # Latin-1 maps every byte to itself.
                write_atomically(self.path / name, content.decode("latin-1"), "latin-1")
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
                row = _read_json(path)
                if not isinstance(row, dict) or not {"verdict", "network", *vars(run)} <= set(row):
                    raise OptionError(
                        f"{path} is damaged; delete it, and the study redoes that run"
                    )
                self.finished[run] = row

    def _stored_digests(self) -> dict[str, str | None]:
        """Those of the study in the folder, which must be this one."""
        if not self.path.exists() or all(
            entry.name == _LOCK or _DRAFT.fullmatch(entry.name) for entry in self.path.iterdir()
        ):
            return {}
        if not (self.path / _MANIFEST).exists():
            raise OptionError(f"{self.path} holds files that are not a study; use a new folder")
        settings, digests = _read_manifest(self.path)
        old, new = settings.to_dict(), self.settings.to_dict()
        differences = [f"{k} is {old[k]} there and {new[k]} here" for k in new if old[k] != new[k]]
        for where, names in (
            ("there", digests.keys() - self.digests.keys()),
            ("here", self.digests.keys() - digests.keys()),
        ):
            if names:
                more = f" and {len(names) - 3} more" if len(names) > 3 else ""
                differences.append(f"cases only {where}: {', '.join(sorted(names)[:3])}{more}")
        if differences:
            raise OptionError(
                f"{self.path} holds a study with other settings ({'; '.join(differences)}); "
                "repeat its settings to resume it, or use a new folder"
            )
        return digests

    def _take_up(self) -> None:
        stored = self._stored_digests()
        self._read_rows()
        changed = [case for case, digest in stored.items() if digest != self.digests[case]]
        for case in changed:
            if any(run in self.finished for run in self._planned[case]):
                raise OptionError(
                    f"the case {case} has changed since its results in {self.path} were computed; "
                    "restore it, or use a new folder"
                )
        for case in changed:  # a broken file that was mended has no results to mix with
            self._row_path(Run(case)).unlink(missing_ok=True)
            self.finished.pop(Run(case), None)
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings.to_dict(),
            "cases": [{"name": name, "sha256": digest} for name, digest in self.digests.items()],
        }
        write_atomically(self.path / _MANIFEST, json.dumps(manifest, indent=1) + "\n")
        for part in (self.path, *(self.path / name for name in _PARTS)):
            part.mkdir(exist_ok=True)
            for draft in part.glob(".*.tmp"):
                if _DRAFT.fullmatch(draft.name):
                    draft.unlink()
        for run, row in list(self.finished.items()):
            files = filter(None, (row.get("certificate"), row["network"]))
            if not all((self.path / name).exists() for name in files):
                del self.finished[run]


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise OptionError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError):
        return None


def _read_manifest(folder: Path) -> tuple[Settings, dict[str, str | None]]:
    if not (path := folder / _MANIFEST).is_file():
        raise OptionError(f"{folder} is not a study's folder: it has no {_MANIFEST}")
    manifest = _read_json(path)
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise OptionError(f"{path} is damaged, or is not a study's; use a new folder")
    if manifest.get("version") != VERSION:
        raise OptionError(
            f"{folder} has format version {manifest.get('version')!r}, and this release reads "
            f"version {VERSION}; upgrade pyomo-opfcvx"
        )
    try:
        digests = {str(case["name"]): case["sha256"] for case in manifest["cases"]}
        return Settings.from_keywords(manifest["settings"]), digests
    except (LookupError, TypeError, AttributeError, OptionError) as error:
        raise OptionError(f"{path} is damaged, or from a later release ({error})") from None
