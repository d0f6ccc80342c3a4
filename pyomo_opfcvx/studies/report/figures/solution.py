"""The operating point against its limits: voltages and line loading."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyomo_opfcvx.studies.report.figures import canvas
from pyomo_opfcvx.studies.report.figures.canvas import legend, tidy
from pyomo_opfcvx.studies.text import shortened

_AT_LIMIT = 1e-4  # per unit of voltage, or as a fraction of a rating
_MOST_BARS, _MOST_DOTS = 10, 1500
_LETTERS_ACROSS = 56
_FURTHEST_LIMIT = 0.18  # per unit; a limit further from every voltage would flatten the profile


def voltage_profile(buses: pd.DataFrame, suffix: str = "") -> Figure | None:
    if buses["vm"].isna().all():
        return None
    vm, low, high = (buses[name].to_numpy(float) for name in ("vm", "v_min", "v_max"))
    figure = canvas.new_figure(f"Voltage profile{suffix}", 4.2)
    axes = tidy(figure.subplots(), "bus", "voltage (per unit)")
    in_view = np.r_[vm, low, high]
    least, most = np.nanmin(vm) - _FURTHEST_LIMIT, np.nanmax(vm) + _FURTHEST_LIMIT
    in_view = in_view[(least <= in_view) & (in_view <= most)]
    margin = max(0.08 * np.ptp(in_view), 0.005)
    axes.set_ylim(in_view.min() - margin, in_view.max() + margin)

    place, is_dense = np.arange(len(vm)), len(vm) > _MOST_DOTS
    axes.stairs(
        np.fmin(high, most + 1),
        np.arange(len(vm) + 1) - 0.5,
        baseline=np.fmax(low, least - 1),
        fill=True,
        color=canvas.SKY,
        alpha=0.18,
        linewidth=0,
        label="allowed",
        rasterized=is_dense,
    )
    at_limit = (vm >= high - _AT_LIMIT) | (vm <= low + _AT_LIMIT)
    size = float(np.clip(45 / np.sqrt(len(vm)), 2, 7))
    for chosen, marker, colour, label in (
        (~at_limit, "o", canvas.BLUE, "within its limits"),
        (at_limit, "D", canvas.RED, f"at a limit ({at_limit.sum():,})"),
    ):
        if chosen.any():
            style = {"color": colour, "markersize": size, "mew": 0, "rasterized": is_dense}
            axes.plot(place[chosen], vm[chosen], marker, label=label, **style)
    names = [shortened(name, 12) for name in buses.index]
    every = -(-len(names) * (max(map(len, names)) + 2) // _LETTERS_ACROSS)
    axes.set_xticks(place[::every], names[::every], parse_math=False)
    axes.grid(False, axis="x")
    legend(figure, [axes])
    return figure


def line_loading(branches: pd.DataFrame, suffix: str = "") -> Figure | None:
    if (rated := branches.dropna(subset="loading")).empty:
        return None
    fullest = rated.nlargest(_MOST_BARS, "loading")
    names = [
        f"{shortened(name, 16)} ({shortened(start, 12)}–{shortened(end, 12)})"
        for name, start, end in zip(fullest.index, fullest["from_bus"], fullest["to_bus"])
    ]
    title = canvas.of_many(f"Line loading{suffix}", len(fullest), len(rated), "fullest")
    figure, axes = canvas.named_rows(title, names, "share of the rating (%)", 0.25)
    axes.set_ylabel("branch (its buses)")
    loading, lane = 100 * fullest["loading"].to_numpy(float), np.arange(len(fullest))
    is_full, full_count = (
        loading >= 100 * (1 - _AT_LIMIT),
        (rated["loading"] >= 1 - _AT_LIMIT).sum(),
    )
    for chosen, colour, label in (
        (is_full, canvas.RED, f"at its rating ({full_count:,})"),
        (~is_full, canvas.BLUE, "below its rating"),
    ):
        if chosen.any():
            bars = axes.barh(lane[chosen], loading[chosen], 0.66, color=colour, label=label)
            behind = {"fc": "white", "lw": 0, "pad": 1}  # hides the line at 100%
            axes.bar_label(bars, fmt="%.1f", padding=4, size=canvas.SMALL_FONT_SIZE, bbox=behind)
    axes.axvline(100, color=canvas.MUTED, linewidth=1, zorder=0.9)
    axes.set_xlim(0, 1.13 * max(100, loading.max()))
    axes.grid(False, axis="y")
    legend(figure, [axes])
    return figure
