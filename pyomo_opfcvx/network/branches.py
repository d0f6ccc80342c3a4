"""Branches as Π models, and the lines that they form."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pyomo_opfcvx.arrays import Array
from pyomo_opfcvx.io.fields import END_SHUNT_FIELDS
from pyomo_opfcvx.network.dispatch import HUGE
from pyomo_opfcvx.network.elements import Element, Elements, column
from pyomo_opfcvx.network.graph import Graph


@dataclass(frozen=True, eq=False)
class Branches:
    """The branches in service. An ideal transformer of complex `ratio` sits at the from end."""

    names: list[str]
    from_bus: Array
    to_bus: Array
    impedance: Array
    shunts: Array  # [end, branch]: half the charging, and any conductance or iron losses
    ratio: Array
    rating: Array  # infinite where there is none
    angle_min: Array  # radians; infinite where there is none
    angle_max: Array
    line: Array
    direction: Array  # +1 along the branch's line, -1 against it

    @property
    def limited(self) -> Array:
        """The positions of the branches with a flow limit that is not huge."""
        return np.flatnonzero(self.rating <= HUGE)

    def admittances(self) -> tuple[Array, Array, Array, Array]:
        """y_ff, y_ft, y_tf, y_tt in I_from = y_ff V_from + y_ft V_to, and likewise for I_to."""
        series = 1 / self.impedance
        near, far = series + self.shunts
        return (
            near / np.abs(self.ratio) ** 2,
            -series / self.ratio.conj(),
            -series / self.ratio,
            far,
        )

    def graph(self, buses: list[str]) -> Graph:
        first = np.unique(self.line, return_index=True)[1]
        by_strength = np.argsort(np.abs(self.impedance), kind="stable")
        strongest = by_strength[np.unique(self.line[by_strength], return_index=True)[1]]
        return Graph(
            buses=buses,
            from_bus=self.from_bus[first],
            to_bus=self.to_bus[first],
            admittance=1 / self.impedance[strongest],
            ratio=self.ratio[strongest] ** self.direction[strongest],
            shifted=np.zeros(len(first), dtype=bool),
        )


def read_branches(
    elements: Elements, bus_index: Mapping[str, int], min_resistance: float
) -> Branches:
    named = elements.in_service("branch")
    rows = list(named.values())
    ends = [(bus_index[row["from_bus"]], bus_index[row["to_bus"]]) for row in rows]
    line_of: dict[tuple[int, int], tuple[int, int]] = {}
    for i, j in ends:
        if (i, j) not in line_of:
            line = len(line_of) // 2
            line_of[i, j], line_of[j, i] = (line, 1), (line, -1)
    from_bus, to_bus = np.array(ends, dtype=int).reshape(-1, 2).T
    lines, direction = np.array([line_of[pair] for pair in ends], dtype=int).reshape(-1, 2).T
    resistance = column(rows, "resistance", 0.0)
    if min_resistance:
        resistance = np.maximum(resistance, min_resistance)
    windings: list[Element] = [{} if row.get("branch_type") == "line" else row for row in rows]
    shift = np.radians(column(windings, "transformer_phase_shift", 0.0))
    rating = column(rows, "rating_long_term", np.inf) / elements.base_mva
    angle_min, angle_max = _angle_limits(rows)
    return Branches(
        names=list(named),
        from_bus=from_bus,
        to_bus=to_bus,
        impedance=resistance + 1j * column(rows, "reactance", 0.0),
        shunts=end_shunts(rows),
        ratio=column(windings, "transformer_tap_ratio", 1.0) * np.exp(1j * shift),
        rating=rating,
        angle_min=angle_min,
        angle_max=angle_max,
        line=lines,
        direction=direction,
    )


def end_shunts(rows: Collection[Element]) -> Array:
    """The admittance to ground at each end of the Π model, in per unit: [end, branch]."""
    g_from, b_from, g_to, b_to = (column(rows, key, 0.0) for key in END_SHUNT_FIELDS)
    charging = column(rows, "charging_susceptance", 0.0)
    return np.array([g_from + 1j * b_from, g_to + 1j * b_to]) + 0.5j * charging


def _angle_limits(rows: list[Element]) -> tuple[Array, Array]:
    """In radians. A limit on one side would mean nothing if whole turns could evade it."""
    lower, upper = column(rows, "angle_diff_min", -np.inf), column(rows, "angle_diff_max", np.inf)
    # A narrow range may straddle 180°, around a large fixed shift.
    is_limited = ((np.abs(lower) < 180) | (np.abs(upper) < 180)) & (upper - lower > 180)
    lower = np.where(is_limited, np.maximum(lower, -180), np.where(lower <= -360, -np.inf, lower))
    upper = np.where(is_limited, np.minimum(upper, 180), np.where(upper >= 360, np.inf, upper))
    return np.radians(lower), np.radians(upper)
