"""The network, with the lines and cycles that keep the gap open."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.graph import Graph
from pyomo_opfcvx.studies.report.figures.bus_positions import bus_positions
from pyomo_opfcvx.studies.report.figures.canvas import (
    INK,
    MUTED,
    ORANGE,
    RED,
    legend,
    new_figure,
    short,
)
from pyomo_opfcvx.studies.text import run_label, shown

_MOST_LABELLED = 60
_CLOSE_UP_BUSES = 18
_MOST_DOTS = 1500

Part = tuple[list[int], float]  # the buses of a line or cycle, and its mismatch in MVA


def network_figure(graph: Graph, row: dict[str, Any]) -> Figure:
    parts = [
        ([graph.bus_index[bus] for bus in part["buses"]], part["mismatch_mva"])
        for part in row.get("loose_parts") or []
        if all(bus in graph.bus_index for bus in part["buses"])
    ]
    gap = shown("gap", row["gap"])
    title = short(run_label(row), 60) + (f": gap {gap}%" if gap else f": {row['verdict']}")
    figure = new_figure(title, 3.2 if graph.bus_count < 10 else 4.2)
    everything = list(range(graph.bus_count))
    if parts and graph.bus_count > _MOST_LABELLED:
        whole, close = figure.subplots(1, 2, width_ratios=(5, 4))
        _draw(close, graph, _around(graph, parts), parts)
        whole.set_title(f"All {graph.bus_count:,} buses", fontsize=9, color=MUTED)
        close.set_title("Around the largest mismatch", fontsize=9, color=MUTED)
    else:
        whole = figure.subplots()
    _draw(whole, graph, everything, parts)
    legend(figure, [whole])
    return figure


def _around(graph: Graph, parts: list[Part]) -> list[int]:
    """The worst part, the parts that touch it, and a few of their neighbours."""
    buses = {bus for members, _ in parts if set(members) & set(parts[0][0]) for bus in members}
    hops = nx.multi_source_dijkstra_path_length(nx.Graph(graph.ends), buses, cutoff=4)
    return sorted(hops, key=lambda bus: (hops[bus], bus))[: max(_CLOSE_UP_BUSES, len(buses))]


def _draw(axes: Any, graph: Graph, buses: list[int], parts: list[Part]) -> None:
    local = {bus: k for k, bus in enumerate(buses)}
    pairs = [(local[i], local[j]) for i, j in graph.ends if i in local and j in local]
    ends = np.array(pairs, dtype=int).reshape(-1, 2)
    place = bus_positions(len(buses), ends[:, 0], ends[:, 1])
    scale = float(np.clip(8 / np.sqrt(len(buses)), 0.2, 1))
    # One broken line is far smaller in SVG than a collection of many.
    path = np.column_stack([place[ends], np.full(len(ends), complex(np.nan, np.nan))]).ravel()
    axes.plot(path.real, path.imag, color="#a7b1bc", linewidth=1.3 * scale, zorder=1)
    for members, mismatch in reversed(parts):
        if all(bus in local for bus in members):
            corners = place[[local[bus] for bus in members]]
            _mark(axes, corners, mismatch / parts[0][1], len(buses) > 300)
    for kind, colour, is_line in (("line", RED, True), ("cycle", ORANGE, False)):
        if sizes := [mismatch for members, mismatch in parts if (len(members) == 2) == is_line]:
            label = f"loose {kind} (mismatch up to {max(sizes):.3g} MVA)"
            axes.plot([], [], color=colour, linewidth=3, label=label)
    if len(buses) <= _MOST_LABELLED:
        box = {"boxstyle": "round,pad=0.3,rounding_size=0.5", "fc": "w", "ec": MUTED, "lw": 0.6}
        size = 10 if len(buses) < 15 else 7
        style = {"ha": "center", "va": "center", "fontsize": size, "color": INK, "zorder": 5}
        for bus, spot in zip(buses, place):
            name = short(graph.buses[bus], 14)
            axes.text(spot.real, spot.imag, name, bbox=box, parse_math=False, **style)
    elif len(buses) <= _MOST_DOTS:
        axes.plot(place.real, place.imag, "o", color=MUTED, markersize=4 * scale, mew=0, zorder=4)
    axes.update_datalim(np.column_stack([place.real, place.imag]))
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.08)
    axes.set_axis_off()


def _mark(axes: Any, corners: Array, share: float, needs_halo: bool) -> None:
    is_line = len(corners) == 2
    colour, outline = (RED, corners) if is_line else (ORANGE, np.append(corners, corners[0]))
    width = (1 + 3.5 * share) * (0.5 if needs_halo else 1)
    axes.plot(
        outline.real,
        outline.imag,
        color=colour,
        linewidth=width,
        solid_capstyle="round",
        zorder=3 if is_line else 2,
    )
    if not is_line:
        axes.fill(corners.real, corners.imag, color=colour, alpha=0.16, linewidth=0, zorder=0)
    if needs_halo:
        centre = corners.mean()
        axes.plot(centre.real, centre.imag, "o", color=colour, alpha=0.25, ms=10 + 6 * width, mew=0)
