"""The figures of a study or a certificate."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from pyomo_opfcvx.certification.result import Certificate
from pyomo_opfcvx.studies.report.figures import canvas
from pyomo_opfcvx.studies.report.figures.canvas import (
    legend,
    new_figure,
    plain_log_ticks,
    short,
    tidy,
)
from pyomo_opfcvx.studies.report.figures.network import network_figure
from pyomo_opfcvx.studies.tables.sources import as_table, graph_of
from pyomo_opfcvx.studies.text import run_label

_SMALLEST_PERCENT = 1e-4  # a zero duality gap, which a logarithmic axis cannot show as zero
_GAP_AXIS = "gap (%)"
_MOST_ROWS, _MOST_SEARCHES, _MOST_PANELS, _MOST_NETWORKS = 30, 10, 9, 4
_STYLES = {
    "auto": (canvas.INK, "o"),
    "ropf3": (canvas.ORANGE, "s"),
    "ropf2-split": (canvas.SKY, "v"),
    "ropf2": (canvas.GREEN, "^"),
    "chordal": (canvas.BLUE, "o"),
    "ropf1": (canvas.PINK, "D"),
    "adaptive": (canvas.RED, "P"),
}


def figures(results: Any) -> dict[str, Figure]:
    """The report's figures, by name, for a certificate, a study's DataFrame or its folder.

    They are `gap_by_relaxation`, `time_by_size`, `gap_by_load`, `local_optima`, and `network`
    for the largest gap (then `network_2` and so on). One with nothing to show is left out.
    """
    frame = as_table(results)
    if isinstance(results, Certificate):
        drawn = {"gap_by_relaxation": _gap_by_step(results), "local_optima": _local_optima(frame)}
        networks = [(graph_of(results, results.case), frame.to_dict("records")[0])]
    else:
        drawn = {
            "gap_by_relaxation": _gap_by_relaxation(frame),
            "time_by_size": _time_by_size(frame),
            "gap_by_load": _gap_by_load(frame),
            "local_optima": _local_optima(frame),
        }
        networks = [(graph_of(frame, row["case"]), row) for row in _loosest(frame)]
    at_hand = [(graph, row) for graph, row in networks if graph is not None]
    for number, (graph, row) in enumerate(at_hand, 1):
        drawn["network" if number == 1 else f"network_{number}"] = network_figure(graph, row)
    return {name: figure for name, figure in drawn.items() if figure is not None}


def _percent(gaps: Any) -> Any:
    return np.maximum(100 * np.asarray(gaps, dtype=float), _SMALLEST_PERCENT)


def _style(relaxation: str) -> dict[str, Any]:
    colour, marker = _STYLES.get(relaxation, (canvas.MUTED, "X"))
    return {"color": colour, "marker": marker, "markeredgewidth": 0, "label": relaxation}


def _gap_axis(axes: Any, which: str, largest: float, tol: float | None) -> None:
    tolerance = float(_percent(tol or 0))
    top = 3 * max(float(_percent(largest)), tolerance, 0.1)
    axes.set(**{f"{which}scale": "log", f"{which}lim": (_SMALLEST_PERCENT / 2, top)})
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(lambda v, _: f"{'≤' * bool(v < 2 * _SMALLEST_PERCENT)}{v:g}")
    axis.set_minor_locator(NullLocator())
    if tol:
        span = axes.axvspan if which == "x" else axes.axhspan
        shade = {"color": canvas.GREEN, "alpha": 0.08, "linewidth": 0, "zorder": 0}
        span(_SMALLEST_PERCENT / 2, tolerance, label="within tolerance", **shade)


def _tolerance(frame: pd.DataFrame) -> float | None:
    return frame["tol"].min() if "tol" in frame else None


def _named_rows(title: str, names: list[str], xlabel: str, row_height: float) -> tuple[Figure, Any]:
    figure = new_figure(title, 1.5 + row_height * len(names))
    axes = tidy(figure.subplots(), xlabel)
    axes.set_yticks(range(len(names)), [short(name) for name in names], parse_math=False)
    axes.set_ylim(len(names) - 0.4, -0.6)
    return figure, axes


def _gap_by_relaxation(frame: pd.DataFrame) -> Figure | None:
    if (solved := frame.dropna(subset="gap")).empty:
        return None
    cases = list(solved["case"].unique())
    groups = list(solved.groupby("relaxation", sort=False))
    if len(cases) <= _MOST_ROWS:
        figure, axes = _named_rows("Gap by relaxation", cases, _GAP_AXIS, 0.2 + 0.03 * len(groups))
        for k, (relaxation, runs) in enumerate(groups):
            # Each has its own lane, since equal gaps would hide each other.
            lane = runs["case"].map(cases.index) + 0.6 * ((k + 0.5) / len(groups) - 0.5)
            alpha = 1 if len(runs) <= len(cases) else 0.6
            axes.plot(_percent(runs["gap"]), lane, ls="", alpha=alpha, **_style(relaxation))
    else:
        figure = new_figure("Gap by relaxation", 4)
        axes = tidy(figure.subplots(), _GAP_AXIS, "runs with at most this gap (%)")
        for relaxation, runs in groups:
            gaps = np.sort(_percent(runs["gap"]))
            share = 100 * np.arange(1, len(gaps) + 1) / len(gaps)
            # From nothing at the left to every run at the right, however few the runs.
            gaps, share = np.r_[_SMALLEST_PERCENT, gaps, 1e9], np.r_[0, share, 100]
            axes.step(gaps, share, where="post", lw=2, **_style(relaxation) | {"marker": ""})
        axes.set_ylim(0, 102)
    _gap_axis(axes, "x", solved["gap"].max(), _tolerance(solved))
    legend(figure, [axes])
    return figure


def _gap_by_step(result: Certificate) -> Figure | None:
    """The gap that each bound of one search leaves."""
    upper, gaps = result.upper_bound, {}
    for step in result.steps:
        is_bound = step.get("blocks") is not None or step["method"] == result.bound_method
        if upper and is_bound and step["value"] is not None:
            gaps[step["method"]] = max((upper - step["value"]) / abs(upper), 0.0)
    if result.gap is not None:
        gaps[result.bound_method] = result.gap
    if len(gaps) < 2:
        return None
    figure, axes = _named_rows("Gap by relaxation", list(gaps), _GAP_AXIS, 0.3)
    for k, (method, gap) in enumerate(gaps.items()):
        axes.plot(_percent(gap), k, markersize=8, **_style(method) | {"label": None})
    _gap_axis(axes, "x", max(gaps.values()), result.tol)
    legend(figure, [axes])
    return figure


def _time_by_size(frame: pd.DataFrame) -> Figure | None:
    if (timed := frame.dropna(subset=["seconds", "buses"])).empty:
        return None
    figure = new_figure("Time against size", 4)
    axes = tidy(figure.subplots(), "buses", "seconds")
    for relaxation, runs in timed.groupby("relaxation", sort=False):
        size, seconds = runs["buses"].astype(float), runs["seconds"]
        axes.loglog(size, seconds, ls="", alpha=0.75, **_style(relaxation))
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)
    legend(figure, [axes])
    return figure


def _gap_by_load(frame: pd.DataFrame) -> Figure | None:
    worst = frame.groupby("case", sort=False)["gap"].max().dropna()
    if frame["load_scale"].nunique() < 2 or worst.empty:
        return None
    cases = worst.index[worst.index.isin(worst.nlargest(_MOST_PANELS).index)]
    across = 2 if len(cases) == 4 else min(len(cases), 3)
    down = math.ceil(len(cases) / across)
    figure = new_figure(_of_many("Gap against load", len(cases), len(worst)), 1.6 + 1.8 * down)
    panels = list(figure.subplots(down, across, squeeze=False, sharey=True).flat)
    for axes in panels[len(cases) :]:
        axes.remove()
    for k, (axes, case) in enumerate(zip(panels, cases)):
        tidy(axes, "load scale" * (k + across >= len(cases)), _GAP_AXIS * (k % across == 0))
        axes.set_title(short(case, 32), fontsize=9, color=canvas.INK, parse_math=False)
        own = frame[frame["case"] == case]
        for relaxation, runs in own.groupby("relaxation", sort=False):
            gaps, style = runs.groupby("load_scale")["gap"], _style(relaxation)
            middle = gaps.median()
            axes.plot(middle.index, _percent(middle), markersize=5, linewidth=1.3, **style)
            spread = _percent(gaps.min()), _percent(gaps.max())
            axes.fill_between(middle.index, *spread, color=style["color"], alpha=0.15, linewidth=0)
        if len(scales := own.loc[own["verdict"] == "infeasible", "load_scale"].unique()):
            at_top = {"transform": axes.get_xaxis_transform(), "label": "infeasible"}
            axes.plot(scales, np.full(len(scales), 0.95), "x", color=canvas.RED, **at_top)
        _gap_axis(axes, "y", worst.max(), _tolerance(frame))
    legend(figure, panels[: len(cases)])
    return figure


def _local_optima(frame: pd.DataFrame) -> Figure | None:
    searched = [
        row
        for row in frame.to_dict("records")
        if isinstance(optima := row.get("local_optima"), list)
        and optima
        and optima[0]["gap"] is not None
    ]
    if not searched:
        return None
    rows = sorted(searched, key=lambda row: -len(row["local_optima"]))[:_MOST_SEARCHES]
    title = "Local optima against the bound"
    if len(rows) < len(searched):
        title += f": the {len(rows)} of {len(searched)} runs with most optima"
    names = [run_label(row) for row in rows]
    figure, axes = _named_rows(title, names, "distance from the lower bound (%)", 0.42)
    for k, row in enumerate(rows):
        optima = row["local_optima"]
        reached, labelled = sum(optimum["count"] for optimum in optima), 0.0
        for rank, optimum in enumerate(optima):
            gap, size = _percent(optimum["gap"]), 4 + 8 * math.sqrt(optimum["count"] / reached)
            colour, label = (canvas.RED, "worse optimum") if rank else (canvas.BLUE, "best found")
            axes.plot(gap, k, "o", color=colour, markersize=size, mew=0, alpha=0.85, label=label)
            if gap > 12 * labelled:  # closer labels would overlap
                text = f"{optimum['cost']:.6g} ×{optimum['count']}"
                above = {"xytext": (-6, 7), "textcoords": "offset points", "fontsize": 7.5}
                axes.annotate(text, (gap, k), color=canvas.INK, **above)
                labelled = gap
    largest = max(row["local_optima"][-1]["gap"] for row in rows)
    _gap_axis(axes, "x", 3 * largest, _tolerance(frame))
    legend(figure, [axes])
    return figure


def _loosest(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """For the cases with the largest gaps, the run with the largest."""
    if "loose_parts" not in frame:
        return []
    is_loose = [isinstance(parts, list) and bool(parts) for parts in frame["loose_parts"]]
    ranked = frame.loc[is_loose].dropna(subset="gap").sort_values("gap", ascending=False)
    return ranked.drop_duplicates("case").head(_MOST_NETWORKS).to_dict("records")


def _of_many(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title}: the {shown} of {total} cases with largest gaps"
