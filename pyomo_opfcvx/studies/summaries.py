"""The files that are made from a study's rows: its tables and its report.

They can be made again at any time, so one that cannot be written does not stop the study.
Windows refuses to replace a file that a spreadsheet has open.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from pyomo_opfcvx.errors import OptionError
from pyomo_opfcvx.files import write_atomically
from pyomo_opfcvx.presentation.summary import printable
from pyomo_opfcvx.studies.folder import Folder
from pyomo_opfcvx.studies.tables.markup import format_table
from pyomo_opfcvx.studies.tables.rows import to_csv

_RETRY_SECONDS = 2.0


class Summaries:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._rows_written, self._not_before = folder, 0, 0.0
        self._refusals: dict[str, str] = {}

    def refresh_csv(self) -> None:
        """Keep results.csv current, in at most a twentieth of the time however long it grows."""
        if len(self._folder.finished) != self._rows_written and time.monotonic() > self._not_before:
            self.write_csv()

    def write_csv(self) -> None:
        started, text = time.monotonic(), to_csv(self._folder.rows())
        written = self._attempt("results.csv", lambda path: write_atomically(path, text))
        self._not_before = started + 20 * (time.monotonic() - started)
        if written:
            self._rows_written = len(self._folder.finished)
        else:
            self._not_before += _RETRY_SECONDS

    def write_final(self, frame: pd.DataFrame) -> None:
        """Write the rest, and say which files are out of date."""
        from pyomo_opfcvx.studies.report.page import write_report  # only now is matplotlib needed

        self._attempt("results.md", lambda path: write_atomically(path, format_table(frame)))
        latex = format_table(frame, "latex")
        self._attempt("results.tex", lambda path: write_atomically(path, latex))
        self._attempt("report.html", lambda path: write_report(frame, path))
        for refusal in self._refusals.values():
            advice = "Close any program that has it open; the same command then writes it"
            print(printable(f"opfcvx: {refusal}. Every run is kept. {advice}."), file=sys.stderr)

    def _attempt(self, name: str, write: Callable[[Path], None]) -> bool:
        self._refusals.pop(name, None)
        try:
            write(self._folder.path / name)
        except OptionError as refusal:
            self._refusals[name] = str(refusal)
        return name not in self._refusals
