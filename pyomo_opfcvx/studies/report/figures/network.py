"""The network, marked with what keeps the gap open, with the conflict, or with its prices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.certification.explanation.wording import describe_limit
from pyomo_opfcvx.studies.report.figures import canvas
from pyomo_opfcvx.studies.report.figures.canvas import ORANGE, PURPLE, RED, legend, panel_title
from pyomo_opfcvx.studies.report.figures.network_map import MOST_LABELLED, NetworkMap
from pyomo_opfcvx.studies.text import run_label, shortened, shown

_MOST_LETTERED, _MOST_MARKED = 5, 40
_LEAST_MARKED = 0.05  # of the largest share; smaller ones would ring nearly every bus
_LEAST_PRICE_RANGE = 0.02  # of the prices' size, so that rounding does not show as colour
_FEWEST_WITH_HALOS = 300

Part = tuple[Sequence[str], float]  # the buses of a line or cycle, and its mismatch in MVA


def network_figure(network: NetworkMap, row: dict[str, Any]) -> Figure:
    """What keeps a run from being certified: its conflict, or else its loose lines and cycles."""
    gap = shown("gap", row["gap"])
    title = shortened(run_label(row), 40) + (f": gap {gap}%" if gap else f": {row['verdict']}")
    if conflict := list(filter(network.locate, row.get("conflict") or []))[:_MOST_MARKED]:
        focus, least = network.locate(conflict[0]), _LEAST_MARKED * conflict[0]["share"]
        conflict = [limit for limit in conflict if limit["share"] >= least]
        return _marked(title, network, focus, "the largest share", _mark_conflict, conflict)
    parts = [
        (part["buses"], part["mismatch_mva"])
        for part in row.get("loose_parts") or []
        if network.holds(part["buses"])
    ]
    touching = [bus for buses, _ in parts if set(buses) & set(parts[0][0]) for bus in buses]
    return _marked(title, network, touching, "the largest mismatch", _mark_loose_parts, parts)


def price_figure(
    network: NetworkMap,
    prices: pd.Series,
    limits: list[dict[str, Any]],
    unit: str,
    suffix: str = "",
) -> Figure | None:
    if not np.isfinite(values := prices.to_numpy(float)).any():
        return None
    # In a large network, a few extreme buses would leave all the others one colour.
    share = 0 if len(values) <= MOST_LABELLED else 2
    low, high = np.nanpercentile(values, [share, 100 - share])
    widening = max((_LEAST_PRICE_RANGE * max(abs(low), abs(high)) or 1) - (high - low), 0) / 2
    low, high = low - widening, high + widening
    colours = colormaps["viridis"].with_extremes(bad="white")
    scale = ScalarMappable(Normalize(low, high), colours)

    figure = _new_figure(f"Prices on the network{suffix}", network)
    network.draw_lines(axes := figure.subplots())
    for buses in map(network.locate, limits):
        if len(buses) == 2:
            spots, width = network.spots(buses), 2 + 2.5 * network.scale
            axes.plot(
                spots.real,
                spots.imag,
                color=RED,
                lw=width,
                label="branch at a limit",
                zorder=3,
            )
    network.draw_buses(axes, scale.to_rgba(values))
    beyond = int(np.nanmin(values) < low) + 2 * int(np.nanmax(values) > high)
    extend = ("neither", "min", "max", "both")[beyond]
    bar = figure.colorbar(scale, ax=axes, extend=extend, shrink=0.85, format="{x:z,.6g}")
    bar.set_label(unit, color=canvas.INK, fontsize=canvas.FONT_SIZE, parse_math=False)
    bar.ax.tick_params(labelsize=canvas.FONT_SIZE, color=canvas.MUTED, labelcolor=canvas.INK)
    bar.outline.set_visible(False)
    legend(figure, [axes])
    return figure


def _new_figure(title: str, network: NetworkMap) -> Figure:
    if len(network.buses) < 15:
        return canvas.new_figure(title, 3.8)
    return canvas.new_figure(title, 5.2, canvas.WIDE)


def _marked(
    title: str,
    network: NetworkMap,
    focus: Sequence[str],
    what: str,
    mark: Callable[[Any, NetworkMap, Any], None],
    marks: list[Any],
) -> Figure:
    """A network too large for its buses' names gets a close-up of the buses in focus."""
    figure, views = _new_figure(title, network), [network]
    if focus and len(network.buses) > MOST_LABELLED:
        panels = list(figure.subplots(1, 2, width_ratios=(5, 4)))
        panel_title(panels[0], f"All {len(network.buses):,} buses")
        panel_title(panels[1], f"Around {what}")
        views.append(network.around(focus))
    else:
        panels = [figure.subplots()]
    for axes, view in zip(panels, views):
        view.draw_lines(axes)
        mark(axes, view, marks)
        view.draw_buses(axes)
    legend(figure, panels[:1])
    return figure


