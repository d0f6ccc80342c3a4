"""What the ranges of the voltages say about their products, and the limits on lines' angles."""

from __future__ import annotations

import math

from pyomo_opfcvx.algebra.intervals import Interval, power_interval, product_interval
from pyomo_opfcvx.algebra.polynomials import single
from pyomo_opfcvx.model.cut_sources import angles_within
from pyomo_opfcvx.relaxing.reading.buses import Bus, Buses, Line
from pyomo_opfcvx.relaxing.reading.ranges import ANYTHING, Ranges
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row
from pyomo_opfcvx.relaxing.rewriting.angle_ranges import AngleRanges

_ROUNDING = 1e-12


class ProductRanges:
    """`squares` are the limits on |V|² that no row imposes: those of the voltages' own bounds."""

    def __init__(self, buses: Buses, ranges: Ranges, angles: AngleRanges, rows: list[Row]) -> None:
        self.buses, self.ranges, self.angles = buses, ranges, angles
        self.squares: dict[Bus, Interval] = {}
        self.sector_rows: dict[Line, list[Row]] = {}
        for bus in buses.all:
            ranges.state(bus.square, 0.0)
            if not bus.is_given:
                self._limit_square(bus)
        open_rows = [row for row in rows if row.is_open]
        ranges.read_limits(open_rows)
        for bus in buses.all:
            if bus.parent is not None:
                own = single(bus.parent.square)
                if bus.tap is not None and not bus.shift:
                    own = {((bus.parent.square, 1), (bus.tap[0], 2 * bus.tap[1])): 1.0}
                self.squares[bus] = ranges.use(own)
                ranges.state(bus.square, *self.squares[bus])
        self._judge_parts(rows)
        for line in buses.lines.values():
            self._limit_line(line)
        self._find_sector_rows(open_rows)

    def _limit_square(self, bus: Bus) -> None:
        ranges, symbol = self.ranges, bus.magnitude
        if bus.parent is not None:
            return
        if symbol is None:
            lower = upper = 1.0
        elif bus.parts is not None and bus.is_rectangular:
            squares = [power_interval(ranges.declared(part), 2) for part in bus.parts]
            lower, upper = map(sum, zip(*squares))
        elif ranges[symbol][0] >= 0:
            # Its rows are rewritten one by one.
            least, most = ranges.declared(symbol)
            lower, upper = (abs(x) ** (2 * bus.exponent) for x in (max(least, 0.0), most))
            if least > most:
                upper = -1.0
        else:
            lower, upper = power_interval(ranges.use(single(symbol)), 2 * bus.exponent)
        self.squares[bus] = lower / bus.base**2, upper / bus.base**2
        ranges.state(bus.square, *self.squares[bus])

    def _judge_parts(self, rows: list[Row]) -> None:
        """W cannot see a limit on one part, or on a sign. That loses nothing if |V| implies it."""
        buses, ranges, symbols = self.buses, self.ranges, self.buses.symbols
        limits = [
            (row, *slopes.popitem())
            for row in rows
            if row.fate is Fate.ABSORBED and not row.is_loosened and row.before is None
            if len(slopes := symbols.slopes(row.body) or {}) == 1
        ]
        for symbol in buses.by_part | buses.by_magnitude:
            lower, upper = ranges.declared(symbol)
            limits.append((Row(symbols.nodes[symbol], lower, {}, upper, Fate.ABSORBED), symbol, 1))
        for row, symbol, slope in limits:
            bus = buses.of(symbol)
            if bus is None or bus.square not in buses.by_square:
                continue
            lower, upper = row.limits(slope)
            if bus.is_rectangular or symbol != bus.magnitude:
                share = abs(sum(buses.known_parts.get(symbol, {(): 1.0}).values()))
                if not bus.is_rectangular and ranges.pinned(symbol) is not None:
                    continue
                most = math.sqrt(max(ranges[bus.square][1], 0)) * (1 - _ROUNDING)
                reach = most * bus.base * share if share else 0.0
                if lower <= -reach and upper >= reach:
                    continue
                if not row.is_bounds:
                    row.refuse(
                        f"limits {symbols.name(symbol)}, one part of a voltage, which has no form "
                        "in W; limit the magnitude or an angle, or make this the variable's bound"
                    )
                    continue
            elif ranges[symbol][0] >= 0 or ranges[symbol][1] <= 0 or lower == -upper:
                continue
            row.leave_out()
            rows += [row] if row.is_bounds and not row.body else []

    def _limit_line(self, line: Line) -> None:
        ends = {line.near.square, line.far.square}
        squares = product_interval(self.ranges[line.near.square], self.ranges[line.far.square])
        size, real, imaginary = power_interval(squares, 0.5), (-1.0, 1.0), (-1.0, 1.0)
        lower, upper = self.polar_limits(line)
        if -math.pi / 2 <= lower <= upper <= math.pi / 2:
            real = min(math.cos(lower), math.cos(upper)), 1.0
            imaginary = math.sin(lower), math.sin(upper)
        self.ranges.imply(line.c, product_interval(size, real), ends)
        self.ranges.imply(line.s, product_interval(size, imaginary), ends)

    def polar_limits(self, line: Line) -> Interval:
        """The range of the line's angle that the model's angle variables give."""
        limits = self.angles.limits.get(line, ANYTHING)
        return (
            ANYTHING if limits == ANYTHING or self.angles.signed_end(line) is not None else limits
        )

    def _find_sector_rows(self, rows: list[Row]) -> None:
        line_of = {part: line for line in self.buses.lines.values() for part in (line.c, line.s)}
        for row in rows:
            if len(row.body) <= 3 and (slopes := self.buses.symbols.slopes(row.body)):
                line, *others = {line_of.get(symbol) for symbol in slopes}
                if line is not None and not others and 0 in row.limits():
                    self.sector_rows.setdefault(line, []).append(row)

    def angle_limits(self, line: Line) -> Interval:
        """The same, with the half-planes that the model has in the products."""
        normals = []
        for row in self.sector_rows.get(line, ()):
            normal = complex(row.body.get(((line.c, 1),), 0), row.body.get(((line.s, 1),), 0))
            normals += [sign * normal for sign, end in zip((1, -1), row.limits()) if end == 0]
        (lower, upper), (least, most) = self.polar_limits(line), angles_within(normals)
        if most == math.inf:
            return lower, upper
        if upper - lower >= math.pi:
            return least, most
        turns = math.tau * round((lower + upper - least - most) / 2 / math.tau)
        both = max(lower, least + turns), min(upper, most + turns)
        # Ranges that miss each other still leave W = 0, and may miss only by rounding.
        return both if both[0] <= both[1] else (lower, upper)
