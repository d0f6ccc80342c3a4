"""Gaps: by relaxation, against load, and of each local optimum."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.studies.report.figures import canvas
from pyomo_opfcvx.studies.report.figures.canvas import dots_of, legend, named_rows, of_many, tidy
from pyomo_opfcvx.studies.text import records, run_label, shortened

GAP_AXIS = "gap (%)"
_SMALLEST_PERCENT = 1e-4  # a zero duality gap, which a logarithmic axis cannot show as zero
_WIDEST_LINEAR_RANGE = 30
_MOST_ROWS, _MOST_SEARCHES, _MOST_PANELS = 30, 10, 9


def percent(gaps: Any) -> Any:
    return np.maximum(100 * np.asarray(gaps, dtype=float), _SMALLEST_PERCENT)


def gap_axis(axes: Any, which: str, gaps: Any, tol: float | None, linear: bool = False) -> None:
    """Linear from zero, unless the open gaps differ so much that it would hide the small ones."""
    values, tolerance = percent(gaps), float(percent(tol or 0))
    values = values[np.isfinite(values)]
    top, still_open = values.max(initial=tolerance), values[values > tolerance]
    if linear or top <= _WIDEST_LINEAR_RANGE * still_open.min(initial=top):
        bottom = 0.0
        axes.set(**{f"{which}lim": (-0.04 * top, 1.15 * top)})
    else:
        bottom = values.min() / 2
        axes.set(**{f"{which}scale": "log", f"{which}lim": (bottom, 2 * top)})
        axis = getattr(axes, f"{which}axis")
        axis.set_major_formatter(lambda v, _: f"{'≤' * bool(v < 2 * _SMALLEST_PERCENT)}{v:g}")
        axis.set_minor_locator(NullLocator())
    if tol and tolerance > (bottom or top / 100):  # a sliver would only puzzle
        span = axes.axvspan if which == "x" else axes.axhspan
        shade = {"color": canvas.GREEN, "alpha": 0.1, "linewidth": 0, "zorder": 0}
        span(bottom, tolerance, label="within tolerance", **shade)


def tolerance_of(frame: pd.DataFrame) -> float | None:
    return frame["tol"].min() if "tol" in frame and frame["tol"].notna().any() else None


def gap_by_relaxation(frame: pd.DataFrame) -> Figure | None:
    if (solved := frame.dropna(subset="gap")).empty:
        return None
    cases = list(solved["case"].unique())
    groups = list(solved.groupby("relaxation", sort=False))
    if len(cases) <= _MOST_ROWS:
        figure, axes = named_rows("Gap by relaxation", cases, GAP_AXIS, 0.22 + 0.06 * len(groups))
        for k, (relaxation, runs) in enumerate(groups):
            # Each has its own lane, since equal gaps would hide each other.
            lane = runs["case"].map(cases.index) + 0.7 * ((k + 0.5) / len(groups) - 0.5)
            alpha = 1 if len(runs) <= len(cases) else 0.7
            axes.plot(percent(runs["gap"]), lane, alpha=alpha, **dots_of(relaxation))
    else:
        figure = canvas.new_figure("Gap by relaxation", 4)
        axes = tidy(figure.subplots(), GAP_AXIS, "runs with at most this gap (%)")
        for relaxation, runs in groups:
            gaps = np.sort(percent(runs["gap"]))
            share = 100 * np.arange(1, len(gaps) + 1) / len(gaps)
            # From nothing at the left to every run at the right, however few the runs.
            gaps = np.r_[_SMALLEST_PERCENT, gaps, 3 * percent(solved["gap"].max()) + 1]
            style = canvas.style_of(relaxation) | {"marker": ""}
            axes.step(gaps, np.r_[0, share, 100], where="post", lw=2, **style)
        axes.set_ylim(0, 102)
    gap_axis(axes, "x", solved["gap"], tolerance_of(solved))
    legend(figure, [axes])
    return figure


def gap_by_step(result: Certificate) -> Figure | None:
    """The gap that each bound of one search leaves."""
    upper, gaps = result.upper_bound, {}
    for step in result.steps:
        is_bound = step.get("blocks") is not None or step["method"] == result.bound_method
        if upper and is_bound and step["value"] is not None:
            gaps[step["method"]] = max((upper - step["value"]) / abs(upper), 0.0)
    if result.gap is not None and result.bound_method:
        gaps[result.bound_method] = result.gap
    if len(gaps) < 2:
        return None
    figure, axes = named_rows("Gap by relaxation", list(gaps), GAP_AXIS, 0.3)
    for k, (method, gap) in enumerate(gaps.items()):
        axes.plot(percent(gap), k, **dots_of(method) | {"label": None, "markersize": 9})
    gap_axis(axes, "x", list(gaps.values()), result.tol)
    legend(figure, [axes])
    return figure


def gap_by_load(frame: pd.DataFrame) -> Figure | None:
    """Each case has a linear axis of its own, since the trend is what matters."""
    worst = frame.groupby("case", sort=False)["gap"].max().dropna()
    if frame["load_scale"].nunique() < 2 or worst.empty:
        return None
    cases = worst.index[worst.index.isin(worst.nlargest(_MOST_PANELS).index)]
    across = 2 if len(cases) == 4 else min(len(cases), 3)
    down = math.ceil(len(cases) / across)
    title = of_many("Gap against load", len(cases), len(worst), "loosest cases")
    figure = canvas.new_figure(
        title, 1.6 + 2.2 * down, canvas.WIDE if across > 1 else canvas.NARROW
    )
    panels = list(figure.subplots(down, across, squeeze=False).flat)
    for axes in panels[len(cases) :]:
        axes.remove()
    for k, (axes, case) in enumerate(zip(panels, cases)):
        tidy(axes, "load scale" * (k + across >= len(cases)), GAP_AXIS * (k % across == 0))
        canvas.panel_title(axes, shortened(case, 32))
        own = frame[frame["case"] == case]
        for lane, (relaxation, runs) in enumerate(own.groupby("relaxation", sort=False)):
            gaps, style = runs.groupby("load_scale")["gap"], canvas.style_of(relaxation)
            # Each is smaller than the last, since equal gaps would hide each other.
            style["markersize"] = max(min(2.5 * own["relaxation"].nunique(), 9) + 4 - 2.5 * lane, 5)
            middle = gaps.median()
            axes.plot(middle.index, percent(middle), linewidth=1.5, **style)
            spread = percent(gaps.min()), percent(gaps.max())
            axes.fill_between(middle.index, *spread, color=style["color"], alpha=0.15, linewidth=0)
        if len(scales := own.loc[own["verdict"] == "infeasible", "load_scale"].unique()):
            at_top = {"transform": axes.get_xaxis_transform(), "label": "infeasible", "mew": 2}
            axes.plot(scales, np.full(len(scales), 0.95), "x", color=canvas.RED, **at_top)
        gap_axis(axes, "y", own["gap"], tolerance_of(frame), linear=True)
    legend(figure, panels[: len(cases)])
    return figure


def local_optima(frame: pd.DataFrame) -> Figure | None:
    searched = [
        row
        for row in records(frame)
        if row.get("local_optima") and row["local_optima"][0]["gap"] is not None
    ]
    if not searched:
        return None
    rows = sorted(searched, key=lambda row: -len(row["local_optima"]))[:_MOST_SEARCHES]
    title = of_many("Local optima", len(rows), len(searched), "runs with most optima")
    names = [run_label(row) for row in rows]
    figure, axes = named_rows(title, names, "distance from the lower bound (%)", 0.5)
    gaps = [optimum["gap"] for row in rows for optimum in row["local_optima"]]
    gap_axis(axes, "x", gaps, tolerance_of(frame))
    for k, row in enumerate(rows):
        _draw_optima(axes, k, row["local_optima"])
    legend(figure, [axes])
    return figure


def _draw_optima(axes: Any, lane: int, optima: list[dict[str, Any]]) -> None:
    reached, free_from = sum(optimum["count"] for optimum in optima), 0.0
    for rank, optimum in enumerate(optima):
        gap, size = percent(optimum["gap"]), 5 + 8 * math.sqrt(optimum["count"] / reached)
        colour, label = (canvas.RED, "worse optimum") if rank else (canvas.BLUE, "best found")
        axes.plot(gap, lane, "o", color=colour, markersize=size, mew=0, alpha=0.85, label=label)
        along = (axes.transScale + axes.transLimits).transform((gap, lane))[0]
        if along >= free_from:  # closer labels would overlap
            axes.annotate(
                f"{optimum['cost']:.6g} ×{optimum['count']}",
                (gap, lane),
                xytext=(0, 8),
                textcoords="offset points",
                ha="left" if along < 0.1 else "right" if along > 0.9 else "center",
                color=canvas.INK,
                fontsize=canvas.SMALL_FONT_SIZE,
            )
            free_from = along + 0.35
