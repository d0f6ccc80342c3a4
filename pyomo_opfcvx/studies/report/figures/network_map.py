"""A network's buses and lines, placed and drawn, for the figures that mark things on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.network.elements import Elements
from pyomo_opfcvx.studies.report.figures import canvas
from pyomo_opfcvx.studies.report.figures.bus_positions import bus_positions
from pyomo_opfcvx.studies.text import shortened

MOST_LABELLED, MOST_DOTS = 60, 1500
_CLOSE_UP_BUSES = 18
_TABLES = {"generator": "generators", "branch": "branches", "dc_branch": "dc_branches"}

Key = tuple[str, str]  # an element's kind and name


@dataclass(frozen=True, eq=False)
class NetworkMap:
    buses: Sequence[str]
    buses_of: Mapping[Key, tuple[str, ...]]  # two for a branch or a DC line, and else one

    @classmethod
    def of_elements(cls, elements: Elements) -> NetworkMap:
        by_kind = {kind: elements.in_service(kind) for kind in _TABLES}
        return cls._of(elements.in_service("bus"), by_kind)

    @classmethod
    def of_tables(cls, tables: Mapping[str, pd.DataFrame]) -> NetworkMap:
        by_kind = {
            k: tables[name].to_dict("index") for k, name in _TABLES.items() if name in tables
        }
        return cls._of(tables["buses"].index, by_kind)

    @classmethod
    def _of(cls, buses: Iterable[str], by_kind: Mapping[str, Mapping[str, Any]]) -> NetworkMap:
        buses_of: dict[Key, tuple[str, ...]] = {("bus", bus): (bus,) for bus in buses}
        for kind, elements in by_kind.items():
            fields = ("bus",) if kind == "generator" else ("from_bus", "to_bus")
            buses_of |= {(kind, name): tuple(e[f] for f in fields) for name, e in elements.items()}
        return cls(list(buses), buses_of)

    @cached_property
    def index(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    @cached_property
    def ends(self) -> Array:
        """The two buses of each line, however many branches join them."""
        pairs = [
            sorted(self.index[bus] for bus in buses)
            for buses in self.buses_of.values()
            if len(set(buses)) == 2 and self.holds(buses)
        ]
        return np.unique(np.array(pairs, dtype=int).reshape(-1, 2), axis=0)

    @cached_property
    def place(self) -> Array:
        return bus_positions(len(self.buses), self.ends[:, 0], self.ends[:, 1])

    @property
    def scale(self) -> float:
        """Of lines and dots, which must be finer in a large network."""
        return float(np.clip(8 / np.sqrt(len(self.buses)), 0.2, 1))

    def holds(self, buses: Iterable[str]) -> bool:
        return all(bus in self.index for bus in buses)

    def locate(self, limit: Mapping[str, Any]) -> tuple[str, ...]:
        """The buses of an entry of `conflict` or `binding_limits`; none for a user's constraint."""
        return self.buses_of.get((limit["kind"], limit["name"]), ())

    def spots(self, buses: Iterable[str]) -> Array:
        return self.place[[self.index[bus] for bus in buses]]

    def around(self, buses: Iterable[str]) -> NetworkMap:
        """These buses, and their nearest neighbours."""
        graph, centre = nx.Graph(self.ends.tolist()), {self.index[bus] for bus in buses}
        graph.add_nodes_from(centre)
        hops = nx.multi_source_dijkstra_path_length(graph, centre, cutoff=4)
        nearest = sorted(hops, key=lambda bus: (hops[bus], bus))
        kept = nearest[: max(_CLOSE_UP_BUSES, len(centre))]
        return NetworkMap([self.buses[bus] for bus in kept], self.buses_of)

    def draw_lines(self, axes: Any) -> None:
        # One broken line is far smaller in SVG than a collection of many.
        breaks = np.full(len(self.ends), complex(np.nan, np.nan))
        path = np.column_stack([self.place[self.ends], breaks]).ravel()
        axes.plot(path.real, path.imag, color=canvas.GREY, linewidth=1.3 * self.scale, zorder=1)
        # Room for names and rings; an equal aspect would eat into plain margins.
        room = (0.12 if len(self.buses) < 15 else 0.03) * max(np.ptp(self.place.real), 1)
        corners = np.column_stack([self.place.real, self.place.imag])
        axes.update_datalim([corners.min(axis=0) - room, corners.max(axis=0) + room])
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.02)
        axes.set_axis_off()

    def draw_buses(self, axes: Any, fills: Array | None = None) -> None:
        """Named, in a small network. `fills` has an RGBA colour for each bus."""
        count = len(self.buses)
        if count <= MOST_LABELLED:
            size = 11 if count < 15 else canvas.SMALL_FONT_SIZE
            style = {"ha": "center", "va": "center", "fontsize": size, "zorder": 5}
            box = {"boxstyle": "round,pad=0.25,rounding_size=0.5", "ec": canvas.MUTED, "lw": 0.6}
            for bus, spot, fill in zip(
                self.buses, self.place, np.ones((count, 4)) if fills is None else fills
            ):
                is_dark = np.dot(fill[:3], (0.3, 0.59, 0.11)) < 0.55
                own = {"color": "white" if is_dark else canvas.INK, "bbox": box | {"fc": fill}}
                axes.text(
                    spot.real, spot.imag, shortened(bus, 14), parse_math=False, **style, **own
                )
        elif fills is not None:
            dots = {"s": (11 * self.scale) ** 2, "linewidths": 0, "rasterized": count > MOST_DOTS}
            axes.scatter(self.place.real, self.place.imag, c=fills, zorder=2, **dots)
        elif count <= MOST_DOTS:
            plain = {"color": canvas.MUTED, "markersize": 4 * self.scale, "mew": 0}
            axes.plot(self.place.real, self.place.imag, "o", zorder=4, **plain)