def _mark_loose_parts(axes: Any, view: NetworkMap, parts: list[Part]) -> None:
    for buses, mismatch in reversed(parts):
        if view.holds(buses):
            colour = PURPLE if len(buses) == 2 else ORANGE
            _outline(axes, view, view.spots(buses), colour, mismatch / parts[0][1])
    for kind, colour, is_line in (("line", PURPLE, True), ("cycle", ORANGE, False)):
        if sizes := [mismatch for buses, mismatch in parts if (len(buses) == 2) == is_line]:
            label = f"loose {kind} (mismatch up to {max(sizes):.3g} MVA)"
            axes.plot([], [], color=colour, linewidth=3, label=label)


def _mark_conflict(axes: Any, view: NetworkMap, conflict: list[dict[str, Any]]) -> None:
    """The largest shares get letters, since numbers would read as buses."""
    letters: dict[frozenset[str], list[str]] = {}
    for rank, limit in enumerate(conflict):
        if not view.holds(buses := view.locate(limit)):
            continue
        _outline(axes, view, view.spots(buses), RED, limit["share"] / (conflict[0]["share"] or 1))
        if rank < _MOST_LETTERED:
            letters.setdefault(frozenset(buses), []).append(letter := chr(ord("A") + rank))
            label = f"{letter}: {shortened(describe_limit(limit), 52)} ({limit['share']:.0%})"
            shape = {"linewidth": 3} if len(buses) == 2 else _ring(10, 2)
            axes.plot([], [], color=RED, label=label, **shape)
    for together, own in letters.items():
        spot = view.spots(together).mean()
        axes.annotate(
            ", ".join(own),
            (spot.real, spot.imag),
            xytext=(12, 12) if len(together) == 1 else (6, 6),
            textcoords="offset points",
            color=RED,
            fontsize=12,
            fontweight="bold",
            bbox={"boxstyle": "round,pad=0.1", "fc": "white", "alpha": 0.8, "lw": 0},
            zorder=6,
        )


def _outline(axes: Any, view: NetworkMap, corners: Array, colour: str, share: float) -> None:
    """Mark a bus, a line or a cycle, the thicker the larger its share."""
    is_large = len(view.buses) > _FEWEST_WITH_HALOS
    width, is_cycle = (1 + 3.5 * share) * (0.5 if is_large else 1), len(corners) > 2
    path = np.append(corners, corners[0]) if is_cycle else corners
    style = {"linewidth": width, "solid_capstyle": "round"}
    if len(corners) == 1:
        style = _ring(26 if len(view.buses) <= MOST_LABELLED else 11, width)
    axes.plot(
        path.real, path.imag, color=colour, zorder=2 if is_cycle else 3, clip_on=False, **style
    )
    if is_cycle:
        axes.fill(corners.real, corners.imag, color=colour, alpha=0.16, linewidth=0, zorder=0)
    if is_large and len(corners) > 1:
        centre = corners.mean()
        axes.plot(centre.real, centre.imag, "o", color=colour, alpha=0.25, ms=10 + 6 * width, mew=0)


def _ring(size: float, width: float) -> dict[str, Any]:
    return {"linestyle": "", "marker": "o", "markersize": size, "mfc": "none", "mew": width}
