"""The figures show the table's numbers."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.report.figures.bus_positions import bus_positions
from pyomo_opfcvx.studies.report.figures.canvas import ORANGE
from tests.studies.support import INPUTS, RING


def line_named(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def test_a_study_has_its_figures(unbroken):
    frame, out = unbroken
    drawn, ropf3 = opf.figures(out), frame.query("relaxation == 'ropf3'")
    assert list(drawn)[:4] == ["gap_by_relaxation", "time_by_size", "gap_by_load", "network"]
    gaps = line_named(drawn["gap_by_relaxation"].axes[0], "ropf3").get_xdata()
    np.testing.assert_allclose(gaps, 100 * ropf3["gap"])
    times = line_named(drawn["time_by_size"].axes[0], "ropf3").get_ydata()
    np.testing.assert_allclose(times, ropf3["seconds"])
    medians = ropf3.query("case == 'ring'").groupby("load_scale")["gap"].median()
    by_load = line_named(drawn["gap_by_load"].axes[0], "ropf3").get_ydata()
    np.testing.assert_allclose(by_load, 100 * medians)


def test_many_cases_become_a_distribution(unbroken):
    many = pd.concat(unbroken[0].assign(case=f"case {k}") for k in range(40))
    drawn = opf.figures(many)
    assert line_named(drawn["gap_by_relaxation"].axes[0], "ropf3").get_ydata()[-1] == 100
    assert "9 of 40 cases" in drawn["gap_by_load"].get_suptitle()


def test_a_certificate_shows_its_loose_cycle_and_its_optima():
    result = opf.certify(RING, relaxation="ropf3")
    result.local_optima = [
        {"cost": 9, "count": 3, "gap": 1e-3},
        {"cost": 10, "count": 1, "gap": 0.1},
    ]
    drawn = opf.figures(result)
    axes = drawn["network"].axes[0]
    outline = next(line for line in axes.lines if line.get_color() == ORANGE)
    corners = set(map(tuple, outline.get_xydata()))
    marked = {text.get_text() for text in axes.texts if text.get_position() in corners}
    assert marked == {"1", "2", "3", "4"}
    assert line_named(drawn["local_optima"].axes[0], "worse optimum").get_xdata() == [10]


def test_results_with_little_to_show_still_get_a_report(unbroken, tmp_path):
    for results, words in (
        (unbroken[0].query("verdict == 'error'"), "never closed"),
        (unbroken[0].iloc[:0], "0 runs"),
        (opf.certify(INPUTS / "overloaded.m"), "No operating point exists"),
        (opf.bound(INPUTS / "two_islands.m", "ropf3"), "costs less than"),
        (opf.compare(RING, shifters=["1-2"], oversatisfy=True), "Phase shifts"),
        (dataclasses.replace(opf.certify(RING), _evidence=None), "globally optimal"),
    ):
        opf.write_report(results, tmp_path / "report.html")
        assert words in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(opf.OptionError, match="not int"):
        opf.write_report(3, tmp_path / "report.html")


@pytest.mark.parametrize("side", [4, 30])
def test_a_grid_with_a_stray_bus_is_drawn_with_even_lines(side):
    grid = np.arange(side * side).reshape(side, side)
    start = np.concatenate([grid[:-1].ravel(), grid[:, :-1].ravel()])
    end = np.concatenate([grid[1:].ravel(), grid[:, 1:].ravel()])
    place = bus_positions(side * side + 1, start, end)
    lengths = np.abs(place[start] - place[end])
    assert np.isfinite(place).all() and lengths.max() < 4 * lengths.min()
