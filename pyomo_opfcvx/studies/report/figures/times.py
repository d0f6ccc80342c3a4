"""Time: that of each run, and how the bounds closed during one."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.studies.report.figures import canvas
from pyomo_opfcvx.studies.report.figures.canvas import legend, new_figure, panel_title, tidy
from pyomo_opfcvx.studies.report.figures.gaps import GAP_AXIS, gap_axis, percent, tolerance_of
from pyomo_opfcvx.studies.text import records, run_label, shortened

_COLOURS = (canvas.BLUE, canvas.ORANGE, canvas.GREEN, canvas.PURPLE, canvas.SKY, canvas.PINK)


def time_by_size(frame: pd.DataFrame) -> Figure | None:
    timed = frame.dropna(subset=["seconds", "buses"])
    if timed["buses"].nunique() < 2:
        return None
    figure = new_figure("Time against size", 3.8)
    axes = tidy(figure.subplots(), "buses", "seconds")
    for relaxation, runs in timed.groupby("relaxation", sort=False):
        size = runs["buses"].astype(float)
        axes.plot(size, runs["seconds"], alpha=0.8, **canvas.dots_of(relaxation))
    for which, values in (("x", timed["buses"]), ("y", timed["seconds"])):
        if values.max() > 10 * values.min() > 0:
            axes.set(**{f"{which}scale": "log"})
            canvas.plain_log_ticks(getattr(axes, f"{which}axis"))
        else:
            axes.set(**{f"{which}lim": (0, 1.1 * values.max())})
    legend(figure, [axes])
    return figure


def bounds_over_time(result: Certificate) -> Figure | None:
    if (course := _course(result.to_dict())) is None:
        return None
    figure = new_figure("Bounds over time", 3.8, canvas.WIDE)
    bounds, gap = figure.subplots(1, 2, sharex=True)
    tidy(bounds, "seconds", "objective")
    tidy(gap, "seconds", GAP_AXIS)
    panel_title(bounds, "The optimum lies between the lines")
    panel_title(gap, "The gap between them")
    seconds, upper, lower = course["seconds"], course["upper_bound"], course["lower_bound"]
    bounds.fill_between(seconds, lower, upper, step="post", color=canvas.FAINT, linewidth=0)
    bounds.step(seconds, upper, where="post", lw=2, color=canvas.ORANGE, label="upper bound")
    bounds.step(seconds, lower, where="post", lw=2, color=canvas.BLUE, label="lower bound")
    _draw_gap(gap, course, color=canvas.INK)
    gap_axis(gap, "y", course["gap"], result.tol)
    gap.set_xlim(left=0)
    legend(figure, [bounds, gap])
    return figure


def gap_over_time(frame: pd.DataFrame) -> Figure | None:
    """For a study that closes gaps, the runs that took longest."""
    if not (frame.attrs.get("settings") or {}).get("close_gap"):
        return None
    courses = [
        (run_label(row), course)
        for row in records(frame.sort_values("seconds", ascending=False))
        if (course := _course(row)) is not None
    ]
    if not (longest := courses[: len(_COLOURS)]):
        return None
    title = canvas.of_many("Gap over time", len(longest), len(courses), "longest runs")
    figure = new_figure(title, 3.8)
    axes = tidy(figure.subplots(), "seconds", GAP_AXIS)
    for (label, course), colour in zip(longest, _COLOURS):
        # With no space before it, a name that starts with _ would be left out of the legend.
        _draw_gap(axes, course, color=colour, label=f" {shortened(label, 56)}")
    gap_axis(axes, "y", np.concatenate([c["gap"] for _, c in longest]), tolerance_of(frame))
    axes.set_xlim(left=0)
    legend(figure, [axes])
    return figure


def _course(row: dict[str, Any]) -> pd.DataFrame | None:
    """The bounds and the gap, from when there were both until the end. None if it never moved."""
    columns = ["seconds", "upper_bound", "lower_bound"]
    course = pd.DataFrame(row.get("history") or [], columns=columns, dtype=float).dropna()
    # The bound that comes for free, before any relaxation is solved, would dwarf all the others.
    solved = [s["value"] for s in row.get("steps") or [] if s.get("blocks") and s["value"]]
    if (is_proper := course["lower_bound"] >= min(solved, default=-np.inf)).any():
        course = course[is_proper]
    upper, lower = course["upper_bound"], course["lower_bound"]
    course["gap"] = ((upper - lower) / upper.abs()).clip(lower=0)
    if len(np.unique(percent(course["gap"].dropna()).round(4))) < 2:
        return None
    end = course.tail(1).assign(seconds=max(row["seconds"], course["seconds"].max()))
    return pd.concat([course, end], ignore_index=True)


def _draw_gap(axes: Any, course: pd.DataFrame, **style: Any) -> None:
    last = {"marker": "o", "markevery": [-1]}
    axes.step(course["seconds"], percent(course["gap"]), where="post", lw=2, **last, **style)
