"""A study's table and progress in a narrow terminal."""

import io
import re

import pytest
from rich.cells import cell_len

from pyomo_opfcvx.studies.progress import showing_progress
from pyomo_opfcvx.studies.runs import Outcome
from pyomo_opfcvx.studies.tables.terminal import terminal_table
from tests.studies.support import made_up_study

CASES = {"pglib_opf_case162_ieee_dtc__api": 162, "電網" * 6: 5, "long " * 30: 13659}
RELAXATIONS = ["ropf3", "ropf2", "ropf2-split", "ropf1", "chordal", "chordal+cuts", "dual"]


@pytest.mark.parametrize("width", [60, 80, 200])
@pytest.mark.parametrize("count", [1, 3, 7])
def test_every_gap_is_shown_whole_within_the_width(width, count):
    frame = made_up_study(CASES, RELAXATIONS[:count], [0.8, 1])
    lines = terminal_table(frame, width)
    assert max(map(cell_len, lines)) <= width
    words = " ".join(lines).split()
    assert all(f"{100 * gap:.2f}" in words for gap in frame["gap"])
    assert count == 1 or set(RELAXATIONS[:count]) <= set(words)


def test_three_relaxations_fit_one_table_of_80_columns():
    frame = made_up_study({"pglib_opf_case162_ieee_dtc__api": 162}, RELAXATIONS[:3], [0.8, 1])
    assert sum("case162_ieee_dtc__api" in line for line in terminal_table(frame, 80)) == 2


def test_a_long_name_leaves_the_count_and_the_clock_in_view(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    class Folder:
        finished = [None] * 12

        def runs(self):
            return [None] * 198

    monkeypatch.setattr("sys.stderr", screen := Terminal())
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")
    row = made_up_study({"long " * 30: 5}, ["ropf3"], [0.8]).iloc[0]
    with showing_progress(Folder(), True) as show:
        show(Outcome(None, row))
    text = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", screen.getvalue())
    assert re.search(r"12/198 0:00:\d\d long", text)
