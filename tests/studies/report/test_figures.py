"""The figures show the table's numbers."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb

import pyomo_opfcvx as opf
from pyomo_opfcvx.studies.report.figures.bus_positions import bus_positions
from pyomo_opfcvx.studies.report.figures.canvas import ORANGE, RED, style_of
from tests.studies.support import INPUTS, RING, made_up_study


def line_named(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def test_a_study_has_its_figures(unbroken):
    frame, out = unbroken
    drawn, ropf3 = opf.figures(out), frame.query("relaxation == 'ropf3'")
    assert list(drawn)[:3] == ["gap_by_relaxation", "gap_by_load", "network"]  # one size only
    gaps = line_named(drawn["gap_by_relaxation"].axes[0], "ropf3").get_xdata()
    np.testing.assert_allclose(gaps, 100 * ropf3["gap"])
    medians = ropf3.query("case == 'ring'").groupby("load_scale")["gap"].median()
    by_load = line_named(drawn["gap_by_load"].axes[0], "ropf3").get_ydata()
    np.testing.assert_allclose(by_load, 100 * medians)


def test_time_is_drawn_against_several_sizes():
    frame = made_up_study({"a": 5, "b": 300}, ["ropf3", "chordal"], [1])
    dots = line_named(opf.figures(frame)["time_by_size"].axes[0], "chordal")
    assert dots.get_xydata().tolist() == [[5, 2], [300, 4]]


def share_of_axis(axes, line, which):
    along = (axes.transScale + axes.transLimits).transform(line.get_xydata())[:, which]
    assert ((along > 0) & (along < 1)).all()
    return np.ptp(along)


def test_a_trend_from_8_to_2_percent_is_plain_beside_a_zero_gap():
    frame = made_up_study({"a": 5}, ["ropf3", "chordal"], [0.8, 1])
    drawn = opf.figures(frame.assign(gap=[0.08, 0, 0.024, 0]))
    for name, which in (("gap_by_load", 1), ("gap_by_relaxation", 0)):
        axes = drawn[name].axes[0]
        assert share_of_axis(axes, line_named(axes, "ropf3"), which) > 0.5


def test_small_open_gaps_stay_apart_beside_a_large_one():
    frame = made_up_study({"a": 5}, ["ropf3", "chordal"], [0.8, 1])
    axes = opf.figures(frame.assign(gap=[0.2, 2e-4, 0.1, 2e-3]))["gap_by_relaxation"].axes[0]
    assert share_of_axis(axes, line_named(axes, "chordal"), 0) > 0.2


def test_relaxations_can_be_told_apart():
    names = ["auto", "ropf1", "ropf2", "ropf2-split", "ropf3", "chordal", "adaptive", "dual"]
    colours = [RED, *(style_of(name)["color"] for name in names)]
    # Okabe and Ito's orange and vermilion, which readers confused, are 0.26 apart.
    for first, second in itertools.combinations(map(to_rgb, colours), 2):
        assert np.linalg.norm(np.subtract(first, second)) > 0.28
    plain, with_cuts = style_of("chordal"), style_of("chordal+cuts")
    assert plain["color"] == with_cuts["color"] and with_cuts["markerfacecolor"] == "white"


def test_the_bounds_are_drawn_from_when_there_were_both():
    states = [(1, 100, None), (1.5, 100, 0), (2, 100, 90), (3, 100, 95), (4, 98, 95)]
    history = [dict(zip(("seconds", "upper_bound", "lower_bound"), state)) for state in states]
    steps = [{"method": "chordal", "value": 90, "blocks": 3}]
    result = dataclasses.replace(opf.certify(RING), history=history, steps=steps, seconds=9)
    bounds, gap = opf.figures(result)["bounds_over_time"].axes
    lower = line_named(bounds, "lower bound").get_xydata()
    assert lower.tolist() == [[2, 90], [3, 95], [4, 95], [9, 95]]
    np.testing.assert_allclose(gap.lines[0].get_ydata(), [10, 5, 300 / 98, 300 / 98])
    assert "bounds_over_time" not in opf.figures(dataclasses.replace(result, history=history[:3]))

    frame = made_up_study({"_a": 5, "b": 5}, ["auto"], [1]).assign(history=[history, None])
    frame.attrs["settings"] = {"close_gap": True}
    (legend,) = opf.figures(frame)["gap_over_time"].legends
    assert [text.get_text().strip() for text in legend.get_texts()] == ["_a"]


def test_many_cases_become_a_distribution(unbroken):
    many = pd.concat(unbroken[0].assign(case=f"case {k}") for k in range(40))
    drawn = opf.figures(many)
    assert line_named(drawn["gap_by_relaxation"].axes[0], "ropf3").get_ydata()[-1] == 100
    assert "9 loosest cases of 40" in drawn["gap_by_load"].get_suptitle()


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
        (dataclasses.replace(opf.certify(RING), _evidence=None), "Voltage profile"),
        (dataclasses.replace(opf.certify(RING), _evidence=None, _solution=None), "optimal"),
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
