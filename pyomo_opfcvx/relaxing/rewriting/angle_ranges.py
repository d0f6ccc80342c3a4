"""Collect a model's limits on angle differences, which a relaxation imposes on W instead."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

from pyomo_opfcvx.algebra.forms import Node
from pyomo_opfcvx.algebra.intervals import Interval
from pyomo_opfcvx.algebra.polynomials import Polynomial, times
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, Charges, Line
from pyomo_opfcvx.relaxing.reading.ranges import ANYTHING, Ranges
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row
from pyomo_opfcvx.relaxing.rewriting.terms import negated

_ROUNDING = 1e-12
_ADVICE = "limit the difference of two angles of one island, on both sides"


@dataclass
class _Range:
    lower: float = -math.inf
    upper: float = math.inf
    rows: list[Row] = field(default_factory=list)
    sources: list[Node] = field(default_factory=lambda: [None, None])  # of the two ends
    is_placed: bool = False

    @property
    def width(self) -> float:
        return self.upper - self.lower


class AngleRanges:
    """Give it the rows, then call `settle`. `limits` then has the range of each line's angle."""

    def __init__(self, buses: Buses, ranges: Ranges) -> None:
        self.buses, self.ranges = buses, ranges
        self.limits: dict[Line, Interval] = {}
        self.sources: dict[Line, list[Node]] = {}
        self._found: dict[Charges, _Range] = defaultdict(_Range)
        self.angles = buses.by_angle.keys() - buses.by_part.keys()
        self.angles |= {s for line in buses.lines.values() for s, _ in line.shift}

    def bounds(self) -> list[Row]:
        """The angles' own bounds, as rows."""
        nodes, rows = self.buses.symbols.nodes, []
        for symbol in sorted(self.angles):
            if (ends := self.ranges.declared(symbol)) != ANYTHING:
                rows.append(Row(nodes[symbol], ends[0], {((symbol, 1),): 1.0}, ends[1]))
        return rows

    def take(self, row: Row) -> bool:
        """Take a row if it holds an angle outside any function."""
        buses, symbols = self.buses, self.buses.symbols
        bare = {s for m in row.body for s, _ in m}
        bare |= {s for k in bare for m in symbols.sum_in(k) or () for s, _ in m}
        if row.is_objective or self.angles.isdisjoint(bare):
            return False
        others = [s for s in symbols.leaves(row.body) - self.angles if s not in buses.known_angles]
        switches = [s for s in others if s not in buses.radians]
        if switches and all(map(symbols.is_integer, switches)):
            row.leave_out()  # the limit returns once its switches are fixed
            return True
        slopes = symbols.slopes(row.body)
        if slopes is None or switches or not buses.variables.isdisjoint(others):
            return False
        weights = {s: k / buses.radians[s] for s, k in sorted(slopes.items())}
        known = [s for s in weights if s in buses.known_angles]
        offset = sum(weights.pop(s) * buses.known_angles[s].phase for s in known)
        unit = next(iter(weights.values()))
        if any(abs(abs(k / unit) - 1) > _ROUNDING for k in weights.values()):
            row.refuse(f"weighs its angles unequally, which has no form in W; {_ADVICE}")
            return True
        lower, upper = (end - offset / unit for end in row.limits(unit))
        row.fate = Fate.ABSORBED
        # W cannot tell whole turns apart, so wider limits only say which turn is meant.
        is_wide = lower <= _ROUNDING - math.pi and upper >= math.pi - _ROUNDING
        if not is_wide or not row.is_bounds:
            found = self._found[tuple((s, round(k / unit)) for s, k in weights.items())]
            if lower > found.lower:
                found.lower, found.sources[0] = lower, row.source
            if upper < found.upper:
                found.upper, found.sources[1] = upper, row.source
            found.rows += [] if is_wide else [row]
        return True

    def settle(self) -> None:
        buses = self.buses
        for line in buses.lines.values():
            self._place(line)
        islands = buses.islands()
        anchors: dict[Bus, Bus] = {}
        # A DC grid has nothing but anchors, and its lines tie them together already.
        turning = {islands[bus] for bus in buses.all if not bus.is_anchor}
        for bus in buses.all:
            if bus.is_anchor and bus.parent is None and islands[bus] in turning:
                self._join(anchors.setdefault(islands[bus], bus), bus)
        for charges, found in list(self._found.items()):
            if not found.is_placed and found.width <= math.pi + _ROUNDING:
                ends = {k: buses.by_angle.get(symbol) for symbol, k in charges}
                near = ends.get(1)
                far = ends.get(-1) if len(charges) > 1 else near and anchors.get(islands[near])
                # Loose bounds on every bus would put the reference in every clique.
                is_loose = len(charges) == 1 and found.width >= math.pi - _ROUNDING
                is_pair = len(charges) <= 2 and not is_loose
                if near and far and is_pair and islands[near] is islands[far]:
                    self._join(near, far)
        for charges, found in self._found.items():
            if not found.is_placed or found.width > math.pi + _ROUNDING:
                self._give_up(charges, found)

    def _join(self, first: Bus, second: Bus) -> None:
        buses = self.buses
        if first is not second and buses.between(first, second) is None:
            line = buses.line(*sorted((first, second), key=lambda bus: bus.square))
            line.is_distant = True
            self._place(line)

    def _give_up(self, charges: Charges, found: _Range) -> None:
        if found.lower <= _ROUNDING - math.pi and found.upper >= math.pi - _ROUNDING:
            return
        is_difference = [k for _, k in charges] in ([1], [1, -1])
        is_loose = math.pi - _ROUNDING <= found.width < math.inf
        for row in found.rows:
            if row.is_bounds and row.source.is_continuous() or (is_difference and is_loose):
                row.leave_out()
            elif found.width == math.inf and is_difference:
                row.refuse(
                    "limits an angle on one side only, and only a range of at most 180° is "
                    "convex in W; give it the other side too"
                )
            else:
                row.refuse(f"has no form in W; {_ADVICE}")

    def _place(self, line: Line) -> None:
        near, far = line.near, line.far
        if near.is_given or far.is_given:
            return
        own = _difference(*(() if bus.angle is None else ((bus.angle, 1),) for bus in (near, far)))
        shift = _difference(near.shift, far.shift)
        offset = near.phase - far.phase
        lower, upper = self._range(_difference(own, negated(shift + line.shift)), line)
        if shift:
            radians: Polynomial = {((s, 1),): k * self.buses.radians[s] for s, k in shift}
            (low, high), (least, most) = self._range(own, line), self.ranges.use(radians)
            lower, upper = max(lower, low + least), min(upper, high + most)
        if 0 < lower - upper <= _ROUNDING:  # limits that meet, as 0.1 - 0.3 and -0.2 do
            lower = upper
        if (lower, upper) != ANYTHING:
            self.limits[line] = lower + offset, upper + offset

    def _range(self, charges: Charges, line: Line) -> Interval:
        if not charges:
            return 0.0, 0.0
        is_reversed = charges[0][1] < 0
        found = self._found.get(negated(charges) if is_reversed else charges)
        if found is None:
            return ANYTHING
        found.is_placed = True
        if (signed := self.signed_end(line)) is not None:
            for row in found.rows:
                if row.is_bounds or found.width > math.pi + _ROUNDING:
                    row.leave_out()
                else:
                    name = self.buses.symbols.name(signed)
                    row.refuse(f"has no form in W while {name} can be negative; bound it by zero")
            return ANYTHING
        self.sources.setdefault(line, found.sources[:: -1 if is_reversed else 1])
        return (-found.upper, -found.lower) if is_reversed else (found.lower, found.upper)

    def signed_end(self, line: Line) -> int | None:
        """A magnitude that can be negative, which would turn the line's W half way round."""
        for bus in (line.near, line.far) if line.near.magnitude != line.far.magnitude else ():
            symbol = None if bus.is_rectangular else bus.magnitude
            if symbol is not None and not self.ranges.use_sign(symbol):
                return symbol
        return None


def _difference(first: Charges, second: Charges) -> Charges:
    return tuple((symbol, int(k)) for symbol, k in times(first, tuple(sorted(negated(second)))))
