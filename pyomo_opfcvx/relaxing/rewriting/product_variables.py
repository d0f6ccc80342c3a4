"""Settle which products there are, and which of them the model has variables for already."""

from __future__ import annotations

from pyomo_opfcvx.algebra.polynomials import Polynomial, Substitution
from pyomo_opfcvx.relaxing.reading.buses import Buses
from pyomo_opfcvx.relaxing.reading.rows import Fate, Row

_ROUNDING = 1e-14


def adopt_variables(buses: Buses, rows: list[Row]) -> None:
    """Where a row has become `variable == product`, let that variable be the product."""
    symbols, taken = buses.symbols, set(buses.products())
    new = {symbol for symbol in taken if symbols.nodes[symbol] is None}
    imaginary = {line.s: line for line in buses.lines.values()}
    adopted: dict[int, tuple[int, float]] = {}
    for row in rows:
        if (
            row.fate is not Fate.LIFTED
            or row.is_reshaped
            or row.is_bounds
            or not row.is_homogeneous
            or len(row.body) > 3
        ):
            continue
        slopes = symbols.slopes(row.body) or {}
        if len(slopes) != 2 or len(own := slopes.keys() & new) != 1:
            continue
        (product,), (variable,) = own, slopes.keys() - own
        if product in adopted or variable in taken or symbols.is_integer(variable):
            continue
        ratio = -slopes[variable] / slopes[product]
        if abs((abs(ratio) if product in imaginary else ratio) - 1) <= _ROUNDING:
            adopted[product], row.fate = (variable, float(round(ratio))), Fate.DEFINITION
            taken.add(variable)
    if not adopted:
        return
    values: dict[int, Polynomial] = {s: {((v, 1),): sign} for s, (v, sign) in adopted.items()}
    substitution = Substitution(symbols, values)
    for row in rows:
        if row.fate is Fate.LIFTED:
            row.body = substitution(row.body)
    for bus in buses.all:
        bus.square = adopted.get(bus.square, (bus.square,))[0]
        symbols.nonnegative.add(bus.square)
    buses.by_square = {bus.square: bus for bus in buses.all}
    for line in buses.lines.values():
        line.c = adopted.get(line.c, (line.c,))[0]
        line.s, sign = adopted.get(line.s, (line.s, 1))
        if sign < 0:
            line.near, line.far = line.far, line.near


def prune(buses: Buses, rows: list[Row]) -> None:
    """Drop the lines that no row uses, and the currents that were taken for voltages.

    Nothing bounds such a current's square, so its cones would say nothing.
    """
    nodes = buses.symbols.nodes
    used = buses.symbols.leaves(monomial for row in rows for monomial in row.body)

    def is_used(symbol: int) -> bool:
        return symbol in used or nodes[symbol] is not None

    idle = {bus for bus in buses.all if bus.is_rectangular and not is_used(bus.square)}
    idle -= {bus.parent for bus in buses.all} | {bus for bus in idle if bus.parent}
    buses.all = [bus for bus in buses.all if bus not in idle]
    buses.by_square = {bus.square: bus for bus in buses.all}
    buses.idle_lines = {ends: k for ends, k in buses.lines.items() if not idle.isdisjoint(ends)}
    buses.lines = {
        ends: line
        for ends, line in buses.lines.items()
        if idle.isdisjoint(ends)
        and (is_used(line.c) or is_used(line.s) or not ends.isdisjoint(b.parent for b in ends))
    }
